"""The fixes and wheel speeds that go with a recording."""

from dataclasses import replace

import numpy as np
import pytest
from made_up_recordings import START_NS, BagWriter, loaded, made_up_recording

from vio_gtsam import InputError
from vio_gtsam._datasets.writing import write_recording
from vio_gtsam.sensors import GnssFix, ImuSamples, WheelSpeed

RECORDING = made_up_recording(cameras=1)
STAMPS_NS = RECORDING.frame_t_ns[:3].tolist()
BOTH = {"gnss.enabled": True, "wheels.enabled": True}


@pytest.fixture
def folder(tmp_path):
    write_recording(RECORDING, tmp_path)
    return tmp_path


@pytest.mark.parametrize(
    ("header", "row", "yaw_rate"),
    [
        ("t_ns,forward_m_s,yaw_rate_rad_s", "2,0.5", 0.5),
        ("t_ns,forward_m_s,yaw_rate_rad_s", "2,0", None),
        ("", "2", None),
        ("time,yaw rate (deg/s),speed [km/h]", "180,7.2", np.pi),
        ("%time,field.twist.twist.linear.x,field.twist.twist.angular.z", "2,-1", -1),
    ],
)
def test_wheel_tables(folder, header, row, yaw_rate):
    lines = [header, *(f"{t_ns},{row}" for t_ns in STAMPS_NS), ""]
    (folder / "wheels.csv").write_text("\n".join(lines))
    expected = tuple(WheelSpeed(t_ns, 2, yaw_rate) for t_ns in STAMPS_NS)
    assert loaded(folder, {"wheels.enabled": True}).wheels == expected


@pytest.mark.parametrize("sensor", ["gnss", "wheels", "depth"])
def test_a_sensor_that_is_asked_for_must_be_there(folder, sensor):
    with pytest.raises(InputError, match=f"{sensor}.enabled is set, but .* has no"):
        loaded(folder, {f"{sensor}.enabled": True})


def test_a_bag_without_a_camera(tmp_path, caplog):
    with BagWriter(tmp_path, "ros1") as bag:
        bag.imu("/imu", RECORDING.imu)
        for t_ns in STAMPS_NS:
            bag.fix("/fix", t_ns, (48.0, 11.0, 500.0))
            bag.twist("/cmd_vel", t_ns, 9.0, 9.0)
            bag.twist("/wheels", t_ns, 2.0, 0.5)
    found = loaded(bag.path, BOTH)
    assert found.wheels == tuple(WheelSpeed(t_ns, 2, 0.5) for t_ns in STAMPS_NS)
    assert [fix.t_ns for fix in found.gnss] == STAMPS_NS and not found.rig.cameras
    with pytest.raises(InputError, match=r"no camera.*--gnss"):
        loaded(bag.path)
    caplog.set_level("INFO", "vio_gtsam")
    assert not loaded(bag.path, {"gnss.enabled": True}).wheels
    assert "wheel speeds in /wheels are not used. To use them, add --wheels" in caplog.text


def drive(folder, turning, fix_offset_s):
    """A minute at 10 m/s, with fixes that are a metre off."""
    rng, t_s = np.random.default_rng(0), np.arange(3000) / 50
    rate = turning * (np.sin(t_s / 3) + np.sin(t_s**2 / 170))
    path_m = np.cumsum(10 / 50 * np.exp(1j * np.cumsum(rate) / 50)) + rng.normal(size=3000)
    t_ns = START_NS + np.arange(3000) * 20_000_000
    gyro, accel = np.outer(rate, [0, 0, 1]), np.outer(rate, [0, 10, 0]) + np.array([0, 0, 9.81])
    imu = ImuSamples(t_ns, gyro + rng.normal(0, 0.01, gyro.shape), accel)
    fixes = tuple(
        GnssFix(t + round(fix_offset_s * 1e9), 1 + p.imag / 111e3, p.real / 111e3, 0.0, np.eye(3))
        for t, p in zip(t_ns[::50].tolist(), path_m[::50], strict=True)
    )
    write_recording(replace(RECORDING, imu=imu, gnss=fixes), folder)
    (folder / "tracks.csv").unlink()
    return folder


@pytest.mark.parametrize(("offset_s", "tolerance_s"), [(0, 0), (18, 0), (-7200, 0), (9876.5, 0.2)])
def test_the_motion_aligns_another_clock(tmp_path, caplog, offset_s, tolerance_s):
    found = loaded(drive(tmp_path, 0.2, offset_s), {"gnss.enabled": True})
    assert abs(found.gnss[0].t_ns - START_NS) <= tolerance_s * 1e9
    assert ("another clock" in caplog.text) == bool(offset_s)


def test_a_straight_drive_cannot_align_it_and_the_remedy_works(tmp_path):
    folder = drive(tmp_path, 0.0, 9876.5)
    with pytest.raises(InputError, match=r"does not single out.*time_offset_s.*Adding -9876.500"):
        loaded(folder, {"gnss.enabled": True})
    found = loaded(folder, {"gnss.enabled": True, "gnss.time_offset_s": -9876.5})
    assert found.gnss[0].t_ns == START_NS


def test_a_real_robots_bag_as_it_was_stored(data):
    found = loaded(data / "gnss_files/husky.bag", BOTH)
    assert (len(found.gnss), len(found.wheels), found.groundtruth) == (989, 3952, None)
    assert found.gnss[0].t_ns == 1_432_235_498_039_089_918
