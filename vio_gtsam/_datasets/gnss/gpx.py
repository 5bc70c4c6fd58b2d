"""The points of a GPX file's tracks. Waypoints and routes are plans, not measurements."""

import math
import re
from datetime import UTC, datetime, timedelta
from typing import Any

from vio_gtsam._datasets.gnss import fixes
from vio_gtsam._errors import InputError, gist
from vio_gtsam._text.decoding import File, read_text
from vio_gtsam.sensors import GnssFix

_MAX_CHARACTERS = 100_000_000
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_YEARS = range(1971, 2100)  # writers that lack the time put the year 1 or 1970


def matches(start: str) -> bool:
    return re.search(r"<gpx\b", start) is not None


def read(file: File) -> list[GnssFix | None]:
    tracks = _parsed(file).tracks
    points = [point for track in tracks for part in track.segments for point in part.points]
    if not any(map(_has_time, points)):
        raise InputError(
            f"{file} has no track point with a time. Export the track as it was recorded, with "
            "its times, and not as a route."
        )
    return [_fix(point) for point in points]


def _parsed(file: File) -> Any:
    import gpxpy

    text = read_text(file, _MAX_CHARACTERS)
    if "<!ENTITY" in text:  # they can expand without bound, and no logger writes them
        raise InputError(f"{file} defines XML entities. Remove its DOCTYPE.")
    try:
        return gpxpy.parse(text.strip(" \t\n\x1a\0"))
    except Exception as error:  # gpxpy lets those of every conversion through
        raise InputError(
            f"{file} is not valid GPX ({gist(error)}). Mend it, or export the track again."
        ) from error


def _has_time(point: Any) -> bool:
    return point.time is not None and point.time.year in _YEARS


def _fix(point: Any) -> GnssFix | None:
    if not _has_time(point) or point.type_of_gpx_fix == "none":
        return None
    wall_clock = point.time.replace(tzinfo=UTC) - _EPOCH
    ahead = point.time.tzinfo.utcoffset(None) if point.time.tzinfo else timedelta()
    has_height = point.elevation is not None and point.type_of_gpx_fix != "2d"
    covariance = fixes.covariance_of(
        hdop=point.horizontal_dilution or math.nan,
        vdop=point.vertical_dilution or math.nan,
        unit_error_m=fixes.DIFFERENTIAL_M if point.type_of_gpx_fix == "dgps" else fixes.SINGLE_M,
    )
    return fixes.fix_at(
        (wall_clock - ahead) // timedelta(microseconds=1) * 1000,
        point.latitude,
        point.longitude,
        point.elevation + (point.geoid_height or 0.0) if has_height else math.nan,
        covariance,
    )
