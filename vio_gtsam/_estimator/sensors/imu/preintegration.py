"""The IMU's motion from a keyframe to each of the frames after it."""

from dataclasses import dataclass
from functools import cached_property

import gtsam
import numpy as np

from vio_gtsam._estimator.graph.measurements import FRAME_ROW, ImuSteps
from vio_gtsam._estimator.sensors.imu.noise import ImuNoiseModel
from vio_gtsam._factors.imu import GYRO_ENTRIES
from vio_gtsam._factors.vectors import (
    ZERO,
    axes_of,
    column_of,
    composed,
    cross,
    exp_turn,
    plus,
    row_of,
    scaled,
    set_column,
    set_row,
    turned,
    vector_of,
)
from vio_gtsam._jit import kernel
from vio_gtsam.sensors import ImuIntrinsics

_LONGEST_FRAME_PERIOD_S = 0.5
_RATE_SPAN_S = 0.01  # the rate at a frame is fitted over about this time, against vibration
_GYRO, _ACCEL, _TURNED_ACCEL, _DT = slice(0, 3), slice(3, 6), slice(6, 9), 9  # a corrected step
# Each error of the readings: its sensor, its axis, and the axis that it grows with, or −1 for none.
_ERRORS = np.array(
    [(0, *entry) for entry in zip(*GYRO_ENTRIES, strict=True)]
    + [(1, *entry) for entry in np.ndindex(3, 3)]
    + [(*axis, -1) for axis in np.ndindex(2, 3)]
)


@dataclass(frozen=True)
class _Delta:
    """The preintegrated motion from the keyframe to one frame."""

    dt_s: float
    gamma: np.ndarray  # (3, 3)
    alpha: np.ndarray  # (3,)
    beta: np.ndarray  # (3,)


class Preintegration:
    """`PreintegratedCombinedMeasurements`, and what it held at each frame.

    The readings are corrected by `intrinsics`, in which the variables had the values
    `matrix_entries` (15,).
    """

    def __init__(
        self,
        noise: ImuNoiseModel,
        bias: gtsam.imuBias.ConstantBias,
        intrinsics: ImuIntrinsics,
        matrix_entries: np.ndarray,
    ) -> None:
        self._noise, self._bias = noise, bias.vector()
        matrices = intrinsics.gyro_matrix, intrinsics.accel_matrix, intrinsics.gyro_by_accel
        self._matrices = np.array(matrices, float)
        self.densities, self.matrix_entries = noise.densities, matrix_entries
        self.pim = gtsam.PreintegratedCombinedMeasurements(noise.params, bias)
        self.steps: list[ImuSteps] = []  # as read
        self._corrected: list[np.ndarray] = []
        self._deltas: list[_Delta] = []

    @property
    def is_unbroken(self) -> bool:
        has_gap = any(steps.gap_age_s is not None for steps in self.steps)
        return not has_gap and self.steps[-1].dt_s.sum() < _LONGEST_FRAME_PERIOD_S

    def add(self, steps: ImuSteps) -> None:
        """Integrate on to one more frame."""
        self.steps.append(steps)
        self._corrected.append(self._correct(self._noise.habits.bridged(steps)))
        self._integrate(self._corrected[-1], steps.gap_age_s)
        pim = self.pim
        self._deltas.append(
            _Delta(pim.deltaTij(), pim.deltaRij().matrix(), pim.deltaPij(), pim.deltaVij())
        )

    def midway_sigmas(self) -> np.ndarray:
        """(6,) of the attitude and the position halfway, if both ends are held.

        The attitude's error is then a Brownian bridge, and the position's the double integral of
        one. Most of either is one bump, which all the frames on the way share.
        """
        span_s = self.pim.deltaTij()
        return (self.densities * np.sqrt([span_s / 4, span_s**3 / 48])).repeat(3)

    def frame_rows(self, number: int) -> np.ndarray:
        """Without their stamps and rates. The last frame is keyframe `number`."""
        rows, end = np.zeros(len(self._deltas), FRAME_ROW), self._deltas[-1]
        rows["keyframe"][-1], rows["gamma"][-1], rows["gamma_end"][-1] = (
            number,
            np.eye(3),
            np.eye(3),
        )
        if deltas := self._deltas[:-1]:
            between, t_s = rows[:-1], np.array([delta.dt_s for delta in deltas])
            between["keyframe"], between["share"] = number - 1, t_s / end.dt_s
            between["off_chord_s2"] = t_s * (t_s - end.dt_s) / 2
            between["off_chord_m"] = (
                [delta.alpha for delta in deltas]
                - np.outer(between["share"], end.alpha)
                + np.outer(between["off_chord_s2"], self._bias[:3])
            )
            between["off_chord_m_s"] = [d.beta for d in deltas] - np.outer(
                between["share"], end.beta
            )
            between["gamma"], between["gamma_end"] = [delta.gamma for delta in deltas], end.gamma
            by_entries = self.jacobians[0][:, :6]
            between["by_entries"] = (
                by_entries[:-1] - between["share"][:, None, None] * by_entries[-1]
            )
            between["entries"] = self.matrix_entries
        sums = np.array([steps[:, _DT] @ steps for steps in self._corrected])
        spans_s = np.diff([0.0, *(delta.dt_s for delta in self._deltas)])
        rows["accel_m_s2"] = sums[:, _ACCEL] / spans_s[:, None] - self._bias[:3]
        return rows

    def rates(self, before: ImuSteps) -> tuple[np.ndarray, np.ndarray]:
        """The angular velocity and acceleration (F + 1, 3) at the keyframe and at each frame.

        Each is a line fitted to the readings around it; `before` holds those up to the keyframe.
        """
        every = [self._correct(before), *self._corrected]
        corrected = np.concatenate(every)
        dt_s, gyro = corrected[:, _DT], corrected[:, _GYRO] - self._bias[3:]
        ends_s = dt_s.cumsum()
        at_frames = np.cumsum([*map(len, every)]) - 1
        lag_s = ends_s - dt_s / 2 - ends_s[at_frames, None]
        span_s = max(_RATE_SPAN_S, float(np.sort(dt_s)[len(dt_s) * 3 // 4]))
        weight = dt_s * np.exp(-0.5 * (lag_s / span_s) ** 2) + 1e-300
        weight /= weight.sum(1, keepdims=True)
        mean_lag_s = (weight * lag_s).sum(1, keepdims=True)
        lag_s -= mean_lag_s
        spread_s2 = (weight * lag_s**2).sum(1, keepdims=True) + (span_s / 10) ** 2
        slope = weight * lag_s @ gyro / spread_s2
        return weight @ gyro - slope * mean_lag_s, slope

    @cached_property
    def jacobians(self) -> tuple[np.ndarray, np.ndarray]:
        """How θ, α and β at each frame, in the keyframe's axes, follow the readings.

        First by the entries of the two matrices (F, 9, 15), then by a constant added to the gyro's
        and the accelerometer's readings (F, 9, 6). Ask only when the last frame has been added.
        """
        read = np.concatenate([(steps.gyro_rad_s, steps.accel_m_s2) for steps in self.steps], 1)
        ends = np.cumsum([len(steps.dt_s) for steps in self.steps])
        J = _slopes_by_readings(read, np.concatenate(self._corrected), self._bias, ends)
        return J[..., :15], J[..., 15:]

    def _correct(self, steps: ImuSteps) -> np.ndarray:
        """(n, 10), in the order of the columns below."""
        readings = steps.dt_s, steps.gyro_rad_s, steps.accel_m_s2
        return _corrected(*readings, self._matrices, self._bias)

    def _integrate(self, corrected: np.ndarray, gap_age_s: np.ndarray | None) -> None:
        columns = corrected[:, _TURNED_ACCEL], corrected[:, _GYRO], corrected[:, _DT].tolist()
        readings, integrate = zip(*columns, strict=True), self.pim.integrateMeasurement
        if gap_age_s is None:
            for reading in readings:
                integrate(*reading)
            return
        for reading, age_s in zip(readings, gap_age_s, strict=True):
            self._noise.set_gap_age(age_s)
            integrate(*reading)
        self._noise.set_gap_age(0.0)


@kernel
def _corrected(
    dt_s: np.ndarray, gyro: np.ndarray, accel: np.ndarray, matrices: np.ndarray, bias: np.ndarray
) -> np.ndarray:
    """`matrices` (3, 3, 3) are the gyro's, the accelerometer's and that between them.

    GTSAM holds the attitude over a step; turning the force by half the step mends that.
    """
    result = np.empty((len(dt_s), 10))
    for n in range(len(dt_s)):
        force = turned(axes_of(matrices, 1), row_of(accel, n))
        felt = plus(row_of(gyro, n), -1.0, turned(axes_of(matrices, 2), force))
        rate = turned(axes_of(matrices, 0), felt)
        turning = cross(plus(rate, -1.0, vector_of(bias, 3)), plus(force, -1.0, vector_of(bias, 0)))
        set_row(result, n, rate, 0)
        set_row(result, n, force, 3)
        set_row(result, n, plus(force, dt_s[n] / 2, turning), 6)
        result[n, _DT] = dt_s[n]
    return result


@kernel
def _slopes_by_readings(
    read: np.ndarray, corrected: np.ndarray, bias: np.ndarray, ends: np.ndarray
) -> np.ndarray:
    """(F, 9, 21) of θ, α and β by the `_ERRORS`, after the steps `ends` (F,).

    `read` (2, n, 3) holds the gyro's and the accelerometer's readings before their correction.
    """
    J, result = np.zeros((9, len(_ERRORS))), np.empty((len(ends), 9, len(_ERRORS)))
    R, frame = exp_turn(ZERO), 0
    for n in range(len(corrected)):
        dt_s = corrected[n, _DT]
        half = exp_turn(scaled(dt_s / 2, plus(row_of(corrected, n), -1.0, vector_of(bias, 3))))
        midway = composed(R, half)
        R, force = composed(midway, half), turned(midway, row_of(read[1], n))
        for k in range(len(_ERRORS)):
            sensor, axis, source = _ERRORS[k, 0], _ERRORS[k, 1], _ERRORS[k, 2]
            gained = scaled(dt_s * (read[sensor, n, source] if source >= 0 else 1.0), midway[axis])
            theta, alpha, beta = column_of(J, 0, k), column_of(J, 3, k), column_of(J, 6, k)
            if sensor == 0:
                set_column(J, 0, k, plus(theta, 1.0, gained))
                gained = scaled(dt_s, cross(plus(theta, 0.5, gained), force))
            set_column(J, 3, k, plus(alpha, dt_s, plus(beta, 0.5, gained)))
            set_column(J, 6, k, plus(beta, 1.0, gained))
        if n + 1 == ends[frame]:
            for row in range(9):
                for k in range(len(_ERRORS)):
                    result[frame, row, k] = J[row, k]
            frame += 1
    return result
