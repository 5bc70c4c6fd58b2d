"""The settings of the sensors beside the cameras and the IMU. Each is off unless asked for."""

from pathlib import Path
from typing import Literal

from pydantic import Field

from vio_gtsam._config.dataset import MAX_SECONDS
from vio_gtsam._config.section import RigidTransform, Section


class GnssSettings(Section):
    """A satellite receiver's fixes."""

    enabled: bool = False
    """Fuse the fixes, and write the trajectory on the Earth. --gnss sets it."""
    path: Path | None = None
    """An NMEA, GPX, RTKLIB or CSV file, or a bag. By default, the recording's own fixes."""
    antenna_m: tuple[float, float, float] | None = None
    """The antenna in the IMU's frame. It is only a first guess; null: near the IMU."""
    time_offset_s: float | None = Field(default=None, ge=-MAX_SECONDS, le=MAX_SECONDS)
    """t_imu = t_fix + offset. null: none, or as the motion shows it if the clocks are far apart."""


class WheelSettings(Section):
    """A vehicle's forward speed, with or without its yaw rate."""

    enabled: bool = False
    """Fuse the wheel speeds. It implies motion.model: wheeled. --wheels sets it."""
    path: Path | None = None
    """A CSV file or a bag. By default, the recording's own wheel speeds."""
    T_imu_wheels: RigidTransform | None = None
    """The middle of the axle that does not steer, x forward and z up, in the IMU's frame, as four
    rows. It is only a first guess; null: found from the motion."""
    time_offset_s: float = Field(default=0.0, ge=-MAX_SECONDS, le=MAX_SECONDS)
    """t_imu = t_wheels + offset. A small delay beyond it is estimated."""


class MotionSettings(Section):
    """What is known of the way in which the rig moves."""

    model: Literal["free", "wheeled"] = "free"
    """A wheeled vehicle neither slides sideways nor lifts off. It needs no wheel log."""


class DepthSettings(Section):
    """Depth images."""

    enabled: bool = False
    """Give tracks their depth, and with mapping write a dense cloud. --depth sets it."""
    unit_m: float | None = Field(default=None, ge=1e-6, le=1e3)
    """Metres per count. null: 0.001 for 16-bit images, and 1 for floating-point ones."""
    sigma_at_1_m: float = Field(0.005, ge=1e-5, le=1)
    """The noise in metres at a depth of 1 m. It grows with the square of the depth."""
