"""Finding the first states: at rest, in motion, or from ground truth."""

from contextlib import suppress
from dataclasses import replace

from vio_gtsam._config.estimator import EstimatorSettings
from vio_gtsam._estimator.graph.graph import Segment
from vio_gtsam._estimator.graph.measurements import Frame
from vio_gtsam._estimator.initialisation.aided import BlindFrames, measured_speed_m_s
from vio_gtsam._estimator.initialisation.dynamic import MIN_KEYFRAMES, dynamic_start
from vio_gtsam._estimator.initialisation.rough_calibration import RoughCalibration
from vio_gtsam._estimator.initialisation.start import NotYetError, Start, static_start
from vio_gtsam._estimator.keyframes import LONGEST_BLINK_S, is_keyframe, keyframe_interval_s
from vio_gtsam._estimator.sensors import aids_of
from vio_gtsam._estimator.sensors.imu.buffer import ImuBuffer
from vio_gtsam._estimator.sensors.imu.noise import ImuNoiseModel
from vio_gtsam._estimator.sensors.vision.frames import MIN_SHARED_TRACKS
from vio_gtsam.sensors import Rig

_INTERVAL_S = 0.3  # a short window needs several keyframes to show its acceleration
_SHORTEST_INTERVAL_S = 0.14
_MEMORY_S, _SPARE_S = 3.6, 1.2  # older frames are dropped, or those so far beyond the patience
# Bundle adjustment is costly, and a window that has hardly changed fails again.
_RETRY_S, _LATE_RETRY_S = 0.25, 1.1
_RETIMED_ABOVE_S = 0.01


class Initialiser:
    """Gathers frames, and tries to start from them at keyframes.

    `rig` is the given one, until the motion shows a large time offset or a missing extrinsic.
    """

    def __init__(self, rig: Rig, settings: EstimatorSettings, imu: ImuBuffer) -> None:
        self.rig, self._settings, self._imu = rig, settings, imu
        self._rough = RoughCalibration(rig, settings, 0) if rig.cameras else None
        noise = ImuNoiseModel(rig.imu, settings.imu)
        self._interval_s = min(keyframe_interval_s(rig, settings, noise), _INTERVAL_S)
        self._memory_s = max(_MEMORY_S, settings.initialization.patience_s + _SPARE_S)
        self._segments: list[Segment] = []
        self._latest: list[Frame] = []
        self._placed_at_s = rig.time_offset_s  # the offset that put those on the IMU's clock
        self._missing = {"": "more frames"}  # by the way to start
        self._retry_ns, self._first_ns = 0, 0
        is_aided = any(aid.measurement for aid in aids_of(settings))
        self._blind = BlindFrames(settings) if is_aided else None

    def add(self, frame: Frame) -> Start:
        """Raises NotYetError until there is a start."""
        if self._blind and (start := self._blind.add(self.rig, frame)):
            return start
        if self._is_keyframe(frame):
            self._missing.pop("", None)
            for how, method in self._methods():
                try:
                    if start := method():
                        return start
                except NotYetError as missing:
                    self._missing[how] = f"{missing} to start {how}"
        raise NotYetError(", or ".join(self._missing.values()))

    def _methods(self) -> list:
        methods = {"static": ("at rest", self._at_rest), "dynamic": ("in motion", self._in_motion)}
        chosen = self._settings.initialization.method if self.rig.has_extrinsics else "dynamic"
        return [methods[chosen]] if chosen in methods else [*methods.values()]

    def _at_rest(self) -> Start:
        start = static_start(self.rig, self._settings, self._segments)
        if speed_m_s := measured_speed_m_s(start.graph):  # the scene is far, or moves along
            raise NotYetError(f"a standstill (the rig travels at {speed_m_s:.1f} m/s)")
        return start

    def _in_motion(self) -> Start | None:
        """None if it is too soon to try again."""
        newest = self._segments[-1][-1]
        if newest.t_ns < self._retry_ns:
            return None
        waited_s = (newest.t_ns - self._first_ns) * 1e-9
        is_late = waited_s > self._memory_s
        self._retry_ns = newest.t_ns + round((_LATE_RETRY_S if is_late else _RETRY_S) * 1e9)
        assert self._rough
        self.rig = self._rough.corrected(self.rig, self._imu.samples, newest)
        start = None
        if self.rig.time_offset_s == self._placed_at_s:
            start = dynamic_start(self.rig, self._settings, self._segments, waited_s)
            # The frames' poses reach only so far from where they were placed.
            offset_s = float(start.graph.variables.time_offset_s(newest.t_ns))
            if abs(offset_s - self._placed_at_s) < _RETIMED_ABOVE_S or is_late:
                return start
            self.rig = replace(self.rig, time_offset_s=offset_s)
        self._retry_ns = 0
        raise NotYetError(f"frames at the time offset found ({self.rig.time_offset_s:.3f} s)")

    def _is_keyframe(self, frame: Frame) -> bool:
        """Add a frame, and say whether it ends a segment."""
        if not self._rough:
            raise NotYetError("a camera, fixes or wheel speeds")
        if frame.lead != self._rough.camera:
            self._follow(frame.lead)
        self._latest.append(frame)
        self._rough.add(frame)
        if self.rig.time_offset_s != self._placed_at_s:
            self._retime()
        last = self._segments[-1][-1] if self._segments else None
        elapsed_s = (frame.t_ns - last.t_ns) * 1e-9 if last else float("inf")
        if frame.tracks < MIN_SHARED_TRACKS:
            if elapsed_s > self._interval_s + LONGEST_BLINK_S:
                self._segments, self._latest = [], []
            raise NotYetError(f"features (there are {frame.tracks}, {MIN_SHARED_TRACKS} needed)")
        if frame.lead in frame.idle:
            return False
        if not last:
            self._first_ns = frame.t_ns
        elif elapsed_s < min(_SHORTEST_INTERVAL_S, self._interval_s) or not is_keyframe(
            self._settings.keyframes, self._interval_s, last, frame
        ):
            return False
        segments = [*self._segments, self._latest]
        recent = sum(frame.t_ns - segment[-1].t_ns <= self._memory_s * 1e9 for segment in segments)
        self._segments, self._latest = segments[-max(recent + 1, MIN_KEYFRAMES) :], []
        return True

    def _follow(self, lead: int) -> None:
        """Gather the frames anew, as if this camera had led all along."""
        frames = [frame for segment in (*self._segments, self._latest) for frame in segment]
        self._rough = RoughCalibration(self.rig, self._settings, lead)
        self._segments, self._latest, tracks = [], [], 0
        for frame in frames:
            tracks = tracks if lead in frame.idle else len(frame.features[lead].track_id)
            with suppress(NotYetError):
                self._is_keyframe(replace(frame, lead=lead, lead_tracks=tracks))

    def _retime(self) -> None:
        """Place the frames on the IMU's clock anew. Those that it does not cover are dropped."""
        self._placed_at_s, since_ns, retimed = self.rig.time_offset_s, None, []
        for segment in [*self._segments, self._latest]:
            frames = []
            for frame in segment:
                t_imu_ns = frame.t_ns + round(self._placed_at_s * 1e9)
                if self._imu.has_begun(t_imu_ns):
                    steps, since_ns = self._imu.steps(since_ns, t_imu_ns), t_imu_ns
                    frames.append(replace(frame, t_imu_ns=t_imu_ns, steps=steps))
            retimed.append(frames)
        self._segments, self._latest = [frames for frames in retimed[:-1] if frames], retimed[-1]
