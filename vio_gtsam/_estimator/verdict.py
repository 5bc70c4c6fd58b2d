"""Which stretches of a run to trust, and whether to trust the whole. It needs no ground truth."""

import math
from collections import Counter, defaultdict, deque
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from vio_gtsam._estimator.graph.calibration import CalibrationVariable
from vio_gtsam._estimator.graph.sensor import Evidence
from vio_gtsam._estimator.results import Estimate, Status

_MOST_POOR_SHARE, _FEWEST_KEYFRAMES = 0.5, 10
_RECENT_KEYFRAMES, _RECENT_POOR = 6, 5
_SURE_M_S, _SURE_SHARE = 0.1, 0.1  # a speed whose sigma is above both is in doubt
_MOST_DRIFT_M, _MOST_DRIFT_SHARE = 0.25, 0.08  # likewise, a run whose doubts add up to both
_SHORTEST_NS, _MOST_STRETCHES = 10**9, 1000
_SCAPEGOATS = {"gyro_matrix", "accel_matrix", "clock_drift"}  # they take up other faults too
_MISFIT_SHARE = 0.15  # of the speed: its sigma while the measurements disagree, at the least
_BY_STATUS = {Status.LOST: "tracking is lost", Status.DEGRADED: "only the IMU carries the pose"}


class Stretch(NamedTuple):
    """Frames whose poses are not to be trusted."""

    start_ns: int
    end_ns: int
    why: str


class Verdict:
    """It lasts over all starts."""

    def __init__(self) -> None:
        self.keyframes = self.losses = 0
        self.misfits: Counter[str] = Counter()  # in how many keyframes each was seen
        self.held_wrongly: tuple[CalibrationVariable, ...] = ()
        self.used: Counter[str] = Counter()  # readings, by sensor
        self.rejected: Counter[str] = Counter()
        self.path_m = self.drift_m = 0.0  # the latter is what the doubtful speeds may have added
        self._recent: dict[str, deque[int]] = defaultdict(lambda: deque(maxlen=_RECENT_POOR))
        self._stretches: deque[Stretch] = deque(maxlen=_MOST_STRETCHES)
        self._latest: Estimate | None = None
        self._unsure_m = self._unguided_s = 0.0
        self._speed_sigma_m_s, self._blames_the_imu = 0.0, False

    @property
    def stretches(self) -> list[Stretch]:
        """A brief doubt leaves no trace in the poses, and is left out."""
        return [each for each in self._stretches if each.end_ns - each.start_ns >= _SHORTEST_NS]

    @property
    def misfit(self) -> str | None:
        """How the measurements disagree in most of the run, if they do."""
        for misfit, count in self.misfits.items():
            if (share := count / max(self.keyframes, _FEWEST_KEYFRAMES)) > _MOST_POOR_SHARE:
                return f"{misfit} in {share:.0%} of the keyframes."
        return None

    @property
    def scale_sigma(self) -> float:
        """The speed's sigma over the speed, both summed over the run."""
        return self._unsure_m / max(self.path_m, 1e-9)

    @property
    def is_troubled(self) -> bool:
        """Whether it is worth looking for a fault in the input."""
        has_misfits = self.misfits.total() >= _RECENT_POOR
        return has_misfits or self._blames_the_imu or self.outcome != "completed"

    @property
    def outcome(self) -> str:
        if self._latest and self._latest.status is Status.LOST:
            return "lost"
        if self.drift_m > max(_MOST_DRIFT_M, _MOST_DRIFT_SHARE * self.path_m):
            return "unreliable"
        return "recovered" if self.losses else "completed"

    def weigh(
        self,
        evidence: Mapping[str, Evidence],
        held_wrongly: tuple[CalibrationVariable, ...],
        corrected: tuple[str, ...],
        speed_sigma_m_s: float,
    ) -> None:
        """After an update."""
        self.keyframes += 1
        self.held_wrongly, self._speed_sigma_m_s = held_wrongly, speed_sigma_m_s
        self._blames_the_imu = not _SCAPEGOATS.isdisjoint(corrected)
        for sensor, seen in evidence.items():
            self.used[sensor] += len(seen.used)
            self.rejected[sensor] += len(seen.rejected)
            if seen.misfit:
                self.misfits[seen.misfit] += 1
                self._recent[seen.misfit].append(self.keyframes)

    def doubt(self, estimate: Estimate) -> str:
        """Why the next frame's pose is not to be trusted, if it is not."""
        before, self._latest = self._latest, estimate
        if not estimate.state:
            return ""
        self.losses += any(event.kind == "lost" for event in estimate.events)
        step_s = (estimate.t_ns - before.t_ns) * 1e-9 if before else 0.0
        speed_m_s = math.hypot(*estimate.state.v_world_m_s.tolist())
        misfit = self._recent_misfit()
        sigma_m_s = max(self._speed_sigma_m_s, _MISFIT_SHARE * speed_m_s * bool(misfit))
        is_vague = sigma_m_s > max(_SURE_M_S, _SURE_SHARE * speed_m_s)
        self._add_up(estimate, step_s, speed_m_s, sigma_m_s * is_vague)
        if why := _BY_STATUS.get(estimate.status) or misfit or "the speed is uncertain" * is_vague:
            last = self._stretches[-1] if self._stretches else None
            goes_on = last and last.why == why and before and last.end_ns == before.t_ns
            start_ns = self._stretches.pop().start_ns if goes_on else estimate.t_ns
            self._stretches.append(Stretch(start_ns, estimate.t_ns, why))
        return why

    def _add_up(
        self, estimate: Estimate, step_s: float, speed_m_s: float, vague_m_s: float
    ) -> None:
        """`vague_m_s` is the speed's sigma if it is in doubt, and otherwise zero."""
        status, unguided_s = estimate.status, self._unguided_s + step_s
        self._unguided_s = unguided_s * (status is Status.DEGRADED)
        if status is Status.LOST:  # it repeats the last good pose, so all motion since is missing
            self.drift_m += speed_m_s * unguided_s
            return
        if estimate.earth:  # each fix bounds what has drifted before it
            sigma_m = float(np.sqrt(estimate.earth.covariance_enu[:2, :2].trace()))
            self.drift_m = max(self.drift_m, sigma_m * bool(vague_m_s))
        else:
            self.drift_m += vague_m_s * step_s
        if status is Status.TRACKING or estimate.earth or not vague_m_s:
            self.path_m += speed_m_s * step_s
            self._unsure_m += self._speed_sigma_m_s * step_s

    def _recent_misfit(self) -> str:
        for misfit, keyframes in self._recent.items():
            if len(keyframes) == _RECENT_POOR and self.keyframes - keyframes[0] < _RECENT_KEYFRAMES:
                return misfit[0].lower() + misfit[1:]
        return ""
