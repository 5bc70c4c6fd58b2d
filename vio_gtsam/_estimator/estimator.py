"""The streaming core: IMU samples and tracked frames in, a state for every frame out."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from vio_gtsam._config.estimator import EstimatorSettings
from vio_gtsam._errors import InputError, gist
from vio_gtsam._estimator.graph.calibration import CalibrationEstimate
from vio_gtsam._estimator.graph.graph import Graph
from vio_gtsam._estimator.graph.measurements import Frame, Reading
from vio_gtsam._estimator.graph.sensor import DivergedError
from vio_gtsam._estimator.initialisation import Initialiser
from vio_gtsam._estimator.initialisation.start import NotYetError, known_start
from vio_gtsam._estimator.news import CalibrationNews
from vio_gtsam._estimator.results import Estimate, Event, Landmarks, Status
from vio_gtsam._estimator.sensors.custom import CustomSensor
from vio_gtsam._estimator.sensors.imu.buffer import LONGEST_PAUSE_NS, MIN_STEP_NS, ImuBuffer
from vio_gtsam._estimator.sensors.imu.calibration import imu_intrinsics
from vio_gtsam._estimator.sensors.imu.propagation import Anchor
from vio_gtsam._estimator.sensors.vision.frames import FrameMaker
from vio_gtsam._estimator.sliding_window import SlidingWindow
from vio_gtsam._estimator.solution import Listener
from vio_gtsam._estimator.verdict import Verdict
from vio_gtsam._factors.priors import gauge_error
from vio_gtsam._geometry import UP, exp_so3, transform
from vio_gtsam._timings import Timings
from vio_gtsam.sensors import Rig, State, TrackedFrame

_UNSEEN_SPEED_M_S = 1.0  # added to the last good speed
_UNSEEN_TURN_RAD_S = 0.5
_UNKNOWN_ANGLE_RAD = np.pi / np.sqrt(3)  # the sigma of an angle that could be anything
_YAW_AND_POSITION = np.ix_([5, 0, 1, 2], [5, 0, 1, 2])
# What GTSAM's and LAPACK's errors become in Python.
_UPDATE_ERRORS = RuntimeError, ValueError, LookupError, ArithmeticError


@dataclass(frozen=True)
class _LastGood:
    """The last pose of a frame that was tracking. It stands in for the later ones while lost."""

    state: State
    covariance: np.ndarray  # (6, 6) in ROS order

    def at(self, t_ns: int) -> tuple[State, np.ndarray]:
        """The same pose, with a covariance that allows for the motion since."""
        elapsed_s = (t_ns - self.state.t_ns) * 1e-9
        reach_m = (np.linalg.norm(self.state.v_world_m_s) + _UNSEEN_SPEED_M_S) * elapsed_s
        turn_rad = min(_UNSEEN_TURN_RAD_S * elapsed_s, _UNKNOWN_ANGLE_RAD)
        unseen = np.diag(np.repeat([reach_m, turn_rad], 3) ** 2)
        return replace(self.state, t_ns=t_ns), self.covariance + unseen


class _Restart(NamedTuple):
    kind: str  # of its event
    cause: str
    unseen_ns: int  # for how long the rig may have moved


class Estimator:
    """Initialises, tracks, and starts again from the last good pose if tracking diverges.

    Samples are added to `imu`. The `listener` is handed every keyframe once, as it leaves.
    """

    def __init__(
        self,
        rig: Rig,
        settings: EstimatorSettings,
        initial_state: State | None = None,
        timings: Timings | None = None,
        listener: Listener | None = None,
        custom: Sequence[type[CustomSensor]] = (),
    ) -> None:
        if settings.initialization.method == "groundtruth" and initial_state is None:
            raise InputError("initialization.method: groundtruth needs the first frame's state.")
        self._rig, self._settings, self._listener, self._custom = rig, settings, listener, custom
        self._known = initial_state if settings.initialization.method == "groundtruth" else None
        self.imu, self.timings = ImuBuffer(), timings or Timings()
        self._initialiser = Initialiser(rig, settings, self.imu)
        unestimated = np.zeros((len(rig.cameras), 3))
        self._good_calibration = CalibrationEstimate(rig, unestimated, unestimated, 0.0)
        self._last_good: _LastGood | None = None
        self._previous: Frame | None = None
        self._interruption: _Restart | None = None
        self._frames, self._news = FrameMaker(), CalibrationNews(rig)
        self.window: SlidingWindow | None = None
        self.verdict = Verdict()
        self.reached_ns = 0  # the latest frame, by the IMU's clock

    def imu_time_ns(self, t_ns: int) -> int:
        """A frame's instant by the IMU's clock. It needs the first sample at or after that."""
        window = None if self._interruption else self.window  # no drift reaches over a jump
        offset_s = window.graph.variables.time_offset_s(t_ns) if window else self._rig.time_offset_s
        t_imu_ns = int(t_ns) + round(offset_s * 1e9)
        return max(t_imu_ns, self._previous.t_imu_ns + MIN_STEP_NS) if self._previous else t_imu_ns

    def add_frame(self, tracked: TrackedFrame, readings: Sequence[Reading] = ()) -> Estimate:
        """With the other sensors' `readings` that have come since the frame before."""
        self.timings.start()
        t_ns, t_imu_ns = int(tracked.t_ns), self.imu_time_ns(tracked.t_ns)
        self.reached_ns = t_imu_ns
        if not self.imu.has_begun(t_imu_ns):
            if self._known:
                raise InputError(
                    "The initial state is given for a frame before the first IMU sample. "
                    "Start at a later frame, with dataset.start_s."
                )
            return Estimate(t_ns, Status.INITIALISING, waiting_for="the first IMU sample")
        since_ns = self._previous.t_imu_ns if self._previous else t_imu_ns - MIN_STEP_NS
        steps = self.imu.steps(max(since_ns, t_imu_ns - LONGEST_PAUSE_NS), t_imu_ns)
        frame = self._frames.frame(tracked, self._rig, t_imu_ns, steps, tuple(readings))
        gap_events = self._gap_events(frame)
        self._previous = frame
        self.imu.forget_before(t_imu_ns)
        try:
            if self._interruption:
                gap_events = self._note_interruption(t_ns, self._interruption)
                raise DivergedError(self._interruption.cause)
            if self.window and t_imu_ns - since_ns > LONGEST_PAUSE_NS:
                raise DivergedError(f"no frame came for {(t_imu_ns - since_ns) / 1e9:.0f} s")
            estimate = self.window.track(frame) if self.window else self._initialise(frame)
        except DivergedError as cause:
            estimate = self._give_up(frame, str(cause))
        except InputError:  # of a custom sensor
            raise
        except _UPDATE_ERRORS as error:
            estimate = self._give_up(frame, f"an update failed ({gist(error)})")
        self._remember(estimate)
        events = gap_events + estimate.events
        if estimate.is_keyframe and (window := self.window):
            events += self._news.of(t_ns, self.calibration())
            held_wrongly = window.graph.calibration.held_wrongly
            solved = window.solution.calibration.corrected, window.solution.speed_sigma_m_s
            self.verdict.weigh(window.evidence, held_wrongly, *solved)
        doubt = self.verdict.doubt(estimate)
        return replace(estimate, events=events, doubt=doubt) if events or doubt else estimate

    def finish(self) -> tuple[State, ...]:
        """Hands on the keyframes that are still in the window, and returns their states."""
        if not self.window:
            return ()
        solutions = {n: self.window.holding(n) for n in self.window.solution.keyframes}
        if self._listener:
            for number, solution in solutions.items():
                self._listener(solution.finished(number))
        return tuple(solution.state(number) for number, solution in solutions.items())

    def interrupt(self, kind: str, cause: str, unseen_ns: int = 0) -> None:
        """The next frame has an event of this kind, and starts again as after a loss."""
        self._interruption, self._previous = _Restart(kind, cause, unseen_ns), None
        if self.window:
            self._rig = self._good_calibration.rig

    def anchor(self) -> Anchor | None:
        """The newest keyframe, to propagate from."""
        if not self.window:
            return None
        graph, solution = self.window.graph, self.window.solution
        number, frame = graph.newest.number, graph.newest.frame
        return Anchor(
            solution.state(number),
            frame.t_imu_ns - frame.t_ns,
            solution.newest_covariance(),
            graph.imu.noise.in_use(),
            imu_intrinsics(graph.rig.imu_intrinsics, solution.values),
        )

    def landmarks(self) -> Landmarks:
        if not self.window:
            return Landmarks(np.empty(0, np.int64), np.empty((0, 3)))
        return self.window.solution.landmarks()

    def calibration(self) -> CalibrationEstimate:
        return self.window.solution.calibration if self.window else self._good_calibration

    def _initialise(self, frame: Frame) -> Estimate:
        known, self._known, last_good = self._known, None, self._last_good
        try:
            if known:
                start = known_start(self._rig, self._settings, frame, known)
            else:
                start = self._initialiser.add(frame)
                _place(start.graph, last_good)
        except NotYetError as missing:
            if self._initialiser.rig.time_offset_s != self._rig.time_offset_s:
                self._previous = None  # the next frame may lie earlier by the IMU's clock
            self._rig = self._initialiser.rig
            return self._waiting(frame, str(missing))
        finally:
            self.timings.lap("initialisation")
        news, gauge_covariance = ("initialised", f"Initialised {start.how}."), None
        if last_good:  # gravity gives roll and pitch anew
            news = "recovered", f"Started again {start.how}, from the last good pose."
            gauge_covariance = last_good.at(frame.t_ns)[1][_YAW_AND_POSITION]
        self.window = SlidingWindow(
            start, gauge_covariance, self._custom, self.timings, self._listener
        )
        first = self.window.first_estimate
        return replace(first, events=(Event(frame.t_ns, *news), *first.events))

    def _remember(self, estimate: Estimate) -> None:
        """Keep what a new start would build on."""
        if not self.window or estimate.state is None or estimate.covariance is None:
            return
        if estimate.status is Status.TRACKING or not self._last_good:
            self._last_good = _LastGood(estimate.state, estimate.covariance)
            if estimate.is_keyframe:
                self._good_calibration = self.calibration()

    def _waiting(self, frame: Frame, waiting_for: str) -> Estimate:
        status = Status.LOST if self._last_good else Status.INITIALISING
        state, covariance = self._last_good.at(frame.t_ns) if self._last_good else (None, None)
        return Estimate(
            frame.t_ns, status, state, covariance, tracks=frame.tracks, waiting_for=waiting_for
        )

    def _give_up(self, frame: Frame, cause: str) -> Estimate:
        lost = Event(frame.t_ns, "lost", f"Tracking was lost: {cause}. Starting again.")
        events = (lost,) if self.window else ()
        self.finish()
        for sensor in self.window.graph.sensors if self.window else ():
            self._settings = sensor.carried_over(self._settings)
        self._interruption, self._known = None, None
        self._rig = self._good_calibration.rig
        self.window, self._initialiser = None, Initialiser(self._rig, self._settings, self.imu)
        return replace(self._waiting(frame, f"a new start, since {cause}"), events=events)

    def _note_interruption(self, t_ns: int, interruption: _Restart) -> tuple[Event, ...]:
        """The stamps may no longer tell how long ago the last good pose was."""
        self._frames = FrameMaker()
        if good := self._last_good:
            unseen_ns = min(max(t_ns - good.state.t_ns, interruption.unseen_ns), LONGEST_PAUSE_NS)
            self._last_good = replace(good, state=replace(good.state, t_ns=t_ns - unseen_ns))
        return (Event(t_ns, interruption.kind, f"{interruption.cause.capitalize()}."),)

    def _gap_events(self, frame: Frame) -> tuple[Event, ...]:
        was_in_gap = self._previous and self._previous.steps.gap_age_s is not None
        if frame.steps.gap_age_s is None or was_in_gap:
            return ()
        message = f"IMU samples are {frame.steps.fault}; the gap is bridged."
        return (Event(frame.t_ns, "imu_gap", message),)


def _place(graph: Graph, last_good: _LastGood | None) -> None:
    """Move a new window so that its newest pose continues the trajectory, or is at the origin."""
    newest = graph.variables.motion(graph.newest.number).pose().matrix()
    target = last_good.state.T_world_body if last_good else transform(newest[:3, :3], np.zeros(3))
    R = exp_so3(-gauge_error(newest, target)[0][0] * UP)
    T = transform(R, target[:3, 3] - R @ newest[:3, 3])
    for number in graph.numbers:
        motion = graph.variables.motion(number)
        graph.variables.set_motion(number, T @ motion.pose().matrix(), R @ motion.velocity())
