"""How far the four rows of a stretch may be off: the test for slip, and the road's roughness."""

import math

import numpy as np

from vio_gtsam._estimator.sensors.wheels.stretches import AHEAD, TURN, Stretches

_USUAL_S = 0.5  # the sigmas below are of a stretch this long
_LEAST_SIGMAS = np.array([2e-3, 2e-3, 2e-3, 2e-4])
_ROLLING_SIGMAS = np.hypot(_LEAST_SIGMAS, [3e-3, 0.0, 0.0, 2e-3])
_SIGMAS_PER_M = np.array([2e-3, 4e-3, 4e-3, 1e-4])
_SIGMAS_PER_RAD = np.array([0.02, 0.02, 0.0, 0.02])
_FIRST_LEVEL, _MEMORY = 3.0, 0.96
_LASTING = 2.0  # errors last for several stretches, so each counts as this much larger
_GATE_SIGMAS = 3.0
_UNSEEN_M_S, _UNSEEN_M_S2 = 0.1, 0.1  # by which an IMU on its own may err beyond its noise
_MISFIT_SHARE = 0.2  # of the way


class RoadNoise:
    def __init__(self) -> None:
        self._levels2 = np.full(4, _FIRST_LEVEL**2)  # of the errors, over the sigmas above
        self._rejected_s = np.zeros(4)  # for how long each row has been

    @property
    def misfit(self) -> str:
        is_off = np.sqrt(self._levels2) * _SIGMAS_PER_M > _LASTING * _MISFIT_SHARE
        if is_off[AHEAD]:
            return "The wheels' speed and the other sensors disagree"
        return "The rig does not move as a wheeled vehicle does" * bool(is_off[:TURN].any())

    def sigmas(
        self,
        stretches: Stretches,
        index: int,
        error: np.ndarray,
        is_measured: np.ndarray,
        predicted: np.ndarray | None,
        is_seen: bool,
    ) -> np.ndarray:
        """(4,) of one stretch; infinite for a row that fails the test, or says nothing.

        Its `error` is against the IMU's prediction, whose variances are `predicted`; a start has
        none. Unless a camera has seen the way, nothing tells the wheels' errors from the
        accelerometer's, and so only the turn's noise is learnt.
        """
        span_s = float(stretches.span_ns[index, 1] - stretches.span_ns[index, 0]) * 1e-9
        metres, radians = stretches.measured[index].tolist()
        is_rolling = metres != 0 or abs(radians) > 0
        usual2 = (
            ((_ROLLING_SIGMAS if is_rolling else _LEAST_SIGMAS) * span_s / _USUAL_S) ** 2
            + (_SIGMAS_PER_M * math.hypot(*stretches.rolled_m[index, 0])) ** 2
            + (_SIGMAS_PER_RAD * math.hypot(*stretches.turn_rad[index])) ** 2
        ) * (_USUAL_S / span_s)
        variance, passes = usual2 * (self._levels2 if is_rolling else 1.0), is_measured
        if predicted is not None:
            is_told_apart = np.array([is_seen, is_seen, is_seen, True])
            unseen_m = (_UNSEEN_M_S + _UNSEEN_M_S2 * self._rejected_s) * span_s * ~is_told_apart
            passes = is_measured & (
                error**2 < _GATE_SIGMAS**2 * (variance + predicted + unseen_m**2)
            )
            # A rejected row raises the level a little, so that none is locked out for good.
            own2 = np.where(passes, error**2 - predicted, variance)
            change = np.maximum(_LASTING**2 * own2 / usual2, 1.0) - self._levels2
            self._levels2 += (1 - _MEMORY) * change * (is_measured & is_told_apart & is_rolling)
            self._rejected_s = (self._rejected_s + span_s) * (is_measured & ~passes)
        return np.where(passes, np.sqrt(variance), np.inf)
