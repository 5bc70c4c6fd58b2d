"""Images of any depth and colour as 8-bit grey, gathered into frames."""

import logging
import struct
from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np

from vio_gtsam._datasets.colours import ColouredImages, colours_of
from vio_gtsam._datasets.recording import MAX_IMAGE_SIDE_PX
from vio_gtsam._errors import InputError
from vio_gtsam.sensors import ImageFrame

logger = logging.getLogger("vio_gtsam")

_MAX_WARNINGS = 5
_PNG_START, _JPEG_START, _JPEG_END = b"\x89PNG\r\n\x1a\n", b"\xff\xd8", b"\xff\xd9"
_JPEG_SIZE_MARKERS = set(range(0xC0, 0xD0)) - {0xC4, 0xC8, 0xCC}
_MIN_BITS_IN_16 = 10
# Raw thermal counts: the percentiles that become black and white, and the least span between them.
_WINDOW_PERCENTILES, _MIN_WINDOW = (0.5, 99.5), 64.0
_WINDOW_RATE = 0.02  # of the way to each new image's own window


class UnreadableImage(Exception):
    """Costs one frame, not the run."""


class ImageSizeError(InputError):
    """An image is not of the size that its camera is calibrated for."""

    size_px: tuple[int, int]  # the image's


# Where an image is, for messages, and how to get its pixels: grey, of 8 or 16 bits.
PendingImage = tuple[str, Callable[[], np.ndarray]]


def decode(data: bytes) -> np.ndarray:
    """PNG or JPEG -> grey, of 8 or 16 bits."""
    import cv2

    width, height = _stated_size(data)
    if max(width, height) > MAX_IMAGE_SIDE_PX:
        raise UnreadableImage(f"{width} x {height} is beyond the limit of {MAX_IMAGE_SIDE_PX} px")
    # The calibration is of the sensor's own rows and columns, however the phone was held.
    flags = cv2.IMREAD_GRAYSCALE | cv2.IMREAD_ANYDEPTH | cv2.IMREAD_IGNORE_ORIENTATION
    image = cv2.imdecode(np.frombuffer(data, np.uint8), flags)
    if image is None:
        raise UnreadableImage("its data are damaged")
    return image


def _stated_size(data: bytes) -> tuple[int, int]:
    """Width and height from the file's header, so that a huge image is never unpacked."""
    try:
        if data.startswith(_PNG_START):
            return struct.unpack_from(">II", data, 16)
        if not data.startswith(_JPEG_START):
            raise UnreadableImage("it is neither PNG nor JPEG")
        at = len(_JPEG_START)
        while (marker := data[at + 1]) not in _JPEG_SIZE_MARKERS:
            at += 1 if marker == 0xFF else 2 + struct.unpack_from(">H", data, at + 2)[0]
        if data.rfind(_JPEG_END) < at:  # the decoder would fill the missing rows with grey
            raise UnreadableImage("it is cut short")
        height, width = struct.unpack_from(">HH", data, at + 5)
    except (IndexError, struct.error):
        raise UnreadableImage("it is cut short") from None
    return width, height


def image_frames(
    pending: Iterable[tuple[int, Sequence[PendingImage | None]]],
    sizes_px: Sequence[tuple[int, int]],
) -> Iterator[ImageFrame]:
    """Loads each frame's images, and skips the frames that are left with none."""
    cameras = [CameraImages(size_px) for size_px in sizes_px]
    given = 0
    for t_ns, images in pending:
        loaded = tuple(map(CameraImages.load, cameras, images))
        if any(image is not None for image in loaded):
            given += 1
            yield ImageFrame(t_ns, ColouredImages.of(loaded, colours_of(images)))
    for camera in cameras:
        camera.conclude(given)


class Skipping:
    """Loads one sensor's images, and goes on past those that cannot be read."""

    def __init__(self) -> None:
        self._faults, self._last_fault = 0, ""

    def load(self, pending: PendingImage | None) -> np.ndarray | None:
        if pending is None:
            return None
        where, pixels = pending
        try:
            return pixels()
        except UnreadableImage as error:
            self._faults += 1
            self._last_fault = f"{where}: {error}."
            if self._faults <= _MAX_WARNINGS:
                logger.warning(f"Skipping the image {self._last_fault}")
            return None

    def conclude(self, frames_given: int) -> None:
        if self._faults and not frames_given:
            raise InputError(f"No image could be read. The last: {self._last_fault}")
        if self._faults > _MAX_WARNINGS:
            logger.warning(f"{self._faults} images were skipped. The last: {self._last_fault}")


class CameraImages(Skipping):
    """Gives them in 8 bits, and of the calibration's size."""

    def __init__(self, size_px: tuple[int, int]) -> None:
        super().__init__()
        self._size_px = size_px
        self._bits = _MIN_BITS_IN_16
        self._is_raw: bool | None = None  # until an image has shown something
        self._window = np.zeros(2)

    def load(self, pending: PendingImage | None) -> np.ndarray | None:
        if pending is None or (image := super().load(pending)) is None:
            return None
        height, width = image.shape
        if (width, height) != self._size_px:
            turn = ", or turn the images as they were" * (image.shape == self._size_px)
            mismatch = ImageSizeError(
                f"{pending[0]} has the size {width} x {height}, but the calibration is for "
                f"{self._size_px[0]} x {self._size_px[1]} pixels. Use a calibration made at this "
                f"resolution{turn}."
            )
            mismatch.size_px = width, height
            raise mismatch
        return image if image.dtype == np.uint8 else self._as_8_bit(image)

    def _as_8_bit(self, image: np.ndarray) -> np.ndarray:
        # Many sensors fill only the low 10 or 12 of the 16 bits. The scale never falls again,
        # because the tracker relies on steady brightness.
        self._bits = max(self._bits, int(image.max()).bit_length())
        if self._is_raw is None:
            low, high = self._window = _window_of(image)
            if high > low:
                self._is_raw = bool(high - low < min(low, 2**self._bits / 4))
        if self._is_raw:
            return self._stretched(image)
        return (image >> (self._bits - 8)).astype(np.uint8)

    def _stretched(self, counts: np.ndarray) -> np.ndarray:
        """A thermal camera's counts span a narrow band high above zero, which drifts."""
        low, high = own = _window_of(counts)
        has_left = low > self._window[1] or high < self._window[0]  # as after a flat-field reset
        self._window += (1.0 if has_left else _WINDOW_RATE) * (own - self._window)
        middle, span = self._window.mean(), max(np.ptp(self._window), _MIN_WINDOW)
        grey = (counts - np.float32(middle)) * np.float32(255 / span) + 128
        return grey.clip(0, 255).astype(np.uint8)


def _window_of(counts: np.ndarray) -> np.ndarray:
    return np.percentile(counts[::4, ::4], _WINDOW_PERCENTILES)
