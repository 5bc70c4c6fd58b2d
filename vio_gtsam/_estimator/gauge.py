"""The gauge: global position and yaw, which no camera or IMU can tell.

A window that is tied to the start only through its marginal prior grows ill-conditioned as drift
accumulates. So the window lives in a local frame, held by damping on its oldest pose, and the world
frame is a 4-DoF variable of its own that the gauge factor ties to the first keyframe. The solution
is the same, but the uncertain quantity has its own rows and every pivot stays healthy.
Gauge vectors are ordered yaw, x, y, z.
"""

import gtsam
import numpy as np

from vio_gtsam._config.estimator import GaugeSettings
from vio_gtsam._factors import keys
from vio_gtsam._factors.adapters import Linearisation, custom_factor
from vio_gtsam._geometry import UP, exp_so3, nearest_yaw_rad, skew, transform

_LOOSE_WORLD_SIGMAS = np.array([1.0, 100.0, 100.0, 100.0])
# iSAM2 solves a hard constraint well, but its marginals read the constrained rows as unit noise.
_AS_GOOD_AS_FIXED = gtsam.noiseModel.Isotropic.Sigma(4, 1e-7)


def gauge_error(T_world_body: np.ndarray, T_reference: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Yaw about the world's z and position, from a reference pose (4,), and the Jacobian (4, 6)."""
    R = T_world_body[:3, :3]
    turn = R @ T_reference[:3, :3].T
    yaw = nearest_yaw_rad(turn)
    jacobian = np.zeros((4, 6))
    jacobian[0, :3], jacobian[1:, 3:] = (turn[:, 2] + UP) / (1 + turn[2, 2]) @ R, R
    return np.append(yaw, T_world_body[:3, 3] - T_reference[:3, 3]), jacobian


def nullspace(T_world_body: np.ndarray, v_world: np.ndarray, pivot_m: np.ndarray) -> np.ndarray:
    """(9, 4): how a Pose3 tangent and a velocity follow a yaw about `pivot_m` and a translation."""
    R_body_world, yaw = T_world_body[:3, :3].T, skew(UP)
    basis = np.zeros((9, 4))
    basis[:3, 0] = R_body_world[:, 2]
    basis[3:6, 0] = R_body_world @ yaw @ (T_world_body[:3, 3] - pivot_m)
    basis[3:6, 1:] = R_body_world
    basis[6:, 0] = yaw @ v_world
    return basis


def gauge_noise(settings: GaugeSettings) -> gtsam.noiseModel.Base | None:
    """The noise model of the gauge factor; None where there is no such factor."""
    if settings.is_free:
        return None
    if settings.mode == "fixed":
        return gtsam.noiseModel.Constrained.All(4)
    return gtsam.noiseModel.Isotropic.Precision(4, settings.prior_weight)


def gauge_factor(
    pose: int, T_reference: np.ndarray, noise: gtsam.noiseModel.Base, world: int | None = None
) -> gtsam.NonlinearFactor:
    """Holds a pose's yaw and position at the reference, which the variable `world` may move."""

    def residual(values: gtsam.Values) -> Linearisation:
        error, by_pose = gauge_error(values.atPose3(pose).matrix(), T_reference)
        if world is None:
            return error, [by_pose]
        return error - values.atVector(world), [by_pose, -np.eye(4)]

    return custom_factor([pose] if world is None else [pose, world], noise, residual)


class Gauge:
    """Relates the window's local frame to the world. The two coincide at the start.

    After a loss of tracking the world is already chosen, and `doubt` (4, 4) says how well the
    first pose is known in it.
    """

    def __init__(
        self, settings: GaugeSettings, T_world_first: np.ndarray, doubt: np.ndarray | None = None
    ) -> None:
        if doubt is not None:
            self._noise = gtsam.noiseModel.Gaussian.Covariance(doubt)
        else:
            self._noise = _AS_GOOD_AS_FIXED if settings.mode == "fixed" else gauge_noise(settings)
        self._damping = gtsam.noiseModel.Isotropic.Precision(4, settings.damping_weight)
        self._T_world_first = T_world_first
        self.has_absolute_measurements = False

    @property
    def is_tied(self) -> bool:
        """Whether anything relates the two frames. If not, covariances are local."""
        return self._noise is not None or self.has_absolute_measurements

    def first_factors(self, keyframe: int) -> list[gtsam.NonlinearFactor]:
        if self._noise is None:
            return []
        return [gauge_factor(keys.pose(keyframe), self._T_world_first, self._noise, keys.WORLD)]

    def damping(self, keyframe: int, latest: gtsam.Values) -> list[gtsam.NonlinearFactor]:
        """Centred on the latest estimate and never marginalised, these only pick the step."""
        pose = keys.pose(keyframe)
        factors = [gauge_factor(pose, latest.atPose3(pose).matrix(), self._damping)]
        if self._noise is None:
            loose = gtsam.noiseModel.Diagonal.Sigmas(_LOOSE_WORLD_SIGMAS)
            factors.append(gtsam.PriorFactorVector(keys.WORLD, latest.atVector(keys.WORLD), loose))
        return factors

    def pivot_m(self, values: gtsam.Values) -> np.ndarray:
        """The point of the local frame about which the world's yaw turns."""
        return self._T_world_first[:3, 3] + values.atVector(keys.WORLD)[1:]

    def T_world_local(self, values: gtsam.Values) -> np.ndarray:
        R = exp_so3(-values.atVector(keys.WORLD)[0] * UP)
        return transform(R, self._T_world_first[:3, 3] - R @ self.pivot_m(values))
