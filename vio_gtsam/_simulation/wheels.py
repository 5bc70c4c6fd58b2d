"""Wheel odometry: the axle's true speed and yaw rate, a scale error, and white noise."""

import numpy as np

from vio_gtsam._config.simulation import SimulatedWheelSettings
from vio_gtsam._geometry import rotated, transposed
from vio_gtsam._simulation.motion import Motion, sample_times_s
from vio_gtsam.sensors import WheelSpeed

_SLOWEST_M_S = 1e-3  # below it the encoders count nothing, and so have no noise


def read_wheels(
    motion: Motion,
    T_body_wheels: np.ndarray,
    first_ns: int,
    duration_s: float,
    settings: SimulatedWheelSettings,
    rng: np.random.Generator,
) -> tuple[WheelSpeed, ...]:
    """`first_ns` is the IMU's stamp at the motion's time zero."""
    t_s = sample_times_s(duration_s, settings.rate_hz)
    v_body_m_s = rotated(transposed(motion.T_world_body(t_s)[:, :3, :3]), motion.v_world_m_s(t_s))
    rate_rad_s = motion.angular_rate_rad_s(t_s)
    forward, _, up, p_body_axle = T_body_wheels[:3].T
    forward_m_s = (v_body_m_s + np.cross(rate_rad_s, p_body_axle)) @ forward
    readings = np.column_stack([forward_m_s, rate_rad_s @ up]) * (1 + settings.scale_percent / 100)
    readings += rng.standard_normal(readings.shape) * (settings.sigma_m_s, settings.sigma_rad_s)
    readings[np.abs(forward_m_s) < _SLOWEST_M_S] = 0.0
    t_ns = first_ns + np.round((t_s + settings.delay_s) * 1e9).astype(np.int64)
    return tuple(map(WheelSpeed, t_ns.tolist(), *readings.T.tolist()))
