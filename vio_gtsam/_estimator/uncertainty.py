"""Single figures for how well a window is determined."""

import numpy as np

from vio_gtsam._estimator.window import Window

_HARMLESS_SIGMA_M = 0.25  # a path shorter than this is judged as if it were this long


def largest_sigma(covariance: np.ndarray) -> float:
    return float(np.sqrt(np.linalg.eigvalsh(covariance)[-1]))


def scale_sigma(window: Window, pose_covariance: np.ndarray) -> float:
    """The newest position's sigma, given the oldest, over the distance between the two."""
    distance_m = np.linalg.norm(window.motion(-1).position() - window.motion(0).position())
    return largest_sigma(pose_covariance[3:, 3:]) / max(float(distance_m), _HARMLESS_SIGMA_M)


def tilt_sigma_rad(window: Window, pose_covariance: np.ndarray) -> float:
    level_axes = window.motion(-1).attitude().matrix()[:2]
    return largest_sigma(level_axes @ pose_covariance[:3, :3] @ level_axes.T)
