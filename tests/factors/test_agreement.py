"""Factors that model the same thing give the same answer."""

import gtsam
import numpy as np
import pytest
from flying import EXACT, fitted, imu_factor, shaken, simulated, visual_factors, whole_window

from vio_gtsam._estimator.sensors.vision.per_observation import PerObservationFactors
from vio_gtsam._factors import keys
from vio_gtsam._factors.adapters import graph_of
from vio_gtsam._factors.elimination import DEPTH_DAMPING_M
from vio_gtsam._factors.observation import ObservationFactors, vins_visual_residual
from vio_gtsam._factors.track_kernels import triangulate
from vio_gtsam._geometry import log_so3


@pytest.mark.parametrize("seed", range(5))
def test_the_two_imu_factors_agree_in_cost(seed):
    simulation = simulated(duration_s=0.5, seed=seed)
    ours, theirs = (whole_window(simulation, 5, factors={"imu": f}) for f in ("vins", "gtsam"))
    values = shaken(ours.variables.values, 1e-3, seed)

    cost = imu_factor(ours).error(values)

    assert cost > 100
    assert cost == pytest.approx(imu_factor(theirs).error(values), rel=1e-3)


def test_preintegration_follows_the_true_path():
    simulation = simulated(duration_s=2.0, **EXACT)
    T = whole_window(simulation, 5).variables.motion(4).pose().matrix()
    T_true = simulation.groundtruth.T_world_body[-1]

    assert np.linalg.norm(T[:3, 3] - T_true[:3, 3]) < 5e-4
    assert np.linalg.norm(log_so3(T[:3, :3].T @ T_true[:3, :3])) < 5e-5


def test_literal_and_batched_factors_give_the_same_reduced_system():
    """The models coincide when the first observation of each track is as good as exact."""
    window = whole_window(simulated(duration_s=1.0, tracks=25, stereo=True), 1)
    fit = fitted(window)
    rays = fit.fitted.rays
    tracks = np.flatnonzero(fit.usable)
    fit.fitted.points.landmark[:, :2] = 0.0
    fit.fitted.sqrt_weight[:] = 1.0
    fit.fitted.sqrt_weight[rays.start[:-1]] = 1e3
    (batched,) = visual_factors(window, fit)

    values, literal = gtsam.Values(window.variables.values), []
    for track in tracks.tolist():
        key, rho = keys.landmark(track), fit.fitted.points.landmark[track, 2:]
        values.insert(key, rho)
        damping = gtsam.noiseModel.Isotropic.Sigma(1, 1 / DEPTH_DAMPING_M)
        literal.append(gtsam.PriorFactorVector(key, rho, damping))
    key_of_track = keys.landmark(0) + np.arange(len(fit.usable))
    seen = PerObservationFactors.observations(window.vision.chosen, key_of_track)
    seen = seen._make(column[fit.usable[fit.track]] for column in seen)
    literal += ObservationFactors(vins_visual_residual, seen).factors(values, fej=True)
    shared = [key for key in list(batched.keys()) if key in graph_of(literal).keyVector()]
    order = gtsam.Ordering([*map(keys.landmark, tracks.tolist()), *shared])
    full, n = graph_of(literal).linearize(values).augmentedHessian(order), len(tracks)
    expected = full[n:, n:] - full[n:, :n] @ np.linalg.solve(full[:n, :n], full[:n, n:])

    scale = np.sqrt(np.outer(expected.diagonal(), expected.diagonal()))
    columns = keys.columns(batched.keys(), values)
    index = np.r_[(*(columns[key] for key in shared), -1)]
    information = batched.linearize(window.variables.values).augmentedInformation()
    difference = information[np.ix_(index, index)] - expected
    assert len(tracks) > 20
    assert np.abs(difference / scale).max() < 1e-3


def test_a_slam_landmark_adds_its_conditional_and_nothing_else():
    window = whole_window(simulated(duration_s=1.5, tracks=30), 3)
    fit = fitted(window)
    tracks = np.flatnonzero(fit.usable)[:15]
    (eliminated,) = visual_factors(window, fit)
    window.vision.slam.add(window.variables.values, fit.track_id[tracks], fit.points_of(tracks))
    fit.slam_index[tracks] = range(len(tracks))

    factors, new_keys = visual_factors(window, fit), window.vision.slam.key.tolist()

    order, n = gtsam.Ordering([*new_keys, *eliminated.keys()]), 3 * len(tracks)
    full = graph_of(factors).linearize(window.variables.values).augmentedHessian(order)
    reduced = full[n:, n:] - full[n:, :n] @ np.linalg.solve(full[:n, :n], full[:n, n:])
    expected = eliminated.linearize(window.variables.values).augmentedInformation()
    assert np.abs(reduced - expected).max() < 1e-9 * np.abs(expected).max()


def test_triangulation_finds_the_true_points_despite_outliers():
    simulation = simulated(duration_s=2.0, **EXACT | {"outlier_share": 0.1})
    fit = fitted(whole_window(simulation, 5))

    track_id, p_world = fit.well_triangulated()

    assert len(track_id) > 50
    assert np.median(np.linalg.norm(p_world - simulation.points()[track_id], axis=1)) < 0.02
    errors, _ = triangulate(fit.fitted.rays, fit.fitted.points, np.ones_like(fit.usable), 0.25)
    assert not fit.fitted.sqrt_weight[np.linalg.norm(errors, axis=1) > 4].any()
