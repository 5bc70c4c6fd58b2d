"""The cameras at their exposures, as functions of the keyframes and the calibration."""

from dataclasses import dataclass

import gtsam
import numpy as np

from vio_gtsam._estimator.graph.instants import instants_at
from vio_gtsam._estimator.graph.measurements import Measurements
from vio_gtsam._estimator.graph.variables import Variables
from vio_gtsam._estimator.sensors.vision.calibration import extrinsics
from vio_gtsam._estimator.sensors.vision.tracks import Tracks
from vio_gtsam._factors import keys
from vio_gtsam._factors.elimination import LENS_PARAMETERS, ViewJacobians
from vio_gtsam._factors.track_kernels import ViewMotion
from vio_gtsam._geometry import adjoint, rotated, skew


@dataclass(frozen=True)
class Views:
    motion: ViewMotion  # with centres from `origin_m`
    origin_m: np.ndarray  # (3,) twists turn about it; one nearby keeps their digits
    p_body: np.ndarray  # (V, 3) from `origin_m`
    slot: np.ndarray  # (V,) the place in the window of the keyframe at or before the view
    share: np.ndarray  # (V,) of the way to the next keyframe
    elapsed_s: np.ndarray  # (V,) since the first keyframe
    newness: np.ndarray  # (V,) from 0 at the keyframe before the newest to 1 at that
    is_newest: np.ndarray  # (V,) its camera's last, and a recent one
    by_gyro_matrix: np.ndarray  # (V, 6, 6) of the attitude and the position, in world axes
    T_first_cam: np.ndarray  # (cameras, 4, 4)


def midway_errors(values: gtsam.Values, rows: np.ndarray, numbers: list[int]) -> np.ndarray:
    """(F, 6): each frame's share of the IMU's error between its keyframes, where that is known."""
    wanted = (keys.midway_error(number + 1) for number in numbers)
    errors = np.array([values.atVector(k) if values.exists(k) else np.zeros(6) for k in wanted])
    return _bump(rows["share"])[:, None] * errors[np.searchsorted(numbers, rows["keyframe"])]


def views_of(tracks: Tracks, measurements: Measurements, variables: Variables) -> Views:
    rows, numbers, values = (
        measurements.rows[tracks.view_row],
        measurements.numbers,
        variables.values,
    )
    camera, others = tracks.view_camera, range(1, len(variables.rig.cameras))
    extra_s = np.array([0.0, *(values.atVector(keys.time_offset(c))[0] for c in others)])
    late_s = variables.time_offset_s(rows["t_ns"]) + extra_s[camera] - rows["offset_s"]
    body = instants_at(rows, late_s, numbers, values, midway_errors(values, rows, numbers))
    origin_m = values.atPose3(keys.pose(numbers[-1])).translation()
    T_body_cam, p = extrinsics(values, len(extra_s)), body.p - origin_m
    lever_m = rotated(body.R, T_body_cam[camera, :3, 3])
    motion = ViewMotion(
        body.R @ T_body_cam[camera, :3, :3],
        p + lever_m,
        body.v + rotated(skew(body.turn_rate), lever_m),
        body.turn_rate,
        body.turn_acceleration,
        camera,
    )
    newness, is_last = (
        (body.slot + body.share - len(numbers) + 2).clip(0),
        np.zeros(len(rows), bool),
    )
    is_last[[*dict(zip(camera.tolist(), range(len(rows)), strict=True)).values()]] = True
    elapsed_s = variables.elapsed_s(rows["t_ns"])
    timing = body.slot, body.share, elapsed_s, newness, is_last & (newness > 0)
    T_first_cam = np.linalg.solve(T_body_cam[0], T_body_cam)
    return Views(motion, origin_m, p, *timing, body.by_entries[..., :6], T_first_cam)


def view_jacobians(
    views: Views, numbers: list[int], values: gtsam.Values
) -> tuple[dict[int, slice], ViewJacobians]:
    """The columns of the variables that the views depend on, poses first, and how they do.

    The poses' unknowns are world twists. A last column stands for the errors themselves.
    """
    motion, camera, cameras = views.motion, views.motion.camera, range(len(views.T_first_cam))
    midway = [keys.midway_error(number + 1) for number in numbers]
    parts = keys.extrinsic, keys.time_offset, keys.readout, keys.lens
    unknowns = [*map(keys.pose, numbers), *filter(values.exists, midway)]
    unknowns += [keys.CLOCK_DRIFT, keys.GYRO_MATRIX, *(part(c) for c in cameras for part in parts)]
    columns = keys.columns(unknowns, values)
    extrinsic, offset, readout, lens = (
        np.array([columns[part(c)].start for c in cameras]) for part in parts
    )

    midway_columns = np.array([columns[key].start if key in columns else 0 for key in midway])
    left = np.minimum(views.slot, len(numbers) - 2)
    share = (views.share + views.slot - left)[:, None, None]
    bump = _bump(views.share) * (midway_columns[left] > 0)
    about_body = adjoint(np.broadcast_to(np.eye(3), motion.R_world_cam.shape), views.p_body)
    by_extrinsic = adjoint(motion.R_world_cam, motion.centre)
    T_cam_first = np.linalg.inv(views.T_first_cam)
    by_first = adjoint(T_cam_first[:, :3, :3], T_cam_first[:, :3, 3])[camera]
    linear_m_s = motion.velocity + rotated(skew(motion.centre), motion.turn_rate)
    twist_per_s = np.hstack([motion.turn_rate, linear_m_s])[..., None]
    blocks = [  # each a Jacobian (V, 6, n) and its first column (V,)
        ((1 - share) * np.eye(6), 6 * left),
        (share * np.eye(6), 6 * left + 6),
        (bump[:, None, None] * about_body, midway_columns[left]),
        (by_extrinsic @ by_first, extrinsic[0]),
        (about_body @ views.by_gyro_matrix, columns[keys.GYRO_MATRIX].start),
        (twist_per_s, offset[0]),
        (twist_per_s * views.elapsed_s[:, None, None], columns[keys.CLOCK_DRIFT].start),
    ]
    if len(cameras) > 1:  # the first camera has the second's columns, so that a pair shares all
        other, is_other = np.maximum(camera, 1), (camera > 0)[:, None, None]
        blocks += [(by_extrinsic * is_other, extrinsic[other])]
        blocks += [(twist_per_s * is_other, offset[other])]

    error = np.full(len(cameras), lens[-1] + LENS_PARAMETERS)
    direct = np.column_stack([readout, lens[:, None] + np.arange(LENS_PARAMETERS), error])
    return columns, ViewJacobians(
        np.concatenate([J for J, _ in blocks], axis=2),
        np.hstack(
            [np.full(len(camera), first)[:, None] + np.arange(J.shape[2]) for J, first in blocks]
        ).astype(np.uint64),
        direct.astype(np.uint64)[camera],
    )


def _bump(share: np.ndarray) -> np.ndarray:
    return 4 * share * (1 - share)
