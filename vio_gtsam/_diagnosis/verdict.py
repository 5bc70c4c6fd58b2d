"""Names what an alignment of gyro and camera says about the scale, the axes and the clocks."""

import numpy as np

from vio_gtsam._config.dataset import DatasetSettings
from vio_gtsam._diagnosis import remedies
from vio_gtsam._diagnosis.axes import fitting_axis_remaps, rotation_finding
from vio_gtsam._diagnosis.finding import Finding
from vio_gtsam._estimator.turns.gyro import MARGIN_SIGMAS, GyroAlignment
from vio_gtsam.sensors import Rig

_LEAST_TURNING_RAD_S = 0.05
_MOST_UNEXPLAINED_SHARE = 0.3
_SETTLED_ROTATION_RAD, _SETTLED_DELAY_S = np.radians(2.0), 0.008
_WARNING_DELAY_S, _ERROR_DELAY_S = 0.005, 0.2
_WARNING_SCALE, _ERROR_SCALE = 1.05, 1.25
_DEGREES_PER_RADIAN = np.degrees(1.0)


def explains(fit: GyroAlignment) -> bool:
    """Whether the camera turned, and the fit accounts for it."""
    turning = fit.turning_rad_s
    return turning > _LEAST_TURNING_RAD_S and fit.misfit_rad_s < _MOST_UNEXPLAINED_SHARE * turning


def is_settled(fit: GyroAlignment) -> bool:
    """Whether more motion could hardly change the verdict."""
    rotation_sigma_rad, _, delay_sigma_s = fit.sigmas()
    is_vague = rotation_sigma_rad > _SETTLED_ROTATION_RAD or delay_sigma_s > _SETTLED_DELAY_S
    if is_vague or not explains(fit):
        return False
    # It takes turns about all three axes to tell whether one is flipped, and which.
    return len(fitting_axis_remaps(fit)) <= 1


def alignment_findings(fit: GyroAlignment, rig: Rig, dataset: DatasetSettings) -> list[Finding]:
    rotation_sigma_rad, gain_sigma, delay_sigma_s = fit.sigmas()
    return [
        _scale(1 / fit.gain, gain_sigma, dataset),
        *([rotation_finding(fit, rotation_sigma_rad, rig, dataset)] if rig.has_extrinsics else []),
        _delay(fit.delay_s, delay_sigma_s, rig, dataset),
    ]


def _scale(scale: float, relative_sigma: float, dataset: DatasetSettings) -> Finding:
    evidence = (
        f"The gyro reads {scale:.3g} ± {scale * relative_sigma:.1g} times the rotation that the "
        "camera sees."
    )
    factor = max(scale, 1 / scale) / (1 + MARGIN_SIGMAS * relative_sigma)
    if factor < _WARNING_SCALE:
        return Finding("ok", "gyro scale", evidence)
    in_degrees = dataset.gyro_unit == "deg/s"
    other_unit_scale = scale * _DEGREES_PER_RADIAN ** (1 if in_degrees else -1)
    if 1 / _ERROR_SCALE < other_unit_scale < _ERROR_SCALE:
        remedy = f"Set dataset.gyro_unit: {'rad/s' if in_degrees else 'deg/s'}."
    else:
        remedy = "Check the gyro's range in its driver, and the camera's focal length."
    return Finding("error" if factor > _ERROR_SCALE else "warning", "gyro scale", evidence, remedy)


def _delay(delay_s: float, sigma_s: float, rig: Rig, dataset: DatasetSettings) -> Finding:
    evidence = (
        f"The IMU's stamps are {abs(delay_s) * 1e3:.1f} ± {sigma_s * 1e3:.1f} ms "
        f"{'later' if delay_s > 0 else 'earlier'} than the camera's clock and its offset say."
    )
    # The turns ignore a rolling shutter, though the tracks may lie mostly in early or late rows.
    certain_s = abs(delay_s) - MARGIN_SIGMAS * sigma_s - abs(rig.readout_s or 0.0) / 4
    if certain_s < _WARNING_DELAY_S:
        return Finding("ok", "time offset", evidence)
    remedy = remedies.time_offset(dataset, rig, delay_s)
    if certain_s < _ERROR_DELAY_S:
        remedy = f"A run finds this by itself, but starts sooner if it is told. {remedy}"
        return Finding("warning", "time offset", evidence, remedy)
    return Finding("error", "time offset", evidence, remedy)
