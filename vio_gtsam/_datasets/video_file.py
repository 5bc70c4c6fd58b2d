"""A camera's images as a video."""

import logging
import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from vio_gtsam._datasets.colours import WithColours, as_rgb
from vio_gtsam._datasets.images import PendingImage, UnreadableImage, image_frames
from vio_gtsam._datasets.source import Footage
from vio_gtsam._errors import InputError
from vio_gtsam._text.reads import note_opened
from vio_gtsam._text.table import Rows
from vio_gtsam.sensors import ImageFrame

logger = logging.getLogger("vio_gtsam")

_SUFFIXES = (".mp4", ".mov", ".m4v", ".avi", ".mkv", ".webm")
_MAX_FRAMES_AMISS = 5  # loggers stop the encoder and the stamps a moment apart
_LARGE_FRAME_PIXELS, _I420 = 1920 * 1080, int.from_bytes(b"I420", "little")
_LOG_ERRORS_ONLY = 2
_FFMPEG_OPTIONS = "OPENCV_FFMPEG_CAPTURE_OPTIONS"


@dataclass(frozen=True)
class Video:
    """A file, and how its frames are taken."""

    path: Path
    is_turned: bool = False  # by its rotation tag, as players show it
    shows_hidden: bool = False  # the frames that its edit list keeps from players


def videos_at(path: Path) -> list[Path]:
    """The file itself, or those in the folder."""
    files = sorted(path.glob("[!.]*")) if path.is_dir() else [path]
    return [file for file in files if file.suffix.lower() in _SUFFIXES and file.is_file()]


def as_calibrated(path: Path, size_px: tuple[int, int], apply_tag: bool | None) -> Video:
    """A calibration is usually of the sensor's own rows and columns, however the phone was held."""
    import cv2

    with _opened(Video(path)) as capture:
        tag_deg = round(capture.get(cv2.CAP_PROP_ORIENTATION_META)) % 360
    if apply_tag is not None or not tag_deg:
        return Video(path, is_turned=bool(apply_tag))
    stored_px, tagged = video_size_px(path), f"{path} has a rotation tag of {tag_deg} degrees."
    if tag_deg % 180 == 0 or stored_px[0] == stored_px[1]:
        logger.warning(
            f"{tagged} Its frames are used as they are stored. If it was calibrated as it plays, "
            "add --set dataset.apply_rotation_tag=true"
        )
    elif stored_px == size_px[::-1]:
        logger.warning(f"{tagged} The calibration is of the frames as they play, so it is applied.")
        return Video(path, is_turned=True)
    return Video(path)


def video_footage(
    videos: Sequence[Video], stamps: Rows, table: object, sizes_px: Sequence[tuple[int, int]]
) -> Footage:
    """Row n is the stamp of frame n of each video, so rows can be neither sorted nor left out."""
    stalled = np.diff(stamps.t_ns) <= 0
    if stalled.any():
        raise InputError(
            f"{table}, line {stamps.line[1:][stalled][0]}: the stamp is not later than the one "
            "above it. Give one rising stamp for each frame of the video."
        )
    t_ns = stamps.t_ns[: min(_frame_count(video, len(stamps), table) for video in videos)]
    return timed_footage(videos, t_ns, sizes_px)


def timed_footage(
    videos: Sequence[Video], t_ns: np.ndarray, sizes_px: Sequence[tuple[int, int]]
) -> Footage:
    return Footage(t_ns, partial(_frames, videos, t_ns, sizes_px))


def depth_pending(
    video: Video, t_ns: np.ndarray, first_ns: int, last_ns: int
) -> Iterator[tuple[int, PendingImage]]:
    """Of a video of 16-bit depth images."""
    with _opened(video) as capture:
        _keep_as_stored(capture)
        for stamp_ns, (image,) in _pending({video: capture}, t_ns, first_ns, last_ns):
            yield stamp_ns, image


def video_size_px(video: Path) -> tuple[int, int]:
    import cv2

    with _opened(Video(video)) as capture:
        width, height = map(capture.get, (cv2.CAP_PROP_FRAME_WIDTH, cv2.CAP_PROP_FRAME_HEIGHT))
    return int(width), int(height)


def presentation_ns(video: Video) -> np.ndarray:
    """When each frame is shown, from the first. It takes decoding them all."""
    import cv2

    shown_ms = []
    with _opened(video) as capture:
        while capture.grab():
            shown_ms.append(capture.get(cv2.CAP_PROP_POS_MSEC))
    if not shown_ms:
        raise InputError(f"{video.path} has no frame that can be decoded. Check that it plays.")
    return np.round((np.array(shown_ms) - shown_ms[0]) * 1e6).astype(np.int64)


def _frame_count(video: Video, stamps: int, table: object) -> int:
    import cv2

    # Many containers state no count, and OpenCV then estimates one from their length in time.
    with _opened(video) as capture:
        estimate = int(capture.get(cv2.CAP_PROP_FRAME_COUNT))
    count = stamps if estimate == stamps else len(presentation_ns(video))
    mismatch = f"{video.path} has {count} frames, but {table} has {stamps} stamps."
    if abs(count - stamps) > _MAX_FRAMES_AMISS:
        raise InputError(f"{mismatch} Use the video as it was recorded, not cut or re-encoded.")
    if count != stamps:
        logger.warning(f"{mismatch} They are paired from the start.")
    return count


@contextmanager
def _opened(video: Video) -> Iterator[Any]:
    import cv2

    note_opened(video.path)
    with _ffmpeg_option("ignore_editlist;1") if video.shows_hidden else nullcontext():
        capture = cv2.VideoCapture(str(video.path.resolve()))
    try:
        if not capture.isOpened():
            raise InputError(f"{video.path} cannot be read as a video. Check that it plays.")
        capture.set(cv2.CAP_PROP_ORIENTATION_AUTO, int(video.is_turned))
        yield capture
    finally:
        capture.release()


@contextmanager
def _ffmpeg_option(option: str) -> Iterator[None]:
    """OpenCV takes them only from the environment."""
    before = os.environ.get(_FFMPEG_OPTIONS)
    os.environ[_FFMPEG_OPTIONS] = f"{before}|{option}" if before else option
    try:
        yield
    finally:
        del os.environ[_FFMPEG_OPTIONS]
        if before is not None:
            os.environ[_FFMPEG_OPTIONS] = before


def _frames(
    videos: Sequence[Video],
    t_ns: np.ndarray,
    sizes_px: Sequence[tuple[int, int]],
    first_ns: int,
    last_ns: int,
) -> Iterator[ImageFrame]:
    with ExitStack() as stack:
        captures = {video: stack.enter_context(_opened(video)) for video in videos}
        for capture in captures.values():
            _skip_colour(capture)
        yield from image_frames(_pending(captures, t_ns, first_ns, last_ns), sizes_px)


def _pending(
    captures: dict[Video, Any], t_ns: np.ndarray, first_ns: int, last_ns: int
) -> Iterator[tuple[int, list[PendingImage]]]:
    colours = {video: _ColourReader(video) for video in captures}
    for number, stamp_ns in enumerate(t_ns[t_ns <= last_ns].tolist()):
        images: list[PendingImage] = []
        for video, capture in captures.items():  # skipped frames too, since seeking is not exact
            grey = partial(_pixels, capture, capture.grab())
            pixels = WithColours(grey, partial(colours[video].read, number))
            images.append((f"{video.path}, frame {number}", pixels))
        if stamp_ns >= first_ns:
            yield stamp_ns, images


class _ColourReader:
    """Decodes the video once more, forward only, from the first time that it is asked."""

    def __init__(self, video: Video) -> None:
        self._grabbed = enumerate(_grabbed(video))

    def read(self, number: int) -> np.ndarray | None:
        capture = next((capture for at, capture in self._grabbed if at == number), None)
        return None if capture is None else as_rgb(capture.retrieve()[1])


def _grabbed(video: Video) -> Iterator[Any]:
    with _opened(video) as capture:
        while capture.grab():
            yield capture


def _skip_colour(capture: Any) -> None:
    """Making colour, only to drop it, takes longer than decoding a large frame.

    OpenCV can give the plane of brightness as it is stored, which may span only 16 to 235.
    """
    import cv2

    pixels = capture.get(cv2.CAP_PROP_FRAME_WIDTH) * capture.get(cv2.CAP_PROP_FRAME_HEIGHT)
    is_planar_8_bit = capture.get(cv2.CAP_PROP_CODEC_PIXEL_FORMAT) == _I420
    if is_planar_8_bit and pixels >= _LARGE_FRAME_PIXELS:
        _keep_as_stored(capture)


def _keep_as_stored(capture: Any) -> None:
    import cv2

    # OpenCV warns of doing so. Up to 4.12, it has this function at the top.
    getattr(cv2.utils, "logging", cv2).setLogLevel(_LOG_ERRORS_ONLY)
    capture.set(cv2.CAP_PROP_CONVERT_RGB, 0)


def _pixels(capture: Any, grabbed: bool) -> np.ndarray:
    import cv2

    image = capture.retrieve()[1] if grabbed else None
    if image is None:
        raise UnreadableImage("the video is damaged or ends early")
    return image if image.ndim == 2 else cv2.cvtColor(image, cv2.COLOR_BGR2GRAY)
