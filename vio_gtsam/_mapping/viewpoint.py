"""The first camera at a keyframe, in the body's frame, while the rig moves and rows are read."""

from dataclasses import dataclass

import numpy as np

from vio_gtsam._estimator.graph.measurements import Frame
from vio_gtsam._geometry import exp_so3, rotated, transposed
from vio_gtsam.sensors import Camera, Rig, State

_RATE_STEPS = 3  # against vibration


@dataclass(frozen=True)
class Viewpoint:
    camera: Camera
    gyro_rad_s: np.ndarray  # (3,)
    v_body_m_s: np.ndarray  # (3,)
    late_s: float  # from the state's instant to the middle row's
    readout_s: float

    @classmethod
    def of(cls, rig: Rig, frame: Frame, state: State) -> "Viewpoint":
        return cls(
            rig.cameras[0],
            frame.steps.gyro_rad_s[-_RATE_STEPS:].mean(0) - state.gyro_bias_rad_s,
            state.v_world_m_s @ state.T_world_body[:3, :3],
            rig.time_offset_s - (frame.t_imu_ns - frame.t_ns) * 1e-9,
            rig.readout_s or 0.0,
        )

    def rays(self, uv_px: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Pixels (..., 2) -> the origins and the unit directions (..., 3) of their rays."""
        R_body_cam, centre_m = self._pose_at(uv_px[..., 1])
        u_cam = self.camera.model.unproject(uv_px.reshape(-1, 2)).reshape(centre_m.shape)
        return centre_m, rotated(R_body_cam, u_cam)

    def project(self, p_body_m: np.ndarray) -> np.ndarray:
        """(..., 3) -> (..., 2); NaN where the camera's model does not hold."""
        row_px = np.array((self.camera.model.size_px[1] - 1) / 2)
        for _ in range(3 if self.readout_s else 1):
            R_body_cam, centre_m = self._pose_at(row_px)
            p_cam = rotated(transposed(R_body_cam), p_body_m - centre_m)
            uv_px = self.camera.model.project(p_cam.reshape(-1, 3)).reshape(*p_cam.shape[:-1], 2)
            row_px = uv_px[..., 1]
        return uv_px

    def _pose_at(self, row_px: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        share = np.clip(row_px / (self.camera.model.size_px[1] - 1), 0, 1) - 0.5
        t_s, T = (self.late_s + share * self.readout_s)[..., None], self.camera.T_body_cam
        turn = exp_so3(t_s * self.gyro_rad_s)
        return turn @ T[:3, :3], turn @ T[:3, 3] + t_s * self.v_body_m_s
