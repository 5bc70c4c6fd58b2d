"""Each stretch between two keyframes as a factor: ahead, to the side, up, and the turn.

Without readings only the two middle rows are left: the vehicle neither slides nor lifts off.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import gtsam
import numpy as np

from vio_gtsam._estimator.graph.calibration import CalibrationVariable
from vio_gtsam._estimator.graph.measurements import Keyframe
from vio_gtsam._estimator.graph.sensor import ErrorRows, Evidence, PathShape, Sensor
from vio_gtsam._estimator.graph.variables import Covariance
from vio_gtsam._estimator.sensors.vision.sensor import Vision
from vio_gtsam._estimator.sensors.wheels.log import WheelLog
from vio_gtsam._estimator.sensors.wheels.mounting import Mounting
from vio_gtsam._factors import keys
from vio_gtsam._factors.aiding import wheel_residual
from vio_gtsam._geometry import log_so3, rotated, skew, tangent_basis, transposed, unit
from vio_gtsam.sensors import WheelSpeed

_AHEAD, _TURN = 0, 3  # of the four rows
_USUAL_S = 0.5  # the sigmas below are of a stretch this long
_LEAST_SIGMAS = np.array([2e-3, 2e-3, 2e-3, 2e-4])
_SIGMAS_PER_M = np.array([2e-3, 4e-3, 4e-3, 1e-4])
_SIGMAS_PER_RAD = np.array([0.02, 0.02, 0.0, 0.02])
_ROLLING_SIGMAS = np.array([3e-3, 0.0, 0.0, 2e-3])
_FIRST_LEVEL, _MEMORY = 3.0, 0.96
_LASTING = 2.0  # errors last for several stretches, so each counts as this much larger
_GATE_SIGMAS = 3.0
_LEAST_WAY_M, _LEAST_WAY_SIGMAS, _MOST_TURN_RAD_M, _RECENT = 0.3, 8.0, 0.3, 4
_WRONG_GUESS_COSINE, _LEAST_TURN_RAD = 0.85, 0.02
_UNSEEN_M_S, _UNSEEN_M_S2 = 0.1, 0.1  # by which an IMU on its own may err beyond its noise
_SHAPE_SIGMA_M, _SHAPE_DRIFT_SHARE = 0.01, 0.005
_SLIP_STRETCHES, _MISFIT_SHARE = 2, 0.2
_FASTEST_M_S, _FASTEST_RAD_S = 150.0, 30.0


@dataclass
class _Judged:
    sigmas: np.ndarray  # (4,) infinite for a row that is rejected
    had_readings: bool


class _Stretches(NamedTuple):
    """All n of the window."""

    slot: np.ndarray  # (n,) of the earlier keyframe
    span_ns: np.ndarray  # (n, 2)
    T_i: np.ndarray  # (n, 4, 4) with positions from the newest keyframe's
    T_j: np.ndarray
    measured: np.ndarray  # (n, 2) metres rolled and radians turned, or NaN
    rolled_m: np.ndarray  # (n, 3, 3) ∫ R_iᵀ R(t) ds, by the readings or else by the estimate
    step_m: np.ndarray  # (n, 3) in the earlier body's axes
    turn_rad: np.ndarray  # (n, 3)


class Wheels(Sensor):
    name, measurement, has_settings = "wheels", WheelSpeed, True

    def __init__(self, *graph: Any) -> None:
        super().__init__(*graph)
        self.mounting, self._log = Mounting(self.settings.wheels), WheelLog(self.variables.first_ns)
        self._has_seen_motion = False
        self._judged: dict[int, _Judged] = {}  # by the later keyframe's number
        self._levels2 = np.full(4, _FIRST_LEVEL**2)  # of the errors, over the sigmas above
        self._covariance: Covariance | None = None
        self._used: list[int] = []
        self._rejected: list[int] = []
        self._news: list[tuple[str, str]] = []
        self._doubted_s = np.zeros(4)  # for how long each row has been rejected
        self._slipping = 0  # stretches in a row

    @staticmethod
    def is_plausible(reading: WheelSpeed) -> bool:
        turn_rad_s = reading.yaw_rate_rad_s or 0.0
        return abs(reading.forward_m_s) < _FASTEST_M_S and abs(turn_rad_s) < _FASTEST_RAD_S

    def calibration(self) -> list[CalibrationVariable]:
        return self.mounting.variables()

    def take(self, keyframe: Keyframe, readings: list[WheelSpeed]) -> None:
        self._log.add(readings, self.measurements.keyframes[0].frame.t_imu_ns)

    def path_shape(self, headings_rad: np.ndarray) -> PathShape | None:
        stretches, R_body_wheels = self._stretches(), self.mounting.R_body_wheels
        if np.isnan(stretches.measured[:, 0]).any():
            return None
        if R_body_wheels is None:
            level = tangent_basis(stretches.T_i[0, 2, :3])[:, :2]
            forwards = level @ [np.cos(headings_rad), np.sin(headings_rad)]
        else:
            forwards = R_body_wheels[:, :1]
        steps_m = np.moveaxis(stretches.T_i[:, :3, :3] @ stretches.rolled_m @ forwards, 2, 0)
        paths_m = np.pad(steps_m.cumsum(1), ((0, 0), (1, 0), (0, 0)))
        drift_m2 = np.append(0.0, ((_SHAPE_DRIFT_SHARE * stretches.measured[:, 0]) ** 2).cumsum())
        covariance = np.minimum.outer(drift_m2, drift_m2) + _SHAPE_SIGMA_M**2 * np.eye(
            len(drift_m2)
        )
        t_ns = np.append(stretches.span_ns[0, 0], stretches.span_ns[:, 1])
        return PathShape(t_ns, paths_m, covariance)

    def begin(self) -> None:
        self.test([], False)

    def verdict(self, number: int) -> _Judged | None:
        return self._judged.get(number)

    def adopt(self, odometry: "Wheels", verdicts: dict[int, _Judged | None]) -> None:
        self.mounting.R_body_wheels = odometry.mounting.R_body_wheels
        self._judged = {n: x or _Judged(np.full(4, np.inf), False) for n, x in verdicts.items()}

    def test(self, leaving: list[int], may_wait: bool) -> bool:
        if len(self.measurements.numbers) < 2:
            return True
        stretches, numbers = self._stretches(), self.measurements.numbers
        if not self._has_seen_motion:
            self._find_direction(stretches)
        self._judged = {n: judged for n, judged in self._judged.items() if n - 1 in numbers}
        has_readings, new = np.isfinite(stretches.measured[:, 0]), []
        for index, slot in enumerate(stretches.slot.tolist()):
            judged = self._judged.get(numbers[slot + 1])
            if not judged or (has_readings[index] and not judged.had_readings):
                new.append(index)
        if new:
            self._judge(_Stretches(*(column[new] for column in stretches)))
        return True

    def factors(self, leaving: list[int]) -> list[gtsam.NonlinearFactor]:
        if not self._judged:
            return []
        stretches, numbers = self._stretches(), self.measurements.numbers
        sigmas = np.array([self._judged[numbers[slot + 1]].sigmas for slot in stretches.slot])
        rows = self._linearised(stretches)
        return self.linear_factors(rows._replace(weight=rows.weight / sigmas), leaving)

    def review(self, leaving: list[int], covariance: Covariance) -> Evidence:
        self._covariance, numbers = covariance, self.measurements.numbers
        recent = [self._judged[n] for n in numbers[-2:] if n in self._judged]
        errors_per_m = np.sqrt(self._levels2[:_TURN]) * _SIGMAS_PER_M[:_TURN] / _LASTING
        misfit = ""
        if errors_per_m[_AHEAD] > _MISFIT_SHARE:
            misfit = "The wheels' speed and the other sensors disagree"
        elif errors_per_m.max() > _MISFIT_SHARE:
            misfit = "The rig does not move as a wheeled vehicle does"
        guides = any(np.isfinite(judged.sigmas[_AHEAD]) for judged in recent)
        evidence = Evidence(guides, misfit, (*self._used,), (*self._rejected,), (*self._news,))
        self._used, self._rejected, self._news = [], [], []
        return evidence

    def _find_direction(self, stretches: _Stretches) -> None:
        """From the first way that is long and straight enough. It checks a given mounting too."""
        recent = slice(-_RECENT if self._covariance else 0, None)
        step_m, metres = stretches.step_m[recent], stretches.measured[recent, 0]
        if self.settings.wheels.enabled:
            signs = np.sign(np.nan_to_num(metres))
        else:
            signs = np.sign(step_m @ step_m[-1])
        halfway = step_m - rotated(skew(stretches.turn_rad[recent]), step_m) / 2
        way_m, least_m = signs @ halfway, _LEAST_WAY_M
        if self._covariance:
            span_s = np.ptp(stretches.span_ns[recent]) * 1e-9
            least_m = max(least_m, _LEAST_WAY_SIGMAS * self._covariance.speed_sigma_m_s * span_s)
        turned_rad = np.linalg.norm(signs @ stretches.turn_rad[recent])
        if np.linalg.norm(way_m) < max(least_m, turned_rad / _MOST_TURN_RAD_M):
            return
        self._has_seen_motion, given = True, self.mounting.R_body_wheels
        if given is not None:
            cosine = unit(way_m) @ given[:, 0]
            if (cosine if self.settings.wheels.enabled else abs(cosine)) > _WRONG_GUESS_COSINE:
                return
            off_deg = np.degrees(np.arccos(cosine.clip(-1, 1)))
            message = f"The rig travels {off_deg:.0f}° off the x axis of wheels.T_imu_wheels"
            self._news.append(("calibration", f"{message}; the direction that it shows is used."))
        self.mounting.point(way_m, stretches.T_j[-1, 2, :3])
        self._judged.clear()

    def _judge(self, stretches: _Stretches) -> None:
        """Tests each row against the IMU's prediction, and learns from it how rough the road is."""
        rows, numbers = self._linearised(stretches), self.measurements.numbers
        span_s = np.diff(stretches.span_ns) * 1e-9
        metres = np.linalg.norm(stretches.rolled_m[:, :, 0], axis=1, keepdims=True)
        radians = np.linalg.norm(stretches.turn_rad, axis=1, keepdims=True)
        is_rolling = (stretches.measured != 0)[:, :1] | (np.abs(stretches.measured[:, 1:]) > 0)
        least = np.hypot(_LEAST_SIGMAS, is_rolling * _ROLLING_SIGMAS) * span_s / _USUAL_S
        usual = np.sqrt(least**2 + (_SIGMAS_PER_M * metres) ** 2 + (_SIGMAS_PER_RAD * radians) ** 2)
        usual *= np.sqrt(_USUAL_S / span_s)
        predicted = self._predicted_variances(rows, stretches)
        # Without a camera, nothing tells the wheels' errors from the accelerometer's.
        is_told_apart = np.array(3 * [Vision.name in self.measurements.guides] + [True])
        unseen_m = (_UNSEEN_M_S + _UNSEEN_M_S2 * self._doubted_s) * span_s
        predicted = predicted + unseen_m**2 * ~is_told_apart
        for index, slot in enumerate(stretches.slot.tolist()):
            error2, is_measured = rows.error[index] ** 2, rows.weight[index] > 0
            variance = usual[index] ** 2 * (self._levels2 if is_rolling[index, 0] else 1.0)
            passes = error2 < _GATE_SIGMAS**2 * (variance + predicted[index])
            sigmas = np.where(passes & is_measured, np.sqrt(variance), np.inf)
            had_readings = bool(np.isfinite(stretches.measured[index, 0]))
            self._judged[numbers[slot + 1]] = _Judged(sigmas, had_readings)
            if self._covariance and is_rolling[index, 0]:
                # A rejected row raises the level a little, so that none is locked out for good.
                own2 = np.where(passes, (error2 - predicted[index]).clip(0), variance)
                levels2 = np.maximum(_LASTING**2 * own2 / usual[index] ** 2, 1.0)
                self._levels2 += (
                    (1 - _MEMORY) * (levels2 - self._levels2) * (is_measured & is_told_apart)
                )
            self._doubted_s = (self._doubted_s + span_s[index]) * (is_measured & ~passes)
            if is_measured[_AHEAD]:
                self._note_slip(not passes[_AHEAD], stretches.span_ns[index], rows.error[index, 0])

    def _note_slip(self, slips: bool, span_ns: np.ndarray, error_m: float) -> None:
        (self._rejected if slips else self._used).extend(self._log.stamps(*span_ns))
        self._slipping = (self._slipping + 1) * slips
        if self._slipping == _SLIP_STRETCHES:
            off = f"{-error_m / np.ptp(span_ns) * 1e9:+.1f} m/s"
            self._news.append(("slip", f"The wheels slip by {off}, and are left out meanwhile."))

    def _predicted_variances(self, rows: ErrorRows, stretches: _Stretches) -> np.ndarray:
        """(n, 4) of the errors, if the last update's velocity and gyro bias held for them."""
        if not self._covariance:
            return np.full(rows.error.shape, np.inf)
        number = self._covariance.newest
        span_s, motion = np.diff(stretches.span_ns)[..., None] * 1e-9, self.variables.motion(number)
        by_later = rows.by_twists[np.arange(len(span_s)), :, stretches.slot + 1]
        by_velocity, by_state = by_later[..., 3:] * span_s, np.zeros((*rows.error.shape, 15))
        by_state[..., :3] = by_velocity @ skew(motion.velocity()) @ motion.attitude().matrix()
        by_state[..., 6:9] = by_velocity
        by_state[:, _TURN, 12:] = (by_later[..., :3] * span_s)[
            :, _TURN
        ] @ motion.attitude().matrix()
        by_state[:, _TURN, 12:] *= -1
        J = np.dstack([by_state, *rows.by_variable.values()])
        return (J @ self._covariance.of(*keys.state(number), *rows.by_variable) * J).sum(2)

    def _stretches(self) -> _Stretches:
        rows, numbers = self.measurements.rows, np.array(self.measurements.numbers)
        slot, T = np.flatnonzero(np.diff(numbers) == 1), self.variables.T_world_body([*numbers])
        T[:, :3, 3] -= T[-1, :3, 3].copy()
        T_i, T_j, R_iw = T[slot], T[slot + 1], transposed(T[slot, :3, :3])
        R_ij, step_m = R_iw @ T_j[:, :3, :3], rotated(R_iw, T_j[:, :3, 3] - T_i[:, :3, 3])

        # Each stretch is summed over the steps from one frame to the next.
        first, last = rows["keyframe"].searchsorted([numbers[slot], numbers[slot + 1]])
        stretch = np.repeat(np.arange(len(slot)), last - first)
        starts = np.append(0, (last - first).cumsum()[:-1])
        row = first[stretch] + np.arange(len(stretch)) - starts[stretch]
        R_before, R_after = rows["gamma"][row], rows["gamma"][row + 1]
        R_after[starts + last - first - 1] = R_ij
        t_s = self._log.seconds(rows["t_imu_ns"]) + self._delay_s
        steps = self._log.between(t_s[row], t_s[row + 1])
        measured = np.add.reduceat(steps, starts)
        estimated_m = step_m @ self._R_body_wheels[:, 0] / (t_s[last] - t_s[first])
        by_estimate = estimated_m[stretch] * (t_s[row + 1] - t_s[row])
        metres = np.where(np.isnan(measured[stretch, 0]), by_estimate, steps[:, 0])
        rolled_m = np.add.reduceat((R_before + R_after) / 2 * metres[:, None, None], starts)
        span_ns = rows["t_imu_ns"][np.column_stack([first, last])]
        return _Stretches(slot, span_ns, T_i, T_j, measured, rolled_m, step_m, log_so3(R_ij))

    @property
    def _delay_s(self) -> float:
        return sum(self.variables.values.atVector(key)[0] for key in self.calibration_keys[2:3])

    @property
    def _R_body_wheels(self) -> np.ndarray:
        R = self.mounting.R_body_wheels
        return np.eye(3) if R is None else R

    def _linearised(self, stretches: _Stretches) -> ErrorRows:
        """The weight is 1 for the rows that say something, and 0 for the others."""
        values, numbers, R_body_wheels = (
            self.variables.values,
            self.measurements.numbers,
            self._R_body_wheels,
        )
        forward_key, axle_key, *log_keys = self.calibration_keys
        forward, count = R_body_wheels @ values.atVector(forward_key), len(stretches.slot)
        up, (metres, radians) = R_body_wheels[:, 2], stretches.measured.T
        rolling = wheel_residual(
            stretches.T_i, stretches.T_j, stretches.rolled_m, forward, values.atVector(axle_key)
        )
        # Across the step as it is estimated. Otherwise a shorter step would seem to slide less.
        sign = np.copysign(1.0, rolling.moved @ forward)[:, None]
        ahead = unit(sign * rolling.moved + _LEAST_WAY_M / 10 * forward)
        left = unit(ahead @ skew(up).T + 1e-9 * R_body_wheels[:, 1])
        axes = np.stack([ahead, left, rotated(skew(ahead), left), np.zeros((count, 3))], axis=1)
        error, by_later = rotated(axes, rolling.error), axes @ rolling.by_twist
        by_variable = {
            forward_key: axes @ rolling.by_forward @ R_body_wheels,
            axle_key: axes @ rolling.by_axle,
        }
        weight = np.isfinite(stretches.measured)[:, [0, 0, 0, 1]]
        weight[:, 1:_TURN] = True
        if self.mounting.R_body_wheels is None:  # only a standstill means the same in any axes
            weight &= ((metres == 0) & ~(np.abs(radians) > 0))[:, None]
            up = stretches.T_j[-1, 2, :3]
        if log_keys:
            delay_key, yaw_key = log_keys
            by_yaw, by_delay = np.zeros((count, 4, 2)), np.zeros((count, 4, 1))
            by_yaw[:, _TURN] = np.column_stack([stretches.turn_rad @ up, np.nan_to_num(metres)])
            error[:, _TURN] = by_yaw[:, _TURN] @ values.atVector(yaw_key) - np.nan_to_num(radians)
            by_later[:, _TURN, :3] = values.atVector(yaw_key)[0] * stretches.T_j[:, :3, :3] @ up
            # By the estimated speeds: the readings' own noise would pull on the delay.
            speeds_m_s = [self.variables.motion(n).bodyVelocity() @ forward for n in numbers]
            by_delay[:, _AHEAD, 0] = -np.diff(speeds_m_s)[stretches.slot] / (forward @ forward)
            # Likewise, the gyro's noise on a straight way would shrink the scale.
            by_yaw[:, _TURN, 0] *= np.abs(by_yaw[:, _TURN, 0]) > _LEAST_TURN_RAD
            by_variable |= {delay_key: by_delay, yaw_key: by_yaw}
        by_twists = np.zeros((count, 4, len(numbers), 6))
        by_twists[range(count), :, stretches.slot + 1] = by_later
        by_twists[range(count), :, stretches.slot] = -by_later
        origin_m = self.variables.motion(numbers[-1]).position()
        return ErrorRows(error, by_twists, origin_m, by_variable, weight.astype(float))


class NoSliding(Wheels):
    """For a vehicle without a log."""

    measurement = None  # type: ignore[assignment]
