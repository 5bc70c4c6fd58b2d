"""Fixes in a table, under the names that loggers and spreadsheets give the columns."""

import math

import numpy as np

from vio_gtsam._datasets.gnss import fixes, gps_time
from vio_gtsam._errors import InputError
from vio_gtsam._text.decoding import File
from vio_gtsam._text.header import Column
from vio_gtsam._text.stamps import Pace
from vio_gtsam._text.table import Rows, TableFile
from vio_gtsam.sensors import GnssFix

_PACE = Pace(min_step_s=4.1e-3, max_step_s=4.0)
_DEGREES = (("deg(rees?)?|°|dd|[ne]|wgs", 1.0), ("rad(ians?)?", 180 / math.pi), ("dege", 1e-7))
_METRES = (("m|met(er|re)s?", 1.0), ("cm", 0.01), ("mm", 0.001), ("ft|feet", 0.3048))
_PREFIX = "(field|gps|gnss|location|position|pos)?"


def _column(name: str, pattern: str, units: tuple[tuple[str, float], ...] = ()) -> Column:
    return Column(name, f"{_PREFIX}({pattern})", units=units)


def _sigma(axis: str, others: str) -> Column:
    axes, sigma = f"({axis}|{others})", "(sigma|sd|std|stddev|stdev)"
    return _column(f"sigma_{axis}_m", f"{sigma}{axes}|{axes}{sigma}", _METRES)


_LATITUDE = _column("latitude_deg", "lat(itude)?", _DEGREES)
_LONGITUDE = _column("longitude_deg", "lng|long?|longitude", _DEGREES)
_HEIGHTS = (  # the first that a table has is used
    _column("altitude_m", "ellipsoid(al)?(height|alt|altitude)|(height|alt)ellipsoid|hae", _METRES),
    _column("altitude_m", "alt(itude)?", _METRES),
    _column("height_m", "h|height|ele|elev|elevation", _METRES),
    _column("msl_m", "(h|height|alt|altitude)(a?msl|above(mean)?sealevel)", _METRES),
)
_SIGMAS = (_sigma("east", "e|lon"), _sigma("north", "n|lat"), _sigma("up", "u|alt|h"))
_VARIANCES = tuple(_column(f"position_covariance{i}", f"positioncovariance{i}") for i in (0, 4, 8))
_LEVEL = _column("accuracy", "(h|hor|horiz|horizontal)?acc(uracy)?|eph", _METRES)
_VERTICAL = _column("vertical_accuracy", "(v|vert|vertical|altitude)acc(uracy)?|epv", _METRES)
_HDOP, _VDOP = _column("hdop", "hdop"), _column("vdop", "vdop")
_WEEK = Column("week", "(gps)?week(number)?", int)
_SIDES = (
    Column("N/S", "ns|lat(itude)?(dir|direction|hemisphere|ref)", str),
    Column("E/W", "ew|(long?|longitude)(dir|direction|hemisphere|ref)", str),
)
# ROS's status of 0 is a fix, but everyone else's quality of 0 is none.
_NO_FIX = {"-1", "v", "none", "no fix", "nofix", "no_fix", "invalid", "false"}
_NO_FIX_BY_COLUMN = {
    Column("status", f"{_PREFIX}(status)?status", str): _NO_FIX,
    Column("fix", f"{_PREFIX}(fix(type|quality)?|quality|q|(is)?valid)", str): {*_NO_FIX, "0"},
}
_IN_ORDER = (_LATITUDE, _LONGITUDE, _HEIGHTS[1], *_SIGMAS)
_OPTIONAL = (*_SIGMAS, *_VARIANCES, _LEVEL, _VERTICAL, _HDOP, _VDOP, *_SIDES, *_NO_FIX_BY_COLUMN)


def read(file: File) -> list[GnssFix | None]:
    table = TableFile(file, (*_IN_ORDER, _LEVEL), _PACE, "nanoseconds")
    located = table.locate(_columns_of(table), report_unused=False)
    rows = table.read(located)
    given = dict(zip(located.values(), rows.columns, strict=True))

    def values(*columns: Column) -> np.ndarray:
        return next((given[c] for c in columns if c in given), np.full(len(rows), math.nan))

    valid = ~(values(_LEVEL) < 0)  # as iOS marks a position that it does not have
    for column, marks in _NO_FIX_BY_COLUMN.items():
        valid &= [str(cell).lower().removesuffix(".0") not in marks for cell in values(column)]
    latitude, longitude = (
        np.where(np.isin(values(side), ["S", "s", "W", "w"]), -np.abs(values(angle)), values(angle))
        for angle, side in zip((_LATITUDE, _LONGITUDE), _SIDES, strict=True)
    )
    _check_degrees(latitude[valid], longitude[valid], rows.line[valid], file)
    sigmas_m = (
        np.sqrt(given[variance].clip(0)) if variance in given else values(sigma, accuracy)
        for variance, sigma, accuracy in zip(
            _VARIANCES, _SIGMAS, (_LEVEL, _LEVEL, _VERTICAL), strict=True
        )
    )
    errors = np.column_stack([*sigmas_m, values(_HDOP), values(_VDOP)]).tolist()
    covariances = (fixes.covariance_of(e, n, u, hdop=h, vdop=v) for e, n, u, h, v in errors)
    t_ns = _utc_ns(rows, given.get(_WEEK), file)
    found = map(fixes.fix_at, t_ns, latitude, longitude, values(*_HEIGHTS), covariances)
    return [fix if is_valid else None for fix, is_valid in zip(found, valid, strict=True)]


def _columns_of(table: TableFile) -> tuple[Column, ...]:
    if not table.header:
        return _IN_ORDER[: table.layout.width - 1] if table.layout.width in (3, 4) else _IN_ORDER
    heights = [column for column in _HEIGHTS if table.names([column])][:1]
    named = [c for c in (*_OPTIONAL, _WEEK) if len(c.position_in(table.header)) == 1]
    return _LATITUDE, _LONGITUDE, *heights, *named


def _check_degrees(
    latitude: np.ndarray, longitude: np.ndarray, line: np.ndarray, file: File
) -> None:
    """A few values out of range mark entries without a fix. Many are in another unit."""
    stated = np.isfinite(latitude) & np.isfinite(longitude) & (latitude != 0)
    wrong = stated & ~np.fromiter(map(fixes.is_geodetic, latitude, longitude), bool)
    if 2 * wrong.sum() > stated.sum():
        raise InputError(
            f"{file}, line {line[wrong][0]}: {latitude[wrong][0]:.10g} and "
            f"{longitude[wrong][0]:.10g} are not a latitude and a longitude in degrees. "
            "Convert the positions to decimal degrees in WGS 84, and check the columns' order."
        )


def _utc_ns(rows: Rows, weeks: np.ndarray | None, file: File) -> list[int]:
    """Beside a column of GPS weeks, small stamps count from the week's start."""
    if weeks is None or (rows.t_ns > gps_time.WEEK_NS).any():
        return rows.t_ns.tolist()
    if (wrong := (weeks < 0) | (weeks > gps_time.MAX_WEEK)).any():
        raise InputError(f"{file}, line {rows.line[wrong][0]}: not a GPS week. Mend the line.")
    return list(map(gps_time.in_utc, map(gps_time.from_week, weeks.tolist(), rows.t_ns.tolist())))
