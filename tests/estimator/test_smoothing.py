"""The fixed-lag smoother: marginalisation, gauges and factor families."""

from collections import Counter

import gtsam
import numpy as np
import pytest
from flying import (
    FROM_TRUTH,
    KNOWN_RIG,
    add_factor,
    fitted,
    fly,
    simulated,
    visual_factors,
    whole_window,
)

from vio_gtsam._estimator.sensors.vision import gating
from vio_gtsam._estimator.sensors.vision.sensor import Vision
from vio_gtsam._estimator.solvers import smoother
from vio_gtsam._factors import keys
from vio_gtsam._factors.adapters import graph_of
from vio_gtsam._studies.information import spectrum, window_information
from vio_gtsam.factors import gauge_factor


@pytest.fixture(scope="module")
def flight():
    return simulated(duration_s=12)


@pytest.fixture(scope="module")
def by_default(flight):
    return fly(flight, **FROM_TRUTH)


def test_the_error_is_small_and_the_covariance_honest(by_default):
    assert by_default.ate_m < 0.02
    assert 1.5 < by_default.nees.mean() < 12
    assert len(by_default.posed) == len(by_default.estimates)
    assert len(by_default.estimator.window.graph.vision.slam) > 0


@pytest.mark.parametrize(
    "gauge", [{"mode": "fixed"}, *({"prior_weight": w} for w in (1e-4, 1, 1e4, 1e12))]
)
def test_fixed_and_every_weight_give_one_trajectory(flight, by_default, gauge):
    flown = fly(flight, gauge=gauge, **FROM_TRUTH)

    assert np.abs(flown.T - by_default.T).max() < 1e-4
    added = np.array(
        [a.covariance - b.covariance for a, b in zip(flown.posed, by_default.posed, strict=True)]
    )
    variance = 1 / gauge.get("prior_weight", np.inf) - 1e-8
    assert added[:, [2, 5], [2, 5]] == pytest.approx(variance, rel=1e-3, abs=1e-8)


def test_a_free_gauge_reports_covariance_from_the_oldest_pose(flight):
    gauges = {"mode": "free"}, {"prior_weight": 0}, {}
    free, weightless, tied = (fly(flight, gauge=g, **KNOWN_RIG, **FROM_TRUTH) for g in gauges)

    assert np.array_equal(weightless.T, free.T)
    assert free.ate_m < 2 * tied.ate_m
    assert free.posed[-1].covariance[5, 5] < tied.posed[-1].covariance[5, 5]


@pytest.mark.parametrize("visual", ["vins_batched", "vins", "gtsam_inverse_depth"])
@pytest.mark.parametrize(("fej", "nullity"), [(True, 4), (False, 3)])
def test_the_nullspace_after_many_marginalisations(visual, fej, nullity):
    flown = fly(
        simulated(duration_s=8, tracks=12),
        gauge={"mode": "free"},
        smoother={"fej": fej, "window": 4},
        keyframes={"interval_s": 0.3},
        factors={"visual": visual},
        **FROM_TRUTH,
    )
    window = flown.estimator.window
    assert window.graph.numbers[0] > 20
    assert spectrum(*window_information(window)).nullity == nullity


@pytest.mark.parametrize(
    "factors", [{"imu": "vins"}, {"visual": "vins"}, {"visual": "gtsam_inverse_depth"}]
)
@pytest.mark.parametrize("stereo", [False, True])
def test_every_family_tracks(factors, stereo):
    simulation = simulated(duration_s=6, tracks=20, stereo=stereo, outlier_share=0.03)
    flown = fly(simulation, factors=factors, smoother={"window": 5})

    assert flown.events == ["initialised"]
    assert flown.ate_m < 0.08


def solve_whole(whole):
    """Gauss-Newton to convergence. Returns the last pose's covariance."""
    noise, variables = gtsam.noiseModel.Isotropic.Sigma(4, 1e-4), whole.variables
    gauge = gauge_factor(keys.pose(0), variables.motion(0).pose(), noise)
    others = whole.factors_but_tracks() + whole.calibration.factors
    for inflation in (30, 5, *[1] * 8):
        graph = graph_of([*others, gauge, *visual_factors(whole, fitted(whole, inflation))])
        variables.values = variables.values.retract(graph.linearize(variables.values).optimize())
    return gtsam.Marginals(graph, variables.values).marginalCovariance(keys.pose(whole.numbers[-1]))


@pytest.mark.parametrize(("window", "tolerance_sigmas"), [(20, 0.03), (6, 0.5)])
def test_the_smoother_agrees_with_a_batch_solve(window, tolerance_sigmas, monkeypatch):
    """With the short window it marginalises, and keeps every long track as a landmark."""
    monkeypatch.setattr(gating, "_PRIOR_FREEDOM", 1e9)  # weights must not depend on the iterate
    monkeypatch.setattr(gating, "_TRACK_GATE_SIGMAS", 100)
    landmarks = {"max_kept": 200, "huber_sigmas": 100, "gate_sigmas": 100}
    settings = {"keyframes": {"min_tracked_share": 0}, "landmarks": landmarks, **KNOWN_RIG}
    settings["calibration"] = {"estimate_time_offset": False}  # or the two poses' instants differ
    settings["priors"] = settings["priors"].model_copy(update={"time_offset_s": 1e-7})
    simulation = simulated(duration_s=6)
    batch = whole_window(simulation, 5, **settings)
    batch.imu.add_first_priors(batch.settings.priors.groundtruth, batch.variables.bias(0))
    covariance = solve_whole(batch)

    flown = fly(simulation, smoother={"window": window}, **settings, **FROM_TRUTH)

    difference = (
        batch.variables.motion(batch.numbers[-1]).pose().localCoordinates(gtsam.Pose3(flown.T[-1]))
    )
    sigmas = np.sqrt(covariance.diagonal())
    assert np.abs(difference / sigmas).max() < tolerance_sigmas
    assert flown.posed[-1].covariance.trace() == pytest.approx(covariance.trace(), rel=0.1)


def test_no_observation_is_marginalised_twice(monkeypatch):
    uses, select = Counter(), Vision.select

    def counting(vision, leaving):
        landmarks = select(vision, leaving)
        pixels = vision.tracks.uv_px[vision.chosen.marginalised[vision.tested.track]]
        uses.update(pixel.tobytes() for pixel in pixels)
        return landmarks

    monkeypatch.setattr(Vision, "select", counting)
    fly(simulated(path="stop_and_go", duration_s=25, tracks=30), smoother={"window": 5})

    assert len(uses) > 3000
    assert set(uses.values()) == {1}


def test_a_rebuild_with_qr_loses_nothing(flight, by_default, monkeypatch):
    solve, calls = smoother.Smoother._solve, iter(range(1000))

    def failing_once(self, *arguments):
        if next(calls) == 14:
            raise smoother.UnsolvableError
        return solve(self, *arguments)

    monkeypatch.setattr(smoother.Smoother, "_solve", failing_once)
    monkeypatch.setattr(smoother, "_QR_UPDATES", 4)
    flown = fly(flight, **FROM_TRUTH)

    assert flown.estimator.window.smoother.rebuilds == 1
    assert np.abs(flown.T - by_default.T).max() < 1e-4
    assert flown.posed[-1].covariance == pytest.approx(by_default.posed[-1].covariance, abs=1e-7)


def test_a_long_walk_stays_well_conditioned_and_bounded():
    walk, sizes = simulated(path="walk", duration_s=240, tracks=25, camera_rate_hz=4), []
    flown = fly(
        walk, watch=lambda e, _: sizes.append(e.window.smoother.factors.size()), **FROM_TRUTH
    )

    window = flown.estimator.window
    assert flown.events == ["initialised"]
    assert window.smoother.rebuilds == 0
    assert sizes[-1] == sizes[len(sizes) // 2]
    assert flown.ate_m < 1.0


def test_no_pose_uses_a_later_measurement(flight, by_default):
    recording, count = flight.recording, 73
    imu = recording.imu[: recording.imu.t_ns.searchsorted(recording.frame_t_ns[count - 1]) + 1]

    cut = fly(flight, imu, frames=list(recording.frames())[:count], **FROM_TRUTH)

    assert np.array_equal(cut.T, by_default.T[:count])


@pytest.mark.parametrize("gauge", [{"mode": "free"}, {"prior_weight": 1e-3}])
@pytest.mark.parametrize("yaw_rad", [0.0, 1.5, 3.0, -2.0])
def test_position_fixes_define_a_loose_gauge(flight, gauge, yaw_rad):
    truth = flight.groundtruth
    p_world = truth.T_world_body[:, :3, 3] @ gtsam.Rot3.Rz(yaw_rad).matrix().T + [30, -20, 5]
    noise = gtsam.noiseModel.Isotropic.Sigma(3, 0.05)

    def add_fix(estimator, estimate):
        if estimate.is_keyframe:
            fix = p_world[truth.t_ns.searchsorted(estimate.t_ns)]
            add_factor(estimator, lambda keyframe: gtsam.GPSFactor(keyframe.pose, fix, noise))

    flown = fly(flight, watch=add_fix, gauge=gauge)

    assert np.abs(flown.T[-30:, :3, 3] - p_world[-30:]).max() < 0.05
