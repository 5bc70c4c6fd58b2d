"""A newcomer's slips are answered with what to do instead."""

import os

import pytest
from made_up_recordings import made_up_recording

from vio_gtsam import InputError, load_config, load_recording
from vio_gtsam._datasets.trajectories import read_trajectory
from vio_gtsam._datasets.writing import write_recording
from vio_gtsam._pipeline.outputs.files import replace_text


@pytest.fixture
def flight(tmp_path):
    write_recording(made_up_recording(), tmp_path / "flight")
    return tmp_path / "flight"


def test_a_path_one_level_off_names_the_recording(flight):
    for path in flight.parent, flight / "tracks.csv":
        with pytest.raises(InputError) as raised:
            load_recording(path)
        assert str(raised.value).endswith(f"Did you mean {flight}?")


def test_a_calibration_is_not_a_config(flight):
    with pytest.raises(InputError, match=r"not a config.*dataset\.calibration="):
        load_config(flight / "camchain-imucam.yaml")


def test_a_folder_is_not_a_trajectory(flight):
    with pytest.raises(InputError, match="is a folder"):
        read_trajectory(flight)


@pytest.mark.parametrize(
    ("key", "value", "remedy"),
    [
        ("dataset.cameras", 0, "square brackets"),
        ("dataset.imu_noise.gyroscope_noise_density", 1e300, "less than"),
        ("dataset.imu_noise.gyroscope_random_walk", 1e-300, "greater than"),
    ],
)
def test_a_bad_value(key, value, remedy):
    with pytest.raises(InputError, match=remedy):
        load_config(None, {key: value})


def test_a_simulation_setting_on_a_recording_is_reported(flight, caplog):
    load_recording(flight)
    assert "ignored" not in caplog.text
    load_recording(flight, {"simulation.duration_s": 2})
    assert "simulation.duration_s is ignored" in caplog.text


def test_only_a_full_disk_is_blamed_on_room(flight):
    with pytest.raises(InputError, match=r"directory\. Choose another --out"):
        replace_text(flight / "imu.csv" / "out", "")


def test_a_name_in_a_legacy_encoding_can_be_written(tmp_path):
    replace_text(tmp_path / "table.csv", os.fsdecode(b"caf\xe9"))
    assert (tmp_path / "table.csv").read_text(encoding="utf-8").startswith("caf")


def test_out_in_the_home_folder_on_an_ascii_terminal(command, tmp_path):
    env = {"HOME": str(tmp_path / "home"), "PYTHONIOENCODING": "ascii"}
    command("simulate", "--out=~/é", "--set", "simulation.duration_s=1", env=env, cwd=tmp_path)
    assert (tmp_path / "home/é/tracks.csv").is_file()


def test_choices_are_listed_once(command):
    assert command("config").stdout.count("-x, -y, -z") == 1
