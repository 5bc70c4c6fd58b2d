"""Names what an alignment of gyro and camera says about the scale, the axes and the clocks."""

import itertools

import numpy as np

from vio_gtsam._config.dataset import DatasetSettings
from vio_gtsam._diagnosis import remedies
from vio_gtsam._diagnosis.alignment import Alignment
from vio_gtsam._diagnosis.finding import Finding
from vio_gtsam._geometry import log_so3
from vio_gtsam._sensors.rig import Rig

_LEAST_TURNING_RAD_S = 0.05
_MOST_UNEXPLAINED_SHARE = 0.3
# A deviation counts only by what is left of it after this many sigmas.
_SIGMAS = 3.0
_SETTLED_ROTATION_RAD, _SETTLED_DELAY_S = np.radians(2.0), 0.008
_WARNING_DELAY_S, _ERROR_DELAY_S = 0.005, 0.05
_WARNING_SCALE, _ERROR_SCALE = 1.05, 1.25
_WARNING_ROTATION_RAD, _ERROR_ROTATION_RAD = np.radians(3.0), np.radians(10.0)
# An explanation is ruled out when its misfit is this many times the best fit's.
_RULED_OUT = 2.5
_ROTATION = "extrinsic rotation"
_RECALIBRATE = "Calibrate the camera against the IMU again (dataset.calibration)."
_DEGREES_PER_RADIAN = np.degrees(1.0)
_AXIS_REMAPS = np.array(
    [
        np.diag(signs)[list(order)]
        for order in itertools.permutations(range(3))
        for signs in itertools.product((1.0, -1.0), repeat=3)
    ]
)


def explains(fit: Alignment) -> bool:
    """Whether the camera turned, and the fit accounts for it."""
    turning = fit.turning_rad_s
    return turning > _LEAST_TURNING_RAD_S and fit.misfit_rad_s < _MOST_UNEXPLAINED_SHARE * turning


def is_settled(fit: Alignment) -> bool:
    """Whether more motion could hardly change the verdict."""
    rotation_rad, _, delay_s = fit.sigmas()
    if not explains(fit) or rotation_rad > _SETTLED_ROTATION_RAD or delay_s > _SETTLED_DELAY_S:
        return False
    # It takes turns about all three axes to tell whether one is flipped, and which.
    return len(_fitting_axis_remaps(fit)) <= 1


def alignment_findings(fit: Alignment, rig: Rig, dataset: DatasetSettings) -> list[Finding]:
    rotation_rad, gain, delay_s = fit.sigmas()
    return [
        _scale(1 / fit.gain, gain, dataset),
        _rotation(fit, rotation_rad, rig, dataset),
        _delay(fit.delay_s, delay_s, rig, dataset),
    ]


def _scale(scale: float, relative_sigma: float, dataset: DatasetSettings) -> Finding:
    evidence = (
        f"The gyro reads {scale:.3g} ± {scale * relative_sigma:.1g} times the rotation that the "
        "camera sees."
    )
    factor = max(scale, 1 / scale) / (1 + _SIGMAS * relative_sigma)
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
    certain_s = abs(delay_s) - _SIGMAS * sigma_s
    if certain_s < _WARNING_DELAY_S:
        return Finding("ok", "time offset", evidence)
    remedy = remedies.time_offset(dataset, rig, delay_s)
    if certain_s < _ERROR_DELAY_S:
        remedy = f"Online calibration can absorb this, but a right start is better. {remedy}"
        return Finding("warning", "time offset", evidence, remedy)
    return Finding("error", "time offset", evidence, remedy)


def _rotation(fit: Alignment, sigma_rad: float, rig: Rig, dataset: DatasetSettings) -> Finding:
    R_remap = _nearest_rotation(fit)
    angle_rad = np.linalg.norm(log_so3(R_remap))
    certain_rad = angle_rad - _SIGMAS * sigma_rad
    # Turns about one axis leave the angle open, but the misfit still bounds it from below.
    least_rad = max(certain_rad, fit.misfits_rad_s(np.eye(3)) / fit.turning_rad_s)
    is_gross = least_rad > _ERROR_ROTATION_RAD or not _fits(fit, R_remap)
    if is_gross and not _fits(fit, np.eye(3)):
        return _wrong_axes(fit, rig, dataset)
    if sigma_rad > _ERROR_ROTATION_RAD:
        return Finding("ok", _ROTATION, "Gyro and camera agree, but turned about one axis only.")
    evidence = (
        f"The gyro's axes are {np.degrees(angle_rad):.1f} ± {np.degrees(sigma_rad):.1f}° from "
        "where the calibration puts them."
    )
    if certain_rad > _WARNING_ROTATION_RAD:
        return Finding("warning", _ROTATION, evidence, _RECALIBRATE)
    return Finding("ok", _ROTATION, evidence)


def _wrong_axes(fit: Alignment, rig: Rig, dataset: DatasetSettings) -> Finding:
    """The first of the usual mistakes that fits."""

    def error(check: str, remap: np.ndarray, cause: str, remedy: str) -> Finding:
        stated, mended = np.degrees(fit.misfits_rad_s(np.stack([np.eye(3), remap])))
        evidence = f"Gyro and camera differ by {stated:.1f}°/s, but by {mended:.1f}°/s {cause}."
        return Finding("error", check, evidence, remedy)

    axis_remaps = _fitting_axis_remaps(fit)
    set_axes = " Or: ".join(remedies.imu_axes(dataset, remap) for remap in axis_remaps)
    R_body_cam = rig.cameras[0].T_body_cam[:3, :3]
    if _fits(fit, R_inverted := R_body_cam @ R_body_cam):
        remedy = remedies.invert_extrinsics(dataset)
        if set_axes:
            remedy += f" If it is surely the right way round, other IMU axes fit too. {set_axes}"
        return error(_ROTATION, R_inverted, "with the extrinsic inverted", remedy)
    if set_axes:
        return error("IMU axes", axis_remaps[0], "with IMU axes flipped or exchanged", set_axes)
    if not _fits(fit, R_remap := _nearest_rotation(fit)):
        remedy = "Look for a mirrored image, or a flipped axis (dataset.imu_axes)."
        return error("IMU axes", fit.remap, "in a mirror", remedy)
    cause = f"with the extrinsic turned by {np.degrees(np.linalg.norm(log_so3(R_remap))):.0f}°"
    R_seen = np.round(R_remap.T @ R_body_cam, 3).tolist()
    remedy = f"{_RECALIBRATE} The motion suggests the camera-to-IMU rotation {R_seen}."
    return error(_ROTATION, R_remap, cause, remedy)


def _fits(fit: Alignment, remap: np.ndarray) -> bool:
    return bool(fit.misfits_rad_s(remap) < _RULED_OUT * fit.misfit_rad_s)


def _fitting_axis_remaps(fit: Alignment) -> np.ndarray:
    """The signed permutations (k, 3, 3) that are not ruled out, best first."""
    misfits = fit.misfits_rad_s(_AXIS_REMAPS)
    order = misfits.argsort()
    return _AXIS_REMAPS[order[misfits[order] < _RULED_OUT * fit.misfit_rad_s]]


def _nearest_rotation(fit: Alignment) -> np.ndarray:
    """The best remap that is no reflection."""
    U, _, Vt = np.linalg.svd(fit.camera.T @ fit.gyro)
    U[:, 2] *= np.linalg.det(U @ Vt)
    return U @ Vt
