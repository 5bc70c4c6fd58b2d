"""Fits the gyro to the rotation seen by the camera: camera = gain · remap · gyro(t + delay) + bias.

Both are mean rates over short spans, in the body frame as the calibration states it. The gyro is
the regressor because it is by far the less noisy.
"""

from dataclasses import dataclass

import numpy as np

from vio_gtsam._geometry import nearest_rotation, skew, transposed

# A deviation counts only by what is left of it after this many sigmas.
MARGIN_SIGMAS = 3.0

_DELAY_STEP_S = 0.01
_FINE_STEPS = 20  # to each coarse one
_REWEIGHTINGS = 4
_OUTLIER_MEDIANS = 2.5
# What the model leaves out, such as coning and lens errors, as a share of the rotation.
_MISFIT_FLOOR = 0.01
_TINY = 1e-18


class RunningIntegral:
    """Means of a sampled vector signal over any spans."""

    def __init__(self, t_s: np.ndarray, values: np.ndarray) -> None:
        areas = (values[1:] + values[:-1]) / 2 * np.diff(t_s)[:, None]
        self._t_s = t_s
        self._integral = np.vstack([np.zeros(3), areas.cumsum(0)]).T.copy()

    def mean(self, spans_s: np.ndarray) -> np.ndarray:
        """(..., 2) -> (..., 3). The signal counts as zero where it was not sampled."""
        ends = np.stack([np.interp(spans_s, self._t_s, axis) for axis in self._integral], axis=-1)
        return (ends[..., 1, :] - ends[..., 0, :]) / np.diff(spans_s)


@dataclass(frozen=True)
class GyroAlignment:
    """The best fit, and the weighted, centred rates against which other explanations are tried."""

    delay_s: float
    gain: float
    remap: np.ndarray  # (3, 3) orthogonal, and maybe a reflection
    camera: np.ndarray  # (n, 3)
    gyro: np.ndarray  # (n, 3) at the delay
    gyro_slope: np.ndarray  # (n, 3) by the delay

    @property
    def turning_rad_s(self) -> float:
        """The RMS of the camera's rates. A steady turn does not count: it looks like a bias."""
        return float(np.linalg.norm(self.camera))

    @property
    def misfit_rad_s(self) -> float:
        return float(self.misfits_rad_s(self.remap))

    @property
    def rotation(self) -> np.ndarray:
        """The best remap that is no reflection."""
        return nearest_rotation(self.camera.T @ self.gyro)

    def misfits_rad_s(self, remaps: np.ndarray) -> np.ndarray:
        """The RMS error under other remaps (..., 3, 3), each free to adjust the delay a little."""
        errors = self.camera - self.gain * self.gyro @ transposed(remaps)
        slope = self.gyro_slope @ transposed(remaps)
        explained = _dot(errors, slope) ** 2 / (_dot(slope, slope) + _TINY)
        floor = (_MISFIT_FLOOR * self.turning_rad_s) ** 2
        return np.sqrt(_dot(errors, errors) - explained + floor + _TINY)

    def sigmas(self) -> tuple[float, float, float]:
        """Of the remap about its worst axis (rad), of the gain (relative) and of the delay (s)."""
        fitted, slope = (self.gain * rates @ self.remap.T for rates in (self.gyro, self.gyro_slope))
        jacobian = np.dstack([skew(fitted), fitted, slope]).reshape(-1, 5)
        # The errors of neighbouring spans and of the three axes are alike, so a span counts once.
        variance = self.misfit_rad_s**2 / len(fitted)
        information = jacobian.T @ jacobian / variance
        # Ignorance (1 rad, 100%, 1 s) bounds what the motion leaves undetermined.
        covariance = np.linalg.inv(information + np.eye(5))
        rotation = np.linalg.eigvalsh(covariance[:3, :3])[-1]
        return np.sqrt(rotation), np.sqrt(covariance[3, 3]), np.sqrt(covariance[4, 4])


def align(
    gyro: RunningIntegral, spans_s: np.ndarray, camera_rad_s: np.ndarray, reach_s: float
) -> GyroAlignment:
    """Search the delays within `reach_s`, for spans (n, 2) and the camera's rates (n, 3)."""
    delay_s, step_s = 0.0, _DELAY_STEP_S
    for _ in range(2):  # coarse, then fine
        delays_s = delay_s + np.arange(-reach_s, reach_s + step_s / 2, step_s)
        rates = gyro.mean(spans_s + delays_s[:, None, None])
        gains, remaps, weights, costs = _robust_fits(rates, camera_rad_s)
        best = costs.argmin()
        delay_s, reach_s, step_s = float(delays_s[best]), step_s, step_s / _FINE_STEPS

    slope = (gyro.mean(spans_s + delay_s + step_s) - rates[best]) / step_s
    tables = (_centred(table, weights[best]) for table in (camera_rad_s, rates[best], slope))
    root_weights = np.sqrt(weights[best])[:, None]
    return GyroAlignment(
        delay_s, float(gains[best]), remaps[best], *(table * root_weights for table in tables)
    )


def best_delay(
    gyro: RunningIntegral,
    spans_s: np.ndarray,
    camera_rad_s: np.ndarray,
    reach_s: float,
    present_s: float,
) -> tuple[float, float]:
    """Where axes and scale are known: the delay, and its log-likelihood over the present one's."""
    delays_s = np.append(np.arange(-reach_s, reach_s, _DELAY_STEP_S / 4), present_s)
    errors = camera_rad_s - gyro.mean(spans_s + delays_s[:, None, None])
    squares = ((errors - np.median(errors, axis=1, keepdims=True)) ** 2).sum(-1)
    costs = np.log(squares + np.median(squares, axis=1).min() + _TINY).sum(1)
    return float(delays_s[costs.argmin()]), float(costs[-1] - costs.min())


def _robust_fits(gyro: np.ndarray, camera: np.ndarray) -> tuple[np.ndarray, ...]:
    """Procrustes for each delay's rates (delays, n, 3): gains, remaps, weights and costs."""
    weights = np.full(gyro.shape[:2], 1 / len(camera))
    for _ in range(_REWEIGHTINGS):
        source, target = _centred(gyro, weights), _centred(camera, weights)
        weighted = source * weights[..., None]
        U, strengths, Vt = np.linalg.svd(transposed(target) @ weighted)
        gains, remaps = strengths.sum(-1) / (_dot(weighted, source) + _TINY), U @ Vt
        errors = target - gains[:, None, None] * source @ transposed(remaps)
        squares = (errors * errors).sum(-1) + _TINY
        scales = _OUTLIER_MEDIANS**2 * np.median(squares, axis=-1, keepdims=True)
        weights = 1 / (1 + squares / scales) ** 2
        weights /= weights.sum(-1, keepdims=True)
    return gains, remaps, weights, np.log(squares + scales.min()).mean(-1)


def _centred(rates: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return rates - weights[..., None, :] @ rates


def _dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return (a * b).sum((-1, -2))
