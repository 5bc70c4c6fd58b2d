"""What a run gives back."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from vio_gtsam._estimator.results import CalibrationEstimate, Landmarks
from vio_gtsam._pipeline.history import Frames
from vio_gtsam._sensors.state import Trajectory

if TYPE_CHECKING:
    from vio_gtsam._evaluation.metrics import Evaluation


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
