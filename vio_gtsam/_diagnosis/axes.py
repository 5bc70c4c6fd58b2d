"""Whether the gyro's axes are where the calibration puts them, and if not, by which mistake."""

import itertools

import numpy as np

from vio_gtsam._config.dataset import DatasetSettings
from vio_gtsam._diagnosis import remedies
from vio_gtsam._diagnosis.finding import Finding
from vio_gtsam._estimator.turns.gyro import MARGIN_SIGMAS, GyroAlignment
from vio_gtsam._geometry import log_so3
from vio_gtsam.sensors import Rig

_WARNING_ROTATION_RAD, _ERROR_ROTATION_RAD = np.radians(3.0), np.radians(10.0)
# An explanation is ruled out when its misfit is this many times the best fit's.
_RULED_OUT = 2.5
_ROTATION = "extrinsic rotation"
_RECALIBRATE = "Calibrate the camera against the IMU again (dataset.calibration)."
# A turn is an axial vector: a mirror keeps the part along its normal, and reverses the rest.
_PICTURE_FAULTS = {
    (1, -1, -1): "mirrored from left to right",
    (-1, 1, -1): "mirrored from top to bottom",
    (-1, -1, 1): "upside down",
}
_AXIS_REMAPS = np.array(
    [
        np.diag(signs)[list(order)]
        for order in itertools.permutations(range(3))
        for signs in itertools.product((1.0, -1.0), repeat=3)
    ]
)


def rotation_finding(
    fit: GyroAlignment, sigma_rad: float, rig: Rig, dataset: DatasetSettings
) -> Finding:
    R_remap = fit.rotation
    angle_rad = np.linalg.norm(log_so3(R_remap))
    certain_rad = angle_rad - MARGIN_SIGMAS * sigma_rad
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


def _wrong_axes(fit: GyroAlignment, rig: Rig, dataset: DatasetSettings) -> Finding:
    """The first of the usual mistakes that fits."""

    def error(check: str, remap: np.ndarray, cause: str, remedy: str) -> Finding:
        stated, mended = np.degrees(fit.misfits_rad_s(np.stack([np.eye(3), remap])))
        evidence = f"Gyro and camera differ by {stated:.1f}°/s, but by {mended:.1f}°/s {cause}."
        for signs, how in _PICTURE_FAULTS.items():
            if _fits(fit, R_body_cam * signs @ R_body_cam.T):
                evidence += f" Images that are {how} would look just so."
                remedy = f"If they are, mend that in the driver or the files. If not: {remedy}"
        return Finding("error", check, evidence, remedy)

    axis_remaps = fitting_axis_remaps(fit)
    set_axes = " Or: ".join(remedies.imu_axes(dataset, remap) for remap in axis_remaps)
    R_body_cam = rig.cameras[0].T_body_cam[:3, :3]
    if _fits(fit, R_inverted := R_body_cam @ R_body_cam):
        remedy = remedies.invert_extrinsics(dataset)
        if set_axes:
            remedy += f" If it is surely the right way round, other IMU axes fit too. {set_axes}"
        return error(_ROTATION, R_inverted, "with the extrinsic inverted", remedy)
    if set_axes:
        return error("IMU axes", axis_remaps[0], "with IMU axes flipped or exchanged", set_axes)
    if not _fits(fit, R_remap := fit.rotation):
        remedy = "Look for a flipped axis (dataset.imu_axes)."
        return error("IMU axes", fit.remap, "in a mirror", remedy)
    cause = f"with the extrinsic turned by {np.degrees(np.linalg.norm(log_so3(R_remap))):.0f}°"
    R_seen = np.round(R_remap.T @ R_body_cam, 3).tolist()
    remedy = f"{_RECALIBRATE} The motion suggests the camera-to-IMU rotation {R_seen}."
    return error(_ROTATION, R_remap, cause, remedy)


def _fits(fit: GyroAlignment, remap: np.ndarray) -> bool:
    return bool(fit.misfits_rad_s(remap) < _RULED_OUT * fit.misfit_rad_s)


def fitting_axis_remaps(fit: GyroAlignment) -> np.ndarray:
    """The signed permutations (k, 3, 3) that are not ruled out, best first."""
    misfits = fit.misfits_rad_s(_AXIS_REMAPS)
    order = misfits.argsort()
    return _AXIS_REMAPS[order[misfits[order] < _RULED_OUT * fit.misfit_rad_s]]
