"""A receiver's fixes: the antenna's true place, an error that wanders, and white noise."""

from itertools import accumulate

import numpy as np

from vio_gtsam._config.simulation import SimulatedGnssSettings
from vio_gtsam._simulation.earth import Earth
from vio_gtsam._simulation.motion import sample_times_s
from vio_gtsam._simulation.scene import within
from vio_gtsam.sensors import GnssFix

_SIGMA_FACTORS_ENU = np.array([1.0, 1.0, 2.0])  # every satellite is above the receiver
_WHITE_SHARE = 0.1  # of the variance


def read_fixes(
    earth: Earth,
    first_ns: int,
    duration_s: float,
    settings: SimulatedGnssSettings,
    rng: np.random.Generator,
) -> tuple[GnssFix, ...]:
    """`first_ns` is the IMU's stamp at the motion's time zero."""
    t_s = sample_times_s(duration_s, settings.rate_hz)
    sigma_m = settings.sigma_m * _SIGMA_FACTORS_ENU
    body, errors_m = earth.path(t_s), sigma_m * _unit_errors(len(t_s), settings, rng)
    fixed = body.shifted(body.R_enu_body @ settings.antenna_m + errors_m)
    covariance_enu = np.diag(sigma_m**2)
    return tuple(
        GnssFix(first_ns + round((at_s + settings.delay_s) * 1e9), north, east, up, covariance_enu)
        for at_s, (north, east, up) in zip(t_s.tolist(), fixed.geodetic.tolist(), strict=True)
        if not within(settings.outage_s, at_s)
    )


def _unit_errors(
    count: int, settings: SimulatedGnssSettings, rng: np.random.Generator
) -> np.ndarray:
    """(count, 3) of unit variance: a first-order Gauss-Markov process, and white noise."""
    kicks, white = rng.standard_normal((count, 2, 3)).swapaxes(0, 1)
    kept = np.exp(-1 / (settings.rate_hz * settings.correlation_s))
    slow = list(accumulate(kicks, lambda error, kick: kept * error + np.sqrt(1 - kept**2) * kick))
    return np.sqrt(1 - _WHITE_SHARE) * np.array(slow) + np.sqrt(_WHITE_SHARE) * white
