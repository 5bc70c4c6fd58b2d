"""The names of the graph's variables."""

import gtsam
import numpy as np

_POSE, _VELOCITY, _BIAS, _LANDMARK, _EXTRINSIC = (gtsam.symbol(letter, 0) for letter in "xvblc")
TIME_OFFSET: int = gtsam.symbol("t", 0)  # (1,) seconds
WORLD: int = gtsam.symbol("w", 0)  # (4,) yaw and position of the world in the local frame


def pose(keyframe: int) -> int:
    return _POSE + keyframe


def velocity(keyframe: int) -> int:
    return _VELOCITY + keyframe


def bias(keyframe: int) -> int:
    return _BIAS + keyframe


def state(keyframe: int) -> list[int]:
    return [pose(keyframe), velocity(keyframe), bias(keyframe)]


def landmark(number: int) -> int:
    return _LANDMARK + number


def extrinsic(camera: int) -> int:
    return _EXTRINSIC + camera


def calibration(cameras: int) -> list[int]:
    return [*map(extrinsic, range(cameras)), TIME_OFFSET]


def poses(values: gtsam.Values, cameras: int) -> np.ndarray:
    """(K, 12): each keyframe's rotation, row by row, and position. Extrinsics sort before them."""
    return gtsam.utilities.extractPose3(values)[cameras:]


def velocities(values: gtsam.Values) -> np.ndarray:
    return gtsam.utilities.extractVectors(values, "v")


def landmarks(values: gtsam.Values) -> np.ndarray:
    """In the order of their numbers."""
    return gtsam.utilities.extractVectors(values, "l")


def is_pose(key: int) -> bool:
    return _POSE <= key < gtsam.symbol("y", 0)


def difference(key: int, origin: gtsam.Values, target: gtsam.Values) -> np.ndarray:
    """target ⊖ origin for one variable, in GTSAM's tangent coordinates."""
    family = key >> 56 << 56
    if family in (_POSE, _EXTRINSIC):
        return origin.atPose3(key).localCoordinates(target.atPose3(key))
    if family == _BIAS:
        return target.atConstantBias(key).vector() - origin.atConstantBias(key).vector()
    return target.atVector(key) - origin.atVector(key)
