"""Marginalising the middle of a chain of three scalars joins its ends: fill-in."""

import gtsam
import numpy as np

from vio_gtsam._estimator.smoother import GraphChange, Smoother, graph_of

_FIRST, _MIDDLE, _LAST = 0, 1, 2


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
    smoother.update(GraphChange(lasting=factors, values=values, expiring=[_MIDDLE]), values, ends)
    left, _ = smoother.factors.linearize(smoother.linearisation_point).hessian(gtsam.Ordering(ends))
    return whole, schur_complement(whole, np.isin(chain, ends)), left
