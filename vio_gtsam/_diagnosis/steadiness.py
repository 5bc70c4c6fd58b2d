"""Faults that no constant calibration describes: a clock that steps, and a stabilised image."""

from collections.abc import Sequence

import numpy as np

from vio_gtsam._diagnosis.finding import Finding
from vio_gtsam._estimator.turns.camera import CameraTurns
from vio_gtsam._estimator.turns.gyro import RunningIntegral
from vio_gtsam.sensors import ImuSamples, Rig, TrackedFrame

CLOCK_STEP, STABILISATION = "clock step", "stabilisation"
_SPAN_S, _FEWEST_SPANS = 0.1, 20
_DELAYS_S = np.arange(-0.3, 0.3, 0.002)
_LEAST_STEP_S, _LEAST_EVIDENCE = 0.008, 18.0
_SMOOTHING_S = 0.1, 0.2, 0.4, 1.0  # a stabiliser follows the mean over this long to either side
_LEAST_REMOVED_SHARE, _MOST_MISFIT_SHARE = 0.2, 0.6
_REWEIGHTINGS, _OUTLIER_MEDIANS = 4, 2.5
_TINY = 1e-18


def steadiness_findings(frames: Sequence[TrackedFrame], imu: ImuSamples, rig: Rig) -> list[Finding]:
    """From the first camera's turns and the gyro's. Nothing if neither fault shows."""
    turns, R_body_cam = (
        CameraTurns(rig.cameras[0].model, _SPAN_S),
        rig.cameras[0].T_body_cam[:3, :3],
    )
    for frame in frames:
        if (own := frame.camera == 0).any():
            turns.add(frame.t_ns, frame.track_id[own], frame.uv_px[own])
    if len(turns) < 2 * _FEWEST_SPANS:
        return []
    gyro = RunningIntegral((imu.t_ns - turns.first_ns) * 1e-9 - rig.time_offset_s, imu.gyro_rad_s)
    spans_s, camera_rad_s = turns.rates(gyro, R_body_cam)
    camera_rad_s = camera_rad_s @ R_body_cam.T
    errors = camera_rad_s - gyro.mean(spans_s + _DELAYS_S[:, None, None])
    squares = ((errors - np.median(errors, axis=1, keepdims=True)) ** 2).sum(-1)
    costs = np.log(squares + np.median(squares.min(0)) + _TINY)
    delay_s = _DELAYS_S[costs.sum(1).argmin()]
    return _clock_step(spans_s[:, 0], costs) or _stabiliser(gyro, spans_s + delay_s, camera_rad_s)


def _clock_step(t_s: np.ndarray, costs: np.ndarray) -> list[Finding]:
    """`costs` (delays, spans) are negative log-likelihoods. A step must beat any steady drift."""
    before = costs.cumsum(1)[:, _FEWEST_SPANS - 1 : len(t_s) - _FEWEST_SPANS]
    after = costs.sum(1, keepdims=True) - before
    stepped = before.min(0) + after.min(0)
    split = stepped.argmin()
    first, second = before[:, split].argmin(), after[:, split].argmin()
    step_s, share = _DELAYS_S[second] - _DELAYS_S[first], (t_s - t_s[0]) / np.ptp(t_s)
    ends = first + (second - first) * np.linspace(-1, 2, 25)
    lines = ends[:, None, None] * (1 - share) + ends[:, None] * share
    lines = lines.round().astype(int).clip(0, len(costs) - 1)
    drifting = costs[lines, np.arange(len(t_s))].sum(-1).min()
    if abs(step_s) < _LEAST_STEP_S or drifting - stepped[split] < _LEAST_EVIDENCE:
        return []
    evidence = (
        f"The time offset jumps by {step_s * 1e3:+.0f} ms, about "
        f"{t_s[split + _FEWEST_SPANS]:.1f} s in: the IMU's clock or the camera's was set."
    )
    remedy = (
        "Let time synchronisation settle before recording. Run the two parts apart, with "
        "dataset.duration_s and dataset.start_s."
    )
    return [Finding("warning", CLOCK_STEP, evidence, remedy)]


def _stabiliser(
    gyro: RunningIntegral, spans_s: np.ndarray, camera_rad_s: np.ndarray
) -> list[Finding]:
    """It takes quick turns out of the image and leaves slow ones, unlike any error of scale."""
    rates = gyro.mean(spans_s)
    slope = gyro.mean(spans_s + 0.005) - gyro.mean(spans_s - 0.005)
    by_axis = np.column_stack([rates, np.ones(len(rates))])
    calibration = np.dstack([np.kron(by_axis[:, None], np.eye(3)), slope])
    plain = _fitted(calibration, camera_rad_s)[0]
    shakes = (rates - gyro.mean(spans_s + np.array([-wide_s, wide_s])) for wide_s in _SMOOTHING_S)
    misfit, removed = min(_fitted(np.dstack([calibration, -s]), camera_rad_s) for s in shakes)
    if removed < _LEAST_REMOVED_SHARE or misfit > _MOST_MISFIT_SHARE * plain:
        return []
    evidence = (
        f"The image follows the gyro's slow turns, but lacks {min(removed, 1):.0%} of its quick "
        "ones: it is stabilised."
    )
    remedy = (
        "Switch off the camera's stabilisation. For this recording, trust the gyro less: "
        "imu.estimate_noise: false, imu.noise_scale: 1, "
        "dataset.imu_noise.gyroscope_noise_density: 0.005."
    )
    return [Finding("warning", STABILISATION, evidence, remedy)]


def _fitted(columns: np.ndarray, rates: np.ndarray) -> tuple[float, float]:
    """The median misfit of rates (n, 3) to columns (n, 3, k), and the last column's factor."""
    weights = np.ones((len(rates), 1))
    for _ in range(_REWEIGHTINGS):
        rows = (columns * weights[..., None]).reshape(-1, columns.shape[2])
        factors = np.linalg.lstsq(rows, (rates * weights).ravel())[0]
        sizes = np.linalg.norm(columns @ factors - rates, axis=1, keepdims=True) + _TINY
        weights = 1 / (1 + (sizes / (_OUTLIER_MEDIANS * np.median(sizes))) ** 2)
    return float(np.median(sizes)), float(factors[-1])
