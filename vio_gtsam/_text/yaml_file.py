"""YAML, loaded safely and within limits, in the dialects of people and of OpenCV."""

import re
from typing import Any

import yaml

from vio_gtsam._errors import InputError
from vio_gtsam._text.decoding import UNDECODABLE, File, read_text

MAX_CHARACTERS = 1_000_000
MAX_DEPTH = 32
MAX_VALUES = 100_000  # with every alias expanded

_TAG = "tag:yaml.org,2002:"
_OPENCV_DIRECTIVE = re.compile(r"^%YAML[: ].*$", re.MULTILINE)
_OPENCV_TIGHT_KEY = re.compile(r"^( *[A-Za-z][\w.]*):(?=[-+.0-9[\"])", re.MULTILINE)  # data:[1, 2]
_INTEGER = re.compile(r"[-+]?[0-9][0-9_]*$")
_FLOAT = re.compile(
    r"[-+]?(([0-9][0-9_]*\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?|\.(inf|Inf|INF))$|\.(nan|NaN|NAN)$"
)
# Text pasted from a web page or a word processor brings these along.
_TYPOGRAPHY = str.maketrans({"\u00a0": " ", "\u2212": "-", "\ufeff": None, "\x1a": None})

_SafeLoader: Any = getattr(yaml, "CSafeLoader", yaml.SafeLoader)


def load_yaml(path: File, verbatim: bool = False) -> Any:
    """The content of a YAML or JSON file; None if it is empty."""
    return parse_yaml(read_text(path, MAX_CHARACTERS), str(path), verbatim)


def parse_yaml(text: str, source: str, verbatim: bool = False) -> Any:
    """`source` names the text in messages. With `verbatim`, every value stays text."""
    if len(text) > MAX_CHARACTERS:
        raise InputError(f"{source} is longer than the limit of {MAX_CHARACTERS:,} characters.")
    text, is_opencv = _OPENCV_DIRECTIVE.subn("", text.translate(_TYPOGRAPHY))
    if is_opencv:
        text = _OPENCV_TIGHT_KEY.sub(r"\1: ", text)
    try:
        _check_size(text, source)
        loader = yaml.BaseLoader if verbatim else _Loader
        documents = [item for item in yaml.load_all(text, loader) if item not in (None, "")]
    except yaml.MarkedYAMLError as error:
        raise InputError(_explained(error, text, source)) from error
    except (yaml.YAMLError, ValueError, LookupError, AttributeError) as error:
        # PyYAML lets built-in errors through for a value that contradicts its tag.
        reason = str(error).partition("\n")[0]
        raise InputError(f"{source} is not valid YAML: {reason}.") from error
    if len(documents) > 1:
        raise InputError(f"{source} holds several YAML documents. Remove the '---' between them.")
    return documents[0] if documents else None


def _explained(error: yaml.MarkedYAMLError, text: str, source: str) -> str:
    index = error.problem_mark.line if error.problem_mark else 0
    line = "".join(text.split("\n")[index : index + 1])
    message = f"{source}, line {index + 1}: not valid YAML: {error.problem}."
    if "\t" in line:
        return f"{message} Indent with spaces, not tabs."
    if "\\" in line:
        return f"{message} Put a path with backslashes in single quotes."
    return message


def _check_size(text: str, source: str) -> None:
    """Measures the document from its events, before anything is built from it."""
    values = 0
    unclosed: list[tuple[str | None, int]] = []  # a collection's anchor, and the values before it
    anchor_sizes: dict[str | None, int] = {}
    for event in yaml.parse(text, _Loader):
        if isinstance(event, yaml.CollectionStartEvent):
            unclosed.append((event.anchor, values))
            anchor_sizes[event.anchor] = MAX_VALUES  # an alias inside itself never ends
        if isinstance(event, yaml.CollectionEndEvent):
            anchor, values_before = unclosed.pop()
            anchor_sizes[anchor] = values - values_before
        elif isinstance(event, yaml.AliasEvent):
            values += anchor_sizes.get(event.anchor, 1)
        else:
            values += 1
        if len(unclosed) > MAX_DEPTH:
            raise InputError(f"{source} is nested deeper than the limit of {MAX_DEPTH} levels.")
        if values > MAX_VALUES:
            raise InputError(
                f"{source} holds more than the limit of {MAX_VALUES:,} values, aliases expanded."
            )


def _refusal(problem: str, node: yaml.Node) -> yaml.MarkedYAMLError:
    return yaml.MarkedYAMLError(problem=problem, problem_mark=node.start_mark)


class _Loader(_SafeLoader):
    """Reads 1e6 and 010 as decimal numbers, and leaves 1:30 and dates as text."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> Any:
        keys = set()
        for key, _ in node.value if isinstance(node, yaml.MappingNode) else []:
            if isinstance(key, yaml.ScalarNode):
                if key.value in keys:
                    raise _refusal(f"the key {key.value!r} is given twice; keep one", key)
                keys.add(key.value)
        return super().construct_mapping(node, deep)

    def construct_text(self, node: yaml.ScalarNode) -> str:
        text = self.construct_scalar(node)
        if UNDECODABLE in text:
            raise _refusal(f"{text!r} is in an unknown encoding; save the file as UTF-8", node)
        return text

    def construct_decimal(self, node: yaml.ScalarNode) -> int:
        return int(self.construct_scalar(node).replace("_", ""))


_Loader.yaml_implicit_resolvers = {
    first: [(tag, form) for tag, form in forms if tag.endswith((":bool", ":null", ":merge"))]
    for first, forms in _SafeLoader.yaml_implicit_resolvers.items()
}
_Loader.add_implicit_resolver(_TAG + "int", _INTEGER, list("-+0123456789"))
_Loader.add_implicit_resolver(_TAG + "float", _FLOAT, list("-+0123456789."))
_Loader.add_constructor(_TAG + "int", _Loader.construct_decimal)
_Loader.add_constructor(_TAG + "str", _Loader.construct_text)
_Loader.add_constructor(_TAG + "opencv-matrix", _Loader.construct_yaml_map)
