import gtsam
import numpy as np
import pytest
from flying import numerical_jacobian

from vio_gtsam.factors import gnss_factor, wheel_factor

NOISE = gtsam.noiseModel.Unit.Create(3)
POSE_I, POSE_J = gtsam.symbol("x", 0), gtsam.symbol("x", 1)


def values_of(**by_key):
    values = gtsam.Values()
    for key, value in by_key.items():
        values.insert({"i": POSE_I, "j": POSE_J}.get(key, ord(key)), value)
    return values


def random_pose(rng):
    return gtsam.Pose3.Expmap(rng.normal(size=6) * [1, 1, 1, 20, 20, 20])


def assert_jacobian_is_right(factor, values):
    numerical = numerical_jacobian(factor.unwhitenedError, values, factor.keys())
    assert factor.linearize(values).jacobian()[0] == pytest.approx(numerical, abs=1e-6)


@pytest.mark.parametrize("seed", range(4))
def test_the_jacobians_of_a_fix(seed):
    rng = np.random.default_rng(seed)
    vectors = {key: rng.normal(size=size) for key, size in zip("vead", (3, 4, 3, 1), strict=True)}
    factor = gnss_factor(POSE_I, *map(ord, "vead"), rng.normal(size=3), NOISE)
    assert_jacobian_is_right(factor, values_of(i=random_pose(rng), **vectors))


@pytest.mark.parametrize("seed", range(4))
def test_the_jacobians_of_wheels(seed):
    rng = np.random.default_rng(seed)
    poses = {"i": random_pose(rng), "j": random_pose(rng)}
    factor = wheel_factor(POSE_I, POSE_J, ord("f"), ord("a"), rng.normal(size=(3, 3)), NOISE)
    assert_jacobian_is_right(factor, values_of(**poses, f=rng.normal(size=3), a=rng.normal(size=3)))


def test_a_late_fix_is_where_the_antenna_was():
    north_is_minus_x = np.array([np.pi / 2, 100.0, 0.0, 0.0])
    body = gtsam.Pose3(gtsam.Rot3(), [90.0, 0.0, 0.0])
    vectors = {"v": np.array([10.0, 0, 0]), "a": np.array([0, 1.0, 2.0]), "d": np.array([0.2])}
    values = values_of(i=body, e=north_is_minus_x, **vectors)
    factor = gnss_factor(POSE_I, *map(ord, "vead"), [1.0, 12.0, 2.0], NOISE)
    assert factor.unwhitenedError(values) == pytest.approx(np.zeros(3))


def test_wheels_that_read_too_much_fit_a_shorter_forward_step():
    poses = {"i": gtsam.Pose3(), "j": gtsam.Pose3(gtsam.Rot3(), [0.0, 4.0, 0.1])}
    values = values_of(**poses, f=np.array([0, 0.8, 0]), a=np.ones(3))
    factor = wheel_factor(POSE_I, POSE_J, ord("f"), ord("a"), 5.0, NOISE)
    assert factor.unwhitenedError(values) == pytest.approx([0, 0, 0.125])
