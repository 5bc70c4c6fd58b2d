"""Every analytic Jacobian against a numerical one."""

import gtsam
import numpy as np
import pytest
from flying import EXACT, nudged, numerical_jacobian, shaken, simulated, whole_window

from vio_gtsam._config.estimator import GaugeSettings
from vio_gtsam._estimator.fitting import fit_tracks
from vio_gtsam._estimator.gauge import Gauge, gauge_error, gauge_factor, nullspace
from vio_gtsam._estimator.kept import KeptLandmarks
from vio_gtsam._estimator.visual.batched import BatchedFamily
from vio_gtsam._estimator.visual.per_observation import gtsam_model, vins_model
from vio_gtsam._estimator.world_factors import in_local_frame
from vio_gtsam._factors import keys
from vio_gtsam._factors.adapters import custom_factor, factor_at_latest, unit_noise, whitened
from vio_gtsam._factors.observation import Sighting, observation_residual
from vio_gtsam._factors.priors import tilt_prior, velocity_prior
from vio_gtsam._factors.track_kernels import Points
from vio_gtsam._factors.tracks import landmark_by_twist, scaled_positions
from vio_gtsam._geometry import UP, exp_so3, log_so3, transform, unit


def assert_jacobian(factor, values, tolerance=1e-6):
    analytic = factor.linearize(values).jacobian()[0]
    numerical = numerical_jacobian(factor.whitenedError, values, factor.keys())
    assert np.abs(analytic - numerical).max() < tolerance * np.abs(numerical).max()


@pytest.fixture(params=range(3))
def window(request):
    """Two keyframes of a stereo rig, far from any optimum."""
    window = whole_window(simulated(duration_s=0.5, stereo=True), 5, factors={"imu": "vins"})
    window.values.insert(keys.WORLD, np.zeros(4))
    window.values = shaken(window.values, 0.1, request.param)
    return window


def test_vins_imu(window):
    assert_jacobian(window.pending.factors[0], window.values)


def test_priors(window):
    assert_jacobian(tilt_prior(0, exp_so3(np.array([0.3, 0.2, 1.0])), 0.1), window.values)
    assert_jacobian(velocity_prior(1, np.ones(3), 0.1), window.values)


@pytest.mark.parametrize("world", [None, keys.WORLD])
def test_gauge(window, world):
    reference = window.motion(1).pose().retract(np.full(6, 0.5)).matrix()
    assert_jacobian(gauge_factor(keys.pose(0), reference, unit_noise(4), world), window.values)


def test_the_gauge_is_yaw_about_the_worlds_z(window):
    T = window.motion(0).pose().matrix()
    turned = transform(exp_so3(0.7 * UP), np.zeros(3)) @ T
    tilted = transform(exp_so3(np.array([0.3, -0.2, 0.0])) @ T[:3, :3], T[:3, 3])

    assert gauge_error(turned, T)[0][0] == pytest.approx(0.7)
    assert gauge_error(tilted, T)[0] == pytest.approx(np.zeros(4), abs=1e-12)
    by_gauge = gauge_error(T, T)[1] @ nullspace(T, np.zeros(3), T[:3, 3])[:6]
    assert by_gauge == pytest.approx(np.eye(4), abs=1e-12)


def test_a_users_factor_in_the_local_frame(window):
    gauge = Gauge(GaugeSettings(), window.motion(0).pose().matrix())
    noise = unit_noise(3)
    for theirs in (
        gtsam.GPSFactor(keys.pose(1), np.ones(3), noise),
        gtsam.PriorFactorVector(keys.velocity(1), np.ones(3), noise),
    ):
        factor_at = in_local_frame(theirs, 1, gauge)
        ours = factor_at(window.values)
        numerical = numerical_jacobian(
            lambda values, at=factor_at: at(values).whitenedError(values),
            window.values,
            ours.keys(),
        )
        assert ours.linearize(window.values).jacobian()[0] == pytest.approx(numerical, abs=1e-6)


@pytest.mark.parametrize("model", [vins_model, gtsam_model])
@pytest.mark.parametrize(("keyframe", "camera"), [(1, 0), (1, 1), (0, 1)])
@pytest.mark.parametrize("bearing", [(0.1, -0.2, 1.0), (1.0, 0.2, -0.1)])
def test_one_observation(window, model, keyframe, camera, bearing):
    model, u_cam, key = model(), unit(np.array(bearing)), keys.landmark(0)
    window.values.insert(key, np.array([0.02, -0.01, 0.2])[-model.size :])
    anchor = Sighting(0, 0, u_cam, 400.0, np.linspace(-1, 1, 6), 0.0)
    seen = Sighting(keyframe, camera, u_cam, 400.0, np.linspace(1, 0, 6), 0.01)

    variables, residual = observation_residual(model.pair_residual, anchor, seen, key)

    assert_jacobian(custom_factor(variables, unit_noise(2), residual), window.values)


@pytest.mark.parametrize("fej", [True, False])
def test_the_residual_is_current_and_the_switch_picks_the_jacobian(window, fej):
    factor = window.pending.factors[0]
    first, latest = window.values, shaken(window.values, 0.05)

    linear = factor_at_latest(factor.keys(), whitened(factor), latest, fej).linearize(first)

    assert linear.error_vector(first.localCoordinates(latest)) == pytest.approx(
        factor.whitenedError(latest), rel=1e-7, abs=1e-6
    )
    by_first_rotation = factor.linearize(first if fej else latest).jacobian()[0][:, :3]
    assert linear.jacobian()[0][:, :3] == pytest.approx(by_first_rotation)


@pytest.mark.parametrize("stereo", [False, True])
def test_the_batched_factor_has_the_gradient_of_the_true_cost(stereo):
    """The cost refits every landmark, so this covers the elimination and the calibration too."""
    window = whole_window(simulated(duration_s=1.5, stereo=stereo, tracks=30, **EXACT), 1)
    truth, kept = window.values, KeptLandmarks()
    (factor,) = BatchedFamily(window, kept).change(fit_tracks(window, kept, 0.25), [])[0].passing
    step = truth.localCoordinates(shaken(truth, 1e-5))

    def gradient(values):
        window.values = values
        fit = fit_tracks(window, kept, 0.25)
        (at,) = BatchedFamily(window, kept).change(fit, [])[0].passing
        A, b = at.linearize(values).jacobian()
        return -A.T @ b

    A = factor.linearize(truth).jacobian()[0]
    predicted = A.T @ A @ np.concatenate([step.at(key) for key in list(factor.keys())])
    numerical = (gradient(truth.retract(step)) - gradient(truth.retract(step.scale(-1)))) / 2
    assert np.abs(numerical - predicted).max() < 0.01 * np.abs(predicted).max()


def test_view_twists():
    """Exact at keyframes; between them the small lever of the path's bend is left out."""
    window = whole_window(simulated(duration_s=1.0, stereo=True, **EXACT), 5)
    values, views = window.values, window.views()
    R, p = views.R_world_cam, views.centre_m

    def twists(moved):
        window.values = moved
        after = window.views()
        turn = log_so3(after.R_world_cam @ R.swapaxes(1, 2))
        shift = after.centre_m + after.origin_m - views.origin_m - p - np.cross(turn, p)
        return np.hstack([turn, shift]).ravel()

    by_calibration = numerical_jacobian(twists, values, keys.calibration(2))
    assert by_calibration == pytest.approx(views.twists.by_calibration.reshape(-1, 13), abs=1e-6)
    R_body = window.motion(1).attitude().matrix()
    slid = twists(nudged(values, {keys.pose(1): np.append(np.zeros(3), R_body[0] * 1e-3)}))
    share = np.where(views.twists.left == 0, views.twists.share, 1 - views.twists.share)
    assert slid.reshape(-1, 6)[:, 3] == pytest.approx(1e-3 * share, abs=1e-9)


def test_landmark_by_twist():
    rng = np.random.default_rng(0)
    points = Points(exp_so3(rng.normal(size=(5, 3))), rng.normal(size=(5, 3)), rng.random((5, 3)))
    twist = 1e-7 * rng.normal(size=6)

    moved = points._replace(landmark=points.landmark + landmark_by_twist(points) @ twist)

    before, after = (scaled_positions(p) / p.landmark[:, 2:] for p in (points, moved))
    assert after - before == pytest.approx(np.cross(twist[:3], before) + twist[3:], abs=1e-11)
