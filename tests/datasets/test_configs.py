"""The dataset files in config/, each on a recording of its layout."""

from pathlib import Path

import pytest
from made_up_recordings import assert_same_poses, made_up_recording

from vio_gtsam._config.loading import load_config
from vio_gtsam._datasets.loading import open_recording
from vio_gtsam._datasets.writing import write_recording

CONFIGS = Path(__file__).resolve().parents[2] / "config"
RECORDING = made_up_recording(images=True, frames=3)


def opened_with(folder, name):
    return open_recording(load_config(folder, presets=[CONFIGS / name]).dataset)


@pytest.mark.parametrize(("name", "cameras"), [("euroc_mono.yaml", 1), ("euroc_stereo.yaml", 2)])
def test_euroc(tmp_path, name, cameras):
    write_recording(RECORDING, tmp_path)
    assert len(next(opened_with(tmp_path, name).frames()).images) == cameras


def test_tum_vi(tmp_path):
    write_recording(RECORDING, tmp_path)
    (tmp_path / "dso").mkdir()
    (tmp_path / "camchain-imucam.yaml").rename(tmp_path / "dso/camchain.yaml")
    (tmp_path / "mav0/state_groundtruth_estimate0").rename(tmp_path / "mav0/mocap0")
    found = opened_with(tmp_path, "tum_vi.yaml")
    assert found.rig.imu.accel_noise_density == 0.0028
    assert_same_poses(found.groundtruth, RECORDING.groundtruth)


def test_the_sample():
    assert open_recording(load_config(CONFIGS / "v101.yaml").dataset).name == "v101"
