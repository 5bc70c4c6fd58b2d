"""What the node publishes. Frames follow REP 105, and units and axes REP 103."""

import time
from array import array
from typing import Any, NamedTuple

import gtsam
import numpy as np
from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus, KeyValue
from geometry_msgs.msg import PoseStamped, TransformStamped
from nav_msgs.msg import Odometry, Path
from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile
from sensor_msgs.msg import NavSatFix, NavSatStatus, PointCloud2, PointField

from vio_gtsam._estimator.results import EarthPose
from vio_gtsam._estimator.sensors.imu.propagation import Prediction
from vio_gtsam._pipeline.outputs.base_frame import base_pose, base_twist
from vio_gtsam._ros.earth import Geodetic, MapOnEarth
from vio_gtsam._ros.monitor import Report
from vio_gtsam.sensors import State

_DEPTH, _IMU_DEPTH = 10, 200
_MOST_PATH_POSES, _PATH_PERIOD_S = 400, 1.0


class FrameNames(NamedTuple):
    map: str
    odom: str
    base: str


class Diagnostics:
    def __init__(self, node: Node) -> None:
        self._node = node
        self._publisher = node.create_publisher(DiagnosticArray, "/diagnostics", _DEPTH)

    def publish(self, report: Report) -> None:
        status = DiagnosticStatus(
            level=bytes([report.level]),
            name=f"{self._node.get_name()}: odometry",
            message=report.message,
            hardware_id=self._node.get_fully_qualified_name(),
            values=[KeyValue(key=key, value=value) for key, value in report.values.items()],
        )
        message = DiagnosticArray(status=[status])
        message.header.stamp = self._node.get_clock().now().to_msg()
        self._publisher.publish(message)


class Outputs:
    """`tf_type` is TFMessage, or None if /tf is not to be published."""

    def __init__(self, node: Node, tf_type: Any | None, with_gnss: bool = False) -> None:
        self._odometry = node.create_publisher(Odometry, "~/odometry", _DEPTH)
        self._odometry_imu = node.create_publisher(Odometry, "~/odometry_imu", _IMU_DEPTH)
        self._pose_in_map = node.create_publisher(PoseStamped, "~/pose_in_map", _DEPTH)
        self._path = node.create_publisher(Path, "~/path", 1)
        self._landmarks = node.create_publisher(PointCloud2, "~/landmarks", 1)
        self._tf_type, self._tf = tf_type, tf_type and node.create_publisher(tf_type, "/tf", 100)
        self._fix = self._origin_fix = None
        if with_gnss:
            latched = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
            self._fix = node.create_publisher(NavSatFix, "~/fix", _DEPTH)
            self._origin_fix = node.create_publisher(NavSatFix, "~/origin", latched)
        self._T_map_world: np.ndarray | None = None
        self._earth: MapOnEarth | None = None
        self._origin: Geodetic | None = None
        self._frame_message, self._sample_message = Odometry(), Odometry()  # one for each thread
        self._poses: list[PoseStamped] = []
        self._keyframes, self._path_stride, self._path_sent_s = 0, 1, 0.0

    def begin(self, names: FrameNames, T_body_base: np.ndarray) -> None:
        self._names, self._T_body_base = names, T_body_base

    def wants_imu(self) -> bool:
        return self._odometry_imu.get_subscription_count() > 0

    def wants_landmarks(self) -> bool:
        return self._landmarks.get_subscription_count() > 0

    def publish_sample(self, prediction: Prediction) -> None:
        T_world_body, covariance = prediction.state.T_world_body, prediction.pose_covariance()
        self._fill(self._sample_message, prediction, T_world_body, covariance)
        self._odometry_imu.publish(self._sample_message)

    def place(self, state: State, earth: EarthPose | None, T_map_world: np.ndarray | None) -> None:
        """From an estimate, for the frames from then on. With GNSS, the map is the Earth's."""
        if not self._origin_fix:
            self._T_map_world = T_map_world
            return
        self._earth = MapOnEarth.of(earth, state.T_world_body, self._origin) if earth else None
        self._T_map_world = self._earth.T_map_world if self._earth else None
        if self._earth and not self._origin:
            self._origin = self._earth.origin
            self._origin_fix.publish(_fix(state.t_ns, self._names.map, self._origin, np.zeros(9)))

    def publish_frame(self, state: State, covariance: np.ndarray, prediction: Prediction) -> None:
        """The `prediction` gives the twist."""
        names, t_ns, message = self._names, state.t_ns, self._frame_message
        T = self._fill(message, prediction, state.T_world_body, covariance)
        self._odometry.publish(message)
        links = [(names.odom, names.base, T)]
        if self._fix and (earth := self._earth):
            self._fix.publish(_fix(t_ns, names.base, earth.place_of(T), earth.covariance_enu))
        if (T_map_world := self._T_map_world) is not None:
            self._pose_in_map.publish(_stamped_pose(t_ns, names.map, T_map_world @ T))
            links.append((names.map, names.odom, T_map_world))
        if self._tf and self._tf_type:
            transforms = [_stamped_transform(t_ns, *link) for link in links]
            self._tf.publish(self._tf_type(transforms=transforms))

    def publish_landmarks(self, t_ns: int, p_world_m: np.ndarray) -> None:
        cloud = PointCloud2(height=1, width=len(p_world_m), point_step=12, is_dense=True)
        cloud.fields = [
            PointField(name=axis, offset=4 * index, datatype=PointField.FLOAT32, count=1)
            for index, axis in enumerate("xyz")
        ]
        cloud.data = array("B", p_world_m.astype("<f4").tobytes())
        cloud.row_step = len(cloud.data)
        _set_header(cloud, t_ns, self._names.odom)
        self._landmarks.publish(cloud)

    def _fill(
        self, message: Any, prediction: Prediction, T_world_body: np.ndarray, covariance: np.ndarray
    ) -> np.ndarray:
        """The pose is in the odom frame, and the twist in the base's. Returns T_world_base."""
        T, covariance = base_pose(T_world_body, covariance, self._T_body_base)
        twist, twist_covariance = base_twist(prediction, self._T_body_base)
        _set_header(message, prediction.state.t_ns, self._names.odom)
        message.child_frame_id = self._names.base
        _set_pose(message.pose.pose.position, message.pose.pose.orientation, T)
        v, w = message.twist.twist.linear, message.twist.twist.angular
        v.x, v.y, v.z, w.x, w.y, w.z = twist.tolist()
        message.pose.covariance = ((covariance + covariance.T) / 2).ravel()
        message.twist.covariance = ((twist_covariance + twist_covariance.T) / 2).ravel()
        return T

    def extend_path(self, keyframe: State) -> None:
        """It is thinned as it grows, so that it shows the whole way at a steady cost."""
        t_ns = keyframe.t_ns
        pose = _stamped_pose(t_ns, self._names.odom, keyframe.T_world_body @ self._T_body_base)
        is_kept, self._keyframes = self._keyframes % self._path_stride == 0, self._keyframes + 1
        if time.monotonic() - self._path_sent_s > _PATH_PERIOD_S:
            self._path_sent_s = time.monotonic()
            if self._path.get_subscription_count():
                self._path.publish(Path(header=pose.header, poses=[*self._poses, pose]))
        if is_kept:
            self._poses.append(pose)
        if len(self._poses) > _MOST_PATH_POSES:
            self._poses, self._path_stride = self._poses[::2], 2 * self._path_stride


def _fix(t_ns: int, frame: str, place: Geodetic, covariance_enu: np.ndarray) -> NavSatFix:
    message = NavSatFix(position_covariance_type=NavSatFix.COVARIANCE_TYPE_KNOWN)
    _set_header(message, t_ns, frame)
    message.status.status = NavSatStatus.STATUS_FIX
    message.latitude, message.longitude, message.altitude = map(float, place)
    message.position_covariance = covariance_enu.ravel()
    return message


def _stamped_pose(t_ns: int, frame: str, T: np.ndarray) -> PoseStamped:
    message = PoseStamped()
    _set_header(message, t_ns, frame)
    _set_pose(message.pose.position, message.pose.orientation, T)
    return message


def _stamped_transform(t_ns: int, parent: str, child: str, T: np.ndarray) -> TransformStamped:
    message = TransformStamped(child_frame_id=child)
    _set_header(message, t_ns, parent)
    _set_pose(message.transform.translation, message.transform.rotation, T)
    return message


def _set_header(message: Any, t_ns: int, frame: str) -> None:
    message.header.stamp.sec, message.header.stamp.nanosec = divmod(int(t_ns), 10**9)
    message.header.frame_id = frame


def _set_pose(p: Any, q: Any, T: np.ndarray) -> None:
    p.x, p.y, p.z = T[:3, 3].tolist()
    q.x, q.y, q.z, q.w = gtsam.Rot3(T[:3, :3]).toQuaternion().coeffs().tolist()
