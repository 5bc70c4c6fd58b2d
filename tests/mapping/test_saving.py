"""Kills, full disks and failed runs lose nothing that was saved before."""

import errno
import json
import os
import shutil
import signal
import sys
import warnings
from dataclasses import replace
from itertools import count
from pathlib import Path

import pytest

import vio_gtsam
from vio_gtsam._drafts import DRAFT, drafting, newest, replacing
from vio_gtsam._mapping.storage import load_map, save_map
from vio_gtsam._pipeline.outputs.run_folder import RunFolder

STORED = Path(__file__).with_name("stored_map")
STEPS = "open", "os.mkdir", "os.rename", "os.remove", "os.rmdir"
STRUCK = []  # in a forked process, once its fault has come
SHORT = {"simulation.duration_s": 3, "simulation.camera_rate_hz": 10, "simulation.tracks": 40}
SHORT |= {"mapping.enabled": True, "report.enabled": False}
EARLIER = {"a.txt": "old", "sub/b.txt": "old", "sub/c.txt": "old", "stale/d.txt": "old"}
LATER = {"a.txt": "new", "sub/b.txt": "new", "added/e.txt": "new"}


def kill():
    os.kill(os.getpid(), signal.SIGKILL)


def full_disk():
    raise OSError(errno.ENOSPC, "No space left on device")


def ctrl_c():
    raise KeyboardInterrupt


def forked():
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        return os.fork()


def strike(fault, step):
    """At that one of this process's calls to the disk."""
    steps = count()

    def hook(event, _):
        if event in STEPS and next(steps) == step:
            STRUCK.append(step)
            fault()

    sys.addaudithook(hook)


def is_struck(action, fault, step):
    """Runs `action` in another process, with a fault at that step."""
    if not (child := forked()):
        status = 2
        try:
            strike(fault, step)
            action()
            status = int(bool(STRUCK))
        except (vio_gtsam.InputError, KeyboardInterrupt):
            status = 1
        finally:
            os._exit(status)
    status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    assert status != 2, "an error that is not meant for users"
    return status != 0


def fill(folder, texts):
    for name, text in texts.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)


def contents(folder):
    files = (file for file in folder.rglob("*") if file.is_file() and DRAFT not in file.parts)
    return {str(file.relative_to(folder)): file.read_bytes().decode("latin-1") for file in files}


@pytest.mark.parametrize("fault", [kill, full_disk, ctrl_c])
def test_a_fault_at_any_step_leaves_the_earlier_map_or_the_new_one(tmp_path, fault):
    earlier, found = load_map(STORED), set()
    later = replace(earlier, places=earlier.places[:1])
    for step in count():
        folder = shutil.copytree(STORED, tmp_path / str(step))
        if not is_struck(lambda folder=folder: save_map(later, folder), fault, step):
            break
        found.add(len(load_map(folder).places))
        save_map(later, folder)
        assert sorted(os.listdir(folder)) == ["map.json", "map.npz"]
    assert found == {1, 2}


@pytest.mark.parametrize("fault", [kill, full_disk])
def test_a_fault_at_any_step_leaves_all_earlier_files_or_all_new_ones(tmp_path, fault):
    def replace_all():
        with replacing(folder, EARLIER) as draft:
            fill(draft, LATER)

    mine, found = {"notes.txt": "mine", "sub/notes.txt": "mine"}, []
    for step in count():
        fill(folder := tmp_path / str(step), EARLIER | mine)
        if not is_struck(replace_all, fault, step):
            break
        assert newest(folder / "a.txt").read_text() == newest(folder / "sub/b.txt").read_text()
        with drafting(folder):
            found.append(contents(folder))
    assert EARLIER | mine in found
    assert [each for each in found if each not in (EARLIER | mine, LATER | mine)] == []
    assert contents(folder) == LATER | mine
    assert sorted(os.listdir(folder)) == ["a.txt", "added", "notes.txt", "sub"]


@pytest.mark.parametrize("fault", [kill, full_disk])
def test_a_fault_at_any_step_of_an_overwrite_leaves_a_map(tmp_path, monkeypatch, fault):
    """The run is made once. From the start of its saving on, it is repeated for each step."""
    out, finish_map, found = tmp_path / "run", RunFolder.finish_map, set()
    vio_gtsam.run("sim", SHORT | {"simulation.duration_s": 2}, out=out)
    earlier, parent = len(load_map(out).keyframes), os.getpid()

    def strike_each_step(folder, result):
        unsaved = shutil.copytree(out, tmp_path / "unsaved")
        for step in count():
            if not (child := forked()):
                strike(fault, step)
                break
            was_struck = os.waitpid(child, 0)[1] != 0
            found.add(len(load_map(out).keyframes))
            for path in out.iterdir():
                shutil.rmtree(path) if path.is_dir() else path.unlink()
            shutil.copytree(unsaved, out, dirs_exist_ok=True)
            if not was_struck:
                break
        finish_map(folder, result)

    monkeypatch.setattr(RunFolder, "finish_map", strike_each_step)
    status = 1
    try:
        vio_gtsam.run("sim", SHORT, out=out, overwrite=True)
        status = int(bool(STRUCK))
    finally:
        if os.getpid() != parent:
            os._exit(status)
    assert found == {earlier, len(load_map(out).keyframes)}
    assert len(found) == 2


def test_two_runs_do_not_share_a_draft(tmp_path):
    with replacing(tmp_path), pytest.raises(vio_gtsam.InputError, match="Another run"):
        save_map(load_map(STORED), tmp_path)


def test_what_a_file_manager_leaves_is_no_obstacle(tmp_path):
    fill(tmp_path, litter := {".DS_Store": "x", "._map.json": "x", "Thumbs.db": "x"})
    save_map(load_map(STORED), tmp_path)
    assert contents(tmp_path).keys() == {*litter, "map.json", "map.npz"}


def test_a_failed_overwrite_keeps_the_whole_earlier_run(lap, tmp_path, caplog):
    out = shutil.copytree(lap[1].folder, tmp_path / "run")
    before = contents(out)
    with pytest.raises(vio_gtsam.EstimationError):
        vio_gtsam.run("sim", SHORT | {"simulation.duration_s": 0.3}, out=out, overwrite=True)
    assert contents(out) == before
    assert str(out / DRAFT) in caplog.text
    assert json.loads((out / DRAFT / "metrics.json").read_text())["outcome"] == "failed"


def test_an_overwrite_leaves_nothing_of_the_earlier_colmap_model(lap, tmp_path, caplog):
    out = shutil.copytree(lap[1].folder, tmp_path / "run")
    fill(out / "colmap", {"sparse/0/cameras.bin": "mine", "sparse/0/points3D.ply": "mine"})
    vio_gtsam.run("sim", SHORT, out=out, overwrite=True)
    aside = {"sparse/0/cameras.bin.earlier": "mine", "sparse/0/points3D.ply.earlier": "mine"}
    assert contents(out / "colmap") == aside
    assert "cameras.bin" in caplog.text
    assert load_map(out).places == ()


def test_a_run_whose_map_is_not_saved_has_failed(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "fsync", lambda _: full_disk())
    with pytest.raises(vio_gtsam.InputError, match="No space"):
        vio_gtsam.run("sim", SHORT, out=tmp_path)
    metrics = json.loads((tmp_path / "metrics.json").read_text())
    assert metrics["outcome"] == "failed"
    assert str(tmp_path / "map") in metrics["error"]
    assert metrics["ate_rmse_m"] < 0.1
    assert not (tmp_path / "map").exists()


def test_a_rig_that_was_never_placed_does_not_replace_the_loaded_map(tmp_path):
    folder = shutil.copytree(STORED, tmp_path / "site")
    recording = vio_gtsam.load_recording("sim", SHORT)
    config, imu = vio_gtsam.load_config(None, {"mapping.load": folder}), recording.imu
    odometry = vio_gtsam.Odometry(recording.rig, config)
    odometry.add_imu(imu.t_ns, imu.gyro_rad_s, imu.accel_m_s2)
    for frame in recording.frames():
        odometry.add_tracks(frame.t_ns, frame.track_id, frame.uv_px)
    with pytest.raises(vio_gtsam.InputError, match="has not been placed"):
        odometry.save_map(folder)
    assert contents(folder) == contents(STORED)
    odometry.save_map(tmp_path / "own")
