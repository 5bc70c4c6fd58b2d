"""What the estimator gives back."""

from dataclasses import dataclass
from enum import StrEnum
from typing import NamedTuple

import numpy as np

from vio_gtsam.sensors import State


class Status(StrEnum):
    """How far a frame's pose can be relied on."""

    INITIALISING = "initialising"  # no pose yet
    TRACKING = "tracking"
    DEGRADED = "degraded"  # little or no help for the IMU, or a gap in its data
    LOST = "lost"  # starting again; the pose is the last good one


@dataclass(frozen=True)
class Event:
    """Something that the user should hear of."""

    t_ns: int
    kind: str  # initialised, imu_gap, calibration, lost, recovered, clock_jump, reset, ...
    message: str


class Judgement(NamedTuple):
    """What became of one reading of a sensor."""

    sensor: str
    t_ns: int  # the reading's stamp, by the IMU's clock
    is_used: bool


@dataclass(frozen=True)
class EarthPose:
    """The IMU's pose on the Earth, in WGS 84."""

    latitude_deg: float
    longitude_deg: float
    altitude_m: float  # above the ellipsoid
    R_enu_body: np.ndarray  # (3, 3) in east, north and up
    covariance_enu: np.ndarray  # (3, 3) of the position, in m²


@dataclass(frozen=True)
class Estimate:
    """The result of one frame. It uses no later measurement."""

    t_ns: int  # the frame's own stamp
    status: Status
    state: State | None = None  # None while initialising
    covariance: np.ndarray | None = None  # (6, 6): x, y, z, then rotation about the world's axes
    is_keyframe: bool = False  # the smoother was updated on this frame
    tracks: int = 0  # tracks in this frame, of the camera that sees most
    inliers: int = 0  # tracks that passed the gates at the latest keyframe
    waiting_for: str = ""  # while initialising or lost: what is missing, with value and threshold
    smoothed: tuple[State, ...] = ()  # keyframes that left the window, in time order
    events: tuple[Event, ...] = ()
    doubt: str = ""  # why the pose is not to be trusted, if it is not
    earth: EarthPose | None = None  # with GNSS, once the heading is known
    judged: tuple[Judgement, ...] = ()  # the readings that this update used or rejected


@dataclass(frozen=True)
class Frames:
    """One entry for every camera frame, with a pose or without."""

    t_ns: np.ndarray  # (n,) int64
    status: np.ndarray  # (n,) str
    is_keyframe: np.ndarray  # (n,) bool
    tracks: np.ndarray  # (n,) int64
    inliers: np.ndarray  # (n,) int64


@dataclass(frozen=True)
class Landmarks:
    """The well-triangulated points of the window."""

    track_id: np.ndarray  # (n,)
    p_world_m: np.ndarray  # (n, 3)


@dataclass(frozen=True)
class KeyframeKeys:
    """The GTSAM keys of the state at one instant."""

    t_ns: int
    pose: int  # Pose3, T_world_body
    velocity: int  # 3-vector in the world frame
    bias: int  # imuBias.ConstantBias
    calibration: tuple[int, ...] = ()  # vectors: those of a `CustomSensor`, in its order
