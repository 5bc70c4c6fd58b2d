"""Turns frames of either kind into feature tracks."""

import logging
import math
import queue
import threading
import time
from collections.abc import Generator, Iterator
from contextlib import closing, suppress
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import numpy as np

from vio_gtsam._config.estimator import EstimatorSettings
from vio_gtsam._config.schema import Config, FrontendSettings
from vio_gtsam._datasets.images import UnreadableImage, decode
from vio_gtsam._datasets.recording import Recording
from vio_gtsam._errors import InputError
from vio_gtsam._frontend.reduction import Reduction
from vio_gtsam.sensors import ImageFrame, ImuSamples, Rig, TrackedFrame

if TYPE_CHECKING:
    from vio_gtsam._frontend.tracker import Tracker

_log = logging.getLogger("vio_gtsam")
# Enough to go on decoding during a slow keyframe, and few enough for the largest images.
_FRAMES_AHEAD = 8
_Frames = Iterator[TrackedFrame | ImageFrame]
_Item = TypeVar("_Item")


class Seen(NamedTuple):
    tracks: TrackedFrame
    image: np.ndarray | None  # the first camera's
    stage_s: dict[str, float]


class FrontEnd:
    """Every frame, recorded or live, passes here. OpenCV is loaded by the first image."""

    def __init__(self, rig: Rig, settings: FrontendSettings) -> None:
        self._rig, self._settings = rig, settings
        self.previous_ns, self._has_warned = -math.inf, False

    def track(self, frame: TrackedFrame | ImageFrame, imu: ImuSamples) -> TrackedFrame | None:
        """None for a frame that is no later than the one before."""
        if frame.t_ns <= self.previous_ns:
            if not self._has_warned:
                _log.warning("Dropping repeated or late frames, the first at %d ns.", frame.t_ns)
            self._has_warned = True
            return None
        self.previous_ns = frame.t_ns
        return self._tracker.track(frame, imu) if isinstance(frame, ImageFrame) else frame

    @cached_property
    def _tracker(self) -> "Tracker":
        from vio_gtsam._frontend.tracker import Tracker

        mask = self._settings.mask
        return Tracker(self._rig, self._settings, None if mask is None else _read_mask(mask))


def in_full_pixels(config: Config, rig: Rig) -> Config:
    """For the estimator: settings in pixels mean the reduced image's, but tracks are in full ones.

    This holds for recorded tracks too, so that exported ones give the same result as their images.
    """
    factor = Reduction.of(rig.cameras[0].model.size_px, config.frontend.reduce_images).factor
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


def seen_frames(recording: Recording, settings: FrontendSettings) -> Generator[Seen, None, None]:
    """A second thread decodes images. A third, for tracking, would fight for Python's lock."""
    frames: _Frames = recording.frames()
    if not recording.has_images:
        yield from _tracked(frames, recording, settings)
        return
    with closing(read_ahead(frames, _FRAMES_AHEAD)) as decoded:
        yield from _tracked(decoded, recording, settings)


def _tracked(
    frames: _Frames, recording: Recording, settings: FrontendSettings
) -> Generator[Seen, None, None]:
    front_end = FrontEnd(recording.rig, settings)
    began_s = time.perf_counter()
    for frame in frames:
        read_s = time.perf_counter()
        if tracks := front_end.track(frame, recording.imu):
            image, stage_s = None, {"reading": read_s - began_s}
            if isinstance(frame, ImageFrame):
                image, stage_s["tracking"] = frame.images[0], time.perf_counter() - read_s
            yield Seen(tracks, image, stage_s)
        began_s = time.perf_counter()


def read_ahead(items: Iterator[_Item], depth: int) -> Generator[_Item, None, None]:
    """The same items and the same error, in the same order. Closing it ends the thread."""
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
