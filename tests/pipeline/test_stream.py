"""A live stream's mishaps: stray stamps, jumping clocks, silent sensors and wrong factors."""

import gc
import sys
import threading
from dataclasses import replace
from types import FunctionType, ModuleType

import gtsam
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import vio_gtsam
from vio_gtsam import InputError, Odometry, Status
from vio_gtsam._estimator.solvers.smoother import Smoother
from vio_gtsam._geometry import exp_so3, log_so3, transform
from vio_gtsam._pipeline.outputs.base_frame import base_pose, base_twist
from vio_gtsam.sensors import ImuSamples

SECOND = 10**9
SMALL = {"duration_s": 8, "camera_rate_hz": 10, "imu_rate_hz": 100, "tracks": 50}
CONFIG = vio_gtsam.load_config("sim", {"simulation": SMALL, "report.enabled": False})
FREE = vio_gtsam.load_config(CONFIG, {"gauge.mode": "free"})
T_BODY_BASE = transform(exp_so3(np.array([0.3, -1.0, 2.0])), np.array([0.4, -0.2, 0.3]))
sigma = gtsam.noiseModel.Isotropic.Sigma


@pytest.fixture(scope="module")
def recording():
    return vio_gtsam.load_recording(CONFIG)


@pytest.fixture(scope="module")
def arrivals(recording):
    """Single samples, and frames that come 30 ms after their stamps."""
    imu = recording.imu
    items = [*recording.frames(), *(imu[row : row + 1] for row in range(len(imu)))]
    return sorted(items, key=lambda item: stamp(item) + 30_000_000 * is_frame(item))


@pytest.fixture(scope="module")
def undisturbed(recording, arrivals):
    return feed(Odometry(recording.rig, CONFIG), arrivals)


@pytest.fixture
def flying(recording, arrivals):
    """An odometry halfway through the flight, and the rest of that."""

    def start(config=CONFIG):
        odometry = Odometry(recording.rig, config)
        feed(odometry, arrivals[:440])
        assert odometry.latest.status == Status.TRACKING
        return odometry, arrivals[440:]

    return start


def is_frame(item):
    return not isinstance(item, ImuSamples)


def stamp(item):
    return int(np.ravel(item.t_ns)[0])


def later(item, by_s):
    return replace(item, t_ns=item.t_ns + round(by_s * SECOND))


def feed(odometry, items):
    estimates = []
    for item in items:
        if is_frame(item):
            estimates += odometry.add_tracks(item.t_ns, item.track_id, item.uv_px)
        else:
            estimates += odometry.add_imu(item.t_ns, item.gyro_rad_s, item.accel_m_s2)
    return estimates


def kinds(estimates):
    return [event.kind for estimate in estimates for event in estimate.events]


def position(estimate):
    return estimate.state.T_world_body[:3, 3]


def test_stray_stamps_are_dropped_and_change_nothing(recording, arrivals, undisturbed, caplog):
    items, rng = (
        [later(arrivals[0], 3600), later(next(filter(is_frame, arrivals)), 20)],
        np.random.default_rng(0),
    )
    for item in arrivals:
        items.append(item)
        if len(items) > 100 and rng.random() < (0.3 if is_frame(item) else 0.03):
            items.append(later(item, rng.choice([-1e3, 0.7, 5, 3600, 1e9])))
    estimates = feed(Odometry(recording.rig, CONFIG), items)
    assert [e.t_ns for e in estimates] == [e.t_ns for e in undisturbed]
    assert (position(estimates[-1]) == position(undisturbed[-1])).all()
    assert "IMU samples that are stamped far ahead" in caplog.text
    assert "frames that are stamped far ahead" in caplog.text


@pytest.mark.parametrize("seed", range(4))
def test_disordered_repeated_missing_and_wild_stamps_end_tracking(recording, arrivals, seed):
    rng, items = np.random.default_rng(seed), []
    silent, silent_from = rng.choice([True, False]), rng.integers(400)
    for index, item in enumerate(arrivals[:660]):
        if is_frame(item) == silent and 0 < index - silent_from < 40:
            continue
        wild = later(item, rng.choice([-1, 1]) * 10 ** rng.uniform(-2, 8))
        fates = [[item], [], [item, item], [wild], [item, wild], [wild] * 4]
        items += fates[rng.choice(6, p=[0.87, 0.03, 0.04, 0.02, 0.03, 0.01])]
    order = np.argsort(np.arange(len(items)) + rng.exponential(2, len(items)))
    odometry = Odometry(recording.rig, CONFIG)
    estimates = feed(odometry, [*(items[i] for i in order), *arrivals[660:]])
    assert [e.status for e in estimates[-5:]] == [Status.TRACKING] * 5
    assert estimates[-1].t_ns == recording.frame_t_ns[-1]
    truth = recording.groundtruth
    speeds_m_s = np.linalg.norm([estimates[-1].state.v_world_m_s, truth.v_world_m_s[-1]], axis=1)
    assert speeds_m_s[0] == pytest.approx(speeds_m_s[1], abs=0.15)


@pytest.mark.parametrize("jump_s", [1.7e9, 4, -0.6, "loop"])
def test_a_jump_of_the_clock_is_a_restart(flying, arrivals, jump_s):
    odometry, rest = flying()
    before = odometry.latest
    after = arrivals[:440] if jump_s == "loop" else [later(item, jump_s) for item in rest]
    estimates = feed(odometry, after)
    events = [kind for kind in kinds(estimates) if kind != "calibration"]
    assert events == ["clock_jump", "lost", "recovered"]
    assert {e.t_ns for e in estimates} <= {item.t_ns for item in after if is_frame(item)}
    assert len(estimates) >= sum(map(is_frame, after)) - 1
    recovered = next(e for e in estimates if e.status == Status.TRACKING)
    assert position(recovered) == pytest.approx(position(before), abs=0.01)
    assert recovered.covariance[0, 0] > 1  # the motion in between is not known
    last, stamps = estimates[-1], []
    assert (last.status, last.state.t_ns) == (Status.TRACKING, last.t_ns)
    assert odometry.propagate(last.t_ns).T_world_body[:3, 3] == pytest.approx(
        position(last), abs=2e-3
    )
    odometry.add_factor(lambda keys: stamps.append(keys.t_ns) or weak_bias_prior(keys))
    assert stamps == [max(e.t_ns for e in estimates if e.is_keyframe)]


def test_a_pause_of_the_camera_is_no_jump(flying):
    odometry, rest = flying()
    estimates = feed(odometry, [x for i, x in enumerate(rest) if i > 160 or not is_frame(x)])
    assert "lost" not in kinds(estimates) and estimates[-1].status == Status.TRACKING


def test_reset_starts_again_from_the_last_pose(flying):
    odometry, rest = flying()
    odometry.reset()
    assert odometry.propagate(odometry.latest.t_ns) is None
    estimates = feed(odometry, rest)
    assert kinds(estimates)[:3] == ["reset", "lost", "recovered"]


def held_bytes(root):
    sizes, unseen = {}, [root]
    while unseen:
        item = unseen.pop()
        if id(item) not in sizes and not isinstance(item, type | ModuleType | FunctionType):
            sizes[id(item)] = sys.getsizeof(item)
            unseen += [item.base] if isinstance(item, np.ndarray) else gc.get_referents(item)
    return sum(sizes.values())


@pytest.mark.parametrize(("silent", "seconds"), [("camera", 500), ("imu", 100), ("clock", 100)])
def test_nothing_grows_while_a_sensor_is_silent_or_stuck(recording, silent, seconds):
    odometry, imu = Odometry(recording.rig, CONFIG, checks=True), recording.imu[:100]
    frame, sizes = next(recording.frames()), []
    dark = replace(frame, track_id=frame.track_id[:3], uv_px=frame.uv_px[:3])
    feed(odometry, [imu])
    for second in range(1, seconds):
        frames = [later(dark, (second + half) * (silent == "imu")) for half in (0, 0.5)]
        feed(odometry, [later(imu, second)] if silent == "camera" else frames)
        sizes += [held_bytes(odometry)] if second % 7 == 0 else []
    half = len(sizes) // 2
    assert max(sizes[half:]) < 1.1 * max(sizes[:half])


def weak_bias_prior(keys):
    return gtsam.PriorFactorConstantBias(keys.bias, gtsam.imuBias.ConstantBias(), sigma(6, 1e3))


def custom(keys, error):
    def evaluate(factor, values, jacobians):
        if jacobians is not None:
            jacobians[0] = np.ones((1, 3))
        return np.array([error()])

    return gtsam.CustomFactor(sigma(1, 1e3), [keys.velocity], evaluate)


def test_a_wrong_factor_is_refused_and_changes_nothing(flying, undisturbed):
    odometry, rest = flying()
    for build in (
        lambda keys: None,
        lambda keys: gtsam.PriorFactorVector(keys.pose, np.zeros(3), sigma(3, 1)),
        lambda keys: gtsam.PriorFactorVector(keys.velocity, np.zeros(3), sigma(6, 1)),
        lambda keys: gtsam.PriorFactorPose3(7, gtsam.Pose3(), sigma(6, 1)),
        lambda keys: gtsam.GPSFactor(keys.pose, np.full(3, np.nan), sigma(3, 1)),
        lambda keys: custom(keys, lambda: 1 / 0),
    ):
        with pytest.raises(InputError):
            odometry.add_factor(build)
    assert (position(feed(odometry, rest)[-1]) == position(undisturbed[-1])).all()


@pytest.mark.parametrize("culprit", ["CustomFactor", "an update failed"])
def test_a_failed_update_is_a_loss_and_a_recovery(flying, monkeypatch, culprit):
    odometry, rest = flying()
    errors, update = [0.0], Smoother.update
    if culprit == "CustomFactor":
        odometry.add_factor(lambda keys: custom(keys, lambda: errors[0]))
    else:
        monkeypatch.setattr(Smoother, "update", lambda *_: gtsam.Values().atPose3(1))
    errors.clear()
    estimates = feed(odometry, rest[:70])
    monkeypatch.setattr(Smoother, "update", update)
    (loss,) = [event for e in estimates for event in e.events if event.kind == "lost"]
    assert culprit in loss.message and estimates[-1].status == Status.LOST
    assert feed(odometry, rest[70:])[-1].status == Status.TRACKING


def test_a_factor_moves_only_the_parts_of_the_gauge_that_it_measures(flying, monkeypatch):
    updates, update = [], Smoother.update
    monkeypatch.setattr(Smoother, "update", lambda *given: updates.append(1) or update(*given))

    def after(build):
        odometry, rest = flying(FREE)
        if build:
            odometry.add_factor(build)
        updates.clear()
        return np.sqrt(feed(odometry, rest[:120])[-1].covariance.diagonal()), len(updates)

    plain, solves = after(None)
    for build in (
        weak_bias_prior,
        lambda keys: gtsam.PriorFactorVector(keys.velocity, np.zeros(3), sigma(3, 1e3)),
    ):
        assert after(build) == (pytest.approx(plain, rel=1e-3), solves)
    height_only = gtsam.noiseModel.Diagonal.Precisions(np.array([0, 0, 4.0]))
    sigmas, _ = after(lambda keys: gtsam.GPSFactor(keys.pose, np.zeros(3), height_only))
    assert sigmas[[0, 1, 5]] == pytest.approx(plain[[0, 1, 5]], rel=0.05)
    assert sigmas[2] == pytest.approx(0.5, rel=0.05)


def test_propagation_agrees_with_each_frames_estimate(flying):
    odometry, rest = flying()
    for item in rest[:150]:
        for estimate in feed(odometry, [item]):
            state, covariance = odometry.propagate_with_covariance(estimate.t_ns)
            assert state.T_world_body == pytest.approx(estimate.state.T_world_body, abs=5e-4)
            assert state.v_world_m_s == pytest.approx(estimate.state.v_world_m_s, abs=1e-3)
            scale = np.sqrt(np.outer(*[estimate.covariance.diagonal()] * 2))
            assert covariance / scale == pytest.approx(estimate.covariance / scale, abs=0.02)
        odometry.propagate(stamp(item) + 7_000_000)  # beyond the samples, which must leave no trace


def test_propagation_into_the_past_and_beyond_the_samples(flying, undisturbed):
    odometry, _ = flying()
    t_ns = odometry.latest.t_ns
    earlier = next(e for e in undisturbed if e.t_ns == t_ns - 3 * SECOND // 10)
    assert odometry.propagate(earlier.t_ns).T_world_body[:3, 3] == pytest.approx(
        position(earlier), abs=1e-3
    )
    assert odometry.propagate(t_ns - 2 * SECOND) is None
    assert odometry.propagate_with_covariance(t_ns + 2 * SECOND)[1][0, 0] > 1


def test_samples_are_answered_while_another_thread_solves(flying, monkeypatch):
    odometry, rest = flying()
    solving, go_on, update = threading.Event(), threading.Event(), Smoother.update
    monkeypatch.setattr(
        Smoother, "update", lambda *given: solving.set() or (go_on.wait(20) and update(*given))
    )
    samples = [item for item in rest if not is_frame(item)]
    feed(odometry, samples[:70])
    solver = threading.Thread(target=feed, args=(odometry, [x for x in rest[:70] if is_frame(x)]))
    solver.start()
    assert solving.wait(20)
    assert feed(odometry, samples[70:80]) == []
    meanwhile = odometry.propagate(stamp(samples[79]))
    go_on.set()
    solver.join()
    solved = odometry.propagate(stamp(samples[79]))
    assert meanwhile.T_world_body == pytest.approx(solved.T_world_body, abs=0.05)


@pytest.mark.parametrize(
    ("spoil", "advice"),
    [
        (lambda imu: imu, None),
        (lambda imu: replace(imu, accel_m_s2=imu.accel_m_s2 / 9.81), "accel_unit: g"),
        (lambda imu: replace(imu, gyro_rad_s=imu.gyro_rad_s * 2), "gyro scale"),
    ],
)
def test_the_checks_watch_a_stream(recording, arrivals, caplog, spoil, advice):
    config = vio_gtsam.load_config(CONFIG, {"initialization.method": "static"})  # never starts
    items = [item if is_frame(item) else spoil(item) for item in arrivals]
    feed(Odometry(recording.rig, config, checks=True), items)
    assert advice in caplog.text if advice else not caplog.text


def test_the_bases_twist_and_covariances_follow_its_motion(flying):
    odometry, _ = flying()
    t_ns = odometry.latest.t_ns
    now, soon = (odometry._intake.predict(t) for t in (t_ns, t_ns + 1000))
    step = np.linalg.solve(*(p.state.T_world_body @ T_BODY_BASE for p in (now, soon)))
    twist, twist_covariance = base_twist(now, T_BODY_BASE)
    assert twist == pytest.approx(np.r_[step[:3, 3], log_so3(step[:3, :3])] * 1e6, abs=1e-3)

    T, covariance = base_pose(now.state.T_world_body, now.pose_covariance(), T_BODY_BASE)
    motion, by_error = (
        gtsam.NavState(gtsam.Pose3(now.state.T_world_body), now.state.v_world_m_s),
        [],
    )
    for error in 1e-6 * np.eye(15):
        other = motion.retract(error[:9])
        state = replace(now.state, T_world_body=other.pose().matrix(), v_world_m_s=other.velocity())
        moved = now._replace(state=state, gyro_rad_s=now.gyro_rad_s - error[12:])
        T_other = state.T_world_body @ T_BODY_BASE
        turn = log_so3(T_other[:3, :3] @ T[:3, :3].T)
        by_error.append([*(T_other - T)[:3, 3], *turn, *base_twist(moved, T_BODY_BASE)[0] - twist])
    J = np.transpose(by_error) * 1e6
    expected = J @ now.covariance @ J.T
    assert covariance == pytest.approx(expected[:6, :6], rel=1e-3, abs=1e-9)
    without_noise = base_twist(now._replace(gyro_variance=0.0), T_BODY_BASE)[1]
    assert without_noise == pytest.approx(expected[6:, 6:], rel=1e-3, abs=1e-9)
    assert (twist_covariance - without_noise)[3:, 3:] == pytest.approx(
        now.gyro_variance * np.eye(3)
    )


def test_the_files_hold_the_bases_poses(tmp_path):
    settings = {"output.T_body_base": T_BODY_BASE.tolist(), "simulation.duration_s": 4}
    result = vio_gtsam.run(CONFIG, settings, out=tmp_path)
    for name, trajectory in ("", result.trajectory), ("_smoothed", result.smoothed):
        row = np.loadtxt(tmp_path / f"trajectory{name}.tum")[-1]
        T = transform(Rotation.from_quat(row[4:]).as_matrix(), row[1:4])
        assert pytest.approx(trajectory.T_world_body[-1] @ T_BODY_BASE, abs=1e-8) == T
    expected = base_pose(result.trajectory.T_world_body[-1], result.covariance[-1], T_BODY_BASE)[1]
    written = np.loadtxt(tmp_path / "covariance.csv", delimiter=",")[-1, 1:]
    assert written == pytest.approx(expected.ravel())
    with pytest.raises(InputError, match="transposed"):
        vio_gtsam.load_config(None, {"output.T_body_base": T_BODY_BASE.T.tolist()})
