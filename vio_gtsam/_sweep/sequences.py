"""Finds and names the recordings that a comparison's sources stand for."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from vio_gtsam._config.dataset import SAMPLE_NAME
from vio_gtsam._config.loading import SIMULATION, load_config
from vio_gtsam._config.schema import Config
from vio_gtsam._datasets.formats import FORMATS
from vio_gtsam._errors import InputError

_FOLDER_LEVELS = 2  # EuRoC groups its sequences by room


def named_sequences(sources: Sequence[tuple[str, Config]]) -> dict[str, Config]:
    """By their short names, or by their whole paths where those would be confused."""
    sequences = [entry for source in sources for entry in _sequences(*source)]
    uses = Counter(_stem(path) for path in {path for path, _ in sequences})
    return {_stem(p) if uses[_stem(p)] == 1 else str(p): config for p, config in sequences}


def _sequences(source: str, config: Config) -> list[tuple[Path, Config]]:
    """The source itself, or each recording in a folder of them; with a path to name it by."""
    path = config.dataset.path
    if path is None:
        raise InputError(
            f"{source} names no recording. Set dataset.path in it, or give a recording as the "
            "SOURCE and this file as a --preset."
        )
    if path not in (SIMULATION, Path(SAMPLE_NAME)) and not path.exists():
        raise InputError(f"{path} does not exist. Check the path of the recording.")
    if path.is_dir() and not _is_recording(path) and (inside := _recordings_in(path)):
        return [(found, load_config(config, {"dataset.path": found})) for found in inside]
    return [(Path(source).absolute() if Path(source).is_file() else path.absolute(), config)]


def _is_recording(path: Path) -> bool:
    return any(candidate.matches(path) for candidate in FORMATS)


def _recordings_in(folder: Path, levels: int = _FOLDER_LEVELS) -> list[Path]:
    found: dict[str, list[Path]] = {}
    try:
        for path in sorted(folder.glob("[!.]*"), key=lambda path: (_stem(path), path.is_file())):
            # A sequence may lie there unpacked, zipped and as a bag: the first form is taken.
            if _is_recording(path):
                found.setdefault(_stem(path), [path])
            elif path.is_dir() and levels > 1 and (inside := _recordings_in(path, levels - 1)):
                found.setdefault(_stem(path), inside)
    except OSError as error:
        raise InputError(f"{folder} cannot be read: {error}") from error
    return [path for paths in found.values() for path in paths]


def _stem(path: Path) -> str:
    if path.name == "mav0":
        return path.parent.name
    return path.stem if path.is_file() else path.name
