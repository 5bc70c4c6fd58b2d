"""IMU samples, put in time order and cut into integration steps between two camera frames."""

import numpy as np

from vio_gtsam._estimator.graph.measurements import ImuSteps
from vio_gtsam._estimator.sensors.imu.clipping import clipped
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
        t_ns, readings = used.t_ns, np.concatenate([used.gyro_rad_s, used.accel_m_s2], axis=1)
        pauses_ns = np.concatenate([t_ns[1:], [to_ns]]) - t_ns
        has_gap = pauses_ns.max() > gap_ns

        edges_ns = _edges_ns(t_ns, from_ns, to_ns, has_gap)
        dt_ns = edges_ns[1:] - edges_ns[:-1]
        middle_ns = edges_ns[:-1] + dt_ns // 2
        before = np.maximum(t_ns.searchsorted(middle_ns, "right") - 1, 0)
        after = np.minimum(before + 1, len(t_ns) - 1)
        age_ns = np.maximum(middle_ns - t_ns[before], 0)
        share = (age_ns / np.maximum(pauses_ns[before], 1))[:, None]
        mean = readings[before] * (1 - share) + readings[after] * share
        gap_age_s = age_ns * 1e-9 * (pauses_ns[before] > gap_ns) if has_gap else None
        fault, is_clipped = "missing", clipped(readings)
        if is_clipped.any() and not has_gap:
            fault, gap_age_s = "clipped", _CLIPPED_AGE_S * (is_clipped[before] | is_clipped[after])
        return ImuSteps(dt_ns * 1e-9, mean[:, :3], mean[:, 3:], gap_age_s, used, fault)


def _shortest_gap_ns(recent_ns: np.ndarray) -> float:
    """Some drivers stamp their samples in bursts; the pauses between those are no gaps."""
    periods_ns = np.sort(recent_ns[1:] - recent_ns[:-1])
    if len(periods_ns) < _FEWEST_PERIODS:
        return LONGEST_BURST_PAUSE_NS
    burst_ns = min(_RECURRING_MARGIN * periods_ns[-_RECURRING], LONGEST_BURST_PAUSE_NS)
    return max(_GAP_PERIODS * periods_ns[len(periods_ns) // 2], burst_ns)


def _edges_ns(t_ns: np.ndarray, from_ns: int, to_ns: int, has_gap: bool) -> np.ndarray:
    """Steps end at the samples. One long step would leave the preintegrated covariance singular."""
    edges_ns = np.concatenate([[from_ns], t_ns[(t_ns > from_ns) & (t_ns < to_ns)], [to_ns]])
    if has_gap or len(edges_ns) == 2:
        count = max(2, (to_ns - from_ns) // _FINE_STEP_NS)
        return np.union1d(edges_ns, from_ns + np.arange(count) * (to_ns - from_ns) // count)
    return edges_ns
