"""The batch solver: Levenberg-Marquardt with a line search."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import gtsam
import numpy as np

from vio_gtsam._estimator.graph.variables import Covariance
from vio_gtsam._factors import keys

FIRST_DAMPING = 1e-4  # times the diagonal of the measurements' Hessian
_LEAST_DAMPING = 1e-14  # any less is lost in rounding, and a free gauge would be singular
_STEP_SHARES = (1.0, 0.4, 0.1)
_CONVERGED_SHARE = 1e-6  # of the cost; a step that promises less is not taken


class Cost(Protocol):
    def chi2(self, values: gtsam.Values) -> float:
        """With the weights of the latest linearisation."""


class Problem(Cost, Protocol):
    @property
    def unknowns(self) -> list[int]:
        """The keys to solve for, in the Hessian's order. All others are constants."""

    def factors(self, values: gtsam.Values) -> gtsam.NonlinearFactorGraph:
        """All but the gauge's. They need to hold only at these values."""


@dataclass(frozen=True)
class Model:
    """The cost about one estimate: chi2 − 2 pullᵀδ + δᵀHδ + ‖Aδ − b‖².

    A and b are the gauge factors, whitened. Rows of zero variance are constraints and cost nothing.
    """

    columns: dict[int, slice]
    H: np.ndarray  # (n, n)
    pull: np.ndarray  # (n,)
    chi2: float
    A: np.ndarray  # (g, n)
    b: np.ndarray  # (g,)
    variance: np.ndarray  # (g,) one or zero

    @property
    def gauge_chi2(self) -> float:
        return float(self.variance @ self.b**2)

    @property
    def total_chi2(self) -> float:
        return self.chi2 + self.gauge_chi2

    def bordered(self, damping: float = 0.0) -> np.ndarray:
        """The normal equations with the gauge in rows of its own, where any weight is harmless."""
        damped = self.H + damping * np.diag(self.H.diagonal())
        return np.block([[damped, self.A.T], [self.A, -np.diag(self.variance)]])

    def step(self, damping: float) -> np.ndarray:
        return self._solved(damping, np.append(self.pull, self.b)[:, None])[:, 0]

    def covariance(self, wanted: Sequence[int] | None = None) -> Covariance:
        """Of some variables or of all, in the gauge that the gauge factors set."""
        parts = [self.columns[key] for key in wanted or self.columns]
        index, edges = np.r_[*parts], np.cumsum([0, *(p.stop - p.start for p in parts)]).tolist()
        unit = np.zeros((len(self.pull) + len(self.b), len(index)))
        unit[index, range(len(index))] = 1.0
        columns = dict(zip(wanted or self.columns, map(slice, edges, edges[1:]), strict=True))
        return Covariance(self._solved(0.0, unit)[index], columns)

    def _solved(self, damping: float, right: np.ndarray) -> np.ndarray:
        """(n, k) of the bordered equations with the right sides (n + g, k)."""
        return np.linalg.solve(self.bordered(damping), right)[: len(self.pull)]

    def chi2_after(self, step: np.ndarray) -> float:
        gauge_chi2 = self.variance @ (self.A @ step - self.b) ** 2
        return float(self.chi2 + self._curvature(step) - 2 * step @ self.pull + gauge_chi2)

    def _curvature(self, step: np.ndarray) -> float:
        return step @ self.H @ step


@dataclass(frozen=True)
class BatchResult:
    values: gtsam.Values
    model: Model  # the last one
    chi2: np.ndarray  # (iterations + 1, 2) of the measurements and of the gauge, from the start on
    promised_chi2: float  # by the last step; large if the search got stuck
    seconds: float  # of CPU time
    closer: gtsam.Values | None  # if it converged: after the step that was too small to check

    @property
    def iterations(self) -> int:
        """Rejected steps count too."""
        return len(self.chi2) - 1


def solve(
    problem: Cost,
    values: gtsam.Values,
    gauge: Sequence[gtsam.NonlinearFactor],
    damping: float = FIRST_DAMPING,
    tolerance_chi2: float = 1e-12,
    max_iterations: int = 200,
    linearise: Callable[..., Model] | None = None,
    stall_chi2: float = 0.0,
    retract: Callable[[gtsam.Values, gtsam.VectorValues], gtsam.Values] = gtsam.Values.retract,
) -> BatchResult:
    """The damping falls by up to 3 when the model predicts well (Nielsen). 0 is Gauss-Newton.

    Anything but a `Problem` needs its own function to `linearise` it. Below `stall_chi2` the
    search also ends when the steps stop shrinking: they then only follow shifting robust weights.
    """
    began_s, history, closer, promised = time.thread_time(), [], None, np.inf
    model_of: Callable[..., Model] = linearise or model_at

    def cost(at: gtsam.Values) -> float:
        soft = (factor for factor in gauge if not factor.linearize(at).isConstrained())
        return problem.chi2(at) + 2 * sum(factor.error(at) for factor in soft)

    for _ in range(max_iterations):
        model = model_of(problem, values, gauge)
        history.append((model.chi2, model.gauge_chi2))
        step, before = model.step(damping), cost(values)
        earlier, promised = promised, model.total_chi2 - model.chi2_after(step)
        has_stalled = earlier / 2 < promised < stall_chi2
        if has_stalled or promised < tolerance_chi2 + _CONVERGED_SHARE * model.total_chi2:
            closer = retract(values, _by_variable(step, model.columns))
            break
        for share in _STEP_SHARES:
            tried = retract(values, _by_variable(share * step, model.columns))
            if (gain := before - cost(tried)) > 0:
                shrink = max(1 / 3, 1 - (2 * min(gain / promised, 1) - 1) ** 3)
                values, damping = tried, damping and max(damping * shrink, _LEAST_DAMPING)
                break
        else:
            if not damping:
                break
            damping *= 10
    seconds = time.thread_time() - began_s
    return BatchResult(values, model, np.array(history), promised, seconds, closer)


def model_at(
    problem: Problem, values: gtsam.Values, gauge: Sequence[gtsam.NonlinearFactor]
) -> Model:
    graph, columns = problem.factors(values), keys.columns(problem.unknowns, values)
    n = columns[problem.unknowns[-1]].stop
    H, pull, chi2 = normal_equations(graph, values, problem.unknowns, n)
    return Model(columns, H, pull, chi2, *gauge_rows(gauge, values, columns, n))


def normal_equations(
    graph: gtsam.NonlinearFactorGraph, values: gtsam.Values, unknowns: list[int], n: int
) -> tuple[np.ndarray, np.ndarray, float]:
    constants = sorted(set(graph.keyVector()) - set(unknowns))
    augmented = graph.linearize(values).augmentedHessian(gtsam.Ordering([*unknowns, *constants]))
    return augmented[:n, :n], augmented[:n, -1], augmented[-1, -1]


def gauge_rows(
    gauge: Sequence[gtsam.NonlinearFactor], values: gtsam.Values, columns: dict[int, slice], n: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    rows = np.vstack([np.empty((0, n + 2)), *(_rows(f, values, columns, n) for f in gauge)])
    return rows[:, :n], rows[:, n], rows[:, n + 1]


def _rows(
    factor: gtsam.NonlinearFactor, values: gtsam.Values, columns: dict[int, slice], n: int
) -> np.ndarray:
    """(m, n + 2): A, b and the variance of a factor on one variable."""
    linear, (key,) = factor.linearize(values), factor.keys()
    rows = np.zeros((linear.rows(), n + 2))
    rows[:, columns[key]], rows[:, n] = linear.jacobianUnweighted()
    rows[:, n + 1] = not linear.isConstrained()
    return rows


def _by_variable(vector: np.ndarray, columns: dict[int, slice]) -> gtsam.VectorValues:
    result = gtsam.VectorValues()
    for key, part in columns.items():
        result.insert(key, vector[part])
    return result
