"""Finding files by name, on disk or in a zip archive."""

from fnmatch import fnmatchcase
from typing import cast

from vio_gtsam._text.decoding import File


def parent_of(file: File) -> File:
    return cast(File, file.parent)  # zipfile's stubs promise less


def files_like(folder: File, pattern: str) -> list[File]:
    """In any case, and with .yml for .yaml. Hidden files, which macOS leaves about, don't count."""
    entries: list[File] = list(folder.iterdir()) if folder.is_dir() else []
    found = [
        entry
        for entry in entries
        if fnmatchcase(entry.name.lower().replace(".yml", ".yaml"), pattern)
        and not entry.name.startswith(".")
    ]
    return sorted(found, key=str)
