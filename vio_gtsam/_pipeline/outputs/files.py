"""A run's folder: its name, the files that are ours, and how they are replaced."""

import os
import re
from collections.abc import Iterable
from contextlib import suppress
from datetime import datetime
from itertools import count
from pathlib import Path

from vio_gtsam._config.loading import setting_values
from vio_gtsam._config.printing import is_as_printed
from vio_gtsam._config.schema import Config
from vio_gtsam._errors import InputError, writing

RUNS = Path("results/runs")
_MAX_NAME_LENGTH = 80
TRACK_FILES = (
    "imu.csv",
    "tracks.csv",
    "groundtruth.csv",
    "camchain-imucam.yaml",
    "imu.yaml",
    "gnss.csv",
    "wheels.csv",
)
RUN_FILES = (
    "metrics.json",
    "config.yaml",
    "trajectory.tum",
    "trajectory_smoothed.tum",
    "trajectory_earth.csv",
    "trajectory.gpx",
    "trajectory.geojson",
    "states.csv",
    "covariance.csv",
    "frames.csv",
    "landmarks.ply",
    "report.html",
    "trajectory.png",
    "error.png",
    "view.rrd",
    "calibration/camchain-imucam.yaml",
    "calibration/imu.yaml",
    *(f"tracks/{name}" for name in TRACK_FILES),
    *(
        f"evo/{metric}_{part}.zip"
        for metric in ("ate", "rpe_per_metre", "rpe_per_second")
        for part in ("translation", "rotation")
    ),
)


def default_folder(name: str) -> Path:
    """`results/runs/<name>-<time>`, numbered if that is taken. It is not made yet."""
    safe_name = re.sub(r"[^\w-]+", "_", name)[:_MAX_NAME_LENGTH]
    stem = f"{safe_name}-{datetime.now():%Y%m%d-%H%M%S}"
    candidates = (RUNS / (f"{stem}-{n}" if n > 1 else stem) for n in count(1))
    return next(folder for folder in candidates if not os.path.lexists(folder))


def link_latest(folder: Path) -> None:
    link = folder.with_name("latest")
    with suppress(OSError):  # a file system without links, or a user's own folder of this name
        if link.is_symlink():
            link.unlink()
        link.symlink_to(folder.name, target_is_directory=True)


def check_writable(
    folder: Path, own_files: tuple[str, ...], config: Config, overwrite: bool
) -> None:
    """Refuses a folder in which an earlier result, or a file that `config` names, would be lost.

    What the readers go on to open is for `protect`.
    """
    if os.path.lexists(folder) and not folder.is_dir():
        raise InputError(f"{folder} is not a folder. Choose another --out.")
    # A run may be repeated from its own config.yaml, which holds nothing that the new one will not.
    is_run = (folder / "metrics.json").is_file()
    configs = [file for file in config._origin.files if not (is_run and is_as_printed(file))]
    protect([*configs, *named_inputs(config)], folder, own_files)
    earlier = earlier_files(folder, own_files)
    if earlier and not overwrite:
        names = ", ".join(str(path.relative_to(folder)) for path in earlier)
        raise InputError(
            f"{folder} already holds {names}. Choose another --out, or give --overwrite."
        )


def named_inputs(config: Config) -> list[Path]:
    return [v for v in setting_values(config.model_dump()).values() if isinstance(v, Path)]


def protect(inputs: Iterable[Path], folder: Path, own_files: tuple[str, ...]) -> None:
    """Refuses to replace any of the inputs, under whichever name or link it was read."""
    earlier = [path for path in earlier_files(folder, own_files) if path.exists()]
    identities = {_identity(file) for file in inputs if earlier and file.exists()}
    for path in earlier:
        if _identity(path) in identities:
            raise InputError(f"{path} is an input and would be replaced. Choose another --out.")


def _identity(file: Path) -> tuple[int, int]:
    status = file.stat()
    return status.st_dev, status.st_ino


def earlier_files(folder: Path, own_files: tuple[str, ...]) -> list[Path]:
    return [folder / name for name in own_files if os.path.lexists(folder / name)]


def replace_text(path: Path, text: str) -> None:
    """The file holds its old content or the whole of the new, whatever happens."""
    unfinished = path.with_name(f".{path.name}.{os.getpid()}")
    with writing(path):
        try:
            # A name from the file system need not be valid Unicode.
            unfinished.write_text(text, encoding="utf-8", errors="backslashreplace")
            unfinished.replace(path)
        finally:
            unfinished.unlink(missing_ok=True)
