"""Where one camera's point can lie in another, on a rig that may have been measured by ruler."""

import numpy as np

from vio_gtsam._geometry import median, skew, unit
from vio_gtsam._jit import kernel

MAX_MISALIGNMENT_RAD = np.radians(2.5)
_FEWEST_MATCHES = 12
_FIRST_FIT_STEPS = 10
_MIN_GATE_PX, _GATE_OVER_MEDIAN = 1.5, 4.0
_STIFFNESS = np.diag([1e-2] * 3 + [1e-4] * 3)  # of each step, against one match


class EpipolarGeometry:
    """Of two cameras. Bearings are unit vectors in the body's axes.

    A point along `ray` in the first lies along ray + parallax · baseline + error · normal in the
    second, where the parallax is the baseline's length over the distance, and the normal is the
    epipolar plane's. The error is linear in a small turn between the cameras and a small change of
    the baseline. Both are learnt from the matches, as far as they show.
    """

    def __init__(self, baseline_m: np.ndarray, focal_px: float) -> None:
        """`baseline_m` points from the second camera to the first."""
        self._baseline, self._focal_px = unit(baseline_m + 1e-12), focal_px
        self._turn_and_shift = np.zeros(6)
        self.is_aligned = False  # enough matches agree to have shown the error

    def curves(
        self, rays: np.ndarray, parallax: np.ndarray, aside_rad: np.ndarray, sign: int
    ) -> np.ndarray:
        """(n, m, k, 3): the other camera's rays at each parallax (m,), and each angle (k,) aside.

        `sign` is 1 for rays (n, 3) of the first camera, and -1 for those of the second.
        """
        normal = unit(rays @ skew(self._baseline).T)
        turned = (rays @ skew(self._turn_and_shift[:3]).T * normal).sum(1)
        error = turned[:, None] + np.outer(normal @ self._turn_and_shift[3:], parallax)
        along = rays[:, None] + sign * parallax[:, None] * self._baseline
        aside = sign * error[..., None] + aside_rad
        return along[:, :, None] + aside[..., None] * normal[:, None, None]

    def agree(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """(n,): which pairs of bearings (n, 3) are of one point. It learns from them, too."""
        error_rad, jacobian = _errors(first, second, self._baseline)
        miss_rad = error_rad - jacobian @ self._turn_and_shift
        if len(first) < _FEWEST_MATCHES:
            self.is_aligned = False
            return np.abs(miss_rad) < MAX_MISALIGNMENT_RAD
        least_rad = _MIN_GATE_PX / self._focal_px
        for _ in range(1 if self.is_aligned else _FIRST_FIT_STEPS):
            scale_rad = max(median(np.abs(miss_rad)), least_rad / _GATE_OVER_MEDIAN)
            weighted = jacobian.T / (1 + (miss_rad / scale_rad) ** 2)  # Cauchy's
            step = np.linalg.solve(weighted @ jacobian + _STIFFNESS, weighted @ miss_rad)
            self._turn_and_shift += step
            miss_rad = miss_rad - jacobian @ step
        usual_rad = median(np.abs(miss_rad))
        self.is_aligned = usual_rad < least_rad
        if not self.is_aligned:  # chance matches have taught it nothing
            self._turn_and_shift[:] = 0
        return np.abs(miss_rad) < max(least_rad, _GATE_OVER_MEDIAN * min(usual_rad, least_rad))


@kernel
def _errors(ray: np.ndarray, seen: np.ndarray, baseline: np.ndarray) -> tuple:
    """The errors (n,) of bearings (n, 3), and their Jacobian (n, 6). Zero where they have none."""
    error_rad, jacobian = np.zeros(len(ray)), np.zeros((len(ray), 6))
    for i in range(len(ray)):
        between = ray_along = seen_along = 0.0
        for x in range(3):
            between += ray[i, x] * seen[i, x]
            ray_along += ray[i, x] * baseline[x]
            seen_along += seen[i, x] * baseline[x]
        parallax = (seen_along * between - ray_along) / (1 - seen_along**2)
        sine = np.sqrt(1 - ray_along**2)
        if not np.isfinite(parallax / sine):
            continue
        for x, y, z in ((0, 1, 2), (1, 2, 0), (2, 0, 1)):
            normal = (baseline[y] * ray[i, z] - baseline[z] * ray[i, y]) / sine
            error_rad[i] += seen[i, x] * normal
            jacobian[i, x] = (baseline[x] - ray_along * ray[i, x]) / sine  # ray × normal
            jacobian[i, 3 + x] = parallax * normal
    return error_rad, jacobian
