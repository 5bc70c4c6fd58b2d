"""Priors on the calibration, and the choice of which of its parts count as rough."""

from dataclasses import replace

import gtsam
import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtrs

from vio_gtsam._estimator.graph.calibration import (
    CalibrationEstimate,
    CalibrationVariable,
    calibration_estimate,
)
from vio_gtsam._estimator.graph.variables import Covariance, Variables
from vio_gtsam._factors import keys
from vio_gtsam.sensors import ImuNoise

_HELD_SHARE = 1e-2  # of the good sigmas: a prior that holds a part, and leaves digits for the data
_LOG_ODDS_OF_GOOD = 5.0  # how much evidence it takes to call a part rough
_HYSTERESIS = 2.0
_BESIDE_ROUGH = 3.0  # times the good sigmas: where one part is rough, the others are seldom good
_LATE_REVIEWS_APART = 4  # updates; by then the evidence changes slowly
_CAMERA_PARTS = "readout", "intrinsics"
# A real lens and real tracks err in patterns that mimic small calibration errors, however many
# frames there are. So a long record counts for little against a camera that seems well calibrated.
_CAUTIOUS_WEIGHT, _CREDIBLE_OBSERVATIONS = 0.05, 2000
_INDEPENDENT_WEIGHT = 0.25  # where the tracks show no such pattern


class CalibrationPriors:
    """Each part is held as given, until the data show it to be rough. Then its prior is widened.

    The calibration is never marginalised, so its priors never enter the marginal. All that the data
    said of a part is still there when its prior is widened, or narrowed again.
    """

    def __init__(self, variables: Variables) -> None:
        self._variables = variables
        self.variables: list[CalibrationVariable] = []
        self._parts: list[CalibrationVariable] = []  # those that may be good, and so compete
        self.rough: set[int] = set()
        self._suspected: set[int] = set()  # as rough, if the data count in full
        self.held_wrongly: tuple[CalibrationVariable, ...] = ()  # rough, but a setting holds them
        self.factors: list[gtsam.NonlinearFactor] = []
        self._held_keys: list[int] = []
        self._weight, self._error_weight, self._reviews = 1.0, _CAUTIOUS_WEIGHT, -1
        self._is_late = False

    @property
    def keys(self) -> list[int]:
        return [variable.key for variable in self.variables]

    def add(self, variables: list[CalibrationVariable]) -> None:
        for variable in variables:
            variable.key = variable.key or keys.calibration(len(self.variables))
            if not self._variables.values.exists(variable.key):
                self._variables.values.insert(variable.key, variable.given)
            self.variables.append(variable)
            if variable.good_sigmas is not None:
                self._parts.append(variable)
                if variable.estimate is True:
                    self.rough.add(variable.key)
                    self._suspected.add(variable.key)
        if variables:
            self._apply()

    def weigh(self, observations: int, are_independent: bool) -> None:
        """Say how many observations the evidence rests on, and whether their errors are new."""
        weight = 1 / (1 + observations / _CREDIBLE_OBSERVATIONS)
        self._is_late = weight < _CAUTIOUS_WEIGHT
        self._weight = max(weight, _INDEPENDENT_WEIGHT if are_independent else _CAUTIOUS_WEIGHT)
        self._error_weight = 1.0 if are_independent and not self.is_in_doubt else _CAUTIOUS_WEIGHT

    def review(self, covariance: Covariance) -> bool:
        """Choose the priors that make the data likeliest. Returns whether they have changed."""
        self._reviews += 1
        if self._is_late and self._reviews % _LATE_REVIEWS_APART:
            return False
        data = _Likelihood(self._parts, self._variables.values, covariance, self._applied)
        before, open_keys = self.rough, [p.key for p in self._parts if p.estimate == "auto"]
        self._suspected = data.likeliest(self._suspected, open_keys, 1.0)
        held = [*filter(self._is_held, self._parts)]
        self._held_keys = [part.key for part in held]
        self._held_error = data.error(self._suspected | before, held, self._error_weight)

        if any(part.name in _CAMERA_PARTS and part.key in before for part in self._parts):
            self.rough = self._suspected
        elif self._suspected != before or any(key in before for key in open_keys):
            self.rough = data.likeliest(before, open_keys, self._weight)
        if fixed_keys := [part.key for part in self._parts if part.estimate is False]:
            wrong = data.likeliest(self.rough, fixed_keys, _CAUTIOUS_WEIGHT) - self.rough
            self.held_wrongly = tuple(part for part in self._parts if part.key in wrong)
        if self.rough != before:
            self._apply()
        return self.rough != before

    @property
    def is_in_doubt(self) -> bool:
        """Whether any part is rough, or may be."""
        return bool(self.rough or self._suspected)

    def with_held_parts(self, covariance: Covariance) -> Covariance:
        """Adds what the errors of the held parts do, as the latest review has judged them."""
        if not self._held_keys:
            return covariance
        by_held = covariance.matrix[:, covariance.index(*self._held_keys)]
        by_held = np.linalg.solve(covariance.of(*self._held_keys), by_held.T).T
        return replace(
            covariance, matrix=covariance.matrix + by_held @ self._held_error @ by_held.T
        )

    def estimate(
        self, covariance: Covariance, t_ns: int, noise: ImuNoise | None
    ) -> CalibrationEstimate:
        """The time offset is that of the frame at `t_ns`."""
        variables, parts = self._variables, []
        free = {variable.key for variable in self.variables if not self._is_held(variable)}
        for variable in self.variables:
            part = variable.estimated(variables, covariance, free, t_ns)
            is_corrected = variable.estimate == "auto" and variable.key in self.rough
            parts.append(part._replace(is_corrected=is_corrected))
        return calibration_estimate(variables.rig, parts, noise)

    def _is_held(self, part: CalibrationVariable) -> bool:
        """Even a good time offset is uncertain enough to be estimated."""
        is_offset = part.key == keys.TIME_OFFSET and part.estimate
        return not (is_offset or part.key in self.rough or part.good_sigmas is None)

    def _apply(self) -> None:
        sigmas = {
            each.key: _sigmas(each, self.rough)
            * (max(each.play, _HELD_SHARE) if self._is_held(each) else 1.0)
            for each in self.variables
        }
        self.factors = [each.prior(sigmas[each.key]) for each in self.variables]
        self._applied = np.concatenate([sigmas[part.key] for part in self._parts])


class _Likelihood:
    """What the data alone say of the calibration, in units of a good calibration's sigmas."""

    def __init__(
        self,
        parts: list[CalibrationVariable],
        values: gtsam.Values,
        covariance: Covariance,
        prior_sigmas: np.ndarray,
    ) -> None:
        self._parts, self._unit = parts, np.concatenate([part.good_sigmas for part in parts])
        change = np.concatenate([part.change(values) for part in parts]) / self._unit
        joint = covariance.of(*(part.key for part in parts))
        # A pose's prior is on its change, which is not the tangent where it was linearised.
        ends = np.cumsum([len(part.sigmas) for part in parts])
        for part, end in zip(parts, ends, strict=True):
            if part.is_pose:
                slope = gtsam.Pose3.LogmapDerivative(part.change(covariance.about or values))
                joint[end - 6 : end] = slope @ joint[end - 6 : end]
                joint[:, end - 6 : end] = joint[:, end - 6 : end] @ slope.T
        posterior = np.linalg.inv(joint / np.outer(self._unit, self._unit))
        strengths, axes = np.linalg.eigh(posterior - np.diag((self._unit / prior_sigmas) ** 2))
        self._information = axes * strengths.clip(0) @ axes.T  # rounding leaves some below zero
        self._pull = posterior @ change

    def error(self, rough: set[int], held: list[CalibrationVariable], weight: float) -> np.ndarray:
        """The mean square error of some parts, if they are held at their given values."""
        prior, held_keys = np.diag(self._precisions(rough)), {part.key for part in held}
        mean = np.linalg.solve(self._information + prior, self._pull)
        own = np.concatenate([[p.key in held_keys] * len(p.good_sigmas) for p in self._parts])
        if rough:
            prior[own, own] = np.maximum(
                prior[own, own] / _BESIDE_ROUGH**2, self._precisions(held_keys)[own]
            )
        covariance = np.linalg.inv(weight * self._information + prior)
        error = (covariance + np.outer(mean, mean)) * np.outer(self._unit, self._unit)
        return error[np.ix_(own, own)]

    def likeliest(self, rough: set[int], open_keys: list[int], weight: float) -> set[int]:
        """All open parts compete, so the one that explains an error best gets the blame for it."""
        best = self._log_odds(rough, weight)
        for _ in open_keys:
            log_odds, key = max((self._log_odds(rough ^ {key}, weight), key) for key in open_keys)
            if not log_odds > best + _HYSTERESIS:
                break
            rough, best = rough ^ {key}, log_odds
        return rough

    def _log_odds(self, rough: set[int], weight: float) -> float:
        prior = self._precisions(rough)
        lower, failed = dpotrf(weight * self._information + np.diag(prior), lower=True)
        if failed:
            return -np.inf
        explained = dtrtrs(lower, weight * self._pull, lower=True)[0]
        occam = np.log(np.sqrt(prior) / lower.diagonal()).sum()
        return explained @ explained / 2 + occam - _LOG_ODDS_OF_GOOD * len(rough)

    def _precisions(self, rough: set[int]) -> np.ndarray:
        return (self._unit / np.concatenate([_sigmas(part, rough) for part in self._parts])) ** 2


def _sigmas(part: CalibrationVariable, rough: set[int]) -> np.ndarray:
    return part.sigmas if part.key in rough or part.good_sigmas is None else part.good_sigmas
