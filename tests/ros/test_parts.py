"""The node's parts, without a network. Transforms are tested here, on a stand-in for tf2_msgs."""

import sys
import threading
import time
from collections import defaultdict
from types import SimpleNamespace as Fields
from unittest.mock import MagicMock

import numpy as np
import pymap3d
import pytest

import vio_gtsam
from vio_gtsam import Estimate, InputError, State, Status
from vio_gtsam._config.dataset import DatasetSettings
from vio_gtsam._config.loading import parse_overrides
from vio_gtsam._datasets.ros.rig import rig_topics, static_tree
from vio_gtsam._estimator.results import EarthPose
from vio_gtsam._estimator.sensors.imu.propagation import Anchor, Prediction
from vio_gtsam._geometry import exp_so3, transform
from vio_gtsam._ros.bridge import Bridge
from vio_gtsam._ros.inputs import DepthTopic, FrameJoiner, ImageMessages, ImuJoiner
from vio_gtsam._ros.monitor import Level, Monitor
from vio_gtsam._ros.solver import Reply
from vio_gtsam.sensors import ImuIntrinsics, ImuNoise, ImuSamples

pytest.importorskip("rclpy", reason="ROS 2 is not installed")

from geometry_msgs.msg import TransformStamped
from rclpy.qos import ReliabilityPolicy
from sensor_msgs.msg import CameraInfo, Image, Imu

from vio_gtsam._ros.discovery import live_calibration, survey
from vio_gtsam._ros.graph import RosGraph, SilentTopicError
from vio_gtsam._ros.node import base_frame
from vio_gtsam._ros.outputs import FrameNames, Outputs

MS = 10**6
NAMES = FrameNames("map", "odom", "")


def stamped(message, t_ms, frame=""):
    message.header.stamp.sec, message.header.stamp.nanosec = divmod(t_ms * MS, 10**9)
    message.header.frame_id = frame
    return message


def reading(t_ms, gyro_x=0.0, accel_x=0.0):
    message = stamped(Imu(), t_ms, "imu")
    message.angular_velocity.x, message.linear_acceleration.x = float(gyro_x), float(accel_x)
    return message


def link(parent, child, x_m):
    message = stamped(TransformStamped(child_frame_id=child), 0, parent)
    message.transform.translation.x, message.transform.rotation.w = x_m, 1.0
    return message


class FakeNode:
    """Has topics, but no middleware."""

    def __init__(self, types=(), reliable=()):
        self.types, self.reliable, self.publishers = dict(types), reliable, []
        self.callbacks, self.profiles, self.published = {}, {}, defaultdict(list)

    def get_topic_names_and_types(self):
        return [(topic, [kind]) for topic, kind in self.types.items()]

    def count_publishers(self, topic):
        return 1

    def get_publishers_info_by_topic(self, topic):
        policy = ReliabilityPolicy["RELIABLE" if topic in self.reliable else "BEST_EFFORT"]
        return [Fields(qos_profile=Fields(reliability=policy))]

    def create_subscription(self, kind, topic, callback, profile):
        self.callbacks[topic], self.profiles[topic] = callback, profile
        return MagicMock(**{"handle.take_message.return_value": None})

    def create_publisher(self, kind, topic, depth):
        self.types[name := topic.replace("~", "/vio_gtsam")] = f"any_msgs/msg/{kind.__name__}"
        self.publishers.append(Fields(topic_name=name))
        return Fields(publish=self.published[topic].append, get_subscription_count=lambda: 1)


def test_two_imu_topics_are_joined_in_spite_of_strays_and_a_loop():
    joiner, samples = ImuJoiner(DatasetSettings(accel_unit="g"), clock_shift_ns=0), []
    for t_ms in [*range(1000, 1200), *range(1000, 1200)]:
        if t_ms == 1100:
            samples += joiner.add_accel(reading(10**7, accel_x=9)) + joiner.add_gyro(reading(10**7))
        if t_ms % 16 == 0:
            samples += joiner.add_accel(reading(t_ms, accel_x=t_ms))
        if t_ms % 5 == 0:
            samples += joiner.add_gyro(reading(t_ms, gyro_x=t_ms))
    assert [s.t_ns[0] // MS for s in samples] == 2 * list(range(1010, 1185, 5))
    for sample in samples:
        assert sample.accel_m_s2[0, 0] == pytest.approx(9.80665 * sample.gyro_rad_s[0, 0])


def joiner_of(cameras, depth=None):
    rig = vio_gtsam.load_recording("sim", {"simulation.cameras": cameras}).rig
    return FrameJoiner(rig, [f"/cam{index}" for index in range(cameras)], depth, None)


def joined(joiner, arrivals):
    """For each instant: its stamp, its cameras, and the stamp of the image that let it go."""
    return [
        (frame.t_ns // MS, sorted(frame.messages), t_ms)
        for camera, t_ms in arrivals
        for frame in joiner.add(camera, stamped(Image(encoding="mono8"), t_ms), 0)
    ]


def test_stereo_images_pair_in_either_order_and_go_on_alone():
    arrivals = [(0, 0), (1, 1), (1, 53), (0, 50), (0, 100), (0, 150), (1, 150)]
    frames = joined(joiner_of(2), arrivals + [(0, t_ms) for t_ms in range(200, 751, 50)])
    assert [frame[0] for frame in frames] == list(range(0, 751, 50))
    assert [len(frame[1]) for frame in frames[:6]] == [2, 2, 1, 2, 1, 1]
    assert frames[-1] == (750, [0], 750)  # a silent camera is no longer waited for
    empty = ImageMessages(0, 0, {0: Image(encoding="mono8")})
    assert joiner_of(2).decoded(empty) == []  # an empty image costs only its frame


def test_cameras_that_run_freely_give_frames_in_order_and_without_delay():
    periods_ms, firsts_ms, latencies_ms = (50, 50, 33), (0, 21, 7), (40, 5, 5)
    images = [(c, t_ms) for c in range(3) for t_ms in range(firsts_ms[c], 2000, periods_ms[c])]
    frames = joined(joiner_of(3), sorted(images, key=lambda x: x[1] + latencies_ms[x[0]]))
    settled = [frame for frame in frames if 200 < frame[0] < 1900]
    stamps_ms = [t_ms for t_ms, _, _ in settled]
    assert stamps_ms == sorted(set(stamps_ms))
    for camera in range(3):
        own_ms = [t_ms for t_ms, cameras, _ in settled if camera in cameras]
        assert set(np.diff(own_ms)) == {periods_ms[camera]}
    assert all(released_ms <= t_ms + 10 for t_ms, _, released_ms in settled)


def test_a_frame_waits_for_its_depth_image():
    joiner = joiner_of(1, DepthTopic("/depth", 0, None, None))
    grey = Image(width=752, height=480, step=752, encoding="mono8", data=bytes(752 * 480))
    counts = np.full((60, 94), 1500, "<u2")
    depth = Image(width=94, height=60, step=188, encoding="16UC1", data=counts.tobytes())
    assert joiner.add(0, stamped(grey, 100), 0) == []
    (instant,) = joiner.add(1, stamped(depth, 101), 0)
    image, frame = joiner.decoded(instant)
    assert (image.t_ns, image.depth_m.max(), frame.t_ns) == (101 * MS, pytest.approx(1.5), 100 * MS)


def test_a_vehicle_without_a_camera_is_found_and_the_nodes_own_topics_are_not(tmp_path):
    (tmp_path / "imu.yaml").write_text("gyroscope_noise_density: 0.001\n")
    config = vio_gtsam.load_config(None, {"gnss.enabled": True, "wheels.enabled": True})
    calibration = live_calibration(tmp_path / "imu.yaml", config)
    node = FakeNode({"/imu": "sensor_msgs/msg/Imu", "/cmd_vel": "geometry_msgs/msg/TwistStamped"})
    Outputs(node, None, with_gnss=True)
    graph = RosGraph(node, has_tf=False)
    graph.refresh()
    node.callbacks["/imu"](reading(1, 1, 9), {"received_timestamp": 0})
    with pytest.raises(SilentTopicError, match="a NavSatFix topic and an Odometry"):
        survey(graph, config, calibration)
    node.types |= {"/gps": "sensor_msgs/msg/NavSatFix", "/odom": "nav_msgs/msg/Odometry"}
    found = survey(graph, config, calibration)
    assert (found.rig.images, found.gnss, found.wheels) == ([], "/gps", "/odom")


def test_a_rig_and_its_base_come_from_camera_info_and_static_transforms(monkeypatch):
    monkeypatch.setitem(sys.modules, "tf2_msgs.msg", Fields(TFMessage=Fields))
    kinds = {"/imu": "Imu", "/mute": "Imu", "/cam/image": "Image", "/cam/camera_info": "CameraInfo"}
    types = {topic: f"sensor_msgs/msg/{kind}" for topic, kind in kinds.items()}
    node = FakeNode(types | {"/tf_static": "tf2_msgs/msg/TFMessage"}, ["/cam/camera_info"])
    graph, now = RosGraph(node, has_tf=True), {"received_timestamp": 0}
    graph.refresh()
    node.callbacks["/imu"](reading(1, 1, 9), now)
    for each in link("base_link", "imu", 0.5), link("imu", "cam", 0.1):
        node.callbacks["/tf_static"](Fields(transforms=[each]), now)
    with pytest.raises(SilentTopicError, match="camera_info"):
        rig_topics(graph, DatasetSettings(), None)
    info = CameraInfo(width=64, height=48, k=[50.0, 0.0, 32.0, 0.0, 50.0, 24.0, 0.0, 0.0, 1.0])
    node.callbacks["/cam/camera_info"](stamped(info, 1, "cam"), now)
    found = rig_topics(graph, DatasetSettings(), None)
    (camera,) = found.calibration.cameras
    assert (found.imu[0], camera.model.fx, camera.T_body_cam[0, 3]) == (
        "/imu",
        50,
        pytest.approx(0.1),
    )
    assert node.profiles["/imu"].reliability == ReliabilityPolicy.BEST_EFFORT
    assert node.profiles["/cam/camera_info"].reliability == ReliabilityPolicy.RELIABLE

    config, tree = vio_gtsam.Config(), static_tree(graph)
    name, T_body_base = base_frame(NAMES, config, tree, "imu")
    assert (name, T_body_base[0, 3]) == ("base_link", -0.5)
    assert base_frame(NAMES._replace(base="cam"), config, tree, "imu")[1][0, 3] == pytest.approx(
        0.1
    )
    with pytest.raises(InputError, match="does not link the base frame wheel"):
        base_frame(NAMES._replace(base="wheel"), config, tree, "imu")


def test_transforms_lead_from_the_map_to_the_base_and_the_path_stays_short():
    node, (T_map_world, T_world_body, T_body_base) = (
        FakeNode(),
        transform(np.eye(3)[None].repeat(3, 0), np.eye(3)),
    )
    outputs, state = Outputs(node, Fields), State(5 * MS, T_world_body, *np.zeros((3, 3)))
    outputs.begin(NAMES._replace(base="base_link"), T_body_base)
    outputs.place(state, None, T_map_world)
    for _ in range(900):
        outputs.publish_frame(state, np.eye(6), Prediction(state, np.eye(15), np.zeros(3), 1))
        outputs.extend_path(state)
    links = {
        (each.header.frame_id, each.child_frame_id): each.transform.translation
        for each in node.published["/tf"][-1].transforms
    }
    xyz = {names: (p.x, p.y, p.z) for names, p in links.items()}
    assert xyz == {("map", "odom"): (1, 0, 0), ("odom", "base_link"): (0, 1, 1)}
    assert node.published["~/pose_in_map"][-1].pose.position.x == 1
    assert 200 < len(outputs._poses) <= 400


def test_with_gnss_the_map_is_east_north_up_and_each_frame_has_a_fix():
    node, origin = FakeNode(), (48.0, 11.0, 500.0)
    outputs = Outputs(node, Fields, with_gnss=True)
    outputs.begin(NAMES._replace(base="base_link"), transform(np.eye(3), np.array([2.0, 0, 0])))
    facing_north = exp_so3(np.array([0, 0, np.pi / 2]))
    far = pymap3d.enu2geodetic(0, 10_000, 0, *origin)
    for place, x_m in (None, 0.0), (origin, 5.0), (far, 10_003.0):
        state = State(5 * MS, transform(np.eye(3), np.array([x_m, 0, 0])), *np.zeros((3, 3)))
        outputs.place(state, place and EarthPose(*place, facing_north, 4 * np.eye(3)), np.eye(4))
        outputs.publish_frame(state, np.eye(6), Prediction(state, np.eye(15), np.zeros(3), 1))
    assert [len(each.transforms) for each in node.published["/tf"]] == [1, 2, 2]
    (datum,), fix = node.published["~/origin"], node.published["~/fix"][-1]
    assert (datum.latitude, datum.header.frame_id, len(node.published["~/fix"])) == (48, "map", 2)
    ahead_m = pymap3d.geodetic2enu(fix.latitude, fix.longitude, fix.altitude, *far)
    assert ahead_m == pytest.approx((0, 2, 0), abs=1e-4)
    assert (fix.header.frame_id, fix.position_covariance[4], fix.status.status) == (
        "base_link",
        4,
        0,
    )
    p = node.published["~/pose_in_map"][-1].pose.position
    assert (p.x, p.y, p.z) == pytest.approx((0, 10_002, 0), abs=0.01)


def test_diagnostics_follow_the_verdict_and_name_a_silent_camera():
    monitor = Monitor()
    monitor.begin("/imu", ["/front", "/rear"])

    def report(topics, doubt=""):
        monitor.note_sample(0, is_fresh=True)
        for topic in topics:
            monitor.note_message(topic)
        monitor.note_estimate(Estimate(0, Status.TRACKING, doubt=doubt), 0.0)
        return monitor.report()[:2]

    assert report(["/front", "/rear"]) == (Level.OK, "Tracking.")
    assert report(["/rear"]) == (Level.WARN, "Nothing arrives on /front.")
    assert report([]) == (Level.ERROR, "Nothing arrives on /front and /rear.")
    doubted = report(["/front", "/rear"], "the speed is uncertain")
    assert doubted == (Level.WARN, "The pose is in doubt: the speed is uncertain.")


def test_clocks_that_differ_are_named_with_a_remedy():
    monitor = Monitor()
    monitor.begin("/imu", ["/image"])
    monitor.note_sample(1_700_000_050 * 10**9, is_fresh=True)
    monitor.note_message("/image")
    monitor.note_frame(50 * 10**9)
    report = monitor.report()
    advised = parse_overrides([report.message.rpartition("--set ")[2]])
    assert (report.level, advised) == (Level.ERROR, {"dataset.time_offset_s": 1.7e9})
    monitor.note_message("/image")
    assert monitor.report().message == "Nothing arrives on /imu."


def test_a_frame_that_waits_for_the_solver_is_answered_once_from_the_imu():
    def at_rest(t_ns):
        return State(t_ns, np.eye(4), *np.zeros((3, 3)))

    intrinsics = ImuIntrinsics(np.eye(3), np.eye(3), np.zeros((3, 3)))
    anchor = Anchor(at_rest(10 * MS), 0, np.eye(15), ImuNoise(1e-4, 1e-3, 1e-5, 1e-4), intrinsics)
    is_solving, may_finish = threading.Event(), threading.Event()

    def solve(request):
        stamps = [frame.t_ns for frame in request.others]
        if stamps == [20 * MS]:
            is_solving.set()
            may_finish.wait()
        estimates = [Estimate(t, Status.TRACKING, at_rest(t), np.eye(6)) for t in stamps]
        return Reply([(each, MagicMock()) for each in estimates], anchor, None, None, False, {})

    joiner = MagicMock(add=lambda _, t, at: [ImageMessages(t, at, {0: 1})], decoded=lambda x: [x])
    outputs = MagicMock()
    bridge = Bridge(Fields(call=solve), joiner, outputs, Monitor(), deadline_s=0.0)
    for t_ns in 10 * MS, 20 * MS:
        bridge.add_image(0, t_ns, time.time_ns() - 1)
    assert is_solving.wait(60)
    for t_ns in np.array([[15], [20], [25]]) * MS:
        sample = ImuSamples(t_ns, np.zeros((1, 3)), np.array([[0, 0, 9.81]]))
        bridge.add_imu(lambda each: [each], sample, time.time_ns())
    while_solving = [call.args[0].t_ns for call in outputs.publish_frame.call_args_list]
    may_finish.set()
    bridge.close()

    assert while_solving == [10 * MS, 20 * MS]
    assert outputs.publish_frame.call_count == 2
