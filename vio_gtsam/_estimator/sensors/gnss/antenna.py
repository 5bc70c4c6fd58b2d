"""Where the antenna was at a fix's stamp, and how far that is from the fix."""

from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from vio_gtsam._estimator.graph.instants import REACH_S, Instants, instants_at, nearest_rows
from vio_gtsam._estimator.graph.measurements import Measurements, Reading
from vio_gtsam._estimator.graph.sensor import ErrorRows
from vio_gtsam._estimator.graph.variables import Covariance, EarthDatum, Variables
from vio_gtsam._factors import keys
from vio_gtsam._factors.aiding import fix_residual, level_twists
from vio_gtsam._geometry import adjoint, rotated, transposed

_Stamped = TypeVar("_Stamped", bound=Reading)


class PlacedFix(NamedTuple):
    """A fix in the axes of a datum, as a factor needs it."""

    t_ns: int
    p_enu_m: np.ndarray
    datum: EarthDatum
    error_key: int  # of its lasting error
    sigmas_m: np.ndarray


class Antenna:
    def __init__(
        self, measurements: Measurements, variables: Variables, lever_key: int, delay_key: int
    ) -> None:
        self._measurements, self._variables = measurements, variables
        self._lever_key, self._delay_key = lever_key, delay_key

    def held(self, fixes: Sequence[_Stamped]) -> list[_Stamped]:
        """Those whose instants lie in the window."""
        late_s = self.rows_at(fixes)[1].tolist() if fixes else []
        return [fix for fix, each_s in zip(fixes, late_s, strict=True) if abs(each_s) < REACH_S]

    def rows_at(self, fixes: Sequence[Reading]) -> tuple[np.ndarray, np.ndarray]:
        delay_ns = round(self._variables.values.atVector(self._delay_key)[0] * 1e9)
        t_ns = np.array([fix.t_ns - delay_ns for fix in fixes], np.int64)
        return nearest_rows(self._measurements, t_ns)

    def p_local_m(self, fixes: Sequence[Reading]) -> np.ndarray:
        body = self._body_at(fixes)
        return body.p + body.R @ self._variables.values.atVector(self._lever_key)

    def linearised(self, fixes: Sequence[PlacedFix]) -> ErrorRows:
        """A datum's yaw turns about its first origin. That keeps the gauge in the nullspace."""
        values, body = self._variables.values, self._body_at(fixes)
        origin_m, datums = body.p[-1], {fix.datum.key: fix.datum for fix in fixes}
        T_enu_local = {key: datum.T_datum_local(values) for key, datum in datums.items()}
        lasting_m = {fix.error_key: values.atVector(fix.error_key) for fix in fixes}
        T_enu_near = np.array([T_enu_local[fix.datum.key] for fix in fixes])
        R_enu_local, p_enu_m = T_enu_near[:, :3, :3], np.array([fix.p_enu_m for fix in fixes])
        moved_m = origin_m + np.array([lasting_m[fix.error_key] for fix in fixes])
        T_enu_near[:, :3, 3] += rotated(R_enu_local, moved_m)
        lever_m = values.atVector(self._lever_key)
        residual = fix_residual(body.R, body.p - origin_m, T_enu_near, lever_m, p_enu_m)

        by_delay = -rotated(R_enu_local, body.v)[..., None]
        by_variable = {self._lever_key: residual.by_antenna, self._delay_key: by_delay}
        own = np.array([(fix.datum.key, fix.error_key) for fix in fixes])[..., None, None]
        for key, datum in datums.items():
            by_datum = residual.by_twist @ -level_twists(datum.first_p_local_m - origin_m)
            by_variable[key] = by_datum * (own[:, 0] == key)
        by_variable |= {key: R_enu_local * (own[:, 1] == key) for key in lasting_m}
        shares = body.by_keyframe(len(self._measurements.numbers))
        by_twists = residual.by_twist[:, :, None] * shares[:, None, :, None]
        weight = 1 / np.array([fix.sigmas_m for fix in fixes])
        return ErrorRows(residual.error, by_twists, origin_m, by_variable, weight)

    def predicted_covariance(
        self, rows: ErrorRows, t_ns: np.ndarray, covariance: Covariance
    ) -> np.ndarray:
        """(n, 3, 3) of the errors, as the last update's newest keyframe is carried on to them."""
        pose, velocity, _ = keys.state(number := covariance.newest)
        T, by_twist = self._variables.values.atPose3(pose).matrix(), rows.by_twists.sum(2)
        ahead_s = (t_ns - self._measurements.own_row(number)["t_imu_ns"]) * 1e-9
        by_pose = by_twist @ adjoint(T[:3, :3], T[:3, 3] - rows.origin_m)
        by_velocity = by_twist[..., 3:] * ahead_s[:, None, None]
        J = np.concatenate([by_pose, by_velocity, *rows.by_variable.values()], axis=2)
        return J @ covariance.of(pose, velocity, *rows.by_variable) @ transposed(J)

    def _body_at(self, fixes: Sequence[Reading]) -> Instants:
        return instants_at(*self.rows_at(fixes), self._measurements.numbers, self._variables.values)
