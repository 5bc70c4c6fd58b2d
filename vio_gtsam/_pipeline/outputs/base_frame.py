"""Poses and twists of another frame on the rig, such as base_link. Both are in ROS's order."""

import numpy as np

from vio_gtsam._config.schema import OutputSettings
from vio_gtsam._estimator.sensors.imu.propagation import Prediction
from vio_gtsam._geometry import nearest_rotation, skew, transform

_IDENTITY = np.eye(6)


def T_body_base_of(settings: OutputSettings) -> np.ndarray:
    if settings.T_body_base is None:
        return np.eye(4)
    T = np.array(settings.T_body_base)
    return transform(nearest_rotation(T[:3, :3]), T[:3, 3])


def base_pose(
    T_world_body: np.ndarray, covariance: np.ndarray, T_body_base: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """T_world_base, and its covariance (6, 6): x, y, z, then rotation about the world's axes."""
    jacobian = _IDENTITY.copy()
    jacobian[:3, 3:] = -skew(T_world_body[:3, :3] @ T_body_base[:3, 3])
    return T_world_body @ T_body_base, jacobian @ covariance @ jacobian.T


def base_twist(prediction: Prediction, T_body_base: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The base's linear, then angular velocity (6,) in its own axes, and their covariance."""
    state, R_base_body = prediction.state, T_body_base[:3, :3].T
    v_body = state.v_world_m_s @ state.T_world_body[:3, :3]
    by_rate = np.concatenate([R_base_body @ skew(-T_body_base[:3, 3]), R_base_body])
    twist = by_rate @ prediction.gyro_rad_s
    twist[:3] += R_base_body @ v_body
    jacobian = np.zeros((6, 15))
    jacobian[:3, :3], jacobian[:3, 6:9] = R_base_body @ skew(v_body), R_base_body
    jacobian[:, 12:] = -by_rate
    noise = prediction.gyro_variance * by_rate @ by_rate.T
    return twist, jacobian @ prediction.covariance @ jacobian.T + noise
