"""Small recordings, and writers for the formats that the product only reads."""

from dataclasses import replace
from functools import cache

import cv2
import numpy as np
import pytest
from rosbags import rosbag1, rosbag2
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

import vio_gtsam
from vio_gtsam._config.dataset import DatasetSettings
from vio_gtsam._datasets.calibration.kalibr import write_kalibr
from vio_gtsam._datasets.loading import open_recording
from vio_gtsam._datasets.recording import Recording
from vio_gtsam._geometry import exp_so3, transform
from vio_gtsam.cameras import RadialTangential
from vio_gtsam.sensors import (
    Camera,
    ImageFrame,
    ImuNoise,
    ImuSamples,
    Rig,
    TrackedFrame,
    Trajectory,
)

START_NS = 1_403_715_523_912_143_107  # more digits than a float holds
FRAME_NS = 50_000_000
RECORDING_DELAY_NS = 7_654_321
DISTORTION = (-0.2, 0.05, 1e-4, -2e-5, 0.01)  # of every CameraInfo


def opened(path, **settings):
    return open_recording(DatasetSettings(path=path, **settings))


def loaded(path, overrides=None):
    return vio_gtsam.load_recording(vio_gtsam.load_config(path, overrides or {}))


def made_up_rig(cameras=2):
    model = RadialTangential((64, 48), 50.0, 51.0, 32.5, 23.5, (-0.2, 0.05, 1e-4, -2e-5))
    R = exp_so3(np.array([0.3, -1.0, 0.5]))
    poses = [transform(R, np.array([0.02, 0.1 * index, -0.01])) for index in range(cameras)]
    return Rig(tuple(Camera(model, T) for T in poses), ImuNoise(2e-4, 2e-3, 2e-5, 3e-3, 200.0))


def made_up_recording(images=False, cameras=2, frames=12):
    rng = np.random.default_rng(0)
    frame_t_ns = START_NS + FRAME_NS * np.arange(frames)
    imu_t_ns = START_NS + FRAME_NS // 10 * np.arange(10 * frames)
    imu = ImuSamples(imu_t_ns, *rng.normal(size=(2, len(imu_t_ns), 3)).round(6))
    rotation, position, *rest = rng.normal(size=(5, frames, 3))
    truth = Trajectory(frame_t_ns, transform(exp_so3(rotation), position), *rest)
    camera, track_id = np.repeat(range(cameras), 5), np.tile(range(5), cameras)
    content = [
        ImageFrame(t_ns, tuple(rng.integers(0, 256, (cameras, 48, 64), np.uint8)))
        if images
        else TrackedFrame(t_ns, camera, track_id, rng.uniform(0, 48, (len(camera), 2)).round(2))
        for t_ns in frame_t_ns.tolist()
    ]
    return Recording(
        "made-up", made_up_rig(cameras), imu, frame_t_ns, content.__iter__, images, truth
    )


def assert_same_recording(found, expected):
    np.testing.assert_equal(vars(found.imu), vars(expected.imu))
    np.testing.assert_array_equal(found.frame_t_ns, expected.frame_t_ns)
    for frame, expected_frame in zip(found.frames(), expected.frames(), strict=True):
        np.testing.assert_equal(vars(frame), vars(expected_frame))
    assert_same_rig(found.rig, expected.rig)
    assert_same_poses(found.groundtruth, expected.groundtruth)


def assert_same_rig(found, expected):
    rounded = {"cameras": (), "readout_s": None, "imu_intrinsics": None}
    assert replace(found, **rounded) == replace(expected, **rounded)
    assert found.readout_s == pytest.approx(expected.readout_s)
    assert (found.imu_intrinsics is None) == (expected.imu_intrinsics is None)
    for name, matrix in vars(expected.imu_intrinsics).items() if expected.imu_intrinsics else ():
        np.testing.assert_allclose(getattr(found.imu_intrinsics, name), matrix, atol=1e-12)
    for camera, expected_camera in zip(found.cameras, expected.cameras, strict=True):
        assert camera.model == expected_camera.model
        assert camera.extra_offset_s == pytest.approx(expected_camera.extra_offset_s)
        assert camera.readout_s == pytest.approx(expected_camera.readout_s)
        np.testing.assert_allclose(camera.T_body_cam, expected_camera.T_body_cam, atol=1e-12)


def assert_same_poses(found, expected):
    np.testing.assert_array_equal(found.t_ns, expected.t_ns)
    np.testing.assert_allclose(found.T_world_body, expected.T_world_body, atol=1e-12)


def write_video(recording, folder):
    write_kalibr(recording.rig, folder)
    size_px = recording.rig.cameras[0].model.size_px
    lossless = cv2.VideoWriter.fourcc(*"FFV1")
    writer = cv2.VideoWriter(str(folder / "movie.avi"), lossless, 20, size_px)
    for frame in recording.frames():
        writer.write(cv2.cvtColor(frame.images[0], cv2.COLOR_GRAY2BGR))
    writer.release()
    stamps = [f"{t_ns},{t_ns + 5}" for t_ns in recording.frame_t_ns]
    (folder / "frame_timestamps.txt").write_text(
        "\n".join(["Frame timestamp[nanosec],Unix time[nanosec]", *stamps])
    )
    return folder / "movie.avi"


@cache
def _typestore(kind):
    store = get_typestore(Stores.ROS1_NOETIC if kind == "ros1" else Stores.ROS2_HUMBLE)
    fields = "geometry_msgs/TransformStamped[] transforms"
    store.register(get_types_from_msg(fields, "tf2_msgs/msg/TFMessage"))
    return store


class BagWriter:
    """Of the kind ros1, ros2 or mcap. Record times differ from the headers' stamps."""

    def __init__(self, folder, kind):
        folder.mkdir(exist_ok=True)
        self.frame, self._is_open = "frame", False
        self._kind, self._store, self._connections = kind, _typestore(kind), {}
        if kind == "ros1":
            self.path = folder / "flight.bag"
            self._writer = rosbag1.Writer(self.path)
        else:
            plugin = rosbag2.StoragePlugin["MCAP" if kind == "mcap" else "SQLITE3"]
            self._writer = rosbag2.Writer(folder / "flight", version=9, storage_plugin=plugin)
            self.path = folder / ("flight/flight.mcap" if kind == "mcap" else "flight")

    def __enter__(self):
        self._writer.open()
        self._is_open = True
        return self

    def __exit__(self, *exception):
        self.close()

    def close(self):
        if self._is_open:
            self._writer.close()
        self._is_open = False

    def new(self, name, *fields):
        package, _, kind = name.rpartition("/")
        return self._store.types[f"{package or 'geometry_msgs'}/msg/{kind}"](*fields)

    def header(self, t_ns):
        stamp = self.new("builtin_interfaces/Time", *divmod(int(t_ns), 10**9))
        return self.new(
            "std_msgs/Header", *([0] if self._kind == "ros1" else []), stamp, self.frame
        )

    def write(self, topic, message, t_ns):
        kind, store = message.__msgtype__, self._store
        if topic not in self._connections:
            self._connections[topic] = self._writer.add_connection(topic, kind, typestore=store)
        serialize = store.serialize_ros1 if self._kind == "ros1" else store.serialize_cdr
        record_ns = int(t_ns) + RECORDING_DELAY_NS
        self._writer.write(self._connections[topic], record_ns, serialize(message, kind))

    def imu(self, topic, imu, absent=None):
        """`absent` is the sensor that its covariance marks so: "gyro" or "accel"."""
        no_turn, unknown = self.new("Quaternion", 0, 0, 0, 1), np.zeros(9)
        for t_ns, gyro, accel in zip(imu.t_ns, imu.gyro_rad_s, imu.accel_m_s2, strict=True):
            gyro, accel = self.new("Vector3", *gyro), self.new("Vector3", *accel)
            of_gyro, of_accel = (unknown - (absent == name) for name in ("gyro", "accel"))
            fields = (self.header(t_ns), no_turn, unknown, gyro, of_gyro, accel, of_accel)
            self.write(topic, self.new("sensor_msgs/Imu", *fields), t_ns)

    def image(self, topic, t_ns, pixels, encoding="mono8", padding=0, record_ns=None):
        height, width = pixels.shape[:2]
        rows = np.frombuffer(pixels.tobytes(), np.uint8).reshape(height, -1)
        data = np.pad(rows, ((0, 0), (0, padding)), constant_values=99).ravel()
        if encoding == "png":
            self.compressed(topic, t_ns, "png", cv2.imencode(".png", pixels)[1].tobytes())
            return
        big_endian, step = int(pixels.dtype.byteorder == ">"), len(data) // height
        fields = self.header(t_ns), height, width, encoding, big_endian, step, data
        self.write(topic, self.new("sensor_msgs/Image", *fields), record_ns or t_ns)

    def compressed(self, topic, t_ns, form, data):
        fields = self.header(t_ns), form, np.frombuffer(data, np.uint8)
        self.write(topic, self.new("sensor_msgs/CompressedImage", *fields), t_ns)

    def camera_info(self, topic, K, P=None, R=None, binning=0, roi=(0, 0, 0, 0)):
        P, R = np.c_[K, np.zeros(3)] if P is None else P, np.eye(3) if R is None else R
        matrices = np.array(DISTORTION), K.ravel(), R.ravel(), P.ravel()
        region = self.new("sensor_msgs/RegionOfInterest", *roi, False)
        fields = self.header(START_NS), 48, 64, "plumb_bob", *matrices, binning, binning, region
        self.write(topic, self.new("sensor_msgs/CameraInfo", *fields), START_NS)

    def link(self, parent, child, T):
        from scipy.spatial.transform import Rotation

        self.frame = parent
        q = self.new("Quaternion", *Rotation.from_matrix(T[:3, :3]).as_quat())
        pose = self.new("Transform", self.new("Vector3", *T[:3, 3]), q)
        stamped = self.new("TransformStamped", self.header(0), child, pose)
        self.write("/tf_static", self.new("tf2_msgs/TFMessage", [stamped]), START_NS)

    def fix(self, topic, t_ns, place, status=0, variances=(0, 0, 0)):
        state, known = self.new("sensor_msgs/NavSatStatus", status, 1), 2 * any(variances)
        fields = self.header(t_ns), state, *place, 1.0 * np.diag(variances).ravel(), known
        self.write(topic, self.new("sensor_msgs/NavSatFix", *fields), t_ns)

    def twist(self, topic, t_ns, forward_m_s, yaw_rate_rad_s):
        parts = self.new("Vector3", forward_m_s, 0, 0), self.new("Vector3", 0, 0, yaw_rate_rad_s)
        self.write(
            topic, self.new("TwistStamped", self.header(t_ns), self.new("Twist", *parts)), t_ns
        )

    def undefined(self, topic, kind, definition):
        """A message that cannot be parsed."""
        digest = {"md5sum": "1" * 32} if self._kind == "ros1" else {"rihs01": "RIHS01_" + "0" * 64}
        connection = self._writer.add_connection(topic, kind, msgdef=definition, **digest)
        self._writer.write(connection, START_NS, bytes(64))

    def poses(self, topic, trajectory, kind="PoseStamped"):
        from scipy.spatial.transform import Rotation

        xyzw = Rotation.from_matrix(trajectory.T_world_body[:, :3, :3]).as_quat()
        for t_ns, T, q in zip(trajectory.t_ns, trajectory.T_world_body, xyzw, strict=True):
            message = self._pose(kind, self.header(t_ns), T[:3, 3], self.new("Quaternion", *q))
            self.write(topic, message, t_ns)

    def _pose(self, kind, header, position, q):
        if kind in ("TransformStamped", "tf2_msgs/TFMessage"):
            pose = self.new("Transform", self.new("Vector3", *position), q)
            stamped = self.new("TransformStamped", header, "imu", pose)
            return stamped if kind == "TransformStamped" else self.new(kind, [stamped])
        pose = self.new("Pose", self.new("Point", *position), q)
        if kind == "PoseStamped":
            return self.new(kind, header, pose)
        uncertain = self.new("PoseWithCovariance", pose, np.zeros(36))
        if kind == "PoseWithCovarianceStamped":
            return self.new(kind, header, uncertain)
        still = self.new("Twist", *[self.new("Vector3", 0, 0, 0)] * 2)
        twist = self.new("TwistWithCovariance", still, np.zeros(36))
        return self.new(kind, header, "imu", uncertain, twist)


def write_bag(recording, folder, kind):
    with BagWriter(folder, kind) as bag:
        bag.imu("/imu0", recording.imu)
        if recording.groundtruth:
            bag.poses("/truth", recording.groundtruth)
        for frame in recording.frames():
            for camera, image in enumerate(frame.images):
                if image is not None:
                    bag.image(f"/cam{camera}/image_raw", frame.t_ns, image)
    write_kalibr(recording.rig, bag.path.parent)
    return bag.path
