"""The streaming core: IMU samples and tracked frames in, a state for every frame out."""

from collections.abc import Callable
from dataclasses import replace

import gtsam
import numpy as np

from vio_gtsam._config.estimator import EstimatorSettings
from vio_gtsam._errors import EstimationError, InputError
from vio_gtsam._estimator.frames import Frame, features_of
from vio_gtsam._estimator.health import DivergedError
from vio_gtsam._estimator.imu_buffer import ImuBuffer
from vio_gtsam._estimator.initialisation import Initialiser, NotYetError, known_start
from vio_gtsam._estimator.odometry import Odometry
from vio_gtsam._estimator.recovery import Continuity
from vio_gtsam._estimator.results import (
    CalibrationEstimate,
    Estimate,
    Event,
    KeyframeKeys,
    Landmarks,
    Status,
)
from vio_gtsam._estimator.stopwatch import Stopwatch
from vio_gtsam._sensors.measurements import ImuSamples, TrackedFrame
from vio_gtsam._sensors.rig import Rig
from vio_gtsam._sensors.state import State

_MIN_STEP_NS = 100_000
_MAX_STEP_NS = 60 * 10**9  # a longer pause is not bridged


class Estimator:
    """Initialises, tracks, and starts again from the last good pose if tracking diverges."""

    def __init__(
        self, rig: Rig, settings: EstimatorSettings, initial_state: State | None = None
    ) -> None:
        if settings.initialization.method == "groundtruth" and initial_state is None:
            raise InputError("initialization.method: groundtruth needs the first frame's state.")
        self._rig, self._settings = rig, settings
        self._known = initial_state if settings.initialization.method == "groundtruth" else None
        self._imu, self._stopwatch = ImuBuffer(), Stopwatch()
        self._initialiser = Initialiser(rig, settings)
        self._continuity = Continuity()
        self._previous: Frame | None = None
        self.odometry: Odometry | None = None

    @property
    def stage_seconds(self) -> dict[str, float]:
        return dict(self._stopwatch.seconds)

    def add_imu(self, samples: ImuSamples) -> None:
        self._imu.add(samples)

    def imu_needed_until_ns(self, t_ns: int) -> int:
        """A frame's instant by the IMU's clock. Feed samples up to the first at or after it."""
        offset_s = self.odometry.window.time_offset_s if self.odometry else self._rig.time_offset_s
        t_imu_ns = int(t_ns) + round(offset_s * 1e9)
        return max(t_imu_ns, self._previous.t_imu_ns + _MIN_STEP_NS) if self._previous else t_imu_ns

    def add_frame(self, tracked: TrackedFrame) -> Estimate:
        self._stopwatch.start()
        t_ns, t_imu_ns = int(tracked.t_ns), self.imu_needed_until_ns(tracked.t_ns)
        if not self._imu.has_begun(t_imu_ns):
            return Estimate(t_ns, Status.INITIALISING, waiting_for="the first IMU sample")
        since_ns = self._previous.t_imu_ns if self._previous else t_imu_ns - _MIN_STEP_NS
        steps = self._imu.steps(max(since_ns, t_imu_ns - _MAX_STEP_NS), t_imu_ns)
        frame = Frame(t_ns, t_imu_ns, steps, features_of(tracked, self._rig))
        gap_events = self._gap_events(frame)
        self._previous = frame
        self._imu.forget_before(t_imu_ns)
        try:
            estimate = self.odometry.add(frame) if self.odometry else self._initialise(frame)
        except DivergedError as cause:
            estimate = self._give_up(frame, str(cause))
        estimate = self._continuity.passed_on(estimate)
        return replace(estimate, events=gap_events + estimate.events) if gap_events else estimate

    def finish(self) -> tuple[State, ...]:
        """The keyframes that are still in the window."""
        if not self.odometry:
            return ()
        return tuple(map(self.odometry.keyframe_state, range(len(self.odometry.window.keyframes))))

    def propagate(self, t_ns: int) -> State | None:
        """The latest state, carried on to a stamp of the camera's clock."""
        if not self.odometry or not self._previous:
            return None
        steps = self._imu.steps(self._previous.t_imu_ns, self.imu_needed_until_ns(t_ns))
        return self.odometry.propagate(t_ns, steps)

    def landmarks(self) -> Landmarks:
        if not self.odometry:
            return Landmarks(np.empty(0, np.int64), np.empty((0, 3)))
        return self.odometry.landmarks()

    def calibration(self) -> CalibrationEstimate:
        if not self.odometry:
            unestimated = np.zeros((len(self._rig.cameras), 3))
            return CalibrationEstimate(self._rig, unestimated, unestimated, 0.0)
        return self.odometry.calibration()

    def add_factor(self, build: Callable[[KeyframeKeys], gtsam.NonlinearFactor]) -> None:
        """Add a factor, stated in the world frame, on the newest keyframe."""
        if not self.odometry:
            raise EstimationError("There is no keyframe for a factor yet; wait for a pose.")
        self.odometry.add_factor(build)

    def _initialise(self, frame: Frame) -> Estimate:
        known, self._known = self._known, None
        try:
            if known:
                start = known_start(self._rig, self._settings, frame, known)
            else:
                start = self._initialiser.add(frame)
                self._continuity.place(start.window)
        except NotYetError as missing:
            return self._continuity.waiting(frame, str(missing))
        finally:
            self._stopwatch.lap("initialisation")
        self.odometry = Odometry(start, self._stopwatch)
        first = self.odometry.first_estimate
        return replace(first, events=(self._continuity.resume(frame, start.how), *first.events))

    def _give_up(self, frame: Frame, cause: str) -> Estimate:
        self.odometry, self._initialiser = None, Initialiser(self._rig, self._settings)
        event = Event(frame.t_ns, "lost", f"Tracking was lost: {cause}. Starting again.")
        return replace(self._continuity.waiting(frame, cause), events=(event,))

    def _gap_events(self, frame: Frame) -> tuple[Event, ...]:
        was_in_gap = self._previous and self._previous.steps.gap_age_s is not None
        if frame.steps.gap_age_s is None or was_in_gap:
            return ()
        return (Event(frame.t_ns, "imu_gap", "IMU samples are missing; the gap is bridged."),)
