"""Single figures for how well a window is determined."""

import numpy as np

from vio_gtsam._estimator.window import Window

_SHORT_PATH_M = 0.25  # a shorter path may be judged as if it were this long


def largest_sigma(covariance: np.ndarray) -> float:
    return float(np.sqrt(np.linalg.eigvalsh(covariance)[-1]))


def scale_sigma(window: Window, pose_covariance: np.ndarray, forgive_short: bool = True) -> float:
    """The newest position's sigma, given the oldest, over the extent of the window's path."""
    p = np.array([window.motion(slot).position() for slot in range(len(window.keyframes))])
    extent_m = float(np.linalg.norm(np.ptp(p, axis=0)))
    return largest_sigma(pose_covariance[3:, 3:]) / max(
        extent_m, _SHORT_PATH_M * forgive_short, 1e-9
    )


def tilt_sigma_rad(window: Window, pose_covariance: np.ndarray) -> float:
    level_axes = window.motion(-1).attitude().matrix()[:2]
    return largest_sigma(level_axes @ pose_covariance[:3, :3] @ level_axes.T)
