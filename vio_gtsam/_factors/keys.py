"""The names of the graph's variables."""

from collections.abc import Iterable
from itertools import accumulate

import gtsam
import numpy as np

_POSE, _VELOCITY, _BIAS, _MIDWAY, _LANDMARK, _EXTRINSIC, _LENS, _OFFSET, _READOUT = (
    gtsam.symbol(letter, 0) for letter in "xvbmlcktr"
)
_CALIBRATION, _EARTH, _FIX_ERROR = (gtsam.symbol(letter, 0) for letter in "seg")
TIME_OFFSET: int = _OFFSET  # (1,) seconds, at the first keyframe
CLOCK_DRIFT: int = gtsam.symbol("d", 0)  # (1,) the offset's change per second
GYRO_MATRIX: int = gtsam.symbol("i", 0)  # (6,) its lower triangle
ACCEL_MATRIX: int = gtsam.symbol("i", 1)  # (9,)
WORLD: int = gtsam.symbol("w", 0)  # (4,) yaw and position of the world in the local frame


def pose(keyframe: int) -> int:
    return _POSE + keyframe


def velocity(keyframe: int) -> int:
    return _VELOCITY + keyframe


def bias(keyframe: int) -> int:
    return _BIAS + keyframe


def state(keyframe: int) -> list[int]:
    return [pose(keyframe), velocity(keyframe), bias(keyframe)]


def midway_error(keyframe: int) -> int:
    """(6,) of the attitude and the position in world axes, halfway from the keyframe before."""
    return _MIDWAY + keyframe


def lens(camera: int) -> int:
    return _LENS + camera


def time_offset(camera: int) -> int:
    """(1,) seconds: the first camera's to the IMU; of another, what it adds to that."""
    return _OFFSET + camera


def readout(camera: int) -> int:
    return _READOUT + camera


def calibration(number: int) -> int:
    """For a calibration variable that needs no key of its own."""
    return _CALIBRATION + number


def earth(keyframe: int) -> int:
    return _EARTH + keyframe


def fix_error(keyframe: int) -> int:
    """(3,) the part of a receiver's error that lasts."""
    return _FIX_ERROR + keyframe


def landmark(number: int) -> int:
    return _LANDMARK + number


def extrinsic(camera: int) -> int:
    """T_body_cam of the first camera; of another, its pose in the first's frame."""
    return _EXTRINSIC + camera


def matrices(values: gtsam.Values, poses: Iterable[int]) -> np.ndarray:
    """(n, 4, 4) of some Pose3 variables."""
    return np.array([values.atPose3(key).matrix() for key in poses])


def columns(variables: list[int], values: gtsam.Values) -> dict[int, slice]:
    """Where each variable's tangent lies when they are stacked in this order."""
    return stacked(variables, values.dims())


def stacked(variables: list[int], dimensions: dict[int, int]) -> dict[int, slice]:
    edges = [0, *accumulate(map(dimensions.__getitem__, variables))]
    return dict(zip(variables, map(slice, edges, edges[1:]), strict=False))


def _family(key: int) -> int:
    """The key of the same letter and number 0."""
    return key >> 56 << 56


def is_extrinsic(key: int) -> bool:
    return _family(key) == _EXTRINSIC


def is_pose(key: int) -> bool:
    return _family(key) == _POSE


def difference(key: int, origin: gtsam.Values, target: gtsam.Values) -> np.ndarray:
    """target ⊖ origin for one variable, in GTSAM's tangent coordinates."""
    family = _family(key)
    if family in (_POSE, _EXTRINSIC):
        return origin.atPose3(key).localCoordinates(target.atPose3(key))
    if family == _BIAS:
        return target.atConstantBias(key).vector() - origin.atConstantBias(key).vector()
    return target.atVector(key) - origin.atVector(key)
