"""What the node says of itself, on /diagnostics and in the terminal."""

import logging
import time
from collections import deque
from collections.abc import Sequence
from enum import IntEnum
from typing import NamedTuple

from vio_gtsam._estimator.results import Estimate, Status

_log = logging.getLogger("vio_gtsam")
_CLOCKS_APART_S, _SLOWEST_READING_S = 1.0, 5.0
_COUNTED = {"imu": "imu_samples"}
_SAID_AFTER_REPORTS = 2  # a passing trouble is for /diagnostics alone


class Level(IntEnum):
    """As in diagnostic_msgs."""

    OK, WARN, ERROR = 0, 1, 2


class Report(NamedTuple):
    level: Level
    message: str
    values: dict[str, str]


class Monitor:
    """Counts between two reports. As a filter of the logger, it also hears every warning."""

    def __init__(self) -> None:
        self.waiting = "Starting."  # empty once the sensors have been found
        self._imu_topic = ""
        self._cameras: Sequence[str] = ()
        self._heard_s: dict[str, float] = {}  # when each topic but the IMU's last was
        self.time_offset_s = 0.0  # between the stamps that are noted
        self.clock_shift_s = 0.0  # and what has already been taken off the IMU's
        self.skipped = 0
        self.dropped = {"imu": 0, "frames": 0}  # and each further sensor's
        self.unfiled: deque[str] = deque(maxlen=200)  # warnings that the run's folder lacks
        self._latest: Estimate | None = None
        self._is_fresh = False
        self._warning = self._trouble = ""
        self._sample_ns = self._frame_ns = self._reports_of_trouble = 0
        self._samples = self._frames = 0
        self._begin_period()

    def filter(self, record: logging.LogRecord) -> bool:
        if record.levelno >= logging.WARNING and not hasattr(record, "is_report"):
            self._warning = record.getMessage()
            if not hasattr(record, "is_relayed"):
                self.unfiled.append(self._warning)
        return True

    def take_unfiled(self) -> list[str]:
        return [self.unfiled.popleft() for _ in range(len(self.unfiled))]

    def begin(self, imu_topic: str, cameras: Sequence[str], others: Sequence[str] = ()) -> None:
        """With the topics that are followed."""
        self.waiting, self._imu_topic, self._cameras = "", imu_topic, cameras
        self._heard_s = dict.fromkeys([*cameras, *others], time.monotonic())
        self._begin_period()

    def note_message(self, topic: str) -> None:
        self._heard_s[topic] = time.monotonic()

    def note_sample(self, t_ns: int, is_fresh: bool) -> None:
        """A sample that has waited in a queue says nothing of the clocks."""
        self._samples, self._sample_ns, self._is_fresh = self._samples + 1, t_ns, is_fresh

    def note_frame(self, t_ns: int) -> None:
        self._frames, self._frame_ns = self._frames + 1, t_ns

    def note_estimate(self, estimate: Estimate, delay_s: float) -> None:
        self._latest = estimate
        self._delays_s.append(delay_s)

    def is_due(self) -> bool:
        return time.monotonic() - self._since_s >= 1

    def report(self) -> Report:
        """Of the time since the last one."""
        level, trouble, message = self._verdict()
        self._say(trouble, message)
        elapsed_s, latest = time.monotonic() - self._since_s, self._latest
        values = {
            "status": latest.status if latest else "waiting",
            "tracks": latest.tracks if latest else 0,
            "imu_rate_hz": round(self._samples / elapsed_s),
            "frame_rate_hz": round(self._frames / elapsed_s, 1),
            "processed_rate_hz": round(len(self._delays_s) / elapsed_s, 1),
            "max_delay_ms": round(1e3 * max(self._delays_s, default=0), 1),
            "frames_skipped": self.skipped,
            **{f"{_COUNTED.get(key, key)}_dropped": n for key, n in self.dropped.items()},
            "doubt": latest.doubt if latest else "",
            "last_warning": self._warning,
        }
        self._begin_period()
        return Report(level, message, {key: str(value) for key, value in values.items()})

    def _begin_period(self) -> None:
        self._since_s, self._skipped_before = time.monotonic(), self.skipped
        self._samples = self._frames = 0
        self._delays_s: list[float] = []

    def _verdict(self) -> tuple[Level, str, str]:
        """The level, the kind of trouble that the terminal should hear of, and the message."""
        if self.waiting:
            return Level.WARN, self.waiting, self.waiting
        silent = [self._imu_topic] * (not self._samples) + self._silent_topics()
        silence = f"Nothing arrives on {' and '.join(silent)}."
        if not self._samples or self._heard_s.keys() <= set(silent):
            return Level.ERROR, silence, silence
        apart_s = (self._sample_ns - self._frame_ns) / 1e9
        if self._is_fresh and self._frames and abs(apart_s - self.time_offset_s) > _CLOCKS_APART_S:
            offset_s = apart_s + self.clock_shift_s
            message = (
                f"The IMU's stamps less the camera's are {offset_s:.2f} s. Stamp both with one "
                f"clock, or give --set dataset.time_offset_s={offset_s:.2f}"
            )
            return Level.ERROR, "clocks", message
        status = self._latest.status if self._latest else Status.INITIALISING
        if status in (Status.INITIALISING, Status.LOST):
            missing = (self._latest.waiting_for if self._latest else "") or "more frames"
            level = Level.ERROR if status is Status.LOST else Level.WARN
            return level, status, f"{status.capitalize()}. Waiting for: {missing.rstrip('.')}."
        if self._latest and (doubt := self._latest.doubt):
            message = f"The pose is in doubt: {doubt.rstrip('.')}." + f" {silence}" * bool(silent)
            return Level.WARN, "doubt", message
        if silent:
            return Level.WARN, silence, silence
        if skipped := self.skipped - self._skipped_before:
            message = (
                f"Skipping frames to keep up: {skipped} of the last {self._frames}. "
                "Lower the camera's rate or resolution, or use --preset fast."
            )
            return Level.WARN, "skipping", message
        return Level.OK if status is Status.TRACKING else Level.WARN, "", status.capitalize() + "."

    def _silent_topics(self) -> list[str]:
        """A receiver may give only one fix in a few seconds."""
        slow_s = time.monotonic() - _SLOWEST_READING_S
        return [
            topic
            for topic, heard_s in self._heard_s.items()
            if heard_s < (self._since_s if topic in self._cameras else slow_s)
        ]

    def _say(self, trouble: str, message: str) -> None:
        """Once each time that a trouble lasts."""
        self._reports_of_trouble = self._reports_of_trouble + 1 if trouble == self._trouble else 1
        self._trouble = trouble
        if trouble and self._reports_of_trouble == _SAID_AFTER_REPORTS:
            is_usual = self.waiting or trouble == Status.INITIALISING
            level = logging.INFO if is_usual else logging.WARNING
            _log.log(level, "%s", message, extra={"is_report": True})
