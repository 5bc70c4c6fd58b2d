"""Plays a recording through the stream, and remembers what came out."""

import logging
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from typing import TYPE_CHECKING, NamedTuple

from vio_gtsam._config.ignored import warn_of_idle_settings
from vio_gtsam._config.schema import Config
from vio_gtsam._datasets.recording import Recording
from vio_gtsam._diagnosis import Finding, MotionWatcher, act_on, quick_findings
from vio_gtsam._diagnosis.fit import fit_finding, misfit
from vio_gtsam._errors import EstimationError
from vio_gtsam._estimator.estimator import Estimator
from vio_gtsam._estimator.results import Estimate
from vio_gtsam._pipeline.playback import trials
from vio_gtsam._pipeline.playback.history import History
from vio_gtsam._pipeline.playback.sources import starting_truth, true_state
from vio_gtsam._pipeline.stream.tracking import Seen, in_full_pixels, seen_frames
from vio_gtsam._timings import Timings
from vio_gtsam.sensors import State, TrackedFrame

if TYPE_CHECKING:
    from vio_gtsam._pipeline.playback.mapping import RunMapping

_log = logging.getLogger("vio_gtsam")
_REMINDER_S = 4.0  # of the recording, between messages on what a start waits for
_GOOD_NEWS = ("initialised", "recovered", "loop", "placed")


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
        self._estimator: Estimator | None = None
        self._quiet_since_s = 0.0
        self.mapping: RunMapping | None = None
        if config.mapping.is_on:
            from vio_gtsam._pipeline.playback import mapping  # loads OpenCV

            self.mapping = mapping.RunMapping(recording, config)

    @property
    def estimator(self) -> Estimator:
        assert self._estimator is not None, "no frame has been played"
        return self._estimator

    def play(self, watchers: Sequence[Watcher]) -> None:
        with closing(seen_frames(self.recording, self.config.frontend)) as frames:
            try:
                for number, seen in enumerate(frames, 1):
                    self._watch(seen.tracks)
                    self._play_frame(number, len(self.recording.frame_t_ns), seen, watchers)
                self._check_initialised()
            except EstimationError:
                self._look_for_cause(frames)
                raise
        was_lost = any(event.kind == "lost" for event in self.history.events)
        if not self._motion.done:
            # Too little motion for a verdict is worth a warning only if the run went wrong.
            act_on([f for f in self._motion.findings() if was_lost or f.severity == "error"])
        self._finish()
        agreement = self.estimator.agreement
        self._try_causes(has_failed=was_lost or bool(misfit(agreement)))
        self.fit = fit_finding(agreement, self._findings, self.config.factors.visual)
        if self.fit.severity != "ok":
            _log.warning("The measurements do not fit. %s %s", self.fit.evidence, self.fit.remedy)

    def _watch(self, tracks: TrackedFrame) -> None:
        if len(self._first_frames) < trials.MOST_FRAMES:
            self._first_frames.append(tracks)
        act_on(self._motion.add(tracks))

    def _try_causes(self, has_failed: bool) -> None:
        inputs = self.recording, self.config, self._first_frames
        act_on(findings := trials.picture_findings(*inputs))
        self._findings += findings
        if has_failed:
            act_on(trials.sign_findings(*inputs, self._findings))

    def _finish(self) -> None:
        self.last_keyframes = self.estimator.finish()
        self.history.add_smoothed(self.last_keyframes)

    def _play_frame(self, number: int, total: int, seen: Seen, watchers: Sequence[Watcher]) -> None:
        self._estimator = self._estimator or self._start(seen.tracks.t_ns)
        if self._estimator is None:
            return
        estimate = self._estimator.add_frame(seen.tracks)
        estimated_s, stage_s = time.perf_counter(), dict(seen.stage_s)
        if self.mapping:
            estimate = self.mapping.add(estimate, self._estimator, seen.image)
            stage_s["mapping"] = time.perf_counter() - estimated_s
            estimated_s += stage_s["mapping"]
        self.history.add(estimate)
        step = Step(seen, estimate, self._estimator, number, total)
        for watch in watchers:
            watch(step)
        writing_s = time.perf_counter() - estimated_s
        self.timings.end_frame(estimate.is_keyframe, stage_s | {"writing": writing_s})
        self._announce(estimate)

    def _start(self, t_ns: int) -> Estimator | None:
        """None if the run is to start from ground truth, and that or the IMU has not begun."""
        rig, state = self.recording.rig, None
        if self._truth is not None:
            state = true_state(self._truth, t_ns)
            if state is None or t_ns + round(rig.time_offset_s * 1e9) < self.recording.imu.t_ns[0]:
                return None
        listener = self.mapping.mapper.listen if self.mapping else None
        estimator = Estimator(rig, in_full_pixels(self.config, rig), state, self.timings, listener)
        estimator.imu.add(self.recording.imu)
        return estimator

    def _announce(self, estimate: Estimate) -> None:
        first_ns = self.recording.frame_t_ns[0]
        for event in estimate.events:
            level = logging.INFO if event.kind in _GOOD_NEWS else logging.WARNING
            _log.log(level, "At %.2f s: %s", (event.t_ns - first_ns) / 1e9, event.message)
        elapsed_s = (estimate.t_ns - first_ns) / 1e9
        if not estimate.waiting_for:
            self._quiet_since_s = elapsed_s
        elif elapsed_s - self._quiet_since_s >= _REMINDER_S:
            self._quiet_since_s = elapsed_s
            _log.info("At %.2f s: Waiting for %s.", elapsed_s, estimate.waiting_for)

    def _look_for_cause(self, remaining: Iterator[Seen]) -> None:
        """A fault in the input is the better explanation of a failure: read on to a verdict."""
        while not self._motion.done and (seen := next(remaining, None)):
            self._watch(seen.tracks)
        if not self._motion.done:
            act_on(self._motion.findings())
        self._try_causes(has_failed=True)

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
