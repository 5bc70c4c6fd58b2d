"""A rig's calibration, what its sensors deliver, and its motion. The body frame is the IMU's."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Protocol

import numpy as np

__all__ = [
    "Camera",
    "CameraModel",
    "DepthImage",
    "EarthTrajectory",
    "GnssFix",
    "ImageFrame",
    "ImuIntrinsics",
    "ImuNoise",
    "ImuSamples",
    "Rig",
    "State",
    "TrackedFrame",
    "Trajectory",
    "WheelSpeed",
]

_TICK_NS = 100_000_000  # without a camera, there is a pose at each multiple of this
# Depths err alike from image to image, and are dear to decode. So one is used in each such period.
_DEPTH_PERIOD_NS = 250_000_000
_MIN_DEPTH_M, _MAX_DEPTH_M = 1e-3, 1e4  # any other value marks a hole, or the end of the range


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
    extra_offset_s: float = 0.0  # t_imu = t_cam + the rig's offset + this; zero for the first
    readout_s: float | None = None  # if it is not the rig's


@dataclass(frozen=True)
class ImuNoise:
    """Continuous-time densities, as Kalibr states them."""

    gyro_noise_density: float  # rad/s/√Hz
    accel_noise_density: float  # m/s²/√Hz
    gyro_random_walk: float  # rad/s²/√Hz
    accel_random_walk: float  # m/s³/√Hz
    rate_hz: float | None = None


@dataclass(frozen=True)
class ImuIntrinsics:
    """The IMU's scale and misalignment, as matrices that correct its readings. Biases come after.

    accel = accel_matrix · reading, and gyro = gyro_matrix · (reading − gyro_by_accel · accel).
    """

    gyro_matrix: np.ndarray  # (3, 3)
    accel_matrix: np.ndarray  # (3, 3)
    gyro_by_accel: np.ndarray  # (3, 3) the gyro's sensitivity to acceleration, in rad/s per m/s²


@dataclass(frozen=True)
class Rig:
    cameras: tuple[Camera, ...]  # none, if the rig runs on other sensors
    imu: ImuNoise
    time_offset_s: float = 0.0  # t_imu = t_cam + offset
    readout_s: float | None = None  # top row to bottom row; stamps are the middle row's
    imu_intrinsics: ImuIntrinsics | None = None
    has_extrinsics: bool = True  # if not, the first camera's `T_body_cam` is only a placeholder

    def readout_of(self, camera: int) -> float | None:
        own_s = self.cameras[camera].readout_s
        return self.readout_s if own_s is None else own_s


@dataclass(frozen=True)
class ImuSamples:
    """IMU readings in the body frame, stamped by the IMU's clock."""

    t_ns: np.ndarray  # (n,) int64
    gyro_rad_s: np.ndarray  # (n, 3)
    accel_m_s2: np.ndarray  # (n, 3) specific force: +9.81 upward at rest

    def __len__(self) -> int:
        return len(self.t_ns)

    def __getitem__(self, rows: slice | np.ndarray) -> "ImuSamples":
        return ImuSamples(self.t_ns[rows], self.gyro_rad_s[rows], self.accel_m_s2[rows])

    def first_at_or_after(self, t_ns: int) -> int:
        """The row of that sample, or the number of rows if there is none."""
        return int(self.t_ns.searchsorted(t_ns))

    def spanning(self, start_ns: int, end_ns: int) -> "ImuSamples":
        """From the last sample at or before `start_ns` to the first at or after `end_ns`."""
        first = max(self.first_at_or_after(start_ns + 1) - 1, 0)
        return self[first : self.first_at_or_after(end_ns) + 1]

    @classmethod
    def concatenated(cls, parts: Sequence["ImuSamples"]) -> "ImuSamples":
        return cls(*(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(cls)))

    def in_order(self) -> "ImuSamples":
        """Of samples with one stamp, the first is kept."""
        return self[np.unique(self.t_ns, return_index=True)[1]]


@dataclass(frozen=True)
class TrackedFrame:
    """The features of the cameras that share a stamp. An id names one point, in every camera."""

    t_ns: int
    camera: np.ndarray  # (n,) int64, index into the rig's cameras
    track_id: np.ndarray  # (n,) int64
    uv_px: np.ndarray  # (n, 2) float64, raw (distorted) pixels
    depth_m: np.ndarray | None = None  # (n,) along the optical axis; NaN where it is unknown
    exposed: tuple[int, ...] | None = None  # the cameras that took an image, if not all
    repeated: tuple[int, ...] = ()  # those that sent an old image again; they are not `exposed`


@dataclass(frozen=True)
class ImageFrame:
    """One 8-bit grey image per camera of the rig; None for those that have none at this stamp."""

    t_ns: int
    images: tuple[np.ndarray | None, ...]


@dataclass(frozen=True)
class DepthImage:
    """Depths for the tracks of one camera, stamped by that camera's clock."""

    t_ns: int
    depth_m: np.ndarray  # (height, width) float32 along the optical axis; 0 or NaN is unknown
    camera: int = 0
    # Both are None if the image is aligned to the camera's, at any resolution.
    model: CameraModel | None = None
    T_cam_depth: np.ndarray | None = None  # (4, 4)


@dataclass(frozen=True, slots=True)
class GnssFix:
    """The antenna's position in WGS 84. `read_gnss` stamps it in UTC; a run, by the IMU's clock."""

    t_ns: int
    latitude_deg: float
    longitude_deg: float
    altitude_m: float  # above the ellipsoid; NaN if it is unknown
    covariance_enu: np.ndarray  # (3, 3) in m²


@dataclass(frozen=True, slots=True)
class WheelSpeed:
    """Of the middle of the axle that does not steer, stamped by the IMU's clock."""

    t_ns: int
    forward_m_s: float
    yaw_rate_rad_s: float | None = None  # to the left


@dataclass(frozen=True)
class State:
    """The IMU body in the world (z up)."""

    t_ns: int
    T_world_body: np.ndarray  # (4, 4)
    v_world_m_s: np.ndarray  # (3,)
    gyro_bias_rad_s: np.ndarray  # (3,)
    accel_bias_m_s2: np.ndarray  # (3,)


@dataclass(frozen=True)
class Trajectory:
    """Poses in time order, with velocities and biases where they are known."""

    t_ns: np.ndarray  # (n,) int64
    T_world_body: np.ndarray  # (n, 4, 4)
    v_world_m_s: np.ndarray | None = None  # (n, 3)
    gyro_bias_rad_s: np.ndarray | None = None  # (n, 3)
    accel_bias_m_s2: np.ndarray | None = None  # (n, 3)

    def __len__(self) -> int:
        return len(self.t_ns)

    def state_at(self, row: int) -> State:
        """A velocity or bias that is not known is zero."""
        vectors = self.v_world_m_s, self.gyro_bias_rad_s, self.accel_bias_m_s2
        known = (np.zeros(3) if vector is None else vector[row] for vector in vectors)
        return State(int(self.t_ns[row]), self.T_world_body[row], *known)

    @classmethod
    def from_states(cls, states: Sequence[State]) -> "Trajectory":
        return cls(*(np.array([getattr(s, f.name) for s in states]) for f in fields(State)))


@dataclass(frozen=True)
class EarthTrajectory:
    """The IMU's poses in WGS 84, in time order."""

    t_ns: np.ndarray  # (n,) int64
    latitude_deg: np.ndarray  # (n,)
    longitude_deg: np.ndarray  # (n,)
    altitude_m: np.ndarray  # (n,) above the ellipsoid
    R_enu_body: np.ndarray  # (n, 3, 3) in the east, north and up of each place
    covariance_enu: np.ndarray  # (n, 3, 3) of the position, in m²

    def __len__(self) -> int:
        return len(self.t_ns)

    @property
    def geodetic(self) -> np.ndarray:
        """(n, 3) latitude, longitude and altitude."""
        return np.column_stack([self.latitude_deg, self.longitude_deg, self.altitude_m])

    @property
    def sigma_enu_m(self) -> np.ndarray:
        """(n, 3)."""
        return np.sqrt(self.covariance_enu.diagonal(axis1=1, axis2=2))


def _is_depth_m(values: np.ndarray) -> np.ndarray:
    return (values > _MIN_DEPTH_M) & (values < _MAX_DEPTH_M)
