"""The variables that place the window on the Earth: a datum, and the fixes' lasting error.

The window stays in its local frame, and the Earth is a variable of four numbers, like the world.
Its origin is moved along, so that the level plane stays true and the yaw's pivot stays near.
"""

from collections.abc import Callable, Iterable, Sequence
from itertools import count
from typing import NamedTuple

import gtsam
import numpy as np
import pymap3d

from vio_gtsam._estimator.graph.variables import Covariance, EarthDatum, Variables
from vio_gtsam._estimator.sensors.gnss.errors import EPOCH_S, ReceiverErrors, is_other_quality
from vio_gtsam._factors import keys
from vio_gtsam._factors.adapters import Linearisation, custom_factor
from vio_gtsam._geometry import UP, moved, skew
from vio_gtsam.sensors import GnssFix

Origin = tuple[float, float, float]  # latitude and longitude in degrees, and the height in metres

_ORIGIN_REACH_M = 15.0, 250.0  # the least and the most; there the plane is 5 mm off the ellipsoid
_CURVE_M = 0.1  # the reach times the yaw's variance
_CARRIED_SHARE = 0.01  # of a datum's sigmas; without some noise, the next would be singular
_YAW, _SHIFT = np.eye(4)[0], np.eye(4)[1:]
_BELIEVED_S, _YAW_SLIP_RAD = 50.0, 2e-3


class Epoch(NamedTuple):
    """A time in which the lasting error counts as constant.

    That error is in the window's axes. In the Earth's, a changing heading would seem to tell it
    from the datum's shift.
    """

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


class EarthVariables:
    """`datum` and `epoch` are the newest of their kinds. Their factors are given to `store`."""

    def __init__(
        self,
        variables: Variables,
        errors: ReceiverErrors,
        store: Callable[[gtsam.NonlinearFactor], None],
    ) -> None:
        self._errors, self._inflation = errors, np.ones(3)  # the most that has counted
        self._variables, self._store, self._numbers = variables, store, count()
        self.datum: EarthDatum | None = None
        self.epoch: Epoch | None = None
        self.keys: list[int] = []  # of all that are still variables

    def forget(self) -> None:
        """Every variable, before any has gone into a smoother."""
        for key in self.keys:
            self._variables.values.erase(key)
        self.datum, self.epoch, self.keys = None, None, []

    def begin(self, origin: Origin, p_local_m: np.ndarray, yaw_rad: float) -> int:
        """Anew, with no tie to what was before. Returns the datum's key."""
        self.epoch, self._inflation = None, self._errors.inflation
        return self._new_datum(origin, p_local_m, yaw_rad * _YAW)

    def move_origin(self, p_local_m: np.ndarray, covariance: Covariance) -> None:
        """To the rig, if that has gone far. An unsure yaw is linear only near its pivot."""
        old, values = self.datum, self._variables.values
        if not old or old.key not in covariance.columns:
            return
        reach_m = np.clip(_CURVE_M / covariance.of(old.key)[0, 0], *_ORIGIN_REACH_M)
        if np.linalg.norm(way_m := p_local_m - old.first_p_local_m) > reach_m:
            origin, by_old = old.geodetic(moved(old.T_datum_local(values), p_local_m)), np.eye(4)
            yaw_rad = values.atVector(old.key)[0] + _convergence_rad(old.origin, origin)
            by_old[1:, 0] = skew(UP) @ way_m
            sigmas = np.sqrt((by_old @ covariance.of(old.key) @ by_old.T).diagonal())
            key = self._new_datum(origin, p_local_m, yaw_rad * _YAW)
            self._tie(key, _CARRIED_SHARE * sigmas, {old.key: by_old})

    def epoch_at(self, t_ns: int, stated_m: np.ndarray) -> Epoch:
        """For a fix with these stated sigmas."""
        old, sigmas_m = self.epoch, self._errors.lasting_m(stated_m)
        elapsed_s = (t_ns - old.t_ns) / 1e9 if old else np.inf
        if old and elapsed_s < EPOCH_S and not is_other_quality(old.sigmas_m, sigmas_m).any():
            return old
        key = keys.fix_error(next(self._numbers))
        if old:
            kept, added_m = self._errors.carried_over(old.sigmas_m, sigmas_m, elapsed_s)
            self._insert(key, kept * self._variables.values.atVector(old.key))
            self._tie(key, added_m, {old.key: np.diag(kept)} | self._loosen(stated_m, elapsed_s))
            sigmas_m = np.hypot(kept * old.sigmas_m, added_m)
        else:
            self._insert(key, np.zeros(3))
            self._tie(key, sigmas_m, {})
        self.epoch = Epoch(key, t_ns, sigmas_m)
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

    def _new_datum(self, origin: Origin, p_local_m: np.ndarray, value: np.ndarray) -> int:
        self._insert(key := keys.earth(next(self._numbers)), value)
        self.datum = EarthDatum(key, np.zeros(3), p_local_m, np.ones(4, bool), origin)
        return key

    def _insert(self, key: int, value: np.ndarray) -> None:
        self._variables.values.insert(key, value)
        self.keys.append(key)

    def _loosen(self, stated_m: np.ndarray, elapsed_s: float) -> dict[int, np.ndarray]:
        """Lets the datum slide against the lasting error, and returns how that error follows.

        A receiver that has never been as good as it says was probably as bad all along as it
        proves now. And what it said long ago is believed less and less.
        """
        if not self._errors.is_doubted(stated_m):
            return {}
        old, values, inflation = self.datum, self._variables.values, self._errors.inflation
        assert old
        worse2 = (inflation**2 - self._inflation**2).clip(0)
        self._inflation = np.maximum(self._inflation, inflation)
        slide_m = stated_m * np.sqrt(worse2 + inflation**2 * elapsed_s / _BELIEVED_S)
        key = self._new_datum(old.origin, old.first_p_local_m, values.atVector(old.key))
        self._tie(key, np.append(_YAW_SLIP_RAD, slide_m), {old.key: np.eye(4)})
        return {key: _SHIFT, old.key: -_SHIFT}

    def _tie(self, key: int, sigmas: np.ndarray, by_others: dict[int, np.ndarray]) -> None:
        """Holds a new variable's step to a linear function of the steps of some others."""
        slopes = {key: np.eye(len(sigmas))} | {other: -J for other, J in by_others.items()}
        now = {each: self._variables.values.atVector(each) for each in slopes}

        def residual(values: gtsam.Values) -> Linearisation:
            error = sum(J @ (values.atVector(each) - now[each]) for each, J in slopes.items())
            return np.asarray(error), [*slopes.values()]

        noise = gtsam.noiseModel.Diagonal.Sigmas(sigmas, False)
        self._store(custom_factor([*slopes], noise, residual))


def _convergence_rad(before: Origin, after: Origin) -> float:
    """How far north turns to the left, between two places nearby."""
    eastward_deg = (after[1] - before[1] + 180) % 360 - 180
    return np.radians(eastward_deg) * np.sin(np.radians((before[0] + after[0]) / 2))
