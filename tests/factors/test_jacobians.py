"""Every analytic Jacobian against a numerical one."""

from functools import partial

import gtsam
import numpy as np
import pytest
from flying import (
    EXACT,
    imu_factor,
    nudged,
    numerical_jacobian,
    shaken,
    simulated,
    visual_factors,
    whole_window,
)

from vio_gtsam._estimator.sensors.custom import CustomSensor
from vio_gtsam._estimator.sensors.gauge import Gauge
from vio_gtsam._estimator.sensors.vision.per_observation import landmark_model
from vio_gtsam._estimator.sensors.vision.views import view_jacobians, views_of
from vio_gtsam._factors import keys
from vio_gtsam._factors.adapters import factor_at_latest, unit_noise, whitened
from vio_gtsam._factors.observation import ObservationFactors, Observations
from vio_gtsam._factors.priors import gauge_error, nullspace, tilt_prior, velocity_prior
from vio_gtsam._factors.track_kernels import Points
from vio_gtsam._factors.tracks import landmark_by_similarity, scaled_positions
from vio_gtsam._geometry import UP, exp_se3, exp_so3, log_so3, transform, unit
from vio_gtsam._simulation.rigs import CAMERAS
from vio_gtsam.factors import gauge_factor, vins_visual_factor


def assert_jacobian(factor, values, tolerance=1e-6):
    analytic = factor.linearize(values).jacobian()[0]
    numerical = numerical_jacobian(factor.whitenedError, values, factor.keys())
    assert np.abs(analytic - numerical).max() < tolerance * np.abs(numerical).max()


@pytest.fixture(params=range(3))
def window(request):
    """Two keyframes of a stereo rig, far from any optimum."""
    window = whole_window(simulated(duration_s=0.5, stereo=True), 5, factors={"imu": "vins"})
    window.gauge = window.attach(partial(Gauge, covariance=None))
    window.variables.values = shaken(window.variables.values, 0.1, request.param)
    return window


def test_vins_imu(window):
    assert_jacobian(imu_factor(window), window.variables.values)


def test_priors(window):
    assert_jacobian(tilt_prior(0, exp_so3(np.array([0.3, 0.2, 1.0])), 0.1), window.variables.values)
    assert_jacobian(velocity_prior(1, np.ones(3), 0.1), window.variables.values)


def test_gauge(window):
    reference = window.variables.motion(1).pose().retract(np.full(6, 0.5))
    assert_jacobian(gauge_factor(keys.pose(0), reference, unit_noise(4)), window.variables.values)
    assert_jacobian(window.factors([window.gauge])[0], window.variables.values)


def test_vins_visual(window):
    on = (
        keys.pose(0),
        keys.pose(1),
        keys.extrinsic(0),
        window.vision.slam.new_variable(window.variables.values, np.array([0.3])),
    )
    factor = vins_visual_factor(*on, [0.1, -0.2, 1], [0.2, -0.1, 1], unit_noise(2))
    assert_jacobian(factor, window.variables.values)


def test_the_gauge_is_yaw_about_the_worlds_z(window):
    T = window.variables.motion(0).pose().matrix()
    turned = transform(exp_so3(0.7 * UP), np.zeros(3)) @ T
    tilted = transform(exp_so3(np.array([0.3, -0.2, 0.0])) @ T[:3, :3], T[:3, 3])

    assert gauge_error(turned, T)[0][0] == pytest.approx(0.7)
    assert gauge_error(tilted, T)[0] == pytest.approx(np.zeros(4), abs=1e-12)
    by_gauge = gauge_error(T, T)[1] @ nullspace(T, np.zeros(3), T[:3, 3])[:6]
    assert by_gauge == pytest.approx(np.eye(4), abs=1e-12)


def test_a_users_factor_in_the_local_frame(window):
    noise = unit_noise(3)
    for theirs in (
        gtsam.GPSFactor(keys.pose(1), np.ones(3), noise),
        gtsam.PriorFactorVector(keys.velocity(1), np.ones(3), noise),
    ):
        users, latest = (
            window.attach(partial(CustomSensor, gauge=window.gauge)),
            window.variables.values,
        )
        users.add(lambda _, factor=theirs: factor)

        def factor_at(values, users=users):
            window.variables.values = values
            return window.factors([users])[0]

        ours = factor_at(latest)
        numerical = numerical_jacobian(
            lambda at: factor_at(at).whitenedError(at), latest, ours.keys()
        )
        window.variables.values = latest
        assert ours.linearize(window.variables.values).jacobian()[0] == pytest.approx(
            numerical, abs=1e-6
        )


@pytest.mark.parametrize("model", ["vins", "gtsam_inverse_depth"])
@pytest.mark.parametrize(("keyframe", "camera"), [(1, 0), (1, 1), (0, 1)])
@pytest.mark.parametrize("bearing", [(0.1, -0.2, 1.0), (1.0, 0.2, -0.1)])
def test_one_observation(window, model, keyframe, camera, bearing):
    model, u_cam, key = landmark_model(model), unit(np.array(bearing)), keys.landmark(0)
    window.variables.values.insert(key, np.array([0.02, -0.01, 0.2])[-model.size :])
    seen = Observations(
        np.array([key, key]),
        np.array([0, keyframe]),
        np.array([0, camera]),
        np.array([u_cam, u_cam]),
        np.full(2, 400.0),
        np.array([np.linspace(-1, 1, 6), np.linspace(1, 0, 6)]),
        np.array([0.0, 0.01]),
    )
    pairs, values = ObservationFactors(model.pair_residual, seen), window.variables.values

    (factor,) = pairs.factors(values, fej=True)

    numerical = numerical_jacobian(lambda at: pairs.rows(at).error[0], values, factor.keys())
    analytic = factor.linearize(values).jacobian()[0]
    assert np.abs(analytic - numerical).max() < 1e-6 * np.abs(numerical).max()
    first = shaken(values, 0.01)
    linear = factor.linearize(first)
    at_first = numerical_jacobian(lambda at: pairs.rows(at).error[0], first, factor.keys())
    assert np.abs(linear.jacobian()[0] - at_first).max() < 1e-6 * np.abs(at_first).max()
    error = linear.error_vector(first.localCoordinates(values))
    assert error == pytest.approx(pairs.rows(values).error[0])


def test_the_exponential_of_a_twist_is_gtsams():
    twists = np.random.default_rng(0).normal(size=(4, 6)) * [[0], [1e-8], [1e-3], [1]]
    expected = [gtsam.Pose3.Expmap(twist).matrix() for twist in twists]
    assert exp_se3(twists) == pytest.approx(np.array(expected), abs=1e-12)


@pytest.mark.parametrize("fej", [True, False])
def test_the_residual_is_current_and_the_switch_picks_the_jacobian(window, fej):
    factor = imu_factor(window)
    first, latest = window.variables.values, shaken(window.variables.values, 0.05)

    linear = factor_at_latest(factor.keys(), whitened(factor), latest, fej).linearize(first)

    assert linear.error_vector(first.localCoordinates(latest)) == pytest.approx(
        factor.whitenedError(latest), rel=1e-7, abs=1e-6
    )
    by_first_rotation = factor.linearize(first if fej else latest).jacobian()[0][:, :3]
    assert linear.jacobian()[0][:, :3] == pytest.approx(by_first_rotation)


@pytest.mark.parametrize(("camera", "stereo"), [("radtan", True), *((c, False) for c in CAMERAS)])
def test_the_batched_factor_has_the_gradient_of_the_true_cost(camera, stereo):
    """The cost refits every landmark, so this covers the elimination and the calibration too."""
    window = whole_window(
        simulated(duration_s=1.5, camera=camera, stereo=stereo, tracks=30, **EXACT), 1
    )
    truth = window.variables.values
    (factor,) = visual_factors(window)
    step = truth.localCoordinates(shaken(truth, 1e-5))

    def gradient(values):
        window.variables.values = values
        (at,) = visual_factors(window)
        A, b = at.linearize(values).jacobian()
        return -A.T @ b

    A = factor.linearize(truth).jacobian()[0]
    predicted = A.T @ A @ np.concatenate([step.at(key) for key in list(factor.keys())])
    numerical = (gradient(truth.retract(step)) - gradient(truth.retract(step.scale(-1)))) / 2
    tolerance = 0.02 if camera == "equidistant" else 0.01  # its table spans 190 degrees
    assert np.abs(numerical - predicted).max() < tolerance * np.abs(predicted).max()


def test_view_twists():
    """Exact at keyframes; between them the small lever of the path's curve is left out."""
    window = whole_window(simulated(duration_s=1.0, stereo=True, **EXACT), 5)
    values, views = (
        window.variables.values,
        views_of(window.vision.tracks, window.measurements, window.variables),
    )
    R, p = views.motion.R_world_cam, views.motion.centre
    columns, jacobians = view_jacobians(views, window.numbers, values)
    analytic = np.zeros((len(R), 6, jacobians.direct_columns.max()))
    for view, (J, index) in enumerate(zip(*jacobians[:2], strict=True)):
        np.add.at(analytic[view].T, index.astype(int), J.T)

    def twists(moved):
        window.variables.values = moved
        after = views_of(window.vision.tracks, window.measurements, window.variables)
        turn = log_so3(after.motion.R_world_cam @ R.swapaxes(1, 2))
        shift = after.motion.centre + after.origin_m - views.origin_m - p - np.cross(turn, p)
        return np.hstack([turn, shift]).ravel()

    for key, part in columns.items():
        if not keys.is_pose(key):
            expected = analytic[..., part].reshape(6 * len(R), -1)
            assert numerical_jacobian(twists, values, [key]) == pytest.approx(expected, abs=1e-6)
    R_body = window.variables.motion(1).attitude().matrix()
    slid = twists(nudged(values, {keys.pose(1): np.append(np.zeros(3), R_body[0] * 1e-3)}))
    by_x = analytic[:, 3, columns[keys.pose(1)]][:, 3]
    assert slid.reshape(-1, 6)[:, 3] == pytest.approx(1e-3 * by_x, abs=1e-9)


def test_the_imu_factor_follows_the_imu_matrices_as_a_new_preintegration_would():
    window = whole_window(simulated(duration_s=0.5, **EXACT), 5)
    linear, steps = imu_factor(window), [frame.steps for frame in window.newest.frames]
    rng = np.random.default_rng(0)
    change = {keys.GYRO_MATRIX: rng.normal(0, 1e-3, 6), keys.ACCEL_MATRIX: rng.normal(0, 1e-3, 9)}
    moved = window.variables.values = nudged(window.variables.values, change)

    window.imu.join(1, window.imu.preintegrate(0, steps))

    exact = imu_factor(window).whitenedError(moved)
    assert np.linalg.norm(exact) > 1
    assert np.linalg.norm(linear.whitenedError(moved) - exact) < 0.02 * np.linalg.norm(exact)


def test_landmark_by_similarity():
    rng = np.random.default_rng(0)
    points = Points(exp_so3(rng.normal(size=(5, 3))), rng.normal(size=(5, 3)), rng.random((5, 3)))
    twist = 1e-7 * rng.normal(size=7)

    moved = points._replace(landmark=points.landmark + landmark_by_similarity(points) @ twist)

    before, after = (scaled_positions(p) / p.landmark[:, 2:] for p in (points, moved))
    assert after - before == pytest.approx(
        np.cross(twist[:3], before) + twist[3:6] + twist[6] * before, abs=1e-11
    )
