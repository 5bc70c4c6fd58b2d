"""Priors on one keyframe. They are stated in the body frame, so they say nothing of the gauge."""

import gtsam
import numpy as np

from vio_gtsam._factors import keys
from vio_gtsam._factors.adapters import Linearisation, custom_factor
from vio_gtsam._geometry import skew, tangent_basis


def tilt_prior(keyframe: int, R_world_body: np.ndarray, sigma_rad: float) -> gtsam.NonlinearFactor:
    """On the direction of gravity: roll and pitch."""
    across_up = tangent_basis(R_world_body[2])[:, :2].T

    def residual(values: gtsam.Values) -> Linearisation:
        up_body = values.atPose3(keys.pose(keyframe)).matrix()[2, :3]
        return across_up @ up_body, [np.hstack([across_up @ skew(up_body), np.zeros((2, 3))])]

    noise = gtsam.noiseModel.Isotropic.Sigma(2, sigma_rad)
    return custom_factor([keys.pose(keyframe)], noise, residual)


def velocity_prior(
    keyframe: int, v_body_m_s: np.ndarray, sigma_m_s: float
) -> gtsam.NonlinearFactor:
    pose, velocity = keys.pose(keyframe), keys.velocity(keyframe)

    def residual(values: gtsam.Values) -> Linearisation:
        R_body_world = values.atPose3(pose).matrix()[:3, :3].T
        v_body = R_body_world @ values.atVector(velocity)
        return v_body - v_body_m_s, [np.hstack([skew(v_body), np.zeros((3, 3))]), R_body_world]

    return custom_factor([pose, velocity], gtsam.noiseModel.Isotropic.Sigma(3, sigma_m_s), residual)


def bias_prior(
    keyframe: int, bias: gtsam.imuBias.ConstantBias, accel_m_s2: float, gyro_rad_s: float
) -> gtsam.NonlinearFactor:
    noise = gtsam.noiseModel.Diagonal.Sigmas(np.repeat([accel_m_s2, gyro_rad_s], 3))
    return gtsam.PriorFactorConstantBias(keys.bias(keyframe), bias, noise)
