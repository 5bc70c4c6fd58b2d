"""The readings that wait for their frame. It drops those that are of no use, and says why."""

import bisect
import logging
from collections import Counter, deque
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from vio_gtsam._errors import InputError
from vio_gtsam._estimator.graph.sensor import Sensor

_log = logging.getLogger("vio_gtsam")
LATEST_NS = 3 * 10**9  # the allowance for a late reading; the window holds little more
_REMEMBERED = 500
_PATIENCE_NS, _SILENCE_NS, _FAR_AHEAD_NS = 1_500_000_000, 15 * 10**9, 60 * 10**9


class ReadingKind(NamedTuple):
    name: str
    measurement: type
    is_plausible: Callable[[Any], bool] = lambda _: True
    has_offset: bool = False  # a setting time_offset_s, under its name
    most_waiting: int = 200_000


def kinds_of(sensors: Iterable[type[Sensor]]) -> list[ReadingKind]:
    return [
        ReadingKind(each.name, each.measurement, each.is_plausible, each.has_settings)
        for each in sensors
        if each.measurement
    ]


class _Queue:
    """One sensor's."""

    def __init__(self, kind: ReadingKind) -> None:
        self.kind = kind
        self.waiting: deque[Any] = deque()
        self.taken_ns: deque[int] = deque(maxlen=_REMEMBERED)
        # By how much its latest arrivals lay from the frames, while all of them were far off.
        self.strays_ns: deque[int] = deque(maxlen=2)


class Backlog:
    def __init__(self, kinds: Iterable[ReadingKind]) -> None:
        self._queues = {kind.measurement: _Queue(kind) for kind in kinds}
        self.dropped = Counter({queue.kind.name: 0 for queue in self._queues.values()})
        self._first_ns: int | None = None
        self._now_ns: int | None = None  # the latest frame, by the readings' clock
        self._warnings: set[tuple[str, str]] = set()

    def check(self, reading: Any) -> None:
        if type(reading) not in self._queues:
            raise InputError(
                f"No sensor takes a {type(reading).__name__}. Set gnss.enabled, wheels.enabled or "
                "depth.enabled for theirs, and give a sensor of your own in `sensors`."
            )

    def add(self, reading: Any) -> bool:
        """Returns whether it is kept."""
        queue, t_ns = self._queues[type(reading)], reading.t_ns
        if not queue.kind.is_plausible(reading):
            return self._drop(queue, "whose values are not finite, or impossible")
        ahead_ns = 0 if self._now_ns is None else t_ns - self._now_ns
        if abs(ahead_ns) > LATEST_NS:
            queue.strays_ns.append(ahead_ns)
        else:
            queue.strays_ns.clear()
        if ahead_ns < -LATEST_NS:
            return self._drop(queue, f"that come over {LATEST_NS / 1e9:g} s late")
        waiting, place = queue.waiting, len(queue.waiting)
        if waiting and t_ns <= waiting[-1].t_ns:
            place = bisect.bisect_left(waiting, t_ns, key=lambda each: each.t_ns)
        if (ahead_ns < 0 and t_ns in queue.taken_ns) or (
            place < len(waiting) and waiting[place].t_ns == t_ns
        ):
            return self._drop(queue, "that are repeated")
        waiting.insert(place, reading)
        if len(waiting) > queue.kind.most_waiting:
            waiting.pop()
            return self._drop(queue, "that are far ahead of the frames")
        return ahead_ns < _FAR_AHEAD_NS

    def take_before(self, t_ns: int) -> list[Any]:
        self._first_ns, self._now_ns = t_ns if self._first_ns is None else self._first_ns, t_ns
        taken = []
        for queue in self._queues.values():
            while queue.waiting and queue.waiting[0].t_ns < t_ns:
                reading = queue.waiting.popleft()
                if reading.t_ns < t_ns - LATEST_NS and not queue.taken_ns:
                    queue.strays_ns.append(reading.t_ns - t_ns)
                    continue
                taken.append(reading)
                queue.taken_ns.append(reading.t_ns)
            heard_ns = max(queue.taken_ns[-1], self._first_ns) if queue.taken_ns else self._first_ns
            if t_ns - heard_ns > _PATIENCE_NS:
                self._explain_silence(queue, t_ns, t_ns - heard_ns)
        return taken

    def _explain_silence(self, queue: _Queue, t_ns: int, silent_ns: int) -> None:
        name, strays_ns, off_ns = queue.kind.name, queue.strays_ns, 0
        has_begun, next_ns = bool(queue.taken_ns), queue.waiting[0].t_ns if queue.waiting else None
        if len(strays_ns) > has_begun:  # once it has been heard, one stray is no other clock
            is_early = strays_ns[-1] > 0 and next_ns is not None and next_ns < t_ns + _PATIENCE_NS
            off_ns = 0 if is_early else strays_ns[-1]
        elif not has_begun and next_ns is not None and next_ns > t_ns + _FAR_AHEAD_NS:
            off_ns = next_ns - t_ns
        if off_ns:
            setting = f": add {-off_ns / 1e9:.1f} to {name}.time_offset_s" * queue.kind.has_offset
            self._warn(
                name,
                "clock",
                f"The {name} readings are stamped {abs(off_ns) / 1e9:.1f} s "
                f"{'after' if off_ns > 0 else 'before'} the frames, so they are not used. "
                f"If they are on another clock, shift them{setting}.",
            )
        elif silent_ns > _SILENCE_NS:
            self._warn(name, "silent", f"No {name} reading has come for {_SILENCE_NS / 1e9:g} s.")

    def _drop(self, queue: _Queue, why: str) -> bool:
        self.dropped[queue.kind.name] += 1
        self._warn(queue.kind.name, why, f"Dropping {queue.kind.name} readings {why}.")
        return False

    def _warn(self, sensor: str, kind: str, message: str) -> None:
        if (sensor, kind) not in self._warnings:
            self._warnings.add((sensor, kind))
            _log.warning("%s", message)
