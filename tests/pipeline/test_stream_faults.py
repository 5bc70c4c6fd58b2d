"""Faults in a stream's values and clocks, of every sensor, alone and mixed."""

import re
from dataclasses import replace

import numpy as np
import pytest

import vio_gtsam
from vio_gtsam import InputError, Status, Stream
from vio_gtsam._datasets.imu import without_spikes
from vio_gtsam._datasets.spikes import SpikeFilter
from vio_gtsam.sensors import DepthImage, GnssFix, ImageFrame, ImuSamples, TrackedFrame, WheelSpeed

SECOND = 10**9
SMALL = {"duration_s": 11, "camera_rate_hz": 10, "imu_rate_hz": 100, "tracks": 50}
FLIGHT = vio_gtsam.load_config("sim", {"simulation": SMALL | {"duration_s": 4}})
SENSORS = {f"{name}.enabled": True for name in ("gnss", "wheels", "depth")}
DRIVE = vio_gtsam.load_config("sim", {"simulation": SMALL | {"path": "drive"}, **SENSORS})
WILD = [np.nan, np.inf, -1e300, 1e30, 1e9, -1e4, 90.0, 0.0]


def stamp(item):
    return int(np.ravel(item.t_ns)[0])


def later(item, by_s):
    return replace(item, t_ns=item.t_ns + round(by_s * SECOND))


def arrivals(recording):
    """Single samples; all else comes 30 ms after its stamp."""
    imu = recording.imu
    items = [*recording.frames(), *recording.gnss, *recording.wheels]
    items += [imu[row : row + 1] for row in range(len(imu))]
    return sorted(items, key=lambda x: stamp(x) + 30_000_000 * (type(x) is not ImuSamples))


def feed(stream, items):
    return [estimate for item in items for estimate in stream.add(item)]


@pytest.fixture(scope="module")
def flight():
    return vio_gtsam.load_recording(FLIGHT)


@pytest.fixture(scope="module")
def drive():
    return vio_gtsam.load_recording(DRIVE)


def spoiled(item, rng):
    """With a wild number in one of its fields."""
    names = {
        ImuSamples: ["gyro_rad_s", "accel_m_s2"],
        TrackedFrame: ["uv_px", "depth_m"],
        GnssFix: ["latitude_deg", "longitude_deg", "altitude_m", "covariance_enu"],
        WheelSpeed: ["forward_m_s", "yaw_rate_rad_s"],
    }
    name = rng.choice(names[type(item)])
    values = np.array(getattr(item, name), float)
    values.flat[rng.integers(values.size, size=1 + values.size // 2)] = rng.choice(WILD)
    return replace(item, **{name: values[()]})


def with_faults(items, rng, until_ns):
    """Single faults throughout, and for three of the sensors a spell of one kind."""
    first_ns, result, delayed = stamp(items[0]), [], []
    faults = {
        "wild": lambda item, _: [spoiled(item, rng)],
        "silent": lambda item, _: [],
        "repeated": lambda item, _: [item] * 3,
        "another clock": lambda item, by_s: [later(item, by_s)],
        "late": lambda item, _: delayed.append(item) or [],
    }

    def any_fault():
        return rng.choice(list(faults)), rng.choice([-1, 1]) * 10 ** rng.uniform(-1, 9)

    kinds = sorted({type(item) for item in items}, key=str)
    spells = {
        kind: (np.sort(rng.integers(first_ns, until_ns, 2)), any_fault())
        for kind in rng.choice(kinds, 3)
    }
    for item in items:
        (from_ns, to_ns), fault = spells.get(type(item), ((0, 0), None))
        if not from_ns <= stamp(item) < to_ns:
            fault = any_fault() if stamp(item) < until_ns and rng.random() < 0.03 else None
        result += faults[fault[0]](item, fault[1]) if fault else [item]
        if delayed and (rng.random() < 0.01 or stamp(item) >= until_ns):
            result, delayed[:] = result + delayed, []
    return result


@pytest.mark.parametrize("seed", range(6))
def test_mixed_faults_give_no_error_nor_wild_pose_and_tracking_returns(drive, seed):
    until_ns = int(drive.frame_t_ns[0]) + 5 * SECOND
    items = with_faults(arrivals(drive), np.random.default_rng(seed), until_ns)
    estimates = feed(Stream(drive.rig, DRIVE), items)
    for each in estimates:
        if each.state:
            assert np.isfinite(each.state.T_world_body).all() and np.isfinite(each.covariance).all()
        if each.earth:
            assert np.isfinite(each.earth.latitude_deg + each.earth.covariance_enu).all()
    due_ns = drive.frame_t_ns[drive.frame_t_ns >= until_ns + 5 * SECOND].tolist()
    last = [(each.t_ns, each.status) for each in estimates[-len(due_ns) :]]
    assert last == [(t_ns, Status.TRACKING) for t_ns in due_ns]
    speeds = np.linalg.norm(
        [estimates[-1].state.v_world_m_s, drive.groundtruth.v_world_m_s[-1]], axis=1
    )
    assert speeds[0] == pytest.approx(speeds[1], rel=0.1, abs=0.15)


def test_poses_go_on_while_the_camera_is_silent_and_its_frames_count_again(drive):
    def is_in_pause(item):
        return 4 * SECOND < stamp(item) - drive.frame_t_ns[0] < 8 * SECOND

    items = [x for x in arrivals(drive) if not (type(x) is TrackedFrame and is_in_pause(x))]
    estimates = feed(Stream(drive.rig, DRIVE), items)
    meanwhile = [each.status for each in estimates if is_in_pause(each)]
    assert len(meanwhile) >= 38 and set(meanwhile) == {Status.TRACKING}
    assert estimates[-1].inliers > 20 and estimates[-1].earth


def test_wild_samples_are_dropped_and_counted(flight, caplog):
    items, stream = arrivals(flight), Stream(flight.rig, FLIGHT)
    rows = [row for row, item in enumerate(items) if type(item) is ImuSamples][50::70]
    expected = feed(Stream(flight.rig, FLIGHT), [x for i, x in enumerate(items) if i not in rows])
    wild = [("gyro_rad_s", 8), ("accel_m_s2", -150), ("gyro_rad_s", 1e30), ("accel_m_s2", 1e6)]
    for row, (name, value) in zip(rows, wild * 2, strict=False):
        items[row] = replace(items[row], **{name: np.full((1, 3), value)})
    last = feed(stream, items)[-1]
    assert (last.state.T_world_body == expected[-1].state.T_world_body).all()
    assert stream.dropped == {"imu": len(rows), "frames": 0}
    assert caplog.text.count("IMU samples that are wild") == 1


def test_a_spike_is_told_from_a_shock_and_from_vibration(flight, caplog):
    accel = flight.imu.accel_m_s2.copy()
    accel[50:53, 2] += [70, 90, 30]
    accel[100:200, 0] += np.hanning(100) * 60 * (-1) ** np.arange(100)
    accel[[300, 303], 1] += 120
    imu = replace(flight.imu, accel_m_s2=accel)
    expected_ns = np.delete(imu.t_ns, [300, 303]).tolist()
    assert without_spikes(imu, "imu.csv").t_ns.tolist() == expected_ns
    assert "imu.csv: 2 IMU samples leap" in caplog.text
    for size in 1, 7, 301:
        live = SpikeFilter()
        parts = [live.sound(imu[row : row + size]) for row in range(0, len(imu), size)]
        assert (ImuSamples.concatenated(parts).t_ns.tolist(), live.dropped) == (expected_ns, 2)


@pytest.mark.parametrize("apart_s", [1.7e9, 5, -900])
def test_an_imu_on_another_clock_is_named_with_the_remedy(flight, caplog, apart_s):
    items = [later(x, apart_s) if type(x) is ImuSamples else x for x in arrivals(flight)]
    stream = Stream(flight.rig, FLIGHT)
    feed(stream, items[: 2 * 110])  # two seconds
    advised_s = float(re.search(r"time_offset_s to (\S+\d)", stream.latest.waiting_for)[1])
    assert advised_s == pytest.approx(apart_s, abs=0.05) and "time_offset_s" in caplog.text
    mended = Stream(replace(flight.rig, time_offset_s=advised_s), FLIGHT)
    assert feed(mended, items)[-1].status == Status.TRACKING


def test_depth_images_on_another_clock_are_named_and_not_hoarded(flight, caplog):
    width, height = flight.rig.cameras[0].model.size_px
    stream = Stream(flight.rig, vio_gtsam.load_config(FLIGHT, {"depth.enabled": True}))
    stream.add(flight.imu)
    for t_ns in flight.frame_t_ns[:19].tolist():
        for extra in range(3):
            stream.add(DepthImage(t_ns + 20 * SECOND + extra, np.ones((height // 8, width // 8))))
        stream.add(ImageFrame(t_ns, (np.zeros((height, width), np.uint8),)))
    said_s = re.search(r"depth readings are stamped (\S+) s after the frames", caplog.text)[1]
    assert float(said_s) == pytest.approx(20, abs=0.11)  # known to within a frame
    assert stream.dropped["depth"] == 3 * 19 - 40


@pytest.mark.parametrize(
    ("measurement", "words"),
    [
        (DepthImage(0, np.ones((48, 75), np.uint16)), "image / 1000"),
        (DepthImage(0, np.ones((50, 50))), "not aligned"),
        (DepthImage(0, np.ones((48, 75)), camera=1), "camera 1"),
        (DepthImage(0, np.ones((48, 75))), "depth.enabled"),
        (GnssFix(0, 48, 11, 0, np.ones(3)), "covariance_enu"),
        (GnssFix(0, "48N", 11, 0, np.eye(3)), "latitude"),
        (WheelSpeed(0.5, 1.0), "integer"),
        (TrackedFrame(0, [0], [1], [[5, 5]], exposed=(2,)), "exposed"),
    ],
)
def test_a_malformed_measurement_is_refused_with_the_remedy(flight, measurement, words):
    with pytest.raises(InputError, match=words):
        Stream(flight.rig, FLIGHT).add(measurement)
