"""Fixes as factors, each at its own instant."""

import math
from collections import deque
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import Any

import gtsam
import numpy as np

from vio_gtsam._estimator.graph.calibration import CalibrationVariable
from vio_gtsam._estimator.graph.instants import REACH_S
from vio_gtsam._estimator.graph.measurements import Keyframe
from vio_gtsam._estimator.graph.sensor import ErrorRows, Evidence, PathShape, Sensor
from vio_gtsam._estimator.graph.variables import Covariance, EarthDatum
from vio_gtsam._estimator.sensors.gnss.antenna import Antenna, PlacedFix
from vio_gtsam._estimator.sensors.gnss.errors import ReceiverErrors, stated_sigmas_m
from vio_gtsam._estimator.sensors.gnss.heading import align, yaw_sigma_rad
from vio_gtsam._estimator.sensors.gnss.place import EarthVariables, in_enu, origin_at
from vio_gtsam._estimator.sensors.vision.sensor import Vision
from vio_gtsam._geometry import UP, exp_so3, rotated
from vio_gtsam.sensors import GnssFix

_ANTENNA_SIGMA_M, _GUESSED_ANTENNA_SIGMA_M, _DELAY_SIGMA_S = 0.7, 0.3, 0.15
_GATE_CHI2, _HEIGHT_GATE_CHI2 = 18.0, 12.0
# By which odometry without a camera may err beyond its noise: with wheels, and the IMU on its own.
_UNSEEN_M_S, _UNSEEN_M_S2 = 0.3, 0.15
_FEWEST_FIXES, _MOST_UNPLACED = 4, 120
_UNPLACED_APART_NS, _LEARNT_APART_NS = 4 * 10**8, 9 * 10**8  # receivers smooth closer fixes
_MAX_YAW_SIGMA_RAD, _MOST_SCALE_ERROR = 0.2, 1.6
_LONG_SIGMAS = 15.0  # a path this long shows the heading, however far the fixes prove to be off
_PATIENCE_S = 4.0, 20.0  # for fixes to overrule the estimate: the least, and the most
_GUIDING_S, _MISFIT_S = 3.0, 5.0
_LOOSE, _LEAST_YAW_SIGMA_RAD = 2.0, 0.05  # of the prior on a closed form
_FOUND = "located", "The heading is known, and poses are placed on the Earth from here on."
_OVERRULED = (
    "fixes",
    "The fixes have disagreed with the position on the Earth, but agree with each other and "
    "with the path's shape. They are followed from here on.",
)


@dataclass
class _Unplaced:
    """A fix from before the Earth is found, or one that has disagreed with it."""

    t_ns: int
    fix: GnssFix
    p_local_m: np.ndarray  # of the antenna, as the window last had it


class Gnss(Sensor):
    name, measurement, has_settings = "gnss", GnssFix, True

    def __init__(self, *graph: Any) -> None:
        super().__init__(*graph)
        self.errors = ReceiverErrors()
        self.place = EarthVariables(self.variables, self.errors, self.store)
        self._new: list[GnssFix] = []
        self._previous: list[GnssFix] = []  # the last two that the noise was learnt from
        self._used: list[PlacedFix] = []
        self._stated_m = np.zeros(3)  # of the last that was used
        self._unplaced: deque[_Unplaced] = deque(maxlen=_MOST_UNPLACED)
        self._agreeing_since_ns = self._good_ns = 0
        self._covariance: Covariance | None = None
        self._evidence = Evidence()

    @staticmethod
    def is_plausible(reading: GnssFix) -> bool:
        variances = np.diagonal(reading.covariance_enu)
        is_on_earth = abs(reading.latitude_deg) <= 90 and abs(reading.longitude_deg) <= 360
        has_sigmas = ((variances >= 0) & (variances < 1e12)).all()
        return bool(is_on_earth and has_sigmas and not abs(reading.altitude_m) > 1e5)

    def calibration(self) -> list[CalibrationVariable]:
        guess_m = self.settings.gnss.antenna_m
        sigma_m = _GUESSED_ANTENNA_SIGMA_M if guess_m else _ANTENNA_SIGMA_M
        return [
            CalibrationVariable("antenna", guess_m or np.zeros(3), sigma_m, "m"),
            CalibrationVariable("fix delay", 0.0, _DELAY_SIGMA_S, "ms"),
        ]

    def earth(self) -> EarthDatum | None:
        return self.place.datum

    def take(self, keyframe: Keyframe, readings: list[GnssFix]) -> None:
        self._new += readings

    def path_shape(self, headings_rad: np.ndarray) -> PathShape | None:
        fixes = self._antenna.held(self._new)
        if len(fixes := [*compress(fixes, _spaced(fixes, _UNPLACED_APART_NS))]) < 2:
            return None
        paths_m = in_enu(fixes, origin_at(fixes[0])) @ exp_so3(headings_rad[:, None] * UP)
        t_ns = np.array([fix.t_ns for fix in fixes])
        return PathShape(t_ns, paths_m, self.errors.level_covariance(fixes))

    def begin(self) -> None:
        self.place.forget()
        self._stored, self._used, self._evidence = [], [], Evidence()
        self._unplaced.clear()
        self._judge(self._antenna.held(self._new))

    def test(self, leaving: list[int], may_wait: bool) -> bool:
        if not self._covariance:  # the start has moved its window since `begin`
            self.begin()
            return True
        new, self._new = self._new, []
        self._judge(self._antenna.held(new))
        self.place.move_origin(self._newest.position(), self._covariance)
        return True

    def select(self, leaving: list[int]) -> list[int]:
        rows, late_s = self._antenna.rows_at(self._used)
        is_held, leaves = np.abs(late_s) < REACH_S, self.measurements.resting_on(leaving, rows)
        self._staying = [*compress(self._used, is_held & ~leaves)]
        self._used = [*compress(self._used, is_held)]
        needed = (key for fix in self._staying for key in (fix.datum.key, fix.error_key))
        return self.place.release(needed) if leaving else []

    def factors(self, leaving: list[int]) -> list[gtsam.NonlinearFactor]:
        rows = self._antenna.linearised(self._used) if self._used else None
        return super().factors(leaving) + (self.linear_factors(rows, leaving) if rows else [])

    def covariance_keys(self, leaving: list[int]) -> list[int]:
        return self.place.newest_keys

    def review(self, leaving: list[int], covariance: Covariance) -> Evidence:
        evidence, self._evidence = self._evidence, Evidence()
        self._covariance, self._used, self._new = covariance, self._staying, []
        if not self.place.epoch:
            return evidence
        if evidence.used:
            lasting_m = self.variables.values.atVector(self.place.epoch.key)
            is_seen = Vision.name in self.measurements.guides
            self.errors.learn_lasting(lasting_m, self._stated_m, is_seen)
        since_s = (self._now_ns - self._good_ns) * 1e-9
        is_off = self._disagreed_s > _MISFIT_S and bool(evidence.rejected)
        misfit = "The fixes and the odometry disagree" * is_off
        return replace(evidence, guides=since_s < _GUIDING_S, misfit=misfit)

    @cached_property
    def _antenna(self) -> Antenna:
        return Antenna(self.measurements, self.variables, *self.calibration_keys)

    @property
    def _disagreed_s(self) -> float:
        unplaced = self._unplaced
        return (unplaced[-1].t_ns - unplaced[0].t_ns) * 1e-9 if unplaced else 0.0

    def _judge(self, fixes: list[GnssFix]) -> None:
        """A gate that trusts a wrong state would reject good fixes for ever. So those that fail it
        are kept, and win if they agree for as long as the others had."""
        if fixes and self.place.datum:
            fixes = self._gated(fixes)
        if not fixes:
            return
        for fix in fixes:
            if not self._unplaced or fix.t_ns - self._unplaced[-1].t_ns >= _UNPLACED_APART_NS:
                self._unplaced.append(_Unplaced(fix.t_ns, fix, np.zeros(3)))
        held = self._antenna.held(self._unplaced)
        for each, p_local_m in zip(held, self._antenna.p_local_m(held), strict=True):
            each.p_local_m = p_local_m
        agreed_s = (self._good_ns - self._agreeing_since_ns) * 1e-9
        is_due = not self.place.datum or self._disagreed_s > np.clip(agreed_s, *_PATIENCE_S)
        if is_due and len(self._unplaced) >= _FEWEST_FIXES:
            self._find_earth()

    def _gated(self, fixes: list[GnssFix]) -> list[GnssFix]:
        """Uses those that lie where they were predicted. Returns the others since the last such."""
        datum, epoch, covariance = self.place.datum, self.place.epoch, self._covariance
        assert datum and epoch and covariance
        known, values = self._antenna.held(self._previous), self.variables.values
        every = known + fixes
        t_ns, stated_m = np.array([f.t_ns for f in every]), np.array([*map(stated_sigmas_m, every)])
        p_enu_m, unit_m = in_enu(every, datum.origin), np.ones(3)
        rows = self._antenna.linearised(
            [PlacedFix(t, p, datum, epoch.key, unit_m) for t, p in zip(t_ns, p_enu_m, strict=True)]
        )
        spaced = _spaced(every, _LEARNT_APART_NS)
        self.errors.learn_white([*compress(every, spaced)], rows.error[spaced], anew=False)
        self._previous = [*compress(every, spaced)][-2:]
        predicted = self._antenna.predicted_covariance(rows, t_ns, covariance)
        if Vision.name not in (others := self.measurements.guides - {self.name}):
            since_s = (t_ns - self._good_ns) * 1e-9
            unseen_m = since_s * (_UNSEEN_M_S if others else _UNSEEN_M_S2 * since_s / 2)
            predicted += unseen_m[:, None, None] ** 2 * np.eye(3)

        lasting_m = self.errors.lasting_m(stated_m)
        kept, added_m = self.errors.carried_over(
            epoch.sigmas_m, lasting_m, (t_ns - epoch.t_ns) / 1e9
        )
        surprise_m = rows.error + (kept - 1) * (
            rows.by_variable[epoch.key] @ values.atVector(epoch.key)
        )
        white_m = self.errors.white_m(stated_m, self._speed_m_s)
        spread = predicted + (white_m**2 + added_m**2)[:, None] * np.eye(3)
        level_m = surprise_m[:, :2]
        chi2 = (level_m * rotated(np.linalg.inv(spread[:, :2, :2]), level_m)).sum(1)
        # Heights are the worst part of a fix, and no reason to lose the rest of it.
        is_high = surprise_m[:, 2] ** 2 > _HEIGHT_GATE_CHI2 * spread[:, 2, 2]
        doubts_m = np.outer(is_high * surprise_m[:, 2], UP)
        passes = (chi2 < _GATE_CHI2) & (np.arange(len(every)) >= len(known))
        self._use([*compress(every, passes)], p_enu_m[passes], doubts_m[passes])
        rejected = t_ns[len(known) :][~passes[len(known) :]].tolist()
        self._evidence = replace(self._evidence, rejected=tuple(rejected))
        return [fix for fix in fixes if fix.t_ns > self._good_ns]

    def _use(self, fixes: list[GnssFix], p_enu_m: np.ndarray, doubts_m: np.ndarray) -> None:
        if not fixes:
            return
        assert self.place.datum
        every_sigmas_m = np.hypot(self.errors.factor_sigmas_m(fixes, self._speed_m_s), doubts_m)
        for fix, p_m, sigmas_m in zip(fixes, p_enu_m, every_sigmas_m, strict=True):
            self._stated_m = stated_sigmas_m(fix)
            epoch = self.place.epoch_at(fix.t_ns, self._stated_m)
            self._used.append(PlacedFix(fix.t_ns, p_m, self.place.datum, epoch.key, sigmas_m))
        if fixes[0].t_ns - self._good_ns > _PATIENCE_S[1] * 1e9:
            self._agreeing_since_ns = fixes[0].t_ns
        self._good_ns = max(self._good_ns, fixes[-1].t_ns)
        self._unplaced.clear()
        self._evidence = replace(self._evidence, used=tuple(fix.t_ns for fix in fixes))

    def _find_earth(self) -> None:
        fixes = [each.fix for each in self._unplaced]
        p_local_m = np.array([each.p_local_m for each in self._unplaced])
        stated_m, origin = np.array([*map(stated_sigmas_m, fixes)]), origin_at(fixes[-1])
        p_enu_m, old = in_enu(fixes, origin), self.place.datum
        if not (fit := align(p_local_m, p_enu_m, float(np.median(stated_m[:, :2])))):
            return
        if not old:
            spaced = _spaced(fixes, _LEARNT_APART_NS)
            self.errors.learn_white([*compress(fixes, spaced)], fit.errors_m[spaced], anew=True)
            is_long = np.ptp(p_enu_m[:, :2], axis=0).max() > _LONG_SIGMAS * stated_m[-1, 0]
            if not (is_long or self.errors.is_learnt):
                return
        good = [*compress(fixes, fit.inlier)]
        if not fit.inlier[-1] or not self._antenna.held(good):
            return
        yaw_rad = fit.yaw_rad
        sigma_rad = yaw_sigma_rad(p_local_m[fit.inlier], self.errors.level_covariance(good))
        if sigma_rad > _MAX_YAW_SIGMA_RAD and old and self._covariance:  # the rig is at rest
            yaw_rad = self.variables.values.atVector(old.key)[0]
            sigma_rad = np.sqrt(self._covariance.of(old.key)[0, 0])
        elif sigma_rad > _MAX_YAW_SIGMA_RAD or abs(np.log(fit.scale)) > np.log(_MOST_SCALE_ERROR):
            return
        self._hold_yaw(self.place.begin(origin, p_local_m[-1], yaw_rad), _LOOSE * sigma_rad)
        held = self._antenna.held(good)
        self._use(held, in_enu(held, origin), np.zeros(3))
        self._evidence = replace(self._evidence, news=(_OVERRULED if old else _FOUND,))
        self._agreeing_since_ns = good[0].t_ns

    def _hold_yaw(self, key: int, sigma_rad: float) -> None:
        """To the newest keyframe's. A prior in the local frame would fight the gauge."""
        by_twists = np.zeros((1, 1, len(self.measurements.numbers), 6))
        by_twists[0, 0, -1, 2], weight = -1.0, 1 / max(sigma_rad, _LEAST_YAW_SIGMA_RAD)
        by_datum = {key: np.eye(1, 4)[None]}
        rows = ErrorRows(
            np.zeros((1, 1)), by_twists, np.zeros(3), by_datum, np.full((1, 1), weight)
        )
        self.store(*self.linear_factors(rows, []))

    @property
    def _now_ns(self) -> int:
        return self.measurements.keyframes[-1].frame.t_imu_ns

    @property
    def _newest(self) -> gtsam.NavState:
        return self.variables.motion(self.measurements.numbers[-1])

    @property
    def _speed_m_s(self) -> float:
        return math.hypot(*self._newest.velocity())


def _spaced(fixes: list[GnssFix], apart_ns: int) -> np.ndarray:
    """(n,) a choice of them, with the first."""
    chosen, last_ns = np.zeros(len(fixes), bool), None
    for index, fix in enumerate(fixes):
        if last_ns is None or fix.t_ns - last_ns >= apart_ns:
            chosen[index], last_ns = True, fix.t_ns
    return chosen
