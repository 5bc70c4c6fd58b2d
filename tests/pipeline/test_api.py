from dataclasses import replace
from pathlib import Path

import cv2
import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import vio_gtsam
from vio_gtsam import InputError, Odometry, Status
from vio_gtsam._estimator.estimator import Estimator
from vio_gtsam._estimator.results import Event
from vio_gtsam._estimator.sliding_window import SlidingWindow
from vio_gtsam._pipeline import run as pipeline

ROOT = Path(__file__).resolve().parents[2]
CONFIG = vio_gtsam.load_config("sim", {"simulation.duration_s": 4, "report.enabled": False})
SECOND = 10**9


@pytest.fixture(scope="module")
def recording():
    return vio_gtsam.load_recording(CONFIG)


@pytest.fixture(scope="module")
def result():
    return vio_gtsam.run(CONFIG)


def add_frame(odometry, frame):
    if hasattr(frame, "images"):
        return odometry.add_images(frame.t_ns, *frame.images)
    return odometry.add_tracks(frame.t_ns, frame.track_id, frame.uv_px, frame.camera)


def streamed(recording, config, imu_delay_s, propagate=False):
    """Every measurement on its own, in the order of arrival."""
    imu, odometry, estimates = recording.imu, Odometry(recording.rig, config), []
    arrivals = [(frame.t_ns, frame) for frame in recording.frames()]
    arrivals += [(t_ns + imu_delay_s * SECOND, row) for row, t_ns in enumerate(imu.t_ns)]
    for _, item in sorted(arrivals, key=lambda arrival: arrival[0]):
        if isinstance(item, int):
            estimates += odometry.add_imu(
                imu.t_ns[item], imu.gyro_rad_s[item], imu.accel_m_s2[item]
            )
            if propagate:
                odometry.propagate(imu.t_ns[item])
        else:
            estimates += add_frame(odometry, item)
    return estimates + odometry.flush()


def assert_same(estimates, result):
    assert [estimate.t_ns for estimate in estimates] == result.frames.t_ns.tolist()
    posed = [estimate for estimate in estimates if estimate.state]
    poses = [estimate.state.T_world_body for estimate in posed]
    np.testing.assert_array_equal(poses, result.trajectory.T_world_body)
    np.testing.assert_array_equal([estimate.covariance for estimate in posed], result.covariance)


@pytest.mark.parametrize(("imu_delay_s", "propagate"), [(-0.4, True), (0.4, False)])
def test_streaming_equals_run(recording, result, imu_delay_s, propagate):
    assert_same(streamed(recording, CONFIG, imu_delay_s, propagate), result)


def test_images_give_one_trajectory_by_every_route(tmp_path):
    config = vio_gtsam.load_config(CONFIG, {"simulation.images": True, "simulation.duration_s": 3})
    recording = vio_gtsam.load_recording(config)
    frames = list(recording.frames())  # rendered once
    recording = replace(recording, frames=lambda: iter(frames))
    result = pipeline.run(config, tmp_path, export_tracks=True, recording=recording)
    assert result.metrics["timings"]["stages"]["tracking"]["total_s"] > 0
    assert_same(streamed(recording, config, 0.1), result)
    exported = vio_gtsam.run(tmp_path / "tracks").trajectory
    np.testing.assert_allclose(exported.T_world_body, result.trajectory.T_world_body, atol=1e-6)


def test_late_repeated_and_nan_measurements_change_nothing(recording, result, caplog):
    imu, rng = recording.imu, np.random.default_rng(0)
    odometry, estimates = Odometry(recording.rig, CONFIG), []
    odometry.add_imu(imu.t_ns[::7], np.nan * imu.gyro_rad_s[::7], imu.accel_m_s2[::7])
    for row in rng.permutation([*range(len(imu)), *range(0, len(imu), 5)]):
        odometry.add_imu(imu.t_ns[row], imu.gyro_rad_s[row], imu.accel_m_s2[row])
    for frame in recording.frames():
        estimates += add_frame(odometry, frame) + add_frame(odometry, frame)
        odometry.add_imu(frame.t_ns - 1, [9, 9, 9], [0, 0, 0])
    assert_same(estimates + odometry.flush(), result)
    assert len([message for message in caplog.messages if "Dropping" in message]) == 3  # one a kind


def test_a_frame_waits_no_longer_than_the_stated_delay(recording):
    odometry = Odometry(recording.rig, CONFIG, max_delay_s=0.2)
    assert odometry.add_tracks(SECOND + 100, [], []) == []
    assert odometry.add_tracks(SECOND, [], []) == []
    assert [e.t_ns for e in odometry.add_tracks(SECOND + SECOND // 5, [], [])] == [SECOND]
    assert odometry.latest.status == Status.INITIALISING
    assert odometry.propagate(2 * SECOND) is None
    assert len(odometry.flush()) == 2


def test_propagation_predicts_the_next_frames(recording, result):
    imu, odometry = recording.imu, Odometry(recording.rig, CONFIG)
    odometry.add_imu(imu.t_ns, imu.gyro_rad_s, imu.accel_m_s2)
    for frame in list(recording.frames())[:-4]:
        add_frame(odometry, frame)
    p_world_m = result.trajectory.T_world_body[-1, :3, 3]
    predicted = odometry.propagate(result.trajectory.t_ns[-1])
    moved_m = np.linalg.norm(odometry.latest.state.T_world_body[:3, 3] - p_world_m)
    assert np.linalg.norm(predicted.T_world_body[:3, 3] - p_world_m) < moved_m / 2


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda o: o.add_imu(1.5, [0, 0, 0], [0, 0, 9.8]), "nanoseconds"),
        (lambda o: o.add_imu([1, 2, 3, 4], np.zeros((3, 4)), np.zeros((4, 3))), r"\(4, 3\)"),
        (lambda o: o.add_tracks(1, [1, 1], np.zeros((2, 2))), "twice"),
        (lambda o: o.add_tracks(1, [1], [[5, 5]], camera=1), "camera must be"),
        (lambda o: o.add_images(1, np.zeros((4, 4, 3), np.uint8)), "calibrated for grey"),
        (lambda o: o.add_images(1), "an image for each"),
    ],
)
def test_bad_arguments_are_explained(recording, call, message):
    with pytest.raises(InputError, match=message):
        call(Odometry(recording.rig))


def test_blas_has_one_thread_inside_and_is_restored(recording, monkeypatch):
    def threads():
        pools = [pool for pool in threadpool_info() if "opencv" not in pool["filepath"]]
        return {pool["num_threads"] for pool in pools if pool["user_api"] == "blas"}

    def add_frame(self, frame, readings):
        inside.append(threads())
        return add(self, frame, readings)

    inside, add = [], Estimator.add_frame
    monkeypatch.setattr(Estimator, "add_frame", add_frame)
    with threadpool_limits(2, "blas"):
        before = threads()
        Odometry(recording.rig, max_delay_s=0).add_tracks(1, [], [])
        assert inside == [{1}]
        assert threads() == before


def test_opencv_keeps_its_threads(recording):
    cv2.setNumThreads(3)
    black = np.zeros(recording.rig.cameras[0].model.size_px[::-1], np.uint8)
    assert len(Odometry(recording.rig, max_delay_s=0).add_images(1, black)) == 1
    assert cv2.getNumThreads() == 3


@pytest.mark.parametrize(("lost_frames", "outcome"), [(3, "recovered"), (999, "lost")])
def test_a_loss_shows_in_the_outcome(recording, monkeypatch, lost_frames, outcome):
    lost_ns, add = recording.frame_t_ns[-10:][:lost_frames], SlidingWindow.track

    def add_or_lose(self, frame):
        estimate = add(self, frame)
        events = (Event(frame.t_ns, "lost", "lost the way"),) * int(frame.t_ns == lost_ns[0])
        lost = replace(estimate, status=Status.LOST, events=events)
        return lost if frame.t_ns in lost_ns else estimate

    monkeypatch.setattr(SlidingWindow, "track", add_or_lose)
    metrics = vio_gtsam.run(CONFIG).metrics
    assert (metrics["outcome"], metrics["frames"]["lost"]) == (outcome, len(lost_ns))
    assert metrics["events"][-1]["kind"] == "lost"
    assert "lost" in metrics["warnings"][-1]


def test_a_start_from_bare_poses_waits_for_them(recording):
    truth, start_ns = recording.groundtruth, recording.frame_t_ns[20]
    later = truth.t_ns >= start_ns
    poses = vio_gtsam.Trajectory(truth.t_ns[later], truth.T_world_body[later])
    config = vio_gtsam.load_config(CONFIG, {"initialization.method": "groundtruth"})
    result = pipeline.run(config, recording=replace(recording, groundtruth=poses))
    assert result.trajectory.t_ns[0] == start_ns
    assert result.metrics["ate_rmse_m"] < 0.1
    with pytest.raises(InputError, match=r"dataset\.groundtruth"):
        pipeline.run(config, recording=replace(recording, groundtruth=None))


def test_a_start_from_truth_is_on_the_cameras_clock(recording):
    late = replace(
        recording,
        rig=replace(recording.rig, time_offset_s=0.1),
        imu=replace(recording.imu, t_ns=recording.imu.t_ns + 100_000_000),
    )
    config = vio_gtsam.load_config(CONFIG, {"initialization.method": "groundtruth"})
    first = pipeline.run(config, recording=late).trajectory.T_world_body[0]
    np.testing.assert_allclose(first, recording.groundtruth.T_world_body[0], atol=1e-3)


def test_a_fault_in_the_input_stops_the_run(recording):
    in_g = replace(recording.imu, accel_m_s2=recording.imu.accel_m_s2 / 9.81)
    with pytest.raises(InputError, match="accel_unit"):
        pipeline.run(CONFIG, recording=replace(recording, imu=in_g))

    recording = vio_gtsam.load_recording(CONFIG, {"simulation.duration_s": 15})
    (camera,) = recording.rig.cameras
    inverted = replace(camera, T_body_cam=np.linalg.inv(camera.T_body_cam))
    rig = replace(recording.rig, cameras=(inverted,))
    with pytest.raises(InputError, match="invert_extrinsics"):
        pipeline.run(CONFIG, recording=replace(recording, rig=rig))


def test_every_public_name_exists_and_is_documented():
    page = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    for name in vio_gtsam.__all__:
        assert getattr(vio_gtsam, name).__name__ == {"Stream": "Odometry"}.get(name, name)
        assert f"`{name}`" in page


def test_a_start_from_ground_truth_waits_for_the_imu():
    settings = {"simulation.duration_s": 4, "initialization.method": "groundtruth"}
    config = vio_gtsam.load_config("sim", settings)
    recording = vio_gtsam.load_recording(config)

    result = pipeline.run(config, recording=replace(recording, imu=recording.imu[55:]))

    assert result.trajectory.t_ns[0] == recording.frame_t_ns[6]
    assert result.metrics["ate_rmse_m"] < 0.02
