"""A recording of Stray Scanner on an iPhone or iPad. ARKit's poses are not used."""

import logging
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from vio_gtsam._config.dataset import DatasetSettings
from vio_gtsam._datasets.calibration import Calibration, lenses, with_imu_from
from vio_gtsam._datasets.calibration.contents import CameraEntry
from vio_gtsam._datasets.calibration.fields import Fields
from vio_gtsam._datasets.image_files import ImageList, image_names, load_image
from vio_gtsam._datasets.images import PendingImage, UnreadableImage
from vio_gtsam._datasets.imu import IMU_PACE, in_m_s2
from vio_gtsam._datasets.source import (
    FRAME_PACE,
    Depths,
    Log,
    Source,
    choose_cameras,
    groundtruth_in,
    stored_calibration,
)
from vio_gtsam._datasets.video_file import Video, video_footage, video_size_px
from vio_gtsam._geometry import transform
from vio_gtsam._text.grid import read_grid
from vio_gtsam._text.header import Column
from vio_gtsam._text.table import Rows, TableFile
from vio_gtsam.sensors import ImuSamples

logger = logging.getLogger("vio_gtsam")

DESCRIPTION = "a Stray Scanner folder, with rgb.mp4, odometry.csv and imu.csv"

_IMU_COLUMNS = tuple(Column(f"{s}_{axis}", s + axis) for s in ("alpha", "a") for axis in "xyz")
_PINHOLE = tuple(Column(name, name) for name in ("fx", "fy", "cx", "cy"))
# The back camera looks along the device's -z, and its rows run from the device's top downward.
_T_BODY_CAM = transform(np.array([[0.0, -1, 0], [-1, 0, 0], [0, 0, -1]]), np.zeros(3))


def matches(path: Path) -> bool:
    folder = path.parent if path.name == "rgb.mp4" else path
    return all((folder / name).is_file() for name in ("rgb.mp4", "odometry.csv"))


def read(path: Path, settings: DatasetSettings) -> Source:
    folder = path if path.is_dir() else path.parent
    video = folder / "rgb.mp4"
    table = TableFile(folder / "odometry.csv", _PINHOLE, FRAME_PACE, "seconds")
    table.require_named_stamp()
    states_lens = any(table.names([column]) for column in _PINHOLE)
    frames = table.read(table.locate(_PINHOLE if states_lens else (), report_unused=False))
    calibration = stored_calibration(settings, folder) or _own_calibration(video, frames)
    cameras = choose_cameras(settings, calibration, [0], folder)
    # The app stamps its first frame before zero, so that players hide it. It has its row.
    whole, depth = Video(video, shows_hidden=True), folder / "depth"
    return Source(
        name=folder.resolve().name,
        calibration=calibration,
        cameras=cameras,
        imu=_imu(folder / "imu.csv"),
        footage=video_footage([whole], frames, table.file, calibration.sizes_px(cameras)),
        groundtruth=partial(groundtruth_in, folder),
        depth=Log(str(depth), partial(_depths, depth, frames)) if image_names(depth) else None,
    )


def _depths(folder: Path, frames: Rows) -> list[Depths]:
    names = [f"{number:06}.png" for number in range(len(frames))]
    images = ImageList.in_order(folder, frames.t_ns, names, folder)

    def pending(first_ns: int, last_ns: int) -> Iterator[tuple[int, PendingImage]]:
        for t_ns, (file, _) in images.pending(first_ns, last_ns):
            yield t_ns, (file, partial(_confident_depth, Path(file)))

    return [Depths(images.t_ns, pending)]


def _confident_depth(file: Path) -> np.ndarray:
    """Where the lidar's confidence is lowest, the phone has guessed."""
    depth, rating = load_image(file), file.parent.with_name("confidence") / file.name
    if not rating.is_file():
        return depth
    confidence = load_image(rating)
    if confidence.shape != depth.shape:
        raise UnreadableImage(f"{rating} has another size")
    return depth * (confidence > 0)


def _own_calibration(video: Path, frames: Rows) -> Calibration:
    """The focal length follows the focus, so the frames' median is better than the last one's."""
    per_frame = [values[np.isfinite(values)] for values in frames.columns]
    if per_frame and all(map(len, per_frame)):
        fields = Fields({}, str(video.with_name("odometry.csv")))
        pinhole = tuple(float(np.median(values)) for values in per_frame)
    else:
        file = video.with_name("camera_matrix.csv")
        fields = Fields({"the matrix": read_grid(file, 3)}, str(file))
        pinhole = lenses.pinhole_of(lenses.camera_matrix(fields, "the matrix"))
    logger.info("The recording states no extrinsic, so that of an iPhone's back camera is assumed.")
    camera = CameraEntry(lenses.lens(fields, video_size_px(video), pinhole), _T_BODY_CAM)
    return with_imu_from(video.parent, Calibration(fields.source, (camera,)))


def _imu(file: Path) -> ImuSamples:
    """iOS negates the specific force, and the app's versions differ in its unit."""
    table = TableFile(file, _IMU_COLUMNS, IMU_PACE, "seconds")
    table.require_named_stamp()
    rows = table.read(table.locate(_IMU_COLUMNS))
    values = np.column_stack(rows.columns)
    return ImuSamples(rows.t_ns, values[:, :3], -in_m_s2(values[:, 3:]))
