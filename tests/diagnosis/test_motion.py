import re
import tracemalloc
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from vio_gtsam._config.dataset import DatasetSettings
from vio_gtsam._config.simulation import SimulationSettings
from vio_gtsam._datasets.loading import open_recording
from vio_gtsam._diagnosis import MotionWatcher, quick_findings
from vio_gtsam._diagnosis.remedies import AS_RECORDED
from vio_gtsam._estimator.turns.camera import camera_rotations
from vio_gtsam._geometry import exp_so3, inverse, transform, unit
from vio_gtsam._simulation.paths import PATHS
from vio_gtsam._simulation.simulator import simulate

GOOD = simulate(SimulationSettings(duration_s=10))
FRAMES = list(GOOD.frames())
GYRO, T_BODY_CAM = GOOD.imu.gyro_rad_s, GOOD.rig.cameras[0].T_body_cam


def motion_findings(rig, imu, frames, dataset=AS_RECORDED):
    """As in a run: the first verdict, or what can be said when the frames end."""
    watcher = MotionWatcher(rig, imu, dataset)
    for frame in frames:
        if findings := watcher.add(frame):
            return findings
    return watcher.findings()


def by_check(findings):
    return {finding.check: finding for finding in findings if finding.severity != "ok"}


def faults(T_body_cam=T_BODY_CAM, frames=FRAMES, settings=None, **imu):
    rig = replace(GOOD.rig, cameras=(replace(GOOD.rig.cameras[0], T_body_cam=T_body_cam),))
    dataset = DatasetSettings(**settings or {})
    return by_check(motion_findings(rig, replace(GOOD.imu, **imu), frames, dataset))


def simulated_faults(**settings):
    recording = simulate(SimulationSettings(**settings))
    return by_check(motion_findings(recording.rig, recording.imu, recording.frames()))


def sole(found, severity):
    (finding,) = found.values()
    assert finding.severity == severity
    return str(finding)


def turned(degrees):
    return T_BODY_CAM @ transform(exp_so3(np.radians(degrees) * unit(np.ones(3))), np.zeros(3))


def test_camera_rotation_is_found_despite_travel_outliers_and_a_wrong_expectation():
    rng = np.random.default_rng(0)
    points = rng.uniform([-3, -2, 2], [3, 2, 8], (30, 60, 3))
    turns, travel = rng.normal(0, 0.1, (30, 3)), rng.normal(0, 0.15, (30, 1, 3))
    second = unit((points - travel) @ exp_so3(turns))
    second[:, :6] = unit(second[:, :6] + rng.normal(0, 0.05, (30, 6, 3)))
    found = camera_rotations(unit(points), second, -turns, noise_rad=0.002)
    assert np.quantile(np.linalg.norm(found - turns, axis=1), 0.9) < 0.003


def test_a_good_recording_has_no_faults():
    assert faults() == {}


def test_an_inverted_extrinsic_is_named():
    text = sole(faults(inverse(T_BODY_CAM)), "error")
    assert "inverted" in text
    assert "dataset.invert_extrinsics: true" in text


@pytest.mark.parametrize(
    ("gyro", "axes"),
    [
        (GYRO * [-1, 1, 1], "[-x, y, z]"),
        (GYRO * [1, -1, 1], "[x, -y, z]"),
        (GYRO * [1, 1, -1], "[x, y, -z]"),
        (-GYRO, "[-x, -y, -z]"),
        (GYRO[:, [1, 2, 0]] * [1, -1, 1], "[z, x, -y]"),
    ],
)
def test_flipped_and_exchanged_axes_are_named(gyro, axes):
    assert sole(faults(gyro_rad_s=gyro), "error").endswith(f"Set dataset.imu_axes: {axes}.")


def test_a_wrong_rotation_is_measured():
    assert "Calibrate" in sole(faults(turned(7)), "warning")
    suggested = sole(faults(turned(30)), "error").split("rotation [[")[1]
    R = np.array(re.findall(r"-?\d\.\d+", suggested), float).reshape(3, 3)
    assert pytest.approx(T_BODY_CAM[:3, :3], abs=0.03) == R


def test_a_mirror_on_top_of_a_wrong_rotation_is_named():
    assert "mirror" in sole(faults(turned(30), gyro_rad_s=-GYRO), "error")


@pytest.mark.parametrize(
    ("scale", "severity", "words"),
    [(57.3, "error", "gyro_unit: deg/s"), (2, "error", "range"), (1.15, "warning", "focal")],
)
def test_a_wrong_gyro_scale_is_named(scale, severity, words):
    assert words in sole(faults(gyro_rad_s=GYRO * scale), severity)


def test_swapped_sensors_are_named():
    found = faults(gyro_rad_s=GOOD.imu.accel_m_s2, accel_m_s2=GYRO)
    assert found["swapped sensors"].severity == "error"


@pytest.mark.parametrize(
    ("offset_s", "severity"),
    [(0.03, "warning"), (-0.045, "warning"), (-0.19, "warning"), (-0.24, "error"), (0.9, "error")],
)
def test_a_time_offset_is_measured(offset_s, severity):
    text = sole(faults(t_ns=GOOD.imu.t_ns + round(offset_s * 1e9)), severity)
    assert float(text.split("time_offset_s: ")[1][:-1]) == pytest.approx(offset_s, abs=0.004)


def test_the_remedy_for_a_time_offset_includes_the_stated_one():
    found = simulated_faults(duration_s=10, calibration_error={"time_offset_ms": 100})
    assert abs(float(sole(found, "warning").split("time_offset_s: ")[1][:-1])) < 0.004


def test_remedies_take_the_present_settings_into_account():
    for changes, settings, words in [
        ({"T_body_cam": inverse(T_BODY_CAM)}, {"invert_extrinsics": True}, "extrinsics: false"),
        ({"gyro_rad_s": np.radians(GYRO)}, {"gyro_unit": "deg/s"}, "gyro_unit: rad/s"),
        ({"gyro_rad_s": GYRO * [-1, 1, 1]}, {"imu_axes": ["-y", "x", "-z"]}, "[y, x, -z]"),
    ]:
        assert words in sole(faults(settings=settings, **changes), "error")


@pytest.mark.parametrize("gyro", [0 * GYRO, np.random.default_rng(0).normal(size=GYRO.shape)])
def test_an_unrelated_gyro_gets_no_guess(gyro):
    found = faults(gyro_rad_s=gyro)["gyro against camera"]
    assert found.severity == "warning"
    assert "no time offset, rotation or scale" in found.evidence


@pytest.mark.parametrize(("path", "duration_s"), [("stop_and_go", 3), ("constant_velocity", 10)])
def test_without_rotation_even_a_wrong_extrinsic_gets_no_verdict(path, duration_s):
    error = {"rotation_deg": 90}
    found = simulated_faults(path=path, duration_s=duration_s, calibration_error=error)
    assert set(found) == {"excitation", "gyro against camera"}
    assert "Not enough rotation yet" in found["gyro against camera"].evidence


def test_few_or_short_tracks_are_named():
    assert "fewer than" in simulated_faults(duration_s=3, tracks=8)["features"].evidence
    renumbered = [replace(f, track_id=f.track_id + 10**6 * i) for i, f in enumerate(FRAMES)]
    assert "track ids" in faults(frames=renumbered)["features"].remedy


def test_no_frames_and_no_imu_give_warnings():
    assert {finding.severity for finding in faults(frames=[]).values()} == {"warning"}
    assert "No IMU sample" in sole(faults(t_ns=GOOD.imu.t_ns + 10**12), "warning")


@pytest.mark.parametrize("path", PATHS)
@pytest.mark.parametrize(
    "hardship",
    [
        {"points": "plane", "tracks": 25, "pixel_noise_px": 2},
        {"moving_object_s": [(0, 10)], "points": "plane"},
        {"outlier_share": 0.2, "slip_share": 0.3, "camera": "equidistant", "stereo": True},
    ],
)
def test_a_hard_scene_is_never_blamed_on_the_calibration(path, hardship):
    found = simulated_faults(path=path, duration_s=10, **hardship)
    assert set(found) <= {"excitation", "gyro against camera"}


def test_the_watcher_waits_out_a_stop_and_speaks_once():
    error = {"rotation_deg": 40}
    settings = SimulationSettings(path="stop_and_go", duration_s=35, calibration_error=error)
    recording = simulate(settings)
    watcher = MotionWatcher(recording.rig, recording.imu)
    from_the_stop = list(recording.frames())[14 * 20 :]
    said = {i: found for i, frame in enumerate(from_the_stop) if (found := watcher.add(frame))}
    ((index, findings),) = said.items()
    assert index > 10 * 20
    assert watcher.done
    assert "extrinsic turned" in sole(by_check(findings), "error")


def test_the_watcher_stops_growing():
    recording = simulate(SimulationSettings(path="walk", duration_s=140, camera_rate_hz=5))
    frames, watcher = list(recording.frames()), MotionWatcher(recording.rig, recording.imu)
    assert sum(map(watcher.collect, frames[:350])) == 320
    tracemalloc.start()
    assert not any(map(watcher.collect, frames[350:]))
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert held < 50_000


@pytest.mark.parametrize("name", ["v101", "hybrid_v102", "hybrid_mh04", "sim_gore"])
def test_real_recordings_pass_and_their_inverted_extrinsic_does_not(name, request):
    path = Path(name) if name == "v101" else request.getfixturevalue("data") / name
    good = open_recording(DatasetSettings(path=path, duration_s=30))
    frames = list(good.frames())
    assert by_check(quick_findings(good) + motion_findings(good.rig, good.imu, frames)) == {}
    wrong = open_recording(DatasetSettings(path=path, duration_s=30, invert_extrinsics=True))
    assert "inverted" in sole(by_check(motion_findings(wrong.rig, wrong.imu, frames)), "error")
