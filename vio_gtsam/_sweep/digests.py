"""Short hashes that tell whether a run's settings or input files have changed."""

import hashlib
import os
from collections.abc import Iterator
from functools import lru_cache
from pathlib import Path

from vio_gtsam._config.schema import Config

_IMAGE_SUFFIXES = (".png", ".jpg", ".jpeg")


def digest(*things: object) -> str:
    return hashlib.sha256(repr(things).encode(errors="replace")).hexdigest()[:10]


def input_paths(config: Config, external: Path | None) -> list[Path]:
    dataset = config.dataset
    paths = dataset.path, dataset.calibration, dataset.groundtruth, config.frontend.mask, external
    return [path for path in paths if path]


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


def _size_and_date(path: Path) -> tuple[int, int] | None:
    return (path.stat().st_size, path.stat().st_mtime_ns) if path.exists() else None
