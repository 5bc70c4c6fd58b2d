"""Loops, losses and loaded maps, on rendered laps of a room."""

import numpy as np
import pytest
from laps import LAP_S, error_between, lap_config, loop_errors, pose_at, streamed, walk_config

import vio_gtsam
from vio_gtsam._geometry import inverse
from vio_gtsam._mapping.pose_graph import PoseGraph
from vio_gtsam._mapping.storage import load_map
from vio_gtsam.cameras import Equidistant


def test_the_second_lap_is_tied_to_the_first(lap):
    _, result = lap
    loops = result.map.loops
    assert max(loop.t_ns - loop.match_t_ns for loop in loops) > 0.8 * LAP_S * 1e9
    assert (loop_errors(loops, result.groundtruth).max(0) < [0.1, 1.0]).all()
    assert (result.map.corrected.t_ns == result.trajectory.t_ns).all()

    rows = np.loadtxt(result.folder / "loops.csv", delimiter=",", skiprows=1, ndmin=2)
    assert rows[:, 3:6] == pytest.approx(np.array([x.T_match_body[:3, 3] for x in loops]), abs=1e-8)


def test_a_stream_gives_the_same_poses_and_loops(lap):
    config, result = lap
    corrected = []
    for odometry in streamed(config):
        corrected += [odometry.corrected.T_world_body] if odometry.corrected else []
    assert np.array(corrected) == pytest.approx(result.map.corrected.T_world_body, abs=1e-9)
    assert [x.t_ns for x in odometry.loops()] == [x.t_ns for x in result.map.loops]
    assert odometry.T_map_world @ odometry.latest.state.T_world_body == pytest.approx(corrected[-1])


def test_mapping_leaves_the_odometry_as_it_is(lap):
    config, result = lap
    plain = vio_gtsam.run(config, {"mapping.enabled": False})
    assert plain.map is None
    assert (plain.trajectory.T_world_body == result.trajectory.T_world_body).all()
    assert plain.covariance == pytest.approx(result.covariance, rel=1e-6, abs=1e-12)


def test_a_stereo_fisheye_finds_its_way_back_after_darkness(tmp_path):
    fisheye = Equidistant((256, 256), 100.0, 100.0, 127.5, 127.5, (0.004, -0.002, 0.0, 0.0))
    changes = {"simulation.dark_s": [[4, 11]], "simulation.duration_s": 16}
    result = vio_gtsam.run(lap_config(tmp_path, changes, fisheye, stereo=True))

    def final_error_m(trajectory):
        first_ns, last_ns = trajectory.t_ns[[20, -1]]
        both = trajectory, result.groundtruth
        return error_between(*(inverse(pose_at(t, first_ns)) @ pose_at(t, last_ns) for t in both))[
            0
        ]

    assert final_error_m(result.map.corrected) < min(0.05, final_error_m(result.trajectory) / 3)
    assert (loop_errors(result.map.loops, result.groundtruth).max(0) < [0.1, 1.0]).all()


def test_a_later_recording_is_placed_in_the_map_and_extends_it(lap, tmp_path):
    config, result = lap
    config = vio_gtsam.load_config(config, {"mapping.load": result.folder / "map"})
    placed = []
    for odometry in streamed(config, 5, 11):
        if odometry.latest.state:
            placed.append(odometry.corrected)
    assert placed[0] is None
    assert None not in placed[20:]
    then = pose_at(result.map.refined, placed[-1].t_ns)
    assert np.less(error_between(then, placed[-1].T_world_body), [0.1, 1.0]).all()

    odometry.save_map(tmp_path / "both")
    old, new = load_map(result.folder), load_map(tmp_path / "both")
    assert [p.jpeg for p in new.places[: len(old.places)]] == [p.jpeg for p in old.places]
    assert len(new.keyframes) > len(old.keyframes)
    assert len(new.places) <= len(old.places) + 2  # it went the same way again
    assert len(new.p_map_m) < 1.2 * len(old.p_map_m)
    then = pose_at(result.map.refined, new.keyframes.t_ns[-1])
    assert np.less(error_between(then, new.keyframes.T_world_body[-1]), [0.03, 0.3]).all()


def test_the_map_of_another_room_is_not_matched(lap, caplog):
    config, result = lap
    changes = {"simulation.seed": 1, "simulation.duration_s": 6, "mapping.load": result.folder}
    other = vio_gtsam.run(config, changes)
    assert len(other.map.corrected) == 0
    assert other.metrics["mapping"]["placed"] is False
    assert "No place of the map" in caplog.text


def test_a_wallpaper_that_repeats_closes_no_loop(tmp_path):
    config = walk_config(tmp_path, 1.3, 13, {"mapping.refine": False})

    def far_loops():
        loops = vio_gtsam.run(config).map.loops
        return [loop for loop in loops if loop.t_ns - loop.match_t_ns > 6e9]

    assert not far_loops()
    with pytest.MonkeyPatch.context() as patch:  # by their looks alone, the twins would be believed
        patch.setattr(PoseGraph, "surprise", lambda *_: 0.0)
        assert far_loops()
