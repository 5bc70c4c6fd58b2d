"""The one place where bytes become text."""

import codecs
import glob
import io
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from fnmatch import fnmatchcase
from pathlib import Path
from typing import TextIO, cast

from vio_gtsam._errors import InputError
from vio_gtsam._text.reads import note_opened, note_search

File = Path | zipfile.Path  # on disk, or inside a zip archive
UNDECODABLE = "\ufffd"
MAX_LINE_CHARACTERS = 65_536
# zipfile raises RuntimeError for a password and for an unknown compression.
READ_ERRORS = (OSError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error)
_BYTES_EXAMINED = 64
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16, whose mark it starts with
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


@contextmanager
def open_text(file: File) -> Iterator[TextIO]:
    """A text stream with "\\n" line ends.

    Bytes of a legacy code page become UNDECODABLE: harmless in a comment, never part of a number.
    """
    try:
        if file.is_dir() and file.exists():
            raise InputError(f"{file} is a folder, not a regular file. Name the file in it.")
        if not file.is_file():
            problem = "is not a regular file" if file.exists() else "does not exist"
            raise InputError(f"{file} {problem}. Check the path.")
        note_opened(file)
        with file.open("rb") as raw:
            encoding = _encoding(raw.read(_BYTES_EXAMINED))
            raw.seek(0)
            yield io.TextIOWrapper(raw, encoding, errors="replace")
    except READ_ERRORS as error:
        raise InputError(f"{file} cannot be read: {error}") from error


def read_text(file: File, max_characters: int) -> str:
    with open_text(file) as stream:
        text = stream.read(max_characters + 1)
    if len(text) > max_characters:
        raise InputError(
            f"{file} is longer than the limit of {max_characters:,} characters for such a file. "
            "Check that it is the file you meant."
        )
    return text


def numbered_lines(file: File) -> Iterator[tuple[int, str]]:
    """From 1, with their line ends. A line beyond the limit comes in pieces."""
    with open_text(file) as stream:
        number = 1
        while text := stream.readline(MAX_LINE_CHARACTERS):
            yield number, text
            number += text.endswith("\n")


def _encoding(start: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if start.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero half of each ASCII character.
    for low, high, encoding in (0, 1, "utf-16-le"), (1, 0, "utf-16-be"):
        if 0 not in start[low::2] and 4 * start[high::2].count(0) > len(start):
            return encoding
    return "utf-8-sig"


def parent_of(file: File) -> File:
    return cast(File, file.parent)  # zipfile's stubs promise less


def files_like(folder: File, pattern: str) -> list[File]:
    """In any case, and with .yml for .yaml. Hidden files, which macOS leaves about, don't count."""
    note_search(folder, pattern)
    entries: list[File] = list(folder.iterdir()) if folder.is_dir() else []
    found = [
        entry
        for entry in entries
        if fnmatchcase(entry.name.lower().replace(".yml", ".yaml"), pattern)
        and not entry.name.startswith(".")
    ]
    return sorted(found, key=str)


def first_file(folder: File, *names: str) -> File | None:
    """The first of these that the folder holds, in any case."""
    for name in names:
        found = files_like(folder, glob.escape(name.lower().replace(".yml", ".yaml")))
        if files := [file for file in found if file.is_file()]:
            return min(files, key=lambda file: file.name != name)
    return None
