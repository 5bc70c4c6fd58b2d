import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from made_up_recordings import assert_same_recording, made_up_recording, opened

from vio_gtsam._datasets.formats import track_folder
from vio_gtsam._datasets.imu import read_imu
from vio_gtsam._datasets.writing import write_recording
from vio_gtsam._errors import InputError
from vio_gtsam._geometry import inverse
from vio_gtsam._text import table
from vio_gtsam.sensors import ImuSamples, TrackedFrame

RECORDING = made_up_recording()
IMU = RECORDING.imu
EPOCH_NS = 1_400_000_000 * 10**9 + 250_000_000


@pytest.fixture
def rewritten(tmp_path):
    def rewritten(**changes):
        write_recording(replace(RECORDING, **changes), tmp_path)
        return tmp_path

    return rewritten


def edit_lines(file, change):
    file.write_text("".join(change(file.read_text().splitlines(keepends=True))))


def test_frames_that_straddle_chunks_stay_whole(rewritten, monkeypatch):
    monkeypatch.setattr(table, "_CHUNK_CHARACTERS", 850)
    assert_same_recording(opened(rewritten()), RECORDING)


def test_memory_does_not_grow_with_the_track_file(tmp_path, monkeypatch):
    monkeypatch.setattr(table, "_CHUNK_CHARACTERS", 20_000)

    def peak_bytes(frames):
        write_recording(replace(made_up_recording(frames=frames), imu=IMU), tmp_path)
        (tmp_path / "groundtruth.csv").unlink()
        tracemalloc.start()
        assert sum(1 for _ in opened(tmp_path).frames()) == frames
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak

    assert peak_bytes(2000) < 1.5 * peak_bytes(200)


def test_a_frame_without_tracks_survives_export(rewritten, caplog):
    frames = list(RECORDING.frames())
    frames[3] = TrackedFrame(frames[3].t_ns, np.zeros(0, int), np.zeros(0, int), np.zeros((0, 2)))
    found = opened(rewritten(frames=frames.__iter__))
    assert_same_recording(found, replace(RECORDING, frames=frames.__iter__))
    assert not caplog.records


def test_repeated_and_nan_observations_are_left_out(rewritten, caplog):
    folder = rewritten()
    nan_row = f"{RECORDING.frame_t_ns[0]},0,77,nan,1\n"
    edit_lines(folder / "tracks.csv", lambda lines: [*lines[:3], lines[1], nan_row, *lines[3:]])
    assert_same_recording(opened(folder), RECORDING)
    assert "first on line 4" in caplog.text


def test_unsorted_and_crowded_tracks_are_refused(rewritten, monkeypatch):
    folder = rewritten()
    edit_lines(folder / "tracks.csv", lambda lines: [*lines[:30], lines[1], *lines[30:]])
    with pytest.raises(InputError, match=r"line 31.*Sort the rows"):
        opened(folder)
    monkeypatch.setattr(track_folder, "MAX_OBSERVATIONS_PER_FRAME", 9)
    with pytest.raises(InputError, match="limit of 9 observations"):
        opened(rewritten())


def test_late_repeated_and_nan_imu_samples_are_mended_aloud(rewritten, caplog):
    troubled = IMU[np.r_[0:10, 12, 10, 11, 13, 13, 14, 14:120]]
    troubled.accel_m_s2[15, 2] = np.nan
    assert_same_recording(opened(rewritten(imu=troubled)), RECORDING)
    for report in ("1 IMU samples are NaN", "2 IMU samples are out of", "1 IMU samples repeat"):
        assert report in caplog.text


def test_settings_mend_swapped_sensors_units_and_axes(rewritten):
    def as_recorded(vectors):
        return vectors[:, [2, 0, 1]] * [1, -1, 1]

    gyro, accel = as_recorded(np.degrees(IMU.gyro_rad_s)), as_recorded(IMU.accel_m_s2 / 9.80665)
    folder = rewritten(imu=ImuSamples(IMU.t_ns, accel, gyro))
    units = {"gyro_unit": "deg/s", "accel_unit": "g"}
    imu = opened(folder, swap_gyro_accel=True, imu_axes=["-y", "z", "x"], **units).imu
    np.testing.assert_allclose(imu.gyro_rad_s, IMU.gyro_rad_s)
    np.testing.assert_allclose(imu.accel_m_s2, IMU.accel_m_s2)


def test_extrinsics_can_be_inverted(rewritten):
    camera = opened(rewritten(), invert_extrinsics=True).rig.cameras[1]
    np.testing.assert_allclose(inverse(camera.T_body_cam), RECORDING.rig.cameras[1].T_body_cam)


@pytest.mark.parametrize("truth_shift_ns", [0, EPOCH_NS])
def test_an_offset_of_a_whole_epoch_is_exact(rewritten, truth_shift_ns):
    truth = replace(RECORDING.groundtruth, t_ns=RECORDING.groundtruth.t_ns - truth_shift_ns)
    folder = rewritten(imu=replace(IMU, t_ns=IMU.t_ns - EPOCH_NS), groundtruth=truth)
    assert len(opened(folder).imu) == len(IMU)
    assert_same_recording(opened(folder, time_offset_s=-1_400_000_000.25), RECORDING)


def test_noise_can_be_given_where_the_calibration_lacks_it(rewritten, caplog):
    folder = rewritten()
    edit_lines(folder / "imu.yaml", lambda lines: lines[1:])
    opened(folder)
    assert "dataset.imu_noise.gyroscope_noise_density" in caplog.text
    noise = opened(folder, imu_noise={"gyroscope_noise_density": 0.5}).rig.imu
    assert noise == replace(RECORDING.rig.imu, gyro_noise_density=0.5)


def test_broken_ground_truth_stops_only_those_who_asked_for_it(rewritten, caplog):
    folder = rewritten()
    (folder / "groundtruth.csv").write_text("none")
    assert opened(folder).groundtruth is None
    assert "without ground truth" in caplog.text
    with pytest.raises(InputError, match=r"groundtruth.csv"):
        opened(folder, groundtruth=folder / "groundtruth.csv")


@pytest.mark.parametrize(("name", "unit_ns"), [("t_ns", 1), ("t", 1e9)])
def test_an_imu_at_32_khz(tmp_path, name, unit_ns):
    t_ns = 10**9 + 31_250 * np.arange(20)
    rows = [f"{stamp / unit_ns:.12g},0,0,0,0,0,9.8\n" for stamp in t_ns]
    (tmp_path / "imu.csv").write_text("".join([f"{name},wx,wy,wz,ax,ay,az\n", *rows]))
    np.testing.assert_array_equal(read_imu(tmp_path / "imu.csv").t_ns, t_ns)
