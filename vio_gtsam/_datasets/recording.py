"""What every dataset format is read into, and the sizes beyond which input is refused."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from vio_gtsam.sensors import (
    DepthImage,
    GnssFix,
    ImageFrame,
    ImuSamples,
    Rig,
    TrackedFrame,
    Trajectory,
    WheelSpeed,
)

MAX_IMAGE_SIDE_PX = 8192
MAX_IMAGE_FILE_BYTES = 512 * 2**20
MAX_OBSERVATIONS_PER_FRAME = 20_000
MAX_ZIP_EXPANSION = 200  # unpacked size over packed size, of each large member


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
    files: frozenset[Path] = frozenset()  # all that it was read from, but for single images
    # Each of the next three is empty unless its sensor is enabled. Stamps rise.
    gnss: tuple[GnssFix, ...] = ()
    wheels: tuple[WheelSpeed, ...] = ()
    # Streams from the start: all, but with `near_t_ns=` files skip those nearest to no such stamp.
    depth_images: Callable[..., Iterator[DepthImage]] | None = None
