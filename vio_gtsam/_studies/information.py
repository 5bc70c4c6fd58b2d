"""The information that a running smoother holds, and the directions where it should have none."""

from dataclasses import dataclass

import gtsam
import numpy as np

from vio_gtsam._estimator.sliding_window import SlidingWindow
from vio_gtsam._estimator.solvers.smoother import Smoother
from vio_gtsam._factors import keys
from vio_gtsam._factors.adapters import graph_of
from vio_gtsam._factors.priors import nullspace
from vio_gtsam._factors.tracks import landmark_by_similarity
from vio_gtsam._geometry import UP

# With a unit diagonal, rounding stays below 1e-14, and what a missing FEJ invents exceeds 1e-10.
ZERO = 1e-12
GAUGE_FREEDOM = 4  # yaw, x, y and z
_FIRST, _MIDDLE, _LAST = 0, 1, 2


@dataclass(frozen=True)
class Spectrum:
    """Of an information matrix H that is scaled to a unit diagonal."""

    singular_values: np.ndarray  # (n,) rising
    nullity: int
    leak: np.ndarray  # (4,) ‖H u‖ for unit vectors u along yaw, x, y and z


def spectrum(information: np.ndarray, basis: np.ndarray) -> Spectrum:
    """`basis` (n, m) holds the directions u. Scaling keeps the units out of the count."""
    scale = np.sqrt(information.diagonal())
    scaled, directions = information / np.outer(scale, scale), basis * scale[:, None]
    leak = np.linalg.norm(scaled @ directions, axis=0) / np.linalg.norm(directions, axis=0)
    singular_values = np.linalg.svd(scaled, compute_uv=False, hermitian=True)[::-1]
    return Spectrum(singular_values, int((singular_values < ZERO).sum()), leak)


def nullity(information: np.ndarray) -> int:
    return spectrum(information, np.empty((len(information), 0))).nullity


def window_information(window: SlidingWindow) -> tuple[np.ndarray, np.ndarray]:
    """H (n, n) as the smoother has linearised it, and the analytic nullspace (n, 4) there.

    The gauge must be free. Its damping is left out, since that only picks the step.
    """
    graph, point = window.smoother.factors, window.smoother.linearisation_point
    numbers = window.graph.numbers
    factors = [graph.at(slot) for slot in range(graph.size()) if graph.exists(slot)]
    measured = graph_of(
        [factor for factor in factors if not _is_damping(factor, numbers[0], point)]
    )

    pivot_m = point.atPose3(keys.pose(numbers[0])).translation()
    rows = _landmark_rows(window, pivot_m)
    for pose, velocity, _ in map(keys.state, numbers):
        basis = nullspace(point.atPose3(pose).matrix(), point.atVector(velocity), pivot_m)
        rows[pose], rows[velocity] = basis[:6], basis[6:]
    variables, dimensions = list(measured.keyVector()), point.dims()
    information, _ = measured.linearize(point).hessian(gtsam.Ordering(variables))
    unmoved = {key: np.zeros((dimensions[key], GAUGE_FREEDOM)) for key in variables}
    return information, np.vstack([rows.get(key, unmoved[key]) for key in variables])


def _is_damping(factor: gtsam.NonlinearFactor, oldest: int, point: gtsam.Values) -> bool:
    alone = list(factor.keys()) in ([keys.pose(oldest)], [keys.WORLD])
    return alone and len(factor.linearize(point).jacobian()[1]) == GAUGE_FREEDOM


def _landmark_rows(window: SlidingWindow, pivot_m: np.ndarray) -> dict[int, np.ndarray]:
    twists = np.zeros((6, GAUGE_FREEDOM))
    twists[:, 0], twists[3:, 1:] = np.append(UP, np.cross(pivot_m, UP)), np.eye(3)
    rows = landmark_by_similarity(window.graph.vision.slam.first)[..., :6] @ twists
    return dict(zip(window.graph.vision.slam.key.tolist(), rows, strict=True))


def schur_complement(H: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """`kept` is a mask (n,)."""
    coupling = H[kept][:, ~kept]
    return H[kept][:, kept] - coupling @ np.linalg.solve(H[~kept][:, ~kept], coupling.T)


def chain_information() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The whole (3, 3), and what the Schur complement and the smoother leave of it, each (2, 2)."""
    zero, noise = np.zeros(1), gtsam.noiseModel.Isotropic.Sigma
    factors = [
        gtsam.BetweenFactorVector(_FIRST, _MIDDLE, zero, noise(1, 0.1)),
        gtsam.PriorFactorVector(_MIDDLE, zero, noise(1, 0.2)),
        gtsam.BetweenFactorVector(_MIDDLE, _LAST, zero, noise(1, 0.3)),
    ]
    values, chain, ends = gtsam.Values(), [_FIRST, _MIDDLE, _LAST], [_FIRST, _LAST]
    for key in chain:
        values.insert(key, zero)
    whole, _ = graph_of(factors).linearize(values).hessian(gtsam.Ordering(chain))

    smoother = Smoother()
    smoother.update(factors, values, [_MIDDLE], ends)
    left, _ = smoother.factors.linearize(smoother.linearisation_point).hessian(gtsam.Ordering(ends))
    return whole, schur_complement(whole, np.isin(chain, ends)), left
