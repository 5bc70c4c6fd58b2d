"""The real commands, each in a process of its own."""

import json
import os
import pty
import resource
import signal
import subprocess
import time
from contextlib import suppress

import numpy as np
import pytest

import vio_gtsam
from vio_gtsam._datasets.trajectories import read_trajectory

NO_REPORT = "--set=report.enabled=false"
LIST_IMPORTS = {"PYTHONPROFILEIMPORTTIME": "1"}
LONG_RUN = "run", "sim", "--set=simulation.duration_s=120", NO_REPORT


def imported(done):
    return {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}


def metrics_of(folder):
    return json.loads((folder / "metrics.json").read_text())


def whole_rows(folder):
    """The number of rows in each table, all of which must be complete."""
    counts = []
    for name, columns in ("trajectory.tum", 8), ("states.csv", 17), ("covariance.csv", 37):
        text = (folder / name).read_text()
        assert text.endswith("\n")
        table = np.loadtxt(text.replace(",", " ").splitlines())
        assert table.shape[1] == columns
        counts.append(len(table))
    assert len(read_trajectory(folder / "trajectory.tum")) == counts[0]
    return counts


@pytest.fixture(scope="module")
def flight(command, tmp_path_factory):
    """A simulated recording, run with no options at all: the working directory and the output."""
    cwd = tmp_path_factory.mktemp("flight")
    command("simulate", "--out", "flight", "--set", "simulation.duration_s=6", cwd=cwd)
    return cwd, command("run", "flight", cwd=cwd)


def test_a_run_fills_its_folder_and_repeats_from_its_config(command, flight, tmp_path):
    cwd, done = flight
    folder = cwd / "results/runs/latest"
    metrics = metrics_of(folder)
    assert folder.resolve().name.startswith("flight-")
    assert done.stdout.startswith("flight: completed")
    assert f"{metrics['ate_rmse_m']:.4f} m" in done.stdout
    assert metrics["ate_rmse_m"] < 0.1
    assert metrics["timings"]["frame"]["p99_ms"] > metrics["timings"]["frame"]["median_ms"] > 0
    assert {"reading", "writing"} < set(metrics["timings"]["stages"])

    frames = (folder / "frames.csv").read_text().splitlines()[1:]
    posed = [row for row in frames if "initialising" not in row]
    assert len(frames) == metrics["frames"]["total"]
    assert whole_rows(folder) == [len(posed)] * 3
    assert len(np.loadtxt(folder / "trajectory_smoothed.tum")) > 10
    header, _, points = (folder / "landmarks.ply").read_text().partition("end_header\n")
    assert f"element vertex {len(np.loadtxt(points.splitlines()))}\n" in header
    rig = vio_gtsam.read_rig(folder / "calibration")
    estimated = metrics["calibration"]["cameras"][0]["T_body_cam"]
    np.testing.assert_allclose(rig.cameras[0].T_body_cam, estimated, atol=1e-9)
    assert "flight" in (folder / "report.html").read_text()

    again = command("run", folder / "config.yaml", "--out", tmp_path, NO_REPORT, env=LIST_IMPORTS)
    assert (tmp_path / "trajectory.tum").read_text() == (folder / "trajectory.tum").read_text()
    assert not {"matplotlib", "cv2", "rich.progress", "rosbags"} & imported(again)


def test_an_earlier_run_is_replaced_only_on_request(command, flight, tmp_path):
    (tmp_path / "report.html").write_text("earlier")
    (tmp_path / "notes.txt").write_text("mine")
    arguments = "run", flight[0] / "flight", "--out", tmp_path, NO_REPORT, "--gauge", "fixed"
    assert "--overwrite" in command(*arguments, status=2).stderr
    assert (tmp_path / "report.html").read_text() == "earlier"
    command(*arguments, "--overwrite", "--view")
    assert not (tmp_path / "report.html").exists()
    assert (tmp_path / "notes.txt").read_text() == "mine"
    assert (tmp_path / "view.rrd").stat().st_size > 10_000
    assert vio_gtsam.load_config(tmp_path / "config.yaml").gauge.mode == "fixed"


def test_simulate_keeps_an_earlier_recording(command, flight):
    assert "--overwrite" in command("simulate", "--out", flight[0] / "flight", status=2).stderr


def test_help_and_version_load_nothing_heavy(command):
    done = command("--help", env=LIST_IMPORTS)
    assert "typer" in imported(done)
    assert not {"gtsam", "numba", "numpy", "pydantic"} & imported(done)
    assert command("--version").stdout == f"vio-gtsam {vio_gtsam.__version__}\n"


def test_config_prints_a_usable_file(command, tmp_path):
    printed = command("config", "--preset", "fast", "--set", "gauge.mode=free").stdout
    (tmp_path / "config.yaml").write_text(printed)
    expected = vio_gtsam.load_config(None, {"gauge.mode": "free"}, ["fast"])
    assert vio_gtsam.load_config(tmp_path / "config.yaml") == expected


def test_bad_input_ends_with_status_2_and_no_folder(command, tmp_path):
    done = command("run", "v101", "--set", "gauge.mod=free", status=2, cwd=tmp_path)
    assert (done.stdout, "gauge.mode" in done.stderr) == ("", True)
    assert "nowhere" in command("run", "nowhere", status=2, cwd=tmp_path).stderr
    assert not list(tmp_path.iterdir())


def test_never_initialising_ends_with_status_3_and_shows_why_on_a_terminal(executable, tmp_path):
    screen, terminal = pty.openpty()
    dark = "--set=simulation.duration_s=4", "--set=simulation.dark_s=[[0, 9]]"
    child = subprocess.Popen(
        [executable, "run", "sim", *dark, "--set=initialization.method=dynamic", "--out", tmp_path],
        stderr=terminal,
        env=os.environ | {"TERM": "xterm", "COLUMNS": "200"},
    )
    os.close(terminal)
    shown = b""
    with suppress(OSError), open(screen, "rb", buffering=0) as stream:  # Linux ends it with EIO
        while chunk := stream.read(4096):
            shown += chunk
    assert child.wait() == 3
    assert b"initialising: " in shown
    assert b"never initialised" in shown
    assert metrics_of(tmp_path)["outcome"] == "failed"
    assert "waiting for" in metrics_of(tmp_path)["error"]
    assert "never initialised" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize(
    ("number", "status", "outcome"),
    [
        (signal.SIGINT, 130, "interrupted"),
        (signal.SIGTERM, 130, "interrupted"),
        (signal.SIGKILL, -signal.SIGKILL, "unfinished"),
    ],
)
def test_rows_survive_a_signal(executable, tmp_path, number, status, outcome):
    trajectory = tmp_path / "trajectory.tum"
    with subprocess.Popen([executable, *LONG_RUN, "--out", tmp_path]) as child:
        while not (trajectory.exists() and trajectory.stat().st_size > 2000):
            assert child.poll() is None
            time.sleep(0.02)
        child.send_signal(number)
    assert child.returncode == status
    poses, *others = whole_rows(tmp_path)
    assert set(others) <= {poses, poses + (number == signal.SIGKILL)}
    assert metrics_of(tmp_path)["outcome"] == outcome


def test_rows_survive_a_full_disk(command, flight, tmp_path):
    def limit_file_size():
        resource.setrlimit(resource.RLIMIT_FSIZE, (10_000, 10_000))

    arguments = "run", flight[0] / "flight", "--out", tmp_path
    assert "Cannot write" in command(*arguments, status=2, preexec_fn=limit_file_size).stderr
    assert len(set(whole_rows(tmp_path))) == 1
    assert "ATE" in command("eval", tmp_path, flight[0] / "flight/groundtruth.csv").stdout
    assert metrics_of(tmp_path)["outcome"] == "failed"


def test_a_diverged_run_does_not_look_good(command, flight, tmp_path):
    recording = flight[0] / "flight"
    truth = read_trajectory(recording / "groundtruth.csv")
    rows = np.zeros((len(truth), 8))
    rows[:, 0], rows[:, 1:4], rows[:, 7] = truth.t_ns / 1e9, 5 * truth.T_world_body[:, :3, 3], 1
    np.savetxt(tmp_path / "other.tum", rows, fmt="%.9f")
    other_truth = f"--set=dataset.groundtruth={tmp_path / 'other.tum'}"
    done = command("run", recording, other_truth, NO_REPORT, "--out", tmp_path, status=3)
    assert done.stdout.startswith("flight: DIVERGED")
    assert metrics_of(tmp_path)["outcome"] == "diverged"
    assert "diverged" in metrics_of(tmp_path)["warnings"][-1]
