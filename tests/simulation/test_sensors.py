import cv2
import numpy as np
import pymap3d
import pytest
from pymap3d.vincenty import vdist

from vio_gtsam._config.simulation import SimulationSettings
from vio_gtsam._datasets.writing import write_recording
from vio_gtsam._errors import InputError
from vio_gtsam._geometry import inverse, moved, rotated, transposed
from vio_gtsam._simulation.earth import Earth
from vio_gtsam._simulation.simulator import Simulation

SPARSE = {"imu_rate_hz": 10, "camera_rate_hz": 1}


def simulation(*sensors, **settings):
    return Simulation(SimulationSettings(**settings), **dict.fromkeys(sensors, True))


def axle_velocity_m_s(sim, t_s, h=1e-3):
    before, now, after = (
        sim.motion.T_world_body(t_s + dt) @ sim.T_body_wheels for dt in (-h, 0, h)
    )
    return rotated(transposed(now[:, :3, :3]), (after - before)[:, :3, 3] / (2 * h))


def test_the_car_stops_cruises_and_climbs_but_never_slides():
    sim = simulation(path="drive", duration_s=200, **SPARSE)
    forward, *across = axle_velocity_m_s(sim, np.arange(0, 200, 0.1)).T
    assert np.abs(across).max() < 2e-3
    assert forward[510:540] == pytest.approx(0, abs=1e-9)
    assert forward[750:1030] == pytest.approx(20, abs=1e-2)
    assert np.ptp(sim.groundtruth.T_world_body[:, 2, 3]) > 5
    assert np.linalg.norm(sim.T_body_wheels[:3, 3]) > 1


def test_an_hour_of_driving_ends_far_away():
    truth = simulation(path="drive", duration_s=3600, **SPARSE).groundtruth
    assert np.linalg.norm(truth.T_world_body[-1, :3, 3]) > 30_000


def test_a_straight_line_becomes_a_geodesic():
    class Straight:
        def T_world_body(self, t_s):
            T = np.tile(np.eye(4), (len(t_s), 1, 1))
            T[:, 0, 3], T[:, 2, 3] = 20 * t_s, -500
            return T

    path = Earth(Straight(), np.arange(5001.0)).path(np.array([0, 4999.5]))
    for here, there, sign in (0, 1, 1), (1, 0, -1):
        length_m, azimuth_deg = vdist(*path.geodetic[here, :2], *path.geodetic[there, :2])
        east, north, _ = sign * path.R_enu_body[here, :, 0]
        assert length_m == pytest.approx(99_990, abs=0.01)
        assert np.degrees(np.arctan2(east, north)) % 360 == pytest.approx(azimuth_deg, abs=1e-3)
    assert path.geodetic[:, 2] == pytest.approx(0, abs=1e-3)


def fix_errors_m(sim, settings):
    fixes = sim.recording.gnss
    truth = sim.on_earth(np.array([fix.t_ns for fix in fixes]) - round(settings.delay_s * 1e9))
    places = np.array([(fix.latitude_deg, fix.longitude_deg, fix.altitude_m) for fix in fixes])
    from_imu_m = np.column_stack(pymap3d.geodetic2enu(*places.T, *truth.geodetic.T))
    return from_imu_m - truth.R_enu_body @ settings.antenna_m


def test_exact_fixes_are_the_antenna_a_moment_ago_and_pause_in_an_outage():
    gnss = {"sigma_m": 1e-4, "outage_s": [(10, 20)]}
    settings = SimulationSettings(path="drive", duration_s=30, gnss=gnss, **SPARSE)
    sim = Simulation(settings, gnss=True)
    assert len(sim.recording.gnss) == 100
    assert np.abs(fix_errors_m(sim, settings.gnss)).max() < 1e-3


def test_fix_errors_have_the_stated_sigma_and_last():
    settings = SimulationSettings(duration_s=1000, gnss={"correlation_s": 1}, **SPARSE)
    sim = Simulation(settings, gnss=True)
    errors = (
        fix_errors_m(sim, settings.gnss) / sim.recording.gnss[0].covariance_enu.diagonal() ** 0.5
    )
    assert errors.std(0) == pytest.approx(1, rel=0.08)
    assert (errors[5:] * errors[:-5]).mean() == pytest.approx(0.9 / np.e, abs=0.06)


def test_wheels_read_the_axles_speed_scaled_late_and_noisy():
    sim = simulation("wheels", path="drive", duration_s=40, **SPARSE)
    t_ns, read_m_s = np.array([(w.t_ns, w.forward_m_s) for w in sim.recording.wheels]).T
    t_s = (t_ns - sim.groundtruth.t_ns[0]) * 1e-9 - 0.02
    error_m_s = read_m_s - 1.02 * axle_velocity_m_s(sim, t_s)[:, 0]
    assert not read_m_s[t_s < 2].any()
    assert np.sqrt(np.mean(error_m_s[t_s > 3] ** 2)) == pytest.approx(0.03, rel=0.08)
    turn_rad = sum(w.yaw_rate_rad_s for w in sim.recording.wheels[: 20 * 25]) / 25
    assert np.degrees(turn_rad) == pytest.approx(1.02 * 80, abs=3)


def test_only_a_drive_has_wheels():
    with pytest.raises(InputError, match=r"simulation\.path to drive"):
        simulation("wheels", duration_s=1)


@pytest.mark.parametrize("synchronised", [True, False])
def test_a_ring_shares_the_tracks_and_the_first_camera_has_depths(synchronised):
    rig = {"cameras": 3, "stereo": True, "synchronised": synchronised}
    sim = simulation("depth", duration_s=1, pixel_noise_px=0, depth={"sigma_at_1_m": 0}, **rig)
    points, frames = sim.points(), list(sim.recording.frames())
    turns = [None] * 3 if synchronised else [(0, 1), (2,), (3,)]
    assert [frame.exposed for frame in frames[:3]] == turns
    assert len(frames) == (21 if synchronised else 61)
    for frame, T_world_body in zip(frames, sim.groundtruth.T_world_body, strict=True):
        for index in frame.exposed or range(4):
            camera, rows = sim.true_rig.cameras[index], frame.camera == index
            p_cam = moved(inverse(T_world_body @ camera.T_body_cam), points[frame.track_id[rows]])
            assert 40 < rows.sum() <= 50
            assert np.abs(camera.model.project(p_cam) - frame.uv_px[rows]).max() < 1e-5
            known_m = np.where((p_cam[:, 2] < 6) & (index == 0), p_cam[:, 2], np.nan)
            np.testing.assert_allclose(frame.depth_m[rows], known_m)


def test_written_depth_images_lie_on_the_room_and_cameras_take_turns(tmp_path):
    rig = {"cameras": 2, "synchronised": False, "depth": {"sigma_at_1_m": 0}}
    sim = simulation("depth", images=True, duration_s=0.5, camera_rate_hz=1, **rig)
    write_recording(sim.recording, tmp_path)
    first, second = (f"{t_ns}.png" for t_ns in sim.recording.frame_t_ns)
    written = {(file.parts[-3], file.name) for file in tmp_path.glob("mav0/*/data/*")}
    assert written == {("cam0", first), ("depth0", first), ("cam1", second)}
    depth_mm = cv2.imread(str(tmp_path / "mav0/depth0/data" / first), cv2.IMREAD_UNCHANGED)
    v, u = (axis[::97] for axis in depth_mm.nonzero())
    camera = sim.true_rig.cameras[0]
    rays = camera.model.unproject(np.column_stack([u, v]).astype(float))
    p_cam = rays * (depth_mm[v, u] / 1000 / rays[:, 2])[:, None]
    points = moved(sim.groundtruth.T_world_body[0] @ camera.T_body_cam, p_cam)
    gaps_m = np.hstack([points - sim.room.low_m, sim.room.high_m - points])
    assert np.abs(gaps_m.min(1)).max() < 1e-3


def test_a_track_folder_carries_fixes_wheels_and_depths(tmp_path):
    recording = simulation("gnss", "wheels", "depth", path="drive", duration_s=4).recording
    write_recording(recording, tmp_path)
    gnss, wheels, tracks = (
        np.genfromtxt(tmp_path / f"{name}.csv", delimiter=",", names=True)
        for name in ("gnss", "wheels", "tracks")
    )
    assert gnss["longitude_deg"].tolist() == [fix.longitude_deg for fix in recording.gnss]
    assert (gnss["sigma_up_m"] == 2).all()
    assert wheels["yaw_rate_rad_s"].tolist() == [each.yaw_rate_rad_s for each in recording.wheels]
    depths_m = np.concatenate([frame.depth_m for frame in recording.frames()])
    np.testing.assert_array_equal(tracks["depth_m"], depths_m)
