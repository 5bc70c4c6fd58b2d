"""A path or a name means what was typed, also where YAML would see a number or a comment."""

from pathlib import Path
from typing import Any, get_args

from vio_gtsam._config.schema import SETTINGS
from vio_gtsam._text.yaml_file import load_yaml, parse_yaml

_NULLS = "", "~", "null", "Null", "NULL"
_QUOTES = "'", '"'


def parse_value(key: str, text: str, source: str) -> Any:
    """One value from the command line. `source` names it in messages."""
    text = text.strip()
    if _takes_text(key) and text not in _NULLS and not text.startswith(_QUOTES):
        return text
    return parse_yaml(text, source)


def parse_values(key: str, text: str, source: str) -> Any:
    """Several, with commas between them. A value with a comma needs quotes."""
    if _takes_text(key) and not any(part.strip().startswith(_QUOTES) for part in text.split(",")):
        return [parse_value(key, part, source) for part in text.split(",") if part.strip()]
    return parse_yaml(f"[{text}]", source)


def load_settings(path: Path) -> Any:
    """The content of a YAML file of settings, or of lists of them."""
    content = load_yaml(path)
    return content and _respelled("", content, load_yaml(path, verbatim=True))


def _respelled(key: str, value: Any, verbatim: Any) -> Any:
    if isinstance(value, dict) and isinstance(verbatim, dict):
        inner = {name: f"{key}.{name}".removeprefix(".") for name in value}
        return {name: _respelled(inner[name], x, verbatim.get(name)) for name, x in value.items()}
    if isinstance(value, list) and isinstance(verbatim, list):
        return [_respelled(key, *pair) for pair in zip(value, verbatim, strict=True)]
    is_misread = isinstance(value, int | float) and isinstance(verbatim, str) and _takes_text(key)
    return verbatim if is_misread else value


def _takes_text(key: str) -> bool:
    return key in SETTINGS and not {Path, str}.isdisjoint(get_args(SETTINGS[key].annotation))
