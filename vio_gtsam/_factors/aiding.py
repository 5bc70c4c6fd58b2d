"""The residuals of a satellite fix and of a stretch rolled on wheels, for many at once.

Jacobians by a pose are by its world twist (θ, t), about the origin of the positions given.
"""

from typing import NamedTuple

import numpy as np

from vio_gtsam._geometry import UP, rotated, skew, transposed

_IDENTITY = np.eye(3)


class FixResidual(NamedTuple):
    error: np.ndarray  # (n, 3) in east, north and up
    by_twist: np.ndarray  # (n, 3, 6)
    by_antenna: np.ndarray  # (n, 3, 3)


class WheelResidual(NamedTuple):
    error: np.ndarray  # (n, 3) in the earlier body's axes, and in the wheels' own metres
    by_twist: np.ndarray  # (n, 3, 6) of the later pose; that of the earlier is its negative
    by_forward: np.ndarray  # (n, 3, 3)
    by_axle: np.ndarray  # (n, 3, 3)
    moved: np.ndarray  # (n, 3) the axle's step by the poses, in the axes and units of the error


def fix_residual(
    R: np.ndarray, p: np.ndarray, T_enu_world: np.ndarray, antenna_m: np.ndarray, p_enu: np.ndarray
) -> FixResidual:
    """r = T_enu_world·(p + R·antenna) − fix, for bodies at R (n, 3, 3) and p (n, 3)."""
    R_enu_world, p_antenna = T_enu_world[..., :3, :3], p + R @ antenna_m
    error = rotated(R_enu_world, p_antenna) + T_enu_world[..., :3, 3] - p_enu
    return FixResidual(error, R_enu_world @ _point_by_twist(p_antenna), R_enu_world @ R)


def wheel_residual(
    T_i: np.ndarray, T_j: np.ndarray, rolled_m: np.ndarray, forward: np.ndarray, axle_m: np.ndarray
) -> WheelResidual:
    """r = (R_iᵀ (axle_j − axle_i) − rolled·forward) / ‖forward‖, between poses (n, 4, 4).

    `rolled_m` (n, 3, 3) is ∫ R_iᵀ R(t) ds over the distance s that the wheels measured. `forward`
    is the body's step for each such metre. Dividing by its length keeps the noise in the wheels'
    units; otherwise a smaller world would always fit better.
    """
    gain, R_iw = 1 / np.linalg.norm(forward), transposed(T_i[:, :3, :3])
    axle_i, axle_j = (T[:, :3, 3] + T[:, :3, :3] @ axle_m for T in (T_i, T_j))
    moved = gain * rotated(R_iw, axle_j - axle_i)
    error = moved - gain * rolled_m @ forward
    return WheelResidual(
        error,
        gain * R_iw @ _point_by_twist(axle_j),
        -gain * rolled_m - error[:, :, None] * (gain**2 * forward),
        gain * (R_iw @ T_j[:, :3, :3] - _IDENTITY),
        moved,
    )


def level_twists(pivot_m: np.ndarray) -> np.ndarray:
    """(6, 4): the twists of a yaw about a point, and of a shift along each axis."""
    twists = np.eye(6, 4, -2)
    twists[3:, 0] = skew(pivot_m) @ UP
    return twists


def _point_by_twist(p: np.ndarray) -> np.ndarray:
    """(n, 3, 6) of points (n, 3) that move with a body."""
    by_twist = np.empty((len(p), 3, 6))
    by_twist[..., :3], by_twist[..., 3:] = skew(-p), _IDENTITY
    return by_twist
