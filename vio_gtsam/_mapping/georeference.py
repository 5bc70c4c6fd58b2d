"""Where a map lies on the Earth.

A map's z is the local vertical everywhere. So it is laid on the plane that touches the Earth at an
origin, and its heights count from the ellipsoid, not from that plane.
"""

from dataclasses import dataclass

import numpy as np

from vio_gtsam._geometry import UP, exp_so3, moved

_ITERATIONS = 4
_STEP_DEG = 1e-5


@dataclass(frozen=True)
class Georeference:
    origin: tuple[float, float, float]  # latitude and longitude in degrees, and height in metres
    T_enu_map: np.ndarray  # (4, 4) a yaw and a shift, to the east, north and up of the origin

    def geodetic(self, p_map_m: np.ndarray) -> np.ndarray:
        """(n, 3) -> (n, 3) latitude, longitude and height above the ellipsoid, in WGS 84."""
        import pymap3d  # only a map on the Earth needs it

        east_m, north_m, up_m = moved(self.T_enu_map, p_map_m).T
        drop_m = np.zeros_like(up_m)
        for _ in range(_ITERATIONS):
            *angles_deg, height_m = pymap3d.enu2geodetic(east_m, north_m, -drop_m, *self.origin)
            drop_m += height_m - self.origin[2]
        return np.column_stack([*angles_deg, self.origin[2] + up_m])

    def R_local_map(self, geodetic: np.ndarray) -> np.ndarray:
        """(n, 3, 3) to the east, north and up of each of these places (n, 3)."""
        return R_plane_local(geodetic, self.origin).swapaxes(1, 2) @ self.T_enu_map[:3, :3]


def flattened(geodetic: np.ndarray, origin: tuple[float, float, float]) -> np.ndarray:
    """(n, 3) -> (n, 3) east, north and up. An unknown height is the origin's."""
    import pymap3d

    latitude_deg, longitude_deg, height_m = geodetic.T
    level_m = np.full(len(geodetic), origin[2])
    east_m, north_m, _ = pymap3d.geodetic2enu(latitude_deg, longitude_deg, level_m, *origin)
    return np.column_stack([east_m, north_m, np.nan_to_num(height_m - origin[2])])


def R_plane_local(geodetic: np.ndarray, origin: tuple[float, float, float]) -> np.ndarray:
    """(n, 3, 3): meridians converge, so north turns away from the origin's."""
    step = np.array([0.0, _STEP_DEG, 0.0])
    east_m = flattened(geodetic + step, origin) - flattened(geodetic - step, origin)
    return exp_so3(np.outer(np.arctan2(east_m[:, 1], east_m[:, 0]), UP))
