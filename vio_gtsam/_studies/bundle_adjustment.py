"""Three cameras and twenty points: the gauge of vision alone, and the Schur complement."""

import gtsam
import numpy as np
from matplotlib.figure import Figure
from scipy.sparse.linalg import cg

from vio_gtsam._estimator.solvers.batch import FIRST_DAMPING, BatchResult, Model, model_at, solve
from vio_gtsam._factors import keys
from vio_gtsam._factors.adapters import graph_of
from vio_gtsam._geometry import UP, exp_so3, transform
from vio_gtsam._report.plotting import BLUE, GREY, ORANGE, add_legend
from vio_gtsam._report.table import Table
from vio_gtsam._studies.drawing import heat_maps, name_blocks, panels
from vio_gtsam._studies.information import chain_information, nullity, schur_complement
from vio_gtsam._studies.plan import Findings, Plan
from vio_gtsam.factors import vins_visual_factor

_CAMERAS, _POINTS, _HELD_CAMERAS = 3, 20, 2
_POSE_COLUMNS = 6 * _CAMERAS
_DEPTH_SIGMA_M, _NEAREST_M = 1.0, 1.0
_NOISE = gtsam.noiseModel.Isotropic.Sigma(2, 1 / 460)  # one pixel over a focal length
_WEIGHTS = [0, 1e3, 1e4, 1e5, 1e6, 1e7, 1e8]
_CG_TOLERANCE = 1e-13


class ThreeCameras:
    """The poses start true and the bearings are exact. Only the inverse depths are noisy."""

    def __init__(self, seed: int) -> None:
        rng, angle = np.random.default_rng(seed), np.radians(30.0 * np.arange(_CAMERAS))
        R = exp_so3(np.outer(angle, UP))
        p = np.column_stack([8 * np.cos(angle) - 8, 8 * np.sin(angle), np.sin(2 * angle)])
        points = rng.uniform([-4, -4, 4], [4, 4, 8], (_POINTS, 3))
        self.range_m = np.linalg.norm(points, axis=1)  # from the first camera, at the origin
        guessed_m = np.maximum(rng.normal(self.range_m, _DEPTH_SIGMA_M), _NEAREST_M)

        self.poses = list(map(keys.pose, range(_CAMERAS)))
        self.landmarks = list(map(keys.landmark, range(_POINTS)))
        self.unknowns = self.poses + self.landmarks
        self.start = gtsam.Values()
        self.start.insert(keys.extrinsic(0), gtsam.Pose3())
        for key, T in zip(self.poses, transform(R, p), strict=True):
            self.start.insert(key, gtsam.Pose3(T))
        self._factors = []
        for key, point, range_m in zip(self.landmarks, points, guessed_m, strict=True):
            self.start.insert(key, np.array([1 / range_m]))
            first, *later = ((point - p[n]) @ R[n] for n in range(_CAMERAS))
            for pose, bearing in zip(self.poses[1:], later, strict=True):
                on = self.poses[0], pose, keys.extrinsic(0), key
                self._factors.append(vins_visual_factor(*on, first, bearing, _NOISE))

    def factors(self, values: gtsam.Values) -> gtsam.NonlinearFactorGraph:
        return graph_of(self._factors)

    def chi2(self, values: gtsam.Values) -> float:
        return 2 * self.factors(values).error(values)

    def solved(self, noise: gtsam.noiseModel.Base | None) -> BatchResult:
        """With a prior of this noise on the first two poses, or with none."""
        held = [] if noise is None else self.poses[:_HELD_CAMERAS]
        priors = [gtsam.PriorFactorPose3(key, self.start.atPose3(key), noise) for key in held]
        return solve(self, self.start, priors)

    def row(self, solution: BatchResult) -> dict[str, float]:
        range_m = 1 / np.concatenate([*map(solution.values.atVector, self.landmarks)])
        scale = range_m @ self.range_m / (self.range_m @ self.range_m)
        first_m = solution.values.atPose3(self.poses[0]).translation()
        return {
            "iterations": solution.iterations,
            "chi2": solution.model.total_chi2,
            "first_camera_moved_m": float(np.linalg.norm(first_m)),
            "scale_error": float(abs(scale - 1)),
            "depth_rmse_at_true_scale_m": float(
                np.sqrt(np.mean((range_m / scale - self.range_m) ** 2))
            ),
        }


def study(plan: Plan) -> Findings:
    problem = ThreeCameras(plan.seed)
    noises = {"free": None, "fixed": gtsam.noiseModel.Constrained.All(6)}
    for weight in _WEIGHTS:
        noise = gtsam.noiseModel.Isotropic.Precision(6, weight) if weight else None
        noises[f"prior {weight:.0e}" if weight else "prior 0"] = noise
    solutions = {name: problem.solved(noise) for name, noise in noises.items()}
    rows = {name: problem.row(solution) for name, solution in solutions.items()}

    first = model_at(problem, problem.start, [])
    full_step, (direct, iterative) = first.step(FIRST_DAMPING), _schur_steps(first)
    whole, by_schur, by_smoother = chain_information()
    summary = {
        "nullity": nullity(solutions["free"].model.H),
        "first_camera_moved_m": {name: row["first_camera_moved_m"] for name, row in rows.items()},
        "schur_step_relative_difference": _relative_difference(direct, full_step),
        "conjugate_gradient_step_relative_difference": _relative_difference(iterative, full_step),
        "chain_information": whole.tolist(),
        "marginal_by_schur": by_schur.tolist(),
        "marginal_by_smoother": by_smoother.tolist(),
    }
    header = [
        "Gauge",
        "Iterations",
        "Cost",
        "First camera moved (m)",
        "Scale error",
        "Depth RMSE (m)",
    ]
    cells = [_cells(name, *row.values()) for name, row in rows.items()]
    figures = {
        "bundle_adjustment_hessian.png": _sparsity(first.H),
        "bundle_adjustment_steps.png": _steps(full_step, direct, iterative),
        "bundle_adjustment_fill_in.png": _fill_in(whole, by_schur, by_smoother),
    }
    table = [{"gauge": name} | row for name, row in rows.items()]
    return Findings(summary, table, Table(header, cells), figures)


def _cells(name: str, iterations: float, *others: float) -> list[str]:
    return [name, str(iterations), *(f"{value:.1e}" for value in others)]


def _schur_steps(model: Model) -> list[np.ndarray]:
    """The first damped step, with the poses solved for directly and by conjugate gradients."""
    H, is_pose = model.bordered(FIRST_DAMPING), np.arange(len(model.H)) < _POSE_COLUMNS
    coupling, of_depths = H[is_pose][:, ~is_pose], H.diagonal()[~is_pose]
    reduced = schur_complement(H, is_pose)
    pull = model.pull[is_pose] - coupling @ (model.pull[~is_pose] / of_depths)
    jacobi = np.diag(1 / reduced.diagonal())
    of_poses = np.linalg.solve(reduced, pull), cg(reduced, pull, rtol=_CG_TOLERANCE, M=jacobi)[0]
    return [np.append(x, (model.pull[~is_pose] - x @ coupling) / of_depths) for x in of_poses]


def _relative_difference(step: np.ndarray, wanted: np.ndarray) -> float:
    return float(np.linalg.norm(step - wanted) / np.linalg.norm(wanted))


def _sparsity(H: np.ndarray) -> Figure:
    reduced = schur_complement(H, np.arange(len(H)) < _POSE_COLUMNS)
    figure = heat_maps({"Hessian": H, "with the depths eliminated": reduced}, 8, "|information|")
    cameras = {f"camera {n}": 6 for n in range(_CAMERAS)}
    name_blocks(figure.axes[0], {"cameras": _POSE_COLUMNS, "inverse depths": _POINTS})
    name_blocks(figure.axes[1], cameras)
    return figure


def _steps(full: np.ndarray, direct: np.ndarray, iterative: np.ndarray) -> Figure:
    figure, (steps, differences) = panels(1, 2)
    steps.bar(np.arange(len(full)), full, color=GREY, label="full")
    others = (
        ("Schur, direct", direct, "x", BLUE),
        ("Schur, conjugate gradient", iterative, "+", ORANGE),
    )
    for label, step, marker, colour in others:
        steps.plot(step, marker, color=colour, label=label)
        differences.semilogy(np.abs(step - full), marker, color=colour)
    component = f"component ({_POSE_COLUMNS} of poses, then depths)"
    steps.set(xlabel=component, ylabel="first step")
    differences.set(xlabel=component, ylabel="|difference from the full step|")
    return add_legend(figure)


def _fill_in(*matrices: np.ndarray) -> Figure:
    figure, axes = panels(1, 3)
    titles = "a chain of three", "middle marginalised: Schur", "middle marginalised: smoother"
    for plot, title, matrix in zip(axes, titles, matrices, strict=True):
        plot.imshow(matrix != 0, "Blues", vmin=0, vmax=4)
        for (row, column), value in np.ndenumerate(matrix):
            plot.text(column, row, f"{value + 0:.6g}", ha="center", va="center")
        names = ["x1", "x2", "x3"] if len(matrix) == 3 else ["x1", "x3"]
        plot.set_xticks(range(len(names)), names)
        plot.set_yticks(range(len(names)), names)
        plot.set_title(title)
        plot.grid(False)
    return figure
