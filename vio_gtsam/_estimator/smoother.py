"""IncrementalFixedLagSmoother, with variables that expire when they are told to."""

from collections.abc import Callable
from dataclasses import dataclass, field

import gtsam
import numpy as np

_LAG, _EXPIRED, _CURRENT = 0.5, 0.0, 1.0  # stamps serve only to say what is to be marginalised
_RELINEARISE_ABOVE = 1e-3
_QR_UPDATES = 20

FactorAt = Callable[[gtsam.Values], gtsam.NonlinearFactor]


class UnsolvableError(Exception):
    """The window does not determine its variables."""


@dataclass
class GraphChange:
    lasting: list[gtsam.NonlinearFactor] = field(default_factory=list)  # until marginalised
    passing: list[gtsam.NonlinearFactor] = field(default_factory=list)  # for this update only
    values: gtsam.Values = field(default_factory=gtsam.Values)
    expiring: list[int] = field(default_factory=list)


def graph_of(factors: list[gtsam.NonlinearFactor]) -> gtsam.NonlinearFactorGraph:
    graph = gtsam.NonlinearFactorGraph()
    for factor in factors:
        graph.add(factor)
    return graph


class Smoother:
    """Solves by Cholesky, and by QR while the window is too ill-conditioned for that.

    GTSAM's Cholesky gives up on a pivot below 2⁻²⁴ of its diagonal, as after seconds of darkness,
    and leaves the smoother broken. Its factors, marginal prior included, and their linearisation
    point are all that it knew, so a new one is built from those and nothing is lost.
    """

    def __init__(self) -> None:
        self._smoother = _empty_smoother("CHOLESKY")
        self._passing: list[int] = []
        self._renewed: list[FactorAt] = []
        self._qr_updates_left = 0
        self.rebuilds = 0

    @property
    def factors(self) -> gtsam.NonlinearFactorGraph:
        return self._smoother.getFactors()

    @property
    def linearisation_point(self) -> gtsam.Values:
        return self._smoother.getLinearizationPoint()

    def add_renewed(self, factor_at: FactorAt) -> None:
        """Add a factor that is built anew from the latest estimate for every update."""
        self._renewed.append(factor_at)

    def update(
        self, change: GraphChange, latest: gtsam.Values, covariance_of: list[int]
    ) -> tuple[gtsam.Values, np.ndarray]:
        """The new estimate, and the joint covariance of some variables."""
        self._renew(change, latest)
        before = gtsam.NonlinearFactorGraph(self.factors), gtsam.Values(self.linearisation_point)
        if self._qr_updates_left and change.expiring:
            self._qr_updates_left -= 1
            if not self._qr_updates_left:
                change = self._restart("CHOLESKY", *before, change)
                before = gtsam.NonlinearFactorGraph(), gtsam.Values()
        try:
            return self._solve(change, covariance_of)
        except UnsolvableError:
            if self._qr_updates_left:
                raise
        self._qr_updates_left = _QR_UPDATES
        self.rebuilds += 1
        return self._solve(self._restart("QR", *before, change), covariance_of)

    def _renew(self, change: GraphChange, latest: gtsam.Values) -> None:
        renewed, self._renewed = self._renewed, []
        for factor_at in renewed:
            factor = factor_at(latest)
            if set(factor.keys()).isdisjoint(change.expiring):
                change.passing.append(factor)
                self._renewed.append(factor_at)
            else:
                change.lasting.append(factor)

    def _solve(
        self, change: GraphChange, covariance_of: list[int]
    ) -> tuple[gtsam.Values, np.ndarray]:
        stamps = dict.fromkeys(change.values.keys(), _CURRENT)
        stamps.update(dict.fromkeys(change.expiring, _EXPIRED))
        graph = graph_of(change.passing + change.lasting)
        try:
            self._smoother.update(graph, change.values, stamps, self._passing)
            covariance = self._smoother.getISAM2().jointMarginalCovariance(covariance_of)
            estimate = self._smoother.calculateEstimate()
        except RuntimeError as error:
            if "ndetermina" not in str(error):
                raise
            raise UnsolvableError from error
        added = self._smoother.getISAM2Result().getNewFactorsIndices()
        self._passing = added[: len(change.passing)]
        return estimate, covariance.fullMatrix()

    def _restart(
        self,
        factorisation: str,
        factors: gtsam.NonlinearFactorGraph,
        values: gtsam.Values,
        change: GraphChange,
    ) -> GraphChange:
        """Begin an empty smoother. Returns the change that puts the old one's content in, too."""
        slots = (i for i in range(factors.size()) if factors.exists(i) and i not in self._passing)
        lasting = [_movable(factors.at(i), values) for i in slots] + change.lasting
        values.insert(change.values)
        for unused in set(values.keys()) - set(graph_of(lasting + change.passing).keyVector()):
            values.erase(unused)
        self._smoother, self._passing = _empty_smoother(factorisation), []
        return GraphChange(lasting, change.passing, values, change.expiring)


def _movable(factor: gtsam.NonlinearFactor, point: gtsam.Values) -> gtsam.NonlinearFactor:
    """A marginal prior relies on its variables being frozen, which a new smoother does not know."""
    if not isinstance(factor, gtsam.LinearContainerFactor):
        return factor
    return gtsam.LinearContainerFactor(factor.factor(), point)


def _empty_smoother(factorisation: str) -> gtsam.IncrementalFixedLagSmoother:
    steps = gtsam.ISAM2GaussNewtonParams()
    steps.setWildfireThreshold(0.0)
    params = gtsam.ISAM2Params()
    params.setOptimizationParams(steps)
    params.setFactorization(factorisation)
    params.setRelinearizeThreshold(_RELINEARISE_ABOVE)
    params.relinearizeSkip = 1
    params.findUnusedFactorSlots = True
    return gtsam.IncrementalFixedLagSmoother(_LAG, params)
