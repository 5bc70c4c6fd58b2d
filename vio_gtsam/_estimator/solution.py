"""One result of the smoother, and all that is read from it in the world frame."""

from collections.abc import Callable
from dataclasses import dataclass

import gtsam
import numpy as np

from vio_gtsam._estimator.graph.gauge import Gauge
from vio_gtsam._estimator.graph.graph import Graph
from vio_gtsam._estimator.graph.measurements import Keyframe
from vio_gtsam._estimator.graph.variables import Covariance
from vio_gtsam._estimator.results import Landmarks
from vio_gtsam._estimator.sensors.imu.preintegration import Preintegration
from vio_gtsam._estimator.sensors.imu.propagation import in_ros_order
from vio_gtsam._estimator.sensors.vision.triangulation import TrackFit
from vio_gtsam._factors import keys
from vio_gtsam._factors.priors import nullspace
from vio_gtsam.sensors import State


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


class Solution:
    def __init__(self, graph: Graph, gauge: Gauge, fit: TrackFit, covariance: Covariance) -> None:
        self.keyframes = {keyframe.number: keyframe for keyframe in graph.measurements.keyframes}
        self.values, self.covariance = graph.variables.values, covariance
        t_ns, noise = graph.newest.frame.t_ns, graph.imu_noise.as_estimated()
        self.calibration = graph.calibration.estimate(graph.variables, covariance, t_ns, noise)
        self.T_world_local = gauge.T_world_local(self.values)
        self._fit, self._pivot_m, self._tied = fit, gauge.pivot_m(self.values), gauge.tied

        newest = graph.newest.number
        self.velocity_covariance = covariance.of(keys.velocity(newest))
        self._motion, self._bias = graph.variables.motion(newest), graph.variables.bias(newest)
        self._newest_covariance = covariance.of(*keys.state(newest), keys.WORLD)

    def state(self, number: int) -> State:
        pose, velocity, bias = keys.state(number)
        motion = gtsam.NavState(self.values.atPose3(pose), self.values.atVector(velocity))
        t_ns = self.keyframes[number].frame.t_ns
        return self._in_world(t_ns, motion, self.values.atConstantBias(bias))

    def landmarks(self) -> Landmarks:
        track_id, p_local = self._fit.well_triangulated()
        T = self.T_world_local
        return Landmarks(track_id, p_local @ T[:3, :3].T + T[:3, 3])

    def predict(self, t_ns: int, preintegration: Preintegration) -> tuple[State, np.ndarray]:
        """The state after the newest keyframe, and its pose covariance (6, 6) in ROS order."""
        by_motion, by_bias = np.zeros((9, 9), order="F"), np.zeros((9, 6), order="F")
        motion = preintegration.pim.predict(self._motion, self._bias, by_motion, by_bias)
        # A NavState's tangent has the velocity in body axes.
        by_velocity = by_motion[:6, 6:] @ self._motion.attitude().matrix().T
        by_world = self._pose_by_world(motion.pose().matrix())
        jacobian = np.concatenate([by_motion[:6, :6], by_velocity, by_bias[:6], by_world], axis=1)
        in_body = jacobian @ self._newest_covariance @ jacobian.T
        in_body += preintegration.pim.residualCovariance()[:6, :6]
        state = self._in_world(t_ns, motion, self._bias)
        return state, in_ros_order(in_body, state)

    def newest_covariance(self) -> np.ndarray:
        """(15, 15): rotation, position and velocity in body axes, then both biases."""
        T, jacobian = self._motion.pose().matrix(), np.eye(15, 19)
        jacobian[:9, 15:] = -nullspace(T, self._motion.velocity(), self._pivot_m) * self._tied
        jacobian[6:9] = T[:3, :3].T @ jacobian[6:9]
        return jacobian @ self._newest_covariance @ jacobian.T

    def finished(self, number: int) -> FinishedKeyframe:
        keyframe, state, pose = self.keyframes[number], self.state(number), keys.pose(number)
        jacobian = np.hstack([np.eye(6), self._pose_by_world(self.values.atPose3(pose).matrix())])
        in_body = jacobian @ self.covariance.of(pose, keys.WORLD) @ jacobian.T
        every = self.landmarks()
        seen = np.isin(every.track_id, keyframe.frame.features[0].track_id)
        landmarks = Landmarks(every.track_id[seen], every.p_world_m[seen])
        return FinishedKeyframe(keyframe, state, in_ros_order(in_body, state), landmarks, self)

    def _pose_by_world(self, T_local_body: np.ndarray) -> np.ndarray:
        """(6, 4). Where nothing ties the two frames, covariances stay local."""
        return -nullspace(T_local_body, np.zeros(3), self._pivot_m)[:6] * self._tied

    def _in_world(
        self, t_ns: int, motion: gtsam.NavState, bias: gtsam.imuBias.ConstantBias
    ) -> State:
        T = self.T_world_local
        v_world = T[:3, :3] @ motion.velocity()
        return State(
            t_ns, T @ motion.pose().matrix(), v_world, bias.gyroscope(), bias.accelerometer()
        )
