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
    column_of,
    cross,
    dot,
    in_axes,
    plus,
    plus_outer,
    row_of,
    scaled,
    set_column,
    set_row,
    solve_lower,
)
from vio_gtsam._jit import kernel, subkernel

LENS_PARAMETERS, LENS_TABLE_SIDE = 5, 33
_TABLE_ENTRY = 3 * LENS_PARAMETERS + 1
_TWIST, _READOUT, _LENS, _ERROR, _ROW_SIZE = 6, 6, 7, 12, 13  # the places in an error's row
_ONE = np.uint64(1)  # unsigned indices need no test for a wrap-around
PATH_UNKNOWNS = 18  # of a view: a keyframe, the IMU's error on the way, and the next keyframe
DEPTH_DAMPING_M = 1e-4  # 1/σ of ρ; only keeps a track without baseline invertible


class LensTables(NamedTuple):
    """`Lens.table` of each camera."""

    tables: np.ndarray  # (cameras, side, side, 16)
    reach: np.ndarray  # (cameras,)


class ViewJacobians(NamedTuple):
    """How V views depend on the unknowns δ, to which a 1 is appended.

    A view's twist is by_unknown·δ[columns]. The readout time, its lens and the 1 are
    δ[direct_columns]. The unknowns of the path come first, in order of time, so that a track
    touches one band of them. A view's first `PATH_UNKNOWNS` columns lie in that band.
    """

    by_unknown: np.ndarray  # (V, 6, K)
    columns: np.ndarray  # (V, K) unsigned
    direct_columns: np.ndarray  # (V, 7) unsigned
    first_shared: int  # the first column after the path's


@kernel
def reduce(
    rays: Rays,
    points: Points,
    motion: ViewMotion,
    sqrt_weight: np.ndarray,
    lenses: LensTables,
    jacobians: ViewJacobians,
    tracks: np.ndarray,
    is_kept: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """One pass from the observations of M `tracks` to their information on (δ, 1).

    Returns its lower triangle with the landmarks eliminated, and its diagonal with them held. Then
    R (m, 3, 3) and S (m, 3, size) of the conditionals R·δl + S·(δ, 1) of those that are kept (M,).
    """
    _, columns, direct_columns, shared = jacobians
    size, kept = int(direct_columns[0, -1]) + 1, 0
    for each in is_kept:
        kept += each
    R, S, kept = np.empty((kept, 3, 3)), np.zeros((kept, 3, size)), 0
    information, by_view = np.zeros((size, size)), np.zeros((len(columns), _ROW_SIZE, _ROW_SIZE))
    rows, entry = np.zeros((2, _ROW_SIZE)), np.empty(_TABLE_ENTRY)
    coupling, pending = np.zeros((3, size)), np.zeros((3, columns.shape[1]))
    for m in range(len(tracks)):
        begin, end = rays.start[tracks[m]], rays.start[tracks[m] + 1]
        H = (ZERO, ZERO, (0.0, 0.0, DEPTH_DAMPING_M**2))
        for i in range(begin, end):
            view = np.uint64(rays.seen_from[i])
            if sqrt_weight[i] > 0:
                j1, j2 = _linearise(
                    rays, points, motion, lenses, tracks[m], i, sqrt_weight[i], entry, rows
                )
                H = plus_outer(plus_outer(H, 1.0, j1), 1.0, j2)
                _add_squares(rows, by_view, view)
                _couple(j1, j2, rows, jacobians, view, pending, coupling)
            if i + 1 == end or not _are_alike(columns, view, np.uint64(rays.seen_from[i + 1])):
                _hand_over(pending, columns, view, coupling)
        first, last = (
            columns[rays.seen_from[begin], 0],
            columns[rays.seen_from[end - 1], PATH_UNKNOWNS - 1],
        )
        L, spans = cholesky(H), ((first, last + _ONE), (np.uint64(shared), np.uint64(size)))
        _eliminate(L, coupling, spans, information)
        if is_kept[m]:
            for axis in range(3):
                set_column(R[kept], 0, axis, L[axis])
                for k in range(size):
                    S[kept, axis, k] = coupling[axis, k]
            kept += 1
        coupling[:] = 0.0
    return information, _add_views(by_view, jacobians, information), R, S


@subkernel
def _linearise(
    rays: Rays,
    points: Points,
    motion: ViewMotion,
    lenses: LensTables,
    track: int,
    i: int,
    sqrt_weight: float,
    lens: np.ndarray,
    rows: np.ndarray,
) -> tuple[Vector, Vector]:
    """The slopes by the landmark of the two whitened errors of observation i.

    Their `rows` get the slopes by the view's twist (6), the readout time and the lens (5), and then
    the error itself. `lens` is scratch.
    """
    axes, anchor = axes_of(points.R_anchor, track), row_of(points.c_anchor, track)
    landmark, view = row_of(points.landmark, track), rays.seen_from[i]
    point, rho = direction(axes, landmark, anchor), landmark[2]
    baseline, camera = plus(anchor, -1.0, row_of(rays.centre, i)), motion.camera[view]
    d, camera_axes = direction(axes, landmark, baseline), axes_of(motion.R_world_cam, view)
    scale, length = sqrt_weight * rays.sqrt_information[view], math.sqrt(dot(d, d))
    r1, r2, a1, a2 = sphere_error(d, row_of(rays.u_world, i), scale)
    # At the measured bearing, the slopes would favour a lens that shrinks the noise.
    ray = direction(axes, landmark, plus(anchor, -1.0, row_of(motion.centre, view)))
    expected = in_axes(camera_axes, scaled(1 / math.sqrt(dot(ray, ray)), ray))
    _look_up(lenses.tables, camera, lenses.reach[camera], expected, lens)
    # A camera twist changes d by point × θ − ρ·t, where point is the position times ρ.
    d_per_s = plus(cross(d, row_of(motion.turn_rate, view)), -rho, row_of(motion.velocity, view))
    for e, error, by_d in ((0, r1, a1), (1, r2, a2)):
        set_row(rows, e, cross(by_d, point), 0)
        set_row(rows, e, scaled(-rho, by_d), 3)
        rows[e, _READOUT] = lens[_TABLE_ENTRY - 1] * dot(by_d, d_per_s)
        by_bearing = in_axes(camera_axes, scaled(-length, by_d))
        for k in range(LENS_PARAMETERS):
            slopes = lens[k], lens[LENS_PARAMETERS + k], lens[2 * LENS_PARAMETERS + k]
            rows[e, _LENS + k] = dot(by_bearing, slopes)
        rows[e, _ERROR] = error
    return slopes_by_landmark(a1, axes, baseline), slopes_by_landmark(a2, axes, baseline)


@subkernel
def _look_up(tables: np.ndarray, camera: int, reach: float, u: Vector, entry: np.ndarray) -> None:
    """Interpolate a lens's table at a unit bearing in the camera's axes, into entry (16,)."""
    last, scale = LENS_TABLE_SIDE - 1, 0.5 / (reach * (1.0 + u[2]))
    x, y = last * (0.5 + scale * u[0]), last * (0.5 + scale * u[1])
    x, y = (min(x, last - 1e-9) if x > 0 else 0.0), (min(y, last - 1e-9) if y > 0 else 0.0)
    i, j, c = np.uint64(x), np.uint64(y), np.uint64(camera)
    x, y = x - i, y - j
    for k in range(np.uint64(tables.shape[3])):
        near = (1 - y) * tables[c, i, j, k] + y * tables[c, i, j + _ONE, k]
        far = (1 - y) * tables[c, i + _ONE, j, k] + y * tables[c, i + _ONE, j + _ONE, k]
        entry[k] = (1 - x) * near + x * far


@subkernel
def _add_squares(rows: np.ndarray, by_view: np.ndarray, view: np.uint64) -> None:
    """To the lower triangle."""
    for m in range(_ROW_SIZE):
        first, second = rows[0, m], rows[1, m]
        for k in range(m + 1):
            by_view[view, m, k] += first * rows[0, k] + second * rows[1, k]


@subkernel
def _couple(
    j1: Vector,
    j2: Vector,
    rows: np.ndarray,
    jacobians: ViewJacobians,
    view: np.uint64,
    pending: np.ndarray,
    coupling: np.ndarray,
) -> None:
    """Adds an observation's information between its landmark and the unknowns.

    That through the twist stays `pending` (3, K) for as long as the views share their columns.
    """
    B, turn1, shift1 = jacobians.by_unknown, row_of(rows, 0), (rows[0, 3], rows[0, 4], rows[0, 5])
    turn2, shift2 = row_of(rows, 1), (rows[1, 3], rows[1, 4], rows[1, 5])
    for k in range(B.shape[2]):
        turn = B[view, 0, k], B[view, 1, k], B[view, 2, k]
        shift = B[view, 3, k], B[view, 4, k], B[view, 5, k]
        slope1, slope2 = (
            dot(turn1, turn) + dot(shift1, shift),
            dot(turn2, turn) + dot(shift2, shift),
        )
        set_column(pending, 0, k, plus(plus(column_of(pending, 0, k), slope1, j1), slope2, j2))
    for m in range(_TWIST, _ROW_SIZE):
        k = jacobians.direct_columns[view, m - _TWIST]
        set_column(
            coupling, 0, k, plus(plus(column_of(coupling, 0, k), rows[0, m], j1), rows[1, m], j2)
        )


@subkernel
def _are_alike(columns: np.ndarray, view: np.uint64 | int, other: np.uint64 | int) -> bool:
    return columns[view, 0] == columns[other, 0] and columns[view, -1] == columns[other, -1]


@subkernel
def _hand_over(
    pending: np.ndarray, columns: np.ndarray, view: np.uint64, coupling: np.ndarray
) -> None:
    for k in range(columns.shape[1]):
        total = plus(column_of(coupling, 0, columns[view, k]), 1.0, column_of(pending, 0, k))
        set_column(coupling, 0, columns[view, k], total)
        set_column(pending, 0, k, ZERO)


@subkernel
def _eliminate(L: Matrix, coupling: np.ndarray, spans: tuple, information: np.ndarray) -> None:
    """coupling ← L⁻¹·coupling, and its square is taken from the information. It is zero outside
    two `spans` of columns."""
    for first, stop in spans:
        for k in range(first, stop):
            set_column(coupling, 0, k, solve_lower(L, column_of(coupling, 0, k)))
    for first_row, stop_row in spans:
        for row in range(first_row, stop_row):
            own = column_of(coupling, 0, row)
            for first, stop in spans:
                for k in range(first, min(stop, row + _ONE)):
                    information[row, k] -= dot(own, column_of(coupling, 0, k))


@subkernel
def _add_views(
    by_view: np.ndarray, jacobians: ViewJacobians, information: np.ndarray
) -> np.ndarray:
    """Adds what each view's rows (V, 13, 13) tell of held landmarks. Returns its diagonal."""
    by_unknown, columns, direct_columns, _ = jacobians
    K, size = columns.shape[1], columns.shape[1] + _ROW_SIZE - _TWIST
    spread, block, index = (
        np.zeros((_ROW_SIZE, size)),
        np.zeros((size, size)),
        np.empty(size, np.uint64),
    )
    half, diagonal = np.empty((_ROW_SIZE, size)), np.zeros(len(information))
    for m in range(_TWIST, _ROW_SIZE):
        spread[m, K + m - _TWIST] = 1.0
    for view in range(len(columns)):
        for m in range(_ROW_SIZE):
            for k in range(m):
                by_view[view, k, m] = by_view[view, m, k]
            for k in range(K if m < _TWIST else 0):
                spread[m, k] = by_unknown[view, m, k]
        half[:] = 0.0
        _add_product(by_view[view], spread, half)
        _add_product(spread, half, block)
        later = min(view + 1, len(columns) - 1)
        is_same_camera = direct_columns[view, 0] == direct_columns[later, 0]
        if later == view or not (is_same_camera and _are_alike(columns, view, later)):
            for k in range(size):
                index[k] = columns[view, k] if k < K else direct_columns[view, k - K]
            for m in range(size):
                diagonal[index[m]] += block[m, m]
                for k in range(size):
                    information[index[m], index[k]] += block[m, k]
            block[:] = 0.0
    return diagonal


@subkernel
def _add_product(A: np.ndarray, B: np.ndarray, total: np.ndarray) -> None:
    """total += Aᵀ·B, skipping A's many zeros."""
    for m in range(len(B)):
        for row in range(len(total)):
            factor = A[m, row]
            if factor != 0:
                for k in range(B.shape[1]):
                    total[row, k] += factor * B[m, k]
