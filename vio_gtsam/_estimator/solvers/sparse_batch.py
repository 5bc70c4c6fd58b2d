"""The batch solver's model for a whole recording: a sparse Hessian, summed from dense parts."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import gtsam
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from vio_gtsam._estimator.solvers.batch import Model, gauge_rows, normal_equations
from vio_gtsam._factors import keys

_MAX_CG_ITERATIONS = 600
_CG_TOLERANCE = 1e-8  # of the first residual, squared in the preconditioner's norm
_Triplets = list[tuple[np.ndarray, np.ndarray, np.ndarray]]  # entries, their rows and columns


class Part(NamedTuple):
    """Some of a large problem's factors, on variables with keys of their own."""

    factors: gtsam.NonlinearFactorGraph
    values: gtsam.Values
    whole_key: dict[int, int]  # each variable's key in the whole problem
    remote: set[int]  # those that belong with parts far from this one


class SplitProblem(Protocol):
    """Apart from their remote variables, its parts form a chain."""

    @property
    def unknowns(self) -> list[int]:
        """In the order of elimination."""

    def parts(self, values: gtsam.Values) -> Iterator[Part]: ...


@dataclass(frozen=True)
class SparseModel(Model):
    """The chain is factorised, in linear time. Loops would fill the factors in, more with each lap.

    So they are left to conjugate gradients, with the chain as the preconditioner. To save memory
    `H` holds half of the chain: the Hessian is H + Hᵀ + loops.
    """

    loops: Any  # (n, n) the entries that tie a part to its remote variables

    def _curvature(self, step: np.ndarray) -> float:
        return step @ (2 * (self.H @ step) + self.loops @ step)

    def _solved(self, damping: float, right: np.ndarray) -> np.ndarray:
        n, solve_chain = len(self.pull), self._chain_solver(damping)
        x = solve_chain(right)[:n]
        # The gauge's rows are exact in the preconditioner, so their residual is zero and stays so.
        residual, no_gauge = -(self.loops @ x), np.zeros_like(right[n:])
        direction, chain_direction = np.zeros((2, *x.shape))
        size = np.abs((x * right[:n]).sum(0))
        enough = _CG_TOLERANCE * size
        for _ in range(_MAX_CG_ITERATIONS):
            z = solve_chain(np.vstack([residual, no_gauge]))[:n]
            before, size = size, (z * residual).sum(0)
            if not (is_open := size > enough).any():
                break
            keep = _ratio(size, before, is_open)
            direction, chain_direction = z + keep * direction, residual + keep * chain_direction
            change = chain_direction + self.loops @ direction
            length = _ratio(size, (direction * change).sum(0), is_open)
            x, residual = x + length * direction, residual - length * change
        if not np.isfinite(x).all():
            raise np.linalg.LinAlgError
        return x

    def _chain_solver(self, damping: float) -> Callable[[np.ndarray], np.ndarray]:
        diagonal = 2 * self.H.diagonal()
        added = np.append(damping * diagonal + (diagonal == 0), -self.variance)
        # A gauge row comes right after its variable, where it has a pivot and fills in nothing.
        follows = [np.flatnonzero(row).max() + 0.5 for row in self.A]
        order = np.argsort(np.append(np.arange(len(diagonal)), follows), kind="stable")
        place = order.argsort().astype(np.int32)
        half = sparse.vstack([self.H, sparse.csr_array(self.A)], "csr").tocoo()
        half = sparse.csc_array((half.data, (place[half.row], place[half.col])), (len(order),) * 2)
        half += sparse.diags_array(added[order] / 2, format="csc")
        matrix = half + half.T
        del half
        try:
            factors = splu(matrix, "NATURAL", 0.0, options={"SymmetricMode": True})
        except RuntimeError as error:
            raise np.linalg.LinAlgError from error
        return lambda right: factors.solve(right[order])[place]


def sparse_model_at(
    problem: SplitProblem, values: gtsam.Values, gauge: Sequence[gtsam.NonlinearFactor]
) -> Model:
    columns = keys.columns(problem.unknowns, values)
    n = columns[problem.unknowns[-1]].stop
    pull, chi2 = np.zeros(n), 0.0
    chain: _Triplets = []
    loops: _Triplets = []
    for part in problem.parts(values):
        own = [key for key in part.factors.keyVector() if part.whole_key[key] in columns]
        spans = [range(n)[columns[part.whole_key[key]]] for key in own]
        index = np.array([column for span in spans for column in span], np.int32)
        is_remote = np.repeat([key in part.remote for key in own], [*map(len, spans)])
        H, own_pull, own_chi2 = normal_equations(part.factors, part.values, own, len(index))
        pull[index] += own_pull
        chi2 += own_chi2
        i, j = np.nonzero(np.triu(H.T != 0))
        entries, is_loop = H[j, i] / (1 + (i == j)), is_remote[i] != is_remote[j]
        for kind, chosen in (chain, ~is_loop), (loops, is_loop):
            kind.append((entries[chosen], index[i[chosen]], index[j[chosen]]))
    H, of_loops = _summed(chain, n), _summed(loops, n)
    A, b, variance = gauge_rows(gauge, values, columns, n)
    return SparseModel(columns, H, pull, chi2, A, b, variance, of_loops + of_loops.T)


def _summed(triplets: _Triplets, n: int) -> Any:
    """Empties the list, to free its memory."""
    entries, i, j = map(np.concatenate, zip(*triplets, strict=True))
    triplets.clear()
    return sparse.csr_array((entries, (i, j)), (n, n))


def _ratio(above: np.ndarray, below: np.ndarray, is_wanted: np.ndarray) -> np.ndarray:
    return np.divide(above, below, np.zeros_like(above), where=is_wanted & (below > 0))
