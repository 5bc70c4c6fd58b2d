"""Factors that model the same thing give the same answer."""

import gtsam
import numpy as np
import pytest
from flying import EXACT, shaken, simulated, whole_window

from vio_gtsam._estimator.fitting import fit_tracks
from vio_gtsam._estimator.kept import KeptLandmarks
from vio_gtsam._estimator.smoother import graph_of
from vio_gtsam._estimator.visual.batched import BatchedFamily
from vio_gtsam._factors import keys
from vio_gtsam._factors.adapters import custom_factor, unit_noise
from vio_gtsam._factors.batched import TwistChart
from vio_gtsam._factors.observation import Sighting, observation_residual
from vio_gtsam._factors.track_kernels import DEPTH_DAMPING_M, triangulate
from vio_gtsam._factors.tracks import reduce_tracks
from vio_gtsam._factors.vins_visual import vins_visual_residual
from vio_gtsam._geometry import log_so3


@pytest.mark.parametrize("seed", range(5))
def test_the_two_imu_factors_agree_in_cost(seed):
    simulation = simulated(duration_s=0.5, seed=seed)
    ours, theirs = (whole_window(simulation, 5, factors={"imu": f}) for f in ("vins", "gtsam"))
    values = shaken(ours.values, 1e-3, seed)

    cost = ours.pending.factors[0].error(values)

    assert cost > 100
    assert cost == pytest.approx(theirs.pending.factors[0].error(values), rel=1e-3)


def test_preintegration_follows_the_true_path():
    simulation = simulated(duration_s=2.0, **EXACT)
    T = whole_window(simulation, 5).motion(-1).pose().matrix()
    T_true = simulation.groundtruth.T_world_body[-1]

    assert np.linalg.norm(T[:3, 3] - T_true[:3, 3]) < 5e-4
    assert np.linalg.norm(log_so3(T[:3, :3].T @ T_true[:3, :3])) < 5e-5


def test_literal_and_batched_factors_give_the_same_reduced_system():
    """The models coincide when the first observation of each track is as good as exact."""
    window = whole_window(simulated(duration_s=1.0, tracks=25, stereo=True), 1)
    fit = fit_tracks(window, KeptLandmarks(), 0.25)
    fitted, rays, views = fit.fitted, fit.fitted.rays, fit.views
    tracks = np.flatnonzero(fit.usable)
    fitted.points.landmark[:, :2] = 0.0
    fitted.sqrt_weight[:] = 1.0
    fitted.sqrt_weight[rays.start[:-1]] = 1e3
    chart = TwistChart(window.numbers, 2, window.values, views.origin_m, fej=True)
    batched = chart.pose_factor(reduce_tracks(fitted, tracks).rows)

    values, literal = gtsam.Values(window.values), []
    for track in tracks.tolist():
        key, rho = keys.landmark(track), fitted.points.landmark[track, 2:]
        values.insert(key, rho)
        damping = gtsam.noiseModel.Isotropic.Sigma(1, 1 / DEPTH_DAMPING_M)
        literal.append(gtsam.PriorFactorVector(key, rho, damping))
        anchor, *later = (sighting(window, rays, i) for i in range(*rays.start[track : track + 2]))
        for seen in later:
            variables, residual = observation_residual(vins_visual_residual, anchor, seen, key)
            literal.append(custom_factor(variables, unit_noise(2), residual))
    order = gtsam.Ordering([*map(keys.landmark, tracks.tolist()), *batched.keys()])
    full, n = graph_of(literal).linearize(values).augmentedHessian(order), len(tracks)
    expected = full[n:, n:] - full[n:, :n] @ np.linalg.solve(full[:n, :n], full[:n, n:])

    scale = np.sqrt(np.outer(expected.diagonal(), expected.diagonal()))
    difference = batched.linearize(window.values).augmentedInformation() - expected
    assert len(tracks) > 20
    assert np.abs(difference / scale).max() < 1e-3


def sighting(window, rays, observation):
    view = int(rays.seen_from[observation])
    slot, camera = divmod(view, 2)
    twist = np.append(window.rows[slot]["gyro_rad_s"], window.motion(slot).bodyVelocity())
    u_cam = window.observations.u_cam[observation]
    return Sighting(slot, camera, u_cam, rays.sqrt_information[view], twist, 0.0)


def test_a_kept_landmark_adds_its_conditional_and_nothing_else():
    window = whole_window(simulated(duration_s=1.5, tracks=30), 3)
    kept, free = KeptLandmarks(), KeptLandmarks()
    fit = fit_tracks(window, free, 0.25)
    tracks = np.flatnonzero(fit.usable)[:15]
    points = type(fit.fitted.points)(*(array[tracks] for array in fit.fitted.points))
    new_keys = kept.add(
        fit.track_id[tracks], points._replace(c_anchor=points.c_anchor + fit.views.origin_m)
    )
    (eliminated,) = BatchedFamily(window, free).change(fit, [])[0].passing
    for key, landmark in zip(new_keys, points.landmark, strict=True):
        window.values.insert(key, landmark)
    fit.kept_index[tracks] = range(len(tracks))

    factors = BatchedFamily(window, kept).change(fit, [])[0].passing

    order, n = gtsam.Ordering([*new_keys, *eliminated.keys()]), 3 * len(tracks)
    full = graph_of(factors).linearize(window.values).augmentedHessian(order)
    reduced = full[n:, n:] - full[n:, :n] @ np.linalg.solve(full[:n, :n], full[:n, n:])
    expected = eliminated.linearize(window.values).augmentedInformation()
    assert np.abs(reduced - expected).max() < 1e-9 * np.abs(expected).max()


def test_triangulation_finds_the_true_points_despite_outliers():
    simulation = simulated(duration_s=2.0, **EXACT | {"outlier_share": 0.1})
    fit = fit_tracks(whole_window(simulation, 5), KeptLandmarks(), 0.25)

    track_id, p_world = fit.sharp_points()

    assert len(track_id) > 50
    assert np.median(np.linalg.norm(p_world - simulation.points()[track_id], axis=1)) < 0.02
    errors, _ = triangulate(fit.fitted.rays, fit.fitted.points, np.ones_like(fit.usable), 0.25)
    assert not fit.fitted.sqrt_weight[np.linalg.norm(errors, axis=1) > 4].any()
