"""The readings that wait for their frame. It drops those that are of no use, and says why."""

import bisect
import logging
from collections import Counter, deque
from collections.abc import Sequence
from typing import Any

from vio_gtsam._errors import InputError
from vio_gtsam._estimator.graph.sensor import Sensor

_log = logging.getLogger("vio_gtsam")
LATEST_NS = 3 * 10**9  # the allowance for a late reading; the window holds little more
_MOST_WAITING, _REMEMBERED = 200_000, 500
_PATIENCE_NS, _SILENCE_NS, _FAR_AHEAD_NS = 1_500_000_000, 15 * 10**9, 60 * 10**9


class _Queue:
    """One sensor's."""

    def __init__(self, sensor: type[Sensor]) -> None:
        self.sensor = sensor
        self.waiting: deque[Any] = deque()
        self.taken_ns: deque[int] = deque(maxlen=_REMEMBERED)
        self.stray_ns: int | None = None  # by how much the latest dropped one was late


class Backlog:
    def __init__(self, sensors: Sequence[type[Sensor]]) -> None:
        self._queues = {each.measurement: _Queue(each) for each in sensors if each.measurement}
        self.dropped: Counter[str] = Counter()  # by sensor
        self._first_ns: int | None = None
        self._now_ns: int | None = None  # the latest frame, by the IMU's clock
        self._warnings: set[tuple[str, str]] = set()

    def check(self, reading: Any) -> None:
        if type(reading) not in self._queues:
            raise InputError(
                f"No sensor takes a {type(reading).__name__}. Set gnss.enabled or wheels.enabled "
                "for theirs, and give a sensor of your own in `sensors`."
            )

    def add(self, reading: Any) -> bool:
        """Returns whether it is kept."""
        queue, t_ns = self._queues[type(reading)], reading.t_ns
        if not queue.sensor.is_plausible(reading):
            return self._drop(queue, "whose values are not finite, or impossible")
        if self._now_ns is not None and t_ns < self._now_ns - LATEST_NS:
            queue.stray_ns = t_ns - self._now_ns
            return self._drop(queue, f"that come over {LATEST_NS / 1e9:g} s late")
        waiting, place = queue.waiting, len(queue.waiting)
        if waiting and t_ns <= waiting[-1].t_ns:
            place = bisect.bisect_left(waiting, t_ns, key=lambda each: each.t_ns)
        is_past = self._now_ns is not None and t_ns < self._now_ns
        if (is_past and t_ns in queue.taken_ns) or (
            place < len(waiting) and waiting[place].t_ns == t_ns
        ):
            return self._drop(queue, "that are repeated")
        waiting.insert(place, reading)
        if len(waiting) > _MOST_WAITING:
            waiting.pop()
            return self._drop(queue, "that are far ahead of the frames")
        return self._now_ns is None or t_ns < self._now_ns + _FAR_AHEAD_NS

    def take_before(self, t_ns: int) -> list[Any]:
        self._first_ns, self._now_ns = t_ns if self._first_ns is None else self._first_ns, t_ns
        taken = []
        for queue in self._queues.values():
            while queue.waiting and queue.waiting[0].t_ns < t_ns:
                reading = queue.waiting.popleft()
                if reading.t_ns < t_ns - LATEST_NS and not queue.taken_ns:
                    queue.stray_ns = reading.t_ns - t_ns
                    continue
                taken.append(reading)
                queue.taken_ns.append(reading.t_ns)
            self._watch(queue, t_ns, t_ns - self._first_ns)
        return taken

    def _watch(self, queue: _Queue, t_ns: int, elapsed_ns: int) -> None:
        name, off_ns = queue.sensor.name, queue.stray_ns
        if queue.waiting and queue.waiting[0].t_ns > t_ns + _FAR_AHEAD_NS:
            off_ns = queue.waiting[-1].t_ns - t_ns
        if off_ns and not queue.taken_ns and elapsed_ns > _PATIENCE_NS:
            setting = f", by {name}.time_offset_s: {-off_ns / 1e9:.1f}" * queue.sensor.has_settings
            self._warn(
                name,
                "clock",
                f"The {name} readings are stamped {abs(off_ns) / 1e9:.1f} s "
                f"{'after' if off_ns > 0 else 'before'} the IMU's, so none is used. "
                f"If they are on another clock, shift them{setting}.",
            )
        elif (
            min(t_ns - queue.taken_ns[-1] if queue.taken_ns else elapsed_ns, elapsed_ns)
            > _SILENCE_NS
        ):
            self._warn(name, "silent", f"No {name} reading has come for {_SILENCE_NS / 1e9:g} s.")

    def _drop(self, queue: _Queue, why: str) -> bool:
        self.dropped[queue.sensor.name] += 1
        self._warn(queue.sensor.name, why, f"Dropping {queue.sensor.name} readings {why}.")
        return False

    def _warn(self, sensor: str, kind: str, message: str) -> None:
        if (sensor, kind) not in self._warnings:
            self._warnings.add((sensor, kind))
            _log.warning("%s", message)
