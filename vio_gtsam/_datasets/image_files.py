"""A camera's images as files, on disk or in a zip archive."""

import re
import zipfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from vio_gtsam._datasets.calibration import Calibration
from vio_gtsam._datasets.colours import WithColours, decoded_rgb
from vio_gtsam._datasets.images import PendingImage, UnreadableImage, decode, image_frames
from vio_gtsam._datasets.recording import MAX_IMAGE_FILE_BYTES, MAX_ZIP_EXPANSION
from vio_gtsam._datasets.schedule import NO_IMAGE, Schedule, schedule_of
from vio_gtsam._datasets.source import Footage, rising_stamps
from vio_gtsam._errors import InputError
from vio_gtsam._text.decoding import READ_ERRORS, File
from vio_gtsam._text.reads import note_opened
from vio_gtsam.sensors import ImageFrame

_HARMLESS_MEMBER_BYTES = 16 * 2**20


@dataclass(frozen=True)
class ImageList:
    folder: File
    t_ns: np.ndarray
    names: np.ndarray

    @classmethod
    def in_order(
        cls, folder: File, t_ns: np.ndarray, names: Sequence[str], source: object
    ) -> "ImageList":
        t_ns, first = rising_stamps(t_ns, source)
        return cls(folder, t_ns, np.array(names, object)[first])

    def image(self, row: int) -> PendingImage:
        file = self.folder / self.names[row]
        return str(file), WithColours(partial(load_image, file), partial(_load_colours, file))

    def pending(self, first_ns: int, last_ns: int) -> Iterator[tuple[int, PendingImage]]:
        rows = np.flatnonzero((self.t_ns >= first_ns) & (self.t_ns <= last_ns)).tolist()
        return ((int(self.t_ns[row]), self.image(row)) for row in rows)


def image_footage(
    lists: Sequence[ImageList], calibration: Calibration, cameras: Sequence[int]
) -> Footage:
    stamps_ns, folders = [images.t_ns for images in lists], [images.folder for images in lists]
    schedule = schedule_of(stamps_ns, calibration.offsets_s(cameras), folders)
    frames = partial(_frames, lists, schedule, calibration.sizes_px(cameras))
    return Footage(schedule.t_ns, frames, extra_offsets_s=schedule.extra_offsets_s)


def image_names(folder: File) -> list[str]:
    """In the order of the numbers in them."""
    names = [file.name for file in folder.iterdir()] if folder.is_dir() else []
    found = [name for name in names if re.fullmatch(r"[^.].*\.(png|jpe?g)", name, re.I)]
    return sorted(found, key=lambda name: re.sub("[0-9]+", lambda n: n[0].zfill(20), name))


def open_zip(path: Path) -> zipfile.ZipFile:
    try:
        archive = zipfile.ZipFile(path)
    except (*READ_ERRORS, ValueError) as error:
        raise InputError(f"{path} is not a whole zip file ({error}). Download it again.") from error
    note_opened(path)
    for member in archive.infolist():
        if member.file_size > max(_HARMLESS_MEMBER_BYTES, MAX_ZIP_EXPANSION * member.compress_size):
            raise InputError(
                f"{path}: {member.filename} expands beyond the limit of {MAX_ZIP_EXPANSION} times "
                "its packed size. If you trust the file, unpack it and give the folder."
            )
    return archive


def _frames(
    lists: Sequence[ImageList],
    schedule: Schedule,
    sizes_px: Sequence[tuple[int, int]],
    first_ns: int,
    last_ns: int,
) -> Iterator[ImageFrame]:
    def pending(rows: list[int]) -> list[PendingImage | None]:
        return [None if row == NO_IMAGE else lists[i].image(row) for i, row in enumerate(rows)]

    span = schedule.within(first_ns, last_ns)
    frames = zip(span.t_ns.tolist(), map(pending, span.rows.tolist()), strict=True)
    return image_frames(frames, sizes_px)


def load_image(file: File) -> np.ndarray:
    try:
        if not file.is_file():
            raise UnreadableImage("the file is missing")
        size = file.stat().st_size if isinstance(file, Path) else _unpacked_size(file)
        if size > MAX_IMAGE_FILE_BYTES:
            raise UnreadableImage(f"it is beyond the limit of {MAX_IMAGE_FILE_BYTES >> 20} MiB")
        return decode(file.read_bytes())
    except READ_ERRORS as error:
        raise UnreadableImage(str(error)) from error


def _load_colours(file: File) -> np.ndarray | None:
    try:
        return decoded_rgb(file.read_bytes())
    except READ_ERRORS:
        return None


def _unpacked_size(file: zipfile.Path) -> int:
    return file.root.getinfo(file.at).file_size
