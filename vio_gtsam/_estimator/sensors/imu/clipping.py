"""Samples that stop at the end of the sensor's range."""

import numpy as np

# The narrowest ranges in common use, 125 deg/s and 2 g, less a margin.
NARROWEST_GYRO_RAD_S, NARROWEST_ACCEL_M_S2 = 2.0, 19.0
_NARROWEST = np.repeat([NARROWEST_GYRO_RAD_S, NARROWEST_ACCEL_M_S2], 3)


def clipped(readings: np.ndarray) -> np.ndarray:
    """(n,) of readings (n, 6): three in a row in which an axis stays at its extreme.

    Vibration clips single samples, on both sides alike, and the noise model covers that.
    """
    sizes, result = np.abs(readings), np.zeros(len(readings), bool)
    if len(readings) < 3 or not np.count_nonzero(sizes > _NARROWEST):
        return result
    stays = readings[1:] == readings[:-1]
    stays &= ~stays.all(1, keepdims=True)  # that would be a repeated sample
    is_extreme = (sizes == sizes.max(0)) & (sizes > _NARROWEST)
    middle = (stays[1:] & stays[:-1] & is_extreme[1:-1]).any(1)
    return np.convolve(middle, np.ones(3)) > 0
