"""What a rig may have done while its IMU sent nothing."""

from collections import deque
from dataclasses import replace

import numpy as np

from vio_gtsam._estimator.graph.measurements import ImuSteps

# Of the gyro and the accelerometer: vibration, then a steady change of the rates.
_UNSEEN_ERRORS, _UNSEEN_RATES = np.array([0.05, 1.0]), np.array([3.0, 10.0])
_UNSEEN_GROWTH_S = 0.3  # motion changes within about this time, so errors last no longer
_SEGMENTS, _FEWEST_SEGMENTS = 100, 10
_LEAST_SHARE = 0.1  # of the vibration; even a vehicle that has stood still may move off


def unseen_variances(age_s: float, most_errors: np.ndarray | float = np.inf) -> np.ndarray:
    """(..., 2) in a gap. An error e that lasts for a time t adds white noise of density² 2·e²·t."""
    growth_s = min(age_s, _UNSEEN_GROWTH_S)
    return 2 * np.minimum(_UNSEEN_ERRORS + _UNSEEN_RATES * growth_s, most_errors) ** 2 * growth_s


class Habits:
    """A vehicle does nothing in a gap that it has not done lately. Other rigs may."""

    def __init__(self, is_vehicle: bool) -> None:
        self._moments: deque[np.ndarray] = deque(maxlen=_SEGMENTS * is_vehicle)

    @property
    def are_known(self) -> bool:
        return len(self._moments) >= _FEWEST_SEGMENTS

    def add(self, readings: np.ndarray) -> None:
        """(n, 6) from one keyframe to the next."""
        if self._moments.maxlen:
            self._moments.append(np.array([readings.mean(0), readings.var(0)]))

    def errors(self) -> np.ndarray:
        """(3, 2) of each axis of the gyro and the accelerometer."""
        means = np.array(self._moments)[:, 0]
        return _LEAST_SHARE * _UNSEEN_ERRORS + means.std(0).reshape(2, 3).T

    def bridged(self, steps: ImuSteps) -> ImuSteps:
        """A turn lasts through a gap, but the last jolt before it does not."""
        if steps.gap_age_s is None or not self.are_known:
            return steps
        means, variances = np.swapaxes(self._moments, 0, 1)
        passing = variances.mean(0) / (variances.mean(0) + means.var(0) + 1e-12)
        readings = np.hstack([steps.gyro_rad_s, steps.accel_m_s2])
        readings -= passing * (readings - means.mean(0)) * (steps.gap_age_s > 0)[:, None]
        return replace(steps, gyro_rad_s=readings[:, :3], accel_m_s2=readings[:, 3:])
