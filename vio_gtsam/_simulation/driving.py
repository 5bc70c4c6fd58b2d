"""A car's route over gentle hills. Its rear axle neither slides nor lifts off."""

import numpy as np

# Each leg: its seconds, the speed in m/s that it changes to, and its turn to the left in degrees.
# The turns cancel, so the legs repeat without ever closing a circuit.
_LEGS = np.array(
    [
        (2, 0, 0),
        (6, 8, 0),
        (8, 6, 80),
        (8, 14, 0),
        (10, 14, 0),
        (10, 7, -110),
        (6, 0, 0),
        (5, 0, 0),
        (9, 11, 50),
        (10, 20, 0),
        (30, 20, 0),
        (20, 17, -45),
        (10, 9, 0),
        (8, 9, 70),
        (14, 16, -45),
        (12, 16, 0),
        (12, 0, 0),
    ],
    dtype=float,
)
# Amplitude in radians and wavelength in metres, of the road's slope and of its bank.
_SLOPE = [(0.04, 730.0), (0.02, 170.0), (0.003, 19.0)]
_BANK = [(0.02, 110.0), (0.004, 23.0)]


def axle_poses(t_s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """At evenly spaced times: the axle's middle (n, 3), and its yaw, pitch and roll (n, 3)."""
    step_s = t_s[1] - t_s[0]
    speed_m_s, yaw_rad = _speed_and_yaw(t_s)
    travelled_m = _integral(speed_m_s, step_s)
    pitch_rad, roll_rad = (
        sum(amplitude * np.sin(2 * np.pi * travelled_m / length_m) for amplitude, length_m in waves)
        for waves in (_SLOPE, _BANK)
    )
    level = np.cos(pitch_rad)
    forward = np.stack([level * np.cos(yaw_rad), level * np.sin(yaw_rad), -np.sin(pitch_rad)])
    return _integral(speed_m_s * forward, step_s).T, np.column_stack([yaw_rad, pitch_rad, roll_rad])


def _speed_and_yaw(t_s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Both change smoothly over each leg, from the values at its start to those at its end."""
    durations_s, speeds_m_s, turns_deg = _LEGS.T
    bounds_s, bounds = np.r_[0, durations_s.cumsum()], np.arange(len(_LEGS) + 1)
    share, leg = np.modf(np.interp(t_s.clip(0) % bounds_s[-1], bounds_s, bounds))
    eased = leg + share - np.sin(2 * np.pi * share) / (2 * np.pi)
    yaws_rad = np.radians(np.r_[0, turns_deg.cumsum()])
    return np.interp(eased, bounds, np.r_[0, speeds_m_s]), np.interp(eased, bounds, yaws_rad)


def _integral(rates: np.ndarray, step_s: float) -> np.ndarray:
    """Along the last axis, by the trapezoid rule."""
    return (rates.cumsum(-1) - (rates + rates[..., :1]) / 2) * step_s
