"""`calibrate`, and `--map` on the other commands."""

import csv

import pytest
from laps import SMALL_CAMERA, error_between, lap_config
from typer.testing import CliRunner

import vio_gtsam
from vio_gtsam._cli.app import app
from vio_gtsam._config.printing import as_yaml
from vio_gtsam._datasets.writing import write_recording
from vio_gtsam._pipeline.playback.sources import simulated_recording


def command(*words):
    done = CliRunner().invoke(app, [*map(str, words)], catch_exceptions=False)
    assert done.exit_code == 0, done.output
    return done.output


def uncalibrated(folder, **simulation):
    """A recording on disk without its calibration, and its true rig."""
    config = lap_config(folder / "rig", {f"simulation.{k}": v for k, v in simulation.items()})
    write_recording(simulated_recording(config), folder / "film")
    for path in [*(folder / "film").rglob("*.yaml")]:
        path.unlink()
    return folder / "film", vio_gtsam.read_rig(folder / "rig")


def test_calibrate_needs_no_first_guess(tmp_path):
    film, true = uncalibrated(tmp_path, path="room", duration_s=16, camera_rate_hz=15)
    table = command("calibrate", film, "--out", tmp_path / "found")
    (camera,) = vio_gtsam.read_rig(tmp_path / "found").cameras
    assert camera.model.fx == pytest.approx(SMALL_CAMERA.fx, rel=0.005)
    metres, degrees = error_between(camera.T_body_cam, true.cameras[0].T_body_cam)
    assert metres < 0.02
    assert degrees < 0.3
    assert f"{camera.model.fx:.2f} ± " in table
    assert "NOT DETERMINED" not in table
    with pytest.raises(vio_gtsam.InputError, match="--overwrite"):
        command("calibrate", film, "--out", tmp_path / "found")


def test_calibrate_names_what_the_motion_leaves_open(tmp_path, caplog):
    settings = "path=constant_velocity", "duration_s=5", "camera_rate_hz=10", "stereo=true"
    options = [word for each in settings for word in ("--set", f"simulation.{each}")]
    options += "--set", "initialization.method=groundtruth"
    table = command("calibrate", "sim", "--out", tmp_path, *options)
    assert "NOT DETERMINED" in next(line for line in table.splitlines() if "to the IMU" in line)
    assert "cam0 to the IMU" in caplog.text
    assert "about at least two axes" in caplog.text


def test_calibrate_refuses_a_rig_that_does_not_turn(tmp_path):
    film, _ = uncalibrated(tmp_path, path="constant_velocity", duration_s=4)
    with pytest.raises(vio_gtsam.EstimationError, match="about all three axes"):
        command("calibrate", film, "--out", tmp_path / "found")
    assert not (tmp_path / "found").exists()


def test_compare_tabulates_the_refinement_of_each_gauge(tmp_path):
    options = ["--set", "simulation.duration_s=4", "--vary", "gauge.mode=fixed,free"]
    table = command("compare", "sim", *options, "--map", "--workers", 1, "--out", tmp_path)
    assert "Refined (m)" in table
    rows = [*csv.DictReader(next(tmp_path.glob("*.csv")).read_text().splitlines())]
    assert len(rows) == 2
    for row in rows:
        assert 0 < float(row["ate_refined_rmse_m"]) < 0.05
        assert float(row["refinement_iterations"]) >= 1


def test_run_prints_the_three_scores_and_shows_the_map(tmp_path, monkeypatch):
    pytest.importorskip("rerun")
    for name in "DISPLAY", "WAYLAND_DISPLAY":
        monkeypatch.setenv(name, "")
    (tmp_path / "config.yaml").write_text(as_yaml(lap_config(tmp_path / "rig")))
    summary = command("run", tmp_path / "config.yaml", "--map", "--view", "--out", tmp_path / "run")
    assert "ATE corrected" in summary
    assert ", refined 0.0" in summary
    recorded = (tmp_path / "run/view.rrd").read_bytes()
    for name in "corrected", "loops", "refined", "landmarks":
        assert f"world/map/{name}".encode() in recorded
