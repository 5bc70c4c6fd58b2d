"""The unit-sphere error of many tracks at once: triangulation and Schur elimination.

A landmark (a, b, ρ) is the point c + R·(a, b, 1)/ρ of a fixed anchor frame (R, c). From a camera
centre x it is seen along d = R·(a, b, 1) + ρ·(c − x), which stays finite for points at infinity.
Everything is in world axes, and a camera is perturbed by a world twist (θ, t).
Three-vectors are tuples, which the compiler keeps in registers.
"""

import math
from typing import NamedTuple

import numpy as np

from vio_gtsam._jit import kernel

Vector = tuple[float, float, float]
Matrix = tuple[Vector, Vector, Vector]

_ZERO = (0.0, 0.0, 0.0)
_MAX_ITERATIONS = 6
_CONVERGED_CHI2 = 0.05
_CAUCHY_CHI2 = 6.0
_BEHIND_CHI = 1e3
_PRIOR_WIDTH = 0.3  # of the typical ρ
_LEAST_PIVOT = 1e-12  # of its diagonal; a lone observation leaves only rounding there
DEPTH_DAMPING_M = 1e-4  # 1/σ of ρ; only keeps a track without baseline invertible


class Rays(NamedTuple):
    """N observations, sorted by track and then by time, from V views."""

    start: np.ndarray  # (L + 1,) first observation of each track
    seen_from: np.ndarray  # (N,) views
    u_world: np.ndarray  # (N, 3) measured unit bearings
    centre: np.ndarray  # (V, 3)
    sqrt_information: np.ndarray  # (V,) f / σ_px


class Points(NamedTuple):
    """One landmark for each of L tracks."""

    R_anchor: np.ndarray  # (L, 3, 3)
    c_anchor: np.ndarray  # (L, 3)
    landmark: np.ndarray  # (L, 3)


class ViewTwists(NamedTuple):
    """A view's twist is (1 − share)·ξ[left] + share·ξ[left + 1] + by_calibration·δ."""

    left: np.ndarray  # (V,)
    share: np.ndarray  # (V,)
    by_calibration: np.ndarray  # (V, 6, C)


@kernel
def _row(array: np.ndarray, index: int) -> Vector:
    return array[index, 0], array[index, 1], array[index, 2]


@kernel
def _dot(a: Vector, b: Vector) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@kernel
def _cross(a: Vector, b: Vector) -> Vector:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@kernel
def _scaled(factor: float, a: Vector) -> Vector:
    return factor * a[0], factor * a[1], factor * a[2]


@kernel
def _plus(a: Vector, factor: float, b: Vector) -> Vector:
    """a + factor·b."""
    return a[0] + factor * b[0], a[1] + factor * b[1], a[2] + factor * b[2]


@kernel
def _plus_outer(H: Matrix, weight: float, j: Vector) -> Matrix:
    """H + weight·j jᵀ."""
    w = _scaled(weight, j)
    return _plus(H[0], w[0], j), _plus(H[1], w[1], j), _plus(H[2], w[2], j)


@kernel
def _cholesky(H: Matrix) -> Matrix:
    """The rows of lower-triangular L with L Lᵀ = H."""
    l00 = math.sqrt(H[0][0])
    l10, l20 = H[1][0] / l00, H[2][0] / l00
    l11 = math.sqrt(max(H[1][1] - l10 * l10, _LEAST_PIVOT * H[1][1]))
    l21 = (H[2][1] - l20 * l10) / l11
    l22 = math.sqrt(max(H[2][2] - l20**2 - l21**2, _LEAST_PIVOT * H[2][2]))
    return (l00, 0.0, 0.0), (l10, l11, 0.0), (l20, l21, l22)


@kernel
def _solve_lower(L: Matrix, b: Vector) -> Vector:
    y0 = b[0] / L[0][0]
    y1 = (b[1] - L[1][0] * y0) / L[1][1]
    return y0, y1, (b[2] - L[2][0] * y0 - L[2][1] * y1) / L[2][2]


@kernel
def _solve_upper(L: Matrix, y: Vector) -> Vector:
    x2 = y[2] / L[2][2]
    x1 = (y[1] - L[2][1] * x2) / L[1][1]
    return (y[0] - L[1][0] * x1 - L[2][0] * x2) / L[0][0], x1, x2


@kernel
def _axes(R: np.ndarray, track: int) -> Matrix:
    """The columns of R[track]."""
    return (
        (R[track, 0, 0], R[track, 1, 0], R[track, 2, 0]),
        (R[track, 0, 1], R[track, 1, 1], R[track, 2, 1]),
        (R[track, 0, 2], R[track, 1, 2], R[track, 2, 2]),
    )


@kernel
def _direction(axes: Matrix, landmark: Vector, baseline: Vector) -> Vector:
    ray = _plus(_plus(axes[2], landmark[0], axes[0]), landmark[1], axes[1])
    return _plus(ray, landmark[2], baseline)


@kernel
def _by_landmark(by_direction: Vector, axes: Matrix, baseline: Vector) -> Vector:
    return _dot(by_direction, axes[0]), _dot(by_direction, axes[1]), _dot(by_direction, baseline)


@kernel
def _sphere_error(d: Vector, u: Vector, scale: float) -> tuple[float, float, Vector, Vector]:
    """scale·[b₁ b₂]ᵀ (d/‖d‖ − u), and the gradient of each of the two errors by d."""
    sign = math.copysign(1.0, u[2])
    k = -1.0 / (sign + u[2])
    b1 = (1.0 + sign * k * u[0] * u[0], sign * k * u[0] * u[1], -sign * u[0])
    b2 = (k * u[0] * u[1], sign + k * u[1] * u[1], -u[1])
    shrink = 1.0 / math.sqrt(_dot(d, d))
    n = _scaled(shrink, d)
    e1, e2 = _dot(b1, n), _dot(b2, n)
    gain = scale * shrink
    return (
        scale * e1,
        scale * e2,
        _scaled(gain, _plus(b1, -e1, n)),
        _scaled(gain, _plus(b2, -e2, n)),
    )


@kernel
def world_bearings(R_world_cam: np.ndarray, view: np.ndarray, u_cam: np.ndarray) -> np.ndarray:
    """(V, 3, 3), (N,), (N, 3) -> (N, 3)."""
    u_world = np.empty_like(u_cam)
    for i in range(len(view)):
        x, y, z = _axes(R_world_cam, view[i])
        u = _plus(_plus(_scaled(u_cam[i, 0], x), u_cam[i, 1], y), u_cam[i, 2], z)
        u_world[i, 0], u_world[i, 1], u_world[i, 2] = u
    return u_world


@kernel
def _linear_inverse_depth(rays: Rays, points: Points, track: int, typical: float) -> float:
    """The ρ that minimises Σ ‖u × d‖² along the anchor's axis, drawn weakly to the typical one."""
    axis, anchor = _axes(points.R_anchor, track)[2], _row(points.c_anchor, track)
    information, pull = 1.0 / typical**2, 1.0 / typical
    for i in range(rays.start[track], rays.start[track + 1]):
        u = _scaled(rays.sqrt_information[rays.seen_from[i]], _row(rays.u_world, i))
        swing = _cross(u, _plus(anchor, -1.0, _row(rays.centre, rays.seen_from[i])))
        information += _dot(swing, swing)
        pull -= _dot(swing, _cross(u, axis))
    return pull / information


@kernel
def _normal_equations(
    rays: Rays, points: Points, track: int, landmark: Vector, cauchy_chi2: float, errors: np.ndarray
) -> tuple[Matrix, Vector]:
    """One landmark's robust information and gradient. Fills in its rows of errors (N, 2)."""
    axes, anchor = _axes(points.R_anchor, track), _row(points.c_anchor, track)
    H, gradient = (_ZERO, _ZERO, _ZERO), _ZERO
    for i in range(rays.start[track], rays.start[track + 1]):
        view, u = rays.seen_from[i], _row(rays.u_world, i)
        baseline = _plus(anchor, -1.0, _row(rays.centre, view))
        d = _direction(axes, landmark, baseline)
        r1, r2, a1, a2 = _sphere_error(d, u, rays.sqrt_information[view])
        chi2 = r1 * r1 + r2 * r2
        errors[i, 0], errors[i, 1] = r1 if _dot(d, u) > 0.0 else _BEHIND_CHI, r2
        weight = cauchy_chi2 / (cauchy_chi2 + chi2)
        j1, j2 = _by_landmark(a1, axes, baseline), _by_landmark(a2, axes, baseline)
        H = _plus_outer(_plus_outer(H, weight, j1), weight, j2)
        gradient = _plus(_plus(gradient, weight * r1, j1), weight * r2, j2)
    return H, gradient


@kernel
def triangulate(
    rays: Rays, points: Points, held: np.ndarray, typical: float
) -> tuple[np.ndarray, np.ndarray]:
    """Fit in place the landmarks that are not `held` (L,).

    A prior around the `typical` ρ, heavy-tailed toward near points, keeps a track without baseline
    from fitting its noise with depth. It picks the linearisation point and adds no information.
    Returns each observation's error in sigmas (N, 2) and the sigma of each ρ (L,).
    """
    errors, depth_sigma = np.empty((len(rays.seen_from), 2)), np.empty(len(held))
    for track in range(len(held)):
        landmark = _row(points.landmark, track)
        if not held[track]:
            landmark = (0.0, 0.0, _linear_inverse_depth(rays, points, track, typical))
        for iteration in range(_MAX_ITERATIONS):
            # The start leans on the first observation alone, so the first step forgives more.
            cauchy_chi2 = _CAUCHY_CHI2 * (10.0 if iteration == 0 else 1.0)
            H, gradient = _normal_equations(rays, points, track, landmark, cauchy_chi2, errors)
            surprise = landmark[2] - typical
            by_prior = (0.0, 0.0, 1.0 / math.hypot(_PRIOR_WIDTH * typical, max(surprise, 0.0)))
            L = _cholesky(_plus_outer(H, 1.0, by_prior))
            step = _solve_lower(L, _plus(gradient, surprise * by_prior[2], by_prior))
            depth_sigma[track] = 1.0 / math.sqrt(max(L[2][2] ** 2 - by_prior[2] ** 2, 1e-9))
            if (
                held[track]
                or _dot(step, step) < _CONVERGED_CHI2
                or iteration == _MAX_ITERATIONS - 1
            ):
                break
            landmark = _plus(landmark, -1.0, _solve_upper(L, step))
        points.landmark[track, 0], points.landmark[track, 1], points.landmark[track, 2] = landmark
    return errors, depth_sigma


@kernel
def _add_error(
    by_view: np.ndarray,
    coupling: np.ndarray,
    twists: ViewTwists,
    view: int,
    row: tuple[float, ...],
    by_landmark: Vector,
) -> None:
    """Add one scalar error, row = (its gradient by the view's twist, its value), to both sums."""
    for i in range(7):
        for j in range(7):
            by_view[view, i, j] += row[i] * row[j]
    first, share = 6 * twists.left[view], twists.share[view]
    for i in range(6):
        for k in range(3):
            product = by_landmark[k] * row[i]
            coupling[k, first + i] += product - share * product
            coupling[k, first + 6 + i] += share * product
    count = twists.by_calibration.shape[2]
    first = coupling.shape[1] - 1 - count
    for column in range(count):
        slope = 0.0
        for i in range(6):
            slope += row[i] * twists.by_calibration[view, i, column]
        for k in range(3):
            coupling[k, first + column] += by_landmark[k] * slope
    for k in range(3):
        coupling[k, first + count] += by_landmark[k] * row[6]


@kernel
def _twist_row(error: float, by_direction: Vector, point: Vector, rho: float) -> tuple[float, ...]:
    """A camera twist changes d by point × θ − ρ·t, where point is the position times ρ."""
    turn, shift = _cross(by_direction, point), _scaled(-rho, by_direction)
    return turn[0], turn[1], turn[2], shift[0], shift[1], shift[2], error


@kernel
def eliminate(
    rays: Rays,
    points: Points,
    twists: ViewTwists,
    tracks: np.ndarray,
    sqrt_weight: np.ndarray,
    columns: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Linearise the M chosen tracks and split off each landmark's conditional R·δl + S·(δx, 1).

    sqrt_weight (N,) is zero for outliers. `columns` counts poses, calibration and the error.
    Returns Σ row·rowᵀ for each view (V, 7, 7), R (M, 3, 3) and S (M, 3, columns).
    """
    by_view = np.zeros((len(rays.centre), 7, 7))
    R, S = np.empty((len(tracks), 3, 3)), np.zeros((len(tracks), 3, columns))
    for slot, track in enumerate(tracks):
        axes, anchor = _axes(points.R_anchor, track), _row(points.c_anchor, track)
        landmark, coupling = _row(points.landmark, track), S[slot]
        point, rho = _direction(axes, landmark, anchor), landmark[2]
        H = (_ZERO, _ZERO, (0.0, 0.0, DEPTH_DAMPING_M**2))
        for i in range(rays.start[track], rays.start[track + 1]):
            view = rays.seen_from[i]
            baseline = _plus(anchor, -1.0, _row(rays.centre, view))
            d = _direction(axes, landmark, baseline)
            scale = sqrt_weight[i] * rays.sqrt_information[view]
            r1, r2, a1, a2 = _sphere_error(d, _row(rays.u_world, i), scale)
            for error, by_direction in ((r1, a1), (r2, a2)):
                j = _by_landmark(by_direction, axes, baseline)
                H = _plus_outer(H, 1.0, j)
                row = _twist_row(error, by_direction, point, rho)
                _add_error(by_view, coupling, twists, view, row, j)
        _whiten(_cholesky(H), R[slot], coupling)
    return by_view, R, S


@kernel
def _whiten(L: Matrix, R: np.ndarray, coupling: np.ndarray) -> None:
    """R (3, 3) ← Lᵀ and coupling (3, columns) ← L⁻¹·coupling."""
    for i in range(3):
        R[0, i], R[1, i], R[2, i] = L[i]
    for i in range(coupling.shape[1]):
        column = (coupling[0, i], coupling[1, i], coupling[2, i])
        coupling[0, i], coupling[1, i], coupling[2, i] = _solve_lower(L, column)
