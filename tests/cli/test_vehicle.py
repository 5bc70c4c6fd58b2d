"""The commands on a simulated drive, with its fixes and wheel speeds."""

from dataclasses import replace

import numpy as np
import pytest
from laps import error_between, lap_config
from typer.testing import CliRunner

import vio_gtsam
from vio_gtsam._cli.app import app
from vio_gtsam._datasets.writing import write_recording
from vio_gtsam._diagnosis.aids import aid_findings
from vio_gtsam._pipeline.playback.sources import simulated_recording
from vio_gtsam._simulation.simulator import Simulation

SHORT = {"simulation.duration_s": 16, "simulation.tracks": 30, "simulation.imu_rate_hz": 100}
CONFIG = vio_gtsam.load_config("sim", SHORT, presets=["drive"])
BOTH = "--gnss", "--wheels"


def says(*words):
    done = CliRunner().invoke(app, [*map(str, words)], catch_exceptions=False)
    assert done.exit_code == 0, done.output
    return " ".join(done.output.split())


@pytest.fixture(scope="module")
def without_camera(tmp_path_factory):
    folder = tmp_path_factory.mktemp("drive")
    settings = [f"--set={key}={value}" for key, value in SHORT.items()]
    says("simulate", "--out", folder, "--set=simulation.path=drive", *settings, *BOTH)
    for name in "tracks.csv", "camchain-imucam.yaml":
        (folder / name).unlink()
    return folder


def test_a_run_is_placed_on_the_earth_and_its_export_repeats_it(without_camera, tmp_path):
    says("run", without_camera, *BOTH, "--out", tmp_path, "--export-tracks")
    assert "fixes, " in (tmp_path / "report.html").read_text()
    again = vio_gtsam.run(tmp_path / "tracks", {"gnss.enabled": True, "wheels.enabled": True})
    written = np.loadtxt(tmp_path / "trajectory_earth.csv", delimiter=",", skiprows=1)
    assert written[:, 1:4] == pytest.approx(again.earth.geodetic, abs=1e-5)
    true = Simulation(CONFIG.simulation).on_earth(again.earth.t_ns)
    assert again.earth.geodetic[:, :2] == pytest.approx(true.geodetic[:, :2], abs=5e-5)
    assert len(vio_gtsam.read_gnss(without_camera)) > 70
    assert (tmp_path / "trajectory.gpx").read_text().count("<trkpt") == len(written)


def test_check_tries_both_sensors_and_names_one_that_is_left_unused(without_camera):
    said = says("check", without_camera, *BOTH)
    assert said.count("a trial run used") == 2 and "no errors, 0 warnings" in said
    assert "add --wheels" in says("check", without_camera, "--gnss")


def test_calibrate_finds_the_wheels_mounting_for_a_later_run(without_camera, tmp_path):
    assert "wheel scale" in says("calibrate", without_camera, *BOTH, "--out", tmp_path)
    found = vio_gtsam.load_config(None, presets=[tmp_path / "vehicle.yaml"]).wheels.T_imu_wheels
    assert error_between(np.array(found), Simulation(CONFIG.simulation).T_body_wheels)[1] < 3
    assert not vio_gtsam.read_rig(tmp_path, may_lack_cameras=True).cameras


@pytest.mark.parametrize(
    ("speed_factor", "rate_factor", "remedy"),
    [(1, 1, ""), (3.6, 1, "speed_km_h"), (1, 57.3, "yaw_rate_deg_s"), (1, -1, "Negate")],
)
def test_wheels_in_other_units_are_named(speed_factor, rate_factor, remedy):
    drive = vio_gtsam.load_recording(CONFIG, {"simulation.duration_s": 40})
    speeds = [
        replace(
            each,
            forward_m_s=speed_factor * each.forward_m_s,
            yaw_rate_rad_s=rate_factor * each.yaw_rate_rad_s,
        )
        for each in drive.wheels
    ]
    findings = list(aid_findings(replace(drive, wheels=speeds)))
    remedies = [finding.remedy for finding in findings if finding.severity != "ok"]
    assert len(findings) == 4 and len(remedies) == bool(remedy) and remedy in "".join(remedies)


def test_two_cameras_are_calibrated_with_no_first_guess(tmp_path):
    film = {"path": "room", "duration_s": 9, "camera_rate_hz": 12}
    config = lap_config(
        tmp_path / "rig", {f"simulation.{k}": v for k, v in film.items()}, cameras=2
    )
    write_recording(simulated_recording(config), tmp_path / "film")
    (tmp_path / "film/camchain-imucam.yaml").unlink()
    said = says("calibrate", tmp_path / "film", "--out", tmp_path / "found")
    assert "cam1 extra offset" in said and "cam1 readout" in said
    rigs = (vio_gtsam.read_rig(tmp_path / name).cameras for name in ("found", "rig"))
    for found, true in zip(*rigs, strict=True):
        metres, degrees = error_between(found.T_body_cam, true.T_body_cam)
        assert metres < 0.03 and degrees < 0.5
        assert found.model.fx == pytest.approx(true.model.fx, rel=0.01)
