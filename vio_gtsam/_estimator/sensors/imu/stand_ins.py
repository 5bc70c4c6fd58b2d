"""Samples that only stand in for measurements: clipped ones, and the repeats of a stuck driver."""

import numpy as np

from vio_gtsam.sensors import ImuSamples

# The narrowest ranges in common use, 125 deg/s and 2 g, less a margin.
NARROWEST_GYRO_RAD_S, NARROWEST_ACCEL_M_S2 = 2.0, 19.0
_NARROWEST = np.repeat([NARROWEST_GYRO_RAD_S, NARROWEST_ACCEL_M_S2], 3)
_FEWEST_REPEATS, _WITNESSES, _LEAST_NOISE_M_S2 = 8, 6, 1e-3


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


def stuck_since_ns(imu: ImuSamples) -> int | None:
    """The stamp of the sample that the last ones repeat, if noisy ones came before it.

    A simulated IMU without noise comes to rest smoothly, and is not stuck.
    """
    differs = (imu.gyro_rad_s != imu.gyro_rad_s[-1]) | (imu.accel_m_s2 != imu.accel_m_s2[-1])
    first = np.flatnonzero(differs.any(1)).max(initial=-1) + 1
    if len(imu) - first <= _FEWEST_REPEATS or first < _WITNESSES:
        return None
    noise_m_s2 = np.median(np.abs(np.diff(imu.accel_m_s2[first - _WITNESSES : first], 3, axis=0)))
    return int(imu.t_ns[first]) if noise_m_s2 > _LEAST_NOISE_M_S2 else None
