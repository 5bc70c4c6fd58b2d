"""The stamps and samples of a bag's chosen topics, and its images as a stream of frames."""

import logging
from array import array
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from vio_gtsam._datasets.colours import WithColours
from vio_gtsam._datasets.images import PendingImage, UnreadableImage, image_frames
from vio_gtsam._datasets.imu import Readings, joined
from vio_gtsam._datasets.ros import messages
from vio_gtsam._datasets.ros.bag import Bag
from vio_gtsam._datasets.schedule import NO_IMAGE, Schedule
from vio_gtsam._datasets.source import FRAME_PACE, rising_stamps
from vio_gtsam._datasets.trajectories import trajectory_of
from vio_gtsam._errors import InputError
from vio_gtsam.sensors import ImageFrame, ImuSamples, Trajectory

logger = logging.getLogger("vio_gtsam")

_MAX_IMAGES_HELD = 32  # while waiting for one that was recorded out of order


@dataclass(frozen=True)
class ImageStream:
    """The messages of a topic, in the order of their stamps."""

    topic: str
    t_ns: np.ndarray
    record_ns: np.ndarray


class Survey:
    """One pass over the bag that keeps everything but the pixels."""

    def __init__(
        self, bag: Bag, imu_topics: Sequence[str], image_topics: list[str], truth_topic: str | None
    ) -> None:
        self._path = bag.path
        self._t_ns: dict[str, array] = defaultdict(lambda: array("q"))
        self._record_ns: dict[str, array] = defaultdict(lambda: array("q"))
        self._values: dict[str, array] = defaultdict(lambda: array("d"))
        self._tf_children: set[str] = set()
        wanted = [topic for topic in (*imu_topics, *image_topics, truth_topic) if topic]
        for topic, record_ns, message in bag.messages(wanted):
            if topic == truth_topic:
                self._add_poses(topic, message)
                continue
            self._t_ns[topic].append(messages.stamp_ns(message))
            if topic in imu_topics:
                self._values[topic].extend(messages.imu_values(message))
            else:
                self._record_ns[topic].append(record_ns)

    def _add_poses(self, topic: str, message: Any) -> None:
        for pose in getattr(message, "transforms", [message]):
            self._t_ns[topic].append(messages.stamp_ns(pose))
            self._values[topic].extend(messages.pose_values(pose))
            self._tf_children.add(getattr(pose, "child_frame_id", ""))

    def imu(self, gyro_topic: str, accel_topic: str) -> ImuSamples:
        t_ns, values = self._stamped(gyro_topic, np.reshape(self._values[gyro_topic], (-1, 6)))
        if accel_topic == gyro_topic:
            return ImuSamples(t_ns, values[:, :3], values[:, 3:])
        logger.info(
            f"Joining the gyroscope on {gyro_topic} and the accelerometer on {accel_topic}."
        )
        accel = self._stamped(accel_topic, np.reshape(self._values[accel_topic], (-1, 6))[:, 3:])
        return joined(Readings(t_ns, values[:, :3]), Readings(*accel), self._path)

    def images(self, topic: str) -> ImageStream:
        t_ns, record_ns = self._stamped(topic, np.array(self._record_ns[topic]))
        t_ns, first = rising_stamps(t_ns, f"{self._path}: {topic}")
        return ImageStream(topic, t_ns, record_ns[first])

    def poses(self, topic: str) -> Trajectory:
        if len(self._tf_children) > 1:
            raise InputError(
                f"{self._path}: {topic} holds the poses of several frames "
                f"({', '.join(sorted(self._tf_children))}). Use a topic with the IMU's alone."
            )
        t_ns, values = self._stamped(topic, np.reshape(self._values[topic], (-1, 7)))
        return trajectory_of(t_ns, values, f"{self._path}: {topic}")

    def _stamped(self, topic: str, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The stamps and the rows of the messages whose stamp was filled in."""
        t_ns = np.array(self._t_ns[topic])
        kept = stamped(t_ns, self._path, topic)
        return t_ns[kept], rows[kept]


def stamped(t_ns: np.ndarray, path: Path, topic: str) -> np.ndarray:
    """(n,) bool: the messages of a topic whose stamp was filled in."""
    if len(t_ns) == 0:
        raise InputError(f"{path} has lost its messages on {topic}. Reindex it.")
    if len(t_ns) > 1 and (t_ns == t_ns[0]).all():
        raise InputError(
            f"{path}: every message on {topic} has the header stamp {t_ns[0]} ns. "
            "Make the driver fill in header.stamp; record times are too rough to stand in."
        )
    # A simulator's clock does start at zero, but then the next stamp is near.
    filled = t_ns != 0
    if filled.all() or not filled.any() or t_ns[filled].min() / 1e9 < FRAME_PACE.max_step_s:
        return np.ones(len(t_ns), bool)
    logger.warning(
        f"{path}: {(~filled).sum()} messages on {topic} have no stamp, and are left out."
    )
    return filled


def streamed_frames(
    path: Path,
    streams: Sequence[ImageStream],
    schedule: Schedule,
    sizes_px: Sequence[tuple[int, int]],
    first_ns: int,
    last_ns: int,
) -> Iterator[ImageFrame]:
    span = schedule.within(first_ns, last_ns)
    with ExitStack() as stack:
        images = [
            _images(stack.enter_context(Bag(path)), stream, rows, messages.pixels)
            for stream, rows in zip(streams, span.rows.T, strict=True)
        ]
        pending = zip(span.t_ns.tolist(), zip(*images, strict=True), strict=True)
        yield from image_frames(pending, sizes_px)


def streamed_depths(
    path: Path, stream: ImageStream, first_ns: int, last_ns: int
) -> Iterator[tuple[int, PendingImage]]:
    rows = np.flatnonzero((stream.t_ns >= first_ns) & (stream.t_ns <= last_ns))
    with Bag(path) as bag:
        images = filter(None, _images(bag, stream, rows, messages.depth_values))
        yield from zip(stream.t_ns[rows].tolist(), images, strict=True)


def _images(
    bag: Bag, stream: ImageStream, rows: np.ndarray, convert: Callable[[Any, str], np.ndarray]
) -> Iterator[PendingImage | None]:
    """One item for each of the stream's `rows`, which may be NO_IMAGE."""
    used = rows[rows != NO_IMAGE]
    awaited = set(stream.t_ns[used].tolist())
    recorded = bag.messages([stream.topic], min(stream.record_ns[used].tolist(), default=0))
    held: dict[int, Any] = {}

    def pixels(message: Any) -> np.ndarray:
        if message is None:
            raise UnreadableImage("it was recorded far out of order")
        return convert(message, stream.topic)

    for row, t_ns in zip(rows.tolist(), stream.t_ns[rows].tolist(), strict=True):
        if row == NO_IMAGE:
            yield None
            continue
        while t_ns in awaited and len(held) < _MAX_IMAGES_HELD and (item := next(recorded, None)):
            if (arrived_ns := messages.stamp_ns(item[2])) in awaited:
                awaited.remove(arrived_ns)
                held[arrived_ns] = item[2]
        awaited.discard(t_ns)
        message, where = held.pop(t_ns, None), f"{stream.topic} at {t_ns} ns in {bag.path}"
        yield where, WithColours(partial(pixels, message), partial(messages.colours, message))
