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
from vio_gtsam._factors.elimination import ViewJacobians
from vio_gtsam._factors.track_kernels import ViewMotion
from vio_gtsam._factors.vectors import (
    ZERO,
    Vector,
    axes_of,
    column_of,
    composed,
    cross,
    plus,
    row_of,
    scaled,
    set_column,
    transposed_axes,
    turned,
)
from vio_gtsam._geometry import rotated, skew
from vio_gtsam._jit import kernel, subkernel

# A view's unknowns: its keyframe, the IMU's error, the next keyframe, the first camera's extrinsic,
# the gyro's matrix, the time offset, its drift, and another camera's extrinsic and time offset.
_MIDWAY, _NEXT, _FIRST, _GYRO, _OFFSET, _DRIFT, _OWN = 6, 12, 18, 24, 30, 31, 32
_AXES = (1.0, 0.0, 0.0), (0.0, 1.0, 0.0), (0.0, 0.0, 1.0)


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
    """The columns of the variables that the views depend on, and how they do.

    The poses' unknowns are world twists. A last column stands for the errors themselves.
    """
    motion, cameras = views.motion, range(len(views.T_first_cam))
    path = [key for n in numbers for key in (keys.pose(n), keys.midway_error(n + 1))]
    parts = keys.extrinsic, keys.time_offset, keys.readout, keys.lens
    shared = [keys.CLOCK_DRIFT, keys.GYRO_MATRIX, *(part(c) for c in cameras for part in parts)]
    columns = keys.columns([*filter(values.exists, path), *shared], values)

    def of(*wanted: int) -> list[int]:
        return [k for key in wanted for k in range(columns[key].start, columns[key].stop)]

    # Where there is no variable for the IMU's error, the pose's columns get zeros in its place.
    stretches = [*zip(path[::2], path[1::2], path[2::2], strict=False)]
    has_midway = np.array([midway in columns for _, midway, _ in stretches])
    by_stretch = [of(i, m if m in columns else i, j) for i, m, j in stretches]
    first = of(keys.extrinsic(0), keys.GYRO_MATRIX, keys.TIME_OFFSET, keys.CLOCK_DRIFT)
    # The first camera has the second's columns too, so that a pair shares all.
    others = [of(keys.extrinsic(c), keys.time_offset(c)) for c in cameras[1:]] or [[]]
    by_camera = [first + others[max(c - 1, 0)] for c in cameras]
    error = columns[shared[-1]].stop
    direct = [[*of(keys.readout(c), keys.lens(c)), error] for c in cameras]

    left = np.minimum(views.slot, len(numbers) - 2)
    every = np.array(by_stretch, np.uint64)[left], np.array(by_camera, np.uint64)[motion.camera]
    by_unknown = np.zeros((len(left), 6, every[0].shape[1] + every[1].shape[1]))
    weights = (
        views.share + (views.slot - left),
        _bump(views.share) * has_midway[left],
        views.elapsed_s,
    )
    _fill_slopes(
        by_unknown, motion, views.p_body, views.by_gyro_matrix, views.T_first_cam, *weights
    )
    own = np.array(direct, np.uint64)[motion.camera]
    return columns, ViewJacobians(by_unknown, np.hstack(every), own, columns[shared[0]].start)


@kernel
def _fill_slopes(
    by_unknown: np.ndarray,
    motion: ViewMotion,
    p_body: np.ndarray,
    by_gyro_matrix: np.ndarray,
    T_first_cam: np.ndarray,
    share: np.ndarray,
    bump: np.ndarray,
    elapsed_s: np.ndarray,
) -> None:
    """Each view's twist (V, 6, K), by the unknowns in the order of the constants above."""
    for v in range(len(by_unknown)):
        J, body, camera = by_unknown[v], row_of(p_body, v), motion.camera[v]
        axes, centre = axes_of(motion.R_world_cam, v), row_of(motion.centre, v)
        in_first = axes_of(T_first_cam, camera)
        first_axes = composed(axes, transposed_axes(in_first))
        first_centre = plus(centre, -1.0, turned(first_axes, column_of(T_first_cam[camera], 0, 3)))
        rate, velocity = row_of(motion.turn_rate, v), row_of(motion.velocity, v)
        for k in range(3):
            J[k, k] = J[3 + k, 3 + k] = 1 - share[v]
            J[k, _NEXT + k] = J[3 + k, _NEXT + 3 + k] = share[v]
            _set_twist(J, _MIDWAY + k, scaled(bump[v], _AXES[k]), ZERO, body)
            J[3 + k, _MIDWAY + 3 + k] = bump[v]
            _set_twist(J, _FIRST + k, first_axes[k], ZERO, first_centre)
            _set_twist(J, _FIRST + 3 + k, ZERO, first_axes[k], ZERO)
            if camera:
                _set_twist(J, _OWN + k, axes[k], ZERO, centre)
                _set_twist(J, _OWN + 3 + k, ZERO, axes[k], ZERO)
        for k in range(6):
            turn, shift = column_of(by_gyro_matrix[v], 0, k), column_of(by_gyro_matrix[v], 3, k)
            _set_twist(J, _GYRO + k, turn, shift, body)
        _set_twist(J, _OFFSET, rate, velocity, centre)
        _set_twist(J, _DRIFT, scaled(elapsed_s[v], rate), scaled(elapsed_s[v], velocity), centre)
        if camera:
            _set_twist(J, _OWN + 6, rate, velocity, centre)


@subkernel
def _set_twist(J: np.ndarray, column: int, turn: Vector, shift: Vector, about: Vector) -> None:
    set_column(J, 0, column, turn)
    set_column(J, 3, column, plus(shift, 1.0, cross(about, turn)))


def _bump(share: np.ndarray) -> np.ndarray:
    return 4 * share * (1 - share)
