"""Samples that only stand in for measurements: clipped ones, and a line drawn across a gap."""

import numpy as np

# The narrowest ranges in common use, 125 deg/s and 2 g, less a margin.
NARROWEST_GYRO_RAD_S, NARROWEST_ACCEL_M_S2 = 2.0, 19.0
_NARROWEST = np.repeat([NARROWEST_GYRO_RAD_S, NARROWEST_ACCEL_M_S2], 3)
_FEWEST_ON_A_LINE = 5
_ROUNDING, _LEAST_CHANGE = 2e-6, 2e-5  # in either sensor's unit
_STAMP_ROUNDING = 5e-4  # of the span


def clipped(readings: np.ndarray) -> np.ndarray:
    """(n,) of readings (n, 6): three in a row in which an axis stays at its extreme.

    Vibration clips single samples, on both sides alike, and the noise model covers that.
    """
    sizes, result = np.abs(readings), np.zeros(len(readings), bool)
    if len(readings) < 3 or not (sizes > _NARROWEST).any():
        return result
    stays = readings[1:] == readings[:-1]
    stays &= ~stays.all(1, keepdims=True)  # that would be a repeated sample
    is_extreme = (sizes == sizes.max(0)) & (sizes > _NARROWEST)
    middle = (stays[1:] & stays[:-1] & is_extreme[1:-1]).any(1)
    return np.convolve(middle, np.ones(3)) > 0


def is_interpolated(t_ns: np.ndarray, readings: np.ndarray) -> bool:
    """Whether readings (n, 6) lie on a sloping line to their last digit, as no measured ones do."""
    if len(t_ns) < _FEWEST_ON_A_LINE:
        return False
    change, share = readings[-1] - readings[0], (t_ns - t_ns[0]) / (t_ns[-1] - t_ns[0])
    off_line = np.abs(readings - readings[0] - share[:, None] * change)
    if (off_line > _ROUNDING + _STAMP_ROUNDING * np.abs(change)).any():
        return False
    return bool(np.median(np.abs(change)) > _LEAST_CHANGE)
