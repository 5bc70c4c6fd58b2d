"""Looks for the simplest account of the camera's rotation in the IMU's readings."""

import numpy as np

from vio_gtsam._config.dataset import DatasetSettings
from vio_gtsam._diagnosis import remedies, verdict
from vio_gtsam._diagnosis.finding import Finding
from vio_gtsam._estimator.turns.gyro import GyroAlignment, RunningIntegral, align
from vio_gtsam.sensors import Rig

CHECK = "gyro against camera"
_REACH_S, FAR_REACH_S = 0.25, 2.0
_FEWEST_SPANS = 12
# A far offset is believed if it leaves at most this share of the near one's misfit.
_FAR_MISFIT_SHARE = 0.6
# Below this, a rotation that the gyro lacks may be noise, or something moving in the view.
_PLAIN_TURNING_RAD_S = 0.15


def compare(
    gyro: RunningIntegral,
    accel: RunningIntegral,
    spans_s: np.ndarray,
    camera_rad_s: np.ndarray,
    rig: Rig,
    dataset: DatasetSettings,
) -> tuple[list[Finding], bool]:
    """The findings for spans (n, 2) and the camera's rates (n, 3), and whether they are settled."""
    moved = f"the view moved for {np.diff(spans_s).sum():.1f} s"
    if len(spans_s) < _FEWEST_SPANS:
        return [_too_little_rotation(moved)], False
    fit = align(gyro, spans_s, camera_rad_s, _REACH_S)
    findings = verdict.alignment_findings(fit, rig, dataset) if verdict.explains(fit) else []
    if findings and all(finding.severity != "error" for finding in findings):
        return findings, verdict.is_settled(fit)

    # Smooth motion at the wrong time can pass for a wrong extrinsic, so look further first.
    far = align(gyro, spans_s, camera_rad_s, FAR_REACH_S)
    if verdict.is_settled(far) and far.misfit_rad_s < _FAR_MISFIT_SHARE * fit.misfit_rad_s:
        return verdict.alignment_findings(far, rig, dataset), True
    if findings:
        return findings, verdict.is_settled(fit)
    if verdict.is_settled(align(accel, spans_s, camera_rad_s, _REACH_S)):
        evidence = "The camera's rotation shows in the accelerometer, not in the gyro."
        return [Finding("error", "swapped sensors", evidence, remedies.swap_sensors(dataset))], True
    if fit.turning_rad_s < _PLAIN_TURNING_RAD_S:
        turning = f"turning to and fro at {np.degrees(fit.turning_rad_s):.1f}°/s"
        return [_too_little_rotation(f"{moved}, {turning}")], False
    return [_no_match(fit)], False


def _too_little_rotation(seen: str) -> Finding:
    evidence = (
        "Not enough rotation yet to judge the time offset, the extrinsic and the gyro's scale: "
        f"{seen}."
    )
    remedy = "Turn the rig to and fro about each axis, at 20°/s or more, for 5 s."
    return Finding("warning", CHECK, evidence, remedy)


def _no_match(fit: GyroAlignment) -> Finding:
    evidence = (
        f"The camera turns at {np.degrees(fit.turning_rad_s):.0f}°/s, and no time offset, "
        f"rotation or scale brings the gyro within {np.degrees(fit.misfit_rad_s):.0f}°/s of it."
    )
    remedy = (
        f"Look for clocks over {FAR_REACH_S:g} s apart (dataset.time_offset_s), wrong "
        "intrinsics, image stabilisation, or a view filled by things that move."
    )
    return Finding("warning", CHECK, evidence, remedy)
