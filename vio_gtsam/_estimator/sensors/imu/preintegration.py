"""The IMU's motion from a keyframe to each of the frames after it."""

from dataclasses import dataclass, replace
from functools import cached_property

import gtsam
import numpy as np

from vio_gtsam._estimator.graph.measurements import FRAME_ROW, ImuSteps
from vio_gtsam._estimator.sensors.imu.noise import ImuNoiseModel
from vio_gtsam._factors.imu import GYRO_ENTRIES
from vio_gtsam._geometry import exp_so3, rotated, skew
from vio_gtsam.sensors import ImuIntrinsics

_LONGEST_FRAME_PERIOD_S = 0.5
_RATE_SPAN_S = 0.01  # the rate at a frame is fitted over about this time, against vibration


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
        self._noise, self._bias, self._intrinsics = noise, bias.vector(), intrinsics
        self.densities, self.matrix_entries = noise.densities, matrix_entries
        self.pim = gtsam.PreintegratedCombinedMeasurements(noise.params, bias)
        self.steps: list[ImuSteps] = []  # as read
        self._corrected: list[ImuSteps] = []
        self._deltas: list[_Delta] = []

    @property
    def is_unbroken(self) -> bool:
        has_gap = any(steps.gap_age_s is not None for steps in self.steps)
        return not has_gap and self.steps[-1].dt_s.sum() < _LONGEST_FRAME_PERIOD_S

    def add(self, steps: ImuSteps) -> None:
        """Integrate on to one more frame."""
        self.steps.append(steps)
        self._corrected.append(self._correct(self._noise.habits.bridged(steps)))
        self._integrate(self._corrected[-1])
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
        for row, steps in zip(rows["accel_m_s2"], self._corrected, strict=True):
            row[:] = steps.dt_s @ steps.accel_m_s2 / steps.dt_s.sum() - self._bias[:3]
        return rows

    def rates(self, before: ImuSteps) -> tuple[np.ndarray, np.ndarray]:
        """The angular velocity and acceleration (F + 1, 3) at the keyframe and at each frame.

        Each is a line fitted to the readings around it; `before` holds those up to the keyframe.
        """
        every = [self._correct(before), *self._corrected]
        dt_s = np.concatenate([steps.dt_s for steps in every])
        gyro = np.concatenate([steps.gyro_rad_s for steps in every]) - self._bias[3:]
        ends_s = dt_s.cumsum()
        at_frames = np.cumsum([len(steps.dt_s) for steps in every]) - 1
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
        dt_s = np.concatenate([steps.dt_s for steps in self.steps])[:, None, None]
        gyro = np.concatenate([steps.gyro_rad_s for steps in self.steps])
        accel = np.concatenate([steps.accel_m_s2 for steps in self.steps])
        turns = (np.concatenate([s.gyro_rad_s for s in self._corrected]) - self._bias[3:]) * dt_s[
            :, 0
        ]
        frame = np.repeat(range(len(self.steps)), [len(steps.dt_s) for steps in self.steps])
        turned = turns.cumsum(0) - turns
        since_frame = turned - turned[frame.searchsorted(frame)] + turns / 2
        gammas = np.array([np.eye(3), *(delta.gamma for delta in self._deltas[:-1])])
        R = gammas[frame] @ exp_so3(since_frame)

        rows, columns = GYRO_ENTRIES
        by_gyro = np.dstack([R[:, :, rows] * gyro[:, None, columns], R])
        by_accel = np.dstack([(R[..., None] * accel[:, None, None]).reshape(-1, 3, 9), R])
        theta = (by_gyro * dt_s).cumsum(0)
        tilting = -skew(rotated(R, accel)) @ (theta - by_gyro * dt_s / 2)
        force = np.concatenate([tilting, by_accel], axis=2) * dt_s
        beta = force.cumsum(0)
        alpha = ((beta - force / 2) * dt_s).cumsum(0)
        last = frame.searchsorted(range(len(self.steps)), "right") - 1
        J = np.zeros((len(last), 9, 21))
        J[:, :3, :9], J[:, 3:6], J[:, 6:] = theta[last], alpha[last], beta[last]
        return np.dstack([J[..., :6], J[..., 9:18]]), np.dstack([J[..., 6:9], J[..., 18:]])

    def _correct(self, steps: ImuSteps) -> ImuSteps:
        intrinsics = self._intrinsics
        accel = steps.accel_m_s2 @ intrinsics.accel_matrix.T
        gyro = (steps.gyro_rad_s - accel @ intrinsics.gyro_by_accel.T) @ intrinsics.gyro_matrix.T
        return replace(steps, gyro_rad_s=gyro, accel_m_s2=accel)

    def _integrate(self, steps: ImuSteps) -> None:
        # GTSAM holds the attitude over a step; turning the force by half the step mends that.
        half_turn = (steps.gyro_rad_s - self._bias[3:]) * (steps.dt_s[:, None] / 2)
        accel = steps.accel_m_s2 + rotated(skew(half_turn), steps.accel_m_s2 - self._bias[:3])
        readings = zip(accel, steps.gyro_rad_s, steps.dt_s.tolist(), strict=True)
        integrate = self.pim.integrateMeasurement
        if steps.gap_age_s is None:
            for reading in readings:
                integrate(*reading)
            return
        for reading, age_s in zip(readings, steps.gap_age_s, strict=True):
            self._noise.set_gap_age(age_s)
            integrate(*reading)
        self._noise.set_gap_age(0.0)
