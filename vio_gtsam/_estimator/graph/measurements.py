"""What was measured: frames, the keyframes that group them, and the window's observations."""

from collections import deque
from dataclasses import dataclass

import numpy as np

from vio_gtsam._estimator.sensors.imu.buffer import ImuSteps
from vio_gtsam._estimator.sensors.imu.preintegration import FRAME_ROW, Preintegration
from vio_gtsam._geometry import median
from vio_gtsam.sensors import CameraModel, Rig, TrackedFrame

_SPACING_NS = 85_000_000
_BACKWARD = np.array([0.0, 0.0, -1.0])
_CLOCK_FRAMES, _FEWEST_CLOCK_FRAMES = 60, 10
_EXACT_S, _MAX_JITTER_PERIODS = 1e-4, 0.2


@dataclass(frozen=True)
class Features:
    """One camera's tracks in one frame, sorted by id."""

    track_id: np.ndarray  # (n,)
    uv_px: np.ndarray  # (n, 2) raw pixels
    u_cam: np.ndarray  # (n, 3) unit bearings


@dataclass(frozen=True)
class Frame:
    t_ns: int
    t_imu_ns: int  # the same instant by the IMU's clock, as far as the offset was known
    steps: ImuSteps  # since the frame before
    features: tuple[Features, ...]  # per camera
    jitter_s: float = 0.0  # by which the stamp is later than the exposure, beyond the offset

    @property
    def tracks(self) -> int:
        return len(self.features[0].track_id)


class FrameClock:
    """Many drivers stamp a frame when it arrives, though the camera exposes at a steady rate."""

    def __init__(self) -> None:
        self._recent_ns: deque[int] = deque(maxlen=_CLOCK_FRAMES)

    def jitter_s(self, t_ns: int) -> float:
        """How far a new stamp is off the steady rate; zero unless recent ones scatter about it."""
        self._recent_ns.append(t_ns)
        t_s = (np.array(self._recent_ns) - t_ns) * 1e-9
        if len(t_s) < _FEWEST_CLOCK_FRAMES or np.ptp(steps_s := t_s[1:] - t_s[:-1]) < _EXACT_S:
            return 0.0
        period_s = median(steps_s)
        ticks = np.append(0.0, np.maximum(np.rint(steps_s / period_s), 1).cumsum())
        ticks -= ticks.mean()
        off_s = t_s - t_s.mean() - ticks * (ticks @ t_s) / (ticks @ ticks)
        # Jitter is new for each frame. A rate that truly changes leaves neighbours alike.
        is_white = off_s[1:] @ off_s[:-1] < 0.5 * (off_s @ off_s)
        return (
            float(off_s[-1]) if is_white and off_s.std() < _MAX_JITTER_PERIODS * period_s else 0.0
        )


def features_of(frame: TrackedFrame, rig: Rig) -> tuple[Features, ...]:
    result = []
    for index, camera in enumerate(rig.cameras):
        rows = np.flatnonzero(frame.camera == index)
        track_id, first = np.unique(frame.track_id[rows], return_index=True)
        uv_px = frame.uv_px[rows[first]]
        u_cam = camera.model.unproject(uv_px)
        valid = np.isfinite(u_cam[:, 2])
        result.append(Features(track_id[valid], uv_px[valid], u_cam[valid]))
    return tuple(result)


def bearings(model: CameraModel, uv_px: np.ndarray) -> np.ndarray:
    """(n, 3). A pixel that the lens has lost looks backward, and so becomes an outlier."""
    u_cam = model.unproject(uv_px)
    u_cam[np.isnan(u_cam[:, 2])] = _BACKWARD
    return u_cam


def _spaced(frames: tuple[Frame, ...]) -> np.ndarray:
    """(F,) some frames that lie well apart, the last among them."""
    chosen, later_ns = np.zeros(len(frames), bool), frames[-1].t_ns + _SPACING_NS
    for index in reversed(range(len(frames))):
        if later_ns - frames[index].t_ns >= _SPACING_NS:
            chosen[index], later_ns = True, frames[index].t_ns
    return chosen


@dataclass(frozen=True)
class Keyframe:
    """A frame whose state is a variable, and all that was measured since the keyframe before."""

    number: int
    frames: tuple[Frame, ...]  # the last is its own

    @property
    def frame(self) -> Frame:
        return self.frames[-1]


class Measurements:
    """The window's keyframes, and those of their observations that no marginal prior holds yet.

    `rows` lists the frames whose observations count. Each has one view per camera:
    view = row × cameras + camera. The observations are parallel arrays, sorted by track and time.
    """

    def __init__(self, rig: Rig) -> None:
        self._models = [camera.model for camera in rig.cameras]
        self.cameras, self.total = len(rig.cameras), 0  # observations ever added
        self.tracks_slide = True  # then an old one errs alike in close frames, and counts in few
        self.keyframes: list[Keyframe] = []
        self.rows = np.empty(0, FRAME_ROW)
        self.track_id, self.view = np.empty((2, 0), np.int64)
        self.uv_px, self.u_cam = np.empty((0, 2)), np.empty((0, 3))  # the latter by the given lens

    @property
    def numbers(self) -> list[int]:
        return [keyframe.number for keyframe in self.keyframes]

    def append(self, keyframe: Keyframe, preintegration: Preintegration, between: bool) -> None:
        """`between` says whether the frames since the last keyframe count too."""
        frames = keyframe.frames if between else keyframe.frames[-1:]
        self._add_observations(frames)
        rows = preintegration.frame_rows(keyframe.number)
        rows["t_ns"] = [frame.t_ns for frame in keyframe.frames]
        rows["offset_s"] = [
            (frame.t_imu_ns - frame.t_ns) * 1e-9 + frame.jitter_s for frame in keyframe.frames
        ]
        previous = self.keyframes[-1] if self.keyframes else keyframe
        rate, acceleration = preintegration.rates(previous.frame.steps)
        rows["gyro_rad_s"], rows["gyro_rad_s2"] = rate[1:], acceleration[1:]
        if self.keyframes:  # the readings after it are now known too
            self.rows["gyro_rad_s"][-1], self.rows["gyro_rad_s2"][-1] = rate[0], acceleration[0]
        # As bytes: numpy would otherwise compare the two row types field by field.
        joined = bytearray(self.rows.tobytes() + rows[-len(frames) :].tobytes())
        self.rows = np.frombuffer(joined, FRAME_ROW)
        self.keyframes.append(keyframe)

    def own_row(self, number: int) -> np.ndarray:
        """Of a keyframe's own frame."""
        return self.rows[self.rows["keyframe"].searchsorted(number)]

    def resting_on(self, numbers: list[int]) -> np.ndarray:
        """(N,) the observations from a pose that depends on any of these keyframes."""
        return self._rows_resting_on(numbers).repeat(self.cameras)[self.view]

    def discard(self, observations: np.ndarray) -> None:
        """By a mask (N,)."""
        self._take(np.flatnonzero(~observations))

    def remove_keyframes(self, numbers: list[int]) -> None:
        self.discard(self.resting_on(numbers))
        staying = ~self._rows_resting_on(numbers)
        self.view = (np.cumsum(staying.repeat(self.cameras)) - 1)[self.view]
        self.rows = self.rows[staying]
        self.keyframes = [keyframe for keyframe in self.keyframes if keyframe.number not in numbers]

    def _add_observations(self, frames: tuple[Frame, ...]) -> None:
        seen = [features for frame in frames for features in frame.features]
        view = np.arange(len(seen)).repeat([len(features.track_id) for features in seen])
        track_id = np.concatenate([features.track_id for features in seen])
        uv_px = np.concatenate([features.uv_px for features in seen])
        if self.keyframes and self.tracks_slide:
            is_old = np.isin(track_id, self.keyframes[-1].frame.features[0].track_id)
            wanted = np.flatnonzero(~is_old | _spaced(frames)[view // self.cameras])
            view, track_id, uv_px = view[wanted], track_id[wanted], uv_px[wanted]
        u_cam = np.empty((len(view), 3))
        for camera, model in enumerate(self._models):
            own = view % self.cameras == camera
            u_cam[own] = bearings(model, uv_px[own])
        self.total += len(view)
        self.view = np.concatenate([self.view, len(self.rows) * self.cameras + view])
        self.track_id = np.concatenate([self.track_id, track_id])
        self.uv_px, self.u_cam = np.vstack([self.uv_px, uv_px]), np.vstack([self.u_cam, u_cam])
        self._take(self.track_id.argsort(kind="stable"))

    def _rows_resting_on(self, numbers: list[int]) -> np.ndarray:
        rows, before = np.zeros(len(self.rows), bool), self.rows["keyframe"]
        for number in numbers:
            rows |= (before == number) | ((before == number - 1) & (self.rows["share"] > 0))
        return rows

    def _take(self, order: np.ndarray) -> None:
        self.track_id, self.view = self.track_id[order], self.view[order]
        self.uv_px, self.u_cam = self.uv_px.take(order, axis=0), self.u_cam.take(order, axis=0)
