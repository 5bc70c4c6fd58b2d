"""The ASL layout of EuRoC and TUM-VI, as the sequence folder, its mav0, or its zip file."""

import re
import zipfile
from functools import partial
from pathlib import Path, PurePosixPath

from vio_gtsam._config.dataset import DatasetSettings
from vio_gtsam._datasets.calibration import Calibration, euroc
from vio_gtsam._datasets.calibration.fields import Fields
from vio_gtsam._datasets.image_files import ImageList, image_footage, open_zip
from vio_gtsam._datasets.imu import read_imu
from vio_gtsam._datasets.source import (
    FRAME_PACE,
    Depths,
    Log,
    Source,
    calibration_for,
    choose_cameras,
    groundtruth_in,
    place_of,
)
from vio_gtsam._errors import InputError
from vio_gtsam._geometry import inverse
from vio_gtsam._text.decoding import UNDECODABLE, File, parent_of
from vio_gtsam._text.header import Column
from vio_gtsam._text.table import TableFile

DESCRIPTION = "a EuRoC or TUM-VI sequence: its folder, its mav0 (with cam0 and imu0), or its zip"

_INDEX_COLUMNS = (Column("filename", "image|file|(image|file)?(name|path)", str),)
_GROUNDTRUTH_NAMES = ("state_groundtruth_estimate0/data.csv", "mocap0/data.csv")
_MAX_NAME_CHARACTERS = 1024


def matches(path: Path) -> bool:
    if path.is_file():
        return path.suffix.lower() == ".zip"
    return any((path / name).is_dir() for name in ("mav0", "imu0", "cam0"))


def read(path: Path, settings: DatasetSettings) -> Source:
    if path.is_file():
        name, mav0 = path.stem, _mav0_in_zip(path)
        folders = [mav0, parent_of(mav0), parent_of(mav0) / "dso", path.parent]
    else:
        on_disk = path / "mav0" if (path / "mav0").is_dir() else path
        sequence = on_disk.resolve().parent if on_disk.resolve().name == "mav0" else path.resolve()
        name, mav0, folders = sequence.name, on_disk, [on_disk, sequence, sequence / "dso"]
    calibration = calibration_for(settings, *folders)
    present, with_depth = _numbered(mav0, "cam"), _numbered(mav0, "depth")
    if not present:
        raise InputError(f"{mav0} has no cam0/data.csv, the list of images. Check the download.")
    cameras = choose_cameras(settings, calibration, present, mav0)
    lists = [_read_index(present[camera]) for camera in cameras]
    where = " and ".join(str(folder) for folder in with_depth.values())
    return Source(
        name=name,
        calibration=calibration,
        cameras=cameras,
        imu=read_imu(mav0 / "imu0" / "data.csv"),
        footage=image_footage(lists, calibration, cameras),
        groundtruth=partial(groundtruth_in, mav0, _GROUNDTRUTH_NAMES),
        folders=folders,
        depth=Log(where, partial(_depths, with_depth, calibration, cameras)) if where else None,
    )


def _numbered(mav0: File, kind: str) -> dict[int, File]:
    """The folders such as cam0 that have a list of images, by their number."""
    named = ((re.fullmatch(f"{kind}(0|[1-9][0-9]?)", f.name), f) for f in mav0.iterdir())
    found = {int(name[1]): f for name, f in named if name and (f / "data.csv").is_file()}
    return dict(sorted(found.items()))


def _depths(
    folders: dict[int, File], calibration: Calibration, cameras: tuple[int, ...]
) -> list[Depths]:
    """depth1 is aligned to cam1, unless its sensor.yaml calibrates a camera of its own."""
    streams = []
    for number in [number for number in folders if number in cameras] or list(folders):
        images, file = _read_index(folders[number]), folders[number] / euroc.FILE_NAME
        camera, model, T_cam_depth = place_of(number, cameras, folders[number]), None, None
        if file.is_file() and euroc.matches(fields := Fields.of_file(file)):
            own, entry = euroc.read(fields, file).cameras[0], calibration.cameras[number]
            if entry.T_body_cam is None or not calibration.has_extrinsics:
                raise InputError(
                    f"{file} places the depth camera relative to the IMU, but {calibration.source} "
                    f"does not place camera {number}. Add its transform to the IMU."
                )
            model, T_cam_depth = own.model, inverse(entry.T_body_cam) @ own.T_body_cam
        streams.append(Depths(images.t_ns, images.pending, None, camera, model, T_cam_depth))
    return streams


def _mav0_in_zip(path: Path) -> File:
    archive = open_zip(path)
    found = (re.fullmatch("(.*/)?imu0/data.csv", name) for name in archive.namelist())
    folders = [match[1] or "" for match in found if match]
    if len(folders) != 1:
        raise InputError(
            f"{path} holds {len(folders)} sequences (folders with imu0/data.csv), not one. "
            "Unpack it, and give the recording's folder."
        )
    return zipfile.Path(archive, folders[0])


def _read_index(folder: File) -> ImageList:
    table = TableFile(folder / "data.csv", _INDEX_COLUMNS, FRAME_PACE, "nanoseconds")
    rows = table.read(table.locate(_INDEX_COLUMNS))
    names = [name.replace("\\", "/") for name in rows.columns[0]]
    for line, name in zip(rows.line, names, strict=True):
        if re.match("/|[a-zA-Z]:", name) or ".." in PurePosixPath(name).parts:
            raise InputError(
                f"{table.file}, line {line}: {name!r} leads outside the dataset. "
                "Name files within the camera's data folder."
            )
        if len(name) > _MAX_NAME_CHARACTERS:
            raise InputError(f"{table.file}, line {line}: too long for a file's name. Mend it.")
        if UNDECODABLE in name:
            raise InputError(f"{table.file}, line {line}: unknown encoding. Save it as UTF-8.")
    return ImageList.in_order(folder / "data", rows.t_ns, names, table.file)
