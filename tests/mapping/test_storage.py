"""`stored_map` is of format 1, from a lap of `laps.py`. It must load for good: never remake it."""

import hashlib
import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from laps import SMALL_CAMERA, error_between

import vio_gtsam
from vio_gtsam._config.simulation import SimulationSettings
from vio_gtsam._mapping.descriptors import pattern_rad
from vio_gtsam._mapping.locating import guess_pose, locate
from vio_gtsam._mapping.sights import Sight
from vio_gtsam._mapping.storage import load_map, save_map
from vio_gtsam._mapping.viewpoint import Shot, Viewpoint
from vio_gtsam._simulation.rigs import built_in_rig
from vio_gtsam.sensors import Camera

STORED = Path(__file__).with_name("stored_map")


def test_the_stored_map_still_locates_an_image():
    first, second = load_map(STORED).places
    camera = Camera(SMALL_CAMERA, built_in_rig(SimulationSettings()).cameras[0].T_body_cam)
    assert second.pattern_rad == pytest.approx(pattern_rad(SMALL_CAMERA.focal_px), rel=0.1)
    anew = replace(second, pattern_rad=1.0).described(pattern_rad(SMALL_CAMERA.focal_px))
    assert np.unpackbits(anew.descriptors ^ second.descriptors).mean() < 0.03

    viewpoint, T_map_body = Viewpoint(camera, np.zeros(3), np.zeros(3), 0.0, 0.0), second.T_map_body
    seen = anew.landmark_id, anew.uv_px, anew.descriptors, anew.pattern_rad
    sight = Sight(Shot(0, 0), second.image(), viewpoint, *seen)
    guess = guess_pose(first, first.T_map_body, sight, T_map_body[:3, :3])
    fix = locate(first, first.T_map_body, sight, guess)
    assert np.less(error_between(fix.T_map_body, T_map_body), [0.03, 0.3]).all()


def edit_index(folder, **changes):
    index = json.loads((folder / "map.json").read_text())
    (folder / "map.json").write_text(json.dumps(index | changes))


def edit_array(folder, name, change):
    arrays = dict(np.load(folder / "map.npz"))
    np.savez(folder / "map.npz", **arrays | {name: change(arrays[name])})
    edit_index(folder, sha256=hashlib.sha256((folder / "map.npz").read_bytes()).hexdigest())


DAMAGES = {
    "is not a map": lambda f: (f / "map.json").unlink(),
    "map.json is not JSON": lambda f: (f / "map.json").write_text("{"),
    "has format 3": lambda f: edit_index(f, format_version=3),
    "lacks place_pattern_rad": lambda f: edit_index(f, format_version=2),
    "map.npz cannot be read": lambda f: (f / "map.npz").unlink(),
    "earth in map.json": lambda f: edit_index(f, earth={"latitude_deg": 48}),
    "checksum": lambda f: (f / "map.npz").write_bytes((f / "map.npz").read_bytes()[:-99]),
    "patches_m is out of range": lambda f: edit_array(f, "patches_m", lambda a: a * np.nan),
    "descriptors has the shape": lambda f: edit_array(f, "descriptors", lambda a: a[1:]),
    "an image cannot be read": lambda f: edit_array(f, "jpeg", np.zeros_like),
    "allow_pickle": lambda f: edit_array(f, "uv_px", lambda a: a.astype(object)),
}


@pytest.mark.parametrize("words", DAMAGES)
def test_a_bad_map_is_refused_by_name_before_anything_is_written(tmp_path, words):
    folder = shutil.copytree(STORED, tmp_path / "old")
    DAMAGES[words](folder)
    changes = {"mapping.load": folder, "simulation.images": True, "simulation.duration_s": 1}
    with pytest.raises(vio_gtsam.InputError, match=words) as refusal:
        vio_gtsam.run("sim", changes, out=tmp_path / "run")
    assert str(folder) in str(refusal.value)
    assert not (tmp_path / "run").exists()


def test_neither_the_loaded_map_nor_a_users_files_are_replaced(tmp_path):
    folder = shutil.copytree(STORED, tmp_path / "map")
    with pytest.raises(vio_gtsam.InputError, match="is an input"):
        vio_gtsam.run("sim", {"mapping.load": folder}, out=tmp_path, overwrite=True)
    (folder / "notes.txt").write_text("mine")
    with pytest.raises(vio_gtsam.InputError, match="more than a map"):
        save_map(load_map(STORED), folder)
