"""A table's header: which line it is, and where it puts the time stamps and the other columns."""

import logging
import re
from collections.abc import Sequence
from dataclasses import dataclass

from vio_gtsam._errors import InputError
from vio_gtsam._text.cells import WHITESPACE
from vio_gtsam._text.layout import Heading, Layout, is_comment

logger = logging.getLogger("vio_gtsam")

_MAX_PREAMBLE = 20  # the header is looked for among this many lines above the first row
_TIME = "(t|ts|times?|(time)?stamps?)"
_STAMP = re.compile(rf"(frame|sensor|imu|(field)?header)?{_TIME}(in)?([mun]?s(ec)?|[a-z]*seconds)?")
_OTHER_STAMP = re.compile(
    rf"((utc|gps|gnss|unix|epoch|posix|date|iso|location){_TIME}|{_TIME}(utc|gps|unix)|utc|epoch|"
    r"(gps)?(tow|sow|seconds))([mun]?s|millis|nanos|utc)?|gpst"
)
_DAY = re.compile("(utc|gps)?date(utc)?")
# ROS writes a stamp as two whole numbers.
_SECONDS = re.compile(rf"(header)?{_TIME}?(s|secs?|seconds)")
_FRACTIONS = {
    ns_per_unit: re.compile(rf"(header)?{_TIME}?({prefix})(s|secs?|seconds)")
    for prefix, ns_per_unit in (("n|nano", 1), ("u|micro", 1000))
}


@dataclass(frozen=True)
class Column:
    name: str  # as messages show it
    pattern: str  # matches its heading: lower case letters and digits, without the unit
    kind: type = float  # or int, or str
    # If it has any, its values are converted: the spellings of each unit, and its size.
    units: tuple[tuple[str, float], ...] = ()

    def position_in(self, header: Sequence[Heading]) -> list[int]:
        pattern = f"({self.pattern})({'|'.join(spelling for spelling, _ in self.units)})?"
        return [i for i, heading in enumerate(header) if re.fullmatch(pattern, heading.name)]

    def unit_of(self, heading: Heading, source: object) -> float:
        """What the values under the heading are multiplied by. It may name no unit."""
        is_bracketed = heading.text.endswith((")", "]"))
        stated = re.sub("[^a-z°]", "", heading.unit) if is_bracketed else heading.name
        before = "" if is_bracketed else f"({self.pattern})"
        for spelling, size in self.units:
            if re.fullmatch(f"{before}({spelling})", stated):
                return size
        if self.units and is_bracketed and stated:
            raise InputError(
                f"{source}: the unit in {heading.text!r} is unknown. "
                f"Convert the column, and name it {self.name}."
            )
        return 1.0


def find_header(layout: Layout, known: Sequence[Column], source: object) -> list[Heading]:
    """One heading for each column, or none. `known` tell the header from titles and comments."""

    def recognised(header: list[Heading]) -> int:
        stamp = stamp_position(header) is not None
        return stamp + sum(bool(column.position_in(header)) for column in known)

    width, spaced = layout.width, layout.delimiter is WHITESPACE
    candidates = (
        (line, layout.headings(line)) for line in layout.preamble[: -_MAX_PREAMBLE - 1 : -1]
    )
    line, header = max(
        candidates, key=lambda c: (recognised(c[1]), len(c[1]) == width), default=("", [])
    )
    if spaced and len(header) > width and _STAMP.fullmatch(header[-width].name):
        header = header[-width:]  # as in "# format: timestamp tx ty ..."
    elif len(header) > width and recognised(header[:width]) > 1:
        header = header[:width]  # it names further columns that were never written
    if len(header) != width:
        if recognised(header) > 1:
            raise InputError(
                f"{source}: the header names {len(header)} columns, but the rows have "
                f"{width}. Mend the header, or check the delimiter and decimal mark."
            )
        return []
    is_prose = spaced and is_comment(line) and recognised(header) < 2
    if is_prose and width > 1 and stamp_position(header) != 0:
        logger.warning(
            f"{source}: {line.strip()[:80]!r} is taken as a comment, not as the columns' names."
        )
        return []
    return header


def stamp_position(header: Sequence[Heading]) -> int | None:
    """The first column named like a stamp; but a ROS header's stamp goes before a record time."""
    named = _matching(header, _STAMP) or _matching(header, _SECONDS)
    named = named or _matching(header, _OTHER_STAMP) or _matching(header, _DAY)
    return min(named, key=lambda i: "header" not in header[i].name, default=None)


def day_position(header: Sequence[Heading]) -> int | None:
    """The column of dates that goes with one of times of day."""
    return next(iter(_matching(header, _DAY)), None)


def split_stamp(header: Sequence[Heading]) -> tuple[int, int, int] | None:
    """Where whole seconds and their fraction may be, and the nanoseconds in the fraction's unit."""
    seconds = _matching(header, _SECONDS)
    fractions = [
        (i, ns_per_unit)
        for i, heading in enumerate(header)
        for ns_per_unit, pattern in _FRACTIONS.items()
        if pattern.fullmatch(heading.name)
    ]
    position = seconds[0] if seconds else stamp_position(header)
    if position is None or len(fractions) != 1 or fractions[0][0] == position:
        return None
    return position, *fractions[0]


def _matching(header: Sequence[Heading], pattern: re.Pattern[str]) -> list[int]:
    return [i for i, heading in enumerate(header) if pattern.fullmatch(heading.name)]
