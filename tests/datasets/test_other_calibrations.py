"""The calibration files of Kimera, ORB-SLAM3, OpenVINS, ROS, DSO and Spectacular AI."""

import json
import re
import shlex
from dataclasses import replace

import cv2
import numpy as np
import pytest
import yaml
from made_up_layouts import matrix_of, moved, plain_recording, write_spectacular
from made_up_recordings import assert_same_rig, made_up_recording, made_up_rig, opened

import vio_gtsam
from vio_gtsam._config.loading import parse_overrides
from vio_gtsam._datasets.calibration import read_rig
from vio_gtsam._datasets.calibration.kalibr import write_kalibr
from vio_gtsam._datasets.writing import write_recording
from vio_gtsam._errors import InputError
from vio_gtsam._geometry import exp_so3, inverse, transform
from vio_gtsam.cameras import Equidistant
from vio_gtsam.sensors import Camera

MODEL, T0 = made_up_rig().cameras[0].model, made_up_rig().cameras[0].T_body_cam
T_0_1 = transform(exp_so3(np.array([0.02, -0.03, 0.01])), np.array([0.1, 0.002, -0.001]))
RIG = replace(made_up_rig(), cameras=(Camera(MODEL, T0), Camera(MODEL, T0 @ T_0_1)))
FISHEYE = Equidistant(MODEL.size_px, 50, 51, 32.5, 23.5, MODEL.distortion)
RATIONAL = replace(MODEL, distortion=(*MODEL.distortion, 0.01, 0.02, 0.03, 0.04))
ORB = """%YAML:1.0
Camera.width: 64
Camera.height: 48
IMU.NoiseGyro: 2e-4
IMU.NoiseAcc: 2.0e-03 # a comment
IMU.GyroWalk: 2e-5
IMU.AccWalk: 3.e-03
IMU.Frequency: 200
Viewer.PointSize:2
"""


def opencv_matrix(key, matrix):
    return f"{key}: !!opencv-matrix\n   dt: f\n   data:{np.ravel(matrix).tolist()}\n"


def orb_camera(name, keys=("k1", "k2", "p1", "p2")):
    values = 50, 51, 32.5, 23.5, *MODEL.distortion
    pairs = zip(("fx", "fy", "cx", "cy", *keys), values, strict=False)
    return "".join(f"{name}.{key}: {value}\n" for key, value in pairs)


def rectification():
    """R1, R2, P1 and P2, as OpenCV makes them for ROS and ORB-SLAM."""
    lens, T_1_0 = (matrix_of(MODEL), np.array(MODEL.distortion)), inverse(T_0_1)
    return cv2.stereoRectify(*lens, *lens, MODEL.size_px, T_1_0[:3, :3], T_1_0[:3, 3:].copy())[:4]


def ros_camera(kind="plumb_bob", distortion=MODEL.distortion, **matrices):
    matrices |= {"camera_matrix": matrix_of(MODEL), "distortion_coefficients": distortion}
    content = {key: {"data": np.ravel(matrix).tolist()} for key, matrix in matrices.items()}
    return yaml.safe_dump(
        content | {"image_width": 64, "image_height": 48, "distortion_model": kind}
    )


@pytest.fixture
def read(tmp_path):
    def read(text, name="rig.yaml"):
        (tmp_path / name).write_text(text)
        return read_rig(tmp_path / name)

    return read


def test_orb_slam3(read):
    first = ORB + opencv_matrix("IMU.T_b_c1", T0) + orb_camera("Camera1")
    second = opencv_matrix("Stereo.T_c1_c2", T_0_1) + orb_camera("Camera2")
    assert_same_rig(read(first + second + 'Camera.type: "PinHole"'), RIG)
    left, right = read(first + 'Camera.type: "Rectified"\nStereo.b: 0.05').cameras
    assert left.model == right.model == replace(MODEL, distortion=(0,) * 4)
    assert right.T_body_cam == pytest.approx(T0 @ moved(0.05))
    assert len(read(first + "Stereo.b: 0.05\nRGBD.DepthMapFactor: 1000").cameras) == 1
    fisheye = ORB + orb_camera("Camera1", ("k1", "k2", "k3", "k4")) + "Camera.type: KannalaBrandt8"
    assert (read(fisheye).cameras[0].model, read(fisheye).has_extrinsics) == (FISHEYE, False)


def test_an_older_orb_slam3_file_gives_the_raw_cameras(read):
    R1, R2, P1, P2 = rectification()
    text = ORB + opencv_matrix("Tbc", T0) + f"Camera.fx: {P1[0, 0]}\nCamera.bf: {-P2[0, 3]}\n"
    for side, R in ("LEFT", R1), ("RIGHT", R2):
        text += f"{side}.width: 64\n{side}.height: 48\n" + opencv_matrix(f"{side}.R", R)
        text += opencv_matrix(f"{side}.K", matrix_of(MODEL))
        text += opencv_matrix(f"{side}.D", MODEL.distortion)
    assert_same_rig(read(text), RIG)


def test_kimera(tmp_path):
    write_kalibr(RIG, tmp_path / "kalibr")
    chain = yaml.safe_load((tmp_path / "kalibr/camchain-imucam.yaml").read_text())
    for side, entry, camera in zip(("Left", "Right"), chain.values(), RIG.cameras, strict=True):
        entry["T_BS"] = {"data": camera.T_body_cam.ravel().tolist()}
        (tmp_path / f"{side}CameraParams.yaml").write_text("%YAML:1.0\n" + yaml.safe_dump(entry))
    noise = (tmp_path / "kalibr/imu.yaml").read_text()
    (tmp_path / "ImuParams.yaml").write_text(f"%YAML:1.0\n{noise}imu_time_shift: 0.004\n")
    assert_same_rig(read_rig(tmp_path), replace(RIG, time_offset_s=0.004))


def test_openvins_config_names_its_files(tmp_path, read, caplog):
    write_kalibr(RIG, tmp_path / "rig")
    text = "%YAML:1.0 # a comment\nrelative_config_imu: rig/imu.yaml\n"
    text += "relative_config_imucam: rig/camchain-imucam.yaml\n"
    assert_same_rig(read(text + "gravity_mag: 9.80114\nuse_mask: false"), RIG)
    assert not caplog.text
    assert len(read(text + "max_cameras: 1\nuse_mask: true\ngravity_mag: 3.71").cameras) == 1
    assert re.findall(r": (\w+) is", caplog.text) == ["gravity_mag", "use_mask"]


@pytest.mark.parametrize(
    ("kind", "model"),
    [("plumb_bob", MODEL), ("rational_polynomial", RATIONAL), ("equidistant", FISHEYE)],
)
def test_ros_camera_file_and_its_round_trip(tmp_path, read, kind, model):
    rig = read(ros_camera(kind, model.distortion))
    assert (rig.cameras[0].model, rig.has_extrinsics) == (model, False)
    write_kalibr(rig, tmp_path / "written")
    assert_same_rig(read_rig(tmp_path / "written"), rig)


def test_ros_stereo_files_give_the_baseline(tmp_path, read):
    R1, R2, P1, P2 = rectification()
    (tmp_path / "right.yaml").write_text(ros_camera(rectification_matrix=R2, projection_matrix=P2))
    rig = read(ros_camera(rectification_matrix=R1, projection_matrix=P1), "left.yaml")
    assert rig.cameras[1].T_body_cam == pytest.approx(T_0_1)


@pytest.mark.parametrize(
    ("line", "model"),
    [("RadTan", MODEL), ("", MODEL), ("EquiDistant", FISHEYE), ("KannalaBrandt", FISHEYE)],
)
def test_dso_camera_file(read, line, model):
    text = f"{line} 50 51 32.5 23.5 -0.2 0.05 1e-4 -2e-5\n64 48\ncrop\n32 32\n"
    assert read(text, "camera.txt").cameras[0].model == model


@pytest.mark.parametrize(
    ("kind", "coefficients", "model"),
    [
        ("pinhole", [0.1, 0.2, 0.3], replace(MODEL, distortion=(0.1, 0.2, 0, 0, 0.3))),
        ("brown-conrady", [*RATIONAL.distortion, *[0] * 6], RATIONAL),
        ("kannala-brandt4", FISHEYE.distortion, FISHEYE),
    ],
)
def test_spectaculars_models(read, kind, coefficients, model):
    camera = {"focalLengthX": 50, "focalLengthY": 51, "principalPointX": 32.5, "model": kind}
    camera |= {"principalPointY": 23.5, "imageWidth": 64, "imageHeight": 48}
    text = json.dumps({"cameras": [camera | {"distortionCoefficients": coefficients}]})
    assert read(text, "calibration.json").cameras[0].model == model


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("camera.txt", "0.5 0.6 0.5 0.5 0.9\n64 48", "line 1 is of the FOV model"),
        ("camera.txt", "Pinhole 50 51 32 23 0 0.1 0 0\n64 48", "Pinhole with distortion"),
        ("camera.txt", "RadTan 50 51 32 23\n64 48", "line 1 has 4 numbers"),
        ("ost.yaml", ros_camera(None), "distortion_model is missing"),
        ("ost.yaml", ros_camera().replace("- 1.0", "- 32.5"), "transposed"),
        ("orb.yaml", ORB + orb_camera("Camera1") + "Camera.type: Omni", "Camera.type is omni"),
    ],
)
def test_faults_are_named(read, name, text, cause):
    with pytest.raises(InputError, match=cause):
        read(text, name)


def test_dsos_pinhole_may_end_in_four_zeros(tmp_path):
    (tmp_path / "camera.txt").write_text("Pinhole 50 51 32 23 0.0 0.0 0.0 0.0\n64 48\ncrop\n64 48")
    assert read_rig(tmp_path).cameras[0].model.fx == 50


def test_spectacular_ai_states_its_readout(tmp_path):
    file = write_spectacular(plain_recording(), tmp_path) / "calibration.json"
    file.write_text(file.read_text().replace('"model"', '"shutterRollTimeSeconds": 0.025, "model"'))
    assert read_rig(file).readout_s == 0.025


@pytest.mark.parametrize(
    ("file", "lines", "word"),
    [
        ("imu.yaml", f"T_i_b: {moved(0.1).tolist()}", "T_i_b is not applied"),
        ("imu.yaml", "time_offset: 0.01", "time_offset is not applied"),
        ("imu.yaml", "accelerometers: {ry_i: [0, 0.01, 0]}", "ry_i and rz_i are not applied"),
    ],
)
def test_what_is_not_applied_is_named(tmp_path, caplog, file, lines, word):
    write_kalibr(RIG, tmp_path)
    (tmp_path / file).write_text((tmp_path / file).read_text() + lines)
    read_rig(tmp_path)
    assert word in caplog.text


def test_a_calibration_under_any_name_is_offered_and_the_offer_works(tmp_path):
    write_recording(made_up_recording(cameras=1), tmp_path)
    (tmp_path / "camchain-imucam.yaml").unlink()
    (tmp_path / "My Rig.yaml").write_text(ORB + opencv_matrix("Tbc", T0) + orb_camera("Camera"))
    with pytest.raises(InputError, match="no calibration") as refusal:
        opened(tmp_path)
    advice = parse_overrides(shlex.split(str(refusal.value).splitlines()[-1])[1:])
    assert_same_rig(vio_gtsam.load_recording(tmp_path, advice).rig, made_up_rig(1))
