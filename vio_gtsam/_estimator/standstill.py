"""Zero-velocity updates."""

from collections import deque

import gtsam
import numpy as np

from vio_gtsam._config.estimator import ZeroVelocitySettings
from vio_gtsam._estimator.frames import Frame, flow_rad
from vio_gtsam._factors.priors import velocity_prior

_GATE_CHI2 = 16.3  # 99.9 % with three degrees of freedom
_MIN_SPAN_S = 0.35  # over a shorter time slow motion hides in the noise


def zero_velocity(keyframe: int, settings: ZeroVelocitySettings) -> gtsam.NonlinearFactor:
    return velocity_prior(keyframe, np.zeros(3), settings.sigma_m_s)


def largest_flow_px(frames: list[Frame], focal_px: float) -> float:
    """From each of some frames to the last of them."""
    return focal_px * max(flow_rad(frame, frames[-1]) for frame in frames[:-1])


class Standstill:
    """Judges the state before the newest, since the first instants of a motion do not show yet.

    The camera decides, so vibration from running rotors does no harm.
    """

    def __init__(self, settings: ZeroVelocitySettings, focal_px: float, newest: Frame) -> None:
        self._settings, self._focal_px = settings, focal_px
        self._frames = deque([newest], maxlen=16)

    def stood_still(self, newest: Frame, v: np.ndarray, v_covariance: np.ndarray) -> bool:
        """Given the velocity before `newest`, which vetoes: a far scene hides real motion."""
        self._frames.append(newest)
        spread = v_covariance + self._settings.sigma_m_s**2 * np.eye(3)
        if not self._settings.enabled or v @ np.linalg.solve(spread, v) > _GATE_CHI2:
            return False
        *older, judged, _ = self._frames
        old_enough = [f for f in older if (newest.t_ns - f.t_ns) * 1e-9 >= _MIN_SPAN_S]
        if not old_enough:
            return False
        flow_px = largest_flow_px([old_enough[-1], judged, newest], self._focal_px)
        return flow_px < self._settings.max_flow_px
