"""A receiver's errors: a white part, and one that lasts for tens of seconds.

Stated sigmas are often far too small. The white part shows in how fixes scatter about the
odometry. The lasting part hardly shows at all. It is taken to be larger than the white one, and to
wander the more slowly the smoother the fixes are.
"""

import math
from collections import deque
from collections.abc import Sequence

import numpy as np

from vio_gtsam._geometry import median, unit
from vio_gtsam.sensors import GnssFix

EPOCH_S = 2.0  # for which the lasting part counts as constant
_CORRELATION_S = 50.0, 200.0  # of that Gauss-Markov process: the least, and the most
_MOST_HASTE = 4.0
_HEIGHT_SHARE = 0.3  # of that time: even a smooth height wanders by several of its sigmas
_WHITE_S = 0.5  # fixes within this time share their white error
_USUAL_WHITE_SHARE, _LEAST_WHITE_SHARE = 0.3, 0.05  # of the stated sigma
# Scatter beyond this share is of reflections, which lengthen ranges and so mostly last.
_MOST_WHITE_SHARE, _LASTING_OVER_WHITE = 0.5, 5.0
_LEAST_LASTING_SHARES = np.array([1.0, 1.0, 1.5])
_LEAST_SIGMA_M, _NO_HEIGHT_SIGMA_M, _STAMP_JITTER_S = 0.01, 1e4, 0.003
_REMEMBERED, _ENOUGH, _FIRST_GUESSES = 30, 8, 2
_LONGEST_STEP_S = 2.6  # over a longer one, the odometry's own drift hides the white part
_MEDIAN_SIGMAS = 0.6745
_SEEN_SIGMAS, _SEEN_MEMORY, _MOST_UNSEEN_SHARE = 1.5, 0.99, 2.0
_DOUBTFUL_INFLATION, _DOUBTFUL_M = 1.3, 0.5
_OTHER_QUALITY = 2.5  # a sigma that changes by this factor is of another kind of fix


def stated_sigmas_m(fix: GnssFix) -> np.ndarray:
    sigmas_m = [max(math.sqrt(each), _LEAST_SIGMA_M) for each in fix.covariance_enu.diagonal()]
    return np.array([*sigmas_m[:2], _NO_HEIGHT_SIGMA_M] if math.isnan(fix.altitude_m) else sigmas_m)


class ReceiverErrors:
    """Sigmas are (..., 3), in east, north and up."""

    def __init__(self) -> None:
        self._bends: deque[np.ndarray] = deque(maxlen=_REMEMBERED)  # in stated sigmas
        self._white_shares = np.full(3, _USUAL_WHITE_SHARE)
        self._seen_shares = _LEAST_LASTING_SHARES  # by the largest recent lasting error
        self._has_been_honest = False  # for a while, its fixes were as good as it said
        self._derive()

    def is_doubted(self, stated_m: np.ndarray) -> bool:
        """Centimetres beyond an RTK fix's sigma are the odometry's own fault."""
        excess_m = (self.inflation[0] - _DOUBTFUL_INFLATION) * stated_m[0]
        return not self._has_been_honest and excess_m > _DOUBTFUL_M

    @property
    def is_learnt(self) -> bool:
        return len(self._bends) >= _ENOUGH

    def white_m(self, stated_m: np.ndarray, speed_m_s: float) -> np.ndarray:
        least_m = np.hypot(_LEAST_SIGMA_M, _STAMP_JITTER_S * speed_m_s)
        return np.hypot(self._white_shares * stated_m, least_m)

    def lasting_m(self, stated_m: np.ndarray) -> np.ndarray:
        """It is alike in every level direction."""
        return self.inflation * np.maximum(stated_m, stated_m[..., [1, 0, 2]])

    def factor_sigmas_m(self, fixes: Sequence[GnssFix], speed_m_s: float) -> np.ndarray:
        """(n, 3). Ten fixes a second are not ten times the information."""
        stated_m, span_s = np.array([*map(stated_sigmas_m, fixes)]), _times_s(fixes)[-1]
        crowding = max(_WHITE_S * (len(fixes) - 1) / max(span_s, 1e-3), 1.0)
        within_epoch_m = self.lasting_m(stated_m) * np.sqrt(EPOCH_S / self._correlation_s / 3)
        return np.hypot(self.white_m(stated_m, speed_m_s), within_epoch_m) * np.sqrt(crowding)

    def level_covariance(self, fixes: Sequence[GnssFix]) -> np.ndarray:
        """(n, n) of the errors of some fixes, to the east or to the north."""
        t_s, stated_m = _times_s(fixes), np.array([*map(stated_sigmas_m, fixes)])
        lasting_m, white_m = self.lasting_m(stated_m)[:, 0], self.white_m(stated_m, 0.0)[:, 0]
        correlation = np.exp(-np.abs(t_s[:, None] - t_s) / self._correlation_s[0])
        return np.outer(lasting_m, lasting_m) * correlation + np.diag(white_m**2)

    def carried_over(
        self, before_m: np.ndarray, after_m: np.ndarray, elapsed_s: np.ndarray | float
    ) -> tuple[np.ndarray, np.ndarray]:
        """The share of a lasting error that is kept, and the sigma of what is added.

        A receiver that gets much worse keeps its errors and adds more. One that gets much better,
        as when RTK sets in, sheds them.
        """
        growth = np.where(is_other_quality(before_m, after_m), after_m / before_m, 1.0)
        lasted = np.exp(-np.maximum(elapsed_s, 0.1)[..., None] / self._correlation_s)
        correlation = lasted * np.minimum(growth, 1 / growth)
        return correlation * growth, after_m * np.sqrt(1 - correlation**2)

    def learn_white(self, fixes: Sequence[GnssFix], errors_m: np.ndarray, anew: bool) -> None:
        """From how the errors (n, 3) of successive fixes bend.

        A wrong speed or heading does not bend them, and a burst does so only at its ends.
        """
        if anew:
            self._bends.clear()
        stated_m, step_s = np.array([*map(stated_sigmas_m, fixes)]), np.diff(_times_s(fixes))
        for i in np.flatnonzero(np.maximum(step_s[:-1], step_s[1:]) < _LONGEST_STEP_S):
            share = step_s[i] / (step_s[i] + step_s[i + 1])
            stencil = unit(np.array([1 - share, -1.0, share]))
            self._bends.append(np.abs(stencil @ errors_m[i : i + 3]) / stated_m[i : i + 3].max(0))
        guesses = [np.full(3, _USUAL_WHITE_SHARE * _MEDIAN_SIGMAS)] * _FIRST_GUESSES
        seen = np.array([*guesses, *self._bends][-_REMEMBERED:]) / _MEDIAN_SIGMAS
        level, up = median(seen[:, :2]), median(seen[:, 2])
        self._white_shares = np.maximum([level, level, up], _LEAST_WHITE_SHARE)
        self._derive()
        self._has_been_honest |= len(self._bends) > _REMEMBERED // 2 and bool(
            self.inflation[0] == 1
        )

    def learn_lasting(self, error_m: np.ndarray, stated_m: np.ndarray, is_seen: bool) -> None:
        """From its latest estimate. Unless a camera has seen, the odometry may be at fault.
        Then the receiver takes only part of the blame, and its good past does not count."""
        self._has_been_honest &= is_seen
        shares = np.abs(error_m) / (_SEEN_SIGMAS * stated_m)
        shares[:2] = min(shares[:2].max(), np.inf if is_seen else _MOST_UNSEEN_SHARE)
        self._seen_shares = np.maximum(shares, _SEEN_MEMORY * self._seen_shares).clip(
            _LEAST_LASTING_SHARES
        )
        self._derive()

    def _derive(self) -> None:
        """The lasting part's `inflation` over the stated sigma, and for how long it lasts."""
        excess = self._white_shares - _MOST_WHITE_SHARE
        self.inflation = np.maximum(1 + _LASTING_OVER_WHITE * excess, self._seen_shares)
        smoothness = _USUAL_WHITE_SHARE / (self._seen_shares[0] ** 2 * self._white_shares[0])
        least_s, most_s = _CORRELATION_S
        least_s /= min(self.inflation[0], _MOST_HASTE)  # reflections pass with the buildings
        level_s = min(least_s * max(smoothness**2, 1.0), most_s)
        calmness = (_LEAST_LASTING_SHARES[2] / self._seen_shares[2]) ** 2
        height_s = _HEIGHT_SHARE * max(level_s * calmness, least_s)
        self._correlation_s = np.array([level_s, level_s, height_s])


def is_other_quality(before_m: np.ndarray, after_m: np.ndarray) -> np.ndarray:
    return np.abs(np.log(after_m / before_m)) > np.log(_OTHER_QUALITY)


def _times_s(fixes: Sequence[GnssFix]) -> np.ndarray:
    return np.array([fix.t_ns - fixes[0].t_ns for fix in fixes]) * 1e-9
