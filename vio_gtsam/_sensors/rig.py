"""The calibration of a camera and IMU rig. The body frame is the IMU's."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np


class CameraModel(Protocol):
    """Maps between raw pixels and unit bearings (x right, y down, z forward)."""

    @property
    def size_px(self) -> tuple[int, int]:
        """Width and height."""

    @property
    def focal_px(self) -> float:
        """Pixels per radian at the image centre."""

    def project(self, p_cam: np.ndarray) -> np.ndarray:
        """(n, 3) -> (n, 2) pixels, maybe outside the image; NaN where the model does not hold."""

    def unproject(self, uv_px: np.ndarray) -> np.ndarray:
        """(n, 2) -> (n, 3) unit bearings; NaN where the model does not hold."""


@dataclass(frozen=True)
class Camera:
    model: CameraModel
    T_body_cam: np.ndarray  # (4, 4)


@dataclass(frozen=True)
class ImuNoise:
    """Continuous-time densities, as Kalibr states them."""

    gyro_noise_density: float  # rad/s/√Hz
    accel_noise_density: float  # m/s²/√Hz
    gyro_random_walk: float  # rad/s²/√Hz
    accel_random_walk: float  # m/s³/√Hz
    rate_hz: float | None = None


@dataclass(frozen=True)
class Rig:
    cameras: tuple[Camera, ...]
    imu: ImuNoise
    time_offset_s: float = 0.0  # t_imu = t_cam + offset
