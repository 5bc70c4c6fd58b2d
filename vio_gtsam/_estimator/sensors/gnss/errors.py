"""A receiver's errors: a white part, and one that lasts for tens of seconds.

Stated sigmas are often far too small. The white part shows in how fixes scatter about the
odometry. The lasting part hardly shows at all, so it is taken to be larger than the white one.
"""

from collections import deque
from collections.abc import Sequence

import numpy as np

from vio_gtsam._geometry import median
from vio_gtsam.sensors import GnssFix

_CORRELATION_S = 50.0  # of the lasting part, a Gauss-Markov process
_WHITE_S = 0.5  # fixes within this time share their white error
_FIRST_WHITE_SHARE, _LEAST_WHITE_SHARE = 0.4, 0.15  # of the stated sigma
_LASTING_OVER_WHITE = 2.5
_EPOCH_SHARE = 0.1  # of the lasting part: what it changes while it counts as constant
_LEAST_SIGMA_M, _NO_HEIGHT_SIGMA_M, _STAMP_JITTER_S = 0.01, 1e4, 0.003
_REMEMBERED, _FEWEST = 30, 3
_LONGEST_STEP_S = 2.6  # over a longer one, the odometry's own drift hides the white part
_MEDIAN_SIGMAS = 0.6745
_SEEN_SIGMAS, _SEEN_MEMORY = 1.5, 0.98


def stated_sigmas_m(fix: GnssFix) -> np.ndarray:
    sigmas_m = np.maximum(np.sqrt(fix.covariance_enu.diagonal()), _LEAST_SIGMA_M)
    if np.isnan(fix.altitude_m):
        sigmas_m[2] = _NO_HEIGHT_SIGMA_M
    return sigmas_m


class ReceiverErrors:
    """Sigmas are (..., 3), in east, north and up."""

    def __init__(self) -> None:
        self._changes: deque[np.ndarray] = deque(maxlen=_REMEMBERED)  # in stated sigmas
        self._white_shares = np.full(3, _FIRST_WHITE_SHARE)
        self._seen_shares = np.ones(3)  # by the largest recent lasting error

    def white_m(self, stated_m: np.ndarray, speed_m_s: float) -> np.ndarray:
        least_m = np.hypot(_LEAST_SIGMA_M, _STAMP_JITTER_S * speed_m_s)
        return np.hypot(self._white_shares * stated_m, least_m)

    def lasting_m(self, stated_m: np.ndarray) -> np.ndarray:
        return np.maximum(_LASTING_OVER_WHITE * self._white_shares, self._seen_shares) * stated_m

    def factor_sigmas_m(self, fixes: Sequence[GnssFix], speed_m_s: float) -> np.ndarray:
        """(n, 3). Ten fixes a second are not ten times the information."""
        stated_m, span_s = np.array([*map(stated_sigmas_m, fixes)]), _times_s(fixes)[-1]
        crowding = max(_WHITE_S * (len(fixes) - 1) / max(span_s, 1e-3), 1.0)
        within_epoch_m = _EPOCH_SHARE * self.lasting_m(stated_m)
        return np.hypot(self.white_m(stated_m, speed_m_s), within_epoch_m) * np.sqrt(crowding)

    def level_covariance(self, fixes: Sequence[GnssFix]) -> np.ndarray:
        """(n, n) of the errors of some fixes, to the east or to the north."""
        t_s, stated_m = _times_s(fixes), np.array([*map(stated_sigmas_m, fixes)])
        lasting_m, white_m = self.lasting_m(stated_m)[:, 0], self.white_m(stated_m, 0.0)[:, 0]
        correlation = np.exp(-np.abs(t_s[:, None] - t_s) / _CORRELATION_S)
        return np.outer(lasting_m, lasting_m) * correlation + np.diag(white_m**2)

    def learn_white(
        self,
        t_ns: np.ndarray,
        errors_m: np.ndarray,
        stated_m: np.ndarray,
        speed_sigma_m_s: float,
        is_all: bool = False,
    ) -> None:
        """From the errors (n, 3) of successive fixes. A burst changes them only twice."""
        if is_all:
            self._changes.clear()
        step_s = np.diff(t_ns)[:, None] * 1e-9
        variance = (np.diff(errors_m, axis=0) ** 2 - (speed_sigma_m_s * step_s) ** 2).clip(0) / 2
        changes = np.sqrt(variance) / np.maximum(stated_m[1:], stated_m[:-1])
        self._changes.extend(changes[step_s[:, 0] < _LONGEST_STEP_S])
        if len(self._changes) >= _FEWEST:
            seen = np.array(self._changes) / _MEDIAN_SIGMAS
            level, up = median(seen[:, :2]), median(seen[:, 2])
            self._white_shares = np.maximum([level, level, up], _LEAST_WHITE_SHARE)

    def learn_lasting(self, error_m: np.ndarray, stated_m: np.ndarray) -> None:
        """From its latest estimate."""
        shares = np.abs(error_m) / (_SEEN_SIGMAS * stated_m)
        shares[:2] = shares[:2].max()
        self._seen_shares = np.maximum(shares, _SEEN_MEMORY * self._seen_shares).clip(1.0)


def carried_over(
    before_m: np.ndarray, after_m: np.ndarray, elapsed_s: np.ndarray | float
) -> tuple[np.ndarray, np.ndarray]:
    """The share of a lasting error that is kept, and the sigma of what is added.

    A receiver that gets worse keeps its errors and adds more; one that gets better sheds them.
    """
    growth, lasted = after_m / before_m, np.exp(-np.maximum(elapsed_s, 0.1) / _CORRELATION_S)
    correlation = lasted[..., None] * np.minimum(growth, 1 / growth)
    return correlation * growth, after_m * np.sqrt(1 - correlation**2)


def _times_s(fixes: Sequence[GnssFix]) -> np.ndarray:
    return np.array([fix.t_ns - fixes[0].t_ns for fix in fixes]) * 1e-9
