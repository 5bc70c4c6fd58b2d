"""Camera poses of all the window's frames, as functions of its keyframes.

A frame between two keyframes has no variable of its own. The IMU gives the shape of the path
between them, far more precisely than a camera measures it, and the two keyframes pin its ends.
"""

from dataclasses import dataclass

import numpy as np

from vio_gtsam._estimator.graph.measurements import Measurements
from vio_gtsam._estimator.graph.variables import Variables
from vio_gtsam._factors import keys
from vio_gtsam._factors.elimination import ViewJacobians
from vio_gtsam._factors.imu import matrix_entries
from vio_gtsam._factors.track_kernels import ViewMotion
from vio_gtsam._geometry import (
    GRAVITY_M_S2,
    UP,
    adjoint,
    exp_so3,
    log_so3,
    rotated,
    skew,
    transposed,
)


@dataclass(frozen=True)
class Views:
    """One view per frame and camera: view = frame row × cameras + camera."""

    motion: ViewMotion  # with centres from `origin_m`
    origin_m: np.ndarray  # (3,) twists turn about it; one nearby keeps their digits
    p_body: np.ndarray  # (V, 3) from `origin_m`
    slot: np.ndarray  # (V,) the place in the window of the keyframe at or before the view
    newness: np.ndarray  # (V,) from 0 at the keyframe before the newest to 1 at that
    by_gyro_matrix: np.ndarray  # (V, 6, 6) of the attitude and the position, in world axes


def views_of(measurements: Measurements, variables: Variables) -> Views:
    rows, numbers, cameras = measurements.rows, measurements.numbers, measurements.cameras
    slot, T_world_body = np.searchsorted(numbers, rows["keyframe"]), variables.T_world_body(numbers)
    v_world = np.array([variables.values.atVector(keys.velocity(number)) for number in numbers])
    accel_bias = np.array([variables.bias(number).accelerometer() for number in numbers])
    R, p, v = _body_motion(rows, slot, T_world_body, v_world, accel_bias)
    error = _bump(rows)[:, None] * variables.midway_errors([n + 1 for n in numbers])[slot]
    by_entries = T_world_body[slot, None, :3, :3] @ rows["by_entries"].reshape(-1, 2, 3, 15)
    by_entries = by_entries.reshape(-1, 6, 15)
    error += rotated(by_entries, matrix_entries(variables.values) - rows["entries"])
    origin_m, T_body_cam = T_world_body[-1, :3, 3], variables.T_body_cam

    late_s = (variables.time_offset_s(rows["t_ns"]) - rows["offset_s"])[:, None]
    turn = (rows["gyro_rad_s"] + rows["gyro_rad_s2"] * late_s / 2) * late_s
    R, p = exp_so3(error[:, :3]) @ R @ exp_so3(turn), p + error[:, 3:] + v * late_s - origin_m
    turn_rate = rotated(R, rows["gyro_rad_s"] + rows["gyro_rad_s2"] * late_s)
    lever_m = rotated(R[:, None], T_body_cam[:, :3, 3])
    motion = ViewMotion(
        (R[:, None] @ T_body_cam[:, :3, :3]).reshape(-1, 3, 3),
        (p[:, None] + lever_m).reshape(-1, 3),
        (v[:, None] + rotated(skew(turn_rate)[:, None], lever_m)).reshape(-1, 3),
        turn_rate.repeat(cameras, axis=0),
        rotated(R, rows["gyro_rad_s2"]).repeat(cameras, axis=0),
    )
    by_frame = p, slot, (slot + rows["share"] - len(numbers) + 2).clip(0), by_entries[..., :6]
    return Views(motion, origin_m, *(array.repeat(cameras, axis=0) for array in by_frame))


def view_jacobians(
    views: Views, measurements: Measurements, variables: Variables
) -> tuple[dict[int, slice], ViewJacobians]:
    """The columns of the variables that the views depend on, poses first, and how they do.

    The poses' unknowns are world twists. A last column stands for the errors themselves.
    """
    numbers, cameras, motion = measurements.numbers, measurements.cameras, views.motion
    rows, camera = (
        measurements.rows[["share", "t_ns"]].repeat(cameras),
        np.arange(len(views.slot)) % cameras,
    )
    midway = [keys.midway_error(number + 1) for number in numbers]
    extrinsics, lenses = ([kind(c) for c in range(cameras)] for kind in (keys.extrinsic, keys.lens))
    unknowns = [*map(keys.pose, numbers), *filter(variables.values.exists, midway)]
    unknowns += [
        *extrinsics,
        keys.TIME_OFFSET,
        keys.CLOCK_DRIFT,
        keys.READOUT,
        keys.GYRO_MATRIX,
        *lenses,
    ]
    columns = keys.columns(unknowns, variables.values)

    midway_columns = np.array([columns[key].start if key in columns else 0 for key in midway])
    left = np.minimum(views.slot, len(numbers) - 2)
    share = (rows["share"] + views.slot - left)[:, None, None]
    about_body = adjoint(np.broadcast_to(np.eye(3), motion.R_world_cam.shape), views.p_body)
    by_extrinsic = adjoint(motion.R_world_cam, motion.centre)
    linear_m_s = motion.velocity + rotated(skew(motion.centre), motion.turn_rate)
    twist_per_s = np.hstack([motion.turn_rate, linear_m_s])[..., None]
    blocks = [  # each a Jacobian (V, 6, n) and its first column (V,)
        ((1 - share) * np.eye(6), 6 * left),
        (share * np.eye(6), 6 * left + 6),
        (_bump(rows)[:, None, None] * about_body, midway_columns[left]),
        (by_extrinsic[::cameras].repeat(cameras, axis=0), columns[extrinsics[0]].start),
        (about_body @ views.by_gyro_matrix, columns[keys.GYRO_MATRIX].start),
        (twist_per_s, columns[keys.TIME_OFFSET].start),
        (
            twist_per_s * variables.elapsed_s(rows["t_ns"])[:, None, None],
            columns[keys.CLOCK_DRIFT].start,
        ),
    ]
    if cameras > 1:
        blocks.append((by_extrinsic * (camera > 0)[:, None, None], columns[extrinsics[1]].start))

    count, error_column = len(camera), columns[lenses[-1]].stop
    direct = [
        [columns[keys.READOUT].start, *range(error_column)[columns[key]], error_column]
        for key in lenses
    ]
    return columns, ViewJacobians(
        np.concatenate([J for J, _ in blocks], axis=2),
        np.hstack(
            [np.full(count, first)[:, None] + np.arange(J.shape[2]) for J, first in blocks]
        ).astype(np.uint64),
        np.array(direct, np.uint64)[camera],
    )


def _bump(rows: np.ndarray) -> np.ndarray:
    """(F,) the share of its segment's midway error that each frame has."""
    return 4 * rows["share"] * (1 - rows["share"])


def _body_motion(
    rows: np.ndarray, slot: np.ndarray, T: np.ndarray, v: np.ndarray, accel_bias: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """R (F, 3, 3), p (F, 3) and v (F, 3) of the body at each frame, from the keyframes' states."""
    before, after = T[slot], T[np.minimum(slot + 1, len(T) - 1)]
    R_before, gravity = before[:, :3, :3], GRAVITY_M_S2 * UP
    share, off_chord_s2 = rows["share"][:, None], rows["off_chord_s2"][:, None]
    misclosure = log_so3(after[:, :3, :3] @ transposed(R_before @ rows["gamma_end"]))
    R = exp_so3(share * misclosure) @ R_before @ rows["gamma"]
    chord = (1 - share) * before[:, :3, 3] + share * after[:, :3, 3]
    off_chord = rotated(R_before, rows["off_chord_m"] - off_chord_s2 * accel_bias[slot])
    v = v[slot] + rotated(R_before, rows["beta"]) - rows["t_s"][:, None] * gravity
    return R, chord + off_chord - off_chord_s2 * gravity, v
