"""A drive of KITTI raw, `sync` or `extract`, with the day's calibration in the folder above."""

import logging
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np

from vio_gtsam._config.dataset import DatasetSettings
from vio_gtsam._datasets.calibration import Calibration, kitti, with_imu_from
from vio_gtsam._datasets.gnss.fixes import covariance_of, fix_at, valid_fixes
from vio_gtsam._datasets.image_files import ImageList, image_footage, image_names
from vio_gtsam._datasets.source import (
    Log,
    Source,
    choose_cameras,
    groundtruth_in,
    stored_calibration,
)
from vio_gtsam._datasets.trajectories import trajectory_of
from vio_gtsam._errors import InputError
from vio_gtsam._text.cells import WHITESPACE, split_cells
from vio_gtsam._text.decoding import first_file, read_text
from vio_gtsam._text.reads import noting_reads
from vio_gtsam._text.stamps import date_ns
from vio_gtsam._text.yaml_file import MAX_CHARACTERS
from vio_gtsam.sensors import GnssFix, ImuSamples, Trajectory

logger = logging.getLogger("vio_gtsam")

DESCRIPTION = "a KITTI raw drive, with oxts and image_00"

_MAX_STAMP_CHARACTERS = 100_000_000
_EARTH_RADIUS_M = 6_378_137.0
# The values of a record. The rates and accelerations along x, y, z are the IMU's own axes.
_RECORD_LENGTH = 30
_LATITUDE, _LONGITUDE, _ALTITUDE, _ROLL_PITCH_YAW = 0, 1, 2, slice(3, 6)
_ACCEL, _GYRO = slice(11, 14), slice(17, 20)
_ACCURACY = 23  # of the position, in metres


def matches(path: Path) -> bool:
    return (path / "oxts").is_dir()


def read(path: Path, settings: DatasetSettings) -> Source:
    drive = path.resolve()
    calibration = stored_calibration(settings, drive) or _days_calibration(drive)
    folders = {index: drive / f"image_{index:02}" for index in range(kitti.CAMERAS)}
    present = [index for index, folder in folders.items() if folder.is_dir()]
    cameras = choose_cameras(settings, calibration, present, drive)
    t_ns, records = _oxts(drive)
    return Source(
        name=drive.name,
        calibration=calibration,
        cameras=cameras,
        imu=ImuSamples(t_ns, records[:, _GYRO], records[:, _ACCEL]),
        footage=image_footage([_images(folders[i]) for i in cameras], calibration, cameras),
        groundtruth=lambda: groundtruth_in(drive) or _poses(t_ns, records, drive),
        gnss=Log(str(drive / "oxts"), partial(_fixes, t_ns, records, drive)),
    )


def read_fixes(path: Path) -> list[GnssFix]:
    return _fixes(*_oxts(path.resolve()), path)


def _days_calibration(drive: Path) -> Calibration:
    file = first_file(drive, kitti.FILE_NAME) or first_file(drive.parent, kitti.FILE_NAME)
    if file is None:
        raise InputError(
            f"{drive.parent} lacks {kitti.FILE_NAME}. Unpack the day's calibration files into it."
        )
    rectified = not drive.name.endswith("_extract")
    return with_imu_from(drive, kitti.read(read_text(file, MAX_CHARACTERS), file, rectified))


def _images(camera: Path) -> ImageList:
    names = image_names(camera / "data")
    return ImageList.in_order(camera / "data", _stamps_ns(camera, names), names, camera)


def _oxts(drive: Path) -> tuple[np.ndarray, np.ndarray]:
    """Stamps, and records (n, 30)."""
    folder = drive / "oxts"
    if drive.name.endswith("_sync"):
        extract = drive.with_name(drive.name.removesuffix("sync") + "extract") / "oxts"
        if extract.is_dir():
            folder = extract
            logger.info(f"Using the 100 Hz IMU log in {extract}.")
        else:
            logger.warning(
                f"{folder} has only one IMU sample a frame. For all 100 Hz, unpack the drive's "
                f"unsynced download, so that {extract} exists."
            )
    files = sorted((folder / "data").glob("[0-9]*.txt"))
    t_ns = _stamps_ns(folder, [file.name for file in files])
    with noting_reads(alone=True):  # tens of thousands; their stamps' file stands for them
        return t_ns, np.array([_record(file) for file in files])


def _record(file: Path) -> list[float]:
    cells = split_cells(" ".join(read_text(file, MAX_CHARACTERS).split("\n")), WHITESPACE)
    with suppress(ValueError):
        if len(cells) == _RECORD_LENGTH:
            return [float(cell) for cell in cells]
    raise InputError(f"{file} should hold {_RECORD_LENGTH} numbers. Mend or remove it.")


def _stamps_ns(sensor: Path, names: list[str]) -> np.ndarray:
    """Of the named files in its data folder, whose numbers count the lines of timestamps.txt."""
    file, t_ns = sensor / "timestamps.txt", []
    for number, line in enumerate(read_text(file, _MAX_STAMP_CHARACTERS).split("\n"), 1):
        if date := " ".join(split_cells(line, WHITESPACE)):
            t_ns.append(_date_ns(date, f"{file}, line {number}"))
    stems = [name.partition(".")[0] for name in names]
    if not names or not all(stem.isdecimal() and int(stem) < len(t_ns) for stem in stems):
        raise InputError(
            f"{file} has {len(t_ns)} stamps, and {sensor / 'data'} should have a file for each, "
            f"numbered from 0. It has {len(names)}. Check the download."
        )
    if len(names) < len(t_ns):
        logger.warning(
            f"{sensor / 'data'} lacks {len(t_ns) - len(names)} of its {len(t_ns)} files."
        )
    return np.array(t_ns)[list(map(int, stems))]


def _date_ns(date: str, where: str) -> int:
    with suppress(ValueError):
        return date_ns(date)
    raise InputError(f"{where}: write the time as in 2011-09-26 13:02:25.964389445.")


def _fixes(t_ns: np.ndarray, records: np.ndarray, drive: Path) -> list[GnssFix]:
    """The unit's own solution, which has its IMU in it already."""
    found = (
        fix_at(stamp_ns, latitude, longitude, altitude, covariance_of(sigma_m, sigma_m))
        for stamp_ns, (latitude, longitude, altitude, sigma_m) in zip(
            t_ns, records[:, [_LATITUDE, _LONGITUDE, _ALTITUDE, _ACCURACY]], strict=True
        )
    )
    return valid_fixes(found, drive / "oxts")


def _poses(t_ns: np.ndarray, records: np.ndarray, drive: Path) -> Trajectory:
    """East, north and up from the first record, in a Mercator projection that is true there."""
    from scipy.spatial.transform import Rotation

    valid = (np.abs(records[:, :6]) < 1e5).all(axis=1) & (np.abs(records[:, _LATITUDE]) < 90)
    if not valid.any():
        raise InputError(f"{drive} has no valid position in its oxts records.")
    t_ns, records = t_ns[valid], records[valid]
    latitude, longitude = np.radians(records[:, [_LATITUDE, _LONGITUDE]].T)
    radius_m = _EARTH_RADIUS_M * np.cos(latitude[0])
    p_m = np.c_[
        radius_m * longitude, radius_m * np.arcsinh(np.tan(latitude)), records[:, _ALTITUDE]
    ]
    xyzw = Rotation.from_euler("xyz", records[:, _ROLL_PITCH_YAW]).as_quat()
    return trajectory_of(t_ns, np.c_[p_m - p_m[0], np.roll(xyzw, 1, axis=1)], str(drive / "oxts"))
