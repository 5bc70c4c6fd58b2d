"""A camera in its keyframe's body frame, while the rig moves and rows are read."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from vio_gtsam._estimator.graph.measurements import Frame
from vio_gtsam._geometry import GRAVITY_M_S2, exp_so3, rotated, transform, transposed
from vio_gtsam.sensors import Camera, Rig, State

_RATE_STEPS = 3  # against vibration


class Shot(NamedTuple):
    """Names an image. It is taken at its keyframe, or at one of the frames that lead there."""

    camera: int
    t_ns: int


@dataclass(frozen=True)
class Viewpoint:
    camera: Camera  # where it was at the image's frame
    gyro_rad_s: np.ndarray  # (3,)
    v_body_m_s: np.ndarray  # (3,)
    late_s: float  # from that frame's instant to the middle row's
    readout_s: float

    @classmethod
    def of(cls, rig: Rig, shot: Shot, frames: Sequence[Frame], state: State) -> "Viewpoint":
        """The `frames` end at the keyframe that has this state."""
        frame, camera = next(f for f in frames if f.t_ns == shot.t_ns), rig.cameras[shot.camera]
        R, p_m, v_m_s = _carried_back([f for f in frames if f.t_ns > shot.t_ns], state)
        gyro_rad_s = R @ (frame.steps.gyro_rad_s[-_RATE_STEPS:].mean(0) - state.gyro_bias_rad_s)
        return cls(
            replace(camera, T_body_cam=transform(R, p_m) @ camera.T_body_cam),
            gyro_rad_s,
            v_m_s - np.cross(gyro_rad_s, p_m),
            rig.time_offset_s + camera.extra_offset_s - (frame.t_imu_ns - frame.t_ns) * 1e-9,
            rig.readout_of(shot.camera) or 0.0,
        )

    def rays(self, uv_px: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Pixels (..., 2) -> the origins and the unit directions (..., 3) of their rays."""
        R_body_cam, centre_m = self.pose_at(uv_px[..., 1])
        u_cam = self.camera.model.unproject(uv_px.reshape(-1, 2)).reshape(centre_m.shape)
        return centre_m, rotated(R_body_cam, u_cam)

    def project(self, p_body_m: np.ndarray) -> np.ndarray:
        """(..., 3) -> (..., 2); NaN where the camera's model does not hold."""
        row_px = np.array((self.camera.model.size_px[1] - 1) / 2)
        for _ in range(3 if self.readout_s else 1):
            R_body_cam, centre_m = self.pose_at(row_px)
            p_cam = rotated(transposed(R_body_cam), p_body_m - centre_m)
            uv_px = self.camera.model.project(p_cam.reshape(-1, 3)).reshape(*p_cam.shape[:-1], 2)
            row_px = uv_px[..., 1]
        return uv_px

    def pose_at(self, row_px: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """R_body_cam (..., 3, 3) and the camera's centre (..., 3) while these rows are read."""
        share = np.clip(row_px / (self.camera.model.size_px[1] - 1), 0, 1) - 0.5
        t_s, T = (self.late_s + share * self.readout_s)[..., None], self.camera.T_body_cam
        turn = exp_so3(t_s * self.gyro_rad_s)
        return turn @ T[:3, :3], turn @ T[:3, 3] + t_s * self.v_body_m_s


def _carried_back(frames: list[Frame], state: State) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Attitude, position and velocity before these frames' steps, in the body frame after them."""
    R_world_body = state.T_world_body[:3, :3]
    R, p_m, v_m_s = np.eye(3), np.zeros(3), state.v_world_m_s @ R_world_body
    for steps in (frame.steps for frame in reversed(frames)):
        half_turns = exp_so3((state.gyro_bias_rad_s - steps.gyro_rad_s) * steps.dt_s[:, None] / 2)
        forces = steps.accel_m_s2 - state.accel_bias_m_s2
        for dt_s, half, force in zip(steps.dt_s[::-1], half_turns[::-1], forces[::-1], strict=True):
            gained_m_s = (R @ half @ force - GRAVITY_M_S2 * R_world_body[2]) * dt_s
            R, p_m = R @ half @ half, p_m - (v_m_s - gained_m_s / 2) * dt_s
            v_m_s = v_m_s - gained_m_s
    return R, p_m, v_m_s
