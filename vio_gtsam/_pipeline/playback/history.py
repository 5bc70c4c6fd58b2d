"""What is remembered of a run: plain numbers in growing arrays, a few hundred bytes a frame."""

from array import array
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from vio_gtsam._estimator.graph.calibration import CalibrationEstimate
from vio_gtsam._estimator.results import Estimate, Event, Frames, Landmarks, Status
from vio_gtsam._mapping.results import MapResult
from vio_gtsam.sensors import Rig, State, Trajectory

if TYPE_CHECKING:
    from vio_gtsam._evaluation.metrics import Evaluation

_STATUSES = list(Status)


class States:
    def __init__(self) -> None:
        self._t_ns, self._numbers = array("q"), array("d")

    def add(self, t_ns: int, state: State) -> None:
        parts = state.T_world_body, state.v_world_m_s, state.gyro_bias_rad_s, state.accel_bias_m_s2
        self._numbers.frombytes(np.concatenate(parts, axis=None, dtype=float).tobytes())
        self._t_ns.append(t_ns)

    def trajectory(self) -> Trajectory:
        T, *vectors = np.split(np.array(self._numbers).reshape(-1, 25), [16, 19, 22], axis=1)
        return Trajectory(np.array(self._t_ns, np.int64), T.reshape(-1, 4, 4), *vectors)


class History:
    def __init__(self) -> None:
        self.latest: Estimate | None = None
        self.events: list[Event] = []
        self._frames, self._covariance = array("q"), array("d")
        self._causal, self._smoothed = States(), States()

    def add(self, estimate: Estimate) -> None:
        status = _STATUSES.index(estimate.status)
        self._frames.extend(
            (estimate.t_ns, status, int(estimate.is_keyframe), estimate.tracks, estimate.inliers)
        )
        if estimate.state is not None and estimate.covariance is not None:
            self._causal.add(estimate.t_ns, estimate.state)
            self._covariance.frombytes(estimate.covariance.tobytes())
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

    def covariance(self) -> np.ndarray:
        return np.array(self._covariance).reshape(-1, 6, 6)

    def frames(self) -> Frames:
        t_ns, status, keyframe, tracks, inliers = np.array(self._frames, np.int64).reshape(-1, 5).T
        return Frames(t_ns, np.array(_STATUSES)[status], keyframe.astype(bool), tracks, inliers)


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
