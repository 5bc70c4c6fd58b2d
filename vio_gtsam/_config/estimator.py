"""The estimator's settings."""

from typing import Literal

from pydantic import Field, field_validator

from vio_gtsam._config.section import Section
from vio_gtsam._config.sensors import DepthSettings, GnssSettings, MotionSettings, WheelSettings


class GaugeSettings(Section):
    """How global position and yaw, which no measurement determines, are chosen."""

    mode: Literal["fixed", "prior", "free"] = "prior"
    """fixed holds the first keyframe's position and yaw; prior penalises them; free does not."""
    prior_weight: float = 1e8
    """1/σ² on position (1/m²) and yaw (1/rad²) in prior mode, up to 1e12; 0 means free."""
    damping_weight: float = Field(1e8, ge=1e2, le=1e12)
    """1/σ² of the damping on the oldest pose that picks each step. It enters no marginal."""

    @property
    def is_free(self) -> bool:
        return self.mode == "free" or (self.mode == "prior" and self.prior_weight == 0)

    @field_validator("prior_weight")
    @classmethod
    def _can_be_honoured(cls, weight: float) -> float:
        if weight > 1e12:
            raise ValueError("above 1e12 a prior is a constraint; use gauge.mode: fixed")
        if weight != 0 and weight < 1e-6:
            raise ValueError(
                "below 1e-6 the gauge's variance would swamp the covariance's digits; "
                "use 0 or gauge.mode: free"
            )
        return weight


class StatePriors(Section):
    """Sigmas of the first state."""

    tilt_rad: float = Field(0.3, ge=1e-6, le=10)
    """Roll and pitch."""
    velocity_m_s: float = Field(3.0, ge=1e-6, le=1e3)
    """Velocity."""
    gyro_bias_rad_s: float = Field(0.1, ge=1e-7, le=10)
    """Gyro bias."""
    accel_bias_m_s2: float = Field(0.1, ge=1e-6, le=10)
    """Accelerometer bias."""


class GroundTruthPriors(StatePriors):
    """Sigmas of the first state when it is taken from ground truth."""

    tilt_rad: float = Field(1e-3, ge=1e-6, le=10)
    """Roll and pitch."""
    velocity_m_s: float = Field(5e-3, ge=1e-6, le=1e3)
    """Velocity."""
    gyro_bias_rad_s: float = Field(5e-4, ge=1e-7, le=10)
    """Gyro bias."""
    accel_bias_m_s2: float = Field(0.01, ge=1e-6, le=10)
    """Accelerometer bias."""


class PriorSettings(StatePriors):
    """Sigmas of the calibration, and of the first state: about a first guess, or zero biases."""

    extrinsic_rotation_rad: float = Field(0.03, ge=1e-6, le=1)
    """Camera-to-IMU rotation, if the given one proves wrong."""
    extrinsic_translation_m: float = Field(0.03, ge=1e-6, le=1)
    """Camera-to-IMU translation, if the given one proves wrong."""
    time_offset_s: float = Field(0.02, ge=1e-7, le=1)
    """Offset between the clocks. It is widened to 0.1 s if the data ask for that."""
    clock_drift: float = Field(1e-3, ge=1e-9, le=0.01)
    """The time offset's change per second, if the data show any."""
    readout_s: float = Field(0.02, ge=1e-7, le=0.2)
    """The rolling shutter's readout time, if the given one proves wrong."""
    intrinsics_px: float = Field(10.0, ge=1e-3, le=200)
    """How far each camera parameter moves the pixels (RMS), if the given ones prove wrong."""
    imu_intrinsics: float = Field(0.02, ge=1e-7, le=0.2)
    """Each entry of the IMU's scale and misalignment, if the given ones prove wrong."""
    groundtruth: GroundTruthPriors = GroundTruthPriors()


class FactorSettings(Section):
    """Which factors build the graph."""

    imu: Literal["gtsam", "vins"] = "gtsam"
    """gtsam is CombinedImuFactor; vins is the 15-d VINS residual."""
    visual: Literal["vins_batched", "vins", "gtsam_inverse_depth"] = "vins_batched"
    """vins_batched is compiled; the other two keep every landmark as a variable and are slower."""


class SmootherSettings(Section):
    """The sliding window."""

    window: int = Field(11, ge=3, le=100)
    """Keyframes in the window."""
    fej: bool = True
    """First-estimate Jacobians. Without them yaw looks observable."""


class KeyframeSettings(Section):
    """When the smoother is updated, and which of its states stay in the window."""

    interval_s: float = Field(0.5, ge=0, le=1)
    """Longest time between updates. Frames in between are used too; their poses follow the IMU."""
    min_tracked_share: float = Field(0.25, ge=0, le=1)
    """An update comes early when less than this share of the last keyframe's tracks is left."""
    min_parallax_px: float = Field(3.0, ge=0)
    """Below this median parallax, a newer keyframe is dropped and the oldest is kept."""


class LandmarkSettings(Section):
    """How tracks are weighted, gated and kept."""

    sigma_px: float = Field(1.0, ge=0.01, le=100)
    """Noise of one observation, per axis. The residuals scale it by 0.2 to 4."""
    huber_sigmas: float = Field(2.5, gt=0)
    """Errors beyond this many sigmas count linearly."""
    gate_sigmas: float = Field(4.0, gt=0)
    """Observations with a larger error are dropped."""
    max_kept: int = Field(30, ge=0, le=500)
    """Long tracks that stay in the smoother as variables (vins_batched only)."""


class ZeroVelocitySettings(Section):
    """Updates while standing still."""

    enabled: bool = True
    """Whether a standstill is detected and used."""
    max_flow_px: float = Field(0.7, gt=0)
    """The rig stands still if the image as a whole moves less than this in two updates."""
    sigma_m_s: float = Field(0.005, ge=1e-5, le=10)
    """The least sigma of the velocity then. It is larger before a far scene."""


class InitializationSettings(Section):
    """How the first state is found."""

    method: Literal["auto", "static", "dynamic", "groundtruth"] = "auto"
    """auto takes static or dynamic, whichever succeeds first. Only groundtruth reads the truth."""
    max_velocity_sigma_m_s: float = Field(0.25, gt=0)
    """A start in motion is refused while the velocity is less certain than this."""
    max_tilt_sigma_rad: float = Field(0.035, gt=0)
    """A start in motion is refused while roll or pitch is less certain than this."""
    max_scale_sigma: float = Field(0.2, gt=0)
    """A start in motion is refused while the relative sigma of scale is above this."""
    settled_scale_sigma: float = Field(0.02, gt=0)
    """Until the relative sigma of scale is below this, the window grows (to twice its length)."""
    patience_s: float = Field(1.2, ge=0, le=5)
    """How long a start in motion waits for that scale before it gives poses all the same.
    It waits twice as long if the calibration seems rough."""


class ImuSettings(Section):
    """How far the IMU is trusted."""

    noise_scale: float = Field(6.0, ge=1e-3, le=1e3)
    """Multiplies the calibration's white-noise densities. 1 suits simulation."""
    estimate_noise: bool = True
    """Takes the noise from the data; the stated noise times noise_scale is only a first guess."""


class CalibrationSettings(Section):
    """Online calibration. auto holds a part until the data show it to be wrong; true estimates it
    from the start; false always holds it."""

    estimate_extrinsics: Literal["auto"] | bool = "auto"
    """The camera-to-IMU transform, and each further camera's pose relative to the first."""
    estimate_time_offset: Literal["auto"] | bool = "auto"
    """The offset between the camera's clock and the IMU's, and its drift."""
    estimate_readout: Literal["auto"] | bool = "auto"
    """The rolling shutter's readout time."""
    estimate_intrinsics: Literal["auto"] | bool = "auto"
    """Each camera's focal length, centre and radial distortion."""
    estimate_imu_intrinsics: Literal["auto"] | bool = "auto"
    """The scale and misalignment of the gyro and the accelerometer."""


class EstimatorSettings(Section):
    """The part of the configuration that the estimator reads."""

    gauge: GaugeSettings = GaugeSettings()
    priors: PriorSettings = PriorSettings()
    factors: FactorSettings = FactorSettings()
    smoother: SmootherSettings = SmootherSettings()
    keyframes: KeyframeSettings = KeyframeSettings()
    landmarks: LandmarkSettings = LandmarkSettings()
    zero_velocity: ZeroVelocitySettings = ZeroVelocitySettings()
    initialization: InitializationSettings = InitializationSettings()
    imu: ImuSettings = ImuSettings()
    calibration: CalibrationSettings = CalibrationSettings()
    gnss: GnssSettings = GnssSettings()
    wheels: WheelSettings = WheelSettings()
    motion: MotionSettings = MotionSettings()
    depth: DepthSettings = DepthSettings()

    @property
    def is_aided(self) -> bool:
        """Whether fixes or wheels help the IMU."""
        return self.gnss.enabled or self.wheels.enabled or self.motion.model == "wheeled"
