"""The IMU: it predicts each keyframe, and ties it to the one before."""

from collections.abc import Sequence

import gtsam
import numpy as np

from vio_gtsam._config.estimator import EstimatorSettings, StatePriors
from vio_gtsam._estimator.graph.calibration import CalibrationVariable
from vio_gtsam._estimator.graph.measurements import Frame, ImuSteps, Keyframe, Measurements
from vio_gtsam._estimator.graph.sensor import DivergedError, Evidence, Sensor
from vio_gtsam._estimator.graph.variables import Covariance, Variables
from vio_gtsam._estimator.sensors.imu.calibration import imu_intrinsics, imu_variables
from vio_gtsam._estimator.sensors.imu.noise import SHAKEN_ACCEL_DENSITY, ImuNoiseModel
from vio_gtsam._estimator.sensors.imu.preintegration import Preintegration
from vio_gtsam._factors import keys
from vio_gtsam._factors.adapters import custom_factor, factor_at_latest, unit_noise
from vio_gtsam._factors.imu import CalibratedImu, matrix_entries
from vio_gtsam._factors.priors import bias_prior, tilt_prior, velocity_prior
from vio_gtsam.factors import vins_imu_factor

_FAMILIES = {"gtsam": gtsam.CombinedImuFactor, "vins": vins_imu_factor}
_NOISE_SURPRISE = 1.5  # a segment that is this much noisier than expected is integrated again
_MOST_STRAIN = 2.8
_MAX_VELOCITY_SIGMA_M_S, _MAX_VELOCITY_SIGMA_SHARE = 2.0, 0.5
_FASTEST_M_S = 30.0
_MAX_GYRO_BIAS_RAD_S, _MAX_ACCEL_BIAS_M_S2 = 0.5, 2.5


class Imu(Sensor):
    name = "IMU"

    def __init__(
        self, settings: EstimatorSettings, measurements: Measurements, variables: Variables
    ) -> None:
        super().__init__(settings, measurements, variables)
        self.noise = ImuNoiseModel(
            variables.rig.imu, settings.imu, settings.is_aided, bool(variables.rig.cameras)
        )
        self._between: dict[int, CalibratedImu] = {}  # by the later keyframe's number
        self._unjudged: dict[int, np.ndarray] = {}  # the densities that they were made with

    def calibration(self) -> list[CalibrationVariable]:
        return imu_variables(self.settings)

    def preintegrate(self, number: int, steps: Sequence[ImuSteps]) -> Preintegration:
        """From a keyframe on, with its bias and the IMU's intrinsics as they are now estimated."""
        bias, values = self.variables.bias(number), self.variables.values
        intrinsics = imu_intrinsics(self.variables.rig.imu_intrinsics, values)
        preintegration = Preintegration(self.noise, bias, intrinsics, matrix_entries(values))
        for each in steps:
            preintegration.add(each)
        return preintegration

    def predict(self, frames: Sequence[Frame], preintegration: Preintegration) -> Keyframe:
        """Add the keyframe that these frames lead to, and its state unless it is the first."""
        earlier, number = self.measurements.keyframes, 0
        if earlier:
            before, number = earlier[-1].number, earlier[-1].number + 1
            self.noise.listen(preintegration.steps)
            if (self.noise.densities > _NOISE_SURPRISE * preintegration.densities).any():
                preintegration = self.preintegrate(before, preintegration.steps)
            bias = self.variables.bias(before)
            predicted = preintegration.pim.predict(self.variables.motion(before), bias)
            self.variables.add_state(number, predicted, bias)
            self.join(number, preintegration)
        is_shaken = bool(preintegration.densities[1] > SHAKEN_ACCEL_DENSITY)
        way = preintegration.is_unbroken, is_shaken, preintegration.midway_sigmas()
        keyframe = Keyframe(number, tuple(frames), *way)
        self.measurements.append(keyframe, self._rows(keyframe, preintegration))
        return keyframe

    def join(self, number: int, preintegration: Preintegration) -> None:
        """Tie a keyframe to the one before."""
        (pose_i, v_i, bias_i), (pose_j, v_j, bias_j) = keys.state(number - 1), keys.state(number)
        family, pim = _FAMILIES[self.settings.factors.imu], preintegration.pim
        self._between[number] = CalibratedImu(
            family(pose_i, v_i, pose_j, v_j, bias_i, bias_j, pim),
            number,
            pim,
            preintegration.matrix_entries,
            *(at_frames[-1] for at_frames in preintegration.jacobians),
        )
        if preintegration.is_unbroken:
            self._unjudged[number] = preintegration.densities

    def add_first_priors(self, sigmas: StatePriors, bias: gtsam.imuBias.ConstantBias) -> None:
        """On the first keyframe: its present tilt and velocity, and this bias."""
        first = self.variables.motion(0)
        self.store(tilt_prior(0, first.attitude().matrix(), sigmas.tilt_rad))
        self.store(velocity_prior(0, first.bodyVelocity(), sigmas.velocity_m_s))
        self.store(bias_prior(0, bias, sigmas.accel_bias_m_s2, sigmas.gyro_bias_rad_s))

    def factors(self, leaving: list[int]) -> list[gtsam.NonlinearFactor]:
        numbers, latest = self.measurements.numbers, self.variables.values
        self._between = {
            n: f for n, f in self._between.items() if n in numbers and n - 1 in numbers
        }
        between = []
        for number, imu in self._between.items():
            if number in leaving or number - 1 in leaving:  # only what is marginalised adds up
                imu.take_slopes_at(latest)
            between.append(
                custom_factor(imu.keys, unit_noise(15), imu.residual)
                if self.settings.smoother.fej
                else factor_at_latest(imu.keys, imu.residual, latest, fej=False)
            )
        return between + super().factors(leaving)

    def covariance_keys(self, leaving: list[int]) -> list[int]:
        judged = self._to_judge(leaving)
        return keys.state(judged - 1) + keys.state(judged) if judged else []

    def review(self, leaving: list[int], covariance: Covariance) -> Evidence:
        if judged := self._to_judge(leaving):
            factor, used = self._between[judged], self._unjudged[judged]
            self._unjudged = {n: each for n, each in self._unjudged.items() if n > judged}
            joint = covariance.of(*factor.keys)
            self.noise.learn(used, *factor.chi2_and_redundancy(self.variables.values, joint))

        newest = self.measurements.numbers[-1]
        bias, sigma_m_s = self.variables.bias(newest), covariance.of(keys.velocity(newest)).trace()
        limit_m_s = self.velocity_sigma_limit_m_s(
            _MAX_VELOCITY_SIGMA_M_S, _MAX_VELOCITY_SIGMA_SHARE
        )
        if self.settings.gnss.enabled:  # the next fix can mend what a new start could not
            limit_m_s = _MAX_VELOCITY_SIGMA_SHARE * _FASTEST_M_S
        _require("the velocity's sigma", np.sqrt(sigma_m_s), limit_m_s, "m/s")
        _require("the gyro bias", np.linalg.norm(bias.gyroscope()), _MAX_GYRO_BIAS_RAD_S, "rad/s")
        accel_bias = np.linalg.norm(bias.accelerometer())
        _require("the accelerometer bias", accel_bias, _MAX_ACCEL_BIAS_M_S2, "m/s²")
        is_strained = self.noise.strain > _MOST_STRAIN
        return Evidence(misfit="The IMU's errors are far above its noise" * is_strained)

    def velocity_sigma_limit_m_s(self, at_rest_m_s: float, share_of_speed: float) -> float:
        """A fast rig may be less sure. But a scale that has run away must not excuse its sigma."""
        v = self.variables.motion(self.measurements.numbers[-1]).velocity()
        return max(at_rest_m_s, share_of_speed * min(float(np.linalg.norm(v)), _FASTEST_M_S))

    def _to_judge(self, leaving: list[int]) -> int | None:
        """The keyframe whose factor is to tell the noise: the newest that later frames check."""
        number = self.measurements.numbers[-1] - 1
        is_whole = number in self._between and {number - 1, number}.isdisjoint(leaving)
        return number if is_whole and number in self._unjudged else None

    def _rows(self, keyframe: Keyframe, preintegration: Preintegration) -> np.ndarray:
        rows, frames = preintegration.frame_rows(keyframe.number), keyframe.frames
        rows["t_ns"], rows["t_imu_ns"] = [f.t_ns for f in frames], [f.t_imu_ns for f in frames]
        rows["offset_s"] = [(f.t_imu_ns - f.t_ns) * 1e-9 + f.jitter_s for f in frames]
        earlier, known = self.measurements.keyframes, self.measurements.rows
        rate, acceleration = preintegration.rates((earlier or [keyframe])[-1].frame.steps)
        rows["gyro_rad_s"], rows["gyro_rad_s2"] = rate[1:], acceleration[1:]
        if earlier:  # the readings after it are now known too
            known["gyro_rad_s"][-1], known["gyro_rad_s2"][-1] = rate[0], acceleration[0]
        return rows


def _require(what: str, value: float | np.floating, limit: float, unit: str) -> None:
    if not value <= limit:
        raise DivergedError(f"{what} reached {value:.2g} {unit} (limit {limit:.2g})")
