"""Where the recording is, which part of it to use, and how to mend its conventions."""

from pathlib import Path
from typing import Literal

from pydantic import Field, NonNegativeInt, field_validator

from vio_gtsam._config.section import Section

SAMPLE_NAME = "v101"
MIN_NOISE, MAX_NOISE = 1e-12, 1e3  # far beyond any IMU's densities, on both sides
MAX_SECONDS = 4e9  # sums of two such times still fit 64-bit nanoseconds
MAX_READOUT_S = 0.2  # a frame at 5 Hz

Axis = Literal["x", "y", "z", "-x", "-y", "-z"]


class TopicSettings(Section):
    """The topics of a bag or the ROS node. Each is picked by itself if there is one candidate."""

    imu: str | None = None
    """The Imu topic; the gyroscope's, if the accelerometer has its own."""
    accel: str | None = None
    """The accelerometer's Imu topic, if it is apart from the gyroscope's."""
    cameras: tuple[str, ...] | None = Field(default=None, min_length=1)
    """The Image or CompressedImage topics, in the order of the calibration's cameras."""
    gnss: str | None = None
    """The NavSatFix topic."""
    wheels: str | None = None
    """An Odometry, TwistStamped or TwistWithCovarianceStamped topic. Only its twist counts."""
    depth: str | None = None
    """The topic of the depth images."""
    groundtruth: str | None = None
    """A pose, odometry or transform topic with the true pose of the IMU."""


class ImuNoiseSettings(Section):
    """Continuous-time densities, named as in Kalibr's imu.yaml. Each replaces the calibration's."""

    gyroscope_noise_density: float | None = Field(default=None, ge=MIN_NOISE, le=MAX_NOISE)
    """In rad/s/√Hz."""
    accelerometer_noise_density: float | None = Field(default=None, ge=MIN_NOISE, le=MAX_NOISE)
    """In m/s²/√Hz."""
    gyroscope_random_walk: float | None = Field(default=None, ge=MIN_NOISE, le=MAX_NOISE)
    """In rad/s²/√Hz."""
    accelerometer_random_walk: float | None = Field(default=None, ge=MIN_NOISE, le=MAX_NOISE)
    """In m/s³/√Hz."""


class DatasetSettings(Section):
    """The recording."""

    path: Path | None = None
    """A dataset folder, zip file, bag or video; or v101, the sample that comes with gtsam."""
    calibration: Path | None = None
    """A calibration file or its folder. Found beside the data when not given."""
    groundtruth: Path | None = None
    """A trajectory file to score against. Found beside the data when not given."""
    start_s: float = Field(default=0.0, ge=0, le=MAX_SECONDS)
    """Seconds to skip, from the first camera frame. Nothing earlier is used, IMU included."""
    duration_s: float | None = Field(default=None, gt=0, le=MAX_SECONDS)
    """Seconds to use; by default all."""
    cameras: tuple[NonNegativeInt, ...] | None = Field(default=None, min_length=1)
    """Which cameras to use, such as [0]; by default all that are recorded and calibrated."""
    gyro_unit: Literal["rad/s", "deg/s"] = "rad/s"
    """The unit in which the gyroscope was recorded."""
    accel_unit: Literal["m/s^2", "g"] = "m/s^2"
    """The unit in which the accelerometer was recorded."""
    imu_axes: tuple[Axis, Axis, Axis] = ("x", "y", "z")
    """The recorded axes that are the calibration's x, y and z, such as [x, -y, z]."""
    swap_gyro_accel: bool = False
    """True if the accelerometer was recorded in the gyroscope's place, and the reverse."""
    negate_accel: bool = False
    """True if the accelerometer has the opposite sign: at rest it reads -9.81 m/s² upward."""
    invert_extrinsics: bool = False
    """True if the calibration's camera-to-IMU transforms are the wrong way round."""
    time_offset_s: float | None = Field(default=None, ge=-MAX_SECONDS, le=MAX_SECONDS)
    """t_imu = t_cam + offset, in seconds and of any size. Replaces the calibration's."""
    readout_s: float | None = Field(default=None, ge=-MAX_READOUT_S, le=MAX_READOUT_S)
    """A rolling shutter's time from the top row to the bottom row. Replaces the calibration's."""
    apply_rotation_tag: bool | None = None
    """Turn a video's frames as players do. null: only if the calibration's size asks for it."""
    imu_noise: ImuNoiseSettings = ImuNoiseSettings()
    topics: TopicSettings = TopicSettings()

    @field_validator("cameras")
    @classmethod
    def _cameras_differ(cls, cameras: tuple[int, ...] | None) -> tuple[int, ...] | None:
        if cameras and len(set(cameras)) < len(cameras):
            raise ValueError("name each camera once")
        return cameras

    @field_validator("imu_axes")
    @classmethod
    def _axes_differ(cls, axes: tuple[Axis, ...]) -> tuple[Axis, ...]:
        if len({axis[-1] for axis in axes}) < len(axes):
            raise ValueError("name each of x, y and z once")
        return axes
