"""The state at the IMU's rate. It needs nothing of the smoother but its newest keyframe."""

import threading
from array import array
from bisect import bisect_left, bisect_right
from dataclasses import dataclass, replace
from typing import NamedTuple

import gtsam
import numpy as np

from vio_gtsam._estimator.sensors.imu.buffer import LONGEST_BURST_PAUSE_NS, LONGEST_PAUSE_NS
from vio_gtsam._estimator.sensors.imu.gaps import unseen_variances
from vio_gtsam._geometry import GRAVITY_M_S2, skew
from vio_gtsam.sensors import ImuIntrinsics, ImuNoise, ImuSamples, State

_GAP_STEPS = 16
_USUAL_PERIOD_S = 0.005
_IDENTITY_3, _IDENTITY_15 = np.eye(3), np.eye(15)


@dataclass(frozen=True)
class Anchor:
    """A keyframe in the world frame, with all that is needed to integrate on from it."""

    state: State
    offset_ns: int  # t_imu = t_cam + offset
    covariance: np.ndarray  # (15, 15): rotation, position and velocity in body axes, b_a, b_g
    noise: ImuNoise
    intrinsics: ImuIntrinsics

    def shifted(self, by_ns: int) -> "Anchor":
        return replace(self, state=replace(self.state, t_ns=self.state.t_ns + by_ns))


class Prediction(NamedTuple):
    state: State
    covariance: np.ndarray  # (15, 15), as an anchor's
    gyro_rad_s: np.ndarray  # (3,) without its bias
    gyro_variance: float  # of that one reading

    def pose_covariance(self) -> np.ndarray:
        """(6, 6): x, y, z, then rotation about the world's axes."""
        return in_ros_order(self.covariance[:6, :6], self.state.T_world_body)


def in_ros_order(pose_covariance: np.ndarray, T_world_body: np.ndarray) -> np.ndarray:
    """From a Pose3 tangent to x, y, z and rotation about the world's axes."""
    to_ros = np.zeros((6, 6))
    to_ros[:3, 3:] = to_ros[3:, :3] = T_world_body[:3, :3]
    return to_ros @ pose_covariance @ to_ros.T


class Propagator:
    """Each sample is integrated once for each anchor. Any thread may call it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._t_ns, self._readings = array("q"), array("d")  # gyro and accelerometer, by rows
        self._integrals: list[_Integral] = []  # from the newest anchor, then from the one before

    def add(self, samples: ImuSamples) -> None:
        """Finite samples, in time order among themselves."""
        stamps = samples.t_ns.tolist()
        readings = np.concatenate([samples.gyro_rad_s, samples.accel_m_s2], axis=1)
        with self._lock:
            if not self._t_ns or stamps[0] > self._t_ns[-1]:
                self._t_ns.extend(stamps)
                self._readings.frombytes(readings.tobytes())
            else:
                self._sort_in(stamps, readings)
            if self._t_ns[0] < stamps[0] - LONGEST_PAUSE_NS:
                self._forget_before(stamps[0] - LONGEST_PAUSE_NS)

    def start_from(self, anchor: Anchor | None) -> None:
        """None while there is no estimate."""
        newest = [_Integral(anchor)] if anchor else []
        with self._lock:
            self._integrals = newest and newest + self._integrals[:1]
            if self._integrals:
                self._forget_before(self._integrals[-1].start.t_ns)

    def at(self, t_ns: int, on_imu_clock: bool = False) -> Prediction | None:
        """None before the last two anchors, and too long after them."""
        with self._lock:
            for integral in self._integrals if self._t_ns else ():
                t_imu_ns = t_ns if on_imu_clock else t_ns + integral.anchor.offset_ns
                if 0 <= t_imu_ns - integral.start.t_ns < LONGEST_PAUSE_NS:
                    return self._predict(integral, t_ns, t_imu_ns)
        return None

    def _predict(self, integral: "_Integral", t_ns: int, t_imu_ns: int) -> Prediction:
        """What lies beyond the last sample used is not kept, since the next one may change it."""
        row = bisect_right(self._t_ns, t_imu_ns) - 1
        point = integral.start if t_imu_ns < integral.reached.t_ns else integral.reached
        if row >= 0 and self._t_ns[row] > point.t_ns:
            point = integral.reached = self._advance(integral, point, self._t_ns[row])
        if t_imu_ns > point.t_ns:
            point = self._advance(integral, point, t_imu_ns)
        known = integral.anchor.state
        T, v = point.motion.pose().matrix(), point.motion.velocity()
        biases = known.gyro_bias_rad_s.copy(), known.accel_bias_m_s2.copy()
        reading, pause_ns = self._reading_at(row, t_imu_ns)
        gyro = integral.correction[:3] @ reading - known.gyro_bias_rad_s
        period_s = (self._t_ns[row] - self._t_ns[row - 1]) * 1e-9 if row > 0 else _USUAL_PERIOD_S
        variance = integral.variances[0] / max(period_s, _USUAL_PERIOD_S / 10)
        if pause_ns > LONGEST_BURST_PAUSE_NS:
            variance += unseen_variances(pause_ns * 1e-9)[0] / _USUAL_PERIOD_S
        return Prediction(State(t_ns, T, v, *biases), point.covariance, gyro, variance)

    def _advance(self, integral: "_Integral", point: "_Point", to_ns: int) -> "_Point":
        t_ns, row = point.t_ns, bisect_right(self._t_ns, point.t_ns) - 1
        while t_ns < to_ns:
            end_ns = min(self._t_ns[row + 1], to_ns) if row + 1 < len(self._t_ns) else to_ns
            reading, pause_ns = self._reading_at(row, (t_ns + end_ns) // 2)
            integral.add(reading, (end_ns - t_ns) * 1e-9, pause_ns)
            t_ns, row = end_ns, row + 1
        return integral.applied_to(point, to_ns)

    def _reading_at(self, row: int, t_ns: int) -> tuple[np.ndarray, int]:
        """After the sample `row`; and the length of the pause between samples that it lies in."""
        pair = np.array(self._readings[6 * max(row, 0) : 6 * (max(row, 0) + 2)])
        age_ns = t_ns - self._t_ns[max(row, 0)]
        if len(pair) == 6 or age_ns <= 0:
            return pair[:6], abs(age_ns)
        pause_ns = self._t_ns[row + 1] - self._t_ns[row]
        return pair[:6] + (pair[6:] - pair[:6]) * (age_ns / pause_ns), pause_ns

    def _sort_in(self, stamps: list[int], readings: np.ndarray) -> None:
        for t_ns, reading in zip(stamps, readings, strict=True):
            row = bisect_left(self._t_ns, t_ns)
            if row == len(self._t_ns) or self._t_ns[row] != t_ns:
                self._t_ns.insert(row, t_ns)
                self._readings[6 * row : 6 * row] = array("d", reading)
        for integral in self._integrals:
            if stamps[0] < integral.reached.t_ns:
                integral.reached = integral.start

    def _forget_before(self, t_ns: int) -> None:
        old = max(bisect_right(self._t_ns, t_ns) - 1, 0)
        del self._t_ns[:old], self._readings[: 6 * old]


class _Point(NamedTuple):
    t_ns: int  # by the IMU's clock
    motion: gtsam.NavState
    covariance: np.ndarray  # (15, 15)


class _Integral:
    """GTSAM's preintegration for one anchor, and how far it has come."""

    def __init__(self, anchor: Anchor) -> None:
        state, noise, intrinsics = anchor.state, anchor.noise, anchor.intrinsics
        motion = gtsam.NavState(gtsam.Pose3(state.T_world_body), state.v_world_m_s)
        self.anchor = anchor
        self.start = self.reached = _Point(state.t_ns + anchor.offset_ns, motion, anchor.covariance)
        self.variances = np.square([noise.gyro_noise_density, noise.accel_noise_density])
        self.correction = np.zeros((6, 6))  # of a reading
        self.correction[:3, :3] = intrinsics.gyro_matrix
        self.correction[3:, 3:] = intrinsics.accel_matrix
        by_accel = intrinsics.gyro_by_accel @ intrinsics.accel_matrix
        self.correction[:3, 3:] = -intrinsics.gyro_matrix @ by_accel
        walks = np.repeat([0.0, noise.accel_random_walk, noise.gyro_random_walk], [9, 3, 3])
        self._walk_variances = np.diag(walks**2)
        self._bias = gtsam.imuBias.ConstantBias(state.accel_bias_m_s2, state.gyro_bias_rad_s)
        self._params = gtsam.PreintegrationParams.MakeSharedU(GRAVITY_M_S2)
        self._params.setIntegrationCovariance(np.zeros((3, 3)))
        self._set_variances(self.variances)
        self._pim = gtsam.PreintegratedImuMeasurements(self._params, self._bias)
        self._by_motion, self._by_bias = np.zeros((9, 9), order="F"), np.zeros((9, 6), order="F")

    def add(self, reading: np.ndarray, dt_s: float, pause_ns: int) -> None:
        is_gap, known = pause_ns > LONGEST_BURST_PAUSE_NS, self.anchor.state
        steps, reading = _GAP_STEPS if is_gap else 1, self.correction @ reading
        gyro, accel, dt_s = reading[:3], reading[3:], dt_s / steps
        # GTSAM holds the attitude over a step; turning the force by half the step mends that.
        turning = skew(gyro - known.gyro_bias_rad_s) @ (accel - known.accel_bias_m_s2)
        if is_gap:
            self._set_variances(self.variances + unseen_variances(pause_ns * 1e-9))
        for _ in range(steps):
            self._pim.integrateMeasurement(accel + turning * (dt_s / 2), gyro, dt_s)
        if is_gap:
            self._set_variances(self.variances)

    def applied_to(self, point: _Point, t_ns: int) -> _Point:
        """The point, moved by what has been added since the last call."""
        pim, jacobian = self._pim, _IDENTITY_15.copy()
        motion = pim.predict(point.motion, self._bias, self._by_motion, self._by_bias)
        jacobian[:9, :9], jacobian[:9, 9:] = self._by_motion, self._by_bias
        covariance = jacobian @ point.covariance @ jacobian.T
        covariance += self._walk_variances * pim.deltaTij()
        covariance[:9, :9] += pim.residualCovariance()
        pim.resetIntegration()
        return _Point(t_ns, motion, covariance)

    def _set_variances(self, variances: np.ndarray) -> None:
        self._params.setGyroscopeCovariance(variances[0] * _IDENTITY_3)
        self._params.setAccelerometerCovariance(variances[1] * _IDENTITY_3)
