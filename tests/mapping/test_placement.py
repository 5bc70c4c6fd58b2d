"""Where a run is placed in a loaded map: among look-alikes, by another camera, in users' frames."""

from dataclasses import replace

import gtsam
import numpy as np
import pytest
from laps import (
    SMALL_CAMERA,
    error_between,
    lap_config,
    loading,
    pose_at,
    rendered,
    streamed,
    walk_config,
)

import vio_gtsam
from vio_gtsam._geometry import UP, exp_so3, inverse, transform
from vio_gtsam._mapping.storage import load_map
from vio_gtsam.cameras import Equidistant, RadialTangential

PERIOD_S = 4.0  # after which the wallpaper repeats


def repapered(recording, from_s, change):
    from_ns = recording.frame_t_ns[0] + from_s * 1e9
    frames = [
        replace(frame, images=(change(frame.images[0]),)) if frame.t_ns > from_ns else frame
        for frame in recording.frames()
    ]
    return replace(recording, frames=lambda: iter(frames))


@pytest.fixture(scope="module")
def corridor(tmp_path_factory):
    """Two like bays in a row, but the second's far half is unique. The map begins at the second."""
    folder = tmp_path_factory.mktemp("corridor")
    config = walk_config(folder, 10.24 / PERIOD_S, 10, {"keyframes.interval_s": 0.2})
    plain = rendered(config)
    recording = repapered(plain, 6.5, lambda image: 255 - image)
    *_, odometry = streamed(config, PERIOD_S, recording=recording)
    odometry.save_map(folder / "map")
    return config, plain, recording, folder / "map"


def test_a_run_that_starts_in_a_twin_is_placed_anew(corridor, tmp_path, caplog):
    config, _, recording, folder = corridor
    *_, odometry = streamed(loading(config, folder), recording=recording)
    assert "Placed anew in the loaded map, 10.2" in caplog.text
    odometry.save_map(tmp_path / "both")
    old, both, truth = (
        load_map(folder).keyframes,
        load_map(tmp_path / "both"),
        recording.groundtruth,
    )
    T_map_truth = old.T_world_body[-1] @ inverse(pose_at(truth, old.t_ns[-1]))
    latest, first_ns = odometry.corrected, both.keyframes.t_ns[len(old)]
    assert error_between(latest.T_world_body, T_map_truth @ pose_at(truth, latest.t_ns))[0] < 0.1
    T_map_first = both.keyframes.T_world_body[len(old)]
    assert error_between(T_map_first, T_map_truth @ pose_at(truth, first_ns))[0] < 0.5
    assert any(place.t_ns < truth.t_ns[0] + 2e9 for place in both.places)  # the twin is new


def test_views_that_contradict_the_map_keep_it_from_being_extended(corridor, caplog):
    config, plain, _, folder = corridor
    visit = repapered(plain, 6, lambda image: (np.abs(image - 127.5) * 2).astype(np.uint8))
    *_, odometry = streamed(loading(config, folder), PERIOD_S, recording=visit)
    before = (folder / "map.npz").read_bytes()
    with pytest.raises(vio_gtsam.InputError, match="in doubt"):
        odometry.save_map(folder)
    assert "Either the scene has changed, or" in caplog.text
    assert (folder / "map.npz").read_bytes() == before


def test_twins_within_the_map_are_named(corridor, tmp_path):
    config, plain, _, _ = corridor
    *_, odometry = streamed(config, recording=plain)
    odometry.save_map(tmp_path)
    changes = {"mapping.load": tmp_path, "simulation.duration_s": 4, "mapping.refine": False}
    doubt = vio_gtsam.run(config, changes).metrics["mapping"]["placement_doubt"]
    assert "also fit a place of the loaded map that is 10." in doubt


def test_views_whose_landmarks_lie_to_one_side_are_not_added_again(tmp_path):
    config = lap_config(tmp_path / "rig", {"simulation.duration_s": 4})
    left = np.arange(SMALL_CAMERA.size_px[0]) < 170
    recording = repapered(rendered(config), -1, lambda image: np.where(left, image, np.uint8(128)))
    for settings in config, loading(config, tmp_path / "0"):
        *_, odometry = streamed(settings, recording=recording)
        odometry.save_map(tmp_path / str(int(settings is not config)))
    first, again = (load_map(tmp_path / name) for name in "01")
    assert (len(again.places), len(again.p_map_m)) == (len(first.places), len(first.p_map_m))


FISHEYE = Equidistant((400, 400), 150.0, 150.0, 199.5, 199.5, (0.004, -0.002, 0.0, 0.0))
PHONE = RadialTangential((520, 400), 400.0, 400.0, 260.0, 200.0, (0.05, -0.05, 0.0, 0.0))


def test_a_fisheye_and_a_phone_are_placed_in_each_others_maps(tmp_path):
    configs = [
        lap_config(tmp_path / str(each.size_px), {"simulation.duration_s": 4}, each)
        for each in (FISHEYE, PHONE)
    ]
    runs = [(config, rendered(config)) for config in configs]
    for (config, recording), (other, visit) in runs, runs[::-1]:
        *_, mapped = streamed(config, recording=recording)
        mapped.save_map(tmp_path / "map")
        *_, placed = streamed(loading(other, tmp_path / "map"), recording=visit)
        poses = mapped.corrected.T_world_body, placed.corrected.T_world_body
        assert np.less(error_between(*poses), [0.1, 1.0]).all()


def test_a_saved_map_is_in_the_frame_that_users_factors_choose(tmp_path):
    config = lap_config(tmp_path / "rig", {"simulation.duration_s": 5})
    recording, noise = rendered(config), gtsam.noiseModel.Isotropic.Sigma(3, 0.02)
    T_utm_truth = transform(exp_so3(2.0 * UP), np.array([5e5, 5.4e6, 300.0]))

    def true_m(t_ns):
        return (T_utm_truth @ pose_at(recording.groundtruth, t_ns))[:3, 3]

    free = vio_gtsam.load_config(config, {"gauge.mode": "free"})
    for count, today in enumerate(streamed(free, recording=recording)):
        if count > 20 and today.latest.is_keyframe:  # some keyframes are of the world before
            today.add_factor(lambda keys: gtsam.GPSFactor(keys.pose, true_m(keys.t_ns), noise))
    today.save_map(tmp_path / "map")
    keyframes = load_map(tmp_path / "map").keyframes
    assert keyframes.T_world_body[:, :3, 3] == pytest.approx(
        np.array([*map(true_m, keyframes.t_ns)]), abs=0.15
    )
    *_, tomorrow = streamed(loading(config, tmp_path / "map"), recording=recording)
    assert error_between(today.corrected.T_world_body, tomorrow.corrected.T_world_body)[0] < 0.05
