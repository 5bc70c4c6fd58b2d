"""Short hashes that tell whether a run's settings or input files have changed."""

import hashlib
import os
from collections.abc import Iterator
from functools import lru_cache
from pathlib import Path
from typing import Any

from vio_gtsam._config.schema import Config
from vio_gtsam._pipeline.outputs.files import named_inputs
from vio_gtsam._text.decoding import files_like
from vio_gtsam._text.reads import Reads

_IMAGE_SUFFIXES = (".png", ".jpg", ".jpeg")


def digest(*things: object) -> str:
    return hashlib.sha256(repr(things).encode(errors="replace")).hexdigest()[:10]


def input_paths(config: Config, external: Path | None) -> list[Path]:
    return [*named_inputs(config), *filter(None, [external])]


@lru_cache
def files_digest(path: Path, ignored: Path) -> str:
    """Of the sizes and dates of a file, or of a folder's files. Its images only count by name."""

    def marks() -> Iterator[object]:
        for folder, inner, files in os.walk(path):
            inner[:] = sorted(name for name in inner if Path(folder, name) != ignored)
            for name in sorted(files):
                is_image = name.lower().endswith(_IMAGE_SUFFIXES)
                yield name if is_image else _size_and_date(Path(folder, name))

    return digest(*marks()) if path.is_dir() else digest(_size_and_date(path))


def snapshot(reads: Reads) -> dict[str, Any]:
    """How the files that a run opened or looked for stand now, as JSON."""
    opened, searches = sorted(reads.opened), sorted(reads.searches)
    found = [[file.name for file in files_like(*search)] for search in searches]
    return {
        "opened": [str(file) for file in opened],
        "searches": [[str(folder), pattern] for folder, pattern in searches],
        # A folder's own date changes with whatever is put into it.
        "digest": digest(found, [file.is_dir() or _size_and_date(file) for file in opened]),
    }


def is_unchanged(earlier: dict[str, Any]) -> bool:
    searches = {(Path(folder), pattern) for folder, pattern in earlier["searches"]}
    return snapshot(Reads(set(map(Path, earlier["opened"])), searches)) == earlier


def _size_and_date(path: Path) -> tuple[int, int] | None:
    return (path.stat().st_size, path.stat().st_mtime_ns) if path.exists() else None
