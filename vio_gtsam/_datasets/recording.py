"""What every dataset format is read into."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from vio_gtsam._sensors.measurements import ImageFrame, ImuSamples, TrackedFrame
from vio_gtsam._sensors.rig import Rig
from vio_gtsam._sensors.state import Trajectory


@dataclass(frozen=True)
class Recording:
    """A recording, cut to the chosen span and cameras."""

    name: str
    rig: Rig
    imu: ImuSamples  # finite, with strictly rising stamps
    frame_t_ns: np.ndarray  # (n,) int64, the frames that `frames` will try to give
    frames: Callable[[], Iterator[TrackedFrame] | Iterator[ImageFrame]]  # streams from the start
    has_images: bool
    groundtruth: Trajectory | None
