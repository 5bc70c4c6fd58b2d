"""Where the wheels are on the rig and how they measure: a rough mounting, and its variables."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from vio_gtsam._config.sensors import WheelSettings
from vio_gtsam._estimator.graph.calibration import (
    CalibrationEstimate,
    CalibrationVariable,
    EstimatedPart,
    Parameter,
)
from vio_gtsam._geometry import skew, unit
from vio_gtsam.sensors import Rig

_SCALE_SIGMA, _DIRECTION_SIGMA_RAD, _AXLE_SIGMA_M, _DELAY_SIGMA_S = 0.01, 0.12, 1.0, 0.05
_WRONG_GUESS_COSINE = 0.85
_YAW_SCALE_SIGMA, _VEER_SIGMA_RAD_M = 0.4, 0.01  # a skid-steered robot turns far less than it says


class WheelCalibration(NamedTuple):
    is_mounted: bool  # if not, the axes are only placeholders
    R_body_wheels: np.ndarray
    forward: np.ndarray  # the body's step for each metre that the wheels measure
    axle_m: np.ndarray
    delay_s: float = 0.0
    yaw_scale: float = 1.0
    veer_rad_m: float = 0.0  # the turn that they measure on a straight way


class Mounting:
    """`R_body_wheels` need only be rough, and is None until the motion has shown it.

    The direction of travel is a variable in those axes. Its length undoes the wheels' scale error,
    so the residual is linear in both, and the roll about it, which nothing shows, is left out.
    """

    def __init__(self, settings: WheelSettings) -> None:
        T = None if settings.T_imu_wheels is None else np.array(settings.T_imu_wheels)
        self.R_body_wheels = None if T is None else T[:3, :3]
        self._axle_m, self.has_log = np.zeros(3) if T is None else T[:3, 3], settings.enabled
        self.is_checked = False  # against the motion

    def point(self, way_body: np.ndarray, up_body: np.ndarray) -> str:
        """Along a way that the rig has gone. Returns a sentence if a given mounting was far off."""
        forward, given, self.is_checked = unit(way_body), self.R_body_wheels, True
        cosine = 0.0 if given is None else forward @ given[:, 0]
        if (cosine if self.has_log else abs(cosine)) > _WRONG_GUESS_COSINE:
            return ""
        left = unit(skew(up_body) @ forward)
        self.R_body_wheels = np.column_stack([forward, left, skew(forward) @ left])
        return (
            f"The rig travels {np.degrees(np.arccos(max(cosine, -1))):.0f}° off the x axis of "
            "wheels.T_imu_wheels; the direction that it shows is used."
        ) * (given is not None)

    def estimated(self, values: list[np.ndarray]) -> WheelCalibration:
        """From those of its `variables`."""
        forward, axle_m, *of_the_log = values
        is_mounted = self.R_body_wheels is not None
        R = np.eye(3) if self.R_body_wheels is None else self.R_body_wheels
        numbers = (number for each in of_the_log for number in each.tolist())
        return WheelCalibration(is_mounted, R, R @ forward, axle_m, *numbers)

    def variables(self) -> list[CalibrationVariable]:
        sigmas = _SCALE_SIGMA if self.has_log else 1e-3, _DIRECTION_SIGMA_RAD, _DIRECTION_SIGMA_RAD
        yaw_sigmas = _YAW_SCALE_SIGMA, _VEER_SIGMA_RAD_M
        return [
            _Forward("wheels forward", [1.0, 0.0, 0.0], sigmas, mounting=self),
            CalibrationVariable("axle", self._axle_m, _AXLE_SIGMA_M, "m"),
            CalibrationVariable("wheel delay", 0.0, _DELAY_SIGMA_S, "ms"),
            CalibrationVariable("wheel yaw scale and veer", [1.0, 0.0], yaw_sigmas),
        ][: 4 if self.has_log else 2]


@dataclass(kw_only=True)
class _Forward(CalibrationVariable):
    mounting: Mounting

    def parameters(
        self, part: EstimatedPart, estimate: CalibrationEstimate, reference: Rig
    ) -> Iterator[Parameter]:
        length, R = np.linalg.norm(part.value), self.mounting.R_body_wheels
        if self.mounting.has_log:
            yield Parameter.of("wheel scale", "", 4, 1 / length, 1.0, part.sigmas[0] / length**2)
        R = np.eye(3) if R is None else R
        sigmas = np.linalg.norm(R[:, 1:] * part.sigmas[1:], axis=1)
        yield Parameter.of("direction of travel", "", 3, R @ part.value / length, R[:, 0], sigmas)
