"""A video with a table of frame stamps and the IMU's tables beside it, as phone loggers write."""

from functools import partial
from pathlib import Path

from vio_gtsam._config.dataset import DatasetSettings
from vio_gtsam._datasets.imu import joined, read_imu, read_sensor
from vio_gtsam._datasets.source import (
    FRAME_PACE,
    Source,
    calibration_for,
    choose_cameras,
    groundtruth_in,
)
from vio_gtsam._datasets.video_file import as_calibrated, video_footage, videos_at
from vio_gtsam._errors import InputError
from vio_gtsam._text.decoding import File, first_file
from vio_gtsam._text.table import Rows, TableFile
from vio_gtsam.sensors import ImuSamples

DESCRIPTION = "a video, or its folder, with frames.csv (the frames' stamps) and imu.csv"

_STAMP_FILES = ("{}_timestamps.csv", "frames.csv", "frame_timestamps.csv", "frame_timestamps.txt")
_IMU_FILES = ("{}_imu.csv", "imu.csv", "gyro_accel.csv")
_GYRO_FILES = ("{}_gyro.csv", "gyro.csv", "gyroscope.csv")
_ACCEL_FILES = ("{}_accel.csv", "accel.csv", "accelerometer.csv")


def matches(path: Path) -> bool:
    return bool(videos_at(path))


def read(path: Path, settings: DatasetSettings) -> Source:
    video, *others = videos_at(path)
    if others:
        raise InputError(f"{path} holds several videos. Name one, such as {video}.")
    calibration = calibration_for(settings, video.parent)
    cameras = choose_cameras(settings, calibration, [0], video)
    stamps = stamps_file(video)
    if stamps is None:
        names = " or ".join(_names(video, _STAMP_FILES))
        raise InputError(
            f"{video} needs a table of the frames' time stamps beside it, named {names}."
        )
    sizes_px = calibration.sizes_px(cameras)
    taken = as_calibrated(video, sizes_px[0], settings.apply_rotation_tag)
    return Source(
        name=path.resolve().name if path.is_dir() else video.stem,
        calibration=calibration,
        cameras=cameras,
        imu=_imu_beside(video),
        footage=video_footage([taken], read_stamps(stamps), stamps, sizes_px),
        groundtruth=partial(groundtruth_in, video.parent),
    )


def stamps_file(video: Path) -> File | None:
    names = _names(video, _STAMP_FILES)
    if video.with_name("metrics.json").exists():  # frames.csv may be a run's, with fewer rows
        names.sort(key=lambda name: name == "frames.csv")
    return first_file(video.parent, *names)


def read_stamps(file: File) -> Rows:
    table = TableFile(file, (), FRAME_PACE, "nanoseconds")
    if table.layout.width > 1:
        table.require_named_stamp()
    return table.read(table.locate(()))


def _imu_beside(video: Path) -> ImuSamples:
    both, gyro, accel = (
        first_file(video.parent, *_names(video, patterns))
        for patterns in (_IMU_FILES, _GYRO_FILES, _ACCEL_FILES)
    )
    if both:
        return read_imu(both)
    if gyro and accel:
        return joined(read_sensor(gyro), read_sensor(accel), video.parent)
    raise InputError(
        f"{video} needs a table of the IMU's samples beside it, named "
        f"{' or '.join(_names(video, _IMU_FILES))}; or both gyro.csv and accel.csv."
    )


def _names(video: Path, patterns: tuple[str, ...]) -> list[str]:
    return [pattern.format(video.stem) for pattern in patterns]
