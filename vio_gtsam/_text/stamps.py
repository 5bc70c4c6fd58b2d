"""Time stamps in any unit, turned into integer nanoseconds without loss."""

import logging
import re
from dataclasses import dataclass
from datetime import date, timedelta
from decimal import Decimal
from itertools import pairwise

from vio_gtsam._errors import InputError

logger = logging.getLogger("vio_gtsam")

MAX_STAMP_NS = 2**62  # so that differences of stamps fit 64 bits too
NS_PER_UNIT = {"seconds": 10**9, "milliseconds": 10**6, "microseconds": 10**3, "nanoseconds": 1}

DATES = "dates"  # in place of a unit, for stamps such as 2024-05-01T14:00:00Z

_SPELLINGS = {
    "seconds": "s|sec(ond)?s?",
    "milliseconds": "ms(ec)?|milli(s|secs?|seconds?)",
    "microseconds": "[uµμ\ufffd]s(ec)?|micro(s|secs?|seconds?)",
    "nanoseconds": "ns(ec)?|nano(s|secs?|seconds?)",
}
_PLAUSIBLE_DATES_S = (9.4e8, 4.1e9)  # Unix time from 2000 to 2100
_ROUNDED_BY_SPREADSHEET = re.compile(r"[0-9](\.[0-9]{1,7})?e\+?(0?9|1[0-9])", re.I)
_DATE = re.compile(
    r"(?P<day>[0-9]{4}[-/][0-9]{1,2}[-/][0-9]{1,2})(T| +)(?P<clock>[0-9]{1,2}:[0-9]{2}:[0-9]{2})"
    r"([.,](?P<fraction>[0-9]{1,20}))? ?(Z|UTC|GMT)?"
    r"((?P<hours>[-+][0-9]{2}):?(?P<minutes>[0-9]{2})?)?",
    re.I,
)


@dataclass(frozen=True)
class Pace:
    """The steps between stamps that a kind of table can have. They reveal the stamps' unit."""

    min_step_s: float
    max_step_s: float
    rare_step_s: float | None = None  # a shorter step, believed only if the header or no other fits


def to_ns(number: str, ns_per_unit: int) -> int:
    """Raises ValueError for NaN and for a time out of range."""
    t_ns = Decimal(number) * ns_per_unit
    if not t_ns.is_finite() or abs(t_ns) >= MAX_STAMP_NS:
        raise ValueError(number)
    return round(t_ns)


def seconds_to_ns(seconds: float) -> int:
    """As its digits read, without the error of a binary fraction."""
    return to_ns(repr(seconds), 10**9)


def date_ns(text: str) -> int:
    """Of a date and time with the year first, in UTC unless it names a zone. Raises ValueError."""
    parts = _DATE.fullmatch(text)
    if parts is None:
        raise ValueError(text)
    year, month, day, *clock = map(int, re.split("[-/: ]", f"{parts['day']} {parts['clock']}"))
    hours = parts["hours"] or "+0"
    ahead = timedelta(hours=int(hours), minutes=int(hours[0] + (parts["minutes"] or "0")))
    elapsed = date(year, month, day) - date(1970, 1, 1) - ahead
    if clock[0] > 23 or clock[1] > 59 or clock[2] > 60:
        raise ValueError(text)
    seconds = elapsed // timedelta(seconds=1) + 3600 * clock[0] + 60 * clock[1] + clock[2]
    return to_ns(str(seconds + Decimal(f"0.{parts['fraction'] or 0}")), 10**9)


def find_unit(stamps: list[str], stated: str, usual: str, pace: Pace, source: str) -> str:
    """The unit of a table's first distinct stamps, given the header's word and the format's habit.

    The header is believed unless the stamps rule it out.
    """
    if stamps and all(_ROUNDED_BY_SPREADSHEET.fullmatch(stamp) for stamp in stamps):
        raise InputError(
            f"{source}: the time stamps have been rounded to a few digits ({stamps[0]}), as "
            "spreadsheets do. Use the original file, or import the column as text."
        )
    declared = next((unit for unit, form in _SPELLINGS.items() if re.fullmatch(form, stated)), None)
    values = sorted(map(float, stamps))
    middle = values[len(values) // 2] if values else 0.0
    fitting = [unit for unit in _units_at_pace(values, pace) if _in_range(middle, unit)]
    dated = [unit for unit in NS_PER_UNIT if _is_date(middle, unit)]
    rare = _units_at_pace(values, Pace(pace.rare_step_s or pace.min_step_s, pace.max_step_s))
    likeliest = [unit for unit in fitting if unit in dated]
    if declared and (declared in fitting or (declared in rare and not likeliest)):
        return declared
    candidates = likeliest or fitting or dated or [u for u in rare if _in_range(middle, u)]
    if len(candidates) == 1:
        if declared and declared != candidates[0]:
            logger.warning(
                f"{source}: the header says {declared}, but the time stamps are in "
                f"{candidates[0]}, and are read so."
            )
        return candidates[0]
    if not candidates or (not declared and usual in candidates):
        return declared or usual
    raise InputError(
        f"{source}: time stamps such as {stamps[0]} could be in {' or '.join(candidates)}. "
        "Give their unit in the header, as in 'timestamp [ms]'."
    )


def _units_at_pace(values: list[float], pace: Pace) -> list[str]:
    steps = sorted(after - before for before, after in pairwise(values))
    if not steps:
        return list(NS_PER_UNIT)
    step = steps[len(steps) * 2 // 3]  # above the median, since some sensors deliver in bursts
    return [
        unit
        for unit, ns in NS_PER_UNIT.items()
        if pace.min_step_s <= step * ns / 1e9 <= pace.max_step_s
    ]


def _in_range(stamp: float, unit: str) -> bool:
    return abs(stamp) * NS_PER_UNIT[unit] < MAX_STAMP_NS


def _is_date(stamp: float, unit: str) -> bool:
    return _PLAUSIBLE_DATES_S[0] < stamp * NS_PER_UNIT[unit] / 1e9 < _PLAUSIBLE_DATES_S[1]
