"""Tracks as a linear system on the window's poses and calibration."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dpstrf

from vio_gtsam._factors.track_kernels import Points, Rays, ViewTwists, eliminate
from vio_gtsam._geometry import rotated, skew, transposed

_RANK_TOLERANCE = 1e-13  # of the information before the landmarks are eliminated


@dataclass(frozen=True)
class FittedTracks:
    """Triangulated and gated tracks, ready to be linearised."""

    rays: Rays
    points: Points
    twists: ViewTwists
    poses: int
    sqrt_weight: np.ndarray  # (N,) robust weights; zero for outliers

    @property
    def columns(self) -> int:
        """A world twist per pose, the calibration, and last the error."""
        return 6 * self.poses + self.twists.by_calibration.shape[2] + 1


@dataclass(frozen=True)
class ReducedSystem:
    """The cost ‖rows·y‖² + Σ ‖R·δl + S·y‖², where y = (twists, calibration step, 1).

    The first term is the Schur complement: all that is left when the landmarks are eliminated.
    """

    rows: np.ndarray  # (rank, columns)
    R: np.ndarray  # (M, 3, 3)
    S: np.ndarray  # (M, 3, columns)


def reduce_tracks(fitted: FittedTracks, tracks: np.ndarray) -> ReducedSystem:
    columns = fitted.columns
    by_view, R, S = eliminate(
        fitted.rays,
        fitted.points,
        fitted.twists,
        tracks,
        fitted.sqrt_weight,
        columns,
    )
    spread = _view_matrices(fitted.twists, columns)
    information = spread.reshape(-1, columns).T @ (by_view @ spread).reshape(-1, columns)
    tolerance = _RANK_TOLERANCE * information.diagonal().max()
    stacked = S.reshape(-1, columns)
    return ReducedSystem(_square_root(information - stacked.T @ stacked, tolerance), R, S)


def _view_matrices(twists: ViewTwists, columns: int) -> np.ndarray:
    """(V, 7, columns): from y to each view's (twist, 1)."""
    count, _, calibration = twists.by_calibration.shape
    spread = np.zeros((count, 7, columns))
    view, axis = np.arange(count)[:, None], np.arange(6)
    first, share = 6 * twists.left[:, None] + axis, twists.share[:, None]
    spread[view, axis, first], spread[view, axis, first + 6] = 1 - share, share
    spread[:, :6, -1 - calibration : -1] = twists.by_calibration
    spread[:, 6, -1] = 1.0
    return spread


def _square_root(information: np.ndarray, tolerance: float) -> np.ndarray:
    """Rows A with AᵀA equal to a matrix that is singular, since cameras alone fix no frame."""
    upper, pivots, rank, _ = dpstrf(information, tol=tolerance)
    rows = np.empty((rank, len(information)))
    rows[:, pivots - 1] = np.triu(upper[:rank])
    return rows


def scaled_positions(points: Points) -> np.ndarray:
    """(L, 3): each landmark's position times its ρ."""
    ray = points.landmark * [1, 1, 0] + [0, 0, 1]
    return rotated(points.R_anchor, ray) + points.landmark[:, 2:] * points.c_anchor


def landmark_by_twist(points: Points) -> np.ndarray:
    """(L, 3, 6): how (a, b, ρ) change when the points are moved by a world twist."""
    rho = points.landmark[:, 2, None, None]
    moved = np.concatenate([-skew(scaled_positions(points)), rho * np.eye(3)], axis=2)
    by_ray = np.zeros((len(rho), 3, 3))
    by_ray[:, 0, 0] = by_ray[:, 1, 1] = 1.0
    by_ray[:, :, 2] = -points.landmark
    return by_ray @ transposed(points.R_anchor) @ moved
