"""The way from each keyframe to the next, by the wheels and by the estimate, and their difference.

It has four rows: ahead, to the side, up, and the turn. Without readings only the two middle ones
are left: the vehicle neither slides nor lifts off.
"""

from typing import NamedTuple

import numpy as np

from vio_gtsam._estimator.graph.measurements import Measurements
from vio_gtsam._estimator.graph.sensor import ErrorRows
from vio_gtsam._estimator.graph.variables import Variables
from vio_gtsam._estimator.sensors.wheels.log import WheelLog
from vio_gtsam._estimator.sensors.wheels.mounting import WheelCalibration
from vio_gtsam._factors import keys
from vio_gtsam._factors.aiding import wheel_residual
from vio_gtsam._geometry import log_so3, rotated, skew, transposed, unit

AHEAD, TURN = 0, 3
_CREEPING_M = 0.03  # a shorter step has no direction of its own
_LEAST_TURN_RAD = 0.02


class Stretches(NamedTuple):
    """The n of a window."""

    slot: np.ndarray  # (n,) of the earlier keyframe
    span_ns: np.ndarray  # (n, 2)
    measured: np.ndarray  # (n, 2) metres rolled and radians turned, or NaN
    rolled_m: np.ndarray  # (n, 3, 3) ∫ R_iᵀ R(t) ds, by the readings or else by the estimate
    step_m: np.ndarray  # (n, 3) in the earlier body's axes
    turn_rad: np.ndarray  # (n, 3)
    T: np.ndarray  # (K, 4, 4) of all keyframes, with positions from `origin_m`
    v_body: np.ndarray  # (K, 3)
    origin_m: np.ndarray


def stretches_of(
    measurements: Measurements, variables: Variables, log: WheelLog, wheels: WheelCalibration
) -> Stretches:
    rows, numbers = measurements.rows, np.array(measurements.numbers)
    slot, T = (
        (numbers[1:] - numbers[:-1] == 1).nonzero()[0],
        variables.T_world_body(measurements.numbers),
    )
    v = np.array([variables.values.atVector(keys.velocity(n)) for n in measurements.numbers])
    origin_m, R_body_world = T[-1, :3, 3].copy(), transposed(T[:, :3, :3])
    T[:, :3, 3] -= origin_m
    R_ij = R_body_world[slot] @ T[slot + 1, :3, :3]
    step_m = rotated(R_body_world[slot], T[slot + 1, :3, 3] - T[slot, :3, 3])

    # Each is summed over the steps from one frame to the next.
    t_ns, R_before = rows["t_imu_ns"], rows["gamma"][:-1]
    own_rows, R_after = rows["keyframe"].searchsorted(numbers), rows["gamma"][1:].copy()
    R_after[own_rows[slot + 1] - 1] = R_ij
    span_ns = t_ns[own_rows[slot[:, None] + (0, 1)]]
    steps = log.between(t_ns + round(wheels.delay_s * 1e9))
    measured = np.add.reduceat(steps, own_rows[:-1])[slot]
    R_midway, step_ns = (R_before + R_after) / 2, t_ns[1:] - t_ns[:-1]
    rolled_m = np.add.reduceat(R_midway * steps[:, :1, None], own_rows[:-1])[slot]
    if np.count_nonzero(is_unread := np.isnan(measured[:, 0])):
        mean_R = np.add.reduceat(R_midway * step_ns[:, None, None], own_rows[:-1])[slot]
        metres_per_ns = step_m @ wheels.R_body_wheels[:, 0] / (span_ns[:, 1] - span_ns[:, 0])
        rolled_m[is_unread] = (mean_R * metres_per_ns[:, None, None])[is_unread]
    motion = step_m, log_so3(R_ij), T, rotated(R_body_world, v), origin_m
    return Stretches(slot, span_ns, measured, rolled_m, *motion)


def linearised(
    stretches: Stretches, wheels: WheelCalibration, by_keys: tuple[int, ...]
) -> ErrorRows:
    """The weight is 1 for the rows that say something, and 0 for the others."""
    slot, forward, up = stretches.slot, wheels.forward, wheels.R_body_wheels[:, 2]
    count, T_j, is_read = len(slot), stretches.T[slot + 1], np.isfinite(stretches.measured)
    metres, radians = np.where(is_read, stretches.measured, 0.0).T
    rolling = wheel_residual(stretches.T[slot], T_j, stretches.rolled_m, forward, wheels.axle_m)

    # Across the step as it is estimated. Otherwise a shorter step would seem to slide less.
    axes, sign = np.zeros((count, 4, 3)), np.copysign(1.0, rolling.moved @ forward)[:, None]
    axes[:, 0] = unit(sign * rolling.moved + _CREEPING_M * forward)
    axes[:, 1] = unit(axes[:, 0] @ skew(-up) + 1e-9 * wheels.R_body_wheels[:, 1])
    axes[:, 2] = rotated(skew(axes[:, 0]), axes[:, 1])
    error, by_later = rotated(axes, rolling.error), axes @ rolling.by_twist
    by_forward, by_axle = axes @ rolling.by_forward @ wheels.R_body_wheels, axes @ rolling.by_axle
    weight = np.ones((count, 4))
    weight[:, (AHEAD, TURN)] = is_read
    if not wheels.is_mounted:  # only a standstill means the same in any axes
        weight *= (is_read[:, 0] & (metres == 0) & (radians == 0))[:, None]
        up = T_j[-1, 2, :3]

    by_yaw, by_delay, turn_rad = (
        np.zeros((count, 4, 2)),
        np.zeros((count, 4, 1)),
        stretches.turn_rad @ up,
    )
    error[:, TURN] = wheels.yaw_scale * turn_rad + wheels.veer_rad_m * metres - radians
    by_later[:, TURN, :3] = T_j[:, :3, :3] @ (wheels.yaw_scale * up)
    # Noise in a slope pulls on its variable. So a straight way says nothing of the yaw's scale, and
    # the delay goes by the estimated speeds.
    by_yaw[:, TURN, 0], by_yaw[:, TURN, 1] = turn_rad * (np.abs(turn_rad) > _LEAST_TURN_RAD), metres
    speeds_m_s = stretches.v_body @ (forward / (forward @ forward))
    by_delay[:, AHEAD, 0] = speeds_m_s[slot] - speeds_m_s[slot + 1]

    by_twists, each = np.zeros((count, 4, len(stretches.T), 6)), np.arange(count)
    by_twists[each, :, slot + 1], by_twists[each, :, slot] = by_later, -by_later
    by_variable = dict(zip(by_keys, (by_forward, by_axle, by_delay, by_yaw), strict=False))
    return ErrorRows(error, by_twists, stretches.origin_m, by_variable, weight)
