"""A folder with an IMU's log and no camera, which runs on its fixes or wheel speeds."""

from functools import partial
from pathlib import Path

from vio_gtsam._config.dataset import DatasetSettings
from vio_gtsam._datasets.imu import read_imu
from vio_gtsam._datasets.source import Source, groundtruth_in, imu_calibration

DESCRIPTION = "a folder with imu.csv and no camera, for --gnss or --wheels"


def matches(path: Path) -> bool:
    return (path / "imu.csv").is_file()


def read(path: Path, settings: DatasetSettings) -> Source:
    return Source(
        name=path.resolve().name,
        calibration=imu_calibration(settings, path, path),
        cameras=(),
        imu=read_imu(path / "imu.csv"),
        footage=None,
        groundtruth=partial(groundtruth_in, path),
    )
