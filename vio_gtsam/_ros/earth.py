"""REP 105's `map` with GNSS: east, north and up at the first place that the estimator knew."""

from typing import NamedTuple

import numpy as np
import pymap3d

from vio_gtsam._estimator.results import EarthPose
from vio_gtsam._geometry import inverse, transform

Geodetic = tuple[float, float, float]  # latitude and longitude in degrees, and height in metres


class MapOnEarth(NamedTuple):
    """Where one estimate puts the odometry's world. It also serves the poses predicted from it."""

    origin: Geodetic
    T_map_world: np.ndarray
    covariance_enu: np.ndarray  # (3, 3) of the position

    @classmethod
    def of(cls, pose: EarthPose, T_world_body: np.ndarray, origin: Geodetic | None) -> "MapOnEarth":
        place = pose.latitude_deg, pose.longitude_deg, pose.altitude_m
        origin = origin or place
        R_map_enu = _R_ecef_enu(origin).T @ _R_ecef_enu(place)
        p_map_m = np.array(pymap3d.geodetic2enu(*place, *origin))
        T_map_body = transform(R_map_enu @ pose.R_enu_body, p_map_m)
        return cls(origin, T_map_body @ inverse(T_world_body), pose.covariance_enu)

    def place_of(self, T_world_base: np.ndarray) -> Geodetic:
        p_map_m = (self.T_map_world @ T_world_base)[:3, 3]
        north, east, up = pymap3d.enu2geodetic(*p_map_m, *self.origin)
        return float(north), float(east), float(up)


def _R_ecef_enu(place: Geodetic) -> np.ndarray:
    return np.array(pymap3d.enu2uvw(*np.eye(3), *place[:2]))
