"""The gauge: global position and yaw, which no camera or IMU can tell.

A window that is tied to the start only through its marginal prior grows ill-conditioned as drift
accumulates. So the window lives in a local frame, held by damping on its oldest pose, and the world
frame is a 4-DoF variable of its own that the gauge factor ties to the first keyframe. The solution
is the same, but the uncertain quantity has its own rows and every pivot stays healthy.
Gauge vectors are ordered yaw, x, y, z.
"""

from typing import Any

import gtsam
import numpy as np

from vio_gtsam._config.estimator import GaugeSettings
from vio_gtsam._estimator.graph.measurements import Keyframe
from vio_gtsam._estimator.graph.sensor import Evidence, Sensor
from vio_gtsam._estimator.graph.variables import Covariance, Datum
from vio_gtsam._factors import keys
from vio_gtsam._factors.adapters import Linearisation, custom_factor
from vio_gtsam._factors.priors import gauge_error
from vio_gtsam._geometry import moved
from vio_gtsam.factors import gauge_factor

_SMALL_TURN_RAD = 0.01
_EASED_M, _EASED_SHARE = 0.05, 0.04  # the largest correction in an update, and of the way since
_LOOSE_WORLD = gtsam.noiseModel.Diagonal.Sigmas(np.array([1.0, 100.0, 100.0, 100.0]))
# iSAM2 solves a hard constraint well, but its marginals read the constrained rows as unit noise.
_AS_GOOD_AS_FIXED = gtsam.noiseModel.Isotropic.Sigma(4, 1e-6)


def gauge_noise(settings: GaugeSettings) -> gtsam.noiseModel.Base | None:
    """The noise model of the gauge factor; None where there is no such factor."""
    if settings.is_free:
        return None
    if settings.mode == "fixed":
        return gtsam.noiseModel.Constrained.All(4)
    return gtsam.noiseModel.Isotropic.Precision(4, settings.prior_weight)


class Gauge(Sensor):
    """Adds the world variable, and relates the local frame to it. The two coincide at the start.

    After a loss of tracking the world is already chosen, and `covariance` (4, 4) says how well the
    first pose is known in it.

    Fixes and wheels correct the whole way from the start, by metres at a time. With them, the
    poses that are given out follow in small steps, and are `lag_m` behind meanwhile.
    """

    name = "gauge"

    def __init__(self, *graph: Any, covariance: np.ndarray | None) -> None:
        super().__init__(*graph)
        settings = self.settings.gauge
        noise = _AS_GOOD_AS_FIXED if settings.mode == "fixed" else gauge_noise(settings)
        if covariance is not None:
            noise = gtsam.noiseModel.Gaussian.Covariance(covariance)
        self._has_factor, self.lag_m = noise is not None, np.zeros(3)
        self._predicted_m: np.ndarray | None = None
        self.measured = np.zeros(4, bool)  # which of its directions users' factors tell
        self._damping = gtsam.noiseModel.Isotropic.Precision(4, settings.damping_weight)
        self._T_world_first = self.variables.motion(0).pose().matrix()
        self._p_world_m, self._tested_yaw_rad = self._T_world_first[:3, 3], np.inf
        self.variables.values.insert(keys.WORLD, np.zeros(4))
        newest = self.measurements.numbers[-1]
        self._continued_m = None if covariance is None else self._p_world_of(newest)
        if self._has_factor:
            self.store(custom_factor([keys.pose(0), keys.WORLD], noise, self._first_pose_in_world))

    @property
    def tied(self) -> np.ndarray:
        """(4,) whether anything relates the two frames."""
        return self.measured | self._has_factor

    @property
    def is_contested(self) -> bool:
        """Whether users' factors tell what its own factor holds."""
        return self._has_factor and bool(self.measured.any())

    @property
    def datum(self) -> Datum:
        return Datum(keys.WORLD, self._p_world_m, self._T_world_first[:3, 3], self.tied)

    def shift(self, by_m: np.ndarray) -> None:
        """Move the world along axes that nothing ties yet."""
        self._p_world_m = self._p_world_m + by_m

    def take(self, keyframe: Keyframe, readings: list[Any]) -> None:
        self._tested_yaw_rad = np.inf
        if self.settings.is_aided:
            self._predicted_m = self._p_world_of(keyframe.number) + self.lag_m

    def test(self, leaving: list[int], may_wait: bool) -> bool:
        """Users' factors may turn the world farther than one linearisation reaches."""
        earlier_rad = self._tested_yaw_rad
        self._tested_yaw_rad = self.variables.values.atVector(keys.WORLD)[0]
        has_settled = abs(self._tested_yaw_rad - earlier_rad) < _SMALL_TURN_RAD
        return has_settled or not (may_wait and self.measured[0])

    def factors(self, leaving: list[int]) -> list[gtsam.NonlinearFactor]:
        """The damping only picks the step: it follows the estimate, and is never marginalised."""
        latest = self.variables.values
        oldest = keys.pose(next(n for n in self.measurements.numbers if n not in leaving))
        damping = [gauge_factor(oldest, latest.atPose3(oldest), self._damping)]
        if not self._has_factor:
            world = latest.atVector(keys.WORLD)
            damping.append(gtsam.PriorFactorVector(keys.WORLD, world, _LOOSE_WORLD))
        return super().factors(leaving) + damping

    def covariance_keys(self, leaving: list[int]) -> list[int]:
        return [keys.WORLD]

    def review(self, leaving: list[int], covariance: Covariance) -> Evidence:
        if self._continued_m is not None:  # the first update may rescale the start's path
            self.shift(self._continued_m - self._p_world_of(self.measurements.numbers[-1]))
        self.lag_m, self._continued_m = np.zeros(3), None
        if self._predicted_m is not None and not self.measured.any():
            before, after = map(self._p_world_of, self.measurements.numbers[-2:])
            step_m = _EASED_M + _EASED_SHARE * np.linalg.norm(after - before)
            lag_m = self._predicted_m - after
            self.lag_m = lag_m * (1 - step_m / max(np.linalg.norm(lag_m), step_m))
        return Evidence()

    def _p_world_of(self, number: int) -> np.ndarray:
        T_world_local = self.datum.T_datum_local(self.variables.values)
        return moved(T_world_local, self.variables.motion(number).position())

    def _first_pose_in_world(self, values: gtsam.Values) -> Linearisation:
        error, by_pose = gauge_error(values.atPose3(keys.pose(0)).matrix(), self._T_world_first)
        return error - values.atVector(keys.WORLD), [by_pose, -np.eye(4)]
