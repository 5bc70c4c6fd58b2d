"""IMU samples, put in time order and cut into integration steps between two camera frames."""

import numpy as np

from vio_gtsam._estimator.graph.measurements import ImuSteps
from vio_gtsam._estimator.sensors.imu.stand_ins import clipped, stuck_since_ns
from vio_gtsam._jit import kernel
from vio_gtsam.sensors import ImuSamples

_RECENT_SAMPLES, _FEWEST_PERIODS = 50, 12  # the first few may all be of one burst
_KEPT_NS = 7 * 10**9
MIN_STEP_NS = 100_000
LONGEST_PAUSE_NS = 60 * 10**9  # between frames; a longer one is not bridged
_GAP_PERIODS = 4.5  # a longer pause between samples is a gap,
_RECURRING, _RECURRING_MARGIN = 3, 1.5  # unless the recent samples show that many like it
LONGEST_BURST_PAUSE_NS = 100_000_000
_FINE_STEP_NS = 10_000_000
_CLIPPED_AGE_S = 1.0  # a clipped reading says as little as one that is this old
_BEFORE_ANY_STAMP_NS = -(2**63)


class ImuBuffer:
    """Sorts late samples in, and drops those that are repeated, not finite, or too late."""

    def __init__(self) -> None:
        self.newest_ns = self._used_until_ns = _BEFORE_ANY_STAMP_NS
        self.dropped = 0
        self._sorted = ImuSamples(np.empty(0, np.int64), np.empty((0, 3)), np.empty((0, 3)))
        self._arrived: list[ImuSamples] = []  # sorted in only when needed, not once a sample

    def add(self, samples: ImuSamples) -> None:
        finite = (np.isfinite(samples.gyro_rad_s) & np.isfinite(samples.accel_m_s2)).all(axis=1)
        usable = samples[finite & (samples.t_ns > self._used_until_ns)]
        self.dropped += len(samples) - len(usable)
        if len(usable):
            self._arrived.append(usable)
            self.newest_ns = max(self.newest_ns, int(usable.t_ns.max()))

    @property
    def samples(self) -> ImuSamples:
        """All that are kept, in time order."""
        if self._arrived:
            parts, self._arrived = [self._sorted, *self._arrived], []
            self._sorted = ImuSamples.concatenated(parts).in_order()
            self.dropped += sum(map(len, parts)) - len(self._sorted)
        return self._sorted

    def has_begun(self, t_ns: int) -> bool:
        return len(self.samples) > 0 and self.samples.t_ns[0] <= t_ns

    def forget_before(self, t_ns: int) -> None:
        """Some seconds stay, so that a start can place its frames at another time offset."""
        behind = self.samples.first_at_or_after(t_ns - _KEPT_NS)
        self._sorted = self.samples[max(behind - _RECENT_SAMPLES, 0) :]

    def steps(self, from_ns: int | None, to_ns: int) -> ImuSteps:
        """Uses one sample after `to_ns` to interpolate, unless it lies beyond a gap."""
        from_ns = to_ns - MIN_STEP_NS if from_ns is None else from_ns  # a first frame
        last = self.samples.first_at_or_after(to_ns)
        gap_ns = _shortest_gap_ns(self.samples.t_ns[max(last - _RECENT_SAMPLES, 0) : last + 1])
        used = self.samples.spanning(from_ns, to_ns)
        if len(used) > 1 and used.t_ns[-1] - to_ns > gap_ns:
            used = used[:-1]
        self._used_until_ns = max(self._used_until_ns, int(used.t_ns[-1]))
        readings = np.concatenate([used.gyro_rad_s, used.accel_m_s2], axis=1)
        dt_s, gyro, accel, before, age_s, has_gap = _mean_readings(
            np.ascontiguousarray(used.t_ns), readings, from_ns, to_ns, float(gap_ns)
        )
        if not has_gap and np.count_nonzero(is_clipped := clipped(readings)):
            is_near = is_clipped[before] | is_clipped.take(before + 1, mode="clip")
            return ImuSteps(dt_s, gyro, accel, _CLIPPED_AGE_S * is_near, used, "clipped")
        if not has_gap and len(repeats := (readings[1:] == readings[:-1]).all(1).nonzero()[0]):
            end = self.samples.first_at_or_after(int(used.t_ns[repeats[-1] + 1]))
            if (since_ns := stuck_since_ns(self.samples[: end + 1])) is not None:
                age_s = ((from_ns - since_ns) * 1e-9 + dt_s.cumsum()).clip(0)
                age_s[before > repeats[-1] + 1] = 0.0
                return ImuSteps(dt_s, gyro, accel, age_s, used, "repeated")
        return ImuSteps(dt_s, gyro, accel, age_s if has_gap else None, used)


def _shortest_gap_ns(recent_ns: np.ndarray) -> float:
    """Some drivers stamp their samples in bursts; the pauses between those are no gaps."""
    periods_ns = np.sort(recent_ns[1:] - recent_ns[:-1])
    if len(periods_ns) < _FEWEST_PERIODS:
        return LONGEST_BURST_PAUSE_NS
    burst_ns = min(_RECURRING_MARGIN * periods_ns[-_RECURRING], LONGEST_BURST_PAUSE_NS)
    return max(_GAP_PERIODS * periods_ns[len(periods_ns) // 2], burst_ns)


@kernel
def _mean_readings(
    t_ns: np.ndarray, readings: np.ndarray, from_ns: int, to_ns: int, gap_ns: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray, bool]:
    """Each step's length, its gyro and accelerometer readings, the sample before it, and its age
    if that began a gap; and whether any did.

    Steps end at the samples. One long step would leave the preintegrated covariance singular, so
    they also end on a fine grid if samples are missing.
    """
    last, inner, has_gap = len(t_ns) - 1, 0, to_ns - t_ns[-1] > gap_ns
    for i in range(last + 1):
        inner += from_ns < t_ns[i] < to_ns
        has_gap |= i < last and t_ns[i + 1] - t_ns[i] > gap_ns
    cells = max(2, (to_ns - from_ns) // _FINE_STEP_NS) if has_gap or not inner else 1
    dt_s, age_s, before = (
        np.empty(inner + cells),
        np.empty(inner + cells),
        np.empty(inner + cells, np.int64),
    )
    means = np.empty((2, inner + cells, 3))
    begin_ns, cell, later, n = from_ns, 1, 0, 0
    while begin_ns < to_ns:
        while later <= last and t_ns[later] <= begin_ns:
            later += 1
        end_ns = from_ns + cell * (to_ns - from_ns) // cells
        if later <= last and t_ns[later] < end_ns:
            end_ns = t_ns[later]
        else:
            cell += 1
        i = max(later - 1, 0)
        age_ns, after = max((begin_ns - t_ns[i]) + (end_ns - begin_ns) // 2, 0), min(i + 1, last)
        pause_ns = (t_ns[after] if i < last else to_ns) - t_ns[i]
        for k in range(6):
            change = readings[after, k] - readings[i, k]
            means[k // 3, n, k % 3] = readings[i, k] + change * age_ns / max(pause_ns, 1)
        dt_s[n], age_s[n], before[n] = (
            (end_ns - begin_ns) * 1e-9,
            age_ns * 1e-9 * (pause_ns > gap_ns),
            i,
        )
        begin_ns, n = end_ns, n + 1
    return dt_s[:n], means[0, :n], means[1, :n], before[:n], age_s[:n], has_gap
