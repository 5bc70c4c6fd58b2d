"""From the messages of several topics to IMU samples and frames, as they arrive."""

from collections import deque
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from vio_gtsam._config.dataset import DatasetSettings
from vio_gtsam._datasets.images import CameraImages
from vio_gtsam._datasets.imu import converted
from vio_gtsam._datasets.ros import messages
from vio_gtsam._datasets.schedule import stereo_tolerance_ns
from vio_gtsam._estimator.sensors.imu.buffer import LONGEST_BURST_PAUSE_NS
from vio_gtsam.sensors import ImageFrame, ImuSamples, Rig

_MOST_WAITING_SAMPLES, _MOST_WAITING_IMAGES = 400, 3


class ImuJoiner:
    """Each method returns the samples that its message completes."""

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


class ImageMessages(NamedTuple):
    """One frame, not yet decoded."""

    t_ns: int
    arrival_ns: int
    messages: tuple[Any | None, ...]  # by camera


class FrameJoiner:
    """Pairs a stereo camera's images. One whose partner does not come goes on alone."""

    def __init__(self, rig: Rig, topics: Sequence[str]) -> None:
        self._topics = topics
        self._cameras = [CameraImages(camera.model.size_px) for camera in rig.cameras]
        self._first: deque[ImageMessages] = deque()
        self._second: deque[Any] = deque(maxlen=_MOST_WAITING_IMAGES)
        self._previous_ns, self._tolerance_ns = 0, stereo_tolerance_ns(np.inf)

    def add(self, camera: int, message: Any, arrival_ns: int) -> list[ImageMessages]:
        if camera:
            self._second.append(message)
            return self._paired()
        t_ns = messages.stamp_ns(message)
        if len(self._topics) == 1:
            return [ImageMessages(t_ns, arrival_ns, (message,))]
        self._tolerance_ns = stereo_tolerance_ns(abs(t_ns - self._previous_ns))
        self._previous_ns = t_ns
        self._first.append(ImageMessages(t_ns, arrival_ns, (message, None)))
        return self._paired() or self._alone(len(self._first) - _MOST_WAITING_IMAGES)

    def decoded(self, frame: ImageMessages) -> ImageFrame | None:
        """None if the first camera's image cannot be read."""
        images = []
        for camera, topic, message in zip(self._cameras, self._topics, frame.messages, strict=True):
            pixels = partial(messages.pixels, message, topic)
            images.append(camera.load(message and (f"{topic} at {frame.t_ns} ns", pixels)))
        return None if images[0] is None else ImageFrame(frame.t_ns, tuple(images))

    def _paired(self) -> list[ImageMessages]:
        for row, first in enumerate(self._first):
            for index, second in enumerate(self._second):
                if abs(messages.stamp_ns(second) - first.t_ns) <= self._tolerance_ns:
                    del self._second[index]
                    earlier = self._alone(row)
                    self._first.popleft()
                    return [*earlier, first._replace(messages=(first.messages[0], second))]
        return []

    def _alone(self, count: int) -> list[ImageMessages]:
        return [self._first.popleft() for _ in range(count)]
