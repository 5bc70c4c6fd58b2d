"""One result of the smoother, and all that is read from it in the world frame."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import gtsam
import numpy as np

from vio_gtsam._estimator.graph.graph import Graph
from vio_gtsam._estimator.graph.measurements import Frame, Keyframe
from vio_gtsam._estimator.graph.variables import Covariance, Datum, TangentPlane
from vio_gtsam._estimator.results import EarthPose, Estimate, Landmarks, Status
from vio_gtsam._estimator.sensors.imu.preintegration import Preintegration
from vio_gtsam._estimator.sensors.imu.propagation import in_ros_order
from vio_gtsam._factors import keys
from vio_gtsam._factors.priors import nullspace
from vio_gtsam._factors.vectors import (
    column_of,
    columns_of,
    composed,
    plus,
    scaled,
    set_column,
    transposed_axes,
    turned,
    vector_of,
)
from vio_gtsam._geometry import moved
from vio_gtsam._jit import kernel
from vio_gtsam.sensors import State

_STILL = np.zeros(3)


@dataclass(frozen=True)
class FinishedKeyframe:
    """A keyframe as it leaves the window: when it is marginalised, on a loss, or at the end.

    While the camera hovers, recent keyframes leave before older ones. Each start numbers from 0.
    """

    keyframe: Keyframe  # with the pixels and the IMU samples since the one before
    state: State
    covariance: np.ndarray  # (6, 6) of the pose in the world, in ROS order
    landmarks: Landmarks  # the well-triangulated of those that it saw
    solution: "Solution"  # the last that held it, with its neighbours and their joint covariance


Listener = Callable[[FinishedKeyframe], None]


class _Carried(NamedTuple):
    """A pose that the IMU has carried on from the newest keyframe, as GTSAM predicts it."""

    T_local_body: np.ndarray
    by_motion: np.ndarray  # (9, 9)
    by_bias: np.ndarray  # (9, 6)
    noise: np.ndarray  # (15, 15)
    R_local_keyframe: np.ndarray


class _FromDatum:
    """The window as it is seen from a datum."""

    def __init__(
        self, datum: Datum, values: gtsam.Values, covariance: np.ndarray, lag_m: np.ndarray
    ) -> None:
        """`covariance` (19, 19) is of the newest state and the datum."""
        self.T_datum_local, self.covariance = datum.T_datum_local(values), covariance
        self.T_datum_local[:3, 3] += lag_m
        self._pivot_m, self._tied, self._lag_m = datum.pivot_m(values), datum.tied, lag_m

    def by_datum(self, T_local_body: np.ndarray, v_local: np.ndarray = _STILL) -> np.ndarray:
        """(9, 4) of a pose's tangent and a velocity."""
        return -nullspace(T_local_body, v_local, self._pivot_m) * self._tied

    def pose_covariance(self, carried: _Carried) -> np.ndarray:
        """(6, 6) in ROS order."""
        datum = self.T_datum_local, self._pivot_m, self._tied, self._lag_m
        return _pose_covariance(*carried, *datum, self.covariance)


@kernel
def _pose_covariance(
    T_local_body: np.ndarray,
    by_motion: np.ndarray,
    by_bias: np.ndarray,
    noise: np.ndarray,
    R_local_keyframe: np.ndarray,
    T_datum_local: np.ndarray,
    pivot_m: np.ndarray,
    tied: np.ndarray,
    lag_m: np.ndarray,
    covariance: np.ndarray,
) -> np.ndarray:
    """The Jacobian's columns are of the state (15), the datum (4) and the IMU's noise (6)."""
    R_datum_local, keyframe_axes = columns_of(T_datum_local), columns_of(R_local_keyframe)
    axes, J = composed(R_datum_local, columns_of(T_local_body)), np.zeros((6, 25))
    for part in 0, 3:  # a tangent has the rotation first, and ROS has it second
        for k in range(6):
            set_column(J, 3 - part, k, turned(axes, column_of(by_motion, part, k)))
            set_column(J, 3 - part, 9 + k, turned(axes, column_of(by_bias, part, k)))
        by_body_velocity = columns_of(by_motion[part:, 6:])  # as a NavState's tangent has it
        for k in range(3):
            in_body = transposed_axes(keyframe_axes)[k]
            set_column(J, 3 - part, 6 + k, turned(axes, turned(by_body_velocity, in_body)))
            set_column(J, 3 - part, 19 + part + k, axes[k])
    lever_m = turned(
        R_datum_local, plus(column_of(T_local_body, 0, 3), -1.0, vector_of(pivot_m, 0))
    )
    J[0, 15], J[1, 15], J[5, 15] = lever_m[1] * tied[0], -lever_m[0] * tied[0], -1.0 * tied[0]
    for k in range(3):
        set_column(J, 0, 16 + k, scaled(-1.0 * tied[1 + k], R_datum_local[k]))

    result = np.zeros((6, 6))
    for row in range(6):
        for k in range(25):
            weighted = 0.0
            for m in range(19) if k < 19 else range(19, 25):
                weighted += J[row, m] * (covariance[k, m] if k < 19 else noise[k - 19, m - 19])
            for column in range(row + 1):
                result[row, column] += weighted * J[column, k]
        for column in range(row + 1):
            result[row, column] += lag_m[row] * lag_m[column] if row < 3 else 0.0
            result[column, row] = result[row, column]
    return result


class Solution:
    def __init__(
        self, graph: Graph, world: Datum, covariance: Covariance, lag_m: np.ndarray
    ) -> None:
        self.keyframes = {keyframe.number: keyframe for keyframe in graph.measurements.keyframes}
        self.values, self.covariance = graph.variables.values, covariance
        newest, noise = graph.newest.number, graph.imu.noise.as_estimated()
        self.calibration = graph.calibration.estimate(covariance, graph.newest.frame.t_ns, noise)
        self._fit, self._inliers = graph.vision.tested, graph.vision.inliers
        self._motion, self._bias = graph.variables.motion(newest), graph.variables.bias(newest)
        self.speed_sigma_m_s = covariance.speed_sigma_m_s

        def view(datum: Datum, lag_m: np.ndarray = _STILL, factor: float = 1.0) -> _FromDatum:
            joint = factor * covariance.of(*keys.state(newest), datum.key)
            return _FromDatum(datum, self.values, joint, lag_m)

        self._R_local_body = self._motion.attitude().matrix()
        self._world = view(world, lag_m, graph.vision.overconfidence)
        self._earth: tuple[TangentPlane, _FromDatum] | None = None
        for earth in filter(None, (sensor.earth() for sensor in graph.sensors)):
            seen = view(earth)
            self._earth = earth.plane_at(moved(seen.T_datum_local, self._motion.position())), seen
        self.T_world_local = self._world.T_datum_local

    def state(self, number: int) -> State:
        pose, velocity, bias = keys.state(number)
        motion = gtsam.NavState(self.values.atPose3(pose), self.values.atVector(velocity))
        t_ns = self.keyframes[number].frame.t_ns
        return self._in_world(t_ns, motion, self.values.atConstantBias(bias))

    def landmarks(self) -> Landmarks:
        if not self._fit:
            return Landmarks(np.empty(0, np.int64), np.empty((0, 3)))
        track_id, p_local = self._fit.well_triangulated()
        return Landmarks(track_id, moved(self.T_world_local, p_local))

    def estimate(self, frame: Frame, status: Status, preintegration: Preintegration) -> Estimate:
        """The IMU carries the newest keyframe on to the frame."""
        by_motion, by_bias = np.zeros((9, 9), order="F"), np.zeros((9, 6), order="F")
        motion = preintegration.pim.predict(self._motion, self._bias, by_motion, by_bias)
        T_local_body, noise = motion.pose().matrix(), preintegration.pim.residualCovariance()
        carried, earth = _Carried(T_local_body, by_motion, by_bias, noise, self._R_local_body), None
        if self._earth:
            tangent, view = self._earth
            T, covariance = view.T_datum_local @ T_local_body, view.pose_covariance(carried)
            earth = EarthPose(*tangent.geodetic(T[:3, 3]), T[:3, :3], covariance[:3, :3])
        return Estimate(
            frame.t_ns,
            status,
            self._in_world(frame.t_ns, motion, self._bias),
            self._world.pose_covariance(carried),
            tracks=frame.tracks,
            inliers=self._inliers,
            earth=earth,
        )

    def newest_covariance(self) -> np.ndarray:
        """(15, 15): rotation, position and velocity in body axes, then both biases."""
        T, jacobian = self._motion.pose().matrix(), np.eye(15, 19)
        jacobian[:9, 15:] = self._world.by_datum(T, self._motion.velocity())
        jacobian[6:9] = T[:3, :3].T @ jacobian[6:9]
        return jacobian @ self._world.covariance @ jacobian.T

    def finished(self, number: int) -> FinishedKeyframe:
        keyframe, state, pose = self.keyframes[number], self.state(number), keys.pose(number)
        by_world = self._world.by_datum(self.values.atPose3(pose).matrix())[:6]
        jacobian = np.hstack([np.eye(6), by_world])
        in_body = jacobian @ self.covariance.of(pose, keys.WORLD) @ jacobian.T
        every, lately = self.landmarks(), keyframe.frames[-1 - len(keyframe.frame.idle) :]
        ids = [every.track_id[:0], *(seen.track_id for f in lately for seen in f.features)]
        seen = np.isin(every.track_id, np.concatenate(ids))
        landmarks = Landmarks(every.track_id[seen], every.p_world_m[seen])
        covariance = in_ros_order(in_body, state.T_world_body)
        return FinishedKeyframe(keyframe, state, covariance, landmarks, self)

    def _in_world(
        self, t_ns: int, motion: gtsam.NavState, bias: gtsam.imuBias.ConstantBias
    ) -> State:
        T = self.T_world_local
        v_world = T[:3, :3] @ motion.velocity()
        return State(
            t_ns, T @ motion.pose().matrix(), v_world, bias.gyroscope(), bias.accelerometer()
        )
