"""The final adjustment, and what a run writes from it."""

import json

import gtsam
import numpy as np
import pytest
from laps import error_between, pose_at, streamed
from scipy.spatial import cKDTree

import vio_gtsam
from vio_gtsam._estimator.solvers.batch import model_at
from vio_gtsam._estimator.solvers.sparse_batch import Part, sparse_model_at
from vio_gtsam._factors import keys
from vio_gtsam._factors.adapters import graph_of
from vio_gtsam._factors.priors import tilt_prior
from vio_gtsam._geometry import transform
from vio_gtsam._mapping.refinement import refine
from vio_gtsam._pipeline.run import run
from vio_gtsam.factors import gauge_factor

TRACKS = {"simulation.duration_s": 9, "simulation.camera_rate_hz": 10, "simulation.tracks": 60}
TRACKS |= {"mapping.enabled": True, "report.enabled": False}


def refined_ate_m(result):
    return result.metrics["mapping"]["refined"]["ate_rmse_m"]


def test_tracks_are_refined_alike_under_every_gauge():
    results = [vio_gtsam.run("sim", TRACKS | {"gauge.mode": m}) for m in ("fixed", "prior", "free")]
    for result in results:
        assert result.map.loops == ()
        assert (result.map.corrected.T_world_body == result.trajectory.T_world_body).all()
        assert (result.map.refined.t_ns == result.trajectory.t_ns).all()
        assert result.metrics["mapping"]["refinement"]["outcome"] == "converged"
        assert refined_ate_m(result) < 0.9 * result.metrics["ate_rmse_m"]
        assert refined_ate_m(result) == pytest.approx(refined_ate_m(results[0]), rel=0.05)


def test_a_loop_merges_landmarks_and_lowers_the_error(lap):
    _, result = lap
    assert refined_ate_m(result) < 0.7 * result.metrics["ate_rmse_m"]
    assert result.metrics["mapping"]["refinement"]["merged_landmarks"] > 50
    assert json.loads((result.folder / "metrics.json").read_text())["mapping"]["loops"] > 0
    assert "Odometry beside the refined path" in (result.folder / "report.html").read_text()
    assert len(np.loadtxt(result.folder / "trajectory_refined.tum")) == len(result.trajectory)


def test_the_loops_stay_closed_from_a_start_that_is_far_off(lap):
    config, result = lap
    *_, odometry = streamed(config)
    mapper = odometry._mapper
    pose_of, last = mapper.pose_of, mapper.keyframes[-1]

    def shrunk(keyframe):
        T, first_m = pose_of(keyframe), pose_of(mapper.keyframes[0])[:3, 3]
        return transform(T[:3, :3], 0.7 * T[:3, 3] + 0.3 * first_m)

    mapper.pose_of = shrunk
    T_map_last = refine(mapper, config).states[last.node].T_world_body
    assert error_between(T_map_last, pose_at(result.map.refined, last.state.t_ns))[0] < 0.004


def test_too_short_a_run_says_that_it_is_not_refined(caplog):
    changes = {"simulation.duration_s": 0.2, "initialization.method": "groundtruth"}
    result = vio_gtsam.run("sim", TRACKS | changes)
    assert result.map.refined is None
    assert result.metrics["mapping"]["refinement"]["outcome"] == "failed"
    assert "not refined" in caplog.text


def test_an_interrupted_refinement_costs_only_its_own_files(tmp_path):
    def interrupt(text, done, total):
        if "step" in text:
            raise KeyboardInterrupt

    config = vio_gtsam.load_config("sim", TRACKS | {"simulation.duration_s": 4})
    with pytest.raises(KeyboardInterrupt):
        run(config, tmp_path, progress=interrupt)
    names = {path.name for path in tmp_path.iterdir()}
    assert {"trajectory.tum", "trajectory_corrected.tum", "loops.csv", "calibration"} <= names
    assert not {"trajectory_refined.tum", "map", "colmap", "calibration_refined"} & names
    metrics = json.loads((tmp_path / "metrics.json").read_text())
    assert metrics["outcome"] == "completed"
    assert metrics["mapping"]["refinement"]["outcome"] == "unfinished"


def test_colmap_reads_a_metric_model(lap):
    pycolmap = pytest.importorskip("pycolmap")
    _, result = lap
    model = pycolmap.Reconstruction(result.folder / "colmap/sparse/0")
    model.update_point_3d_errors()
    assert model.num_images() > 10
    assert model.compute_mean_reprojection_error() < 0.5
    assert model.compute_mean_track_length() > 1.5
    points_m = np.array([point.xyz for point in model.points3D.values()])
    assert np.median(cKDTree(result.map.landmarks_m).query(points_m)[0]) < 0.01

    images = sorted(model.images.values(), key=lambda image: image.image_id)
    assert all((result.folder / "colmap/images" / image.name).is_file() for image in images)
    for image in images[-2:]:
        T_map_body = pose_at(result.map.refined, int(image.name[len("place-") : -len(".jpg")]))
        T_map_cam = np.vstack([image.cam_from_world().inverse().matrix(), [0, 0, 0, 1]])
        expected = T_map_body @ result.map.rig.cameras[0].T_body_cam
        assert np.less(error_between(T_map_cam, expected), [0.005, 0.1]).all()


class Ring:
    """Poses in a row, of which the last are tied back to the first: whole, and in parts."""

    def __init__(self):
        rng, self.unknowns = np.random.default_rng(0), [*map(keys.pose, range(12))]
        self.values, noise = gtsam.Values(), gtsam.noiseModel.Isotropic.Sigma(6, 0.1)
        for key in self.unknowns:
            self.values.insert(key, gtsam.Pose3.Expmap(rng.normal(0, 0.1, 6)))
        self.pairs = [(i, i + 1) for i in range(11)] + [(0, 9), (1, 11), (3, 10)]
        self.each = [
            gtsam.BetweenFactorPose3(keys.pose(i), keys.pose(j), gtsam.Pose3(), noise)
            for i, j in self.pairs
        ]
        self.each.append(tilt_prior(5, np.eye(3), 0.1))

    def factors(self, values):
        return graph_of(self.each)

    def parts(self, values):
        for factor in self.each:
            first, last = factor.keys()[0], factor.keys()[-1]
            remote = {first} if last - first > 1 else set()
            yield Part(graph_of([factor]), values, {key: key for key in self.unknowns}, remote)


@pytest.mark.parametrize("sigma", [0.0, 0.01, None], ids=["fixed", "prior", "free"])
def test_the_sparse_model_steps_as_the_dense_one(sigma):
    ring, first = Ring(), keys.pose(0)
    noise = None if sigma is None else gtsam.noiseModel.Diagonal.Sigmas(np.full(4, sigma))
    gauge = [gauge_factor(first, ring.values.atPose3(first), noise)] if noise else []
    dense, sparse = (at(ring, ring.values, gauge) for at in (model_at, sparse_model_at))
    step = sparse.step(1e-4)
    assert dense.chi2_after(step) == pytest.approx(dense.chi2_after(dense.step(1e-4)), rel=1e-4)
    assert sparse.chi2_after(step) == pytest.approx(dense.chi2_after(step))
    assert (np.abs(step[3:6]).max() < 1e-12) == (sigma == 0)
    if gauge:
        assert step == pytest.approx(dense.step(1e-4), abs=1e-3)
        wanted = [keys.pose(7)]
        covariance = dense.covariance(wanted).matrix
        assert sparse.covariance(wanted).matrix == pytest.approx(covariance, abs=1e-5)
