"""What a run's page is made from. Importing this loads neither matplotlib nor evo."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from vio_gtsam._estimator.graph.calibration import CalibrationEstimate
from vio_gtsam._estimator.results import Event, Frames
from vio_gtsam._mapping.results import MapResult
from vio_gtsam.sensors import EarthTrajectory, Rig, TrackedFrame, Trajectory

if TYPE_CHECKING:
    from vio_gtsam._evaluation.metrics import Evaluation


@dataclass(frozen=True)
class SampleFrame:
    """One camera's frame, to show."""

    tracks: Sequence[TrackedFrame]  # a few of its consecutive frames; the last is the one shown
    image: np.ndarray | None = None  # if the recording has images
    camera: int = 0


class JudgedFixes(NamedTuple):
    geodetic: np.ndarray  # (n, 3) latitude and longitude in degrees, and the height in metres
    fate: np.ndarray  # (n,) "used", "rejected" or "not needed"


class Doubt(NamedTuple):
    """A stretch that is not to be trusted, in seconds from the first frame."""

    from_s: float
    to_s: float
    why: str


@dataclass(frozen=True)
class RunData:
    """Everything that the page shows."""

    name: str
    config_yaml: str
    rig: Rig  # as given, before any online calibration
    frames: Frames
    trajectory: Trajectory  # with biases; empty if the run never initialised
    covariance: np.ndarray  # (n, 6, 6) in ROS order, one per pose
    wall_s: float
    stage_seconds: Mapping[str, float]
    free_gauge: bool = False  # the covariance is then relative to the window's oldest pose
    fits: bool = True  # if not, a warning says why
    outcome: str = "completed"  # as in metrics.json, and so are the next two
    doubts: Sequence[Doubt] = ()
    readings: Mapping[str, Mapping[str, int]] = field(default_factory=dict)
    earth: EarthTrajectory | None = None
    fixes: JudgedFixes | None = None  # with GNSS
    warnings: Sequence[str] = ()
    events: Sequence[Event] = ()
    calibrations: Sequence[tuple[int, CalibrationEstimate]] = ()  # (t_ns, estimate), now and then
    samples: Sequence[SampleFrame] = ()
    groundtruth: Trajectory | None = None
    evaluation: "Evaluation | None" = None
    map: MapResult | None = None
    map_evaluations: Mapping[str, "Evaluation"] = field(default_factory=dict)  # corrected, refined

    def seconds(self, t_ns: np.ndarray | int) -> np.ndarray:
        """From the first frame."""
        return (t_ns - self.frames.t_ns[0]) / 1e9
