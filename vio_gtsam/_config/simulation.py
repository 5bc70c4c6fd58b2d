"""The simulator's settings."""

from typing import Annotated, Literal

from pydantic import AfterValidator, Field

from vio_gtsam._config.section import Section


def _rising(span_s: tuple[float, float]) -> tuple[float, float]:
    if span_s[0] >= span_s[1]:
        raise ValueError("a span is [from, to] in seconds, and must end after it starts")
    return span_s


Spans = tuple[Annotated[tuple[float, float], AfterValidator(_rising)], ...]
PathName = Literal[
    "room",
    "sine",
    "arc",
    "rectangle",
    "stop_and_go",
    "pure_rotation",
    "constant_velocity",
    "walk",
    "drive",
]
CameraName = Literal["radtan", "equidistant", "unified", "extended_unified", "double_sphere"]


class CalibrationErrorSettings(Section):
    """How far the recording's calibration is from the true one."""

    rotation_deg: float = Field(default=0.0, ge=0, le=180)
    """Of the camera on the IMU, about a random axis."""
    translation_cm: float = Field(default=0.0, ge=0, le=100)
    """Of the camera on the IMU, in a random direction."""
    time_offset_ms: float = Field(default=0.0, ge=-250, le=250)
    """Added to the true time offset."""
    clock_drift_ms_per_s: float = Field(default=0.0, ge=-10, le=10)
    """How fast the IMU's clock gains on the camera's."""
    focal_percent: float = Field(default=0.0, ge=-50, le=50)
    """Added to the true focal length."""
    centre_px: float = Field(default=0.0, ge=0, le=100)
    """Of the image's centre, in a random direction."""
    imu_scale_percent: float = Field(default=0.0, ge=0, le=20)
    """The sigma of each IMU axis's scale. Its misalignment is a third of that."""


class SimulatedGnssSettings(Section):
    """The receiver that gnss.enabled adds to a simulation."""

    rate_hz: float = Field(default=5.0, ge=0.01, le=100)
    """Fixes a second."""
    sigma_m: float = Field(default=1.0, ge=1e-4, le=1e3)
    """Of the error to the east and to the north. That of the height is twice as large."""
    correlation_s: float = Field(default=30.0, ge=1e-3, le=1e6)
    """For how long an error lasts. A tenth of its variance is white."""
    antenna_m: tuple[float, float, float] = (0.4, 0.1, -0.6)
    """The antenna in the IMU's frame."""
    delay_s: float = Field(default=0.1, ge=-10, le=10)
    """How late the fixes are stamped."""
    outage_s: Spans = ()
    """Spans without fixes, from the first frame."""


class SimulatedWheelSettings(Section):
    """The wheel odometry that wheels.enabled adds to a simulated drive."""

    rate_hz: float = Field(default=25.0, ge=1, le=1000)
    """Readings a second."""
    sigma_m_s: float = Field(default=0.03, ge=0, le=10)
    """The noise of each forward speed."""
    sigma_rad_s: float = Field(default=0.02, ge=0, le=10)
    """The noise of each yaw rate."""
    scale_percent: float = Field(default=2.0, ge=-50, le=50)
    """How much too large the readings are."""
    delay_s: float = Field(default=0.02, ge=-10, le=10)
    """How late the readings are stamped."""


class SimulatedDepthSettings(Section):
    """The depths that depth.enabled adds to a simulation's first camera."""

    sigma_at_1_m: float = Field(default=0.005, ge=0, le=1)
    """The noise in metres at a depth of 1 m. It grows with the square of the depth."""
    range_m: float = Field(default=6.0, gt=0, le=60)
    """Greater depths are unknown."""


class SimulationSettings(Section):
    """A simulated recording. The same settings always give the same recording."""

    path: PathName = "room"
    """room, sine, arc, rectangle, stop_and_go, pure_rotation, constant_velocity, walk or drive."""
    duration_s: float | None = Field(default=None, ge=0.1, le=36_000)
    """Default: 2.5 for sine, arc and rectangle, 90 for drive, all of a given path, otherwise 30."""
    seed: int = Field(default=0, ge=0)
    """Of the noise, the biases and the scene. The path does not depend on it."""
    imu_rate_hz: float = Field(default=200.0, ge=10, le=2000)
    """IMU samples a second."""
    imu_noise_scale: float = Field(default=1.0, ge=0, le=1e3)
    """Multiplies the white noise and the bias walk that the rig states; 0 leaves them out."""
    gyro_bias_sigma_rad_s: float = Field(default=0.01, ge=0, le=1)
    """The first gyro bias is drawn with this sigma."""
    accel_bias_sigma_m_s2: float = Field(default=0.05, ge=0, le=5)
    """The first accelerometer bias is drawn with this sigma."""
    camera: CameraName = "radtan"
    """radtan, equidistant (a 190-degree fisheye), unified, extended_unified or double_sphere."""
    camera_rate_hz: float = Field(default=20.0, ge=1, le=240)
    """Frames a second."""
    readout_s: float = Field(default=0.0, ge=-0.1, le=0.1)
    """Of a rolling shutter that the recording's calibration does not mention."""
    cameras: int = Field(default=1, ge=1, le=8)
    """Cameras on a ring of 6 cm radius, which look apart at equal angles."""
    stereo: bool = False
    """Adds a second camera, 11 cm to the right of the first."""
    synchronised: bool = True
    """If false, cameras that look apart take their images in turn."""
    images: bool = False
    """Renders a textured room in place of giving feature tracks."""
    tracks: int = Field(default=150, ge=1, le=5000)
    """Tracks at any time. Cameras that look apart share them."""
    points: Literal["random", "plane"] = "random"
    """random points start 2 to 8 m away, or 5 to 50 m on a drive; plane ones lie on the room."""
    pixel_noise_px: float = Field(default=1.0, ge=0, le=100)
    """Sigma of each coordinate of each observation."""
    outlier_share: float = Field(default=0.0, ge=0, le=1)
    """Share of the observations that are off by about 30 px."""
    slip_share: float = Field(default=0.0, ge=0, le=1)
    """Share of the tracks that jump by about 12 px part-way, and stay there."""
    dark_s: Spans = ()
    """Spans in which the cameras see nothing, from the first frame: [[10, 12], [20, 21]]."""
    moving_object_s: Spans = ()
    """Spans in which a moving object fills the left third of the view."""
    calibration_error: CalibrationErrorSettings = CalibrationErrorSettings()
    gnss: SimulatedGnssSettings = SimulatedGnssSettings()
    wheels: SimulatedWheelSettings = SimulatedWheelSettings()
    depth: SimulatedDepthSettings = SimulatedDepthSettings()
