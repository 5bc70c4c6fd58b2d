"""Bags that hold their calibration, come in parts, or have two IMU topics."""

import re
from dataclasses import replace

import numpy as np
import pytest
import yaml
from made_up_layouts import matrix_of, moved, plain_recording
from made_up_recordings import (
    DISTORTION,
    START_NS,
    BagWriter,
    assert_same_rig,
    made_up_rig,
    opened,
    write_bag,
)

from vio_gtsam._config.loading import load_config, parse_overrides
from vio_gtsam._datasets.calibration.kalibr import write_kalibr
from vio_gtsam._datasets.loading import open_recording
from vio_gtsam._errors import InputError
from vio_gtsam._geometry import exp_so3, inverse, transform
from vio_gtsam._sweep.sequences import named_sequences

RECORDING = plain_recording(cameras=2)
IMU, FRAMES, (LEFT, RIGHT) = RECORDING.imu, list(RECORDING.frames()), RECORDING.rig.cameras
GREY, K = FRAMES[0].images[0], matrix_of(LEFT.model)
T_BASE_IMU = transform(exp_so3(np.array([0.1, 0.2, 3.0])), np.array([0.3, 0, 0.1]))


def camera(bag, topic, frame, lens=K, offset_m=0.0, info_frame=None, **info):
    """An image and its CameraInfo."""
    bag.frame = frame
    bag.image(topic, FRAMES[0].t_ns, GREY)
    bag.frame = info_frame or frame
    bag.camera_info(
        topic.rpartition("/")[0] + "/camera_info", lens, K @ moved(-offset_m)[:3], **info
    )


@pytest.fixture(params=["ros1", "mcap"])
def bag(request, tmp_path):
    """Open, with an IMU on a base. Reading it closes it."""
    with BagWriter(tmp_path, request.param) as bag:
        bag.frame = "/imu"
        bag.imu("/imu", IMU[:5])
        bag.link("base", "imu", T_BASE_IMU)
        yield bag


def rig_in(bag, *topics):
    bag.close()
    return opened(bag.path, topics={"cameras": topics or None}).rig


def test_camera_info_and_a_chain_of_transforms(bag):
    bag.link("base", "mount", moved(0.2))
    bag.link("mount", "left", moved(-0.2) @ T_BASE_IMU @ LEFT.T_body_cam)
    bag.link("left", "right", inverse(LEFT.T_body_cam) @ RIGHT.T_body_cam)
    camera(bag, "/left/image_raw", "left")
    camera(bag, "/right/image_raw", "right")
    rig = rig_in(bag, "/left/image_raw", "/right/image_raw")
    model = replace(LEFT.model, distortion=DISTORTION)
    expected = tuple(replace(camera, model=model) for camera in (LEFT, RIGHT))
    assert_same_rig(rig, replace(RECORDING.rig, cameras=expected, imu=rig.imu))


def test_a_rectified_pair_in_one_frame_has_its_baseline_in_the_projection(bag):
    turn = transform(exp_so3(np.array([0.02, 0.01, -0.03])), np.zeros(3))
    bag.link("imu", "left", LEFT.T_body_cam @ turn)
    camera(bag, "/left/image_rect", "left", lens=K + np.diag([5, 5, 0]), R=turn[:3, :3])
    camera(bag, "/right/image_rect", "left", offset_m=0.1, R=turn[:3, :3].T)
    rig = rig_in(bag, "/left/image_rect", "/right/image_rect")
    assert_same_rig(rig, replace(RECORDING.rig, imu=rig.imu))


@pytest.mark.parametrize("images_frame", ["right", "left"])
def test_a_right_camera_whose_camera_info_names_the_left_ones_frame(bag, images_frame):
    bag.link("imu", "left", LEFT.T_body_cam)
    bag.link("imu", "right", RIGHT.T_body_cam)
    camera(bag, "/left/image_rect", "left")
    camera(bag, "/right/image_rect", images_frame, offset_m=0.1, info_frame="left")
    cameras = {"/left/image_rect": LEFT, "/right/image_rect": RIGHT}
    for topics in list(cameras), list(cameras)[::-1], ["/right/image_rect"]:
        rig = rig_in(bag, *topics)
        expected = tuple(map(cameras.get, topics))
        assert_same_rig(rig, replace(RECORDING.rig, cameras=expected, imu=rig.imu))


def test_a_rectified_topic_is_not_given_the_raw_lens(bag, caplog):
    turn = transform(exp_so3(np.array([0.02, 0.01, -0.03])), np.zeros(3))
    bag.link("imu", "left", LEFT.T_body_cam @ turn)
    camera(bag, "/left/image_rect", "left")
    matrices = {"camera_matrix": K + np.diag([5, 5, 0]), "projection_matrix": K @ np.eye(3, 4)}
    content = {key: matrix.tolist() for key, matrix in matrices.items()}
    content |= {"rectification_matrix": turn[:3, :3].tolist(), "image_width": 64}
    content |= {"distortion_coefficients": list(DISTORTION), "image_height": 48}
    bag.path.with_name("ost.yaml").write_text(yaml.safe_dump(content))
    rig = rig_in(bag)
    assert_same_rig(rig, replace(RECORDING.rig, cameras=(LEFT,), imu=rig.imu))

    write_kalibr(made_up_rig(cameras=1), bag.path.parent)
    rig_in(bag)
    assert "is rectified, but" in caplog.text


def test_binning_a_region_and_no_link_to_the_imu(bag):
    camera(bag, "/cam/image", "alone", binning=2, roi=(4, 8, 32, 40))
    bag.image("/cam/depth/image", START_NS, GREY)
    rig = rig_in(bag)
    model = rig.cameras[0].model
    assert (model.size_px, model.fx, model.cx, model.cy) == ((20, 16), 25, 14, 7.5)
    assert not rig.has_extrinsics


def test_the_transforms_complete_a_file_that_lacks_the_extrinsic(bag):
    bag.link("imu", "left", LEFT.T_body_cam)
    camera(bag, "/left/image", "left")
    camera(bag, "/right/image", "unlinked")
    write_kalibr(replace(RECORDING.rig, has_extrinsics=False), bag.path.parent)
    assert_same_rig(rig_in(bag, "/left/image", "/right/image"), RECORDING.rig)


def test_an_uncalibrated_camera_info_is_no_calibration(bag):
    camera(bag, "/cam/image", "cam", lens=K * 0)
    with pytest.raises(InputError, match="no calibrated CameraInfo for /cam/image"):
        rig_in(bag)


@pytest.mark.parametrize("sensors", [["a"], ["a", "b"]])
def test_gyro_and_accelerometer_on_their_own_topics(tmp_path, sensors):
    write_kalibr(RECORDING.rig, tmp_path)
    with BagWriter(tmp_path, "ros1") as bag:
        bag.image("/image", FRAMES[0].t_ns, GREY)
        for name in sensors:
            bag.imu(f"/{name}/gyro", replace(IMU, accel_m_s2=0 * IMU.accel_m_s2)[:9])
            bag.imu(f"/{name}/accel", replace(IMU, gyro_rad_s=0 * IMU.gyro_rad_s)[:9])
    pasted = []
    for _ in range(2 * (len(sensors) - 1)):
        with pytest.raises(InputError, match="several") as refusal:
            open_recording(load_config(bag.path, parse_overrides(pasted)).dataset)
        pasted.append(re.findall("--set '(.*)'", str(refusal.value))[-1])
    found = open_recording(load_config(bag.path, parse_overrides(pasted)).dataset)
    np.testing.assert_equal(vars(found.imu), vars(IMU[:9]))


def test_a_covariance_marks_the_absent_sensor_whatever_its_values(tmp_path):
    write_kalibr(RECORDING.rig, tmp_path)
    with BagWriter(tmp_path, "ros1") as bag:
        bag.image("/image", FRAMES[0].t_ns, GREY)
        bag.imu("/gyro", replace(IMU, accel_m_s2=np.nan * IMU.accel_m_s2)[:9], absent="accel")
        bag.imu("/accel", replace(IMU, gyro_rad_s=1 + IMU.gyro_rad_s)[:9], absent="gyro")
    np.testing.assert_equal(vars(opened(bag.path).imu), vars(IMU[:9]))


def test_messages_without_a_stamp_are_left_out(tmp_path, caplog):
    write_kalibr(RECORDING.rig, tmp_path)
    with BagWriter(tmp_path, "ros1") as bag:
        bag.imu("/imu", replace(IMU, t_ns=np.r_[0, IMU.t_ns[1:]])[:9])
        for t_ns in 0, FRAMES[0].t_ns:
            bag.image("/image", t_ns, GREY)
    found = opened(bag.path)
    assert [frame.t_ns for frame in found.frames()] == [FRAMES[0].t_ns]
    assert found.imu.t_ns[0] == IMU.t_ns[1]
    assert caplog.text.count("have no stamp") == 2


@pytest.mark.parametrize("name", ["run_{n}.bag", "run_2024-01-01-12-00-{n:02}_{n}.bag"])
@pytest.mark.parametrize("pause_s", [0, 60])
def test_parts_are_one_recording_unless_they_pause(tmp_path, name, pause_s):
    folder = tmp_path / "bags"
    write_kalibr(RECORDING.rig, folder)
    for part in range(3):
        pause_ns = part * pause_s * 10**9
        imu = IMU[40 * part : 40 * part + 40]
        frames = [replace(f, t_ns=f.t_ns + pause_ns, images=f.images[:1]) for f in FRAMES]
        piece = replace(RECORDING, imu=replace(imu, t_ns=imu.t_ns + pause_ns), groundtruth=None)
        piece = replace(piece, frames=frames[4 * part : 4 * part + 4].__iter__)
        write_bag(piece, tmp_path / str(part), "ros1").rename(folder / name.format(n=part + 9))
    assert len(named_sequences([("bags", load_config(folder))])) == (3 if pause_s else 1)
    if not pause_s:
        found = opened(folder)
        np.testing.assert_equal(vars(found.imu), vars(IMU))
        np.testing.assert_equal([f.images for f in found.frames()], [f.images[:1] for f in FRAMES])
