"""The errors of many tracks, linearised, and the Schur elimination of their landmarks."""

import math
from typing import NamedTuple

import numpy as np

from vio_gtsam._factors.track_kernels import (
    Points,
    Rays,
    ViewMotion,
    direction,
    slopes_by_landmark,
    sphere_error,
)
from vio_gtsam._factors.vectors import (
    ZERO,
    Matrix,
    Vector,
    axes_of,
    cholesky,
    cross,
    dot,
    in_axes,
    plus,
    plus_outer,
    row_of,
    scaled,
    solve_lower,
)
from vio_gtsam._jit import kernel

LENS_PARAMETERS, LENS_TABLE_SIDE = 5, 33
_TABLE_ENTRY = 3 * LENS_PARAMETERS + 1
_TWIST, _READOUT, _LENS, _ERROR, _ROW_SIZE = 6, 6, 7, 12, 13  # the places in an error's row
DEPTH_DAMPING_M = 1e-4  # 1/σ of ρ; only keeps a track without baseline invertible


class LensTables(NamedTuple):
    """`Lens.table` of each camera."""

    tables: np.ndarray  # (cameras, side, side, 16)
    reach: np.ndarray  # (cameras,)


class ViewJacobians(NamedTuple):
    """How V views depend on the unknowns δ, to which a 1 is appended.

    A view's twist is by_unknown·δ[columns]. The readout time, its lens and the 1 are
    δ[direct_columns]. Views that share their first and last columns share all `columns`.
    """

    by_unknown: np.ndarray  # (V, 6, K)
    columns: np.ndarray  # (V, K) unsigned
    direct_columns: np.ndarray  # (V, 7) unsigned


@kernel
def _look_up(tables: np.ndarray, camera: int, reach: float, u: Vector, entry: np.ndarray) -> None:
    """Interpolate a lens's table at a unit bearing in the camera's axes, into entry (16,)."""
    last, scale = LENS_TABLE_SIDE - 1, 0.5 / (reach * (1.0 + u[2]))
    x, y = last * (0.5 + scale * u[0]), last * (0.5 + scale * u[1])
    x, y = (min(x, last - 1e-9) if x > 0 else 0.0), (min(y, last - 1e-9) if y > 0 else 0.0)
    i, j, one = np.uint64(x), np.uint64(y), np.uint64(1)
    x, y = x - i, y - j
    for k in range(_TABLE_ENTRY):
        near = (1 - y) * tables[camera, i, j, k] + y * tables[camera, i, j + one, k]
        far = (1 - y) * tables[camera, i + one, j, k] + y * tables[camera, i + one, j + one, k]
        entry[k] = (1 - x) * near + x * far


@kernel
def error_rows(
    rays: Rays,
    points: Points,
    motion: ViewMotion,
    lenses: LensTables,
    tracks: np.ndarray,
    sqrt_weight: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The two errors of each of the n observations of some tracks, whitened.

    Returns their slopes by the landmark (n, 2, 3), and their rows (n, 2, 13): the slopes by the
    view's twist (6), the readout time and the lens (5), and then the error itself.
    """
    count = (rays.start[tracks + 1] - rays.start[tracks]).sum()
    by_landmark, rows = np.empty((count, 2, 3)), np.empty((count, 2, _ROW_SIZE))
    (tables, reach), lens, n = lenses, np.empty(_TABLE_ENTRY), 0
    for track in tracks:
        axes, anchor = axes_of(points.R_anchor, track), row_of(points.c_anchor, track)
        landmark = row_of(points.landmark, track)
        point, rho = direction(axes, landmark, anchor), landmark[2]
        for i in range(rays.start[track], rays.start[track + 1]):
            view, baseline = rays.seen_from[i], plus(anchor, -1.0, row_of(rays.centre, i))
            d, camera_axes = direction(axes, landmark, baseline), axes_of(motion.R_world_cam, view)
            scale, length = sqrt_weight[i] * rays.sqrt_information[view], math.sqrt(dot(d, d))
            r1, r2, a1, a2 = sphere_error(d, row_of(rays.u_world, i), scale)
            # At the measured bearing, the slopes would favour a lens that shrinks the noise.
            ray = direction(axes, landmark, plus(anchor, -1.0, row_of(motion.centre, view)))
            expected = in_axes(camera_axes, scaled(1 / math.sqrt(dot(ray, ray)), ray))
            camera = motion.camera[view]
            _look_up(tables, camera, reach[camera], expected, lens)
            # A camera twist changes d by point × θ − ρ·t, where point is the position times ρ.
            d_per_s = plus(
                cross(d, row_of(motion.turn_rate, view)), -rho, row_of(motion.velocity, view)
            )
            for e, error, by_d in ((0, r1, a1), (1, r2, a2)):
                j, turn = slopes_by_landmark(by_d, axes, baseline), cross(by_d, point)
                for k in range(3):
                    by_landmark[n, e, k], rows[n, e, k], rows[n, e, 3 + k] = (
                        j[k],
                        turn[k],
                        -rho * by_d[k],
                    )
                rows[n, e, _READOUT] = lens[_TABLE_ENTRY - 1] * dot(by_d, d_per_s)
                by_bearing = in_axes(camera_axes, scaled(-length, by_d))
                for k in range(LENS_PARAMETERS):
                    slopes = lens[k], lens[LENS_PARAMETERS + k], lens[2 * LENS_PARAMETERS + k]
                    rows[n, e, _LENS + k] = dot(by_bearing, slopes)
                rows[n, e, _ERROR] = error
            n += 1
    return by_landmark, rows


@kernel
def eliminate(
    by_landmark: np.ndarray,
    rows: np.ndarray,
    views: np.ndarray,
    start: np.ndarray,
    jacobians: ViewJacobians,
    size: int,
) -> tuple[np.ndarray, np.ndarray]:
    """Split off each landmark's conditional R·δl + S·(δ, 1): R (M, 3, 3) and S (M, 3, size).

    The `error_rows` are from `views` (n,), and those of each track begin at `start` (M + 1,).
    """
    by_unknown, columns, direct_columns = jacobians
    R, S = np.empty((len(start) - 1, 3, 3)), np.zeros((len(start) - 1, 3, size))
    pending = np.zeros((3, columns.shape[1]))  # summed over neighbouring views with equal columns
    for track in range(len(start) - 1):
        H = (ZERO, ZERO, (0.0, 0.0, DEPTH_DAMPING_M**2))
        for n in range(start[track], start[track + 1]):
            view, j1, j2 = np.uint64(views[n]), _three(by_landmark, n, 0), _three(by_landmark, n, 1)
            H = plus_outer(plus_outer(H, 1.0, j1), 1.0, j2)
            first = _three(rows, n, 0), _three(rows, n, 0, 3)
            second = _three(rows, n, 1), _three(rows, n, 1, 3)
            for k in range(columns.shape[1]):
                turn, shift = _twist(by_unknown, view, k)
                slope1 = dot(first[0], turn) + dot(first[1], shift)
                slope2 = dot(second[0], turn) + dot(second[1], shift)
                for axis, value in enumerate(plus(scaled(slope1, j1), slope2, j2)):
                    pending[axis, k] += value
            for m in range(_TWIST, _ROW_SIZE):
                for axis, value in enumerate(plus(scaled(rows[n, 0, m], j1), rows[n, 1, m], j2)):
                    S[track, axis, direct_columns[view, m - _TWIST]] += value
            if n + 1 == start[track + 1] or not _are_alike(columns, views[n], views[n + 1]):
                for k in range(columns.shape[1]):
                    for axis in range(3):
                        S[track, axis, columns[view, k]] += pending[axis, k]
                        pending[axis, k] = 0.0
        _whiten(cholesky(H), R[track], S[track])
    return R, S


@kernel
def _are_alike(columns: np.ndarray, view: int, other: int) -> bool:
    return columns[view, 0] == columns[other, 0] and columns[view, -1] == columns[other, -1]


@kernel
def _three(rows: np.ndarray, n: int, error: int, first: int = 0) -> Vector:
    return rows[n, error, first], rows[n, error, first + 1], rows[n, error, first + 2]


@kernel
def _twist(by_unknown: np.ndarray, view: np.uint64, k: int) -> tuple[Vector, Vector]:
    """A view's turn and shift by its k-th unknown."""
    turn = by_unknown[view, 0, k], by_unknown[view, 1, k], by_unknown[view, 2, k]
    return turn, (by_unknown[view, 3, k], by_unknown[view, 4, k], by_unknown[view, 5, k])


@kernel
def held_information(
    rows: np.ndarray, views: np.ndarray, jacobians: ViewJacobians, size: int
) -> np.ndarray:
    """(size, size): that of the `error_rows` on (δ, 1), if the landmarks were known."""
    by_unknown, columns, direct_columns = jacobians
    count, K = columns.shape
    information, spread = np.zeros((size, size)), np.zeros((_ROW_SIZE, K + _ROW_SIZE - _TWIST))
    spread[_TWIST:, K:] = np.eye(_ROW_SIZE - _TWIST)
    grouped, ends = _by_view(rows, views, count)
    for view in range(count):
        own = grouped[ends[view - 1] if view else 0 : ends[view]]
        if len(own):
            spread[:_TWIST, :K] = by_unknown[view]
            block = spread.T @ (own.T @ own @ spread)
            index = np.append(columns[view], direct_columns[view])
            for m in range(len(index)):
                for k in range(len(index)):
                    information[index[m], index[k]] += block[m, k]
    return information


@kernel
def _by_view(rows: np.ndarray, views: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The rows (2n, 13) sorted by view, and where those of each view end (count,)."""
    sizes = 2 * np.bincount(views, minlength=count)
    grouped, ends = np.empty((2 * len(views), _ROW_SIZE)), sizes.cumsum() - sizes
    for n, view in enumerate(views):
        for error in range(2):
            for m in range(_ROW_SIZE):
                grouped[ends[view] + error, m] = rows[n, error, m]
        ends[view] += 2
    return grouped, ends


@kernel
def _whiten(L: Matrix, R: np.ndarray, coupling: np.ndarray) -> None:
    """R (3, 3) ← Lᵀ and coupling (3, columns) ← L⁻¹·coupling."""
    for i in range(3):
        R[0, i], R[1, i], R[2, i] = L[i]
    for i in range(coupling.shape[1]):
        column = (coupling[0, i], coupling[1, i], coupling[2, i])
        coupling[0, i], coupling[1, i], coupling[2, i] = solve_lower(L, column)
