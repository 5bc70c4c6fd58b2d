"""A free gauge's covariance looks unlike a fixed one's, yet a linear map turns it into that."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from matplotlib.figure import Figure
from scipy.linalg import block_diag

from vio_gtsam._config.estimator import GaugeSettings
from vio_gtsam._estimator.solvers.batch import BatchResult
from vio_gtsam._estimator.solvers.gauge_covariance import fixed_gauge_covariance
from vio_gtsam._factors.tracks import landmark_by_similarity
from vio_gtsam._report.table import Table
from vio_gtsam._studies.batch import BatchProblem, positions_m
from vio_gtsam._studies.drawing import heat_maps, name_blocks
from vio_gtsam._studies.information import GAUGE_FREEDOM
from vio_gtsam._studies.plan import Findings, Plan
from vio_gtsam._studies.scenes import Real, Simulated

_SIMULATED = Simulated("sine", "random", keyframes=10)
_DECADES = 7


@dataclass(frozen=True)
class Covariances:
    """Of each keyframe's pose and velocity, then of the world points, then of the biases."""

    free: np.ndarray
    transformed: np.ndarray
    fixed: np.ndarray
    T_world_body: np.ndarray  # (k, 4, 4) of the fixed solution

    def row(self) -> dict[str, float]:
        states = slice(9 * len(self.T_world_body))
        return {
            "keyframes": len(self.T_world_body),
            "dimension": len(self.fixed),
            "error_untransformed": _relative_error(self.free, self.fixed),
            "error_transformed": _relative_error(self.transformed, self.fixed),
            "error_transformed_keyframes": _relative_error(
                self.transformed[states, states], self.fixed[states, states]
            ),
        }


def study(plan: Plan) -> Findings:
    scenes: list[Simulated | Real] = [_SIMULATED, Real()]
    pair = plan.map(partial(_covariances, plan.seed), scenes)
    results = dict(zip(("simulated", "real"), pair, strict=True))
    rows = {name: result.row() for name, result in results.items()}
    summary = {
        "relative_frobenius_error": rows["simulated"]["error_transformed"],
        "relative_frobenius_error_real": rows["real"]["error_transformed"],
    }
    cells = [_cells(name, *row.values()) for name, row in rows.items()]
    header = [
        "Data",
        "Keyframes",
        "Dimension",
        "Free",
        "Transformed",
        "Transformed, keyframes only",
    ]
    figures = {f"covariance_{name}.png": _figure(result) for name, result in results.items()}
    table = [{"data": name} | row for name, row in rows.items()]
    return Findings(summary, table, Table(header, cells), figures)


def _cells(name: str, keyframes: float, dimension: float, *errors: float) -> list[str]:
    return [name, str(keyframes), str(dimension), *(f"{100 * error:.2g}%" for error in errors)]


def _covariances(seed: int, scene: Simulated | Real) -> Covariances:
    problem = scene.problem(seed)
    start = problem.perturbed(seed)
    free = problem.solved(start, GaugeSettings(mode="free"))
    fixed = problem.solved(start, GaugeSettings(mode="fixed"))

    by_points = _by_world_points(problem, free)
    eigenvalues, vectors = np.linalg.eigh(by_points.T @ free.model.H @ by_points)
    observable = vectors[:, GAUGE_FREEDOM:]
    pseudo_inverse = observable / eigenvalues[GAUGE_FREEDOM:] @ observable.T
    motion = problem.motion(free.values)
    assert motion.v_world_m_s is not None
    transformed = fixed_gauge_covariance(
        pseudo_inverse,
        motion.T_world_body,
        motion.v_world_m_s,
        positions_m(problem.points(free.values)),
        T_world_first=problem.motion(start).T_world_body[0],
    )

    to_points = np.linalg.inv(_by_world_points(problem, fixed))
    constrained = to_points @ fixed.model.covariance().matrix @ to_points.T
    T_world_body = problem.motion(fixed.values).T_world_body
    return Covariances(pseudo_inverse, transformed, constrained, T_world_body)


def _by_world_points(problem: BatchProblem, solution: BatchResult) -> np.ndarray:
    """The Jacobian of the problem's variables by the same with points in place of landmarks."""
    landmarks = landmark_by_similarity(problem.points(solution.values))[:, :, 3:6]
    keyframes = len(problem.reference)
    return block_diag(np.eye(9 * keyframes), *landmarks, np.eye(6 * keyframes))


def _relative_error(covariance: np.ndarray, wanted: np.ndarray) -> float:
    return float(np.linalg.norm(covariance - wanted) / np.linalg.norm(wanted))


def _figure(result: Covariances) -> Figure:
    """The keyframes alone, in world axes: all positions, all rotations, all velocities."""
    count = len(result.T_world_body)
    to_world = block_diag(*(block_diag(R, R, np.eye(3)) for R in result.T_world_body[:, :3, :3]))
    rotation, position, velocity = np.arange(9 * count).reshape(count, 3, 3).swapaxes(0, 1)
    shown = to_world[np.ravel([position, rotation, velocity])]
    whole = {
        "free (pseudo-inverse)": result.free,
        "free, transformed": result.transformed,
        "fixed": result.fixed,
    }
    states = slice(9 * count)
    matrices = {title: shown @ matrix[states, states] @ shown.T for title, matrix in whole.items()}
    figure = heat_maps(matrices, _DECADES, "|covariance| (SI units)")
    for plot in figure.axes[: len(matrices)]:
        name_blocks(plot, dict.fromkeys(("position", "rotation", "velocity"), 3 * count))
    return figure
