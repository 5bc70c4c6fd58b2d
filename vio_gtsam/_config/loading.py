"""From YAML files, presets and overrides to one validated `Config`."""

import difflib
import os
import reprlib
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple, get_args

from pydantic import ValidationError

from vio_gtsam._config.dataset import SAMPLE_NAME
from vio_gtsam._config.printing import set_option
from vio_gtsam._config.schema import SECTIONS, SETTINGS, Config
from vio_gtsam._config.section import Origin
from vio_gtsam._config.spelling import load_settings, parse_value
from vio_gtsam._errors import InputError
from vio_gtsam._text.reads import noting_reads

PRESETS = Path(__file__).with_name("presets")
SIMULATION = Path("sim")
_SHORT_NAMES = (str(SIMULATION), SAMPLE_NAME)
_YAML_SUFFIXES = (".yaml", ".yml")
_MAX_EXTENDS_DEPTH = 32
_CALIBRATION_KEYS = {
    *("cam0", "T_BS", "model_type", "cam0_calib"),
    *("Camera.type", "relative_config_imucam", "camera_matrix"),
}


class _Entry(NamedTuple):
    value: Any
    origin: str  # the file that gave it; empty for an override


def load_config(
    source: Config | Path | str | None = None,
    overrides: Mapping[str, Any] | None = None,
    presets: Iterable[Path | str] = (),
) -> Config:
    """The defaults, changed by `source`, then by `presets`, then by `overrides`.

    `source` is a YAML config, a recording, `v101`, `sim` or another `Config`. A preset is the
    name of a packaged one or a YAML file; it never replaces the recording that `source` names.
    `overrides` has dotted keys, such as `{"gauge.mode": "free"}`.
    """
    with noting_reads() as reads:
        entries = _source_entries(source)
        for preset in presets:
            recording = entries.get("dataset.path")
            entries |= _file_entries(_locate(preset, Path.cwd(), ""))
            if recording and recording.value:
                entries["dataset.path"] = recording
    entries |= _entries(overrides or {}, Path.cwd(), "")
    config = _validated(entries)
    inherited = source._origin.files if isinstance(source, Config) else frozenset()
    config._origin = Origin(inherited | reads.opened)
    return config


def parse_overrides(assignments: Iterable[str]) -> dict[str, Any]:
    """Reads `KEY=VALUE` texts, whose values are YAML, or else a path or a name as typed."""
    overrides = {}
    for assignment in assignments:
        key, equals, text = assignment.partition("=")
        if not equals:
            raise InputError(f"--set {assignment}: write KEY=VALUE, as in gauge.mode=free.")
        overrides[key.strip()] = parse_value(key.strip(), text, f"--set {key}")
    return overrides


def setting_values(nested: Mapping[str, Any]) -> dict[str, Any]:
    """By dotted key."""
    return dict(_flattened(nested, ""))


def changed_settings(config: Config) -> dict[str, Any]:
    """Those that differ from the defaults, as plain values."""
    values, defaults = (setting_values(c.model_dump(mode="json")) for c in (config, Config()))
    return {key: values[key] for key in sorted(values) if values[key] != defaults[key]}


def _source_entries(source: Config | Path | str | None) -> dict[str, _Entry]:
    if source is None:
        return {}
    if isinstance(source, Config):
        return {key: _Entry(value, "") for key, value in _flattened(source.model_dump(), "")}
    if Path(source).suffix.lower() in _YAML_SUFFIXES:
        return _file_entries(Path(source))
    return _entries({"dataset.path": source}, Path.cwd(), "")


def _locate(name: Any, folder: Path, origin: str) -> Path:
    """The packaged preset, or else the file, of this name."""
    presets = {path.stem: path for path in sorted(PRESETS.glob("*.yaml"))}
    if isinstance(name, str | Path):
        path = presets.get(str(name)) or folder / os.path.expanduser(name)
        if os.path.isfile(path):
            return path
    problem = f"{name} is neither a YAML file nor a preset ({', '.join(presets)})."
    raise InputError(_from(origin, problem))


def _file_entries(path: Path, extended_by: tuple[Path, ...] = ()) -> dict[str, _Entry]:
    chain = (*extended_by, Path(os.path.realpath(path)))
    if chain[-1] in extended_by:
        cycle = " -> ".join(map(str, chain))
        raise InputError(f"extends goes round in a cycle: {cycle}. Remove one of the links.")
    if len(extended_by) > _MAX_EXTENDS_DEPTH:
        raise InputError(f"{chain[0]}: extends goes more than {_MAX_EXTENDS_DEPTH} files deep.")
    content = load_settings(path)
    if not isinstance(content, dict | None):
        raise InputError(f"{path}: expected `key: value` settings, as `vio-gtsam config` prints.")
    settings, folder = dict(content or {}), path.absolute().parent
    if _CALIBRATION_KEYS & settings.keys():
        raise InputError(
            f"{path} is a calibration, not a config. Name the recording, and add "
            + set_option("dataset.calibration", path)
        )
    inherited = {}
    if (base := settings.pop("extends", None)) is not None:
        inherited = _file_entries(_locate(base, folder, f"{path}: extends"), chain)
    return inherited | _entries(settings, folder, str(path))


def _entries(settings: Mapping[str, Any], folder: Path, origin: str) -> dict[str, _Entry]:
    entries = {}
    for key, value in _flattened(settings, origin):
        kinds = _alternatives(SETTINGS[key].annotation)
        if key in entries:
            raise InputError(_from(origin, f"{key} is given twice. Keep one."))
        if isinstance(value, bool) and bool not in kinds:  # pydantic would take it for 0 or 1
            raise InputError(_from(origin, f"{key} is {value}, but it is not a switch."))
        if Path in kinds and isinstance(value, str | Path):
            if not str(value) or "\0" in str(value):
                raise InputError(_from(origin, f"{key} is {value!r}, which cannot be a path."))
            value = _anchored(key, value, folder)
        entries[key] = _Entry(_as_spelled(value, kinds), origin)
    return entries


def _as_spelled(value: Any, choices: list[Any]) -> Any:
    """A choice may be written in any case."""
    if isinstance(value, list | tuple):
        return [_as_spelled(item, choices) for item in value]
    words = {choice.lower(): choice for choice in choices if isinstance(choice, str)}
    return words.get(value.strip().lower(), value) if isinstance(value, str) else value


def _flattened(settings: Mapping, origin: str, prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in settings.items():
        key = f"{prefix}{name}"
        if key in SETTINGS:
            yield key, value
        elif key not in SECTIONS:
            raise InputError(_from(origin, _unknown(key)))
        elif isinstance(value, Mapping):
            yield from _flattened(value, origin, f"{key}.")
        elif value is not None:
            keys = ", ".join(other for other in SETTINGS if other.startswith(f"{key}."))
            raise InputError(_from(origin, f"{key} is a group of settings. Set one of {keys}."))


def _unknown(key: str) -> str:
    def likeness(candidate: str) -> float:
        # Last parts are compared too, to find the right setting put in the wrong section.
        pairs = (key, candidate), (key.rpartition(".")[2], candidate.rpartition(".")[2])
        return sum(difflib.SequenceMatcher(None, a.lower(), b).ratio() for a, b in pairs)

    if key == "extends":
        return "extends belongs in a YAML file. Elsewhere, name the file as a preset (--preset)."
    nearest = max([*SETTINGS, *SECTIONS, "extends"], key=likeness)
    return f"unknown setting {key}. Did you mean {nearest}? `vio-gtsam config` lists them all."


def _anchored(key: str, value: str | Path, folder: Path) -> Path:
    """Absolute, unless it is a recording's short name and there is no such file."""
    path = os.path.abspath(folder / os.path.expanduser(value))
    is_short_name = key == "dataset.path" and str(value) in _SHORT_NAMES
    return Path(value) if is_short_name and not os.path.exists(path) else Path(path)


def _alternatives(annotation: Any) -> list[Any]:
    """The types that an annotation is made of."""
    parts = get_args(annotation)
    return [kind for part in parts for kind in _alternatives(part)] if parts else [annotation]


def _validated(entries: dict[str, _Entry]) -> Config:
    nested: dict[str, Any] = {}
    for key, entry in entries.items():
        *sections, name = key.split(".")
        level = nested
        for section in sections:
            level = level.setdefault(section, {})
        level[name] = entry.value
    try:
        return Config.model_validate(nested)
    except ValidationError as error:
        raise InputError(_explained(error, entries)) from None


def _explained(error: ValidationError, entries: dict[str, _Entry]) -> str:
    """One line for each bad setting. Pydantic reports every branch of a union on its own."""
    reasons: dict[str, list[str]] = {}
    for problem in error.errors():
        place = ".".join(map(str, problem["loc"]))
        key = next((key for key in entries if f"{place}.".startswith(f"{key}.")), place)
        reason = problem["msg"].removeprefix("Value error, ").removeprefix("Input ")
        if problem["type"] == "tuple_type":
            reason = "should be a list, in square brackets"
        reasons.setdefault(key, []).append(reason)
    lines = []
    for key, found in reasons.items():
        reason = ", or ".join(dict.fromkeys(found))
        if key in entries:
            value, origin = entries[key]
            lines.append(_from(origin, f"{key} is {reprlib.repr(value)}: {reason}."))
        else:  # a rule over several settings of one section
            origins = {e.origin for k, e in entries.items() if k.startswith(key) and e.origin}
            lines.append(_from(", ".join(sorted(origins)), f"{key}: {reason}."))
    return "\n".join(lines)


def _from(origin: str, problem: str) -> str:
    return f"{origin}: {problem}" if origin else problem
