"""Whether depth images have the scale that the IMU gives the scene."""

import numpy as np

from vio_gtsam._diagnosis.finding import Finding
from vio_gtsam._estimator.results import Landmarks
from vio_gtsam._geometry import inverse, moved
from vio_gtsam.sensors import Rig, TrackedFrame

CHECK = "depth unit"
_FEWEST_POINTS, _FEWEST_FRAMES = 8, 4
_WRONG_FACTOR, _USUAL_MARGIN = 1.15, 1.15
_USUAL_FACTORS = np.array([1e-3, 0.01, 0.1, 0.2, 0.25, 0.5, 1e3 / 256, 2, 10, 100, 1e3])


def depth_ratio(
    frame: TrackedFrame, rig: Rig, T_world_body: np.ndarray, landmarks: Landmarks
) -> float:
    """The landmarks' median depth over the measured one, or NaN if too few have both."""
    if frame.depth_m is None:
        return np.nan
    ratios = [np.empty(0)]
    for index, camera in enumerate(rig.cameras):
        own = np.flatnonzero((frame.camera == index) & (frame.depth_m > 0))
        _, seen, known = np.intersect1d(
            frame.track_id[own], landmarks.track_id, return_indices=True
        )
        p_cam = moved(inverse(T_world_body @ camera.T_body_cam), landmarks.p_world_m[known])
        ratios.append(p_cam[:, 2] / frame.depth_m[own[seen]])
    every = np.concatenate(ratios)
    return float(np.median(every)) if len(every) >= _FEWEST_POINTS else np.nan


def unit_findings(ratios: list[float], unit_m: float | None) -> list[Finding]:
    """`ratios` are from a run that was not given the depths, and `unit_m` is the setting."""
    known = [ratio for ratio in ratios if ratio > 0]
    if len(known) < _FEWEST_FRAMES:
        return []
    low, factor, high = np.quantile(known, [0.2, 0.5, 0.8])
    evidence = f"By the IMU, the scene is {factor:.3g} times as far as the depth images say."
    if low < _WRONG_FACTOR and high > 1 / _WRONG_FACTOR:
        return [Finding("ok", CHECK, evidence)]
    off = np.abs(np.log(_USUAL_FACTORS / factor))
    factor = _USUAL_FACTORS[off.argmin()] if off.min() < np.log(_USUAL_MARGIN) else factor
    remedy = (
        f"Set depth.unit_m: {unit_m * factor:.3g}."
        if unit_m
        else f"Set depth.unit_m: {factor / 1e3:.3g}, or {factor:.3g} for floating-point images."
    )
    return [Finding("error", CHECK, evidence, remedy)]
