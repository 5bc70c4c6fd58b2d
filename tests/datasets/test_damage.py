"""Randomly damaged files end in a sound result or in our own error."""

import random
import shutil
from contextlib import suppress

import pytest
from damage import SAMPLES, damaged, read_rig

from vio_gtsam._errors import InputError

TRIALS = 40  # runners/fuzz.py goes on for longer

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def survives(read, path, file, seed):
    clean, rng = file.read_bytes(), random.Random(seed)
    assert read(path)
    for _ in range(TRIALS):
        file.write_bytes(damaged(clean, rng))
        with suppress(InputError):
            assert read(path)


@pytest.mark.parametrize("name", SAMPLES)
def test_damaged_files(tmp_path, name):
    write, pattern, read = SAMPLES[name]
    path = write(tmp_path)
    survives(read, path, min(tmp_path.glob(pattern)), name)


@pytest.mark.parametrize(
    "name",
    [
        "basalt/euroc_ds_calib.json",
        "vins_mono/tum_config.yaml",
        "vins_fusion/euroc_stereo_imu_config.yaml",
        "openvins_tum_vi/kalibr_imucam_chain.yaml",
    ],
)
def test_damaged_real_calibrations(data, tmp_path, name):
    original = data / "calibration" / name
    shutil.copytree(original.parent, tmp_path, dirs_exist_ok=True, copy_function=shutil.copyfile)
    survives(read_rig, tmp_path / original.name, tmp_path / original.name, name)
