"""A first guess of a lens: that with which the gyro's turns obey the epipolar constraint."""

from dataclasses import replace

import numpy as np
from scipy.optimize import least_squares

from vio_gtsam._estimator.turns.camera import epipolar_errors
from vio_gtsam._estimator.turns.gyro import RunningIntegral
from vio_gtsam._geometry import exp_so3, transposed
from vio_gtsam.cameras import Equidistant, RadialTangential
from vio_gtsam.cameras._resolution import reduction_factor

PlainLens = RadialTangential | Equidistant
# The unknowns, each with a weak prior: the logarithm of a factor on the focal length, the first
# distortion number, the delay, the camera's rotation and the gyro's bias.
_SIGMAS = np.array([1.0, 0.2, 0.02, *[0.2] * 3, *[0.02] * 3])
_NOISE_PX = 1.0
_MAX_STEPS, _TOLERANCE = 15, 1e-3


def fitted_lens(
    lens: PlainLens,
    R_body_cam: np.ndarray,
    gyro: RunningIntegral,
    spans_s: np.ndarray,
    uv_px: np.ndarray,
) -> tuple[PlainLens, np.ndarray]:
    """A better lens and rotation, from the pixels (n, 2, tracks, 2) at the ends of spans (n, 2)."""

    def camera(unknowns: np.ndarray) -> tuple[PlainLens, np.ndarray]:
        focal_px, k1 = float(lens.fx * np.exp(unknowns[0])), float(unknowns[1])
        # Barrel distortion alone would fold back inside the image. A real lens's does not.
        distortion = k1, k1**2 if isinstance(lens, RadialTangential) else 0.0, 0.0, 0.0
        model = replace(lens, fx=focal_px, fy=focal_px, distortion=distortion)
        return model, R_body_cam @ exp_so3(unknowns[3:6])

    def errors(in_sigmas: np.ndarray) -> np.ndarray:
        unknowns = in_sigmas * _SIGMAS
        model, R = camera(unknowns)
        bearings = np.nan_to_num(model.unproject(uv_px.reshape(-1, 2)))
        first, second = bearings.reshape(*uv_px.shape[:-1], 3).swapaxes(0, 1)
        turns = (gyro.mean(spans_s + unknowns[2]) - unknowns[6:]) * np.diff(spans_s) @ R
        noise_rad = _NOISE_PX * reduction_factor(model.size_px) / model.focal_px
        errors_rad = epipolar_errors(first, second @ transposed(exp_so3(turns)), noise_rad)
        return np.append(errors_rad / noise_rad, in_sigmas)

    start = np.zeros(len(_SIGMAS))
    found = least_squares(errors, start, loss="soft_l1", max_nfev=_MAX_STEPS, ftol=_TOLERANCE)
    return camera(found.x * _SIGMAS)
