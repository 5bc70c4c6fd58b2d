"""What a format's reader hands over, and the choices that all readers make alike."""

import logging
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Generic, Protocol, TypeVar

import numpy as np

from vio_gtsam._config.dataset import DatasetSettings
from vio_gtsam._config.printing import set_option
from vio_gtsam._datasets.calibration import (
    Calibration,
    find_calibration,
    read_calibration,
    read_imu_calibration,
    unusually_named,
    with_imu_from,
)
from vio_gtsam._datasets.images import PendingImage
from vio_gtsam._datasets.trajectories import read_trajectory
from vio_gtsam._errors import InputError
from vio_gtsam._text.decoding import File, first_file
from vio_gtsam._text.stamps import Pace
from vio_gtsam.sensors import (
    CameraModel,
    GnssFix,
    ImageFrame,
    ImuSamples,
    TrackedFrame,
    Trajectory,
    WheelSpeed,
)

logger = logging.getLogger("vio_gtsam")

T = TypeVar("T")

FRAME_PACE = Pace(min_step_s=2.1e-3, max_step_s=2.0)

_GROUNDTRUTH_NAMES = ("groundtruth.csv", "groundtruth.tum", "groundtruth.txt")


@dataclass(frozen=True)
class Footage:
    """What the chosen cameras saw."""

    t_ns: np.ndarray  # (n,) int64, strictly rising
    # Streams the frames from the first stamp given to the last, both included.
    frames: Callable[[int, int], Iterator[TrackedFrame] | Iterator[ImageFrame]]
    has_images: bool = True
    extra_offsets_s: Sequence[float] = ()  # each camera's, if its stamps were moved into frames


@dataclass(frozen=True)
class Depths:
    """One sensor's depth images. The last three are those of a `DepthImage`."""

    t_ns: np.ndarray  # (n,) int64, strictly rising
    pending: Callable[[int, int], Iterator[tuple[int, PendingImage]]]  # as a footage's frames
    unit_m: float | None = None  # if the recording states it
    camera: int = 0
    model: CameraModel | None = None
    T_cam_depth: np.ndarray | None = None


@dataclass(frozen=True)
class Log(Generic[T]):
    """A further sensor's measurements, which are read only if that sensor is enabled."""

    where: str  # for messages; empty if it is doubtful that they are that sensor's
    read: Callable[[], T]


@dataclass(frozen=True)
class Source:
    """A whole recording as its files hold it, for the chosen cameras."""

    name: str
    calibration: Calibration
    cameras: tuple[int, ...]  # indices into the calibration's
    imu: ImuSamples  # neither cleaned nor converted
    footage: Footage | None  # None without a camera
    groundtruth: Callable[[], Trajectory | None]  # the recording's own
    folders: Sequence[File] = ()  # where its tables may lie, if not only in its own folder
    gnss: Log[list[GnssFix]] | None = None
    wheels: Log[list[WheelSpeed]] | None = None
    depth: Log[list[Depths]] | None = None  # it gives none if the tracks carry their depths


class NoCalibrationError(InputError):
    """The recording has none, and the settings name none."""


class Format(Protocol):
    """A module of `formats`."""

    DESCRIPTION: str

    def matches(self, path: Path) -> bool: ...

    def read(self, path: Path, settings: DatasetSettings) -> Source: ...


def calibration_for(settings: DatasetSettings, *folders: File) -> Calibration:
    if found := stored_calibration(settings, *folders):
        return found
    raise no_calibration(folders[0])


def no_calibration(folder: File, further: str = "") -> InputError:
    options = (set_option("dataset.calibration", str(file)) for file in unusually_named(folder))
    return NoCalibrationError(
        f"There is no calibration in {folder} under a usual name{further}. Put Kalibr's "
        "camchain-imucam.yaml and imu.yaml there (`vio-gtsam calibrate` makes them), "
        "or name a file with:\n  " + ("\n  ".join(options) or "--set dataset.calibration=FILE")
    )


def stored_calibration(settings: DatasetSettings, *folders: File) -> Calibration | None:
    """The one that the settings name, or else the first found in the folders."""
    if settings.calibration:
        return with_imu_from(folders[0], read_calibration(settings.calibration))
    for folder in folders:
        if found := find_calibration(folder):
            return read_calibration(found)
    return None


def imu_calibration(settings: DatasetSettings, path: Path, *folders: File) -> Calibration:
    """Of the recording at `path`, which has no camera."""
    named = settings.calibration
    found = read_imu_calibration(named) if named else Calibration(str(path), ())
    for folder in folders:
        found = with_imu_from(folder, found)
    return found


def choose_cameras(
    settings: DatasetSettings, calibration: Calibration, present: Collection[int], where: object
) -> tuple[int, ...]:
    calibrated = range(len(calibration.cameras))
    usable = [camera for camera in calibrated if camera in present]
    chosen = settings.cameras or tuple(usable)
    if not chosen or not set(chosen) <= set(usable):
        wanted = f"dataset.cameras is {list(chosen)}, but " if chosen else ""
        raise InputError(
            f"{wanted}{where} has the cameras {sorted(present)} and {calibration.source} "
            f"calibrates {list(calibrated)}. Use cameras that are in both."
        )
    if not settings.cameras and (others := sorted(set(present) - set(usable))):
        logger.warning(
            f"{where} has the cameras {others}, which {calibration.source} does not calibrate. "
            f"Add them to it, or leave them out with --set 'dataset.cameras={usable}'"
        )
    if not settings.cameras and len(usable) < len(calibrated):
        logger.info(f"{where} has {len(usable)} of the {len(calibrated)} calibrated cameras.")
    return chosen


def place_of(camera: int, cameras: Sequence[int], depth: object) -> int:
    """Among the chosen cameras, that of the one to which depth images are aligned."""
    if camera not in cameras:
        raise InputError(
            f"{depth} is aligned to camera {camera}, but only {list(cameras)} are in use. "
            "Add it to dataset.cameras, or leave --depth out."
        )
    return cameras.index(camera)


def groundtruth_in(folder: File, paths: Collection[str] = ()) -> Trajectory | None:
    own = (folder / path for path in paths if (folder / path).is_file())
    file = next(own, None) or first_file(folder, *_GROUNDTRUTH_NAMES)
    return None if file is None else read_trajectory(file)


def rising_stamps(t_ns: np.ndarray, source: object) -> tuple[np.ndarray, np.ndarray]:
    """The distinct stamps in order, and the index at which each first occurs."""
    distinct_ns, first = np.unique(t_ns, return_index=True)
    if repeats := len(t_ns) - len(distinct_ns):
        logger.warning(f"{source}: {repeats} frames repeat an earlier stamp and are left out.")
    return distinct_ns, first
