"""A run that does not fit says so, and `check` names the same causes."""

import logging
from dataclasses import replace

import numpy as np
import pytest

import vio_gtsam
from vio_gtsam._cli.check import _motion_findings
from vio_gtsam._cli.summary import summary
from vio_gtsam._datasets.imu import cleaned
from vio_gtsam._diagnosis import Finding, quick_findings
from vio_gtsam._pipeline.playback.trials import cause_findings, picture_findings
from vio_gtsam._pipeline.run import run
from vio_gtsam._pipeline.stream.tracking import seen_frames
from vio_gtsam.sensors import Camera, ImageFrame, TrackedFrame


def made(**settings):
    simulation = {"duration_s": 8, "tracks": 50, "camera_rate_hz": 10} | settings
    config = vio_gtsam.load_config("sim", {f"simulation.{k}": v for k, v in simulation.items()})
    return config, replace(vio_gtsam.load_recording(config), groundtruth=None)


def edited(recording, edit):
    return replace(recording, frames=lambda: map(edit, recording.frames()))


def faults(config, recording):
    findings = quick_findings(recording)
    findings += _motion_findings(recording, config, findings)
    return {each.check: str(each) for each in findings if each.severity != "ok"}


def test_a_good_run_fits():
    config, recording = made()

    assert run(config, recording=recording).metrics["fit"]["fits"]
    assert faults(config, recording) == {}


def test_a_part_that_is_wrongly_held_is_named_everywhere_and_the_remedy_works(tmp_path):
    settings = {"simulation.duration_s": 8, "simulation.readout_s": 0.03, "simulation.tracks": 50}
    held = vio_gtsam.load_config("sim", settings | {"calibration.estimate_readout": False})

    result = run(held, tmp_path)

    assert result.metrics["fit"]["remedy"] == "Set calibration.estimate_readout: auto."
    assert "DOES NOT FIT" in summary(result)
    assert "The measurements do not fit, so" in (tmp_path / "report.html").read_text()
    assert run(vio_gtsam.load_config("sim", settings)).metrics["fit"]["fits"]


def test_a_misfit_without_evidence_names_no_cause():
    config, recording = made()

    def stabilised(frame):
        sway_px = 12 * np.sin(frame.t_ns * 1e-9 * np.array([3.0, 4.0]))
        return replace(frame, uv_px=frame.uv_px + sway_px * (frame.track_id[:, None] % 2))

    fit = run(config, recording=edited(recording, stabilised)).metrics["fit"]

    assert not fit["fits"]
    assert fit["remedy"].startswith("Nothing shows the cause.")


def test_a_negated_accelerometer_is_named():
    config, recording = made(duration_s=4)
    negated = replace(recording, imu=replace(recording.imu, accel_m_s2=-recording.imu.accel_m_s2))

    assert r"dataset.negate_accel: true" in faults(config, negated)["accelerometer sign"]
    with pytest.raises(vio_gtsam.InputError, match=r"dataset\.negate_accel: true"):
        run(config, recording=negated)


def test_rectified_images_with_a_raw_calibration():
    config, recording = made()
    raw = recording.rig.cameras[0]
    flat = Camera(replace(raw.model, distortion=(0.0,) * 4), raw.T_body_cam)

    def rectified(frame):
        uv_px = flat.model.project(raw.model.unproject(frame.uv_px))
        inside = ((uv_px > 0) & (uv_px < raw.model.size_px)).all(1)
        return TrackedFrame(frame.t_ns, frame.camera[inside], frame.track_id[inside], uv_px[inside])

    assert "seem rectified" in faults(config, edited(recording, rectified))["intrinsics"]


def test_drifting_clocks():
    config, recording = made(duration_s=14, calibration_error={"clock_drift_ms_per_s": 2})
    assert "ms a second" in faults(config, recording)["clock drift"]


def test_a_projectors_dots():
    config, recording = made()
    dots_px = np.random.default_rng(0).uniform(20, 460, (15, 2))

    def dotted(frame):
        track_id = np.append(frame.track_id, 10**6 + np.arange(len(dots_px)))
        return TrackedFrame(frame.t_ns, 0 * track_id, track_id, np.vstack([frame.uv_px, dots_px]))

    fit = run(config, recording=edited(recording, dotted)).metrics["fit"]

    assert "projector" in fit["remedy"]


@pytest.mark.parametrize("images", [False, True])
def test_a_swapped_stereo_pair(images):
    config, recording = made(stereo=True, images=images, duration_s=0.5)

    def swapped(frame):
        if images:
            return ImageFrame(frame.t_ns, frame.images[::-1])
        return replace(frame, camera=1 - frame.camera)

    def verdict(recording):
        frames = [seen.tracks for seen in seen_frames(recording, config.frontend)]
        return picture_findings(recording, config, frames)[-1]

    assert verdict(recording).severity == "ok"
    assert "swapped" in verdict(edited(recording, swapped)).evidence


def test_vibration_and_wrong_noise_values():
    _, recording = made(duration_s=3)
    imu, rig = recording.imu, recording.rig
    tone = 8 * np.sin(imu.t_ns * 1e-9 * 2 * np.pi * 137)[:, None]
    shaken = replace(recording, imu=replace(imu, accel_m_s2=imu.accel_m_s2 + tone))
    misstated = replace(recording, rig=replace(rig, imu=replace(rig.imu, accel_noise_density=0.18)))

    (vibration,), (noise,) = (
        [each for each in quick_findings(r) if each.severity != "ok"] for r in (shaken, misstated)
    )

    assert vibration.check == "vibration"
    assert float(noise.remedy.split(": ")[1][:-1]) == pytest.approx(2e-3, rel=0.3)


def test_samples_that_a_logger_interpolated_are_a_gap():
    imu = made(duration_s=3, imu_noise_scale=0)[1].imu
    assert len(cleaned(imu, "imu")) == len(imu)
    for readings in imu.gyro_rad_s, imu.accel_m_s2:
        readings[100:301] = np.linspace(readings[100], readings[300], 201)

    assert np.diff(cleaned(imu, "imu").t_ns).max() == pytest.approx(1e9, abs=2e7)


def test_what_a_start_waits_for_is_logged(caplog):
    config, recording = made(duration_s=10, dark_s=[[0, 8.5]])

    with caplog.at_level(logging.INFO, "vio_gtsam"):
        run(config, recording=recording)

    assert caplog.text.count("Waiting for features (there are 0") == 2


def test_a_clipped_accelerometer_is_not_taken_for_a_negated_one():
    config, recording = made(duration_s=4)
    negated = replace(recording, imu=replace(recording.imu, accel_m_s2=-recording.imu.accel_m_s2))
    frames, clipped = list(recording.frames()), Finding("warning", "saturation", "")

    assert cause_findings(negated, config, frames, [], None)
    assert not cause_findings(negated, config, frames, [clipped], None)
