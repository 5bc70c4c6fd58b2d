"""What is gathered now and then during a run: the map, and material for the report."""

from collections import Counter, deque
from pathlib import Path

import numpy as np

from vio_gtsam._errors import writing
from vio_gtsam._estimator.graph.calibration import CalibrationEstimate
from vio_gtsam._estimator.results import Landmarks
from vio_gtsam._pipeline.playback.playback import Step
from vio_gtsam._pipeline.stream.tracking import Seen
from vio_gtsam._report.run_data import SampleFrame
from vio_gtsam.sensors import TrackedFrame

_CALIBRATION_SAMPLES = 200
_TRAIL_FRAMES = 8
_PLY_HEADER = """\
ply
format ascii 1.0
comment metres, in the world frame of trajectory.tum
element vertex {count}
property double x
property double y
property double z
end_header"""


class LandmarkMap:
    """Copies the window's landmarks once for each window's worth of keyframes."""

    def __init__(self, window: int) -> None:
        self._window, self._keyframes = window, 0
        self._copies: list[Landmarks] = []

    def __call__(self, step: Step) -> None:
        if step.estimate.is_keyframe:
            self._keyframes += 1
            if self._keyframes % self._window == 0:
                self._copies.append(step.estimator.landmarks())

    def merged_with(self, last: Landmarks) -> Landmarks:
        newest_first = [last, *reversed(self._copies)]
        track_id, rows = np.unique(
            np.concatenate([copy.track_id for copy in newest_first]), return_index=True
        )
        return Landmarks(track_id, np.concatenate([copy.p_world_m for copy in newest_first])[rows])


def write_ply(path: Path, landmarks: Landmarks) -> None:
    header = _PLY_HEADER.format(count=len(landmarks.track_id))
    with writing(path):
        np.savetxt(path, landmarks.p_world_m, fmt="%.4f", header=header, comments="")


class ReportMaterial:
    """The calibration over time, and each camera's fullest frame in the run's first half."""

    def __init__(self) -> None:
        self.calibrations: list[tuple[int, CalibrationEstimate]] = []
        self.samples: dict[int, SampleFrame] = {}  # by camera
        self._trails: dict[int, deque[TrackedFrame]] = {}
        self._most_tracks: Counter[int] = Counter()

    def __call__(self, step: Step) -> None:
        estimate = step.estimate
        if 2 * step.number <= step.total:
            self._sample(step.seen)
        if (
            estimate.state
            and (step.total - step.number) % (step.total // _CALIBRATION_SAMPLES + 1) == 0
        ):
            self.calibrations.append((estimate.t_ns, step.estimator.calibration()))

    def _sample(self, seen: Seen) -> None:
        for camera, count in enumerate(np.bincount(seen.tracks.camera).tolist()):
            if count:
                trail = self._trails.setdefault(camera, deque(maxlen=_TRAIL_FRAMES))
                trail.append(seen.tracks)
                if count >= self._most_tracks[camera]:
                    image = seen.images[camera] if seen.images else None
                    self._most_tracks[camera] = count
                    self.samples[camera] = SampleFrame(tuple(trail), image, camera)
