"""IncrementalFixedLagSmoother, told outright what to marginalise."""

import gtsam
import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri

from vio_gtsam._estimator.graph.variables import Covariance
from vio_gtsam._factors import keys
from vio_gtsam._factors.adapters import graph_of

_LAG, _EXPIRED, _CURRENT = 0.5, 0.0, 1.0  # stamps serve only to say what is to be marginalised
_QR_UPDATES = 20


class UnsolvableError(Exception):
    """The window does not determine its variables."""


class Smoother:
    """Holds the marginal prior. Every update replaces all other factors.

    It solves by Cholesky, and by QR while the window is too ill-conditioned for that. GTSAM's
    Cholesky gives up on a pivot below 2⁻²⁴ of its diagonal, as after seconds of darkness, and
    leaves the smoother broken. The marginal prior and its linearisation point are all that it knew,
    so a new one is built from those and nothing is lost.
    """

    def __init__(self) -> None:
        self._smoother = _empty_smoother("CHOLESKY")
        self._replaceable: list[int] = []  # the slots of all factors but the marginal prior's
        self._qr_updates_left = 0
        self.rebuilds = 0

    @property
    def factors(self) -> gtsam.NonlinearFactorGraph:
        return self._smoother.getFactors()

    @property
    def linearisation_point(self) -> gtsam.Values:
        return self._smoother.getLinearizationPoint()

    def covariance(self, variables: list[int]) -> Covariance:
        """By LAPACK, in half the time of GTSAM's marginals, unless the window needs QR."""
        point = self.linearisation_point
        sizes = point.dims()
        columns = keys.stacked(variables, sizes)
        about = point.extract([*filter(keys.is_extrinsic, variables)])
        if not self._qr_updates_left:
            # With the wanted variables last, the factor's corner is that of their information.
            order = gtsam.Ordering([*(key for key in sizes if key not in columns), *variables])
            information = self.factors.linearize(point).augmentedHessian(order)[:-1, :-1]
            lower, failed = dpotrf(information, lower=True, clean=False)
            if not failed:
                size = columns[variables[-1]].stop
                inverse = dtrtri(np.tril(lower[-size:, -size:]), lower=True)[0]
                return Covariance(inverse.T @ inverse, columns, about)
        joint = self._smoother.getISAM2().jointMarginalCovariance(variables)
        return Covariance(joint.fullMatrix(), columns, about)

    def update(
        self,
        factors: list[gtsam.NonlinearFactor],
        latest: gtsam.Values,
        marginalised: list[int],
        covariance_of: list[int],
    ) -> tuple[gtsam.Values, Covariance]:
        """Take one Gauss-Newton step, then marginalise some variables with all their factors."""
        point = gtsam.Values(self.linearisation_point)
        new = latest.extract(sorted(latest.dims().keys() - point.dims().keys()))
        before, replaceable = gtsam.NonlinearFactorGraph(self.factors), self._replaceable
        factors = self._linearised(factors, latest)

        def rebuilt(factorisation: str) -> tuple[gtsam.Values, Covariance]:
            slots = (i for i in range(before.size()) if before.exists(i) and i not in replaceable)
            # A marginal prior relies on frozen variables, of which a new smoother does not know.
            prior = [gtsam.LinearContainerFactor(before.at(i).factor(), point) for i in slots]
            values = gtsam.Values(point)
            values.insert(new)
            values = values.extract(graph_of(factors + prior).keyVector())
            self._smoother, self._replaceable = _empty_smoother(factorisation), []
            return self._solve(factors, prior, values, marginalised, covariance_of)

        try:
            if self._qr_updates_left and marginalised:
                self._qr_updates_left -= 1
                if not self._qr_updates_left:
                    return rebuilt("CHOLESKY")
            return self._solve(factors, [], new, marginalised, covariance_of)
        except UnsolvableError:
            if self._qr_updates_left:
                raise
        self._qr_updates_left = _QR_UPDATES
        self.rebuilds += 1
        return rebuilt("QR")

    def _linearised(
        self, factors: list[gtsam.NonlinearFactor], latest: gtsam.Values
    ) -> list[gtsam.NonlinearFactor]:
        """Where iSAM2 is about to linearise them. It would call each Python factor twice."""
        point, frozen = gtsam.Values(latest), self._smoother.getISAM2().getFixedVariables()
        point.update(self.linearisation_point.extract([*filter(latest.exists, frozen)]))
        return [
            gtsam.LinearContainerFactor(factor.linearize(point), point)
            if isinstance(factor, gtsam.CustomFactor)
            else factor
            for factor in factors
        ]

    def _solve(
        self,
        factors: list[gtsam.NonlinearFactor],
        prior: list[gtsam.NonlinearFactor],
        new: gtsam.Values,
        marginalised: list[int],
        covariance_of: list[int],
    ) -> tuple[gtsam.Values, Covariance]:
        stamps = dict.fromkeys(new.dims(), _CURRENT) | dict.fromkeys(marginalised, _EXPIRED)
        try:
            self._smoother.update(graph_of(factors + prior), new, stamps, self._replaceable)
            covariance, estimate = (
                self.covariance(covariance_of),
                self._smoother.calculateEstimate(),
            )
        except RuntimeError as error:
            if "ndetermina" not in str(error):
                raise
            raise UnsolvableError from error
        slots, gone = self._smoother.getISAM2Result().getNewFactorsIndices(), set(marginalised)
        pairs = zip(slots, factors, strict=False)
        self._replaceable = [slot for slot, factor in pairs if gone.isdisjoint(factor.keys())]
        return estimate, covariance


def _empty_smoother(factorisation: str) -> gtsam.IncrementalFixedLagSmoother:
    steps = gtsam.ISAM2GaussNewtonParams()
    steps.setWildfireThreshold(0.0)
    params = gtsam.ISAM2Params()
    params.setOptimizationParams(steps)
    params.setFactorization(factorisation)
    params.setRelinearizeThreshold(0.0)
    params.relinearizeSkip = 1
    params.findUnusedFactorSlots = True
    return gtsam.IncrementalFixedLagSmoother(_LAG, params)
