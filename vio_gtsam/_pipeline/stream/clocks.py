"""Tells a stream's stray stamps from its pauses, and both from a jump of the clock.

One stamp cannot show which it is. So a measurement that is far ahead, or too late to be used, is
held until the next ones tell:

- The sensor goes on as before: the stamp was a stray, and the measurement is dropped.
- The sensor goes on from the new stamp, and the other kept running: it had paused.
- Both go on from the new stamp: the clock has jumped.
"""

import logging
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from vio_gtsam._datasets.spikes import SpikeFilter
from vio_gtsam._estimator.sensors.imu.buffer import LONGEST_BURST_PAUSE_NS, LONGEST_PAUSE_NS
from vio_gtsam.sensors import ImageFrame, ImuSamples, TrackedFrame

_log = logging.getLogger("vio_gtsam")
SHORT_PAUSE_NS = 10**9  # the IMU's noise model can bridge this much
_FRAME_REACH_NS, _SLOWEST_STEP_NS = 250_000_000, 2 * 10**9
_MOST_HELD_SAMPLES, _MOST_HELD_FRAMES = 4000, 30
_CONVINCING = 3  # stamps in a row


@dataclass(frozen=True)
class SkippedFrame:
    """It is not processed, but its stamp shows how the camera's clock goes on."""

    t_ns: int


Measurement = ImuSamples | TrackedFrame | ImageFrame | SkippedFrame


class ClockJump(NamedTuple):
    """Both are by the camera's clock."""

    from_ns: int  # the newest stamp before it
    to_ns: int  # the first after it


class _Arrival(NamedTuple):
    """A frame, or samples that follow each other closely. Stamps are by the camera's clock."""

    first_ns: int
    last_ns: int
    stamps: int
    measurement: Measurement


class _SensorClock:
    def __init__(self, what: str, least_reach_ns: int, most_held: int) -> None:
        self._what, self._least_reach_ns, self._most_held = what, least_reach_ns, most_held
        self.reach_ns = least_reach_ns  # how far beyond the newest stamp the next is expected
        self.oldest_ns = self.newest_ns = self.used_ns = -math.inf
        self.held: list[_Arrival] = []  # in the order of arrival
        self.run: list[_Arrival] = []  # the last of those, while each is near the one before
        self.dropped = 0
        self._warnings: set[str] = set()

    @property
    def has_begun(self) -> bool:
        return self.newest_ns > -math.inf

    @property
    def has_moved(self) -> bool:
        """Whether its stamps go on from somewhere else."""
        return sum(arrival.stamps for arrival in self.run[:_CONVINCING]) >= _CONVINCING

    def is_late(self, arrival: _Arrival) -> bool:
        used_ns = min(self.used_ns, self.newest_ns)
        return arrival.last_ns <= max(used_ns, self.newest_ns - LONGEST_PAUSE_NS)

    def is_expected(self, arrival: _Arrival) -> bool:
        return arrival.first_ns <= self.newest_ns + self.reach_ns and not self.is_late(arrival)

    def hold(self, arrival: _Arrival) -> None:
        if self.run and (
            abs(arrival.first_ns - self.run[-1].last_ns) > _SLOWEST_STEP_NS
            or self.is_late(arrival) != self.is_late(self.run[0])
        ):
            self.run = []
        self.held.append(arrival)
        self.run.append(arrival)
        if len(self.held) > self._most_held:
            self._drop(self.held.pop(0))
            del self.run[: -self._most_held]

    def accept(self, arrivals: list[_Arrival]) -> list[Measurement]:
        """These, and the held ones that are then no longer far ahead."""
        accepted, taken = list(map(self._advance, arrivals)), set(map(id, arrivals))
        others = [held for held in self.held if id(held) not in taken]
        self.held, self.run = [], []
        for arrival in sorted(others, key=lambda held: held.first_ns):
            if self.is_expected(arrival):
                accepted.append(self._advance(arrival))
            elif self.is_late(arrival):
                self._drop(arrival)
            else:
                self.held.append(arrival)
        return accepted

    def drop_held(self) -> None:
        for arrival in self.held:
            self._drop(arrival)
        self.held, self.run = [], []

    def note_unusable(self, count: int) -> None:
        self._note(count, "late", "that are repeated or too late.")

    def note_wild(self, count: int) -> None:
        text = "that are wild or not finite. If many are, check that they are in rad/s and m/s²."
        self._note(count, "wild", text)

    def _advance(self, arrival: _Arrival) -> Measurement:
        if not self.has_begun:
            self.oldest_ns = arrival.first_ns
        elif 0 < (step_ns := int(arrival.first_ns - self.newest_ns)) <= _SLOWEST_STEP_NS:
            self.reach_ns = max(self._least_reach_ns, 3 * step_ns // 2)
        self.newest_ns = max(self.newest_ns, arrival.last_ns)
        return arrival.measurement

    def _drop(self, arrival: _Arrival) -> None:
        if self.is_late(arrival):
            self.note_unusable(arrival.stamps)
            return
        text = f"that are stamped far ahead of the rest, the first at {arrival.first_ns} ns."
        self._note(arrival.stamps, "ahead", text)

    def _note(self, count: int, kind: str, text: str) -> None:
        self.dropped += count
        if kind not in self._warnings:
            self._warnings.add(kind)
            _log.warning("Dropping %s %s", self._what, text)


class Clocks:
    """Each `add_*` gives what may now be used, in order."""

    def __init__(self, time_offset_s: float) -> None:
        self.offset_ns = round(time_offset_s * 1e9)
        self.imu = _SensorClock("IMU samples", LONGEST_BURST_PAUSE_NS, _MOST_HELD_SAMPLES)
        self.camera = _SensorClock("frames", _FRAME_REACH_NS, _MOST_HELD_FRAMES)
        self._spikes = SpikeFilter()

    def add_imu(self, samples: ImuSamples) -> Iterator[Measurement | ClockJump]:
        before, samples = self._spikes.dropped, self._spikes.sound(samples)
        if wild := self._spikes.dropped - before:
            self.imu.note_wild(wild)
        for piece in _close_pieces(samples):
            first_ns, last_ns = (int(piece.t_ns[row]) - self.offset_ns for row in (0, -1))
            yield from self._add(self.imu, _Arrival(first_ns, last_ns, len(piece), piece), False)

    def add_frame(
        self, frame: TrackedFrame | ImageFrame | SkippedFrame
    ) -> Iterator[Measurement | ClockJump]:
        """A frame that the IMU's stamps confirm need not wait for the next."""
        imu, t_ns = self.imu, frame.t_ns
        earliest_ns = imu.newest_ns if self.camera.has_begun else imu.oldest_ns - SHORT_PAUSE_NS
        reach_ns = self.camera.reach_ns
        is_confirmed = earliest_ns - reach_ns <= t_ns <= imu.newest_ns + reach_ns
        return self._add(self.camera, _Arrival(t_ns, t_ns, 1, frame), is_confirmed)

    def flush(self) -> Iterator[Measurement]:
        """No further stamp will tell, so what can be a pause is taken as one."""
        for own, other in (self.imu, self.camera), (self.camera, self.imu):
            if own.run and self._has_paused(own, other):
                yield from own.accept(own.run)
            own.drop_held()

    def note_used(self, t_ns: int, t_imu_ns: int) -> None:
        """A frame has been processed. The stream has gone on without the strays."""
        for clock, used_ns in (self.camera, t_ns), (self.imu, t_imu_ns - self.offset_ns):
            clock.used_ns = max(clock.used_ns, used_ns)
            if not clock.run:
                clock.drop_held()

    def _add(
        self, own: _SensorClock, arrival: _Arrival, is_confirmed: bool
    ) -> Iterator[Measurement | ClockJump]:
        if own.is_expected(arrival) or (is_confirmed and not own.is_late(arrival)):
            yield from own.accept([arrival])
        else:
            own.hold(arrival)
        for own, other in (self.imu, self.camera), (self.camera, self.imu):
            if own.has_moved and self._has_paused(own, other):
                yield from own.accept(own.run)
        yield from self._follow_jump()

    @staticmethod
    def _has_paused(own: _SensorClock, other: _SensorClock) -> bool:
        if own.is_late(own.run[0]):
            return False
        reached_ns = max(own.newest_ns + SHORT_PAUSE_NS, other.newest_ns + other.reach_ns)
        return not (own.has_begun and other.has_begun) or own.run[0].first_ns <= reached_ns

    def _follow_jump(self) -> Iterator[Measurement | ClockJump]:
        clocks = [clock for clock in (self.imu, self.camera) if clock.has_begun]
        if not clocks or not all(clock.has_moved for clock in clocks):
            return
        if abs(clocks[0].run[-1].last_ns - clocks[-1].run[-1].last_ns) > LONGEST_PAUSE_NS:
            return
        to_ns = min(arrival.first_ns for clock in clocks for arrival in clock.run)
        yield ClockJump(int(max(clock.newest_ns for clock in clocks)), to_ns)
        for clock in clocks:
            clock.newest_ns, clock.used_ns = to_ns, to_ns - SHORT_PAUSE_NS
            yield from clock.accept(clock.run)


def _close_pieces(samples: ImuSamples) -> list[ImuSamples]:
    """Cut wherever the stamps do not rise, or leap."""
    if len(samples) < 2:
        return [samples] * len(samples)
    steps_ns = np.diff(samples.t_ns)
    cuts = (np.flatnonzero((steps_ns <= 0) | (steps_ns > LONGEST_BURST_PAUSE_NS)) + 1).tolist()
    return [samples[a:b] for a, b in zip([0, *cuts], [*cuts, len(samples)], strict=True)]
