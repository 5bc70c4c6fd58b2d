"""Carries measurements from the subscriptions to the solver, and its estimates to the outputs."""

import threading
import time
from collections import deque
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from vio_gtsam._datasets.spikes import SpikeFilter
from vio_gtsam._estimator.sensors.imu.buffer import LONGEST_BURST_PAUSE_NS
from vio_gtsam._estimator.sensors.imu.propagation import Prediction, Propagator
from vio_gtsam._ros.inputs import FrameJoiner, ImageMessages
from vio_gtsam._ros.monitor import Monitor
from vio_gtsam._ros.solver import Reply, Request, SolverProcess
from vio_gtsam.sensors import ImuSamples, State

if TYPE_CHECKING:
    from vio_gtsam._ros.outputs import Outputs

_MOST_WAITING_FRAMES = 3  # of a camera; it rides out a slow keyframe, and bounds the delay
_MOST_WAITING = 100_000  # samples or readings, should the solver hang
_IDLE_S = 0.1  # without frames, samples are passed on this often
_LATE_NS = 25_000_000  # a sample that has waited this long is used, but not answered
_LONGEST_BLIND_NS = 2 * 10**9  # the IMU alone is not published for longer


class Bridge:
    """`add_*` run in the subscriptions' thread and never wait. A second thread calls the solver."""

    def __init__(
        self,
        solver: SolverProcess,
        frames: FrameJoiner,
        outputs: "Outputs",
        monitor: Monitor,
        deadline_s: float,
    ) -> None:
        """A frame that the solver has not answered by `deadline_s` is answered from the IMU."""
        self._deadline_ns = deadline_s * 1e9
        self._solver, self._joiner, self._outputs, self._monitor = solver, frames, outputs, monitor
        self._propagator, self._spikes = Propagator(), SpikeFilter()
        self._anchor_ns: int | None = None
        self._answered_ns = 0  # the stamp of the latest frame with a pose
        self._last_ns = self._taken_ns = 0  # of the last sample, and of the last that was no stray
        self._arrivals_ns: deque[tuple[int, int]] = deque(maxlen=100)  # by the frames' stamps
        self._publishing = threading.Lock()  # guards the next two, and the outputs' map
        self._due: deque[ImageMessages] = deque(maxlen=100)
        self._published_ns = 0  # the stamp of the latest frame, whoever answered it
        self._changed = threading.Condition()  # guards the next seven
        self._samples: deque[ImuSamples] = deque(maxlen=_MOST_WAITING)
        self._readings: deque[Any] = deque(maxlen=_MOST_WAITING)
        self._frames: deque[ImageMessages] = deque()
        self._skipped_ns: deque[int] = deque(maxlen=_MOST_WAITING)
        self._awaits_imu = self._wants_reset = self._is_ending = False
        self.error: BaseException | None = None
        self._thread = threading.Thread(target=self._pump, name="vio-gtsam solver", daemon=True)
        self._thread.start()

    def add_imu(
        self, join: Callable[[Any], list[ImuSamples]], message: Any, arrival_ns: int
    ) -> None:
        for sample in join(message):
            with self._changed:
                self._samples.append(sample)
                if self._awaits_imu:
                    self._changed.notify()
            is_fresh = time.time_ns() - arrival_ns < _LATE_NS
            self._monitor.note_sample(int(sample.t_ns[0]), is_fresh)
            sound = self._spikes.sound(sample)  # the solver sifts and counts them for itself
            for row in range(len(sound)):
                self._answer(sound[row : row + 1], is_fresh)
        self._answer_overdue_frames()

    def add_image(self, index: int, message: Any, arrival_ns: int) -> None:
        """Of the joiner's topic with this index."""
        self._monitor.note_message(self._joiner.topics[index])
        for frame in self._joiner.add(index, message, arrival_ns):
            if self._joiner.is_frame(frame):
                self._monitor.note_frame(frame.t_ns)
                with self._publishing:
                    self._due.append(frame)
            with self._changed:
                self._frames.append(frame)
                self._skip_one_of(min(frame.messages))
                self._changed.notify()

    def add_reading(
        self, topic: str, convert: Callable[[Any], Any], message: Any, arrival_ns: int
    ) -> None:
        """It goes to the solver with the next request. `convert` gives None for an invalid one."""
        self._monitor.note_message(topic)
        if reading := convert(message):
            with self._changed:
                self._readings.append(reading)

    def reset(self) -> None:
        with self._changed:
            self._wants_reset = True
            self._changed.notify()

    def close(self) -> None:
        """Returns when all that has arrived is with the solver."""
        with self._changed:
            self._is_ending = True
            self._changed.notify()
        self._thread.join()

    def _skip_one_of(self, camera: int) -> None:
        """If too many of its frames wait. Not the oldest, so that the gaps are spread."""
        rows = [row for row, frame in enumerate(self._frames) if camera in frame.messages]
        if len(rows) > _MOST_WAITING_FRAMES:
            if self._joiner.is_frame(skipped := self._frames[rows[1]]):
                self._skipped_ns.append(skipped.t_ns)
                self._monitor.skipped += 1
            del self._frames[rows[1]]

    def _answer(self, sample: ImuSamples, is_fresh: bool) -> None:
        """A stamp that leaps is believed only once the next one follows it."""
        t_ns, last_ns = int(sample.t_ns[0]), self._last_ns
        self._last_ns = t_ns
        is_near = min(abs(t_ns - last_ns), abs(t_ns - self._taken_ns)) <= LONGEST_BURST_PAUSE_NS
        if not is_near:
            return
        if t_ns < self._taken_ns - LONGEST_BURST_PAUSE_NS:
            self._propagator, self._taken_ns = Propagator(), 0
        self._propagator.add(sample)
        if t_ns <= self._taken_ns:
            return
        self._taken_ns = t_ns
        is_due = is_fresh and t_ns - self._answered_ns < _LONGEST_BLIND_NS
        if is_due and self._outputs.wants_imu() and (prediction := self._propagator.at(t_ns, True)):
            self._outputs.publish_sample(prediction)

    def _answer_overdue_frames(self) -> None:
        """So that a slow update delays no pose. Its correction shows in the next one."""
        with self._publishing:
            while self._due and time.time_ns() - self._due[0].arrival_ns > self._deadline_ns:
                t_ns = self._due.popleft().t_ns
                reach_ns = min(
                    self._answered_ns + _LONGEST_BLIND_NS, self._taken_ns + LONGEST_BURST_PAUSE_NS
                )
                if self._published_ns < t_ns < reach_ns and (now := self._propagator.at(t_ns)):
                    self._publish_frame(now.state, now.pose_covariance(), now)

    def _publish_frame(self, state: State, covariance: np.ndarray, prediction: Prediction) -> None:
        self._published_ns = state.t_ns
        self._outputs.publish_frame(state, covariance, prediction)

    def _pump(self) -> None:
        try:
            while request := self._next_request():
                if request.samples or request.others or request.reset or request.warnings:
                    self._publish(self._solver.call(request))
        except BaseException as error:
            self.error = error

    def _next_request(self) -> Request | None:
        def has_work() -> bool:
            completes_frame = self._awaits_imu and self._samples
            return bool(self._frames or completes_frame or self._wants_reset or self._is_ending)

        with self._changed:
            self._changed.wait_for(has_work, _IDLE_S)
            parts, readings = _emptied(self._samples), _emptied(self._readings)
            skipped_ns, reset, self._wants_reset = (
                _emptied(self._skipped_ns),
                self._wants_reset,
                False,
            )
            frame = self._frames.popleft() if self._frames else None
            if self._is_ending and not (parts or frame or self._monitor.unfiled):
                return None
        if frame:
            self._arrivals_ns.append((frame.t_ns, frame.arrival_ns))
        return Request(
            ImuSamples.concatenated(parts) if parts else None,
            skipped_ns,
            readings + (self._joiner.decoded(frame) if frame else []),
            reset,
            self._outputs.wants_landmarks(),
            self._monitor.take_unfiled(),
        )

    def _publish(self, reply: Reply) -> None:
        anchor_ns = reply.anchor.state.t_ns if reply.anchor else None
        if anchor_ns != self._anchor_ns:
            self._anchor_ns = anchor_ns
            self._propagator.start_from(reply.anchor)
        with self._changed:
            self._awaits_imu = reply.awaits_imu
        for estimate, prediction in reply.estimates:
            if prediction and estimate.state and estimate.status != "lost":
                with self._publishing:
                    # Unless the clock went back, a stamp up to the last published one is answered.
                    is_answered = self._answered_ns < estimate.t_ns <= self._published_ns
                    self._answered_ns = estimate.t_ns
                    self._outputs.place(estimate.state, estimate.earth, reply.T_map_world)
                    if not is_answered and estimate.covariance is not None:
                        self._publish_frame(estimate.state, estimate.covariance, prediction)
                if estimate.is_keyframe:
                    self._outputs.extend_path(estimate.state)
            now_ns = time.time_ns()
            arrival_ns = dict(self._arrivals_ns).get(estimate.t_ns, now_ns)
            self._monitor.note_estimate(estimate, (now_ns - arrival_ns) / 1e9)
        if reply.landmarks_m is not None:
            self._outputs.publish_landmarks(self._answered_ns, reply.landmarks_m)
        self._monitor.dropped = reply.dropped


def _emptied(queue: deque[Any]) -> list[Any]:
    return [queue.popleft() for _ in range(len(queue))]
