"""Rigs whose files are rough or silent, on the default settings and from a cold start."""

from dataclasses import replace

import numpy as np
import pytest
from flying import FROM_TRUTH, fly, simulated

from vio_gtsam._simulation.rigs import CAMERAS
from vio_gtsam.sensors import Camera, ImuNoise, TrackedFrame

DEFAULTS = {"imu": {}}


def estimated(flown):
    """By name; each parameter's change is its error."""
    found = flown.estimator.calibration().parameters(flown.simulation.true_rig)
    return {each.name: each for each in found if each.sigmas.all()}


def assert_within_sigmas(parameter, largest_sigma):
    assert (np.abs(parameter.changes) < 3.5 * parameter.sigmas).all()
    assert parameter.sigmas.max() < largest_sigma


def with_rig(simulation, **changes):
    rig = replace(simulation.recording.rig, **changes)
    simulation.recording = replace(simulation.recording, rig=rig)
    return simulation


@pytest.mark.parametrize(("readout_s", "stereo"), [(0.03, False), (-0.02, True)])
def test_a_rolling_shutter_is_found(readout_s, stereo):
    flown = fly(simulated(duration_s=8, readout_s=readout_s, stereo=stereo), **DEFAULTS)

    assert flown.estimator.calibration().corrected == ("readout",)
    assert_within_sigmas(estimated(flown)["readout"], 1.0)
    assert flown.events == ["initialised", *["calibration"] * (1 + stereo)]  # one for each camera
    assert flown.ate_m < 0.03


@pytest.mark.parametrize("visual", ["vins_batched", "vins"])
def test_a_stated_readout_is_used(visual):
    simulation = with_rig(simulated(duration_s=4, tracks=25, readout_s=0.05), readout_s=0.05)

    flown = fly(simulation, factors={"visual": visual}, **FROM_TRUTH)

    assert flown.estimator.calibration().corrected == ()
    assert flown.ate_m < 0.02


@pytest.mark.parametrize("camera", CAMERAS)
def test_a_rough_lens_is_corrected_and_the_extrinsic_is_not_blamed(camera):
    error = {"focal_percent": 4, "centre_px": 8}
    flown = fly(simulated(duration_s=8, camera=camera, calibration_error=error), **DEFAULTS)

    assert flown.estimator.calibration().corrected == ("intrinsics",)
    assert_within_sigmas(estimated(flown)["camera 0 focal length"], 10.0)
    assert_within_sigmas(estimated(flown)["camera 0 centre"], 2.0)
    assert flown.ate_m < 0.05


def test_the_imus_scale_is_found():
    simulation = simulated(duration_s=12, calibration_error={"imu_scale_percent": 2})

    flown = fly(simulation, calibration={"estimate_imu_intrinsics": True}, **DEFAULTS)

    assert_within_sigmas(estimated(flown)["gyro scale"], 0.003)
    assert_within_sigmas(estimated(flown)["accelerometer scale"], 0.02)


@pytest.mark.parametrize("offset_ms", [-190, 120])
def test_a_large_time_offset_is_found_and_told(offset_ms):
    error = {"time_offset_ms": offset_ms}
    flown = fly(simulated(duration_s=10, calibration_error=error), **DEFAULTS)

    assert_within_sigmas(estimated(flown)["time offset"], 1.0)
    assert flown.events == ["initialised", "calibration"]
    assert flown.ate_m < 0.03


def test_drifting_clocks_are_followed():
    error = {"clock_drift_ms_per_s": 2}
    flown = fly(simulated(duration_s=15, calibration_error=error), **DEFAULTS)

    calibration = flown.estimator.calibration()
    assert calibration.clock_drift == pytest.approx(2e-3, abs=2e-4)
    assert calibration.rig.time_offset_s == pytest.approx(0.03, abs=0.002)


def test_a_missing_extrinsic_is_found_from_the_motion():
    simulation = simulated(duration_s=10)
    cameras = (Camera(simulation.true_rig.cameras[0].model, np.eye(4)),)

    flown = fly(with_rig(simulation, cameras=cameras, has_extrinsics=False), **DEFAULTS)

    assert_within_sigmas(estimated(flown)["camera 0 turned by"], 0.3)
    assert_within_sigmas(estimated(flown)["camera 0 moved by"], 3.0)
    assert flown.ate_m < 0.05


@pytest.mark.parametrize("factor", [0.01, 100])
def test_the_noise_comes_from_the_data(factor):
    stated = ImuNoise(*(factor * np.array([1.7e-4, 2e-3, 2e-5, 3e-3])))

    flown = fly(with_rig(simulated(duration_s=8), imu=stated), **DEFAULTS)

    noise = flown.estimator.calibration().imu_noise
    assert 1e-4 < noise.gyro_noise_density < 4e-4
    assert 1e-3 < noise.accel_noise_density < 5e-3
    assert flown.ate_m < 0.03


def test_vibration_that_sets_in_widens_the_covariance():
    simulation = simulated(duration_s=12)
    imu = simulation.recording.imu
    shaking = np.random.default_rng(0).normal(0, 2, (len(imu), 3))
    shaking[: len(imu) // 4] = 0

    flown = fly(simulation, replace(imu, accel_m_s2=imu.accel_m_s2 + shaking), **FROM_TRUTH)

    assert flown.estimator.calibration().imu_noise.accel_noise_density > 0.08
    assert flown.nees.mean() < 12


def test_a_decimated_imu():
    simulation = simulated(duration_s=8)

    flown = fly(simulation, simulation.recording.imu[::8], **DEFAULTS)

    assert flown.events == ["initialised"]
    assert flown.ate_m < 0.05


@pytest.mark.parametrize("path", ["room", "constant_velocity", "stop_and_go", "pure_rotation"])
def test_a_good_calibration_is_left_alone(path):
    simulation = simulated(path=path, duration_s=10)

    calibration = fly(simulation, **FROM_TRUTH, **DEFAULTS).estimator.calibration()

    assert calibration.corrected == ()
    assert calibration.rig.cameras == simulation.recording.rig.cameras


def test_the_covariance_allows_for_an_extrinsic_that_is_held():
    error = {"rotation_deg": 0.3, "translation_cm": 1}
    held = {"estimate_extrinsics": False}

    flown = fly(simulated(duration_s=12, calibration_error=error), calibration=held, **FROM_TRUTH)

    assert flown.nees.mean() < 12


def test_a_far_scene_does_not_make_a_slow_motion_a_standstill():
    simulation = simulated(path="constant_velocity", duration_s=6)
    first = next(simulation.recording.frames())
    model, T = simulation.true_rig.cameras[0].model, simulation.groundtruth.T_world_body
    T_world_cam = T @ simulation.true_rig.cameras[0].T_body_cam
    p_world = 1500 * model.unproject(first.uv_px) @ T_world_cam[0, :3, :3].T
    frames = [
        TrackedFrame(
            t_ns, first.camera, first.track_id, model.project((p_world - T[:3, 3]) @ T[:3, :3])
        )
        for t_ns, T in zip(simulation.groundtruth.t_ns.tolist(), T_world_cam, strict=True)
    ]

    flown = fly(simulation, frames=frames, **FROM_TRUTH)

    speed_m_s = np.linalg.norm(flown.posed[-1].state.v_world_m_s)
    assert speed_m_s == pytest.approx(
        np.linalg.norm(simulation.groundtruth.v_world_m_s[-1]), rel=0.2
    )
