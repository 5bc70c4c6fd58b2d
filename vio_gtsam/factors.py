"""The factors of VINS-Mono, of fixes and wheels, and of the gauge, for a graph of your own.

Poses are `Pose3` (T_world_body, T_body_cam) in a world with z up. The Jacobians are analytic.
"""

import gtsam
import numpy as np
from numpy.typing import ArrayLike

from vio_gtsam._factors.adapters import Linearisation, custom_factor
from vio_gtsam._factors.aiding import fix_residual, level_twists, wheel_residual
from vio_gtsam._factors.imu import Preintegral, vins_imu_residual
from vio_gtsam._factors.observation import vins_visual_residual
from vio_gtsam._factors.priors import gauge_error
from vio_gtsam._geometry import UP, adjoint, exp_so3, inverse, transform, unit

__all__ = ["gauge_factor", "gnss_factor", "vins_imu_factor", "vins_visual_factor", "wheel_factor"]


def vins_imu_factor(
    pose_i: int,
    velocity_i: int,
    pose_j: int,
    velocity_j: int,
    bias_i: int,
    bias_j: int,
    pim: gtsam.PreintegratedCombinedMeasurements,
) -> gtsam.NonlinearFactor:
    """The 15-d VINS residual. It takes the arguments of GTSAM's `CombinedImuFactor`."""
    measured, states = (
        Preintegral.of(pim),
        ((pose_i, velocity_i, bias_i), (pose_j, velocity_j, bias_j)),
    )

    def residual(values: gtsam.Values) -> Linearisation:
        i, j = (
            (values.atPose3(pose), values.atVector(velocity), values.atConstantBias(bias).vector())
            for pose, velocity, bias in states
        )
        return vins_imu_residual(measured, *i, *j)

    noise = gtsam.noiseModel.Gaussian.Covariance(measured.covariance, False)
    return custom_factor([*states[0], *states[1]], noise, residual)


def vins_visual_factor(
    pose_i: int,
    pose_j: int,
    extrinsic: int,
    inverse_depth: int,
    bearing_i: ArrayLike,
    bearing_j: ArrayLike,
    noise: gtsam.noiseModel.Base,
) -> gtsam.NonlinearFactor:
    """The error (2,) in radians of a landmark seen along `bearing_i`, and again along `bearing_j`.

    The variable `inverse_depth` is a vector (1,): one over the distance from camera i.
    """
    m_i, u_j = unit(np.array([bearing_i, bearing_j], float))

    def residual(values: gtsam.Values) -> Linearisation:
        T_i, T_j, T_body_cam = (values.atPose3(key).matrix() for key in (pose_i, pose_j, extrinsic))
        error, (by_i, by_cam_i, by_j, by_cam_j, by_depth) = vins_visual_residual(
            T_i, T_body_cam, T_j, T_body_cam, values.atVector(inverse_depth), m_i, u_j
        )
        return error, [by_i, by_j, by_cam_i + by_cam_j, by_depth]

    return custom_factor([pose_i, pose_j, extrinsic, inverse_depth], noise, residual)


def gnss_factor(
    pose: int,
    velocity: int,
    earth: int,
    antenna: int,
    delay: int,
    p_enu_m: ArrayLike,
    noise: gtsam.noiseModel.Base,
) -> gtsam.NonlinearFactor:
    """The error (3,) of a fix in east, north and up, on the state at the fix's stamp.

    `earth` (4,) is the yaw and the origin of those axes in the world. `antenna` (3,) is in the
    body's frame, and `delay` (1,) is the seconds by which the stamp is late.
    """
    measured_m = np.array([p_enu_m], float)

    def residual(values: gtsam.Values) -> Linearisation:
        T, v = values.atPose3(pose).matrix(), values.atVector(velocity)
        (yaw_rad, *origin_m), (delay_s,) = values.atVector(earth), values.atVector(delay)
        T_enu_world = inverse(transform(exp_so3(yaw_rad * UP), np.array(origin_m)))
        R, p = T[:3, :3], T[:3, 3] - v * delay_s
        (error,), (by_twist,), (by_antenna,) = fix_residual(
            R[None], p[None], T_enu_world, values.atVector(antenna), measured_m
        )
        by_earth, R_enu_world = -by_twist @ level_twists(np.array(origin_m)), T_enu_world[:3, :3]
        by_pose, by_delay = by_twist @ adjoint(R, p), -R_enu_world @ v[:, None]
        return error, [by_pose, -delay_s * R_enu_world, by_earth, by_antenna, by_delay]

    return custom_factor([pose, velocity, earth, antenna, delay], noise, residual)


def wheel_factor(
    pose_i: int,
    pose_j: int,
    forward: int,
    axle: int,
    rolled_m: ArrayLike,
    noise: gtsam.noiseModel.Base,
) -> gtsam.NonlinearFactor:
    """The error (3,) in body i's axes of a vehicle that has rolled from pose i to pose j.

    `forward` (3,) is the body's step for each metre that the wheels measure, and `axle` (3,) is
    their middle; both are in the body's frame. `rolled_m` is the distance measured, if the way was
    straight. Otherwise it is the sum (3, 3) of each small distance times the turn R_iᵀ R(t) so far.
    """
    rolled = np.array(rolled_m, float)
    rolled = rolled * np.eye(3) if rolled.ndim == 0 else rolled

    def residual(values: gtsam.Values) -> Linearisation:
        T_i, T_j = values.atPose3(pose_i).matrix(), values.atPose3(pose_j).matrix()
        (error,), (by_twist,), (by_forward,), (by_axle,), _ = wheel_residual(
            T_i[None], T_j[None], rolled[None], values.atVector(forward), values.atVector(axle)
        )
        by_i, by_j = (by_twist @ adjoint(T[:3, :3], T[:3, 3]) for T in (T_i, T_j))
        return error, [-by_i, by_j, by_forward, by_axle]

    return custom_factor([pose_i, pose_j, forward, axle], noise, residual)


def gauge_factor(
    pose: int, reference: gtsam.Pose3, noise: gtsam.noiseModel.Base
) -> gtsam.NonlinearFactor:
    """Holds a pose's yaw about the world's z, and its x, y and z. Roll and pitch stay free."""
    T_reference = reference.matrix()

    def residual(values: gtsam.Values) -> Linearisation:
        error, by_pose = gauge_error(values.atPose3(pose).matrix(), T_reference)
        return error, [by_pose]

    return custom_factor([pose], noise, residual)
