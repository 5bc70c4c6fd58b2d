"""Calibration files, as each of the usual tools writes them."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from vio_gtsam._config.printing import set_option
from vio_gtsam._datasets.calibration import (
    basalt,
    dso,
    euroc,
    kalibr,
    kitti,
    openvins,
    orb_slam,
    ros_camera,
    spectacular,
    vins,
)
from vio_gtsam._datasets.calibration.contents import Calibration
from vio_gtsam._datasets.calibration.fields import Fields
from vio_gtsam._datasets.calibration.imu_file import find_imu, imu_section, read_imu_entry
from vio_gtsam._errors import InputError
from vio_gtsam._text.decoding import File, files_like, parent_of, read_text
from vio_gtsam._text.yaml_file import MAX_CHARACTERS
from vio_gtsam.sensors import Rig

__all__ = [
    "Calibration",
    "find_calibration",
    "read_any_calibration",
    "read_calibration",
    "read_imu_calibration",
    "read_rig",
    "unusually_named",
    "with_imu_from",
]

_USUAL_IMU_RATE_HZ = 200.0  # converts VINS's noise where there is no recording to measure it on
# The first pattern that matches in a folder decides.
_FILE_PATTERNS = (
    "camchain-imucam.yaml",
    "*camchain-imucam*.yaml",
    "kalibr_imucam_chain.yaml",
    "*camchain*.yaml",
    "calibration.yaml",
    "*calib*.json",
    "estimator_config.yaml",
    euroc.KIMERA_FILE_NAME.lower(),
    "camera_info.yaml",
    "ost.yaml",
    "left.yaml",
    dso.FILE_NAME,
)
_DIALECTS = (kalibr, euroc, vins, basalt, openvins, orb_slam, ros_camera, spectacular)


class NoCamerasError(InputError):
    """The file or folder may still describe an IMU."""


def read_rig(path: Path, may_lack_cameras: bool = False) -> Rig:
    """The rig with every camera of a calibration file, or of the one in a folder."""
    calibration = read_any_calibration(path) if may_lack_cameras else read_calibration(path)
    return calibration.rig(range(len(calibration.cameras)), {}, _USUAL_IMU_RATE_HZ)


def read_calibration(path: File) -> Calibration:
    try:
        file = find_calibration(path) if path.is_dir() else path
        if file is None:
            raise NoCamerasError(
                f"{path} holds no calibration file under a usual name. Name the file."
            )
        return with_imu_from(parent_of(file), _read_file(file))
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error}") from error


def read_imu_calibration(path: Path) -> Calibration:
    """The IMU's part alone: of Kalibr's IMU file, of a folder with one, or of a whole rig's."""
    is_yaml = path.suffix.lower() in (".yaml", ".yml")
    imu = find_imu(path) if path.is_dir() else is_yaml and imu_section(Fields.of_file(path))
    return Calibration(str(path), (), read_imu_entry(imu) if imu else read_calibration(path).imu)


def read_any_calibration(path: Path) -> Calibration:
    """An IMU's file alone stands for a rig without a camera."""
    try:
        return read_calibration(path)
    except NoCamerasError:
        return read_imu_calibration(path)


def with_imu_from(folder: File, calibration: Calibration) -> Calibration:
    """What it lacks of the IMU's noise is taken from Kalibr's IMU file, if the folder has one."""
    if not calibration.imu.lacks_noise:
        return calibration
    return replace(calibration, imu=calibration.imu.completed_by(read_imu_entry(find_imu(folder))))


def find_calibration(folder: File) -> File | None:
    for pattern in _FILE_PATTERNS:
        files = files_like(folder, pattern)
        if len(files) > 1:
            choices = "".join(
                f"\n  {set_option('dataset.calibration', str(file))}" for file in files
            )
            raise InputError(f"{folder} holds several calibrations. Choose one:{choices}")
        if files:
            return files[0]
    sensor_files = (mav0 / "cam0" / euroc.FILE_NAME for mav0 in (folder, folder / "mav0"))
    return next((file for file in sensor_files if file.is_file()), None)


def unusually_named(folder: File) -> list[File]:
    """The YAML files that look like calibrations. They may be of any rig, so none is just taken."""
    found = []
    for file in files_like(folder, "*.yaml"):
        with suppress(InputError):
            fields = Fields.of_file(file)
            found += [file] if any(dialect.matches(fields) for dialect in _DIALECTS) else []
    return found


def _read_file(file: File) -> Calibration:
    if file.name.lower().endswith(".txt"):
        text = read_text(file, MAX_CHARACTERS)
        for plain_dialect in (dso, kitti):
            if plain_dialect.matches(text):
                return plain_dialect.read(text, file)
    fields = Fields.of_file(file)
    for dialect in _DIALECTS:
        if dialect.matches(fields):
            return dialect.read(fields, file)
    if imu_section(fields):
        raise NoCamerasError(
            f"{file} describes an IMU and lacks the cameras. Name the camera calibration "
            "(such as camchain-imucam.yaml); the IMU's file is found beside it."
        )
    raise InputError(
        f"{file} is not a calibration in a known format. It lacks cam0 (Kalibr, OpenVINS), T_BS "
        "and intrinsics (EuRoC, Kimera), model_type or cam0_calib (VINS), value0 (Basalt), "
        "Camera1.fx (ORB-SLAM3), camera_matrix (ROS) and cameras (Spectacular AI)."
    )
