"""An unpacked CSV export of Sensor Logger: a table for each sensor, and a Camera folder."""

import logging
import re
from functools import partial
from pathlib import Path

import numpy as np

from vio_gtsam._config.dataset import DatasetSettings
from vio_gtsam._datasets.calibration import Calibration
from vio_gtsam._datasets.formats.video import read_stamps, stamps_file
from vio_gtsam._datasets.image_files import ImageList, image_footage, image_names
from vio_gtsam._datasets.imu import Readings, in_m_s2, joined, read_sensor
from vio_gtsam._datasets.source import (
    Footage,
    Source,
    calibration_for,
    choose_cameras,
    groundtruth_in,
)
from vio_gtsam._datasets.video_file import (
    as_calibrated,
    presentation_ns,
    timed_footage,
    video_footage,
    videos_at,
)
from vio_gtsam._errors import InputError
from vio_gtsam._text.decoding import first_file, read_text
from vio_gtsam._text.yaml_file import MAX_CHARACTERS
from vio_gtsam.sensors import ImuSamples

logger = logging.getLogger("vio_gtsam")

DESCRIPTION = "an unpacked Sensor Logger export, with Gyroscope.csv and a Camera folder"

# The phone changes its own bias corrections in steps, so raw readings are preferred.
_GYRO_FILES = ("GyroscopeUncalibrated.csv", "Gyroscope.csv")
_ACCEL_FILES = ("AccelerometerUncalibrated.csv", "TotalAcceleration.csv")
_LARGEST_EMPTY_BYTES = 64  # a sensor that the phone lacks leaves at most a header


def matches(path: Path) -> bool:
    return (path / "Camera").is_dir() and any((path / name).is_file() for name in _GYRO_FILES)


def read(path: Path, settings: DatasetSettings) -> Source:
    calibration = calibration_for(settings, path)
    cameras = choose_cameras(settings, calibration, [0], path)
    return Source(
        name=path.resolve().name,
        calibration=calibration,
        cameras=cameras,
        imu=_imu(path),
        footage=_footage(path / "Camera", calibration, settings),
        groundtruth=partial(groundtruth_in, path),
    )


def _imu(folder: Path) -> ImuSamples:
    gyro, accel = _readings(folder, *_GYRO_FILES), _readings(folder, *_ACCEL_FILES)
    if gyro is None:
        raise InputError(f"{folder} has no gyroscope readings. Record with the Gyroscope on.")
    if accel is None:
        accel = _with_gravity(folder)
    sign = -1.0 if _has_ios_sign(folder) else 1.0
    return joined(gyro, Readings(accel.t_ns, sign * in_m_s2(accel.xyz)), folder)


def _with_gravity(folder: Path) -> Readings:
    """Accelerometer.csv has gravity taken out."""
    linear, gravity = _readings(folder, "Accelerometer.csv"), _readings(folder, "Gravity.csv")
    if linear is None or gravity is None:
        raise InputError(
            f"{folder} lacks the acceleration with gravity in it: {' or '.join(_ACCEL_FILES)}, or "
            "both Accelerometer.csv and Gravity.csv. Record with those sensors on."
        )
    both = joined(linear, gravity, folder)
    return Readings(both.t_ns, both.gyro_rad_s + both.accel_m_s2)


def _readings(folder: Path, *names: str) -> Readings | None:
    for name in names:
        file = first_file(folder, name)
        if isinstance(file, Path) and file.stat().st_size > _LARGEST_EMPTY_BYTES:
            return read_sensor(file, needs_header=True)
    return None


def _has_ios_sign(folder: Path) -> bool:
    """Unless "Standardise Units & Frames" was on, an iPhone's acceleration is negated."""
    file = first_file(folder, "Metadata.csv")
    words = re.findall("[a-z]+", read_text(file, MAX_CHARACTERS).lower()) if file else []
    if "android" not in words and "ios" not in words:
        logger.warning(
            f"{folder} has no Metadata.csv that names the platform, so Android's signs are "
            "assumed. For an iPhone, add --set dataset.negate_accel=true"
        )
    return "ios" in words and not {"android", "true"} & set(words)


def _footage(folder: Path, calibration: Calibration, settings: DatasetSettings) -> Footage:
    videos, names = videos_at(folder), image_names(folder)
    if len(videos) > 1:
        raise InputError(f"{folder} holds several videos. Move all but one out of it.")
    if not videos and not names:
        raise InputError(f"{folder} holds no video and no image. Record with the Camera on.")
    if not videos:
        t_ns = np.array([_named_stamp_ns(folder / name) for name in names])
        return image_footage([ImageList.in_order(folder, t_ns, names, folder)], calibration, [0])
    sizes_px = calibration.sizes_px([0])
    video = as_calibrated(videos[0], sizes_px[0], settings.apply_rotation_tag)
    if table := stamps_file(videos[0]):
        return video_footage([video], read_stamps(table), table, sizes_px)
    t_ns = _named_stamp_ns(videos[0]) + presentation_ns(video)
    if (np.diff(t_ns) <= 0).any():
        raise InputError(f"{videos[0]}: its frames' times do not rise. Give them in a frames.csv.")
    logger.info(
        f"The frames are timed by the name and the clock of {videos[0]}. Older versions of the "
        "app name it up to a second early; `vio-gtsam check` measures such an offset."
    )
    return timed_footage([video], t_ns, sizes_px)


def _named_stamp_ns(file: Path) -> int:
    if not re.fullmatch("[1-3][0-9]{12}", file.stem):
        raise InputError(f"{file} should be named by its Unix time in ms. Restore the app's name.")
    return int(file.stem) * 10**6
