"""A run's folder: its name, the files that are ours, and how they are replaced."""

import os
import re
from contextlib import suppress
from datetime import datetime
from itertools import count
from pathlib import Path

from vio_gtsam._config.schema import Config
from vio_gtsam._errors import InputError, writing

RUNS = Path("results/runs")
_MAX_NAME_LENGTH = 80
TRACK_FILES = ("imu.csv", "tracks.csv", "groundtruth.csv", "camchain-imucam.yaml", "imu.yaml")
RUN_FILES = (
    "metrics.json",
    "config.yaml",
    "trajectory.tum",
    "trajectory_smoothed.tum",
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
    """Refuses a folder in which an earlier result, or the input itself, would be lost."""
    if os.path.lexists(folder) and not folder.is_dir():
        raise InputError(f"{folder} is not a folder. Choose another --out.")
    earlier = _earlier_files(folder, own_files)
    if earlier and not overwrite:
        names = ", ".join(str(path.relative_to(folder)) for path in earlier)
        raise InputError(
            f"{folder} already holds {names}. Choose another --out, or give --overwrite."
        )
    dataset = config.dataset
    given = filter(None, (dataset.path, dataset.calibration, dataset.groundtruth))
    inputs = {path.resolve() for path in given}
    for path in earlier:
        holds_input = path.parent.resolve() in inputs and path.name in TRACK_FILES
        if holds_input or path.resolve() in inputs:
            raise InputError(f"{path} is an input and would be replaced. Choose another --out.")


def clear(folder: Path, own_files: tuple[str, ...]) -> None:
    """Makes the folder, and deletes from it nothing but the files that we write."""
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
        for path in _earlier_files(folder, own_files):
            path.unlink()
            if path.parent != folder and not path.parent.is_symlink():
                with suppress(OSError):  # not empty
                    path.parent.rmdir()


def _earlier_files(folder: Path, own_files: tuple[str, ...]) -> list[Path]:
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
