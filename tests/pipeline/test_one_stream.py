"""Every kind of measurement takes the same way, from files and from a program."""

import runpy
from pathlib import Path

import numpy as np
import pytest

import vio_gtsam
from vio_gtsam._datasets.writing import write_recording

BAROMETER = Path(__file__).resolve().parents[2] / "examples/barometer.py"


def test_a_barometer_of_ones_own_lowers_the_height_error():
    assert "vio_gtsam._" not in BAROMETER.read_text(encoding="utf-8")
    fly = runpy.run_path(str(BAROMETER))["fly"]
    (without_m, _), (with_m, stream) = fly(False), fly(True, offset_m=412.0)

    assert with_m < 0.6 * without_m
    offset = stream.calibration().parameters()[-1]
    # The odometry's zero is the first pose, which is about as high as the walk's origin.
    assert offset.name == "barometer offset" and offset.sigmas[0] < 0.2
    assert offset.values[0] == pytest.approx(412.0, abs=2.0)


def test_a_drive_gives_the_same_poses_from_its_files_and_through_a_stream(tmp_path):
    light = {"duration_s": 12, "tracks": 30, "camera_rate_hz": 4, "imu_rate_hz": 50}
    config = vio_gtsam.load_config("sim", {"simulation": light, "report.enabled": False}, ["drive"])
    write_recording(vio_gtsam.load_recording(config), tmp_path)
    config = vio_gtsam.load_config(tmp_path, {"gnss.enabled": True, "wheels.enabled": True})
    played, recording = vio_gtsam.run(config), vio_gtsam.load_recording(config)

    stream, imu = vio_gtsam.Stream(recording.rig, config), recording.imu
    arrivals = [(imu.t_ns[row], imu[row : row + 1]) for row in range(len(imu))]
    others = *recording.gnss, *recording.wheels, *recording.frames()
    arrivals += [(each.t_ns, each) for each in others]
    in_order = (each for _, each in sorted(arrivals, key=lambda arrival: arrival[0]))
    estimates = [estimate for each in in_order for estimate in stream.add(each)] + stream.flush()

    poses = [estimate.state.T_world_body for estimate in estimates if estimate.state]
    np.testing.assert_array_equal(poses, played.trajectory.T_world_body)
    latitudes_deg = [estimate.earth.latitude_deg for estimate in estimates if estimate.earth]
    assert len(latitudes_deg) > 5
    np.testing.assert_array_equal(latitudes_deg, played.earth.latitude_deg)
