"""What is remembered of a run: plain numbers in growing arrays, a few hundred bytes a frame."""

from array import array
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from vio_gtsam._estimator.graph.calibration import CalibrationEstimate
from vio_gtsam._estimator.results import EarthPose, Estimate, Event, Frames, Landmarks, Status
from vio_gtsam._mapping.results import MapResult
from vio_gtsam._report.run_data import JudgedFixes
from vio_gtsam.sensors import EarthTrajectory, GnssFix, Rig, State, Trajectory

if TYPE_CHECKING:
    from vio_gtsam._evaluation.metrics import Evaluation

_STATUSES = list(Status)


class _Rows:
    """Each is a stamp and `width` numbers."""

    def __init__(self, width: int) -> None:
        self._width, self._t_ns, self._numbers = width, array("q"), array("d")

    def add(self, t_ns: int, *parts: Any) -> None:
        self._numbers.frombytes(np.concatenate(parts, axis=None, dtype=float).tobytes())
        self._t_ns.append(t_ns)

    def arrays(self) -> tuple[np.ndarray, np.ndarray]:
        return np.array(self._t_ns, np.int64), np.array(self._numbers).reshape(-1, self._width)


class States:
    def __init__(self) -> None:
        self._rows = _Rows(25)

    def add(self, t_ns: int, state: State) -> None:
        parts = state.T_world_body, state.v_world_m_s, state.gyro_bias_rad_s, state.accel_bias_m_s2
        self._rows.add(t_ns, *parts)

    def trajectory(self) -> Trajectory:
        t_ns, numbers = self._rows.arrays()
        T, *vectors = np.split(numbers, [16, 19, 22], axis=1)
        return Trajectory(t_ns, T.reshape(-1, 4, 4), *vectors)


class History:
    def __init__(self) -> None:
        self.latest: Estimate | None = None
        self.events: list[Event] = []
        self._frames, self._covariance = array("q"), array("d")
        self._causal, self._smoothed = States(), States()
        self._earth, self._fixes, self._judged_fixes = _Rows(21), _Rows(3), _Rows(1)

    def add(self, estimate: Estimate, readings: Iterable[Any] = ()) -> None:
        """With the other sensors' readings that went with its frame."""
        status = _STATUSES.index(estimate.status)
        self._frames.extend(
            (estimate.t_ns, status, int(estimate.is_keyframe), estimate.tracks, estimate.inliers)
        )
        if estimate.state is not None and estimate.covariance is not None:
            self._causal.add(estimate.t_ns, estimate.state)
            self._covariance.frombytes(estimate.covariance.tobytes())
        if pose := estimate.earth:
            self._earth.add(estimate.t_ns, _place(pose), pose.R_enu_body, pose.covariance_enu)
        for fix in readings:
            if isinstance(fix, GnssFix):
                self._fixes.add(fix.t_ns, _place(fix))
        for sensor, t_ns, is_used in estimate.judged:
            if sensor == "gnss":
                self._judged_fixes.add(t_ns, is_used)
        self.add_smoothed(estimate.smoothed)
        self.events += estimate.events
        self.latest = estimate

    def add_smoothed(self, states: Iterable[State]) -> None:
        for state in states:
            self._smoothed.add(state.t_ns, state)

    def trajectory(self) -> Trajectory:
        return self._causal.trajectory()

    def smoothed(self) -> Trajectory:
        return self._smoothed.trajectory()

    def earth(self) -> EarthTrajectory:
        t_ns, numbers = self._earth.arrays()
        R, covariance = (part.reshape(-1, 3, 3) for part in np.split(numbers[:, 3:], 2, axis=1))
        return EarthTrajectory(t_ns, numbers[:, 0], numbers[:, 1], numbers[:, 2], R, covariance)

    def fixes(self) -> JudgedFixes:
        """One that was rejected at first may have been used in the end."""
        (t_ns, geodetic), (judged_ns, is_used) = self._fixes.arrays(), self._judged_fixes.arrays()
        fates = np.isin(t_ns, judged_ns[is_used[:, 0] > 0]), np.isin(t_ns, judged_ns)
        return JudgedFixes(geodetic, np.select(fates, ["used", "rejected"], "not needed"))

    def covariance(self) -> np.ndarray:
        return np.array(self._covariance).reshape(-1, 6, 6)

    def frames(self) -> Frames:
        t_ns, status, keyframe, tracks, inliers = np.array(self._frames, np.int64).reshape(-1, 5).T
        return Frames(t_ns, np.array(_STATUSES)[status], keyframe.astype(bool), tracks, inliers)


def _place(at: EarthPose | GnssFix) -> tuple[float, float, float]:
    return at.latitude_deg, at.longitude_deg, at.altitude_m


@dataclass(frozen=True)
class RunResult:
    """The arrays and figures of one run. Read `metrics["outcome"]` before relying on them."""

    trajectory: Trajectory  # causal, for every frame from initialisation on
    covariance: np.ndarray  # (n, 6, 6), one per pose: x, y, z, then rotation about the world's axes
    smoothed: Trajectory  # each keyframe as it left the window
    frames: Frames
    landmarks: Landmarks  # each as it was last estimated
    calibration: CalibrationEstimate
    groundtruth: Trajectory | None
    metrics: dict[str, Any]  # as in metrics.json
    folder: Path | None
    _evaluation: "Evaluation | None"
    map: MapResult | None = None  # with `mapping.enabled`
    _given_rig: Rig | None = None
    earth: EarthTrajectory | None = None  # with `gnss.enabled`, from when the heading is known
