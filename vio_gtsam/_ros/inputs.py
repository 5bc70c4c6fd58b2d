"""From the messages of several topics to IMU samples, frames and depth images, as they arrive."""

import math
import statistics
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from vio_gtsam._config.dataset import DatasetSettings
from vio_gtsam._datasets.colours import ColouredImages
from vio_gtsam._datasets.depth import check_size, in_metres
from vio_gtsam._datasets.images import CameraImages, PendingImage, Skipping
from vio_gtsam._datasets.imu import converted
from vio_gtsam._datasets.ros import messages
from vio_gtsam._datasets.schedule import SAME_INSTANT_NS, stereo_tolerance_ns
from vio_gtsam._estimator.sensors.imu.buffer import LONGEST_BURST_PAUSE_NS
from vio_gtsam.sensors import CameraModel, DepthImage, ImageFrame, ImuSamples, Rig

_MOST_WAITING_SAMPLES, _MOST_WAITING_IMAGES = 400, 50
_PATIENCE_NS, _SILENT_NS = 150_000_000, 500_000_000
_RECENT_STEPS, _SAME_RATE = 5, 1.25


class ImuJoiner:
    """Each `add_*` returns the samples that its message completes."""

    def __init__(self, settings: DatasetSettings, clock_shift_ns: int) -> None:
        self._settings, self._clock_shift_ns = settings, clock_shift_ns
        self._gyro: deque[tuple[int, tuple[float, ...]]] = deque(maxlen=_MOST_WAITING_SAMPLES)
        self._accel: deque[tuple[int, tuple[float, ...]]] = deque(maxlen=_MOST_WAITING_SAMPLES)

    def add_both(self, message: Any) -> list[ImuSamples]:
        return [self._sample(messages.stamp_ns(message), messages.imu_values(message))]

    def add_gyro(self, message: Any) -> list[ImuSamples]:
        return self._add(self._gyro, message, slice(0, 3))

    def add_accel(self, message: Any) -> list[ImuSamples]:
        return self._add(self._accel, message, slice(3, 6))

    def reading(self, read: Callable[[Any], Any], message: Any) -> Any:
        """Another sensor's, whose stamp moves with the IMU's. None if it is not valid."""
        reading = read(message)
        return reading and replace(reading, t_ns=reading.t_ns - self._clock_shift_ns)

    def _add(self, own: deque, message: Any, part: slice) -> list[ImuSamples]:
        """The accelerometer is interpolated to the gyroscope's stamps. A gap in it stays one."""
        t_ns, gyro, accel, samples = messages.stamp_ns(message), self._gyro, self._accel, []
        while own and own[-1][0] >= t_ns:  # a stray stamp, or the clock has gone back
            own.pop()
        own.append((t_ns, messages.imu_values(message)[part]))
        # A stamp that leaps may be a stray, which would use up the gyroscope's readings.
        leaps = len(accel) > 1 and accel[-1][0] - accel[-2][0] > LONGEST_BURST_PAUSE_NS
        while gyro and accel and not leaps and gyro[0][0] <= accel[-1][0]:
            t_ns, rates = gyro.popleft()
            while len(accel) > 2 and accel[1][0] < t_ns:
                accel.popleft()
            (before_ns, before), (after_ns, after) = accel[0], accel[min(1, len(accel) - 1)]
            if before_ns <= t_ns and after_ns - before_ns <= LONGEST_BURST_PAUSE_NS:
                share = (t_ns - before_ns) / max(after_ns - before_ns, 1)
                force = (a + share * (b - a) for a, b in zip(before, after, strict=True))
                samples.append(self._sample(t_ns, (*rates, *force)))
        return samples

    def _sample(self, t_ns: int, values: Sequence[float]) -> ImuSamples:
        row, stamps = np.array([values]), np.array([t_ns - self._clock_shift_ns])
        return converted(ImuSamples(stamps, row[:, :3], row[:, 3:]), self._settings)


class DepthTopic(NamedTuple):
    """The last three are those of a `DepthImage`."""

    name: str
    camera: int
    model: CameraModel | None
    T_cam_depth: np.ndarray | None


class ImageMessages(NamedTuple):
    """The images of one instant, not yet decoded."""

    t_ns: int
    arrival_ns: int
    messages: dict[int, Any]  # by camera; the depth image's index comes after theirs


class _Rhythm:
    """When one topic's images are taken."""

    def __init__(self) -> None:
        self.latest_ns: int | None = None
        self.period_ns = math.inf
        self._steps_ns: deque[int] = deque(maxlen=_RECENT_STEPS)

    def note(self, t_ns: int) -> None:
        if self.latest_ns is not None and t_ns > self.latest_ns:
            self._steps_ns.append(t_ns - self.latest_ns)
            self.period_ns = statistics.median_low(self._steps_ns)
        self.latest_ns = t_ns

    def owes(self, t_ns: int) -> bool:
        """Whether an image of this instant, or an earlier one, should be on its way."""
        if self.latest_ns is None:
            return True
        if not 0 < t_ns - self.latest_ns < _SILENT_NS:
            return False
        due_ns = self.latest_ns + self.period_ns - stereo_tolerance_ns(self.period_ns)
        return not self._steps_ns or due_ns <= t_ns

    def tolerance_ns(self, other: "_Rhythm") -> float:
        """Cameras of different rates are not triggered together, and meet only by chance."""
        short_ns, long_ns = sorted((self.period_ns, other.period_ns))
        differ = _SAME_RATE * short_ns < long_ns < math.inf
        return SAME_INSTANT_NS if differ else stereo_tolerance_ns(short_ns)


class FrameJoiner:
    """Gathers the images of one instant, and lets the instants go in the order of their stamps.

    An instant waits only for the topics that owe an image by then, and not for long.
    """

    def __init__(
        self, rig: Rig, topics: Sequence[str], depth: DepthTopic | None, unit_m: float | None
    ) -> None:
        self.topics = [*topics, *([depth.name] if depth else [])]
        self._rig, self._depth, self._unit_m, self._depth_loader = rig, depth, unit_m, Skipping()
        self._cameras = [CameraImages(camera.model.size_px) for camera in rig.cameras]
        self._rhythms = [_Rhythm() for _ in self.topics]
        self._waiting: list[ImageMessages] = []

    def add(self, index: int, message: Any, arrival_ns: int) -> list[ImageMessages]:
        """Of `topics[index]`. Returns the instants that it lets go."""
        t_ns, waiting = messages.stamp_ns(message), self._waiting
        self._rhythms[index].note(t_ns)
        row = next((i for i, each in enumerate(waiting) if self._joins(each, index, t_ns)), None)
        images = {index: message} | ({} if row is None else waiting.pop(row).messages)
        waiting.append(ImageMessages(messages.stamp_ns(images[min(images)]), arrival_ns, images))
        waiting.sort(key=lambda each: each.t_ns)
        ready = []
        while waiting and (len(waiting) > _MOST_WAITING_IMAGES or self._is_ready(waiting[0], t_ns)):
            ready.append(waiting.pop(0))
        return ready

    def is_frame(self, instant: ImageMessages) -> bool:
        """It may hold a depth image alone."""
        return min(instant.messages) < len(self._cameras)

    def decoded(self, instant: ImageMessages) -> list[DepthImage | ImageFrame]:
        """Without what cannot be read."""
        images = [
            camera.load(self._pending(instant, index, messages.pixels))
            for index, camera in enumerate(self._cameras)
        ]
        has_image = any(image is not None for image in images)
        colours = (partial(messages.colours, instant.messages.get(i)) for i in range(len(images)))
        frame = ImageFrame(instant.t_ns, ColouredImages.of(images, [*colours]))
        return [*self._depths(instant), *[frame] * has_image]

    def _depths(self, instant: ImageMessages) -> list[DepthImage]:
        index, depth = len(self._cameras), self._depth
        pending = self._pending(instant, index, messages.depth_values)
        if not depth or not pending or (values := self._depth_loader.load(pending)) is None:
            return []
        check_size(values, depth.model, self._rig.cameras[depth.camera].model, pending[0])
        t_ns = messages.stamp_ns(instant.messages[index])
        return [DepthImage(t_ns, in_metres(values, self._unit_m, pending[0]), *depth[1:])]

    def _pending(
        self, instant: ImageMessages, index: int, read: Callable[[Any, str], np.ndarray]
    ) -> PendingImage | None:
        if index not in instant.messages:
            return None
        topic = self.topics[index]
        return f"{topic} at {instant.t_ns} ns", partial(read, instant.messages[index], topic)

    def _joins(self, instant: ImageMessages, index: int, t_ns: int) -> bool:
        tolerance_ns = self._rhythms[index].tolerance_ns(self._rhythms[min(instant.messages)])
        return index not in instant.messages and abs(instant.t_ns - t_ns) <= tolerance_ns

    def _is_ready(self, instant: ImageMessages, now_ns: int) -> bool:
        absent = (each for i, each in enumerate(self._rhythms) if i not in instant.messages)
        is_overdue = abs(now_ns - instant.t_ns) >= _PATIENCE_NS
        return is_overdue or not any(rhythm.owes(instant.t_ns) for rhythm in absent)
