"""The camera file of ROS's camera_calibration, whose keys OpenCV's tools share."""

from contextlib import suppress

import numpy as np

from vio_gtsam._datasets.calibration import lenses
from vio_gtsam._datasets.calibration.contents import Calibration, CameraEntry
from vio_gtsam._datasets.calibration.fields import Fields
from vio_gtsam._errors import InputError
from vio_gtsam._geometry import transform
from vio_gtsam._text.decoding import File, first_file, parent_of
from vio_gtsam.sensors import CameraModel

_OPENCV_MODELS = ("plumb_bob", "rational_polynomial")
_FISHEYE_MODELS = ("equidistant", "fisheye")


def matches(fields: Fields) -> bool:
    return "camera_matrix" in fields


def read(fields: Fields, file: File) -> Calibration:
    """left.yaml stands for a stereo pair, if right.yaml is beside it."""
    cameras = [_entry(fields, np.eye(4))]
    if file.name.lower().startswith("left.") and (
        other := first_file(parent_of(file), "right.yaml")
    ):
        right = Fields.of_file(other)
        T_left_right = stereo_pose(fields, right)
        if T_left_right is not None:
            cameras.append(_entry(right, T_left_right))
    return Calibration(fields.source, tuple(cameras), has_extrinsics=False)


def _entry(camera: Fields, T_left_cam: np.ndarray) -> CameraEntry:
    rectified = None
    with suppress(InputError):  # raw images need none of it
        rectified = rectified_model(camera), rectification(camera).T
    return CameraEntry(raw_model(camera), T_left_cam, rectified=rectified)


def raw_model(camera: Fields) -> CameraModel:
    size_px, key = camera.size_px("image_width", "image_height"), "distortion_coefficients"
    pinhole = lenses.pinhole_of(lenses.camera_matrix(camera, "camera_matrix"))
    coefficients = camera.numbers(key, 0, *lenses.OPENCV_COUNTS)
    kind = (camera.optional_text("distortion_model") or "").lower()
    if kind in _FISHEYE_MODELS:
        if any(coefficients[4:]):
            raise camera.error(key, f"has {len(coefficients)} numbers, but {kind} has 4")
        return lenses.lens(camera, size_px, pinhole, coefficients[:4] or (0.0,) * 4, fisheye=True)
    # Without a name, four coefficients could be of either kind.
    if (kind in _OPENCV_MODELS and coefficients) or (not kind and len(coefficients) > 4):
        return lenses.lens(camera, size_px, pinhole, lenses.opencv_distortion(camera, key))
    if any(coefficients):
        known = ", ".join((*_OPENCV_MODELS, _FISHEYE_MODELS[0]))
        raise camera.error("distortion_model", f"is {kind or 'missing'}. Use one of {known}")
    return lenses.lens(camera, size_px, pinhole)


def rectified_model(camera: Fields) -> CameraModel:
    size_px = camera.size_px("image_width", "image_height")
    return lenses.lens(camera, size_px, lenses.pinhole_of(_projection(camera)))


def rectification(camera: Fields) -> np.ndarray:
    """T_rectified_raw. Drivers of single cameras leave the matrix zero."""
    key = "rectification_matrix"
    is_given = key in camera and camera.matrix(key).any()
    return transform(camera.rotation(key) if is_given else np.eye(3), np.zeros(3))


def stereo_pose(first: Fields, second: Fields) -> np.ndarray | None:
    """T_first_second of the raw cameras; None unless they were rectified as a pair."""
    key = "projection_matrix"
    if not all(key in camera and any(camera.numbers(key, 12)) for camera in (first, second)):
        return None
    T_pair_first, T_pair_second = (
        lenses.rectified_offset(_projection(camera)) @ rectification(camera)
        for camera in (first, second)
    )
    has_baseline = (T_pair_first[:3, 3] != T_pair_second[:3, 3]).any()
    return np.linalg.solve(T_pair_first, T_pair_second) if has_baseline else None


def _projection(camera: Fields) -> np.ndarray:
    return lenses.camera_matrix(camera, "projection_matrix", columns=4)
