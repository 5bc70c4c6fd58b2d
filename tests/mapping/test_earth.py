"""Fixes and wheels in the refinement, and maps on the Earth."""

import json
from dataclasses import replace

import numpy as np
import pymap3d
import pytest
from laps import lap_config

import vio_gtsam
from vio_gtsam._cli.summary import summary
from vio_gtsam._geometry import UP, exp_so3, moved, transform
from vio_gtsam._mapping.georeference import Georeference, flattened
from vio_gtsam._mapping.storage import load_map, save_map
from vio_gtsam._pipeline.run import run

DRIVE = {"simulation.path": "drive", "simulation.duration_s": 20, "simulation.tracks": 40}
DRIVE |= {"simulation.camera_rate_hz": 5, "mapping.enabled": True, "report.enabled": False}
RTK = {"gnss.enabled": True, "simulation.gnss": {"sigma_m": 0.02, "antenna_m": [0, 0, 0]}}


def geodetic_of(fixes):
    return np.array([(fix.latitude_deg, fix.longitude_deg, fix.altitude_m) for fix in fixes])


def off_m(folder, config):
    """Of the refined path on the Earth, in the level plane, at the instants of exact fixes."""
    exact = {"gnss.enabled": True, "simulation.gnss": {"sigma_m": 1e-4, "delay_s": 0}}
    fixes = vio_gtsam.load_recording(config, exact).gnss
    rows = np.loadtxt(folder / "trajectory_refined_earth.csv", delimiter=",", skiprows=1)
    fixes = [fix for fix in fixes if rows[0, 0] <= fix.t_ns <= rows[-1, 0]]
    at = (np.interp([fix.t_ns for fix in fixes], rows[:, 0], rows[:, i]) for i in (1, 2, 3))
    return np.hypot(*pymap3d.geodetic2enu(*at, *geodetic_of(fixes).T)[:2])


def test_the_refinement_follows_fixes_through_an_outage_and_a_bad_start(tmp_path):
    config = vio_gtsam.load_config("sim", DRIVE | RTK | {"report.enabled": True})
    config = vio_gtsam.load_config(config, {"simulation.gnss.outage_s": [[9, 15]]})
    recording = vio_gtsam.load_recording(config)
    wrong = [replace(x, latitude_deg=x.latitude_deg + 4e-4) for x in recording.gnss[:8]]
    recording = replace(recording, gnss=(*wrong, *recording.gnss[8:]))
    result = run(config, tmp_path, recording=recording)
    whole = vio_gtsam.load_config(config, {"simulation.gnss.outage_s": []})
    assert off_m(tmp_path, whole).max() < 0.3
    assert result.metrics["mapping"]["refined"]["ate_rmse_m"] < result.metrics["ate_rmse_m"]
    assert "georeferenced; " in summary(result)
    assert "with its origin at 48.0000" in (tmp_path / "report.html").read_text()
    assert json.loads((tmp_path / "map/map.json").read_text())["georeferenced"] is True
    assert (load_map(tmp_path).earth.T_enu_map == result.map.earth.T_enu_map).all()


def test_wheels_hold_the_refinement_through_darkness():
    dark = {"simulation.dark_s": [[8, 20]], "wheels.enabled": True}
    result = vio_gtsam.run("sim", DRIVE | dark)
    assert result.metrics["mapping"]["refined"]["ate_rmse_m"] < 1.2 * result.metrics["ate_rmse_m"]
    assert result.metrics["mapping"]["georeferenced"] is False


def test_a_rig_without_a_camera_is_refined_but_cannot_load_a_map(tmp_path):
    config = vio_gtsam.load_config("sim", DRIVE | RTK | {"wheels.enabled": True})
    recording = vio_gtsam.load_recording(config)
    blind = replace(recording, rig=replace(recording.rig, cameras=()), frames=lambda: iter(()))
    run(config, tmp_path, recording=blind)
    assert off_m(tmp_path, config).max() < 0.3
    with pytest.raises(vio_gtsam.InputError, match="has no camera"):
        run(vio_gtsam.load_config(config, {"mapping.load": tmp_path}), recording=blind)


def test_a_loaded_map_puts_a_run_on_the_earth_and_is_checked_by_its_fixes(tmp_path):
    config = lap_config(tmp_path / "rig", RTK | {"simulation.duration_s": 5})
    vio_gtsam.run(config, out=tmp_path / "first")
    later = {"gnss.enabled": False, "mapping.load": tmp_path / "first"}
    result = vio_gtsam.run(config, later, out=tmp_path / "later")
    assert off_m(tmp_path / "later", config).max() < 0.3
    assert "georeferenced, as the loaded map is" in summary(result)

    saved = load_map(tmp_path / "first")
    north = replace(saved.earth, origin=tuple(np.add(saved.earth.origin, [1e-3, 0, 0]).tolist()))
    save_map(replace(saved, earth=north), tmp_path / "moved")
    result = vio_gtsam.run(config, {"mapping.load": tmp_path / "moved"})
    assert "The fixes put the run 111 m from" in result.metrics["mapping"]["placement_doubt"]
    assert result.map.earth.origin == north.origin


def test_far_from_its_origin_a_map_keeps_its_heights_and_follows_north():
    earth = Georeference((60.0, 179.8, 100.0), transform(exp_so3(UP), np.array([5.0, 2.0, 1.0])))
    p_map_m = np.array([[3e4, -2e4, 7.0], [3e4 + 10, -2e4, 7.0]])
    geodetic = earth.geodetic(p_map_m)
    assert geodetic[:, 2] == pytest.approx(108.0)
    assert flattened(geodetic, earth.origin) == pytest.approx(
        moved(earth.T_enu_map, p_map_m), abs=1e-3
    )
    step_m = pymap3d.geodetic2enu(*geodetic[1], *geodetic[0])
    assert earth.R_local_map(geodetic)[0, :, 0] * 10 == pytest.approx(step_m, abs=1e-3)
