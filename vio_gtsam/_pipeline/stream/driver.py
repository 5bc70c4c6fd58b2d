"""The one way from measurements to estimates, for recordings, the Python API and the ROS node."""

import bisect
import logging
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.linalg  # noqa: F401  (the kernels use its BLAS, which must be loaded to be limited)
from threadpoolctl import ThreadpoolController

from vio_gtsam._config.schema import Config
from vio_gtsam._estimator.estimator import Estimator
from vio_gtsam._estimator.results import Estimate
from vio_gtsam._estimator.sensors import aids_of
from vio_gtsam._estimator.sensors.custom import CustomSensor
from vio_gtsam._pipeline.stream.backlog import Backlog, kinds_of
from vio_gtsam._pipeline.stream.tracking import FrontEnd, Seen, in_full_pixels
from vio_gtsam._timings import Timings
from vio_gtsam.sensors import _TICK_NS, DepthImage, ImageFrame, ImuSamples, Rig, State, TrackedFrame

if TYPE_CHECKING:
    from vio_gtsam._mapping.mapper import Mapper

_log = logging.getLogger("vio_gtsam")
DEFAULT_DELAY_S = 0.5
_REMINDER_S = 4.0  # of the recording, between messages on what a start waits for
_GOOD_NEWS = ("initialised", "recovered", "loop", "placed", "located", "back")
_LONGEST_TICKED_NS = 2 * 10**9  # of a gap in the IMU's samples
_NO_TRACKS = np.empty(0, np.int64), np.empty(0, np.int64), np.empty((0, 2))


class Driver:
    """Merges measurements of any kind by time, and takes each frame through the whole pipeline.

    A frame waits for the IMU to reach it, until a frame `max_delay_s` newer arrives. It waits for
    no other sensor: a late reading goes with the next frame, and counts at its own stamp. Where no
    camera gives frames, time does.
    """

    def __init__(
        self,
        rig: Rig,
        config: Config,
        max_delay_s: float = DEFAULT_DELAY_S,
        initial_state: State | None = None,
        timings: Timings | None = None,
        mapper: "Mapper | None" = None,
        custom: Sequence[type[CustomSensor]] = (),
    ) -> None:
        settings, listener = in_full_pixels(config, rig), mapper.listen if mapper else None
        self.estimator = Estimator(rig, settings, initial_state, timings, listener, custom)
        self._backlog = Backlog(kinds_of([*aids_of(config), *custom]))
        self._rig, self._mapper = rig, mapper
        self._front_end = FrontEnd(rig, config.frontend, config.depth.enabled)
        self._offset_ns, self.max_delay_ns = round(rig.time_offset_s * 1e9), max_delay_s * 1e9
        self._waiting: list[TrackedFrame | ImageFrame] = []
        self._reading_ns: int | None = None  # the newest that has come since the last frame did
        self._frame_ns = -(2**62)  # the stamp of the newest that came from a camera
        self.first_ns: int | None = None  # from which the log counts
        self._quiet_since_s = 0.0

    @property
    def awaits_imu(self) -> bool:
        return bool(self._waiting) or not self._rig.cameras

    @property
    def dropped(self) -> dict[str, int]:
        """The readings of each sensor beside the cameras and the IMU."""
        return {**self._backlog.dropped, **self._front_end.depths.dropped}

    def check(self, reading: Any) -> None:
        """Refuses one that no sensor takes."""
        (self._front_end.depths if isinstance(reading, DepthImage) else self._backlog).check(
            reading
        )

    def add(self, measurement: Any) -> bool:
        """False for a frame that is repeated or too late."""
        if isinstance(measurement, ImuSamples):
            self.estimator.imu.add(measurement)
        elif isinstance(measurement, DepthImage):
            self._front_end.depths.add(measurement)
        elif not isinstance(measurement, TrackedFrame | ImageFrame):
            if self._backlog.add(measurement):
                self._reading_ns = measurement.t_ns
        else:
            t_ns, stamps_ns = measurement.t_ns, [frame.t_ns for frame in self._waiting]
            self._frame_ns, self._reading_ns = max(self._frame_ns, t_ns), None
            if t_ns <= self._front_end.previous_ns or t_ns in stamps_ns:
                return False
            self._waiting.insert(bisect.bisect(stamps_ns, t_ns), measurement)
        return True

    def is_due(self, at_once: bool = False) -> bool:
        return self._next_frame(at_once) is not None

    def steps(self, at_once: bool = False) -> Iterator[tuple[Seen, Estimate]]:
        """Of the frames that are ready, or `at_once` of all."""
        while frame := self._next_frame(at_once):
            del self._waiting[:1]
            seen = self._front_end.seen(frame, self.estimator.imu.samples)
            readings = self._backlog.take_before(frame.t_ns + self._offset_ns)
            estimate = self.estimator.add_frame(seen.tracks, readings)
            if self._mapper:
                began_s = time.perf_counter()
                shown = frame if isinstance(frame, ImageFrame) else None
                estimate = self._mapper.add(estimate, self.estimator.window, shown, seen.depths)
                seen.stage_s["mapping"] = time.perf_counter() - began_s
            self._announce(estimate)
            yield seen._replace(readings=readings), estimate

    def _next_frame(self, at_once: bool) -> TrackedFrame | ImageFrame | None:
        if not self._waiting:
            return self._tick()
        t_ns, estimator = self._waiting[0].t_ns, self.estimator
        needed_ns = max(estimator.imu_time_ns(t_ns), t_ns + self._offset_ns)  # the tracker's
        is_overdue = at_once or self._waiting[-1].t_ns - t_ns >= self.max_delay_ns
        return self._waiting[0] if is_overdue or estimator.imu.newest_ns >= needed_ns else None

    def _tick(self) -> TrackedFrame | None:
        """Cameras count as silent once the IMU and another sensor have left them behind."""
        imu, previous_ns = self.estimator.imu, self._front_end.previous_ns
        if self._rig.cameras:
            if self._reading_ns is None or self.first_ns is None:
                return None
            reached_ns = min(imu.newest_ns, self._reading_ns)
            heard_ns = self._frame_ns + self._offset_ns
            if reached_ns - heard_ns <= max(self.max_delay_ns, DEFAULT_DELAY_S * 1e9):
                return None
            previous_ns += _TICK_NS // 2
        elif len(imu.samples):
            reached_ns = imu.newest_ns
        else:
            return None
        samples = imu.samples  # time stands still where the IMU has none
        row = samples.first_at_or_after(max(previous_ns + self._offset_ns, int(samples.t_ns[0])))
        if row == len(samples):
            return None
        after_ns = max(previous_ns, int(samples.t_ns[row]) - self._offset_ns - _LONGEST_TICKED_NS)
        after_ns = max(after_ns, int(samples.t_ns[0]) - self._offset_ns - 1)
        t_ns = (after_ns // _TICK_NS + 1) * _TICK_NS
        is_reached = max(self.estimator.imu_time_ns(t_ns), t_ns + self._offset_ns) <= reached_ns
        return TrackedFrame(t_ns, *_NO_TRACKS, exposed=()) if is_reached else None

    def _announce(self, estimate: Estimate) -> None:
        first_ns = self.first_ns = estimate.t_ns if self.first_ns is None else self.first_ns
        for event in estimate.events:
            level = logging.INFO if event.kind in _GOOD_NEWS else logging.WARNING
            _log.log(level, "At %.2f s: %s", (event.t_ns - first_ns) / 1e9, event.message)
        elapsed_s = (estimate.t_ns - first_ns) / 1e9
        if not estimate.waiting_for:
            self._quiet_since_s = elapsed_s
        elif elapsed_s - self._quiet_since_s >= _REMINDER_S:
            self._quiet_since_s = elapsed_s
            _log.info("At %.2f s: Waiting for %s.", elapsed_s, estimate.waiting_for)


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
