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
from vio_gtsam._geometry import UP, moved, skew
from vio_gtsam.sensors import GnssFix

Origin = tuple[float, float, float]  # latitude and longitude in degrees, and the height in metres

_ORIGIN_REACH_M = 250.0  # the plane is 5 mm off the ellipsoid there
_CARRIED_SHARE = 0.01  # of a datum's sigmas; without some noise, the next would be singular
_BELIEVED_S = 50.0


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

    def __init__(self, variables: Variables, errors: ReceiverErrors, store: Callable[[gtsam.NonlinearFactor], None]) -> None:
        self._errors, self._t_ns = errors, 0
        self._variables, self._store, self._numbers = variables, store, count()
        self.datum: EarthDatum | None = None
        self.epoch: Epoch | None = None
        self.keys: list[int] = []  # of all that are still variables

    def begin(self, t_ns: int, origin: Origin, p_local_m: np.ndarray, yaw_rad: float) -> int:
        """Anew, with no tie to what was before. Returns the datum's key."""
        self.epoch, self._inflation2 = None, self._errors.inflation**2
        return self._new_datum(t_ns, origin, p_local_m, yaw_rad)

    def renew(
        self, t_ns: int, p_local_m: np.ndarray, stated_m: np.ndarray, covariance: Covariance
    ) -> None:
        """A new datum with its origin at the rig, if that has gone far or the old one is in doubt.

        A receiver that has never been as good as it says was probably as bad all along as it
        proves now. It is believed less and less on where the rig was.
        """
        old, values, elapsed_s = self.datum, self._variables.values, (t_ns - self._t_ns) / 1e9
        if not old or old.key not in covariance.columns:
            return
        is_doubted = self._errors.is_doubted and elapsed_s > EPOCH_S
        if not is_doubted and np.linalg.norm(p_local_m - old.first_p_local_m) < _ORIGIN_REACH_M:
            return
        origin = old.geodetic(moved(old.T_datum_local(values), p_local_m))
        yaw_rad = values.atVector(old.key)[0] + _convergence_rad(old.origin, origin)
        by_old, inflation2 = np.eye(4), self._errors.inflation**2
        by_old[1:, 0] = skew(UP) @ (p_local_m - old.first_p_local_m)
        variances = (by_old @ covariance.of(old.key) @ by_old.T).diagonal() * _CARRIED_SHARE**2
        if is_doubted:
            worse2 = (inflation2 - self._inflation2).clip(0)
            variances[1:] += (worse2 + (inflation2 - 1) * elapsed_s / _BELIEVED_S) * stated_m**2
        self._inflation2 = np.maximum(self._inflation2, inflation2)
        self._tie(self._new_datum(t_ns, origin, p_local_m, yaw_rad), np.sqrt(variances), old.key, by_old)

    def epoch_at(self, t_ns: int, sigmas_m: np.ndarray) -> Epoch:
        """For a fix whose lasting error has these sigmas."""
        old, key = self.epoch, keys.fix_error(next(self._numbers))
        if not old:
            self._insert(key, np.zeros(3))
            self._tie(key, sigmas_m)
        elif t_ns - old.t_ns > EPOCH_S * 1e9 or is_other_quality(old.sigmas_m, sigmas_m).any():
            kept, added_m = self._errors.carried_over(old.sigmas_m, sigmas_m, (t_ns - old.t_ns) / 1e9)
            self._insert(key, kept * self._variables.values.atVector(old.key))
            self._tie(key, added_m, old.key, np.diag(kept))
            sigmas_m = np.hypot(kept * old.sigmas_m, added_m)
        else:
            return old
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

    def _new_datum(self, t_ns: int, origin: Origin, p_local_m: np.ndarray, yaw_rad: float) -> int:
        self._insert(key := keys.earth(next(self._numbers)), np.array([yaw_rad, 0.0, 0.0, 0.0]))
        self.datum = EarthDatum(key, np.zeros(3), p_local_m, np.ones(4, bool), origin)
        self._t_ns = t_ns
        return key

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
