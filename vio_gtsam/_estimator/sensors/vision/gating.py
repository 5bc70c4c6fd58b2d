"""Which observations to believe, and how much, judged by their errors."""

import numpy as np

from vio_gtsam._config.estimator import LandmarkSettings
from vio_gtsam._geometry import median

MIN_OBSERVATIONS = 3
MEDIAN_CHI = 1.177  # of a two-dimensional unit Gaussian
_MIN_INLIER_SHARE = 0.6
_TRACK_GATE_SIGMAS = 3.3
_PRIOR_FREEDOM = 12.0  # a track's own errors outweigh the typical noise beyond this many
_NOISE_FLOOR = 0.1  # in sigmas; no track counts as better than this


class Gate:
    """Tests N observations one by one, and then L tracks as wholes.

    `track` (N,) says whose each error is; `fitted` (L,) which landmarks were fitted to them.
    """

    def __init__(
        self, chi: np.ndarray, track: np.ndarray, fitted: np.ndarray, settings: LandmarkSettings
    ) -> None:
        self._chi, self._track, self._huber = chi, track, settings.huber_sigmas
        self.inlier = chi < settings.gate_sigmas
        length = np.bincount(track, minlength=len(fitted))
        inliers = np.bincount(track, self.inlier, len(fitted))
        self._chi2 = np.bincount(track, np.where(self.inlier, chi * chi, 0.0), len(fitted))
        self._freedom = np.maximum(2 * inliers - 3 * fitted, 1)
        needed = needed_observations(fitted)
        self.testable = length >= needed
        mostly_inliers = inliers >= np.maximum(_MIN_INLIER_SHARE * length, needed)
        self.passed = mostly_inliers & (self._chi2 < _chi2_bound(self._freedom))

    def sqrt_weight(self) -> np.ndarray:
        """(N,) Huber's weight, times that of the track: real tracks differ widely in quality."""
        huber = np.where(self.inlier, self._huber / np.maximum(self._chi, self._huber), 0.0)
        if not self.passed.any():
            return np.sqrt(huber)
        own = self._chi2 / self._freedom + _NOISE_FLOOR**2
        typical = median(own[self.passed])
        variance = (_PRIOR_FREEDOM * typical + self._freedom * own) / (
            _PRIOR_FREEDOM + self._freedom
        )
        return np.sqrt(huber * (typical / variance)[self._track])


def needed_observations(fitted: np.ndarray) -> np.ndarray:
    """(L,) for a track to be judged. One is enough if its landmark was not fitted to them."""
    return np.where(fitted, MIN_OBSERVATIONS, 1)


def _chi2_bound(freedom: np.ndarray) -> np.ndarray:
    """By Wilson and Hilferty's cube-root approximation."""
    spread = 2 / (9 * freedom)
    return freedom * (1 - spread + _TRACK_GATE_SIGMAS * np.sqrt(spread)) ** 3


def jitter(errors: np.ndarray, track: np.ndarray, source: np.ndarray) -> float:
    """The noise in sigmas, from how errors (N, 2) change along tracks. Wrong poses hardly show.

    Only observations of one `source` (N,) are compared, and none of a negative one.
    """
    if source.any():
        order = source.astype(np.int16).argsort(kind="stable")[np.count_nonzero(source < 0) :]
        errors, track = errors.take(order, axis=0), (track * (source.max() + 1) + source)[order]
    change = errors[1:] - errors[:-1]
    chi2 = (change[:, 0] ** 2 + change[:, 1] ** 2)[track[1:] == track[:-1]]
    return np.sqrt(median(chi2) / 2) / MEDIAN_CHI if len(chi2) else 0.0
