"""Levenberg-Marquardt on a dense Hessian, in which only the gauge factors differ between modes."""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import gtsam
import numpy as np

from vio_gtsam._errors import EstimationError
from vio_gtsam._factors import keys

FIRST_DAMPING = 1e-4  # times the diagonal of the measurements' Hessian
_LEAST_DAMPING = 1e-14  # any less is lost in rounding, and a free gauge would be singular
_MAX_ITERATIONS = 200
_CONVERGED_SHARE, _CONVERGED_CHI2 = 1e-6, 1e-12  # a step that changes the cost by less is the last


class Problem(Protocol):
    @property
    def variables(self) -> list[int]:
        """The keys to solve for, in the Hessian's order. All others are constants."""

    def measurements(self, values: gtsam.Values) -> gtsam.NonlinearFactorGraph:
        """All factors but the gauge's. They need to hold only at these values."""


@dataclass(frozen=True)
class Model:
    """The cost about one estimate: chi2 − 2 pullᵀδ + δᵀHδ + ‖Aδ − b‖².

    A and b are the gauge factors, whitened. Rows of zero variance are constraints and cost nothing.
    """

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
        return np.linalg.solve(self.bordered(damping), np.append(self.pull, self.b))[: len(self.H)]

    def chi2_after(self, step: np.ndarray) -> float:
        gauge_chi2 = self.variance @ (self.A @ step - self.b) ** 2
        return float(self.chi2 + step @ (self.H @ step - 2 * self.pull) + gauge_chi2)


@dataclass(frozen=True)
class Solution:
    values: gtsam.Values
    model: Model
    chi2: np.ndarray  # (iterations + 1, 2) of the measurements and of the gauge, from the start on
    seconds: float  # of CPU time

    @property
    def iterations(self) -> int:
        """Rejected steps count too."""
        return len(self.chi2) - 1


def solve(
    problem: Problem, values: gtsam.Values, gauge: Sequence[gtsam.NonlinearFactor]
) -> Solution:
    """The damping follows Nielsen's rule: it falls by up to 3 when the model predicts well."""
    began_s, damping, growth = time.thread_time(), FIRST_DAMPING, 2.0
    model = model_at(problem, values, gauge)
    chi2 = [(model.chi2, model.gauge_chi2)]
    for _ in range(_MAX_ITERATIONS):
        step = model.step(damping)
        tried_values = _retracted(values, problem.variables, step)
        tried = model_at(problem, tried_values, gauge)
        gain = model.total_chi2 - tried.total_chi2
        is_last = abs(gain) < _CONVERGED_SHARE * model.total_chi2 + _CONVERGED_CHI2
        if gain > 0:
            quality = gain / max(model.total_chi2 - model.chi2_after(step), gain)
            damping = max(damping * max(1 / 3, 1 - (2 * quality - 1) ** 3), _LEAST_DAMPING)
            values, model, growth = tried_values, tried, 2.0
        else:
            damping, growth = damping * growth, 2 * growth
        chi2.append((model.chi2, model.gauge_chi2))
        if is_last:
            return Solution(values, model, np.array(chi2), time.thread_time() - began_s)
    raise EstimationError(f"A batch problem did not converge in {_MAX_ITERATIONS} iterations.")


def model_at(
    problem: Problem, values: gtsam.Values, gauge: Sequence[gtsam.NonlinearFactor]
) -> Model:
    graph, columns = problem.measurements(values), keys.columns(problem.variables, values)
    constants = [key for key in graph.keyVector() if key not in columns]
    augmented = graph.linearize(values).augmentedHessian(gtsam.Ordering([*columns, *constants]))
    n = columns[problem.variables[-1]].stop
    rows = np.vstack([np.empty((0, n + 2)), *(_rows(f, values, columns, n) for f in gauge)])
    H, pull, chi2 = augmented[:n, :n], augmented[:n, -1], augmented[-1, -1]
    return Model(H, pull, chi2, rows[:, :n], rows[:, n], rows[:, n + 1])


def _rows(
    factor: gtsam.NonlinearFactor, values: gtsam.Values, columns: dict[int, slice], n: int
) -> np.ndarray:
    """(m, n + 2): A, b and the variance of a factor on one variable."""
    linear, (key,) = factor.linearize(values), factor.keys()
    rows = np.zeros((linear.rows(), n + 2))
    rows[:, columns[key]], rows[:, n] = linear.jacobianUnweighted()
    rows[:, n + 1] = not linear.isConstrained()
    return rows


def _retracted(values: gtsam.Values, variables: list[int], step: np.ndarray) -> gtsam.Values:
    delta = gtsam.VectorValues()
    for key, columns in keys.columns(variables, values).items():
        delta.insert(key, step[columns])
    return values.retract(delta)
