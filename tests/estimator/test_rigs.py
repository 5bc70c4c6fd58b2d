"""Several cameras, depths, and IMU samples that are no measurements."""

from dataclasses import replace

import numpy as np
import pytest
from flying import FROM_TRUTH, fly, simulated

import vio_gtsam
from vio_gtsam._geometry import exp_so3, transform
from vio_gtsam._pipeline.run import run


def without(frame, hidden):
    kept = {name: getattr(frame, name)[~hidden] for name in ("camera", "track_id", "uv_px")}
    return replace(frame, **kept)


def messages(flown):
    return [event.message for estimate in flown.estimates for event in estimate.events]


def test_any_camera_starts_the_run_and_one_that_stops_is_named_until_it_returns():
    simulation = simulated(cameras=3, tracks=90, duration_s=8)
    frames = [
        without(frame, frame.camera == 0) if number < 45 else frame
        for number, frame in enumerate(simulation.recording.frames())
    ]

    flown = fly(simulation, frames=frames)

    assert len(flown.posed) > 55
    assert flown.ate_m < 0.05
    assert [m[:20] for m in messages(flown)[1:]] == ["Camera 0 has stopped", "Camera 0 is in use a"]


def test_a_camera_that_disagrees_is_named_and_left_out():
    simulation = simulated(cameras=3, tracks=120, duration_s=6)
    frames = [
        replace(frame, uv_px=frame.uv_px + 15 * np.sin(number) * (frame.camera == 2)[:, None])
        for number, frame in enumerate(simulation.recording.frames())
    ]

    flown = fly(simulation, frames=frames, **FROM_TRUTH)

    assert flown.ate_m < 0.03
    assert any(message.startswith("Camera 2 disagrees") for message in messages(flown))


def test_cameras_that_were_placed_with_a_ruler_are_found_and_the_run_is_trusted():
    settings = {"cameras": 3, "duration_s": 12, "camera_rate_hz": 10, "pixel_noise_px": 0.3}
    config = vio_gtsam.load_config("sim", {f"simulation.{k}": v for k, v in settings.items()})
    recording = vio_gtsam.load_recording(config)
    true, off = recording.rig.cameras, transform(exp_so3(np.full(3, 0.015)), np.full(3, 0.012))
    stated = true[0], *(replace(c, T_body_cam=c.T_body_cam @ off) for c in true[1:])

    result = run(config, recording=replace(recording, rig=replace(recording.rig, cameras=stated)))

    assert result.metrics["outcome"] == "completed"
    assert result.metrics["ate_rmse_m"] < 0.03
    for found, camera in zip(result.calibration.rig.cameras, true, strict=True):
        assert np.abs(found.T_body_cam - camera.T_body_cam)[:3, :3].max() < 0.004


def test_depth_starts_a_rig_at_constant_velocity_with_the_right_scale():
    settings = {"path": "constant_velocity", "duration_s": 4, "camera_rate_hz": 10, "tracks": 60}
    settings = {f"simulation.{key}": value for key, value in settings.items()}

    metrics = vio_gtsam.run("sim", settings | {"depth.enabled": True}).metrics

    assert metrics["first_pose_s"] < 1.5
    assert metrics["sim3_scale"] == pytest.approx(1, abs=0.02)


def test_a_shock_that_clips_is_bridged():
    simulation = simulated(duration_s=6)
    imu = simulation.recording.imu
    accel = imu.accel_m_s2.copy()
    accel[600:604, 0], accel[604:612, 0] = 78.0, accel[604:612, 0] - 60.0  # 120 went unrecorded

    flown = fly(simulation, replace(imu, accel_m_s2=accel), **FROM_TRUTH)
    accel[601, 0] += 0.01  # so that it no longer looks clipped
    believed = fly(simulation, replace(imu, accel_m_s2=accel), **FROM_TRUTH)

    assert "IMU samples are clipped; the gap is bridged." in messages(flown)
    assert flown.ate_m < 0.5 * believed.ate_m


def test_a_sample_that_a_stuck_driver_repeats_is_not_believed():
    simulation = simulated(duration_s=6)
    imu = simulation.recording.imu
    gyro, accel = imu.gyro_rad_s.copy(), imu.accel_m_s2.copy()
    gyro[500:700], accel[500:700] = gyro[500], accel[500]

    flown = fly(simulation, replace(imu, gyro_rad_s=gyro, accel_m_s2=accel), **FROM_TRUTH)

    assert messages(flown)[1:] == ["IMU samples are repeated; the gap is bridged."]
    assert flown.ate_m < 0.03


def test_a_baseline_that_is_a_tenth_too_long_is_soon_corrected():
    simulation = simulated(stereo=True, duration_s=5, pixel_noise_px=0.5)
    recording, (first, second) = simulation.recording, simulation.recording.rig.cameras
    T = second.T_body_cam.copy()
    T[:3, 3] += 0.1 * (T[:3, 3] - first.T_body_cam[:3, 3])
    rig = replace(recording.rig, cameras=(first, replace(second, T_body_cam=T)))
    config = vio_gtsam.load_config("sim")

    found = run(config, recording=replace(recording, rig=rig)).calibration.rig.cameras

    baseline_m = np.linalg.norm((found[1].T_body_cam - found[0].T_body_cam)[:3, 3])
    assert baseline_m == pytest.approx(0.11, rel=0.02)


@pytest.mark.parametrize("start", [{}, FROM_TRUTH])
def test_tracks_that_stop_dead_and_go_on_from_there_become_new_ones(start):
    simulation = simulated(duration_s=6, pixel_noise_px=0.3)
    frames, lag_px = [], {}
    for number, frame in enumerate(simulation.recording.frames()):
        pixels = dict(zip(frame.track_id, frame.uv_px, strict=True))
        if number % 12 == 7:  # each track repeats its pixel, and lags by that step from then on
            last = zip(frames[-1].track_id, frames[-1].uv_px, strict=True)
            lag_px = {i: uv_px for i, uv_px in last if i in pixels}
            frames.append(replace(frame, uv_px=np.array([*(pixels | lag_px).values()])))
            lag_px = {i: uv_px - pixels[i] for i, uv_px in lag_px.items()}
        else:
            lags_px = [lag_px.get(i, np.zeros(2)) for i in frame.track_id]
            frames.append(replace(frame, uv_px=frame.uv_px + lags_px))

    flown = fly(simulation, frames=frames, **start)

    assert "lost" not in flown.events
    assert len(flown.posed) > 35
    assert flown.ate_m < 0.15
