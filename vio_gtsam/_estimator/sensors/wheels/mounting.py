"""Where the wheels are on the rig and how they measure: a rough mounting, and its variables."""

from collections.abc import Iterator
from dataclasses import dataclass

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
_YAW_SCALE_SIGMA, _VEER_SIGMA_RAD_M = 0.4, 0.01  # a skid-steered robot turns far less than it says


class Mounting:
    """`R_body_wheels` need only be rough, and is None until the motion has shown it.

    The direction of travel is a variable in those axes. Its length undoes the wheels' scale error,
    so the residual is linear in both, and the roll about it, which nothing shows, is left out.
    """

    def __init__(self, settings: WheelSettings) -> None:
        T = None if settings.T_imu_wheels is None else np.array(settings.T_imu_wheels)
        self.R_body_wheels = None if T is None else T[:3, :3]
        self._axle_m, self._has_log = np.zeros(3) if T is None else T[:3, 3], settings.enabled

    def point(self, forward_body: np.ndarray, up_body: np.ndarray) -> None:
        forward, left = unit(forward_body), unit(skew(up_body) @ forward_body)
        self.R_body_wheels = np.column_stack([forward, left, skew(forward) @ left])

    def variables(self) -> list[CalibrationVariable]:
        sigmas = _SCALE_SIGMA if self._has_log else 1e-3, _DIRECTION_SIGMA_RAD, _DIRECTION_SIGMA_RAD
        yaw_sigmas = _YAW_SCALE_SIGMA, _VEER_SIGMA_RAD_M
        return [
            _Forward("wheels forward", [1.0, 0.0, 0.0], sigmas, mounting=self),
            CalibrationVariable("axle", self._axle_m, _AXLE_SIGMA_M, "m"),
            CalibrationVariable("wheel delay", 0.0, _DELAY_SIGMA_S, "ms"),
            CalibrationVariable("wheel yaw scale and veer", [1.0, 0.0], yaw_sigmas),
        ][: 4 if self._has_log else 2]


@dataclass(kw_only=True)
class _Forward(CalibrationVariable):
    mounting: Mounting

    def parameters(
        self, part: EstimatedPart, estimate: CalibrationEstimate, reference: Rig
    ) -> Iterator[Parameter]:
        length, R = np.linalg.norm(part.value), self.mounting.R_body_wheels
        if self.mounting._has_log:
            yield Parameter.of("wheel scale", "", 4, 1 / length, 1.0, part.sigmas[0] / length**2)
        R = np.eye(3) if R is None else R
        sigmas = np.linalg.norm(R[:, 1:] * part.sigmas[1:], axis=1)
        yield Parameter.of("direction of travel", "", 3, R @ part.value / length, R[:, 0], sigmas)
