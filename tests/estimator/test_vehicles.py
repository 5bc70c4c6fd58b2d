"""Fixes and wheels on short simulated drives."""

import logging
from dataclasses import replace

import numpy as np
import pymap3d
import pytest

import vio_gtsam
from vio_gtsam._geometry import nearest_rotation
from vio_gtsam._simulation.simulator import Simulation

LIGHT = {"simulation.tracks": 30, "simulation.camera_rate_hz": 4, "simulation.imu_rate_hz": 50}


class Drive:
    """`change` edits the readings, given each and its seconds from the start."""

    def __init__(self, seconds, settings=(), change=lambda reading, t_s: reading, blind=False):
        settings = LIGHT | {"simulation.duration_s": seconds} | dict(settings)
        config = vio_gtsam.load_config("sim", settings, ["drive"])
        sensors = {"gnss": config.gnss.enabled, "wheels": config.wheels.enabled}
        self.simulation = Simulation(config.simulation, **sensors)
        recording, first_ns = self.simulation.recording, self.simulation.groundtruth.t_ns[0]
        readings = (change(r, (r.t_ns - first_ns) / 1e9) for r in recording.gnss + recording.wheels)
        rig = replace(recording.rig, cameras=()) if blind else recording.rig
        self.stream = vio_gtsam.Stream(rig, config)
        for reading in filter(None, readings):
            self.stream.add(reading)
        self.estimates = self.stream.add(recording.imu)
        for frame in () if blind else recording.frames():
            self.estimates += self.stream.add(frame)
        self.posed = [each for each in self.estimates if each.state]
        self.events = [event.kind for each in self.estimates for event in each.events]
        self.found = {each.name: each for each in self.stream.calibration().parameters()}

    def earth_errors(self):
        """In east, north and up; and their sigmas."""
        placed = [each for each in self.estimates if each.earth]
        truth = self.simulation.on_earth(np.array([each.t_ns for each in placed])).geodetic
        places = [(e.earth.latitude_deg, e.earth.longitude_deg, e.earth.altitude_m) for e in placed]
        errors_m = np.column_stack(pymap3d.geodetic2enu(*np.transpose(places), *truth.T))
        return errors_m, np.sqrt([each.earth.covariance_enu.diagonal() for each in placed])

    def odometry_errors(self):
        t_s = (
            np.array([each.t_ns for each in self.posed]) - self.simulation.groundtruth.t_ns[0]
        ) / 1e9
        truth = self.simulation.motion.T_world_body(t_s)[:, :3, 3]
        p = np.array([each.state.T_world_body[:3, 3] for each in self.posed])
        p, truth = p - p.mean(0), truth - truth.mean(0)
        return p @ nearest_rotation(truth.T @ p).T - truth

    def rejected(self, sensor):
        judged = (judgement for each in self.estimates for judgement in each.judged)
        return sum(each.sensor == sensor and not each.is_used for each in judged)


def moved(fix, north_m):
    return replace(fix, latitude_deg=fix.latitude_deg + north_m / 111_200)


def assert_on_the_earth(drive, rms_m=2.0):
    errors_m, sigmas_m = drive.earth_errors()
    assert len(errors_m) > 0.6 * len(drive.estimates)
    assert np.sqrt((errors_m[:, :2] ** 2).sum(1).mean()) < rms_m
    assert (np.abs(errors_m) < 3 * sigmas_m).mean() > 0.95


@pytest.mark.parametrize("gauge", ["fixed", "prior", "free"])
def test_each_gauge_gives_a_place_on_the_earth_and_smooth_odometry(gauge):
    drive = Drive(20, {"gauge.mode": gauge})
    assert_on_the_earth(drive)
    errors_m = drive.odometry_errors()
    assert np.abs(errors_m).max() < 1.0 and np.abs(np.diff(errors_m, axis=0)).max() < 0.3


def test_rtk_shows_the_antenna_the_delay_and_the_wheels_scale_far_from_the_start():
    drive = Drive(45, {"simulation.gnss.sigma_m": 0.02})
    assert np.abs(drive.earth_errors()[0][-20:, :2]).max() < 0.15  # the origin has moved by then
    assert drive.found["fix delay"].values == pytest.approx([100], abs=15)
    assert drive.found["wheel scale"].values == pytest.approx([1.02], abs=0.003)
    forward = drive.simulation.T_body_wheels[:3, 0]
    assert drive.found["direction of travel"].values == pytest.approx(forward, abs=0.01)
    antenna = drive.found["antenna"]
    assert (np.abs(antenna.values - (0.4, 0.1, -0.6)) < 3 * antenna.sigmas).all()
    assert antenna.sigmas.min() < 0.1


def test_a_bad_first_fix_a_burst_and_an_outage_do_no_harm():
    def change(fix, t_s):
        return None if 24 < t_s < 30 else moved(fix, 500 * (t_s < 0.3) + 50 * (18 < t_s < 22))

    drive = Drive(34, {"wheels.enabled": False}, change)
    assert_on_the_earth(drive)
    assert drive.rejected("gnss") == pytest.approx(20, abs=2)


def test_good_fixes_win_after_a_bad_beginning():
    drive = Drive(30, {"wheels.enabled": False}, lambda fix, t_s: moved(fix, 80 * (t_s < 10)))
    assert drive.events.count("fixes") == 1
    assert np.abs(drive.earth_errors()[0][-10:, :2]).max() < 3


def test_fixes_without_a_height_give_none():
    drive = Drive(16, {"wheels.enabled": False}, lambda fix, _: replace(fix, altitude_m=np.nan))
    errors_m, sigmas_m = drive.earth_errors()
    assert np.abs(errors_m[:, :2]).max() < 3 and sigmas_m[:, 2].min() > 1000


def test_slip_is_rejected_and_reported():
    def change(speed, t_s):
        return replace(speed, forward_m_s=speed.forward_m_s + 3 * (14 < t_s < 17))

    drive = Drive(22, {"gnss.enabled": False}, change)
    assert drive.events.count("slip") == 1 and 70 < drive.rejected("wheels") < 110
    assert np.abs(drive.odometry_errors()).max() < 1.0


def test_a_wrong_mounting_is_named_and_replaced():
    sideways = np.eye(4)[[1, 0, 2, 3]] * [1, -1, 1, 1]
    drive = Drive(14, {"gnss.enabled": False, "wheels.T_imu_wheels": sideways.tolist()})
    assert "calibration" in drive.events
    forward = drive.simulation.T_body_wheels[:3, 0]
    assert drive.found["direction of travel"].values == pytest.approx(forward, abs=0.03)


def test_wheels_carry_the_pose_through_the_dark():
    drive = Drive(30, {"gnss.enabled": False, "simulation.dark_s": [[10, 26]]})
    assert {each.status for each in drive.posed} == {"tracking"}
    assert np.abs(drive.odometry_errors()).max() < 2.0


@pytest.mark.parametrize("unused", [None, "wheels", "gnss"])
def test_without_a_camera_any_other_sensor_will_do(unused):
    settings = {"simulation.gnss.sigma_m": 0.1} | ({f"{unused}.enabled": False} if unused else {})
    drive = Drive(30, settings, blind=True)
    assert len(drive.posed) > 0.6 * len(drive.estimates) and "lost" not in drive.events
    assert np.abs(drive.odometry_errors()).max() < 4.0
    if unused != "gnss":
        assert_on_the_earth(drive, rms_m=1.0)  # at first, the delay and the antenna are unknown
        assert np.abs(drive.earth_errors()[0][-20:, :2]).max() < 0.4


def test_a_dark_start_leans_on_the_wheels_until_the_camera_sees():
    drive = Drive(14, {"gnss.enabled": False, "simulation.dark_s": [[0, 8]]})
    assert drive.posed[0].t_ns - drive.estimates[0].t_ns < 2e9 and drive.posed[-1].inliers > 10
    assert np.abs(drive.odometry_errors()).max() < 1.0


def test_a_car_with_a_weak_scale_is_told_of_the_wheeled_model(caplog):
    car = LIGHT | {"simulation": {"path": "drive", "duration_s": 34, "imu_noise_scale": 10}}
    with caplog.at_level(logging.WARNING, "vio_gtsam"):
        vio_gtsam.run("sim", car)
        assert "motion.model: wheeled" in caplog.text
        caplog.clear()
        result = vio_gtsam.run("sim", car | {"motion.model": "wheeled"})
    assert "motion.model" not in caplog.text
    assert any(each.name == "direction of travel" for each in result.calibration.parameters())


def test_a_new_start_without_a_camera_remembers_the_mounting():
    settings = LIGHT | {"simulation.duration_s": 34, "gnss.enabled": False}
    config = vio_gtsam.load_config("sim", settings, ["drive"])
    recording = vio_gtsam.load_recording(config)
    stream, imu = vio_gtsam.Stream(replace(recording.rig, cameras=()), config), recording.imu
    for reading in recording.wheels:
        stream.add(reading)
    steady = imu.first_at_or_after(int(imu.t_ns[0]) + 26 * 10**9)
    stream.add(imu[:steady])
    stream.reset()
    statuses = [estimate.status for estimate in stream.add(imu[steady:])]
    assert 0 < statuses.count("lost") < 20 and statuses[-1] == "tracking"
