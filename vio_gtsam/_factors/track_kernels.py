"""The unit-sphere error of many tracks at once, and their triangulation.

A landmark (a, b, ρ) is the point c + R·(a, b, 1)/ρ of a fixed anchor frame (R, c). From a camera
centre x it is seen along d = R·(a, b, 1) + ρ·(c − x), which stays finite for points at infinity.
Everything is in world axes, and a camera is perturbed by a world twist (θ, t).
"""

import math
from typing import NamedTuple

import numpy as np

from vio_gtsam._factors.vectors import (
    ZERO,
    Matrix,
    Vector,
    axes_of,
    cholesky,
    cross,
    dot,
    plus,
    plus_outer,
    row_of,
    scaled,
    solve_lower,
    solve_upper,
)
from vio_gtsam._jit import kernel, subkernel

_MAX_ITERATIONS = 6
_CONVERGED_CHI2 = 0.05
_CAUCHY_CHI2 = 6.0
_BEHIND_CHI = 1e3
_PRIOR_WIDTH = 0.3  # of the typical ρ


class Rays(NamedTuple):
    """N observations, sorted by track and then by time, from V views."""

    start: np.ndarray  # (L + 1,) first observation of each track
    seen_from: np.ndarray  # (N,) views
    u_world: np.ndarray  # (N, 3) measured unit bearings
    centre: np.ndarray  # (N, 3) of the camera, when the pixel was exposed
    sqrt_information: np.ndarray  # (V,) f / σ_px


class Points(NamedTuple):
    """One landmark for each of L tracks."""

    R_anchor: np.ndarray  # (L, 3, 3)
    c_anchor: np.ndarray  # (L, 3)
    landmark: np.ndarray  # (L, 3)


class ViewMotion(NamedTuple):
    """The cameras of V views at their middle rows, in world axes."""

    R_world_cam: np.ndarray  # (V, 3, 3)
    centre: np.ndarray  # (V, 3)
    velocity: np.ndarray  # (V, 3) of the centre
    turn_rate: np.ndarray  # (V, 3)
    turn_acceleration: np.ndarray  # (V, 3)
    camera: np.ndarray  # (V,)


@subkernel
def direction(axes: Matrix, landmark: Vector, baseline: Vector) -> Vector:
    ray = plus(plus(axes[2], landmark[0], axes[0]), landmark[1], axes[1])
    return plus(ray, landmark[2], baseline)


@subkernel
def slopes_by_landmark(by_direction: Vector, axes: Matrix, baseline: Vector) -> Vector:
    return dot(by_direction, axes[0]), dot(by_direction, axes[1]), dot(by_direction, baseline)


@subkernel
def sphere_error(d: Vector, u: Vector, scale: float) -> tuple[float, float, Vector, Vector]:
    """scale·[b₁ b₂]ᵀ (d/‖d‖ − u), and the gradient of each of the two errors by d."""
    sign = math.copysign(1.0, u[2])
    k = -1.0 / (sign + u[2])
    b1 = (1.0 + sign * k * u[0] * u[0], sign * k * u[0] * u[1], -sign * u[0])
    b2 = (k * u[0] * u[1], sign + k * u[1] * u[1], -u[1])
    shrink = 1.0 / math.sqrt(dot(d, d))
    n = scaled(shrink, d)
    e1, e2 = dot(b1, n), dot(b2, n)
    gain = scale * shrink
    return (
        scale * e1,
        scale * e2,
        scaled(gain, plus(b1, -e1, n)),
        scaled(gain, plus(b2, -e2, n)),
    )


@kernel
def world_rays(
    motion: ViewMotion, view: np.ndarray, u_cam: np.ndarray, late_s: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Bearings and camera centres (N, 3) of pixels exposed `late_s` (N,) after the middle row."""
    u_world, centre = np.empty_like(u_cam), np.empty_like(u_cam)
    for i, (v, t_s) in enumerate(zip(view, late_s)):  # noqa: B905
        x, y, z = axes_of(motion.R_world_cam, v)
        u = plus(plus(scaled(u_cam[i, 0], x), u_cam[i, 1], y), u_cam[i, 2], z)
        rate = plus(row_of(motion.turn_rate, v), t_s / 2, row_of(motion.turn_acceleration, v))
        turn = scaled(t_s, rate)
        shift = cross(turn, u)
        u_world[i, 0], u_world[i, 1], u_world[i, 2] = plus(
            plus(u, 1.0, shift), 0.5, cross(turn, shift)
        )
        moved = plus(row_of(motion.centre, v), t_s, row_of(motion.velocity, v))
        centre[i, 0], centre[i, 1], centre[i, 2] = moved
    return u_world, centre


@subkernel
def _linear_inverse_depth(rays: Rays, points: Points, track: int, typical: float) -> float:
    """The ρ that minimises Σ ‖u × d‖² along the anchor's axis, drawn weakly to the typical one."""
    axis, anchor = axes_of(points.R_anchor, track)[2], row_of(points.c_anchor, track)
    information, pull = 1.0 / typical**2, 1.0 / typical
    for i in range(rays.start[track], rays.start[track + 1]):
        u = scaled(rays.sqrt_information[rays.seen_from[i]], row_of(rays.u_world, i))
        normal = cross(u, plus(anchor, -1.0, row_of(rays.centre, i)))
        information += dot(normal, normal)
        pull -= dot(normal, cross(u, axis))
    return pull / information


@subkernel
def _normal_equations(
    rays: Rays, points: Points, track: int, landmark: Vector, cauchy_chi2: float, errors: np.ndarray
) -> tuple[Matrix, Vector]:
    """One landmark's robust information and gradient. Fills in its rows of errors (N, 2)."""
    axes, anchor = axes_of(points.R_anchor, track), row_of(points.c_anchor, track)
    H, gradient = (ZERO, ZERO, ZERO), ZERO
    for i in range(rays.start[track], rays.start[track + 1]):
        view, u = rays.seen_from[i], row_of(rays.u_world, i)
        baseline = plus(anchor, -1.0, row_of(rays.centre, i))
        d = direction(axes, landmark, baseline)
        r1, r2, a1, a2 = sphere_error(d, u, rays.sqrt_information[view])
        chi2 = r1 * r1 + r2 * r2
        errors[i, 0], errors[i, 1] = r1 if dot(d, u) > 0.0 else _BEHIND_CHI, r2
        weight = cauchy_chi2 / (cauchy_chi2 + chi2)
        j1, j2 = slopes_by_landmark(a1, axes, baseline), slopes_by_landmark(a2, axes, baseline)
        H = plus_outer(plus_outer(H, weight, j1), weight, j2)
        gradient = plus(plus(gradient, weight * r1, j1), weight * r2, j2)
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
        landmark = row_of(points.landmark, track)
        if not held[track]:
            landmark = (0.0, 0.0, _linear_inverse_depth(rays, points, track, typical))
        for iteration in range(_MAX_ITERATIONS):
            # The start leans on the first observation alone, so the first step forgives more.
            cauchy_chi2 = _CAUCHY_CHI2 * (10.0 if iteration == 0 else 1.0)
            H, gradient = _normal_equations(rays, points, track, landmark, cauchy_chi2, errors)
            surprise = landmark[2] - typical
            by_prior = (0.0, 0.0, 1.0 / math.hypot(_PRIOR_WIDTH * typical, max(surprise, 0.0)))
            L = cholesky(plus_outer(H, 1.0, by_prior))
            step = solve_lower(L, plus(gradient, surprise * by_prior[2], by_prior))
            depth_sigma[track] = 1.0 / math.sqrt(max(L[2][2] ** 2 - by_prior[2] ** 2, 1e-9))
            if held[track] or dot(step, step) < _CONVERGED_CHI2 or iteration == _MAX_ITERATIONS - 1:
                break
            landmark = plus(landmark, -1.0, solve_upper(L, step))
        points.landmark[track, 0], points.landmark[track, 1], points.landmark[track, 2] = landmark
    return errors, depth_sigma
