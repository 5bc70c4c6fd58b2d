"""What is estimated: the keyframes' states, and whatever the sensors add to them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import gtsam
import numpy as np

from vio_gtsam._factors import keys
from vio_gtsam.sensors import Rig

_PLANE_M = 50.0


class Variables:
    """`values` is the latest estimate of every variable, in a local frame with z up."""

    def __init__(self, rig: Rig, first_ns: int) -> None:
        self.rig, self.first_ns = rig, first_ns
        self.values = gtsam.Values()

    def elapsed_s(self, t_ns: Any) -> Any:
        """From the first keyframe to a stamp, or to an array of them."""
        return (t_ns - self.first_ns) * 1e-9

    def time_offset_s(self, t_ns: Any) -> Any:
        """From the frames' clock to the IMU's, at a stamp or at an array of them."""
        if not self.values.exists(keys.TIME_OFFSET):
            return self.rig.time_offset_s
        offset_s, drift = (
            self.values.atVector(k).item() for k in (keys.TIME_OFFSET, keys.CLOCK_DRIFT)
        )
        return offset_s + drift * self.elapsed_s(t_ns)

    def T_world_body(self, numbers: Sequence[int]) -> np.ndarray:
        """(K, 4, 4) of some keyframes."""
        return keys.matrices(self.values, map(keys.pose, numbers))

    def motion(self, number: int) -> gtsam.NavState:
        pose, velocity, _ = keys.state(number)
        return gtsam.NavState(self.values.atPose3(pose), self.values.atVector(velocity))

    def bias(self, number: int) -> gtsam.imuBias.ConstantBias:
        return self.values.atConstantBias(keys.bias(number))

    def add_state(
        self, number: int, motion: gtsam.NavState, bias: gtsam.imuBias.ConstantBias
    ) -> None:
        state = motion.pose(), motion.velocity(), bias
        for key, value in zip(keys.state(number), state, strict=True):
            self.values.insert(key, value)

    def set_motion(self, number: int, T_world_body: np.ndarray, v_world: np.ndarray) -> None:
        self.values.update(keys.pose(number), gtsam.Pose3(T_world_body))
        self.values.update(keys.velocity(number), v_world)


@dataclass(frozen=True)
class Covariance:
    """The joint covariance of some variables, in GTSAM's tangent coordinates."""

    matrix: np.ndarray
    columns: dict[int, slice]
    about: gtsam.Values | None = (
        None  # the extrinsics at which it was linearised, if not the latest
    )

    @cached_property
    def newest(self) -> int:
        """The number of the newest keyframe that it holds."""
        return max(filter(keys.is_pose, self.columns)) - keys.pose(0)

    @cached_property
    def speed_sigma_m_s(self) -> float:
        """Of that keyframe's velocity, as a length."""
        return float(np.sqrt(self.of(keys.velocity(self.newest)).trace()))

    def index(self, *wanted: int) -> list[int]:
        every = range(len(self.matrix))
        return [column for key in wanted for column in every[self.columns[key]]]

    def of(self, *wanted: int) -> np.ndarray:
        """The block of the variables with these keys, in this order."""
        if len(wanted) == 1:
            return self.matrix[self.columns[wanted[0]], self.columns[wanted[0]]].copy()
        index = np.array(self.index(*wanted))
        return self.matrix.take(index, 0).take(index, 1)


@dataclass(frozen=True)
class Datum:
    """Another frame with z up, such as the world or the Earth, as a variable of the graph.

    The variable (4,) is the yaw of that frame in the local one, and the shift of a point that
    lies at `p_m` in that frame from where it was first thought to be.
    """

    key: int
    p_m: np.ndarray
    first_p_local_m: np.ndarray
    tied: np.ndarray  # (4,) whether anything relates the frames. Where not, covariances are local

    def pivot_m(self, values: gtsam.Values) -> np.ndarray:
        """The point of the local frame about which the yaw turns."""
        return self.first_p_local_m + values.atVector(self.key)[1:]

    def T_datum_local(self, values: gtsam.Values) -> np.ndarray:
        yaw_rad, (x, y, z) = values.atVector(self.key)[0], self.pivot_m(values).tolist()
        cos, sin, (east, north, up) = math.cos(yaw_rad), math.sin(yaw_rad), self.p_m.tolist()
        return np.array(
            [
                (cos, sin, 0.0, east - cos * x - sin * y),
                (-sin, cos, 0.0, north + sin * x - cos * y),
                (0.0, 0.0, 1.0, up - z),
                (0.0, 0.0, 0.0, 1.0),
            ]
        )


class TangentPlane(NamedTuple):
    """Places within some tens of metres of one that is known, to a fraction of a millimetre."""

    p_enu_m: np.ndarray
    place: np.ndarray  # (3,) latitude and longitude in degrees, and height in metres
    per_m: np.ndarray  # (3, 3) their change by east, north and up

    def geodetic(self, p_enu_m: np.ndarray) -> tuple[float, float, float]:
        latitude_deg, longitude_deg, height_m = (
            self.place + self.per_m @ (p_enu_m - self.p_enu_m)
        ).tolist()
        return latitude_deg, (longitude_deg + 180) % 360 - 180, height_m


@dataclass(frozen=True)
class EarthDatum(Datum):
    """East, north and up about a place nearby."""

    origin: tuple[float, float, float]  # latitude and longitude in degrees, and height in metres

    def geodetic(self, p_enu_m: np.ndarray) -> tuple[float, float, float]:
        import pymap3d  # only a run with GNSS needs it

        latitude_deg, longitude_deg, height_m = pymap3d.enu2geodetic(*p_enu_m, *self.origin)
        return float(latitude_deg), float(longitude_deg), float(height_m)

    def plane_at(self, p_enu_m: np.ndarray) -> TangentPlane:
        """One exact conversion then serves all the frames nearby."""
        return _plane_at(self.origin, *((p_enu_m / _PLANE_M).round() * _PLANE_M).tolist())


@lru_cache(maxsize=1)
def _plane_at(origin: tuple[float, float, float], *p_enu_m: float) -> TangentPlane:
    import pymap3d

    places = np.array(pymap3d.enu2geodetic(*(p_enu_m + np.eye(4, 3, -1)).T, *origin))
    per_m = places[:, 1:] - places[:, :1]
    per_m[1] = (per_m[1] + 180) % 360 - 180
    return TangentPlane(np.array(p_enu_m), places[:, 0], per_m)
