"""Lets live measurements in to the driver: from any thread, and from clocks that may jump."""

import threading
from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

from vio_gtsam._config.schema import Config
from vio_gtsam._diagnosis import StreamWatcher, warn_of
from vio_gtsam._estimator.results import Estimate
from vio_gtsam._estimator.sensors.imu.buffer import LONGEST_PAUSE_NS
from vio_gtsam._estimator.sensors.imu.propagation import Anchor, Prediction, Propagator
from vio_gtsam._pipeline.stream.clock_gap import ClockGap
from vio_gtsam._pipeline.stream.clocks import SHORT_PAUSE_NS, ClockJump, Clocks, SkippedFrame
from vio_gtsam._pipeline.stream.driver import Driver, one_thread
from vio_gtsam._pipeline.stream.tracking import Seen
from vio_gtsam.sensors import (
    GnssFix,
    ImageFrame,
    ImuSamples,
    Rig,
    TrackedFrame,
    WheelSpeed,
)

_MOST_PIECES = 10_000


class Intake:
    """One thread at a time processes frames. Others may add measurements and predict meanwhile.

    Inside, time only rises: after a clock has jumped back, later stamps are shifted beyond the
    earlier ones. `watch` gets frames in that time, and all that is returned is shifted back.
    """

    def __init__(
        self,
        rig: Rig,
        config: Config,
        driver: Driver,
        checks: bool,
        watch: Callable[[Seen, Estimate], None] | None = None,
        gap: ClockGap | None = None,
    ) -> None:
        self.driver, self._estimator, self._watch = driver, driver.estimator, watch
        self._watcher = StreamWatcher(rig, config.dataset) if checks else None
        self._offsets_s = {
            GnssFix: config.gnss.time_offset_s,
            WheelSpeed: config.wheels.time_offset_s,
        }
        self._propagator = Propagator()
        self._arriving = threading.Lock()  # guards the next four
        self._gap = gap
        self.clocks = Clocks(rig.time_offset_s)
        self._arrival_shift_ns = 0
        self._admitted: deque[tuple[Any, int]] = deque()  # with their shifts
        self._processing = threading.Lock()  # guards the rest
        self._shift_ns = self._trimmed_ns = self._untrimmed = self._imu_dropped = 0
        self.latest: Estimate | None = None
        self.anchor: Anchor | None = None  # of the newest keyframe

    @property
    def shift_ns(self) -> int:
        """The inner time of the latest frame, less its stamp."""
        return self._shift_ns

    @property
    def dropped(self) -> dict[str, int]:
        """By sensor."""
        own = {"imu": self.clocks.imu.dropped, "frames": self.clocks.camera.dropped}
        return own | self.driver.dropped

    def add(self, measurement: Any) -> list[Estimate]:
        """Returns the estimates of the frames that it lets through."""
        with self._arriving:
            if isinstance(measurement, ImuSamples):
                if self._gap:
                    self._gap.note_samples(measurement)
                self._admit(self.clocks.add_imu(measurement))
            elif isinstance(measurement, TrackedFrame | ImageFrame | SkippedFrame):
                if self._gap:
                    self._gap.note_frame(measurement.t_ns)
                self._admit(self.clocks.add_frame(measurement))
                if not self.driver.max_delay_ns and not self.clocks.camera.has_begun:
                    self._admit(self.clocks.flush())
            else:
                self.driver.check(measurement)
                offset_s = self._offsets_s.get(type(measurement)) or 0.0
                self._admit([_later(measurement, round(offset_s * 1e9))])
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

    def _admit(self, items: Iterable[Any]) -> None:
        for item in items:
            if isinstance(item, ClockJump):
                if item.to_ns <= item.from_ns:
                    self._arrival_shift_ns += item.from_ns + 2 * SHORT_PAUSE_NS - item.to_ns
            else:
                item = _later(item, self._arrival_shift_ns)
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
            elif not isinstance(item, SkippedFrame) and not self.driver.add(item):
                with self._arriving:
                    self.clocks.camera.note_unusable(1)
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
        self.driver.add(samples)
        if self._watcher:
            warn_of(self._watcher.add_imu(samples))
        first_ns = int(samples.t_ns[0])
        self._untrimmed += 1  # the camera may be silent, and the IMU's stamp stuck
        if abs(first_ns - self._trimmed_ns) > 10 * SHORT_PAUSE_NS or self._untrimmed > _MOST_PIECES:
            self._trimmed_ns, self._untrimmed = first_ns, 0
            self._estimator.imu.forget_before(first_ns - LONGEST_PAUSE_NS)

    def _process_waiting(self, at_once: bool = False) -> list[Estimate]:
        if not self.driver.is_due(at_once):
            return []
        with one_thread():
            return [self._after(*step) for step in self.driver.steps(at_once)]

    def _after(self, seen: Seen, estimate: Estimate) -> Estimate:
        estimator, shift_ns = self._estimator, self._shift_ns
        if self._watch:
            self._watch(seen, estimate)
        if not estimator.window or estimate.is_keyframe:
            self._set_anchor(estimator.anchor())
        if self._watcher:
            warn_of(self._watcher.add_frame(seen.tracks))
        with self._arriving:
            if shift_ns == self._arrival_shift_ns:  # else the clock has gone back meanwhile
                self.clocks.note_used(estimate.t_ns - shift_ns, estimator.reached_ns - shift_ns)
            if dropped := estimator.imu.dropped - self._imu_dropped:
                self._imu_dropped += dropped
                self.clocks.imu.note_unusable(dropped)
            if self._gap and self._gap.advice and estimate.waiting_for:
                estimate = replace(estimate, waiting_for=self._gap.advice)
        self.latest = _shifted(estimate, -shift_ns) if shift_ns else estimate
        return self.latest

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
        judged=tuple(_later(each, by_ns) for each in estimate.judged),
    )


def _later(measurement: Any, by_ns: int) -> Any:
    if not by_ns:
        return measurement
    if isinstance(measurement, tuple):
        return measurement._replace(t_ns=measurement.t_ns + by_ns)  # type: ignore[attr-defined]
    return replace(measurement, t_ns=measurement.t_ns + by_ns)
