"""What was measured: frames, and the keyframes that group them."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from vio_gtsam.sensors import ImuSamples

# One row per frame. α, β and γ run from the keyframe before it; T is the time to the next.
FRAME_ROW = np.dtype(
    [
        ("keyframe", np.int64),
        ("share", float),  # t / T
        ("off_chord_s2", float),  # ½ t (t − T): the distance from the chord per unit acceleration
        ("off_chord_m", float, 3),  # α(t) − share·α(T), as if the accelerometer had no bias
        ("off_chord_m_s", float, 3),  # β(t) − share·β(T)
        ("gamma", float, (3, 3)),
        ("gamma_end", float, (3, 3)),  # γ(T)
        # How the attitude and the position, beyond the chord, follow the IMU's 15 matrix entries.
        ("by_entries", float, (6, 15)),
        ("entries", float, 15),  # as they were integrated
        ("gyro_rad_s", float, 3),
        ("gyro_rad_s2", float, 3),
        ("accel_m_s2", float, 3),  # the mean specific force since the frame before
        ("t_ns", np.int64),
        ("t_imu_ns", np.int64),
        ("offset_s", float),  # the time offset that placed this frame on the IMU's clock
    ]
)


class Reading(Protocol):
    """A measurement of any sensor but the cameras and the IMU, stamped by the IMU's clock."""

    @property
    def t_ns(self) -> int: ...


@dataclass(frozen=True)
class ImuSteps:
    """Mean readings over the steps from one frame to the next."""

    dt_s: np.ndarray  # (n,)
    gyro_rad_s: np.ndarray  # (n, 3)
    accel_m_s2: np.ndarray  # (n, 3)
    gap_age_s: np.ndarray | None  # (n,) time since the last sample, zero outside gaps
    samples: ImuSamples  # the raw ones that the steps were taken from
    fault: str = "missing"  # what is wrong with the samples in a gap


@dataclass(frozen=True)
class Features:
    """One camera's tracks in one frame, sorted by id."""

    track_id: np.ndarray  # (n,)
    uv_px: np.ndarray  # (n, 2) raw pixels
    u_cam: np.ndarray  # (n, 3) unit bearings
    depth_m: np.ndarray | None = None  # (n,) along the optical axis; NaN where it is unknown


NO_FEATURES = Features(np.empty(0, np.int64), np.empty((0, 2)), np.empty((0, 3)))


@dataclass(frozen=True)
class Frame:
    """An instant for which a pose is wanted, and all that has arrived since the one before."""

    t_ns: int
    t_imu_ns: int  # the same instant by the IMU's clock, as far as the offset was known
    steps: ImuSteps
    features: tuple[Features, ...]  # per camera
    jitter_s: float = 0.0  # by which the stamp is later than the exposure, beyond the offset
    readings: tuple[Any, ...] = ()
    lead: int = 0  # the camera that keyframes, standstills and starts go by
    idle: tuple[int, ...] = ()  # the cameras that took no image at this instant
    lead_tracks: int = 0  # the lead camera's latest count, if it is idle

    @property
    def tracks(self) -> int:
        if self.lead in self.idle or not self.features:
            return self.lead_tracks
        return len(self.features[self.lead].track_id)

    @property
    def has_depth(self) -> bool:
        return any(features.depth_m is not None for features in self.features)


@dataclass(frozen=True)
class Keyframe:
    """A frame whose state is a variable, and all that was measured since the keyframe before."""

    number: int
    frames: tuple[Frame, ...]  # the last is its own
    is_unbroken: bool  # the IMU had no gap on the way
    is_shaken: bool  # the IMU was too noisy to give the shape of the way
    midway_sigmas: np.ndarray  # (6,) of that shape's attitude and position, halfway

    @property
    def frame(self) -> Frame:
        return self.frames[-1]


class Measurements:
    """The window's keyframes, and in `rows` the IMU's motion to each of their frames."""

    def __init__(self) -> None:
        self.keyframes: list[Keyframe] = []
        self.numbers: list[int] = []
        self.rows = np.empty(0, FRAME_ROW)
        self.guides: set[str] = set()  # the sensors that held the IMU's drift in the last update

    def append(self, keyframe: Keyframe, rows: np.ndarray) -> None:
        # As bytes: numpy would otherwise compare the two row types field by field.
        self.rows = np.frombuffer(bytearray(self.rows.tobytes() + rows.tobytes()), FRAME_ROW)
        self.keyframes.append(keyframe)
        self.numbers = [*self.numbers, keyframe.number]

    def own_row(self, number: int) -> np.ndarray:
        """Of a keyframe's own frame."""
        return self.rows[self.rows["keyframe"].searchsorted(number)]

    def resting_on(self, numbers: list[int], rows: np.ndarray | None = None) -> np.ndarray:
        """(F,) which of its rows, or of some, have a pose that depends on these keyframes."""
        rows = self.rows if rows is None else rows
        resting, before = np.zeros(len(rows), bool), rows["keyframe"]
        for number in numbers:
            resting |= (before == number) | ((before == number - 1) & (rows["share"] > 0))
        return resting

    def remove_keyframes(self, numbers: list[int]) -> None:
        self.rows = self.rows[~self.resting_on(numbers)]
        self.keyframes = [keyframe for keyframe in self.keyframes if keyframe.number not in numbers]
        self.numbers = [keyframe.number for keyframe in self.keyframes]
