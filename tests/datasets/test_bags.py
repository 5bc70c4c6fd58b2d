import re
from dataclasses import replace

import cv2
import numpy as np
import pytest
from made_up_recordings import (
    START_NS,
    BagWriter,
    assert_same_poses,
    assert_same_recording,
    made_up_recording,
    opened,
    write_bag,
)

import vio_gtsam
from vio_gtsam._config.loading import load_config, parse_overrides
from vio_gtsam._datasets.calibration.kalibr import write_kalibr
from vio_gtsam._datasets.loading import open_recording
from vio_gtsam._errors import InputError

RECORDING = made_up_recording(images=True, cameras=1)
FRAMES = list(RECORDING.frames())
GREY = FRAMES[0].images[0]
COLOUR = np.dstack([frame.images[0] for frame in FRAMES[:3]])
DEEP = GREY.astype(np.uint16) << 8


@pytest.fixture
def bag(tmp_path):
    write_kalibr(RECORDING.rig, tmp_path)
    return BagWriter(tmp_path, "ros1")


@pytest.mark.parametrize(
    ("encoding", "pixels", "expected"),
    [
        ("mono8", GREY, GREY),
        ("mono16", DEEP, GREY),
        ("mono16", DEEP.astype(">u2"), GREY),
        ("rgb8", COLOUR, cv2.cvtColor(COLOUR, cv2.COLOR_RGB2GRAY)),
        ("bgr8", COLOUR[..., ::-1], cv2.cvtColor(COLOUR, cv2.COLOR_RGB2GRAY)),
        ("png", GREY, GREY),
        ("yuv422", COLOUR[..., 1::-1], GREY),
        ("yuv422_yuy2", COLOUR[..., :2], GREY),
    ],
)
def test_encodings_with_padded_rows(bag, encoding, pixels, expected):
    with bag:
        bag.imu("/imu", RECORDING.imu[:5])
        bag.image("/image", START_NS, pixels, encoding, padding=3)
    (frame,) = opened(bag.path).frames()
    np.testing.assert_array_equal(frame.images[0], expected, strict=True)


@pytest.mark.parametrize("order", ["rggb", "bggr", "gbrg", "grbg"])
def test_a_bayer_mosaic_of_one_colour_is_its_grey(bag, order):
    mosaic = np.tile(
        np.uint8([{"r": 200, "g": 100, "b": 20}[c] for c in order]).reshape(2, 2), (24, 32)
    )
    with bag:
        bag.imu("/imu", RECORDING.imu[:5])
        bag.image("/image", START_NS, mosaic, f"bayer_{order}8")
    (frame,) = opened(bag.path).frames()
    grey = 0.299 * 200 + 0.587 * 100 + 0.114 * 20
    assert (abs(frame.images[0] - grey) < 1).all()  # OpenCV 4 rounds some pixels down


def test_a_mosaic_that_was_made_grey_before_compression_stays_as_it_is(bag):
    with bag:
        bag.imu("/imu", RECORDING.imu[:5])
        png = cv2.imencode(".png", GREY)[1].tobytes()
        bag.compressed("/image/compressed", START_NS, "bayer_rggb8; png compressed mono8", png)
    np.testing.assert_array_equal(next(opened(bag.path).frames()).images[0], GREY)


@pytest.mark.parametrize(
    ("form", "kind", "definition"),
    [
        ("ros1", "lidar_msgs/msg/Scan", "\n"),
        ("ros2", "std_srvs/srv/SetBool_Event", "bool data\n---\nbool success\n"),
    ],
)
def test_other_topics_need_no_definition_and_any_bag_may_end_in_bag(
    tmp_path, form, kind, definition
):
    write_kalibr(RECORDING.rig, tmp_path)
    with BagWriter(tmp_path, form) as bag:
        bag.imu("/imu", RECORDING.imu[:5])
        bag.image("/image", START_NS, GREY)
        bag.undefined("/other", kind, definition)
    assert len(list(opened(bag.path.rename(tmp_path / "run.bag")).frames())) == 1


def test_a_cameras_transports_are_one_camera(bag):
    with bag:
        bag.imu("/imu", RECORDING.imu[:5])
        bag.image("/image", START_NS, GREY)
        bag.image("/image/compressed", START_NS, 0 * GREY, "png")
        bag.compressed("/image/zstd", START_NS, "zstd", b"")
    np.testing.assert_array_equal(next(opened(bag.path).frames()).images[0], GREY)


def test_stereo_stamps_a_few_milliseconds_apart_are_one_frame(tmp_path, caplog):
    stereo = made_up_recording(images=True)
    write_kalibr(stereo.rig, tmp_path)
    with BagWriter(tmp_path, "ros1") as bag:
        bag.imu("/imu", stereo.imu)
        for frame in stereo.frames():
            bag.image("/left", frame.t_ns, frame.images[0])
            bag.image("/right", frame.t_ns - 4_000_000, frame.images[1])
    found = opened(bag.path, topics={"cameras": ["/left", "/right"]})
    np.testing.assert_equal([*map(vars, found.frames())], [*map(vars, stereo.frames())])
    assert "4.0 ms from another camera" in caplog.text


def test_an_unknown_encoding_is_named(bag):
    with bag:
        bag.imu("/imu", RECORDING.imu[:5])
        bag.image("/image", START_NS, GREY, "32FC1")
    with pytest.raises(InputError, match=r"32FC1.*mono8"):
        list(opened(bag.path).frames())


def test_every_kind_of_pose_topic_gives_ground_truth(tmp_path, caplog):
    kinds = ["PoseWithCovarianceStamped", "nav_msgs/Odometry", "TransformStamped"]
    kinds += ["tf2_msgs/TFMessage"]
    write_kalibr(RECORDING.rig, tmp_path)
    with BagWriter(tmp_path, "ros2") as bag:
        bag.imu("/imu", RECORDING.imu[:5])
        bag.image("/image", START_NS, GREY)
        for kind in kinds:
            bag.poses(f"/{kind}", RECORDING.groundtruth, kind)
    assert opened(bag.path).groundtruth is None
    assert "--set 'dataset.topics.groundtruth=/TransformStamped'" in caplog.text
    for kind in kinds:
        found = opened(bag.path, topics={"groundtruth": kind}).groundtruth
        assert_same_poses(found, RECORDING.groundtruth)


def test_choices_can_be_pasted_and_the_calibration_can_choose(bag):
    with bag:
        for side, count in (("left", 5), ("right", 9)):
            bag.imu(f"/{side}/imu", RECORDING.imu[:count])
            bag.image(f"/{side}/image", START_NS + count, GREY)
    pasted = []
    for _ in ("imu", "cameras"):
        with pytest.raises(InputError, match="several") as refusal:
            open_recording(load_config(bag.path, parse_overrides(pasted)).dataset)
        pasted.append(re.findall("--set '(.*)'", str(refusal.value))[-1])
    found = open_recording(load_config(bag.path, parse_overrides(pasted)).dataset)
    assert (len(found.imu), found.frame_t_ns[0]) == (9, START_NS + 9)

    with bag.path.with_name("camchain-imucam.yaml").open("a") as chain:
        chain.write("  rostopic: /left/image\n")
    with bag.path.with_name("imu.yaml").open("a") as imu:
        imu.write("rostopic: /left/imu\n")
    found = opened(bag.path)
    assert (len(found.imu), found.frame_t_ns[0]) == (5, START_NS + 5)
    with pytest.raises(InputError, match=r"(?s)no topic /imu.*/right/imu"):
        opened(bag.path, topics={"imu": "/imu"})


def test_images_recorded_late_or_twice_come_once_and_in_order(bag):
    with bag:
        bag.imu("/imu", RECORDING.imu)
        bag.poses("/truth", RECORDING.groundtruth)
        for place, index in enumerate([1, 0, 2, 2, 5, 4, 3, *range(6, 12)]):
            frame = FRAMES[index]
            bag.image("/image", frame.t_ns, frame.images[0], record_ns=START_NS + place)
    assert_same_recording(opened(bag.path), RECORDING)


def test_unfilled_stamps_and_a_cut_bag_are_named(bag):
    with bag:
        bag.imu("/imu", replace(RECORDING.imu, t_ns=RECORDING.imu.t_ns * 0))
        bag.image("/image", START_NS, GREY)
    with pytest.raises(InputError, match="header stamp 0 ns"):
        opened(bag.path)
    bag.path.write_bytes(bag.path.read_bytes()[:9000])
    with pytest.raises(InputError, match="rosbag reindex"):
        opened(bag.path)


@pytest.fixture(scope="module")
def clip(data):
    """The first seconds of a real flight, and the trajectory from its folder."""
    folder, span = data / "euroc_mh05_mono", {"start_s": 8, "duration_s": 3}
    result = vio_gtsam.run(folder, {f"dataset.{key}": value for key, value in span.items()})
    return folder, opened(folder, **span), result.trajectory


@pytest.mark.parametrize("kind", ["ros1", "ros2", "mcap"])
def test_a_real_clip_in_a_bag_gives_the_folders_trajectory(clip, tmp_path, kind):
    folder, recording, trajectory = clip
    path = write_bag(recording, tmp_path, kind)
    assert_same_recording(opened(path), recording)
    result = vio_gtsam.run(path, {"dataset.calibration": folder})
    assert len(trajectory) > 10
    np.testing.assert_equal(vars(result.trajectory), vars(trajectory))
