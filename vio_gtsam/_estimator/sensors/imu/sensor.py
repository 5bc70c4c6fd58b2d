"""The IMU's factors between keyframes, and its error on the way from one to the next."""

import gtsam
import numpy as np

from vio_gtsam._config.estimator import EstimatorSettings
from vio_gtsam._estimator.graph.measurements import Measurements
from vio_gtsam._estimator.graph.sensor import StoredFactors
from vio_gtsam._estimator.graph.variables import Covariance, Variables
from vio_gtsam._estimator.sensors.imu.noise import ImuNoiseModel
from vio_gtsam._estimator.sensors.imu.preintegration import Preintegration
from vio_gtsam._factors import keys
from vio_gtsam._factors.adapters import custom_factor, factor_at_latest, unit_noise
from vio_gtsam._factors.imu import CalibratedImu
from vio_gtsam.factors import vins_imu_factor

_FAMILIES = {"gtsam": gtsam.CombinedImuFactor, "vins": vins_imu_factor}


class ImuFactors(StoredFactors):
    def __init__(self, settings: EstimatorSettings) -> None:
        super().__init__(settings)
        self._between: dict[int, CalibratedImu] = {}  # by the later keyframe's number
        self._unjudged: dict[int, np.ndarray] = {}  # the densities that they were made with

    def join(self, number: int, preintegration: Preintegration) -> None:
        """Tie a keyframe to the one before."""
        (pose_i, v_i, bias_i), (pose_j, v_j, bias_j) = keys.state(number - 1), keys.state(number)
        family, pim = _FAMILIES[self._settings.factors.imu], preintegration.pim
        self._between[number] = CalibratedImu(
            family(pose_i, v_i, pose_j, v_j, bias_i, bias_j, pim),
            number,
            pim,
            preintegration.matrix_entries,
            *(at_frames[-1] for at_frames in preintegration.jacobians),
        )
        if preintegration.is_unbroken:
            self._unjudged[number] = preintegration.densities

    def add_midway_error(
        self, number: int, preintegration: Preintegration, variables: Variables
    ) -> None:
        """The frames between two keyframes share the IMU's error, which is largest midway.

        With both ends held, the attitude's error is a Brownian bridge, and the position's the
        double integral of one. Most of either is one bump, whose height is this variable.
        """
        span_s = preintegration.pim.deltaTij()
        sigmas = preintegration.densities * np.sqrt([span_s / 4, span_s**3 / 48])
        variables.values.insert(keys.midway_error(number), np.zeros(6))
        noise = gtsam.noiseModel.Diagonal.Sigmas(sigmas.repeat(3), False)
        self.add(gtsam.PriorFactorVector(keys.midway_error(number), np.zeros(6), noise))

    def factors(
        self, measurements: Measurements, variables: Variables, leaving: list[int]
    ) -> list[gtsam.NonlinearFactor]:
        numbers, fej = measurements.numbers, self._settings.smoother.fej
        self._between = {
            n: f for n, f in self._between.items() if n in numbers and n - 1 in numbers
        }
        between = []
        for number, imu in self._between.items():
            if number in leaving or number - 1 in leaving:  # only what is marginalised adds up
                imu.take_slopes_at(variables.values)
            between.append(
                custom_factor(imu.keys, unit_noise(15), imu.residual)
                if fej
                else factor_at_latest(imu.keys, imu.residual, variables.values, fej=False)
            )
        return between + super().factors(measurements, variables, leaving)

    def to_judge(self, measurements: Measurements, leaving: list[int]) -> int | None:
        """The keyframe whose factor is to tell the noise: the newest that later frames check."""
        number = measurements.numbers[-1] - 1
        is_whole = number in self._between and {number - 1, number}.isdisjoint(leaving)
        return number if is_whole and number in self._unjudged else None

    def judge(
        self, number: int, variables: Variables, covariance: Covariance, noise: ImuNoiseModel
    ) -> None:
        factor, used = self._between[number], self._unjudged.pop(number)
        self._unjudged = {later: each for later, each in self._unjudged.items() if later > number}
        noise.learn(
            used, *factor.chi2_and_redundancy(variables.values, covariance.of(*factor.keys))
        )
