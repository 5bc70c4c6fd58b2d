"""Where a table has its time stamps, and how they are written."""

import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from decimal import Decimal

from vio_gtsam._text.cells import plain_number
from vio_gtsam._text.header import day_position, split_stamp, stamp_position
from vio_gtsam._text.layout import Heading, Layout, is_comment
from vio_gtsam._text.stamps import DATES, NS_PER_UNIT, Pace, date_ns, find_unit, to_ns

_STAMPS_FOR_UNIT = 10
_TIME_OF_DAY = re.compile("[0-9]{1,2}:[0-9]{2}")


@dataclass(frozen=True)
class StampColumn:
    position: int
    unit: str  # one of NS_PER_UNIT, or DATES
    is_whole: bool = False  # the first stamps are plain whole numbers
    fraction: tuple[int, int] | None = None  # a second column's position, and its unit in ns
    day: int | None = None  # the position of the dates, if these are times of day

    @property
    def positions(self) -> set[int]:
        others = self.day, self.fraction[0] if self.fraction else None
        return {self.position, *(other for other in others if other is not None)}

    @property
    def wanted(self) -> str:
        """What a cell should be, for messages."""
        is_date = self.unit == DATES
        return "a time such as 2024-05-01 14:00:00.25" if is_date else f"a time in {self.unit}"

    def text(self, cells: Sequence[str]) -> str:
        stamp = cells[self.position]
        return stamp if self.day is None else f"{cells[self.day]} {stamp}"

    def to_ns(self, text: str, decimal_mark: str) -> int:
        """Without the fraction's column. Raises ValueError."""
        if self.unit == DATES:
            return date_ns(text)
        return to_ns(plain_number(text, decimal_mark) or "nan", NS_PER_UNIT[self.unit])


def find_stamps(
    lines: list[str],
    layout: Layout,
    header: Sequence[Heading],
    pace: Pace,
    usual_unit: str,
    source: str,
) -> StampColumn:
    """`lines` are the first rows."""
    position = stamp_position(header) or 0
    first = next(iter(_cells(lines, layout, position)), "")
    if _TIME_OF_DAY.search(first):
        day = day_position(header) if _TIME_OF_DAY.match(first) else None
        return StampColumn(position, DATES, day=day)
    split = split_stamp(header)
    if split and _holds_split_stamps(lines, layout, *split):
        is_whole = all(stamp.isdigit() for stamp in _first_values(lines, layout, split[0]))
        return StampColumn(split[0], "seconds", is_whole, fraction=split[1:])
    stamps = _first_values(lines, layout, position)
    unit = find_unit(stamps, header[position].unit if header else "", usual_unit, pace, source)
    return StampColumn(position, unit, all(stamp.isdigit() for stamp in stamps))


def _holds_split_stamps(
    lines: list[str], layout: Layout, whole: int, part: int, part_ns: int
) -> bool:
    """The two columns might also give the same time in two units."""
    seconds, fractions = _first_values(lines, layout, whole), _first_values(lines, layout, part)
    are_whole = all(Decimal(value) == int(float(value)) for value in seconds)
    return bool(fractions) and are_whole and all(0 <= float(x) * part_ns < 1e9 for x in fractions)


def _first_values(lines: list[str], layout: Layout, position: int) -> list[str]:
    """Distinct and finite."""
    values: dict[str, None] = {}
    for cell in _cells(lines, layout, position):
        value = plain_number(cell, layout.decimal_mark)
        if value and math.isfinite(float(value)):
            values[value] = None
        if len(values) == _STAMPS_FOR_UNIT:
            break
    return list(values)


def _cells(lines: list[str], layout: Layout, position: int) -> Iterable[str]:
    rows = (layout.cells(line) for line in lines if not is_comment(line))
    return (cells[position] for cells in rows if len(cells) == layout.width)
