"""Tracks as a linear system on the window's poses and calibration."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dpstrf

from vio_gtsam._factors.elimination import LensTables, ViewJacobians, reduce
from vio_gtsam._factors.track_kernels import Points, Rays, ViewMotion
from vio_gtsam._geometry import rotated, skew, transposed
from vio_gtsam._jit import kernel

_RANK_TOLERANCE = 1e-12  # of each unknown's information before the landmarks are eliminated


@dataclass(frozen=True)
class FittedTracks:
    """Triangulated and gated tracks, ready to be linearised."""

    rays: Rays
    points: Points
    motion: ViewMotion
    sqrt_weight: np.ndarray  # (N,) robust weights; zero for outliers


@dataclass(frozen=True)
class ReducedSystem:
    """The cost ‖rows·y‖² + Σ ‖R·δl + S·y‖², where y = (twists, other steps, 1).

    The first term is the Schur complement: all that is left when the landmarks are eliminated.
    """

    rows: np.ndarray  # (rank, columns)
    R: np.ndarray  # (m, 3, 3)
    S: np.ndarray  # (m, 3, columns)


def reduce_tracks(
    fitted: FittedTracks,
    lenses: LensTables,
    jacobians: ViewJacobians,
    tracks: np.ndarray,
    is_kept: np.ndarray,
) -> ReducedSystem:
    """Only the landmarks that are kept (M,) get their R and S."""
    observed = fitted.rays, fitted.points, fitted.motion, fitted.sqrt_weight
    schur, held, R, S = reduce(*observed, lenses, jacobians, tracks, is_kept)
    return ReducedSystem(_square_root(schur, np.sqrt(np.where(held > 0, held, 1.0))), R, S)


def _square_root(lower: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """Rows A with AᵀA equal to a matrix that is singular, since cameras alone fix no frame."""
    lower /= scale
    lower /= scale[:, None]
    upper, pivots, rank, _ = dpstrf(lower.T, tol=_RANK_TOLERANCE, overwrite_a=True)
    return _unpivoted(upper, pivots, rank, scale)


@kernel
def _unpivoted(upper: np.ndarray, pivots: np.ndarray, rank: int, scale: np.ndarray) -> np.ndarray:
    columns = np.zeros((len(scale), rank))
    for k in range(len(scale)):
        column = pivots[k] - 1
        for row in range(min(k + 1, rank)):
            columns[column, row] = upper[row, k] * scale[column]
    return columns.T


def scaled_positions(points: Points) -> np.ndarray:
    """(L, 3): each landmark's position times its ρ."""
    ray = points.landmark * [1, 1, 0] + [0, 0, 1]
    return rotated(points.R_anchor, ray) + points.landmark[:, 2:] * points.c_anchor


def landmark_by_similarity(points: Points) -> np.ndarray:
    """(L, 3, 7): how (a, b, ρ) follow a world twist, and a growth about the origin."""
    rho, scaled = points.landmark[:, 2, None, None], scaled_positions(points)
    moved = np.concatenate([-skew(scaled), rho * np.eye(3), scaled[..., None]], axis=2)
    by_ray = np.zeros((len(rho), 3, 3))
    by_ray[:, 0, 0] = by_ray[:, 1, 1] = 1.0
    by_ray[:, :, 2] = -points.landmark
    return by_ray @ transposed(points.R_anchor) @ moved
