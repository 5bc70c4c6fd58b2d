"""NMEA 0183 from any talker, among whatever else came down the line."""

import logging
import math
import re
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from datetime import date, time
from typing import Any, NamedTuple

import numpy as np

from vio_gtsam._datasets.gnss import fixes
from vio_gtsam._datasets.gnss.gps_time import SECOND_NS
from vio_gtsam._errors import InputError
from vio_gtsam._text.decoding import File, numbered_lines
from vio_gtsam.sensors import GnssFix

logger = logging.getLogger("vio_gtsam")

_DAY_NS = 86_400 * SECOND_NS
_POSITIONS = ("GGA", "GNS", "RMC", "GLL")  # the richest first
_ANY_SENTENCE = re.compile(r"\$(G[A-Z]|BD|IN|II)[A-Z]{3},")
_SENTENCE = re.compile(
    r"\$[A-OQ-Z][A-Z](?:GGA|GNS|RMC|GLL|GST|ZDA),[-+\w.,]{0,200}(\*[0-9A-Fa-f]{2})?", re.ASCII
)
# By GGA's quality or another sentence's mode. The rest are no fix, dead reckoning or made up.
_UNIT_ERROR_M = {
    **dict.fromkeys("4R", fixes.RTK_FIXED_M),
    **dict.fromkeys("5F", fixes.RTK_FLOAT_M),
    **dict.fromkeys("29D", fixes.DIFFERENTIAL_M),
    **dict.fromkeys("13AP", fixes.SINGLE_M),
}


class _Sentence(NamedTuple):
    line: int
    of_day_ns: int | None
    fields: Any  # pynmea2's


def matches(start: str) -> bool:
    return _ANY_SENTENCE.search(start) is not None


def read(file: File) -> list[GnssFix | None]:
    """From one kind of sentence, since the others repeat its fixes, some under a later stamp."""
    by_kind = _sentences(file)
    kinds = [kind for kind in _POSITIONS if by_kind[kind]]
    if not kinds:
        raise InputError(
            f"{file} has no whole sentence with a fix. Set the receiver to send GGA and RMC."
        )
    valid = (kind for kind in kinds if any(map(_unit_error_m, by_kind[kind])))
    positions = by_kind[next(valid, kinds[0])]
    calendar = _Calendar(by_kind, positions)
    errors = {calendar.stamp_ns(gst): gst.fields for gst in by_kind["GST"]}
    stamps = map(calendar.stamp_ns, positions)
    found = [_fix(t_ns, s, errors.get(t_ns)) for t_ns, s in zip(stamps, positions, strict=True)]
    usable = [sentence.fields for fix, sentence in zip(found, positions, strict=True) if fix]
    if usable and not calendar.has_dates:
        logger.warning(
            f"{file} has no date, so its fixes are stamped from 1970-01-01. "
            "Set the receiver to send RMC or ZDA too."
        )
    if any(_has(f, "altitude") and not _has(f, "geo_sep") for f in usable):
        fixes.warn_of_geoid(file)
    return found


class _Calendar:
    """Most sentences give only the time of day. They take the date of a neighbour that has one."""

    def __init__(self, by_kind: dict[str, list[_Sentence]], positions: list[_Sentence]) -> None:
        rmc, zda = by_kind["RMC"], by_kind["ZDA"]
        # Before its first fix, a receiver's date may be years off.
        first_fix = next((sentence.line for sentence in positions if _unit_error_m(sentence)), 0)
        dated = list(_dated([s for s in rmc if _unit_error_m(s)]))
        dated = dated or list(_dated([s for s in zda if s.line >= first_fix])) or list(_dated(zda))
        self.has_dates = bool(dated)
        self._known = dated or list(_counting_days(positions))

    def stamp_ns(self, sentence: _Sentence) -> int | None:
        if sentence.of_day_ns is None or not self._known:
            return None
        after = bisect_left(self._known, (sentence.line,))
        neighbours = [t_ns for _, t_ns in self._known[max(after - 1, 0) : after + 1]]
        steps = {t_ns: _step_ns(t_ns, sentence.of_day_ns) for t_ns in reversed(neighbours)}
        nearest_ns = min(steps, key=lambda t_ns: abs(steps[t_ns]))
        return nearest_ns + steps[nearest_ns]


def _step_ns(from_ns: int, to_of_day_ns: int) -> int:
    """The shorter way round the clock."""
    return (to_of_day_ns - from_ns + _DAY_NS // 2) % _DAY_NS - _DAY_NS // 2


def _dated(sentences: list[_Sentence]) -> Iterator[tuple[int, int]]:
    """Lines and stamps."""
    for line, of_day_ns, fields in sentences:
        with suppress(TypeError, ValueError, OverflowError):
            day = fields.datestamp
            if isinstance(day, date) and 1980 <= day.year < 2100 and of_day_ns is not None:
                yield line, (day - date(1970, 1, 1)).days * _DAY_NS + of_day_ns


def _counting_days(sentences: list[_Sentence]) -> Iterator[tuple[int, int]]:
    t_ns = None
    for sentence in filter(_unit_error_m, sentences):
        if (of_day_ns := sentence.of_day_ns) is not None:
            t_ns = of_day_ns if t_ns is None else t_ns + _step_ns(t_ns, of_day_ns)
            yield sentence.line, t_ns


def _sentences(file: File) -> dict[str, list[_Sentence]]:
    """Those without a checksum count only if the receiver sends none; else they were cut short."""
    import pynmea2

    checked: dict[str, list[_Sentence]] = defaultdict(list)
    unchecked: dict[str, list[_Sentence]] = defaultdict(list)
    damaged = []
    for line, text in numbered_lines(file):
        for match in _SENTENCE.finditer(text):
            try:
                fields = pynmea2.parse(match[0])
            except pynmea2.ParseError:
                damaged.append(line)
                continue
            kept = checked if match[1] else unchecked
            kept[fields.sentence_type].append(_Sentence(line, _of_day_ns(fields), fields))
    has_checksums = bool(checked or damaged)
    if has_checksums:
        damaged += [sentence.line for kind in unchecked.values() for sentence in kind]
    if damaged:
        logger.warning(
            f"{file}: {len(damaged)} sentences fail their checksum and are left out "
            f"(the first on line {min(damaged)})."
        )
    return checked if has_checksums else unchecked


def _of_day_ns(fields: Any) -> int | None:
    clock = fields.timestamp
    if not isinstance(clock, time):
        return None
    seconds = 3600 * clock.hour + 60 * clock.minute + clock.second
    return seconds * SECOND_NS + round(clock.microsecond, -1) * 1000  # pynmea2 rounds down


def _unit_error_m(sentence: _Sentence) -> float | None:
    """None if the receiver marks the position as invalid."""
    fields = sentence.fields
    if fields.sentence_type == "GGA":
        return _UNIT_ERROR_M.get(str(fields.gps_qual))
    modes = getattr(fields, "mode_indicator", "") or getattr(fields, "faa_mode", "") or "A"
    errors_m = (_UNIT_ERROR_M[mode] for mode in modes if mode in _UNIT_ERROR_M)
    return min(errors_m, default=None) if getattr(fields, "status", "A") == "A" else None


def _fix(t_ns: int | None, sentence: _Sentence, gst: Any) -> GnssFix | None:
    fields, unit_error_m = sentence.fields, _unit_error_m(sentence)
    if t_ns is None or unit_error_m is None:
        return None
    sigmas_m = (_number(gst, f"std_dev_{name}") for name in ("longitude", "latitude", "altitude"))
    hdop = _number(fields, "hdop" if fields.sentence_type == "GNS" else "horizontal_dil")
    return fixes.fix_at(
        t_ns,
        _degrees(fields, "lat", {"N": 1, "S": -1}),
        _degrees(fields, "lon", {"E": 1, "W": -1}),
        _number(fields, "altitude") + np.nan_to_num(_number(fields, "geo_sep")),
        fixes.covariance_of(*sigmas_m, hdop=hdop, unit_error_m=unit_error_m),
    )


def _degrees(fields: Any, name: str, signs: dict[str, int]) -> float:
    """From dddmm.mmm; NaN if it is missing."""
    degrees, minutes = divmod(_number(fields, name), 100)
    sign = signs.get(getattr(fields, f"{name}_dir"), math.nan)
    return sign * (degrees + minutes / 60) if minutes <= 60 else math.nan


def _has(fields: Any, name: str) -> bool:
    return not math.isnan(_number(fields, name))


def _number(fields: Any, name: str) -> float:
    with suppress(TypeError, ValueError):
        if math.isfinite(value := float(getattr(fields, name, math.nan))):
            return value
    return math.nan
