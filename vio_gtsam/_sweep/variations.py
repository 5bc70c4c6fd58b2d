"""Reads --vary: which settings take which values."""

import json
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, get_args

from vio_gtsam._config.schema import SECTIONS, SETTINGS
from vio_gtsam._config.spelling import load_settings, parse_values
from vio_gtsam._errors import InputError

SEED = "simulation.seed"
GAUGES = {"gauge.mode": ["fixed", "prior", "free"]}


def read_variations(arguments: Iterable[str], seeds: int | None = None) -> dict[str, list[Any]]:
    """Each argument is `KEY=A,B,C` or a YAML file of lists."""
    entries = [entry for argument in arguments for entry in _entries(argument)]
    if seeds is not None:
        entries.append((SEED, list(range(seeds))))
    variations: dict[str, list[Any]] = {}
    for key, values in entries:
        if key in variations:
            raise InputError(f"{key} is varied twice. Give all its values at once: {key}=A,B,C.")
        if key in SECTIONS:
            raise InputError(f"{key} is a group of settings. Vary one of them: {key}.NAME=A,B,C.")
        if not isinstance(values, list) or not values:
            raise InputError(f"{key} needs a list of values: {key}=A,B,C or, in YAML, [A, B, C].")
        variations[key] = values
    return variations


def as_text(value: Any) -> str:
    """A setting's value, as short as one would type it."""
    if isinstance(value, float):
        return f"{value:g}" if float(f"{value:g}") == value else repr(value)
    return value if isinstance(value, str) else json.dumps(value, default=str)


def _entries(argument: str) -> list[tuple[str, Any]]:
    key, equals, values = argument.partition("=")
    if equals:
        return [(key.strip(), parse_values(key.strip(), values, f"--vary {key}"))]
    path = Path(argument)
    if not path.is_file():
        raise InputError(
            f"--vary {argument}: write KEY=A,B,C, as in smoother.window=8,12, or name a YAML file."
        )
    content = load_settings(path)
    if not isinstance(content, dict) or not content:
        raise InputError(f"{path}: expected lists of values, as in `gauge.mode: [fixed, free]`.")
    return list(_file_entries(content, path.parent))


def _file_entries(content: Mapping, folder: Path, prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, values in content.items():
        key = f"{prefix}{name}"
        holds_paths = key in SETTINGS and Path in get_args(SETTINGS[key].annotation)
        if isinstance(values, dict):
            yield from _file_entries(values, folder, f"{key}.")
        elif holds_paths and isinstance(values, list):
            yield key, [_beside(folder, value) for value in values]
        else:
            yield key, values


def _beside(folder: Path, value: Any) -> Any:
    return str(folder / Path(value).expanduser()) if isinstance(value, str) else value
