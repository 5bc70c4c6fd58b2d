"""Maps from several cameras."""

import numpy as np
import pytest
from laps import error_between, lap_config, loop_errors, pose_at

import vio_gtsam
from vio_gtsam._estimator.graph.measurements import Features, Frame
from vio_gtsam._geometry import UP, exp_so3, log_so3, transform
from vio_gtsam._mapping.keyframes import thinned
from vio_gtsam._pipeline.outputs.rows import as_tum
from vio_gtsam.sensors import Trajectory


@pytest.fixture(scope="module")
def there_and_back(tmp_path_factory):
    """Two cameras look left and right, in turn. On the way back each sees what the other saw."""
    folder, t_s = tmp_path_factory.mktemp("there_and_back"), np.arange(0, 9, 0.02)
    yaw_rad = np.pi / 2 * np.tanh(1.5 * (t_s - 4)) + 0.1 * np.sin(3 * t_s)
    R = exp_so3(np.outer(yaw_rad, UP)) @ exp_so3(np.array([0.0, np.pi / 2, 0.0]))
    x_m = 1.5 * np.cos(np.pi * t_s / 4)
    path = transform(R, np.column_stack([x_m, 0.1 * np.sin(2.3 * t_s), 0.1 * np.sin(4 * t_s)]))
    (folder / "walk.tum").write_text(as_tum(Trajectory((t_s * 1e9).astype(int), path), np.eye(4)))
    changes = {"dataset.groundtruth": folder / "walk.tum", "simulation.duration_s": 8}
    config = lap_config(folder / "rig", changes | {"simulation.synchronised": False}, cameras=2)
    return vio_gtsam.run(config, {"smoother.window": 4}, out=folder / "run")


def test_a_place_is_recognised_in_the_other_direction(there_and_back):
    result = there_and_back
    turns_rad = [np.linalg.norm(log_so3(x.T_match_body[:3, :3])) for x in result.map.loops]
    assert np.count_nonzero(np.greater(turns_rad, np.radians(150))) >= 4
    assert (loop_errors(result.map.loops, result.groundtruth).max(0) < [0.1, 1.0]).all()
    assert result.metrics["mapping"]["refined"]["ate_rmse_m"] < result.metrics["ate_rmse_m"]


def test_colmap_gets_every_camera_at_its_own_instants(there_and_back):
    pycolmap, result = pytest.importorskip("pycolmap"), there_and_back
    model = pycolmap.Reconstruction(result.folder / "colmap/sparse/0")
    model.update_point_3d_errors()
    assert model.compute_mean_reprojection_error() < 0.5
    assert {image.camera_id for image in model.images.values()} == {1, 2}
    for image in model.images.values():
        assert (result.folder / "colmap/images" / image.name).is_file()
        if (t_ns := int(image.name[:-4].split("-")[1])) < result.map.refined.t_ns[0]:
            continue
        T_map_body = pose_at(result.map.refined, t_ns)
        T_map_cam = np.vstack([image.cam_from_world().inverse().matrix(), [0, 0, 0, 1]])
        expected = T_map_body @ result.map.rig.cameras[image.camera_id - 1].T_body_cam
        assert np.less(error_between(T_map_cam, expected), [0.005, 0.1]).all()


def test_each_camera_keeps_its_own_instants_unless_it_is_left_out():
    seen = (Features(np.arange(3), np.zeros((3, 2)), np.zeros((3, 3))),) * 3
    frames = [Frame(n * 25_000_000, 0, None, seen, idle=(n % 2,)) for n in range(8)]
    kept = thinned(tuple(frames), left_out=[2])
    steps = [[n for n, frame in enumerate(kept) if len(frame.features[c].uv_px)] for c in range(3)]
    assert steps == [[3, 7], [2, 6], []]
    assert all(2 in frame.idle for frame in kept)
