"""Whole comparisons, on short simulated flights."""

import csv
import json
import os
import shutil
import signal
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pytest
from made_up_recordings import write_bag

from vio_gtsam._cli.compare import compare
from vio_gtsam._cli.interruption import interruption
from vio_gtsam._config.loading import load_config, parse_overrides
from vio_gtsam._datasets.writing import write_recording
from vio_gtsam._errors import EstimationError, InputError
from vio_gtsam._frontend.tracker import Tracker
from vio_gtsam._pipeline.playback.sources import load_recording
from vio_gtsam._pipeline.run import run
from vio_gtsam._sweep import work
from vio_gtsam._sweep.plan import plan
from vio_gtsam._sweep.row import Row
from vio_gtsam._sweep.store import Store

BIN = Path(sys.executable).parent
FROM_TRUTH = ["initialization.method=groundtruth", "imu.noise_scale=1", "report.enabled=false"]
SHORT = [*FROM_TRUTH, "simulation.duration_s=3", "simulation.tracks=40"]
SWEEP = ["compare", "sim", "--seeds", "2", *(f"--set={setting}" for setting in SHORT)]
PATIENCE_S = 300


def rows_in(out):
    with (out / "comparison.csv").open(newline="") as file:
        return list(csv.DictReader(file))


def figures_in(out):
    timed = ("cpu_s", "keyframe_median_ms")
    return [{key: row[key] for key in row if key not in timed} for row in rows_in(out)]


def wait_for(condition):
    deadline = time.monotonic() + PATIENCE_S
    while not (found := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.005)
    return found


@contextmanager
def started(program, *words, **options):
    with subprocess.Popen([BIN / program, *map(str, words)], text=True, **options) as process:
        try:
            yield process
        finally:
            process.kill()


@pytest.fixture(scope="module")
def local(tmp_path_factory):
    out = tmp_path_factory.mktemp("local")
    compare(["sim"], seeds=2, assignments=SHORT, out=out, workers=1)
    return out


def test_each_row_has_the_figures_of_its_run(local):
    rows = rows_in(local)
    assert [row["gauge.mode"] for row in rows[::2]] == ["fixed", "prior", "free"]
    assert len({row["ate_rmse_m"] for row in rows[:2]}) == 2
    for row in rows:
        metrics = json.loads((local / row["folder"] / "metrics.json").read_text())
        assert float(row["ate_rmse_m"]) == metrics["ate_rmse_m"] < 0.1
        assert bool(row["nees_position"]) == (row["gauge.mode"] != "free")
    assert "2 completed" in (local / "comparison.tex").read_text()
    assert not (local / "report.html").exists()


def test_an_interrupted_sweep_resumes_with_the_same_figures(local, tmp_path):
    words = [*SWEEP, "--out", tmp_path, "--workers", 2]
    with started("vio-gtsam", *words, stderr=subprocess.PIPE) as sweep:
        assert any(line.startswith("[1/6]") for line in sweep.stderr)
        sweep.send_signal(signal.SIGINT)
        assert "To resume" in sweep.stderr.read()
        assert sweep.wait() == 130
    finished = {path: path.stat().st_mtime_ns for path in tmp_path.glob("runs/*/row.json")}
    assert 0 < len(finished) < 6
    compare(["sim"], seeds=2, assignments=SHORT, out=tmp_path, workers=1)
    assert finished == {path: path.stat().st_mtime_ns for path in finished}
    assert figures_in(tmp_path) == figures_in(local)
    assert not (tmp_path / "unfinished").exists()


def test_dask_gives_the_same_figures_though_a_worker_is_stopped(local, tmp_path):
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "dashboard": False}
    with ExitStack() as stack:
        cluster = stack.enter_context(
            distributed.LocalCluster(
                n_workers=0, host="127.0.0.1", dashboard_address=None, scheduler_kwargs=options
            )
        )
        address, states = cluster.scheduler_address, cluster.scheduler.workers
        words = ["worker", address, "--host", "127.0.0.1", "--no-nanny", "--no-dashboard"]
        words += ["--nthreads", 1, "--local-directory", tmp_path]
        workers = [stack.enter_context(started("dask", *words, "--name", n)) for n in "ab"]
        wait_for(lambda: len(states) == 2)
        (doomed,) = (state for state in states.values() if state.name == "a")
        out = tmp_path / "out"
        sweep = stack.enter_context(
            started("vio-gtsam", *SWEEP, "--out", out, "--scheduler", address)
        )
        wait_for(lambda: any(out.glob("unfinished/*/*/config.yaml")) and doomed.processing)
        workers[0].kill()
        assert not (out / "comparison.csv").exists()
        assert sweep.wait(PATIENCE_S) == 0
        assert len(states) == 1
    assert figures_in(out) == figures_in(local)


def test_images_are_tracked_once_and_give_what_a_run_gives(tmp_path, monkeypatch):
    settings = [*FROM_TRUTH, "simulation.images=true", "simulation.duration_s=1"]
    settings += ["simulation.camera_rate_hz=5", "depth.enabled=true"]
    settings += ["simulation.cameras=2", "simulation.synchronised=false"]
    alone = run(load_config("sim", parse_overrides(settings)))
    tracked_ns, track = [], Tracker.track

    def counting(tracker, frame, imu):
        tracked_ns.append(frame.t_ns)
        return track(tracker, frame, imu)

    monkeypatch.setattr(Tracker, "track", counting)
    compare(["sim"], assignments=settings, out=tmp_path, workers=1)
    assert tracked_ns == alone.frames.t_ns.tolist()
    assert float(rows_in(tmp_path)[1]["ate_rmse_m"]) == alone.metrics["ate_rmse_m"]


def test_a_folder_of_sequences_with_a_broken_one_and_another_system(local, tmp_path, capsys):
    data, out, name = tmp_path / "data", tmp_path / "out", "=<img src=x>"
    write_recording(load_recording(load_config("sim", parse_overrides(SHORT))), data / name)
    shutil.copytree(data / name, data / "broken")
    (data / "broken/imu.csv").unlink()
    first = rows_in(local)[0]
    shutil.copy(local / first["folder"] / "trajectory.tum", tmp_path / f"{name}.tum")

    def compared():
        add = [f"other={tmp_path}/{{sequence}}.tum"]
        options = {"add": add, "out": out, "assignments": FROM_TRUTH[:2], "workers": 1}
        compare([str(data)], ["smoother.window=6"], **options)
        return rows_in(out)

    ours, other, broken, absent = compared()
    assert (ours["sequence"], ours["outcome"]) == (f"'{name}", "completed")
    assert float(other["ate_rmse_m"]) == pytest.approx(float(first["ate_rmse_m"]), abs=1e-5)
    assert (broken["outcome"], absent["outcome"]) == ("failed", "failed")
    assert "imu.csv" in broken["reason"]
    assert "ATE (m) by sequence" in capsys.readouterr().out
    page = (out / "report.html").read_text()
    assert name not in page
    assert "=&lt;img src=x&gt;" in page
    assert page.count("<img") == 4

    # A failed run is tried again, and so is one whose input has changed.
    shutil.copy(data / name / "imu.csv", data / "broken")
    shutil.copy(local / rows_in(local)[1]["folder"] / "trajectory.tum", tmp_path / f"{name}.tum")
    again = compared()
    assert again[0] == ours
    assert again[1]["ate_rmse_m"] != other["ate_rmse_m"]
    assert again[2]["ate_rmse_m"] == ours["ate_rmse_m"]


def test_other_results_are_not_overwritten(local, tmp_path):
    with pytest.raises(InputError, match="--overwrite"):
        compare(["sim"], ["smoother.window=6"], assignments=SHORT, out=local)
    with pytest.raises(InputError, match="not from a comparison"):
        (tmp_path / "runs").mkdir()
        compare(["sim"], out=tmp_path, overwrite=True)
    out = shutil.copytree(local, tmp_path / "copy")
    inside = out / rows_in(out)[0]["folder"] / "trajectory.tum"
    with pytest.raises(InputError, match="would be deleted"):
        compare(["sim"], add=[str(inside)], out=out, overwrite=True)
    (out / "runs/notes").mkdir()
    compare(["sim"], ["smoother.window=6"], assignments=SHORT, out=out, overwrite=True)
    assert set(os.listdir(out / "runs")) == {"notes", Path(rows_in(out)[0]["folder"]).name}


def test_an_overwrite_keeps_the_earlier_comparison_until_it_has_ended(local, tmp_path, monkeypatch):
    out, before = shutil.copytree(local, tmp_path / "copy"), rows_in(local)
    (tmp_path / "empty").mkdir()
    with pytest.raises(EstimationError, match="No run"):
        compare([str(tmp_path / "empty")], out=out, overwrite=True, workers=1)
    command = {"vary": ["smoother.window=6"], "assignments": SHORT, "out": out, "workers": 1}
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(interruption, "happened", True)
        compare(["sim"], **command, overwrite=True)
    assert rows_in(out) == before
    assert all((out / row["folder"] / "trajectory.tum").is_file() for row in before)
    compare(["sim"], **command)
    (row,) = rows_in(out)
    assert os.listdir(out / "runs") == [Path(row["folder"]).name]


def test_a_comparison_in_which_everything_fails_says_so(tmp_path):
    (tmp_path / "empty").mkdir()
    with pytest.raises(EstimationError, match="No run"):
        compare([str(tmp_path / "empty")], out=tmp_path / "out", workers=1)
    assert [row["outcome"] for row in rows_in(tmp_path / "out")] == ["failed"] * 3
    assert "not a recording" in (tmp_path / "out/report.html").read_text()


@pytest.mark.parametrize("change", ["edit imu.yaml", "add imu.yaml", "add notes.yaml"])
def test_runs_and_shared_tracks_go_stale_with_the_files_beside_a_bag(tmp_path, change):
    film = load_config("sim", {"simulation.images": True, "simulation.duration_s": 0.1})
    bag = write_bag(load_recording(film), tmp_path / "data", "ros1")
    if change == "add imu.yaml":
        bag.with_name("imu.yaml").unlink()
    (job,) = jobs = plan([("bag", load_config(bag))], {})
    store = Store(tmp_path / "out")
    store.open(jobs)
    task = work.Task(store, job, store.tracks_of(job.config))
    assert work.track(task)
    store.keep(job, Row("completed", files=work._loaded(job)[1]), None)
    bag.with_name(change.split()[1]).write_text("gyroscope_noise_density: 0.01")
    store.open(jobs)
    assert bool(store.finished(job)) == task.tracks.exists() == ("notes" in change)


@pytest.mark.parametrize("sensor", ["gnss", "wheels"])
def test_a_run_goes_stale_with_a_sensors_file(tmp_path, sensor):
    (file := tmp_path / "log.csv").write_text("t_ns\n")
    config = load_config("sim", {f"{sensor}.enabled": True, f"{sensor}.path": file})
    store, jobs = Store(tmp_path / "out"), plan([("sim", config)], {})
    store.open(jobs)
    store.keep(jobs[0], Row("completed"), None)
    assert store.finished(jobs[0])
    file.write_text("t_ns\n1\n")
    store.open(jobs)
    assert not store.finished(jobs[0])


def test_ctrl_c_that_a_kernel_turns_into_an_error_stops_the_sweep(tmp_path, monkeypatch):
    def interrupted(*arguments, **options):
        monkeypatch.setattr(interruption, "happened", True)
        raise SystemError("returned a result with an exception set")

    monkeypatch.setattr(work, "run", interrupted)
    with pytest.raises(KeyboardInterrupt):
        compare(["sim"], assignments=SHORT, out=tmp_path, workers=1)
    assert not list(tmp_path.glob("runs/*/row.json"))


def test_a_cluster_without_the_package_is_named(tmp_path):
    pytest.importorskip("distributed")
    (tmp_path / "vio_gtsam.py").write_text("raise ModuleNotFoundError('No module named vio_gtsam')")
    lacking = {"env": os.environ | {"PYTHONPATH": str(tmp_path)}, "cwd": tmp_path}
    file, local = tmp_path / "scheduler.json", ["--host", "127.0.0.1", "--no-dashboard"]
    local += ["--dashboard-address", "127.0.0.1:0", "--scheduler-file", file]
    with (
        started("dask", "scheduler", "--port", 0, *local, **lacking),
        started("dask", "worker", "--no-nanny", *local, **lacking),
    ):
        address = json.loads(wait_for(lambda: file.exists() and file.read_text()))["address"]
        with pytest.raises(InputError, match="cannot run vio-gtsam: No module"):
            compare(["sim"], assignments=SHORT, out=tmp_path / "out", scheduler=address)
