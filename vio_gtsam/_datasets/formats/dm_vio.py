"""DM-VIO's layout, which extends DSO's: times.txt, imu.txt, camera.txt and a folder of images."""

import zipfile
from functools import partial
from pathlib import Path, PurePath

import numpy as np

from vio_gtsam._config.dataset import DatasetSettings
from vio_gtsam._datasets.calibration import Calibration, dso, read_calibration
from vio_gtsam._datasets.image_files import ImageList, image_footage, image_names, open_zip
from vio_gtsam._datasets.imu import read_imu
from vio_gtsam._datasets.source import Source, calibration_for, choose_cameras, groundtruth_in
from vio_gtsam._errors import InputError
from vio_gtsam._text.decoding import File, first_file
from vio_gtsam._text.grid import read_grid
from vio_gtsam._text.stamps import to_ns

DESCRIPTION = "a DM-VIO folder, with times.txt, imu.txt, camera.txt and images"

# imu.txt is the recorder's imu_orig.txt with a sample interpolated at each frame.
_IMU_FILES = ("imu_orig.txt", "imu.txt")
_IMAGE_FOLDERS = ("images", "cam0")
_SAME_TIME_NS = 1_000_000


def matches(path: Path) -> bool:
    return (path / "times.txt").is_file() and any((path / name).is_file() for name in _IMU_FILES)


def read(path: Path, settings: DatasetSettings) -> Source:
    path = path.resolve()
    calibration = _calibration(path, settings)
    cameras = choose_cameras(settings, calibration, [0], path)
    return Source(
        name=path.name,
        calibration=calibration,
        cameras=cameras,
        imu=read_imu(next(path / name for name in _IMU_FILES if (path / name).is_file())),
        footage=image_footage([_images(path)], calibration, cameras),
        groundtruth=partial(groundtruth_in, path, ["gt_imu.csv", "../gt_imu.csv"]),
    )


def _calibration(folder: Path, settings: DatasetSettings) -> Calibration:
    """DM-VIO's camchain.yaml may hold nothing but the extrinsic."""
    file = first_file(folder, "camchain-imucam.yaml", dso.FILE_NAME)
    if file and not settings.calibration:
        return read_calibration(file)
    return calibration_for(settings, folder)


def _images(folder: Path) -> ImageList:
    """times.txt has an id, the stamp in seconds and maybe an exposure for each image."""
    times, images = folder / "times.txt", _image_folder(folder)
    rows, names = read_grid(times, 2, 3), image_names(images)
    by_id = {PurePath(name).stem: name for name in names}
    ids = [row[0] for row in rows]
    if 2 * sum(image_id in by_id for image_id in ids) > len(ids):
        names = [by_id.get(image_id, image_id + PurePath(names[0]).suffix) for image_id in ids]
    elif len(names) != len(rows):
        raise InputError(
            f"{times} has {len(rows)} rows, but {images} has {len(names)} images. "
            "Give one row for each image, or name each image by its row's id."
        )
    return ImageList.in_order(images, _stamps_ns(rows, times), names, times)


def _stamps_ns(rows: list[list[str]], file: Path) -> np.ndarray:
    """Where the ids are the same times in nanoseconds, they have more digits."""
    try:
        ids, t_ns = np.array([(to_ns(row[0], 1), to_ns(row[1], 10**9)) for row in rows]).T
    except ValueError as error:
        raise InputError(f"{file}: {error} is too large. Give an id, then seconds.") from None
    return ids if (np.abs(ids - t_ns) < _SAME_TIME_NS).all() else t_ns


def _image_folder(folder: Path) -> File:
    for name in _IMAGE_FOLDERS:
        if (folder / name).is_dir():
            return folder / name
    if (folder / "images.zip").is_file():
        return zipfile.Path(open_zip(folder / "images.zip"))
    raise InputError(f"{folder} lacks its images. Put them in a folder named images.")
