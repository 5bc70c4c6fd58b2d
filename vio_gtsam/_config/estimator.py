"""The estimator's settings."""

from typing import Literal

from pydantic import Field, field_validator

from vio_gtsam._config.section import Section


class GaugeSettings(Section):
    """How global position and yaw, which no measurement determines, are chosen."""

    mode: Literal["fixed", "prior", "free"] = "prior"
    """fixed holds the first keyframe's position and yaw, prior penalises them, free does neither."""
    prior_weight: float = 1e8
    """1/σ² on position (1/m²) and yaw (1/rad²) in prior mode, up to 1e12; 0 means free."""
    damping_weight: float = Field(1e6, ge=1e2, le=1e12)
    """1/σ² of the damping that picks the step in free mode. It never enters the marginal."""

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


class FactorSettings(Section):
    """Which factors build the graph."""

    imu: Literal["gtsam", "vins"] = "gtsam"
    """gtsam is CombinedImuFactor; vins is the 15-d VINS residual."""
    visual: Literal["vins_batched", "vins", "gtsam_inverse_depth"] = "vins_batched"
    """vins_batched is compiled; the other two add one factor per observation and are slow."""


class SmootherSettings(Section):
    """The sliding window."""

    window: int = Field(12, ge=3, le=100)
    """Keyframes in the window."""
    fej: bool = True
    """First-estimate Jacobians. Without them yaw looks observable."""


class InitializationSettings(Section):
    """How the first state is found."""

    method: Literal["auto", "static", "dynamic", "groundtruth"] = "auto"
    """auto takes static or dynamic, whichever succeeds first. Only groundtruth reads the truth."""


class ImuSettings(Section):
    """How far the IMU is trusted."""

    noise_scale: float = Field(4.0, gt=0, le=1e3)
    """Multiplies the calibration's white-noise densities. 1 suits simulation."""


class CalibrationSettings(Section):
    """Online calibration."""

    estimate_extrinsics: Literal["auto"] | bool = "auto"
    """auto holds the given camera-to-IMU transform until the data contradict it."""
    estimate_time_offset: Literal["auto"] | bool = "auto"
    """auto estimates the offset between the camera's clock and the IMU's."""


class EstimatorSettings(Section):
    """The part of the configuration that the estimator reads."""

    gauge: GaugeSettings = GaugeSettings()
    factors: FactorSettings = FactorSettings()
    smoother: SmootherSettings = SmootherSettings()
    initialization: InitializationSettings = InitializationSettings()
    imu: ImuSettings = ImuSettings()
    calibration: CalibrationSettings = CalibrationSettings()
