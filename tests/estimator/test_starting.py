"""Initialisation and online calibration."""

from dataclasses import replace

import numpy as np
import pytest
from flying import fly, simulated

import vio_gtsam
from vio_gtsam._geometry import log_so3

MISCALIBRATED = {"rotation_deg": 2, "translation_cm": 3, "time_offset_ms": 30}


def how_it_started(flown):
    return flown.posed[0].events[0].message


@pytest.mark.parametrize("rotors_m_s2", [0, 1.0])
def test_a_start_at_rest(rotors_m_s2):
    simulation = simulated(path="stop_and_go", duration_s=10)
    imu = simulation.recording.imu
    buzz = np.sin(2 * np.pi * 73e-9 * (imu.t_ns - imu.t_ns[0]))[:, None] * rotors_m_s2
    imu = replace(imu, accel_m_s2=imu.accel_m_s2 + buzz, gyro_rad_s=imu.gyro_rad_s + buzz / 20)

    flown = fly(simulation, imu, imu={"noise_scale": 4})

    assert "at rest" in how_it_started(flown)
    assert len(flown.estimates) - len(flown.posed) <= 13
    assert flown.ate_m < 0.04


@pytest.mark.parametrize("path", ["room", "walk", "pure_rotation"])
@pytest.mark.parametrize("stereo", [False, True])
def test_a_start_in_motion(path, stereo):
    flown = fly(simulated(path=path, duration_s=6, stereo=stereo, gyro_bias_sigma_rad_s=0.05))

    assert "in motion" in how_it_started(flown)
    assert len(flown.estimates) - len(flown.posed) <= 25
    assert flown.ate_m < 0.05
    true_bias = flown.simulation.groundtruth.gyro_bias_rad_s[-1]
    assert flown.posed[-1].state.gyro_bias_rad_s == pytest.approx(true_bias, abs=1e-3)


def test_one_camera_at_constant_velocity_waits_and_says_why():
    flown = fly(simulated(path="constant_velocity", duration_s=4))

    assert not flown.posed
    assert "more acceleration (the sigma of" in flown.estimates[-1].waiting_for
    assert "limit" in flown.estimates[-1].waiting_for


def test_two_cameras_start_at_constant_velocity():
    assert fly(simulated(path="constant_velocity", duration_s=5, stereo=True)).ate_m < 0.05


def test_a_named_method_is_the_only_one_tried():
    flown = fly(simulated(duration_s=3), initialization={"method": "static"})

    assert not flown.posed
    assert flown.estimates[-1].waiting_for.startswith("a standstill")


@pytest.mark.parametrize("estimate", ["auto", True])
@pytest.mark.parametrize("stereo", [False, True])
def test_calibration_errors_are_recovered(estimate, stereo):
    simulation = simulated(
        duration_s=25, tracks=100, stereo=stereo, calibration_error=MISCALIBRATED
    )

    found = fly(simulation, calibration={"estimate_extrinsics": estimate}).estimator.calibration()

    assert abs(found.rig.time_offset_s - simulation.true_rig.time_offset_s) < 1e-3
    for camera, true in zip(found.rig.cameras, simulation.true_rig.cameras, strict=True):
        error = np.linalg.solve(true.T_body_cam, camera.T_body_cam)
        assert np.degrees(np.linalg.norm(log_so3(error[:3, :3]))) < 0.2
        assert np.linalg.norm(error[:3, 3]) < 0.01
    assert 0 < found.translation_sigma_m.max() < 0.01


def test_auto_leaves_a_good_calibration_alone():
    simulation = simulated(duration_s=12)
    never = {"estimate_extrinsics": False, "estimate_time_offset": False}

    auto, held = fly(simulation), fly(simulation, calibration=never)

    assert auto.events == ["initialised"]
    assert auto.ate_m < 1.1 * held.ate_m
    assert held.estimator.calibration().rig is simulation.recording.rig


@pytest.mark.parametrize(
    ("overrides", "limit_m"),
    [
        ({}, 0.035),
        ({"gauge.mode": "fixed"}, 0.05),
        ({"gauge.mode": "free"}, 0.05),
        ({"factors.imu": "vins"}, 0.05),
        ({"factors.visual": "vins"}, 0.05),
        ({"factors.visual": "gtsam_inverse_depth"}, 0.05),
    ],
)
def test_real_tracks(data, overrides, limit_m):
    result = vio_gtsam.run(
        "v101", {"dataset.groundtruth": data / "v101_groundtruth.csv"} | overrides
    )

    assert result.metrics["ate_rmse_m"] <= limit_m
    assert result.metrics["first_pose_s"] <= 3


def test_one_camera_on_a_real_car_keeps_its_good_lens(data):
    result = vio_gtsam.run(data / "kitti07_tracks", {"dataset.cameras": [0]})

    assert "intrinsics" not in result.metrics["calibration"]["corrected"]
    assert result.metrics["ate_rmse_m"] <= 2


def test_keyframes_fall_on_the_few_frames_that_get_depths():
    simulation = {"duration_s": 4, "images": True}
    settings = {"simulation": simulation, "depth.enabled": True, "keyframes.interval_s": 0.4}
    frames = vio_gtsam.run("sim", settings).frames

    periods = frames.t_ns // 250_000_000
    has_depths = np.append(True, np.diff(periods) > 0)
    assert has_depths[frames.is_keyframe][-4:].tolist() == [True] * 4


@pytest.mark.parametrize("start_s", [0, 10, 20])
def test_real_images_from_a_cold_start(data, start_s):
    result = vio_gtsam.run(data / "euroc_mh05_mono", {"dataset.start_s": start_s})

    assert result.metrics["ate_rmse_m"] <= 0.4
    assert result.metrics["first_pose_s"] <= 3


@pytest.mark.parametrize("rig", [{"simulation.camera": "equidistant"}, {"simulation.stereo": True}])
def test_rendered_images(rig):
    scene = {"simulation.images": True, "simulation.duration_s": 8, "simulation.camera_rate_hz": 10}
    metrics = vio_gtsam.run("sim", scene | rig).metrics

    assert metrics["ate_rmse_m"] < 0.005 * metrics["path_length_m"]
