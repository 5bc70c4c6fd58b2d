"""What every kind of GNSS log has in common: its errors, and which of its fixes count."""

import logging
import math
from collections.abc import Iterable

import numpy as np

from vio_gtsam._errors import InputError
from vio_gtsam.sensors import GnssFix

logger = logging.getLogger("vio_gtsam")

# The error along east or north at a dilution of 1, by the kind of solution.
SINGLE_M, DIFFERENTIAL_M, RTK_FLOAT_M, RTK_FIXED_M = 2.5, 1.0, 0.5, 0.02
_USUAL_HDOP = 1.5
_UP_OVER_LEVEL = 2.0  # all satellites are above the antenna
_SIGMA_RANGE_M = (1e-5, 1e6)  # beyond it, a value marks the error as unknown
_MAX_ALTITUDE_M = 1e6


def covariance_of(
    east_m: float = math.nan,
    north_m: float = math.nan,
    up_m: float = math.nan,
    *,
    hdop: float = math.nan,
    vdop: float = math.nan,
    unit_error_m: float = SINGLE_M,
) -> np.ndarray:
    """From the sigmas that a log states. One that is missing or zero is guessed from the rest."""
    level_m = unit_error_m * _known(hdop, _USUAL_HDOP)
    east_m, north_m = _known(east_m, level_m), _known(north_m, level_m)
    up_m = _known(up_m, _known(unit_error_m * vdop, _UP_OVER_LEVEL * max(east_m, north_m)))
    return np.diag(np.square([east_m, north_m, up_m]))


def sound_covariance(stated: np.ndarray, unit_error_m: float = SINGLE_M) -> np.ndarray:
    """(3, 3) as it is stated; but only its diagonal, completed, unless it is positive definite."""
    sigmas_m = np.sqrt(stated.diagonal().clip(0))
    if all(map(_is_known, sigmas_m)) and (np.abs(stated) <= sigmas_m.max() ** 2 * 2).all():
        symmetric = (stated + stated.T) / 2
        if np.linalg.eigvalsh(symmetric)[0] > 0:
            return symmetric
    return covariance_of(*sigmas_m, unit_error_m=unit_error_m)


def fix_at(
    t_ns: int, latitude_deg: float, longitude_deg: float, altitude_m: float, covariance: np.ndarray
) -> GnssFix | None:
    """None for what loggers write while they have no position: NaN, or 0° north and 0° east."""
    if not is_geodetic(latitude_deg, longitude_deg) or latitude_deg == longitude_deg == 0:
        return None
    return GnssFix(
        int(t_ns),
        float(latitude_deg),
        float(longitude_deg - 360 * (longitude_deg > 180)),
        float(altitude_m) if abs(altitude_m) < _MAX_ALTITUDE_M else math.nan,
        covariance,
    )


def is_geodetic(latitude_deg: float, longitude_deg: float) -> bool:
    return abs(latitude_deg) <= 90 and -180 <= longitude_deg <= 360


def valid_fixes(entries: Iterable[GnssFix | None], source: object) -> list[GnssFix]:
    """In order of time, and at least one. None stands for an entry without a position."""
    by_stamp: dict[int, GnssFix] = {}
    invalid = 0
    for fix in entries:
        if fix is None:
            invalid += 1
        else:
            by_stamp.setdefault(fix.t_ns, fix)
    if not by_stamp:
        raise InputError(
            f"{source} has no valid fix among its {invalid} entries. "
            "Record under the open sky, once the receiver has found its position."
        )
    if invalid:
        logger.info(f"{source}: {invalid} entries have no valid fix, and are left out.")
    return [by_stamp[t_ns] for t_ns in sorted(by_stamp)]


def warn_of_geoid(source: object) -> None:
    logger.warning(
        f"{source} gives heights above sea level, without the geoid's separation. They are used "
        "as they are, so the results' heights are above sea level too."
    )


def _is_known(value: float) -> bool:
    return _SIGMA_RANGE_M[0] < value < _SIGMA_RANGE_M[1]


def _known(value: float, otherwise: float) -> float:
    return value if _is_known(value) else otherwise
