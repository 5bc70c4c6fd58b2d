"""The checks that read no frame and take milliseconds; of those, the calibration's are here."""

import numpy as np

from vio_gtsam._config.dataset import DatasetSettings
from vio_gtsam._datasets.recording import Recording
from vio_gtsam._diagnosis.aids import aid_findings
from vio_gtsam._diagnosis.finding import Finding
from vio_gtsam._diagnosis.readings import noise_findings, reading_findings
from vio_gtsam._diagnosis.remedies import AS_RECORDED
from vio_gtsam._diagnosis.stamps import stamp_findings
from vio_gtsam.sensors import ImuNoise, Rig

_LONGEST_LEVER_M = 2.0
_USUAL_BASELINES_M = (0.01, 2.0)


def quick_findings(recording: Recording, dataset: DatasetSettings = AS_RECORDED) -> list[Finding]:
    """`dataset` is what the recording was read with; remedies take it into account."""
    samples, frames = len(recording.imu), len(recording.frame_t_ns)
    if min(samples, frames) < 2:
        evidence = f"There are {samples} IMU samples and {frames} frames in the chosen span."
        remedy = "Check dataset.start_s and dataset.duration_s, and that the two clocks overlap."
        return [Finding("error", "length", evidence, remedy)]
    findings = [
        *stamp_findings(recording, dataset),
        *reading_findings(recording.imu, dataset),
        *calibration_findings(recording.rig),
    ]
    if any(each.severity == "error" for each in findings):
        return findings
    findings += aid_findings(recording)
    is_named = any(each.check == "noise values" and each.severity != "ok" for each in findings)
    return findings + noise_findings(recording.imu, None if is_named else recording.rig.imu)


def calibration_findings(rig: Rig) -> list[Finding]:
    positions_m = [camera.T_body_cam[:3, 3] for camera in rig.cameras]
    findings = [_noise(rig.imu), *(_lever(float(np.linalg.norm(p))) for p in positions_m[:1])]
    if len(positions_m) > 1:
        findings.append(_baseline(float(np.linalg.norm(positions_m[1] - positions_m[0]))))
    return findings


def _noise(noise: ImuNoise) -> Finding:
    # From tactical-grade units to the inflated values that people use for phones.
    usual = {
        "gyroscope_noise_density": (noise.gyro_noise_density, 1e-6, 2e-2),
        "accelerometer_noise_density": (noise.accel_noise_density, 1e-5, 0.2),
        "gyroscope_random_walk": (noise.gyro_random_walk, 1e-8, 5e-3),
        "accelerometer_random_walk": (noise.accel_random_walk, 1e-6, 0.1),
    }
    odd = [
        f"{name} is {value:.3g}, outside the usual {low:g} to {high:g}"
        for name, (value, low, high) in usual.items()
        if not low <= value <= high
    ]
    if not odd:
        return Finding("ok", "noise values", "All four are within the usual range.")
    remedy = "Give continuous-time densities, not variances, under dataset.imu_noise."
    return Finding("warning", "noise values", f"{'; '.join(odd)}.", remedy)


def _lever(length_m: float) -> Finding:
    evidence = f"The camera is {length_m:.3f} m from the IMU."
    if length_m <= _LONGEST_LEVER_M:
        return Finding("ok", "lever arm", evidence)
    remedy = "Check that the translations in dataset.calibration are in metres."
    return Finding("warning", "lever arm", evidence, remedy)


def _baseline(length_m: float) -> Finding:
    evidence = f"The cameras are {length_m:.3f} m apart."
    if _USUAL_BASELINES_M[0] <= length_m <= _USUAL_BASELINES_M[1]:
        return Finding("ok", "stereo baseline", evidence)
    remedy = "Check both cameras' translations, in metres, or set dataset.cameras: [0]."
    return Finding("warning", "stereo baseline", evidence, remedy)
