"""Checks of the time stamps: order, rates, gaps, and the overlap of the two clocks."""

import numpy as np

from vio_gtsam._config.dataset import DatasetSettings
from vio_gtsam._datasets.recording import Recording
from vio_gtsam._diagnosis import remedies
from vio_gtsam._diagnosis.finding import Finding

_USUAL_IMU_RATES_HZ = (45.0, 10_000.0)
_USUAL_CAMERA_RATES_HZ = (4.5, 500.0)
_STATED_RATE_FACTOR = 1.5
_GAP_PERIODS = 4.5
_BURST_PERIODS, _BURST_SHARE = 0.2, 0.2
_LEAST_COVERED_SHARE = 0.9
_SAME_START_S = 1.0


def stamp_findings(recording: Recording, dataset: DatasetSettings) -> list[Finding]:
    imu_steps_s = np.diff(recording.imu.t_ns) * 1e-9
    frame_steps_s = np.diff(recording.frame_t_ns) * 1e-9
    order = _order(imu_steps_s, frame_steps_s)
    if order.severity == "error":
        return [order]
    imu_period_s, frame_period_s = _period_s(imu_steps_s), _period_s(frame_steps_s)
    imu_rate = _rate("IMU", 1 / imu_period_s, _USUAL_IMU_RATES_HZ, recording.rig.imu.rate_hz)
    if not recording.rig.cameras:
        return [order, imu_rate, _gaps("IMU", imu_steps_s, imu_period_s)]
    return [
        order,
        imu_rate,
        _rate("camera", 1 / frame_period_s, _USUAL_CAMERA_RATES_HZ, None),
        _gaps("IMU", imu_steps_s, imu_period_s),
        _gaps("camera", frame_steps_s, frame_period_s),
        _overlap(recording, dataset),
    ]


def _period_s(steps_s: np.ndarray) -> float:
    """The mean step without the gaps. A median would be fooled by samples stamped in bursts."""
    return float(steps_s[steps_s <= _GAP_PERIODS * np.quantile(steps_s, 0.95)].mean())


def _order(imu_steps_s: np.ndarray, frame_steps_s: np.ndarray) -> Finding:
    samples, frames = (imu_steps_s <= 0).sum(), (frame_steps_s <= 0).sum()
    if samples or frames:
        evidence = f"{samples} IMU samples and {frames} frames are no later than the one before."
        return Finding("error", "order", evidence, "Sort them by stamp, and drop repeats.")
    return Finding("ok", "order", "The stamps in use rise strictly.")


def _rate(
    sensor: str, rate_hz: float, usual_hz: tuple[float, float], stated_hz: float | None
) -> Finding:
    check, evidence = f"{sensor} rate", f"{rate_hz:.4g} Hz"
    if not usual_hz[0] <= rate_hz <= usual_hz[1]:
        evidence += f", outside the usual {usual_hz[0]:g} to {usual_hz[1]:g} Hz."
        remedy = "Check the unit of the stamps, and that the recorder kept every sample."
        return Finding("warning", check, evidence, remedy)
    if stated_hz and max(rate_hz / stated_hz, stated_hz / rate_hz) > _STATED_RATE_FACTOR:
        evidence += f", but the calibration states {stated_hz:g} Hz."
        remedy = "Check that the calibration is this IMU's, and that no samples were dropped."
        return Finding("warning", check, evidence, remedy)
    return Finding("ok", check, f"{evidence}.")


def _gaps(sensor: str, steps_s: np.ndarray, period_s: float) -> Finding:
    check, longest = f"{sensor} gaps", int(steps_s.argmax())
    bunched = (steps_s < _BURST_PERIODS * period_s).mean()
    if bunched > _BURST_SHARE:
        evidence = f"{bunched:.0%} of the stamps come in bursts, as times of arrival do."
        return Finding("warning", check, evidence, "Record the sensor's own stamps.")
    gaps = (steps_s > _GAP_PERIODS * period_s).sum()
    if gaps:
        evidence = (
            f"{gaps} found; the longest lasts {steps_s[longest]:.3f} s, "
            f"from {steps_s[:longest].sum():.1f} s in."
        )
        remedy = "A run bridges gaps less accurately; dataset.start_s and duration_s avoid them."
        return Finding("warning", check, evidence, remedy)
    return Finding("ok", check, f"None; the longest step is {steps_s[longest] * 1e3:.1f} ms.")


def _overlap(recording: Recording, dataset: DatasetSettings) -> Finding:
    first_s, last_s = recording.imu.t_ns[[0, -1]] * 1e-9
    frames_s = recording.frame_t_ns * 1e-9 + recording.rig.time_offset_s
    covered = ((frames_s >= first_s) & (frames_s <= last_s)).mean()
    evidence = f"The IMU covers {covered:.0%} of the frames."
    if covered >= _LEAST_COVERED_SHARE:
        return Finding("ok", "clock overlap", evidence)
    lead_s = first_s - frames_s[0]
    evidence += (
        f" From the first frame, it runs from {lead_s:.3f} s to {last_s - frames_s[0]:.3f} s,"
        f" and the camera to {frames_s[-1] - frames_s[0]:.3f} s."
    )
    setting = remedies.time_offset(dataset, recording.rig, lead_s)
    remedy = f"If both started together, their clocks differ. {setting}"
    if covered and abs(lead_s) < _SAME_START_S:
        remedy = "The IMU data end early. Cut the recording there, with dataset.duration_s."
    return Finding("warning" if covered else "error", "clock overlap", evidence, remedy)
