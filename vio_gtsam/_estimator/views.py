"""Camera poses of all the window's frames, as functions of its keyframes.

A frame between two keyframes has no variable of its own. The IMU gives the shape of the path
between them, far more precisely than a camera measures it, and the two keyframes pin its ends.
"""

from dataclasses import dataclass

import numpy as np

from vio_gtsam._estimator.frames import Frame
from vio_gtsam._estimator.segment import Delta
from vio_gtsam._factors.track_kernels import ViewTwists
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

# One row per frame. α, β and γ run from the keyframe before it; T is the time to the next.
FRAME_ROW = np.dtype(
    [
        ("keyframe", np.int64),
        ("t_s", float),
        ("share", float),  # t / T
        ("sag_s2", float),  # ½ t (t − T): the distance from the chord per unit of acceleration
        ("bend_m", float, 3),  # α(t) − share·α(T), as if the accelerometer had no bias
        ("beta", float, 3),
        ("gamma", float, (3, 3)),
        ("gamma_end", float, (3, 3)),  # γ(T)
        ("gyro_rad_s", float, 3),
        ("offset_s", float),  # the time offset that placed this frame on the IMU's clock
    ]
)
_AT_KEYFRAME = Delta(0.0, np.eye(3), np.zeros(3), np.zeros(3))
_RATE_STEPS = 3  # the rate at a frame is a mean of so many steps, against vibration


def frame_row(
    keyframe: int,
    frame: Frame,
    bias: np.ndarray,
    delta: Delta = _AT_KEYFRAME,
    end: Delta = _AT_KEYFRAME,
) -> tuple:
    share = delta.dt_s / end.dt_s if delta.dt_s else 0.0
    sag_s2 = delta.dt_s * (delta.dt_s - end.dt_s) / 2
    bend_m = delta.alpha - share * end.alpha + sag_s2 * bias[:3]
    recent = frame.steps.gyro_rad_s[-_RATE_STEPS:]
    gyro_rad_s = recent.sum(0) / len(recent) - bias[3:]
    offset_s = (frame.t_imu_ns - frame.t_ns) * 1e-9
    motion = (delta.dt_s, share, sag_s2, bend_m, delta.beta, delta.gamma, end.gamma)
    return (keyframe, *motion, gyro_rad_s, offset_s)


@dataclass(frozen=True)
class KeyframeStates:
    number: np.ndarray  # (K,)
    R: np.ndarray  # (K, 3, 3)
    p: np.ndarray  # (K, 3)
    v: np.ndarray  # (K, 3)
    accel_bias: np.ndarray  # (K, 3)


@dataclass(frozen=True)
class Views:
    """One view per frame and camera: view = frame row × cameras + camera."""

    R_world_cam: np.ndarray  # (V, 3, 3)
    centre_m: np.ndarray  # (V, 3), from `origin_m`
    origin_m: np.ndarray  # (3,) twists turn about it; one nearby keeps their digits
    slot: np.ndarray  # (V,) the place in the window of the keyframe at or before the view
    twists: ViewTwists


def views_of(
    rows: np.ndarray, states: KeyframeStates, T_body_cam: np.ndarray, time_offset_s: float
) -> Views:
    cameras, newest = len(T_body_cam), len(states.number) - 1
    slot = states.number.searchsorted(rows["keyframe"])
    R, p, v = _body_motion(rows, states, slot)
    origin_m = states.p[-1]
    late_s = time_offset_s - rows["offset_s"][:, None]
    R, p = R @ exp_so3(rows["gyro_rad_s"] * late_s), p + v * late_s - origin_m

    R_cam = R[:, None] @ T_body_cam[:, :3, :3]
    centre_m = p[:, None] + rotated(R[:, None], T_body_cam[:, :3, 3])
    by_calibration = np.zeros((len(rows), cameras, 6, 6 * cameras + 1))
    by_extrinsic = adjoint(R_cam, centre_m)
    for camera in range(cameras):
        by_calibration[:, camera, :, 6 * camera : 6 * camera + 6] = by_extrinsic[:, camera]
    turn_rate = rotated(R, rows["gyro_rad_s"])
    by_calibration[:, :, :3, -1] = turn_rate[:, None]
    by_calibration[:, :, 3:, -1] = (v + rotated(skew(p), turn_rate))[:, None]

    left = np.minimum(slot, newest - 1)
    twists = ViewTwists(
        left.repeat(cameras),
        (rows["share"] + (slot - left)).repeat(cameras),
        by_calibration.reshape(-1, 6, 6 * cameras + 1),
    )
    return Views(
        R_cam.reshape(-1, 3, 3), centre_m.reshape(-1, 3), origin_m, slot.repeat(cameras), twists
    )


def _body_motion(
    rows: np.ndarray, states: KeyframeStates, slot: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """R (F, 3, 3), p (F, 3) and v (F, 3) of the body at each frame."""
    after = np.minimum(slot + 1, len(states.number) - 1)
    R_before, gravity = states.R[slot], GRAVITY_M_S2 * UP
    share, sag_s2 = rows["share"][:, None], rows["sag_s2"][:, None]
    misclosure = log_so3(states.R[after] @ transposed(R_before @ rows["gamma_end"]))
    R = exp_so3(share * misclosure) @ R_before @ rows["gamma"]
    chord = (1 - share) * states.p[slot] + share * states.p[after]
    bend = rotated(R_before, rows["bend_m"] - sag_s2 * states.accel_bias[slot]) - sag_s2 * gravity
    v = states.v[slot] + rotated(R_before, rows["beta"]) - rows["t_s"][:, None] * gravity
    return R, chord + bend, v
