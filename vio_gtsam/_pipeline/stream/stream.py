"""Puts frames and IMU samples in order for the estimator, as they arrive."""

import bisect
import logging
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cache

import scipy.linalg  # noqa: F401  (the kernels use its BLAS, which must be loaded to be limited)
from threadpoolctl import ThreadpoolController

from vio_gtsam._config.schema import Config
from vio_gtsam._diagnosis import StreamWatcher, warn_of
from vio_gtsam._estimator.estimator import Estimator
from vio_gtsam._estimator.results import Estimate
from vio_gtsam._estimator.sensors.imu.buffer import LONGEST_PAUSE_NS
from vio_gtsam._estimator.sensors.imu.propagation import Anchor, Prediction, Propagator
from vio_gtsam._pipeline.stream.clocks import (
    SHORT_PAUSE_NS,
    ClockJump,
    Clocks,
    Measurement,
    SkippedFrame,
)
from vio_gtsam._pipeline.stream.tracking import FrontEnd, Seen
from vio_gtsam.sensors import ImageFrame, ImuSamples, Rig, TrackedFrame

_log = logging.getLogger("vio_gtsam")


class Stream:
    """One thread at a time processes frames. Others may add measurements and predict meanwhile.

    Inside, time only rises: after a clock has jumped back, later stamps are shifted beyond the
    earlier ones. `estimate` gets frames in that time, and all that is returned is shifted back.
    """

    def __init__(
        self,
        rig: Rig,
        config: Config,
        estimator: Estimator,
        estimate: Callable[[Seen], Estimate],
        max_delay_s: float,
        checks: bool,
    ) -> None:
        self._estimator, self._estimate = estimator, estimate
        self._max_delay_ns = round(max_delay_s * 1e9)
        self._front_end = FrontEnd(rig, config.frontend)
        self._watcher = StreamWatcher(rig, config.dataset) if checks else None
        self._propagator = Propagator()
        self._arriving = threading.Lock()  # guards the next three
        self.clocks = Clocks(rig.time_offset_s)
        self._arrival_shift_ns = 0
        self._admitted: deque[tuple[Measurement | ClockJump, int]] = deque()  # with their shifts
        self._processing = threading.Lock()  # guards the rest
        self._waiting: list[TrackedFrame | ImageFrame] = []
        self._shift_ns = self._trimmed_ns = self._imu_dropped = 0
        self.latest: Estimate | None = None
        self.anchor: Anchor | None = None  # of the newest keyframe

    @property
    def shift_ns(self) -> int:
        """The inner time of the latest frame, less its stamp."""
        return self._shift_ns

    @property
    def awaits_imu(self) -> bool:
        return bool(self._waiting)

    def add_imu(self, samples: ImuSamples) -> list[Estimate]:
        with self._arriving:
            self._admit(self.clocks.add_imu(samples))
        return self._process()

    def add_frame(self, frame: TrackedFrame | ImageFrame | SkippedFrame) -> list[Estimate]:
        with self._arriving:
            self._admit(self.clocks.add_frame(frame))
            if not self._max_delay_ns and not self.clocks.camera.has_begun:
                self._admit(self.clocks.flush())
        return self._process()

    def flush(self) -> list[Estimate]:
        with self._arriving:
            self._admit(self.clocks.flush())
        with self._processing:
            return self._process_admitted() + self._process_waiting(at_once=True)

    def restart(self) -> None:
        with self._processing:
            self._estimator.interrupt("reset", "a new start was asked for")
            self._set_anchor(None)

    def predict(self, t_ns: int) -> Prediction | None:
        shift_ns = self._arrival_shift_ns
        prediction = self._propagator.at(t_ns + shift_ns)
        if prediction and shift_ns:
            return prediction._replace(state=replace(prediction.state, t_ns=t_ns))
        return prediction

    def _admit(self, items: Iterable[Measurement | ClockJump]) -> None:
        for item in items:
            if isinstance(item, ClockJump):
                if item.to_ns <= item.from_ns:
                    self._arrival_shift_ns += item.from_ns + 2 * SHORT_PAUSE_NS - item.to_ns
            elif self._arrival_shift_ns:
                item = replace(item, t_ns=item.t_ns + self._arrival_shift_ns)  # type: ignore[arg-type]
            if isinstance(item, ImuSamples):
                self._propagator.add(item)
            self._admitted.append((item, self._arrival_shift_ns))

    def _process(self) -> list[Estimate]:
        """A thread that is already at it takes over what has arrived, and returns its estimates."""
        estimates: list[Estimate] = []
        while self._admitted and self._processing.acquire(blocking=False):
            try:
                estimates += self._process_admitted()
            finally:
                self._processing.release()
        return estimates

    def _process_admitted(self) -> list[Estimate]:
        estimates = []
        while self._admitted:
            item, shift_ns = self._admitted.popleft()
            if isinstance(item, ClockJump):
                estimates += self._process_waiting(at_once=True)
                self._follow(item, shift_ns)
            elif isinstance(item, ImuSamples):
                self._take_samples(item)
            elif not isinstance(item, SkippedFrame):
                self._take_frame(item)
        return estimates + self._process_waiting()

    def _follow(self, jump: ClockJump, shift_ns: int) -> None:
        step_ns, self._shift_ns = jump.to_ns - jump.from_ns, shift_ns
        cause = (
            f"the stamps jumped {'ahead' if step_ns > 0 else 'back'} by {abs(step_ns) / 1e9:.1f} s"
        )
        self._estimator.interrupt("clock_jump", cause, abs(step_ns))
        self._set_anchor(None)
        if self._watcher:
            self._watcher.begin_again()

    def _take_samples(self, samples: ImuSamples) -> None:
        self._estimator.imu.add(samples)
        if self._watcher:
            warn_of(self._watcher.add_imu(samples))
        first_ns = int(samples.t_ns[0])
        if abs(first_ns - self._trimmed_ns) > 10 * SHORT_PAUSE_NS:  # the camera may be silent
            self._trimmed_ns = first_ns
            self._estimator.imu.forget_before(first_ns - LONGEST_PAUSE_NS)

    def _take_frame(self, frame: TrackedFrame | ImageFrame) -> None:
        row = bisect.bisect_left(self._waiting, frame.t_ns, key=lambda waiting: waiting.t_ns)
        is_late = frame.t_ns <= self._front_end.previous_ns
        if is_late or (row < len(self._waiting) and self._waiting[row].t_ns == frame.t_ns):
            with self._arriving:
                self.clocks.camera.note_unusable(1)
        else:
            self._waiting.insert(row, frame)

    def _is_ready(self, t_ns: int) -> bool:
        if self._waiting[-1].t_ns - t_ns >= self._max_delay_ns:
            return True
        needed_ns = max(self._estimator.imu_time_ns(t_ns), t_ns + self.clocks.offset_ns)
        return self._estimator.imu.newest_ns >= needed_ns  # the tracker uses the stated offset

    def _process_waiting(self, at_once: bool = False) -> list[Estimate]:
        estimates = []
        while self._waiting and (at_once or self._is_ready(self._waiting[0].t_ns)):
            with one_thread():
                self.latest = self._process_frame(self._waiting.pop(0))
            estimates.append(self.latest)
        return estimates

    def _process_frame(self, frame: TrackedFrame | ImageFrame) -> Estimate:
        estimator, shift_ns, began_s = self._estimator, self._shift_ns, time.perf_counter()
        t_imu_ns = estimator.imu_time_ns(frame.t_ns)
        tracks = self._front_end.track(frame, estimator.imu.samples)
        assert tracks, "late frames do not get here"
        seen = Seen(tracks, None, {})
        if isinstance(frame, ImageFrame):
            seen = Seen(tracks, frame.images[0], {"tracking": time.perf_counter() - began_s})
        estimate = self._estimate(seen)
        if not estimator.window or estimate.is_keyframe:
            self._set_anchor(estimator.anchor())
        if self._watcher:
            warn_of(self._watcher.add_frame(tracks))
        with self._arriving:
            if shift_ns == self._arrival_shift_ns:  # else the clock has gone back meanwhile
                self.clocks.note_used(frame.t_ns - shift_ns, t_imu_ns - shift_ns)
            if dropped := estimator.imu.dropped - self._imu_dropped:
                self._imu_dropped += dropped
                self.clocks.imu.note_unusable(dropped)
        return _shifted(estimate, -shift_ns) if shift_ns else estimate

    def _set_anchor(self, anchor: Anchor | None) -> None:
        self._propagator.start_from(anchor)
        self.anchor = anchor and anchor.shifted(-self._shift_ns)


def _shifted(estimate: Estimate, by_ns: int) -> Estimate:
    return replace(
        estimate,
        t_ns=estimate.t_ns + by_ns,
        state=estimate.state and replace(estimate.state, t_ns=estimate.state.t_ns + by_ns),
        smoothed=tuple(replace(state, t_ns=state.t_ns + by_ns) for state in estimate.smoothed),
        events=tuple(replace(event, t_ns=event.t_ns + by_ns) for event in estimate.events),
    )


@contextmanager
def one_thread() -> Iterator[None]:
    """The matrices are small: more threads only spin, and make results differ from run to run."""
    opencv = sys.modules.get("cv2")
    opencv_threads = opencv and opencv.getNumThreads()  # a new tracker sets them to one
    try:
        with _blas_libraries().limit(limits=1):
            yield
    finally:
        if opencv and opencv.getNumThreads() != opencv_threads:
            opencv.setNumThreads(opencv_threads)


@cache
def _blas_libraries() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")
