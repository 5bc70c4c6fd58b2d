"""The variables that place the window on the Earth: a datum, and the fixes' lasting error.

The window stays in its local frame, and the Earth is a variable of four numbers, like the world.
Its origin is moved along, so that the level plane stays true and its yaw turns about a point nearby.
"""

from collections.abc import Callable, Iterable, Sequence
from itertools import count
from typing import NamedTuple

import gtsam
import numpy as np
import pymap3d

from vio_gtsam._estimator.graph.variables import Covariance, EarthDatum, Variables
from vio_gtsam._estimator.sensors.gnss.errors import carried_over
from vio_gtsam._factors import keys
from vio_gtsam._geometry import UP, moved, skew
from vio_gtsam.sensors import GnssFix

Origin = tuple[float, float, float]  # latitude and longitude in degrees, and the height in metres

_ORIGIN_REACH_M = 250.0  # the plane is 5 mm off the ellipsoid there
_CARRIED_SHARE = 0.02  # of a datum's sigmas; without some noise, the next would be singular
_EPOCH_S, _NEW_EPOCH_RATIO = 2.0, 1.6


class Epoch(NamedTuple):
    """A time in which the lasting error counts as constant."""

    key: int
    t_ns: int
    sigmas_m: np.ndarray


def origin_at(fix: GnssFix) -> Origin:
    return fix.latitude_deg, fix.longitude_deg, float(np.nan_to_num(fix.altitude_m))


def in_enu(fixes: Sequence[GnssFix], origin: Origin) -> np.ndarray:
    """(n, 3). A fix without a height is at the origin's."""
    geodetic = np.array([(fix.latitude_deg, fix.longitude_deg, fix.altitude_m) for fix in fixes])
    geodetic[np.isnan(geodetic[:, 2]), 2] = origin[2]
    return np.column_stack(pymap3d.geodetic2enu(*geodetic.T, *origin))


class Place:
    """`datum` and `epoch` are the newest of their kinds. Their factors are given to `store`."""

    def __init__(self, variables: Variables, store: Callable[[gtsam.NonlinearFactor], None]):
        self._variables, self._store, self._numbers = variables, store, count()
        self.datum: EarthDatum | None = None
        self.epoch: Epoch | None = None
        self.keys: list[int] = []  # of all that are still variables

    def begin(
        self, origin: Origin, p_local_m: np.ndarray, yaw_rad: float, sigmas: np.ndarray
    ) -> None:
        """Anew, with no tie to what was before. `sigmas` (4,) are of the yaw and the origin."""
        self.epoch, self.datum = None, self._new_datum(origin, p_local_m, yaw_rad)
        self._tie(self.datum.key, sigmas)

    def move_origin(self, p_local_m: np.ndarray, covariance: Covariance) -> None:
        """To the rig, if that has gone far."""
        old, values = self.datum, self._variables.values
        if not old or np.linalg.norm(p_local_m - old.first_p_local_m) < _ORIGIN_REACH_M:
            return
        origin = old.geodetic(moved(old.T_datum_local(values), p_local_m))
        yaw_rad = values.atVector(old.key)[0] + _convergence_rad(old.origin, origin)
        self.datum, by_old = self._new_datum(origin, p_local_m, yaw_rad), np.eye(4)
        by_old[1:, 0] = skew(UP) @ (p_local_m - old.first_p_local_m)
        sigmas = np.sqrt((by_old @ covariance.of(old.key) @ by_old.T).diagonal())
        self._tie(self.datum.key, _CARRIED_SHARE * sigmas, old.key, by_old)

    def epoch_at(self, t_ns: int, sigmas_m: np.ndarray) -> Epoch:
        """For a fix whose lasting error has these sigmas."""
        old, values = self.epoch, self._variables.values
        if old and t_ns - old.t_ns < _EPOCH_S * 1e9:
            ratios = sigmas_m / old.sigmas_m
            if max(ratios.max(), 1 / ratios.min()) < _NEW_EPOCH_RATIO:
                return old
        self.epoch = Epoch(keys.fix_error(next(self._numbers)), t_ns, sigmas_m)
        if old:
            kept, added_m = carried_over(old.sigmas_m, sigmas_m, abs(t_ns - old.t_ns) * 1e-9)
            self._insert(self.epoch.key, kept * values.atVector(old.key))
            self._tie(self.epoch.key, added_m, old.key, np.diag(kept))
        else:
            self._insert(self.epoch.key, np.zeros(3))
            self._tie(self.epoch.key, sigmas_m)
        return self.epoch

    def release(self, needed: Iterable[int]) -> list[int]:
        """The keys that may be marginalised, if only these and the newest are needed."""
        needed = {*needed, *self.newest_keys}
        ended = [key for key in self.keys if key not in needed]
        self.keys = [key for key in self.keys if key in needed]
        return ended

    @property
    def newest_keys(self) -> list[int]:
        return [part.key for part in (self.datum, self.epoch) if part]

    def _new_datum(self, origin: Origin, p_local_m: np.ndarray, yaw_rad: float) -> EarthDatum:
        self._insert(key := keys.earth(next(self._numbers)), np.array([yaw_rad, 0.0, 0.0, 0.0]))
        return EarthDatum(key, np.zeros(3), p_local_m, np.ones(4, bool), origin)

    def _insert(self, key: int, value: np.ndarray) -> None:
        self._variables.values.insert(key, value)
        self.keys.append(key)

    def _tie(
        self, key: int, sigmas: np.ndarray, old_key: int = 0, by_old: np.ndarray | None = None
    ) -> None:
        """Holds a new variable's step at zero, or at `by_old` times the step of an older one."""
        terms: list = [key, np.diag(1 / sigmas)]
        if by_old is not None:
            terms += [old_key, -by_old / sigmas[:, None]]
        noise = gtsam.noiseModel.Unit.Create(len(sigmas))
        linear = gtsam.JacobianFactor(*terms, np.zeros(len(sigmas)), noise)
        self._store(gtsam.LinearContainerFactor(linear, self._variables.values.extract(terms[::2])))


def _convergence_rad(before: Origin, after: Origin) -> float:
    """How far north turns to the left, between two places nearby."""
    eastward_deg = (after[1] - before[1] + 180) % 360 - 180
    return np.radians(eastward_deg) * np.sin(np.radians((before[0] + after[0]) / 2))
