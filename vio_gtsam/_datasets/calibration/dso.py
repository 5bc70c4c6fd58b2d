"""The camera.txt of DSO and DM-VIO. The extrinsic is in a camchain beside it, or a folder up."""

import re

import numpy as np

from vio_gtsam._datasets.calibration import kalibr, lenses
from vio_gtsam._datasets.calibration.contents import Calibration, CameraEntry
from vio_gtsam._datasets.calibration.fields import Fields
from vio_gtsam._datasets.calibration.imu_file import find_imu, read_imu_entry
from vio_gtsam._errors import InputError
from vio_gtsam._text.cells import WHITESPACE, split_cells
from vio_gtsam._text.decoding import File, files_like, parent_of
from vio_gtsam._text.layout import is_comment
from vio_gtsam.sensors import CameraModel

FILE_NAME = "camera.txt"

_FISHEYES = ("equidistant", "kannalabrandt")
_MODELS = ("pinhole", "radtan", "fov", *_FISHEYES)


def matches(text: str) -> bool:
    rows = _rows(text)
    return bool(rows) and bool(re.fullmatch(f"{'|'.join(_MODELS)}|[0-9.]+", rows[0][0].lower()))


def read(text: str, file: File) -> Calibration:
    """The third and fourth lines say how DSO is to undistort, and do not describe the images."""
    model, folder = _model(_rows(text), file), parent_of(file)
    is_one_of_several = re.fullmatch("cam[0-9]", folder.name)  # as in TUM-VI's dso folder
    folders = [folder, parent_of(folder)] if is_one_of_several else [folder]
    chains = next(filter(None, (files_like(place, "*camchain*.yaml") for place in folders)), [])
    if len(chains) > 1:
        raise InputError(
            f"{chains[0]} and {chains[1]} could both belong to {file}. Keep one there."
        )
    entry = CameraEntry(model, None)
    if chains:
        camera = Fields.of_file(chains[0]).section(folder.name if is_one_of_several else "cam0")
        entry = kalibr.camera_entry(camera, model, None)
    imu = next(filter(None, map(find_imu, folders)), None)
    return Calibration(str(file), (entry,), read_imu_entry(imu))


def _rows(text: str) -> list[list[str]]:
    rows = (split_cells(line, WHITESPACE) for line in text.split("\n") if not is_comment(line))
    return list(filter(None, rows))


def _model(rows: list[list[str]], file: File) -> CameraModel:
    first, second = rows[0], rows[1] if len(rows) > 1 else None
    kind, values = (first[0].lower(), first[1:]) if first[0].isalpha() else ("", first)
    fields = Fields({"line 1": values, "line 2": second}, str(file))
    size_px = fields.size_px("line 2")
    counts = {"": (5, 8), "pinhole": (4, 5, 8), "fov": (5,)}.get(kind, (8,))
    numbers = fields.numbers("line 1", *counts)
    pinhole, distortion = numbers[:4], numbers[4:]
    if max(pinhole[2:]) < 1:  # as shares of the image, from its corner
        pinhole = (np.multiply(pinhole, size_px * 2) - (0, 0, 0.5, 0.5)).tolist()
    if kind == "pinhole" and any(distortion[1:]):
        raise fields.error(
            "line 1", "is of a Pinhole with distortion. Name it RadTan or EquiDistant"
        )
    if len(distortion) == 4 and kind != "pinhole":
        return lenses.lens(fields, size_px, pinhole, distortion, fisheye=kind in _FISHEYES)
    if any(distortion) and kind != "pinhole":
        raise fields.error("line 1", "is of the FOV model. Calibrate with RadTan or EquiDistant")
    return lenses.lens(fields, size_px, pinhole)
