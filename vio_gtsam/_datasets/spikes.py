"""Wild IMU samples, as a loose wire or a torn packet gives them."""

import numpy as np

from vio_gtsam.sensors import ImuSamples

_LIMITS = np.repeat([100.0, 2000.0], 3)  # in rad/s and m/s², beyond the range of any IMU
_LEAST_LEAPS = np.repeat([3.0, 50.0], 3)
_RECENT, _STANDS_OUT = 8, 8.0


def spike_rows(readings: np.ndarray) -> np.ndarray:
    """Of readings (n, 6), the lone ones that leap far from all around them.

    A real shock or vibration lasts for more than one sample, and is kept.
    """
    rows: list[int] = []
    leaps = (np.abs(np.diff(readings[1:-1], axis=0)) > _LEAST_LEAPS).any(axis=1)
    for row in (np.flatnonzero(leaps) + 2).tolist():
        before = [each for each in range(max(row - _RECENT, 0), row) if each not in rows[-_RECENT:]]
        around = readings[[*before, row + 1]]
        leap = np.abs(readings[row] - around[-2])
        if (leap > np.maximum(_LEAST_LEAPS, _STANDS_OUT * np.ptp(around, axis=0))).any():
            rows.append(row)
    return np.array(rows, int)


def readings_of(samples: ImuSamples) -> np.ndarray:
    return np.concatenate([samples.gyro_rad_s, samples.accel_m_s2], axis=1)


class SpikeFilter:
    """For samples as they arrive. One that leaps is held until the next shows what it was."""

    def __init__(self) -> None:
        self.dropped = 0
        self._recent = np.empty((0, 6))
        self._held: ImuSamples | None = None

    def sound(self, samples: ImuSamples) -> ImuSamples:
        if self._held:
            samples, self._held = ImuSamples.concatenated([self._held, samples]), None
        count, readings = len(samples), readings_of(samples)
        if not (is_possible := (np.abs(readings) < _LIMITS).all(axis=1)).all():
            samples, readings = samples[is_possible], readings[is_possible]
        known, readings = len(self._recent), np.concatenate([self._recent, readings])
        if (np.abs(readings[1:] - readings[:-1]) > _LEAST_LEAPS).any():
            is_kept, spikes = np.ones(len(readings), bool), spike_rows(readings)
            is_kept[spikes[spikes >= known]] = False
            samples, readings = samples[is_kept[known:]], readings[is_kept]
            if len(samples) and (np.abs(readings[-1] - readings[-2:][0]) > _LEAST_LEAPS).any():
                samples, self._held, readings = samples[:-1], samples[-1:], readings[:-1]
        self._recent = readings[-_RECENT:]
        self.dropped += count - len(samples) - bool(self._held)
        return samples
