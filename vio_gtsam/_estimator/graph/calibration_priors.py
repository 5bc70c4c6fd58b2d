"""Priors on the calibration, and the choice of which of its parts count as rough."""

from dataclasses import replace

import gtsam
import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtrs

from vio_gtsam._estimator.graph.calibration import CalibrationVariable, estimated_rig, extrinsics
from vio_gtsam._estimator.graph.measurements import Measurements
from vio_gtsam._estimator.graph.variables import Covariance, Variables
from vio_gtsam._estimator.results import CalibrationEstimate
from vio_gtsam._factors import keys
from vio_gtsam._geometry import adjoint, inverse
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


class CalibrationPriors:
    """Each part is held as given, until the data show it to be rough. Then its prior is widened.

    The calibration is never marginalised, so its priors never enter the marginal. All that the data
    said of a part is still there when its prior is widened, or narrowed again.
    """

    def __init__(self, variables: Variables) -> None:
        self._parts = variables.calibration
        self.rough = {part.key for part in self._parts if part.estimate is True}
        self._suspected = self.rough  # as rough, if the data count in full
        self.held_wrongly: tuple[str, ...] = ()  # rough, but a setting holds them
        self._held_keys: list[int] = []
        self._weight, self._error_weight, self._reviews = 1.0, _CAUTIOUS_WEIGHT, -1
        self._apply()

    def factors(
        self, measurements: Measurements, variables: Variables, leaving: list[int]
    ) -> list[gtsam.NonlinearFactor]:
        self._weight = max(_CAUTIOUS_WEIGHT, 1 / (1 + measurements.total / _CREDIBLE_OBSERVATIONS))
        is_credible = not (measurements.tracks_slide or self.is_in_doubt)
        self._error_weight = 1.0 if is_credible else _CAUTIOUS_WEIGHT
        return self._priors

    def review(self, variables: Variables, covariance: Covariance) -> bool:
        """Choose the priors that make the data likeliest. Returns whether they have changed."""
        self._reviews += 1
        if self._weight == _CAUTIOUS_WEIGHT and self._reviews % _LATE_REVIEWS_APART:
            return False
        data = _Evidence(self._parts, variables, covariance, self._applied)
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
            self.held_wrongly = tuple(dict.fromkeys(p.name for p in self._parts if p.key in wrong))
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
        self, variables: Variables, covariance: Covariance, t_ns: int, noise: ImuNoise | None
    ) -> CalibrationEstimate:
        """The time offset is that of the frame at `t_ns`."""
        free = {part.key for part in self._parts if not self._is_held(part)}
        cameras, values = range(len(variables.rig.cameras)), variables.values

        def sigmas(key: int) -> np.ndarray:
            return np.sqrt(covariance.of(key).diagonal()) * (key in free)

        T_body_cam, by_camera = extrinsics(values, len(cameras)), [sigmas(keys.extrinsic(0))]
        for camera in cameras[1:]:
            T = inverse(T_body_cam[camera]) @ T_body_cam[0]
            J = np.hstack([adjoint(T[:3, :3], T[:3, 3]), np.eye(6)])
            joint = covariance.of(keys.extrinsic(0), keys.extrinsic(camera))
            is_free = bool(free & {keys.extrinsic(0), keys.extrinsic(camera)})
            by_camera.append(np.sqrt((J @ joint @ J.T).diagonal()) * is_free)
        by_clock = np.array([1.0, variables.elapsed_s(t_ns)])
        offset_variance = by_clock @ covariance.of(keys.TIME_OFFSET, keys.CLOCK_DRIFT) @ by_clock
        return CalibrationEstimate(
            estimated_rig(variables.rig, values, free, variables.time_offset_s(t_ns)),
            np.array(by_camera)[:, :3],
            np.array(by_camera)[:, 3:],
            float(np.sqrt(offset_variance)) * (keys.TIME_OFFSET in free),
            clock_drift=float(values.atVector(keys.CLOCK_DRIFT)[0]) * (keys.CLOCK_DRIFT in free),
            clock_drift_sigma=float(sigmas(keys.CLOCK_DRIFT)[0]),
            readout_sigma_s=float(sigmas(keys.READOUT)[0]),
            intrinsics_sigma=np.array([sigmas(keys.lens(camera)) for camera in cameras]),
            gyro_matrix_sigma=_lower_triangle(sigmas(keys.GYRO_MATRIX)),
            accel_matrix_sigma=sigmas(keys.ACCEL_MATRIX).reshape(3, 3),
            imu_noise=noise,
            corrected=tuple(
                part.name
                for part in self._parts
                if part.key in self.rough and part.estimate == "auto"
            ),
        )

    def _is_held(self, part: CalibrationVariable) -> bool:
        """Even a good time offset is uncertain enough to be estimated."""
        is_offset = part.key == keys.TIME_OFFSET and part.estimate
        return not (is_offset or part.key in self.rough)

    def _apply(self) -> None:
        sigmas = [
            _sigmas(part, self.rough) * (_HELD_SHARE if self._is_held(part) else 1.0)
            for part in self._parts
        ]
        self._priors, self._applied = [*map(_prior, self._parts, sigmas)], np.concatenate(sigmas)


class _Evidence:
    """What the data alone say of the calibration, in units of a good calibration's sigmas."""

    def __init__(
        self,
        parts: list[CalibrationVariable],
        variables: Variables,
        covariance: Covariance,
        prior_sigmas: np.ndarray,
    ) -> None:
        self._parts, self._unit = parts, np.concatenate([part.good_sigmas for part in parts])
        change = np.concatenate([part.change(variables.values) for part in parts]) / self._unit
        joint = covariance.of(*variables.calibration_keys) / np.outer(self._unit, self._unit)
        posterior = np.linalg.inv(joint)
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
    return part.rough_sigmas if part.key in rough else part.good_sigmas


def _prior(part: CalibrationVariable, sigmas: np.ndarray) -> gtsam.NonlinearFactor:
    kind = gtsam.PriorFactorPose3 if keys.is_extrinsic(part.key) else gtsam.PriorFactorVector
    # Not "smart": GTSAM would take small sigmas for a constraint, or for all alike.
    return kind(part.key, part.given, gtsam.noiseModel.Diagonal.Sigmas(sigmas, False))


def _lower_triangle(entries: np.ndarray) -> np.ndarray:
    matrix = np.zeros((3, 3))
    matrix[np.tril_indices(3)] = entries
    return matrix
