"""Plays a recording through the driver, and remembers what came out."""

import logging
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from itertools import chain
from typing import TYPE_CHECKING, Any, NamedTuple

from vio_gtsam._config.ignored import warn_of_idle_settings
from vio_gtsam._config.schema import Config
from vio_gtsam._datasets.recording import Recording
from vio_gtsam._diagnosis import Finding, MotionWatcher, act_on, quick_findings
from vio_gtsam._diagnosis.fit import fit_finding
from vio_gtsam._diagnosis.wheeled import wheeled_findings
from vio_gtsam._errors import EstimationError
from vio_gtsam._estimator.estimator import Estimator
from vio_gtsam._estimator.results import Estimate
from vio_gtsam._estimator.sensors import aids_of
from vio_gtsam._estimator.verdict import Verdict
from vio_gtsam._pipeline.playback import trials
from vio_gtsam._pipeline.playback.history import History
from vio_gtsam._pipeline.playback.sources import from_the_truth, starting_truth
from vio_gtsam._pipeline.stream.driver import DEFAULT_DELAY_S, Driver
from vio_gtsam._pipeline.stream.tracking import Seen, measurements_of
from vio_gtsam._timings import Timings
from vio_gtsam.sensors import State, TrackedFrame

if TYPE_CHECKING:
    from vio_gtsam._pipeline.playback.mapping import RunMapping

_log = logging.getLogger("vio_gtsam")


class Step(NamedTuple):
    """One frame, as those who watch a run get it."""

    seen: Seen
    estimate: Estimate
    estimator: Estimator
    number: int  # from 1
    total: int  # frames in the recording


Watcher = Callable[[Step], None]


class Playback:
    """Making one checks the recording; nothing is estimated until `play`."""

    def __init__(
        self, recording: Recording, config: Config, timings: Timings, checks: bool = True
    ) -> None:
        self.recording, self.config, self.timings = recording, config, timings
        warn_of_idle_settings(config)
        self.history = History()
        self.last_keyframes: tuple[State, ...] = ()  # those still in the window at the end
        self.fit: Finding | None = None  # the verdict, once the recording has ended
        self._findings = quick_findings(recording, config.dataset) if checks else []
        self._first_frames: list[TrackedFrame] = []
        act_on(self._findings)
        self._motion = MotionWatcher(recording.rig, recording.imu, config.dataset)
        from_truth = config.initialization.method == "groundtruth"
        self._truth = starting_truth(recording) if from_truth else None
        self._driver: Driver | None = None
        self.mapping: RunMapping | None = None
        if config.mapping.is_on:
            from vio_gtsam._pipeline.playback import mapping  # loads OpenCV

            self.mapping = mapping.RunMapping(recording, config)

    @property
    def estimator(self) -> Estimator:
        assert self._driver is not None, "no frame has been played"
        return self._driver.estimator

    @property
    def verdict(self) -> Verdict:
        return self._driver.estimator.verdict if self._driver else Verdict()

    @property
    def aids(self) -> list[str]:
        """The names of the sensors that are asked for, beside the cameras and the IMU."""
        return [sensor.name for sensor in aids_of(self.config) if sensor.measurement]

    def play(self, watchers: Sequence[Watcher]) -> None:
        try:
            with closing(measurements_of(self.recording)) as measurements:
                self._drive(measurements, watchers)
            self._check_initialised()
        except EstimationError:  # a fault in the input is the better explanation of a failure
            act_on([] if self._motion.done else self._motion.findings())
            self._try_causes(None)
            raise
        verdict = self.verdict
        if not self._motion.done:
            # Too little motion to judge by is worth a warning only if the run went wrong.
            act_on([f for f in self._motion.findings() if verdict.losses or f.severity == "error"])
        self._finish()
        self._try_causes(verdict)
        act_on(wheeled_findings(self.config, self.history.trajectory(), verdict))
        self.fit = fit_finding(verdict, self._findings, self.config.factors.visual)
        if self.fit.severity != "ok":
            _log.warning("The measurements do not fit. %s %s", self.fit.evidence, self.fit.remedy)

    def _drive(self, measurements: Iterator[Any], watchers: Sequence[Watcher]) -> None:
        state, stamps_ns = None, self.recording.frame_t_ns
        if self._truth is not None:
            state, measurements = from_the_truth(self._truth, self.recording, measurements)
        driver, began_s = self._start(state, DEFAULT_DELAY_S), time.perf_counter()
        for measurement in chain(measurements, [None]):
            if measurement is not None:
                driver.add(measurement)
            read_s = time.perf_counter()
            for seen, estimate in driver.steps(at_once=measurement is None):
                seen.stage_s["reading"] = read_s - began_s
                self._watch(seen.tracks)
                number = int(stamps_ns.searchsorted(estimate.t_ns, "right"))
                self._record(seen, estimate, number, len(stamps_ns), watchers)
                began_s = read_s = time.perf_counter()

    def _watch(self, tracks: TrackedFrame) -> None:
        if len(self._first_frames) < trials.MOST_FRAMES:
            self._first_frames.append(tracks)
        act_on(self._motion.add(tracks))

    def _try_causes(self, verdict: Verdict | None) -> None:
        inputs = self.recording, self.config, self._first_frames
        act_on(findings := trials.picture_findings(*inputs))
        self._findings += findings
        act_on(findings := trials.cause_findings(*inputs, self._findings, verdict))
        self._findings += findings

    def _finish(self) -> None:
        self.last_keyframes = self.estimator.finish()
        self.history.add_smoothed(self.last_keyframes)

    def _start(self, state: State | None, max_delay_s: float) -> Driver:
        rig, mapper = self.recording.rig, self.mapping.mapper if self.mapping else None
        self._driver = Driver(rig, self.config, max_delay_s, state, self.timings, mapper)
        return self._driver

    def _record(
        self, seen: Seen, estimate: Estimate, number: int, total: int, watchers: Sequence[Watcher]
    ) -> None:
        began_s = time.perf_counter()
        if self.mapping:
            self.mapping.note(estimate)
        self.history.add(estimate, seen.readings)
        step = Step(seen, estimate, self.estimator, number, total)
        for watch in watchers:
            watch(step)
        writing_s = time.perf_counter() - began_s
        self.timings.end_frame(estimate.is_keyframe, seen.stage_s | {"writing": writing_s})

    def _check_initialised(self) -> None:
        name, latest = self.recording.name, self.history.latest
        if latest is None:
            raise EstimationError(f"No frame of {name} could be used; the warnings say why.")
        if latest.state is None:
            elapsed_s = (latest.t_ns - self.recording.frame_t_ns[0]) / 1e9
            raise EstimationError(
                f"The estimator never initialised in the {elapsed_s:.1f} s of {name}. "
                f"It was still waiting for: {latest.waiting_for.rstrip('.') or 'more frames'}. "
                "`vio-gtsam check` examines the recording and its calibration."
            )
