"""Lenses as OpenCV describes them: a camera matrix, and distortion coefficients in its order."""

from collections.abc import Sequence

import numpy as np

from vio_gtsam._datasets.calibration.fields import Fields, checked_model
from vio_gtsam._geometry import transform
from vio_gtsam.cameras import Equidistant, RadialTangential
from vio_gtsam.sensors import CameraModel

OPENCV_COUNTS = (4, 5, 8, 12, 14)
_RATIONAL_COUNT = 8
_MIN_FOCAL_PX = 1e-3


def pinhole_of(K: np.ndarray) -> tuple[float, ...]:
    """fx, fy, cx and cy, from a camera matrix or a projection matrix."""
    return tuple(K[(0, 1, 0, 1), (0, 1, 2, 2)].tolist())


def camera_matrix(fields: Fields, key: str, columns: int = 3) -> np.ndarray:
    K = np.reshape(fields.numbers(key, 3 * columns), (3, columns))
    if K[2, :3].tolist() != [0, 0, 1] or min(K[0, 0], K[1, 1]) < _MIN_FOCAL_PX:
        raise fields.error(key, "should be fx, 0, cx; 0, fy, cy; 0, 0, 1. It may be transposed")
    if K[0, 1]:
        fields.warn(key, f"has a skew of {K[0, 1]:g}, which is not applied")
    return K


def opencv_distortion(fields: Fields, key: str) -> tuple[float, ...]:
    coefficients = fields.numbers(key, *OPENCV_COUNTS)
    if any(coefficients[_RATIONAL_COUNT:]):
        fields.warn(key, "has thin-prism or tilt terms after the eighth, which are not applied")
    return tuple(coefficients[:_RATIONAL_COUNT])


def lens(
    where: Fields,
    size_px: tuple[int, int],
    pinhole: Sequence[float],
    distortion: Sequence[float] = (0.0, 0.0, 0.0, 0.0),
    fisheye: bool = False,
) -> CameraModel:
    values = dict(zip(("fx", "fy", "cx", "cy"), pinhole, strict=True))
    model = Equidistant if fisheye else RadialTangential
    return checked_model(model, size_px, values | {"distortion": tuple(distortion)}, where)


def rectified_offset(P: np.ndarray) -> np.ndarray:
    """The pose of a rectified camera, with projection matrix P, in that of the rig's first."""
    return transform(np.eye(3), -np.linalg.solve(np.triu(P[:, :3]), P[:, 3]))
