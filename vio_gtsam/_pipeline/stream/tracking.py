"""Turns frames of either kind into feature tracks."""

import heapq
import logging
import math
import queue
import threading
import time
from collections.abc import Generator, Iterator, Sequence
from contextlib import closing, suppress
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import numpy as np

from vio_gtsam._config.estimator import EstimatorSettings
from vio_gtsam._config.schema import Config, FrontendSettings
from vio_gtsam._datasets.images import UnreadableImage, decode
from vio_gtsam._datasets.recording import Recording
from vio_gtsam._errors import InputError
from vio_gtsam._frontend.reduction import Reduction
from vio_gtsam._pipeline.stream.backlog import Backlog, ReadingKind
from vio_gtsam.sensors import (
    _DEPTH_PERIOD_NS,
    DepthImage,
    ImageFrame,
    ImuSamples,
    Rig,
    TrackedFrame,
)

if TYPE_CHECKING:
    from vio_gtsam._frontend.tracker import Tracker

_log = logging.getLogger("vio_gtsam")
# Enough to go on decoding during a slow keyframe, and few enough for the largest images.
_FRAMES_AHEAD = 8
_DEPTHS = ReadingKind("depth", DepthImage, most_waiting=40)
_DEPTH_LEAD_NS = 20_000_000  # one that is this much later still serves a frame
_PIECE_SAMPLES = 100
_Item = TypeVar("_Item")


class Seen(NamedTuple):
    tracks: TrackedFrame
    images: tuple[np.ndarray | None, ...]  # one for each camera, unless it came as tracks
    stage_s: dict[str, float]
    depths: tuple[DepthImage, ...] = ()  # those that were taken up to this frame, since the last
    readings: Sequence[Any] = ()  # likewise, the other sensors'

    @property
    def image(self) -> np.ndarray | None:
        """The first camera's."""
        return self.images[0] if self.images else None


class FrontEnd:
    """Every frame, recorded or live, passes here. OpenCV is loaded by the first image."""

    def __init__(self, rig: Rig, settings: FrontendSettings, with_depth: bool = False) -> None:
        self._rig, self._settings = rig, settings
        self.depths = Backlog([_DEPTHS] * with_depth)
        self.previous_ns = -(2**62)

    def seen(self, frame: TrackedFrame | ImageFrame, imu: ImuSamples) -> Seen:
        self.previous_ns, began_s = frame.t_ns, time.perf_counter()
        if isinstance(frame, TrackedFrame):
            return Seen(frame, (), {})
        depths = self.depths.take_before(frame.t_ns + _DEPTH_LEAD_NS)
        for image in depths:
            self._tracker.add_depth(image)
        tracks = self._tracker.track(frame, imu)
        stage_s = {"tracking": time.perf_counter() - began_s}
        return Seen(tracks, frame.images, stage_s, tuple(depths))

    @cached_property
    def _tracker(self) -> "Tracker":
        from vio_gtsam._frontend.tracker import Tracker

        mask = self._settings.mask
        return Tracker(self._rig, self._settings, None if mask is None else _read_mask(mask))


def in_full_pixels(config: Config, rig: Rig) -> Config:
    """For the estimator: settings in pixels mean the reduced image's, but tracks are in full ones.

    This holds for recorded tracks too, so that exported ones give the same result as their images.
    """
    sizes_px = [camera.model.size_px for camera in rig.cameras]
    factor = max(
        (Reduction.of(s, config.frontend.reduce_images).factor for s in sizes_px), default=1
    )
    sections = {}
    for name in EstimatorSettings.model_fields if factor > 1 else ():
        section = getattr(config, name)
        scaled = {key: factor * value for key, value in section if key.endswith("_px")}
        sections[name] = section.model_copy(update=scaled)
    return config.model_copy(update=sections)


def _read_mask(path: Path) -> np.ndarray:
    try:
        return decode(path.read_bytes())
    except (OSError, UnreadableImage) as error:
        reason = getattr(error, "strerror", error)
        raise InputError(f"frontend.mask: cannot read {path}: {reason}.") from error


def measurements_of(recording: Recording) -> Generator[Any, None, None]:
    """All of a recording's, in the order in which a driver needs them.

    A second thread decodes images. A third, for tracking, would fight for Python's lock.
    """
    imu, offset_ns = recording.imu, round(recording.rig.time_offset_s * 1e9)

    def due_ns(measurement: Any) -> int:
        if isinstance(measurement, ImuSamples):
            return int(measurement.t_ns[-1]) + 1
        if isinstance(measurement, DepthImage):
            return measurement.t_ns + offset_ns - _DEPTH_LEAD_NS
        return measurement.t_ns + offset_ns * isinstance(measurement, TrackedFrame | ImageFrame)

    if not recording.rig.cameras:  # then the IMU moves time on, and must not run ahead
        pieces = (imu[row : row + _PIECE_SAMPLES] for row in range(0, len(imu), _PIECE_SAMPLES))
        yield from heapq.merge(recording.gnss, recording.wheels, pieces, key=due_ns)
        return
    yield imu
    firsts = np.unique(recording.frame_t_ns // _DEPTH_PERIOD_NS, return_index=True)[1]
    used_ns = recording.frame_t_ns[firsts]
    depths = recording.depth_images(near_t_ns=used_ns) if recording.depth_images else ()
    images: Iterator[Any] = heapq.merge(depths, _in_order(recording.frames()), key=due_ns)
    with closing(read_ahead(images, _FRAMES_AHEAD * recording.has_images)) as decoded:
        yield from heapq.merge(recording.gnss, recording.wheels, decoded, key=due_ns)


def seen_frames(recording: Recording, settings: FrontendSettings) -> Generator[Seen, None, None]:
    """The front end alone."""
    front_end = FrontEnd(recording.rig, settings, recording.depth_images is not None)
    with closing(measurements_of(recording)) as measurements:
        for each in measurements:
            if isinstance(each, DepthImage):
                front_end.depths.add(each)
            elif isinstance(each, TrackedFrame | ImageFrame):
                yield front_end.seen(each, recording.imu)


def _in_order(frames: Iterator[Any]) -> Iterator[TrackedFrame | ImageFrame]:
    previous_ns, has_warned = -math.inf, False
    for frame in frames:
        if frame.t_ns > previous_ns:
            previous_ns = frame.t_ns
            yield frame
        elif not has_warned:
            _log.warning("Dropping repeated or late frames, the first at %d ns.", frame.t_ns)
            has_warned = True


def read_ahead(items: Iterator[_Item], depth: int) -> Generator[_Item, None, None]:
    """The same items and the same error, in the same order. Closing it ends the thread."""
    if not depth:
        yield from items
        return
    ready: queue.Queue[_Item | BaseException] = queue.Queue(depth)
    closed = threading.Event()

    def produce() -> None:
        try:
            while not closed.is_set():
                ready.put(next(items))
        except BaseException as error:  # StopIteration included: it marks the end
            ready.put(error)

    thread = threading.Thread(target=produce, name="vio-gtsam decoder", daemon=True)
    thread.start()
    try:
        while not isinstance(item := ready.get(), BaseException):
            yield item
        if not isinstance(item, StopIteration):
            raise item
    finally:
        closed.set()
        with suppress(queue.Empty):  # make room for the one item that the thread may still put
            ready.get_nowait()
        thread.join()
