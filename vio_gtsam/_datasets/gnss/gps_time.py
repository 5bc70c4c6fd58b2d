"""GPS time, which counts weeks from 1980 and has no leap seconds."""

from bisect import bisect_right

import numpy as np

SECOND_NS = 10**9

_EPOCH_NS = 315_964_800 * SECOND_NS
WEEK_NS = 7 * 86_400 * SECOND_NS
# The months before which UTC fell back by a second, from the bulletins of the IERS.
_LEAPS = """
    1981-07 1982-07 1983-07 1985-07 1988-01 1990-01 1991-01 1992-07 1993-07
    1994-07 1996-01 1997-07 1999-01 2006-01 2009-01 2012-07 2015-07 2017-01
"""
_LEAPS_IN_GPS_NS = [
    int(np.datetime64(month, "ns").astype(np.int64)) + count * SECOND_NS
    for count, month in enumerate(_LEAPS.split(), 1)
]
MAX_WEEK = 6000


def from_week(week: int, into_week_ns: int) -> int:
    """The same clock's reading, counted from 1970."""
    return _EPOCH_NS + week * WEEK_NS + into_week_ns


def ahead_of_utc_ns(gps_ns: int) -> int:
    return bisect_right(_LEAPS_IN_GPS_NS, gps_ns) * SECOND_NS


def in_utc(gps_ns: int) -> int:
    return gps_ns - ahead_of_utc_ns(gps_ns)
