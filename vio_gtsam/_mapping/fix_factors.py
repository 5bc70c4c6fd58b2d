"""Fixes in the refinement, where one Earth serves the whole recording."""

from collections.abc import Iterator
from typing import Any

import gtsam
import numpy as np

from vio_gtsam._estimator.graph.calibration import CalibrationVariable, Parameter
from vio_gtsam._estimator.graph.instants import instants_at, nearest_rows
from vio_gtsam._estimator.graph.sensor import ErrorRows, Sensor
from vio_gtsam._estimator.graph.variables import Datum
from vio_gtsam._estimator.sensors.gnss.sensor import Gnss
from vio_gtsam._factors import keys
from vio_gtsam._factors.aiding import fix_residual, level_twists
from vio_gtsam._geometry import UP, inverse, moved, nearest_yaw_rad, rotated, transform
from vio_gtsam._mapping.fixes import Fixes

_EARTH_SIGMAS = 3.0, 1e4, 1e4, 1e4
_GATE_SIGMAS, _FIRST_PATH_SIGMA_M = 4.0, 0.3


class _Earth(CalibrationVariable):
    """Like the calibration it is shared by all sections, but it is no part of the rig."""

    def parameters(self, *_: Any) -> Iterator[Parameter]:
        return iter(())


class SectionFixes(Sensor):
    """Those between a section's first keyframe and its last."""

    def __init__(self, *graph: Any, fixes: Fixes, learned: Gnss, is_continued: bool) -> None:
        """`learned` is the odometry's, whose antenna and delay the section has too."""
        super().__init__(*graph)
        (self._antenna, self._delay), self._errors = learned.calibration_keys, learned.errors
        T_map_enu, middle_m = inverse(fixes.place.T_enu_map), fixes.p_enu_m.mean(0)
        self.datum = Datum(keys.earth(0), middle_m, moved(T_map_enu, middle_m), np.ones(4, bool))
        self._first_yaw_rad = nearest_yaw_rad(T_map_enu[:3, :3])

        ends_ns = np.array([keyframe.frame.t_imu_ns for keyframe in self.measurements.keyframes])
        starts = fixes.t_ns.searchsorted(ends_ns + self._delay_ns, "right")
        own = slice(starts[0], starts[-1])
        self._t_ns, self._p_enu_m, self._sigmas_m = (
            column[own] for column in (fixes.t_ns, fixes.p_enu_m, fixes.white_m)
        )
        self._number = np.repeat(np.arange(1, len(starts)), np.diff(starts))
        self._chain(ends_ns, fixes.lasting_m[np.maximum(starts - 1, 0)], is_continued)
        if len(self._t_ns):
            self.variables.values.insert(self.datum.key, self.calibration()[0].given)
            self._gate(fixes.lasting_m[own], fixes.is_judged[own])

    def calibration(self) -> list[CalibrationVariable]:
        return [_Earth("earth", [self._first_yaw_rad, 0, 0, 0], _EARTH_SIGMAS, key=self.datum.key)]

    def factors(self, leaving: list[int]) -> list[gtsam.NonlinearFactor]:
        fixes = self.linear_factors(self._linearised(), []) if len(self._t_ns) else []
        return super().factors(leaving) + fixes

    def distances_m(self) -> np.ndarray:
        """(n,) in the level plane, from the antenna to each fix that is used."""
        if not len(self._t_ns):
            return np.empty(0)
        off_m = self._linearised().error - self._lasting_m()
        return np.hypot(*off_m[np.isfinite(self._sigmas_m[:, 0]), :2].T)

    @property
    def _delay_ns(self) -> int:
        return round(self.variables.values.atVector(self._delay)[0] * 1e9)

    def _chain(self, t_ns: np.ndarray, sigmas_m: np.ndarray, is_continued: bool) -> None:
        """A Gauss-Markov process, with a variable at each keyframe."""
        kept, added_m = self._errors.carried_over(sigmas_m[:-1], sigmas_m[1:], np.diff(t_ns) * 1e-9)
        error_keys, values = [*map(keys.fix_error, range(len(t_ns)))], self.variables.values
        for key in error_keys:
            values.insert(key, np.zeros(3))
        ties: list[list] = [] if is_continued else [[error_keys[0], np.diag(1 / sigmas_m[0])]]
        for old, new, share, sigma_m in zip(
            error_keys, error_keys[1:], kept, added_m, strict=False
        ):
            ties.append([new, np.diag(1 / sigma_m), old, np.diag(-share / sigma_m)])
        for terms in ties:
            linear = gtsam.JacobianFactor(*terms, np.zeros(3), gtsam.noiseModel.Unit.Create(3))
            self.store(gtsam.LinearContainerFactor(linear, values.extract(terms[::2])))

    def _gate(self, lasting_m: np.ndarray, is_judged: np.ndarray) -> None:
        """Against the first path: those that the odometry has not judged, and every height."""
        error_m = self._linearised().error
        spread_m = np.sqrt(self._sigmas_m**2 + lasting_m**2 + _FIRST_PATH_SIGMA_M**2)
        is_off = np.abs(error_m) > _GATE_SIGMAS * spread_m
        self._sigmas_m = np.hypot(self._sigmas_m, error_m * is_off * UP)
        self._sigmas_m[is_off[:, :2].any(1) & ~is_judged] = np.inf

    def _lasting_m(self) -> np.ndarray:
        at = self.variables.values.atVector
        return np.array([at(keys.fix_error(n)) for n in self.measurements.numbers])[self._number]

    def _linearised(self) -> ErrorRows:
        values, numbers = self.variables.values, self.measurements.numbers
        rows = nearest_rows(self.measurements, self._t_ns - self._delay_ns)
        body = instants_at(*rows, numbers, values)
        origin_m, antenna_m = body.p[-1], values.atVector(self._antenna)
        T_enu_near = self.datum.T_datum_local(values) @ transform(np.eye(3), origin_m)
        measured_m = self._p_enu_m - self._lasting_m()
        fixes = fix_residual(body.R, body.p - origin_m, T_enu_near, antenna_m, measured_m)
        by_variable = {
            self._antenna: fixes.by_antenna,
            self._delay: -rotated(T_enu_near[:3, :3], body.v)[..., None],
            self.datum.key: -fixes.by_twist @ level_twists(self.datum.pivot_m(values) - origin_m),
        }
        for number in np.unique(self._number).tolist():
            is_own = self._number == number
            by_variable[keys.fix_error(number)] = np.eye(3) * is_own[:, None, None]
        by_twists = fixes.by_twist[:, :, None] * body.by_keyframe(len(numbers))[:, None, :, None]
        return ErrorRows(fixes.error, by_twists, origin_m, by_variable, 1 / self._sigmas_m)
