"""Which way the window faces on the Earth, in closed form. Only then can fixes be linearised."""

from typing import NamedTuple

import numpy as np

from vio_gtsam._geometry import median

_REWEIGHTINGS, _CAUCHY_SIGMAS, _OUTLIER_SIGMAS = 3, 2.5, 5.0
_MOST_PAIRS_OF = 24
_DRIFT_SHARE = 0.01  # of the odometry


class LevelFit(NamedTuple):
    """p_local = scale·Rz(yaw)·p_enu + shift, in the level plane."""

    yaw_rad: float
    scale: float
    errors_m: np.ndarray  # (n, 3) in east, north and up
    inlier: np.ndarray  # (n,)


def align(p_local: np.ndarray, p_enu: np.ndarray, sigma_m: float) -> LevelFit | None:
    """Of two paths (n, 3), of which a part may be wrong. None if the rig has not moved.

    In the plane, a turn and a scale are one complex factor.
    """
    local, enu = p_local[:, 0] + 1j * p_local[:, 1], p_enu[:, 0] + 1j * p_enu[:, 1]
    some = np.unique(np.linspace(0, len(enu) - 1, _MOST_PAIRS_OF).astype(int))
    first, second = (some[index] for index in np.triu_indices(len(some), 1))
    apart = np.abs(local[second] - local[first]) > 1e-3
    if not apart.any():
        return None
    first, second = first[apart], second[apart]
    factors = (enu[second] - enu[first]) / (local[second] - local[first])
    off_m = np.abs(enu[first, None] + factors[:, None] * (local - local[first, None]) - enu)
    errors = off_m[np.log(np.hypot(off_m, sigma_m)).sum(1).argmin()]
    drift_m = _DRIFT_SHARE * np.abs(local - local.mean())
    for _ in range(_REWEIGHTINGS):
        spread_m = max(sigma_m, median(np.abs(errors))) + drift_m
        weight = (1 + np.abs(errors / (_CAUCHY_SIGMAS * spread_m)) ** 2) ** -2
        a, b = (z - weight @ z / weight.sum() for z in (local, enu))
        factor = (weight * a.conj()) @ b / (weight @ np.abs(a) ** 2)
        errors = factor * a - b
    errors_m = np.column_stack([errors.real, errors.imag, p_local[:, 2] - p_enu[:, 2]])
    inlier = np.abs(errors) < _OUTLIER_SIGMAS * spread_m
    return LevelFit(-np.angle(factor), 1 / max(abs(factor), 1e-9), errors_m, inlier)


def yaw_sigma_rad(p_local: np.ndarray, covariance: np.ndarray) -> float:
    """Of an alignment to a path (n, 3), by fixes with this covariance (n, n) in each axis.

    It is widened for few fixes, whose scatter has not yet shown how good they are.
    """
    count = len(p_local)
    design = np.column_stack([np.ones(count), p_local[:, :2] - p_local[0, :2]])
    information = design.T @ np.linalg.solve(covariance, design)
    beyond_shift = information.trace() - (information[0] ** 2).sum() / information[0, 0]
    return max(beyond_shift * (count - 3) / count, 1e-12) ** -0.5
