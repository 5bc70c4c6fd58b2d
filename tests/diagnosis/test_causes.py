"""Faults that are named from their evidence: a clock step, a stabiliser, a mirror, a depth unit."""

import re
from dataclasses import replace

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter1d

import vio_gtsam
from vio_gtsam._diagnosis import MotionWatcher
from vio_gtsam._diagnosis.steadiness import steadiness_findings
from vio_gtsam._pipeline.run import run


def made(overrides=None, **settings):
    simulation = {"duration_s": 10, "tracks": 50, "pixel_noise_px": 0.3} | settings
    settings = {f"simulation.{key}": value for key, value in simulation.items()}
    config = vio_gtsam.load_config("sim", settings | (overrides or {}))
    return config, replace(vio_gtsam.load_recording(config), groundtruth=None)


@pytest.fixture(scope="module")
def flight():
    recording = made()[1]
    return list(recording.frames()), recording.imu, recording.rig


def checks(frames, imu, rig):
    return [finding.check for finding in steadiness_findings(frames, imu, rig)]


@pytest.mark.parametrize("step_ms", [50, -30])
def test_a_clock_step_is_named_with_its_size_and_time(flight, step_ms):
    frames, imu, rig = flight
    is_late = imu.t_ns > frames[0].t_ns + 5 * 10**9
    stepped = replace(imu, t_ns=imu.t_ns + is_late * step_ms * 10**6).in_order()

    (finding,) = steadiness_findings(frames, stepped, rig)

    size_ms, at_s = map(float, re.search(r"by (\S+) ms, about (\S+) s", finding.evidence).groups())
    assert size_ms == pytest.approx(step_ms, abs=8)
    assert at_s == pytest.approx(5, abs=0.7)


def test_neither_a_drift_nor_a_gyro_scale_passes_for_those_faults(flight):
    frames, imu, rig = flight
    drifting = replace(imu, t_ns=imu.t_ns + (imu.t_ns - imu.t_ns[0]) // 200)

    assert checks(frames, imu, rig) == []
    assert checks(frames, drifting, rig) == []
    assert checks(frames, replace(imu, gyro_rad_s=1.15 * imu.gyro_rad_s), rig) == []


def test_shake_that_the_image_lacks_is_put_down_to_a_stabiliser(flight):
    frames, imu, rig = flight
    noise = np.random.default_rng(0).normal(size=imu.gyro_rad_s.shape)
    shake = gaussian_filter1d(noise, 8, axis=0) - gaussian_filter1d(noise, 20, axis=0)

    assert checks(frames, replace(imu, gyro_rad_s=imu.gyro_rad_s + shake), rig) == ["stabilisation"]


@pytest.mark.parametrize(("axes", "how"), [([0], "left to right"), ([0, 1], "upside down")])
def test_flipped_images_are_named(flight, axes, how):
    frames, imu, rig = flight
    watcher, model = MotionWatcher(rig, imu), rig.cameras[0].model
    signs = np.where(np.isin(range(3), axes), -1, 1)
    for frame in frames:
        watcher.collect(replace(frame, uv_px=model.project(model.unproject(frame.uv_px) * signs)))

    (error,) = (each for each in watcher.findings() if each.severity == "error")
    assert how in error.evidence


@pytest.mark.parametrize(("factor", "unit_m"), [(5, 0.0002), (0.5, 0.002), (0.001, 1)])
def test_a_wrong_depth_unit_is_found_by_the_imus_scale(factor, unit_m):
    config, recording = made({"depth.enabled": True}, duration_s=7, camera_rate_hz=10)
    frames = [replace(frame, depth_m=factor * frame.depth_m) for frame in recording.frames()]

    with pytest.raises(vio_gtsam.InputError, match=rf"depth unit.*depth.unit_m: {unit_m},"):
        run(config, recording=replace(recording, frames=lambda: iter(frames)))
