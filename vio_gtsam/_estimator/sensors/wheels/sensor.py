"""Each stretch between two keyframes as a factor."""

from typing import Any, NamedTuple

import gtsam
import numpy as np

from vio_gtsam._config.estimator import EstimatorSettings
from vio_gtsam._estimator.graph.calibration import CalibrationVariable
from vio_gtsam._estimator.graph.measurements import Keyframe
from vio_gtsam._estimator.graph.sensor import ErrorRows, Evidence, PathShape, Sensor
from vio_gtsam._estimator.graph.variables import Covariance
from vio_gtsam._estimator.sensors.vision.sensor import Vision
from vio_gtsam._estimator.sensors.wheels.log import WheelLog
from vio_gtsam._estimator.sensors.wheels.mounting import Mounting, WheelCalibration
from vio_gtsam._estimator.sensors.wheels.noise import RoadNoise
from vio_gtsam._estimator.sensors.wheels.stretches import (
    AHEAD,
    TURN,
    Stretches,
    linearised,
    stretches_of,
)
from vio_gtsam._factors import keys
from vio_gtsam._geometry import rotated, skew, tangent_basis, transform
from vio_gtsam.sensors import WheelSpeed

_LEAST_WAY_M, _RECENT, _LEVER_M = 0.3, 4, 0.4  # the last is of the IMU from the axle
_DIRECTION_RAD, _ROUGH_DIRECTION_RAD = 0.12, 0.5
_SHAPE_SIGMA_M, _SHAPE_DRIFT_SHARE = 0.01, 0.005
_SLIP_STRETCHES, _SLIP_M_S = 2, 0.1  # less is not worth telling
_FASTEST_M_S, _FASTEST_RAD_S = 150.0, 30.0


class _Judged(NamedTuple):
    sigmas: np.ndarray  # (4,) infinite for a row that is rejected
    had_readings: bool


class Wheels(Sensor):
    name, measurement, has_settings = "wheels", WheelSpeed, True

    def __init__(self, *graph: Any) -> None:
        super().__init__(*graph)
        self.mounting, self._log, self._noise = (
            Mounting(self.settings.wheels),
            WheelLog(),
            RoadNoise(),
        )
        self._judged: dict[int, _Judged] = {}  # by the later keyframe's number
        self._tested: tuple[Stretches, ErrorRows] | None = None  # for the factors that follow
        self._covariance: Covariance | None = None
        self._is_used: dict[int, bool] = {}  # by stamp, since the last review
        self._news: list[tuple[str, str]] = []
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
        if np.isnan(metres := stretches.measured[:, 0]).any():
            return None
        level = tangent_basis(stretches.T[0, 2, :3])[:, :2]
        forwards = level @ [np.cos(headings_rad), np.sin(headings_rad)]
        forwards = forwards if R_body_wheels is None else R_body_wheels[:, :1]
        steps_m = np.moveaxis(stretches.T[:-1, :3, :3] @ stretches.rolled_m @ forwards, 2, 0)
        paths_m = np.pad(steps_m.cumsum(1), ((0, 0), (1, 0), (0, 0)))
        drift_m2 = np.append(0.0, ((_SHAPE_DRIFT_SHARE * metres) ** 2).cumsum())
        white = _SHAPE_SIGMA_M**2 * np.eye(len(drift_m2))
        t_ns = np.append(stretches.span_ns[0, 0], stretches.span_ns[:, 1])
        return PathShape(t_ns, paths_m, np.minimum.outer(drift_m2, drift_m2) + white)

    def begin(self) -> None:
        self.test([], False)

    def verdict(self, number: int) -> _Judged | None:
        return self._judged.get(number)

    def adopt(self, odometry: "Wheels", verdicts: dict[int, _Judged | None]) -> None:
        self.mounting.R_body_wheels = odometry.mounting.R_body_wheels
        self._judged = {n: x or _Judged(np.full(4, np.inf), False) for n, x in verdicts.items()}

    def carried_over(self, settings: EstimatorSettings) -> EstimatorSettings:
        """Without a camera, the next start would otherwise wait for a turn."""
        if settings.wheels.T_imu_wheels or self.mounting.R_body_wheels is None:
            return settings
        T = transform(self.mounting.R_body_wheels, np.zeros(3))
        wheels = settings.wheels.model_copy(update={"T_imu_wheels": tuple(map(tuple, T.tolist()))})
        return settings.model_copy(update={"wheels": wheels})

    def test(self, leaving: list[int], may_wait: bool) -> bool:
        if len(numbers := self.measurements.numbers) < 2:
            return True
        if not self.mounting.is_checked:
            self._find_direction(self._stretches())
        stretches, rows = self._tested = self._linearised()
        self._judged = {n: judged for n, judged in self._judged.items() if n - 1 in numbers}
        has_readings = np.isfinite(stretches.measured[:, 0]).tolist()
        for index, slot in enumerate(stretches.slot.tolist()):
            judged = self._judged.get(numbers[slot + 1])
            if not judged or has_readings[index] > judged.had_readings:  # they may come late
                sigmas = self._judge(stretches, rows, index)
                self._judged[numbers[slot + 1]] = _Judged(sigmas, has_readings[index])
        return True

    def factors(self, leaving: list[int]) -> list[gtsam.NonlinearFactor]:
        if not self._judged:
            return []
        (stretches, rows), self._tested = self._tested or self._linearised(), None
        later = (self.measurements.numbers[slot + 1] for slot in stretches.slot.tolist())
        sigmas = np.array([self._judged[number].sigmas for number in later])
        return self.linear_factors(rows._replace(weight=rows.weight / sigmas), leaving)

    def review(self, leaving: list[int], covariance: Covariance) -> Evidence:
        recent = filter(None, map(self._judged.get, self.measurements.numbers[-2:]))
        evidence = Evidence(
            guides=any(judged.sigmas[AHEAD] < np.inf for judged in recent),
            misfit=self._noise.misfit,
            used=tuple(t_ns for t_ns, is_used in self._is_used.items() if is_used),
            rejected=tuple(t_ns for t_ns, is_used in self._is_used.items() if not is_used),
            news=tuple(self._news),
        )
        self._covariance, self._is_used, self._news = covariance, {}, []
        return evidence

    @property
    def _is_seen(self) -> bool:
        return Vision.name in self.measurements.guides

    def _calibration(self) -> WheelCalibration:
        return self.mounting.estimated(
            [*map(self.variables.values.atVector, self.calibration_keys)]
        )

    def _stretches(self) -> Stretches:
        return stretches_of(self.measurements, self.variables, self._log, self._calibration())

    def _linearised(self) -> tuple[Stretches, ErrorRows]:
        stretches = self._stretches()
        return stretches, linearised(stretches, self._calibration(), self.calibration_keys)

    def _find_direction(self, stretches: Stretches) -> None:
        """From the first way that is long and straight enough.

        An IMU on its own only gets less sure, so without a camera a rough direction has to do.
        """
        recent, has_log = slice(-_RECENT if self._covariance else 0, None), self.mounting.has_log
        step_m, turn_rad = stretches.step_m[recent], stretches.turn_rad[recent]
        metres = np.nan_to_num(stretches.measured[recent, 0]) if has_log else step_m @ step_m[-1]
        way_m = np.sign(metres) @ (step_m - rotated(skew(turn_rad), step_m) / 2)
        error_m = _LEVER_M * np.linalg.norm(np.sign(metres) @ turn_rad)
        if self._covariance:
            span_s = np.ptp(stretches.span_ns[recent]) * 1e-9
            error_m = max(error_m, self._covariance.speed_sigma_m_s * span_s)
        is_alone = self.mounting.R_body_wheels is None and not self._is_seen and self._covariance
        least_m = error_m / (_ROUGH_DIRECTION_RAD if is_alone else _DIRECTION_RAD)
        if np.linalg.norm(way_m) > max(least_m, _LEAST_WAY_M):
            if correction := self.mounting.point(way_m, stretches.T[-1, 2, :3]):
                self._news.append(("calibration", correction))
            # Those that could say nothing without it are judged anew.
            self._judged = {n: x for n, x in self._judged.items() if (x.sigmas < np.inf).any()}

    def _judge(self, stretches: Stretches, rows: ErrorRows, index: int) -> np.ndarray:
        error, is_measured, span_ns = (
            rows.error[index],
            rows.weight[index] > 0,
            stretches.span_ns[index],
        )
        span_s = (span_ns[1] - span_ns[0]) * 1e-9
        predicted = self._predicted_variances(rows, index, stretches.slot[index] + 1, span_s)
        sigmas = self._noise.sigmas(stretches, index, error, is_measured, predicted, self._is_seen)
        if is_measured[AHEAD]:
            slips = bool(sigmas[AHEAD] == np.inf)
            self._is_used |= dict.fromkeys(self._log.stamps(*span_ns), not slips)
            self._slipping = (self._slipping + 1) * slips
            if self._slipping == _SLIP_STRETCHES and abs(error[AHEAD]) > _SLIP_M_S * span_s:
                off = f"{-error[AHEAD] / span_s:+.1f} m/s"
                self._news.append(
                    ("slip", f"The wheels slip by {off}, and are left out meanwhile.")
                )
        return sigmas

    def _predicted_variances(
        self, rows: ErrorRows, index: int, later: int, span_s: float
    ) -> np.ndarray | None:
        """(4,) of a stretch's errors, if the last update's velocity and gyro bias held for it."""
        if not self._covariance:
            return None
        motion, by_state = (
            self.variables.motion(number := self._covariance.newest),
            np.zeros((4, 15)),
        )
        R, by_rates = motion.attitude().matrix(), rows.by_twists[index, :, later] * span_s
        by_state[:, :3], by_state[:, 6:9] = (
            by_rates[:, 3:] @ skew(motion.velocity()) @ R,
            by_rates[:, 3:],
        )
        by_state[TURN, 12:] = -by_rates[TURN, :3] @ R
        J = np.concatenate([by_state, *(each[index] for each in rows.by_variable.values())], 1)
        return (J @ self._covariance.of(*keys.state(number), *rows.by_variable) * J).sum(1)


class NoSliding(Wheels):
    """For a vehicle without a log."""

    measurement = None  # type: ignore[assignment]
