"""The simulator's flat world, laid onto the WGS 84 ellipsoid."""

from dataclasses import dataclass

import numpy as np
import pymap3d
from pymap3d import rcurve

from vio_gtsam._geometry import UP, exp_so3, rotated
from vio_gtsam._simulation.motion import Motion

# Of the path's start: degrees north and east, and the height in metres at which z is zero.
_ORIGIN = np.array([48.0, 11.0, 500.0])
_FIRST_YAW_RAD = 0.6  # from east to the world's x
_ITERATIONS = 10  # each gains a factor of the Earth's radius over the path's length


@dataclass(frozen=True)
class EarthPath:
    geodetic: np.ndarray  # (n, 3) latitude and longitude in degrees, and the height in metres
    R_enu_body: np.ndarray  # (n, 3, 3) in the east, north and up of each place

    def shifted(self, offsets_enu_m: np.ndarray) -> "EarthPath":
        """By offsets (n, 3) that are too short to turn the local frame."""
        geodetic = pymap3d.enu2geodetic(*offsets_enu_m.T, *self.geodetic.T)
        return EarthPath(np.column_stack(geodetic), self.R_enu_body)


class Earth:
    """The world's plane rolls over the ellipsoid along the path, without slipping or twisting.

    So z is always the local vertical, distances and turns are those that the vehicle feels, and a
    straight line becomes a geodesic.
    """

    def __init__(self, motion: Motion, t_s: np.ndarray) -> None:
        """`t_s` spans the motion in short steps."""
        self._motion, self._t_s = motion, t_s
        self._p_world = motion.T_world_body(t_s)[:, :3, 3]
        height_m = _ORIGIN[2] + self._p_world[:, 2]
        steps_m = np.diff(self._p_world[:, 0] + 1j * self._p_world[:, 1])
        latitude_rad = np.full(len(t_s), np.radians(_ORIGIN[0]))
        self._yaw_rad = np.full(len(t_s), _FIRST_YAW_RAD)
        for _ in range(_ITERATIONS):
            on_the_ground_m = steps_m * np.exp(1j * _midway(self._yaw_rad))  # east + i north
            midway_rad, above_m = _midway(latitude_rad), _midway(height_m)
            meridian_m = rcurve.meridian(midway_rad, deg=False) + above_m
            parallel_m = (rcurve.transverse(midway_rad, deg=False) + above_m) * np.cos(midway_rad)
            eastward_rad = on_the_ground_m.real / parallel_m
            latitude_rad[1:] = latitude_rad[0] + np.cumsum(on_the_ground_m.imag / meridian_m)
            # Meridians converge, so north turns under a vehicle that goes east.
            self._yaw_rad[1:] = _FIRST_YAW_RAD - np.cumsum(eastward_rad * np.sin(midway_rad))
        longitude_deg = _ORIGIN[1] + np.degrees(np.r_[0, eastward_rad.cumsum()])
        self._geodetic = np.column_stack([np.degrees(latitude_rad), longitude_deg, height_m])

    def path(self, t_s: np.ndarray) -> EarthPath:
        """Of the body, at the motion's times (n,)."""
        near = self._t_s.searchsorted(t_s).clip(max=len(self._t_s) - 1)
        R_enu_world, T = exp_so3(np.outer(self._yaw_rad[near], UP)), self._motion.T_world_body(t_s)
        nearby = EarthPath(self._geodetic[near], R_enu_world @ T[:, :3, :3])
        return nearby.shifted(rotated(R_enu_world, T[:, :3, 3] - self._p_world[near]))


def _midway(values: np.ndarray) -> np.ndarray:
    return (values[1:] + values[:-1]) / 2
