"""RTKLIB's solution files, in each of their forms of time and position."""

import logging
import math
import re
from dataclasses import dataclass
from typing import Literal

import numpy as np

from vio_gtsam._datasets.gnss import fixes, gps_time
from vio_gtsam._errors import InputError
from vio_gtsam._text.cells import plain_text
from vio_gtsam._text.decoding import File, numbered_lines
from vio_gtsam._text.stamps import date_ns, to_ns
from vio_gtsam.sensors import GnssFix

logger = logging.getLogger("vio_gtsam")

Form = Literal["degrees", "dms", "ecef", "baseline"]

_FORMS: dict[str, Form] = {
    "latitude(deg)": "degrees",
    "latitude(d'": "dms",
    "x-ecef(m)": "ecef",
    "e-baseline(m)": "baseline",
}
_GAP = r"[\s,;|]+"
_NAMES = re.compile(rf"%\W*(GPST|UTC|JST){_GAP}\"?({'|'.join(map(re.escape, _FORMS))})", re.I)
_TIME = rf"([0-9]{{4}}/[0-9]{{2}}/[0-9]{{2}} [0-9:.]+|[0-9]{{4}}{_GAP}[0-9]{{1,6}}\.[0-9]+)"
# A time, a position, the quality, the satellites and six sigmas.
_ROW = re.compile(
    rf"^{_TIME}({_GAP}-?[0-9]+\.[0-9]+){{3}}{_GAP}[0-7]{_GAP}[0-9]+({_GAP}-?[0-9]+\.[0-9]{{4}}){{6}}",
    re.M,
)
_JST_AHEAD_NS = 9 * 3600 * gps_time.SECOND_NS
_EARTH_RADII_M = (6.3e6, 6.5e6)
_MAX_VALUE = 1e9
# By Q: fixed, float, SBAS, DGPS, single and PPP. The rest are no solution or dead reckoning.
_UNIT_ERROR_M = {
    1: fixes.RTK_FIXED_M,
    2: fixes.RTK_FLOAT_M,
    3: fixes.DIFFERENTIAL_M,
    4: fixes.DIFFERENTIAL_M,
    5: fixes.SINGLE_M,
    6: fixes.RTK_FLOAT_M,
}


@dataclass
class _Header:
    """What the comments have said so far. Files that were joined end to end have several."""

    file: File
    clock: str = "GPST"
    form: Form | None = None
    base: tuple[float, ...] | None = None  # latitude, longitude and height

    def add(self, line: str) -> None:
        if names := _NAMES.search(line):
            self.clock, self.form = names[1].upper(), _FORMS[names[2].lower()]
        elif "ref pos" in line:
            values = [float(value) for value in re.findall(r"-?[0-9]{1,9}\.?[0-9]*", line)]
            self.base = tuple(_from_dms(values) if len(values) == 7 else values)
        elif "=Tokyo" in line:
            raise InputError(f"{self.file} is in the Tokyo datum. Write it again in WGS84.")
        elif "/geodetic" in line:
            fixes.warn_of_geoid(self.file)


def matches(start: str) -> bool:
    return bool(_NAMES.search(start) or _ROW.search(start))


def read(file: File) -> list[GnssFix | None]:
    header, width = _Header(file), 0
    found: list[GnssFix | None] = []
    for number, text in numbered_lines(file):
        line = plain_text(text).replace('"', " ").strip(" \t\n,;")
        if line.startswith("%"):
            header.add(line)
        elif line[:1].isdecimal() or (found and line and line[0] != "#"):
            cells = re.split(_GAP, line)
            if not text.endswith("\n") and len(cells) < width:
                logger.warning(
                    f"{file}, line {number}: the last line is cut short and is left out."
                )
                break
            width = len(cells)
            try:
                found.append(_fix(cells, header))
            except (ValueError, ArithmeticError):
                raise InputError(
                    f"{file}, line {number}: expected a time, a position, Q, ns and six sigmas, "
                    "as RTKLIB writes them. Mend or remove the line."
                ) from None
    return found


def _fix(cells: list[str], header: _Header) -> GnssFix | None:
    header.form = header.form or _form_of(cells, header.file)
    count = 7 if header.form == "dms" else 3
    values = [float(cell) for cell in cells[2 : count + 10]]
    position, (quality, _, a, b, c, ab, bc, ca) = values[:count], values[count:]
    if not quality.is_integer():
        raise ValueError(quality)
    if quality not in _UNIT_ERROR_M or not (np.abs(values) < _MAX_VALUE).all():
        return None
    roots_m = np.array([[a, ab, ca], [ab, b, bc], [ca, bc, c]])
    place, R_enu_stated = _place(position, header)
    covariance = R_enu_stated @ (roots_m * np.abs(roots_m)) @ R_enu_stated.T
    sound = fixes.sound_covariance(covariance, _UNIT_ERROR_M[int(quality)])
    latitude_deg, longitude_deg, altitude_m = place
    return fixes.fix_at(_utc_ns(cells, header), latitude_deg, longitude_deg, altitude_m, sound)


def _utc_ns(cells: list[str], header: _Header) -> int:
    if not cells[0].isdecimal():
        t_ns = date_ns(f"{cells[0]} {cells[1]}")
    elif int(cells[0]) <= gps_time.MAX_WEEK:
        t_ns = gps_time.from_week(int(cells[0]), to_ns(cells[1], gps_time.SECOND_NS))
    else:
        raise ValueError(cells[0])
    if header.clock == "GPST":
        return gps_time.in_utc(t_ns)
    return t_ns - _JST_AHEAD_NS * (header.clock == "JST")


def _place(position: list[float], header: _Header) -> tuple[list[float], np.ndarray]:
    """Latitude, longitude and height, and the rotation from the axes of the sigmas."""
    import pymap3d

    if header.form == "ecef":
        if not _EARTH_RADII_M[0] < math.hypot(*position) < _EARTH_RADII_M[1]:
            return [math.nan] * 3, np.eye(3)
        place = pymap3d.ecef2geodetic(*position)
        return list(place), np.array(pymap3d.uvw2enu(*np.eye(3), *place[:2]))
    if header.form == "baseline":
        base = header.base
        if base is None or len(base) != 3 or not fixes.is_geodetic(*base[:2]):
            raise InputError(
                f"{header.file} holds baselines, but not the latitude, longitude and height of "
                "their base in a '% ref pos' line. Write it again as latitude and longitude."
            )
        return list(pymap3d.enu2geodetic(*position, *base)), np.eye(3)
    north_first = np.eye(3)[[1, 0, 2]]
    return _from_dms(position) if header.form == "dms" else position, north_first


def _from_dms(values: list[float]) -> list[float]:
    """Only the degrees have a sign, and they may be -0."""
    angles = (math.copysign(abs(d) + m / 60 + s / 3600, d) for d, m, s in (values[:3], values[3:6]))
    return [*angles, values[6]]


def _form_of(cells: list[str], file: File) -> Form:
    """Of a file without a header. RTKLIB gives degrees nine decimals, and metres four."""
    is_ecef = math.hypot(*map(float, cells[2:5])) > _EARTH_RADII_M[0]
    if not is_ecef and not re.search(r"\.[0-9]{7}", "".join(cells[2:3])):
        raise InputError(
            f"{file} lacks the header that names its columns. Write it again with the header."
        )
    logger.warning(f"{file} has no header, so its times are taken to be GPS time.")
    return "ecef" if is_ecef else "degrees"
