"""How noisy the IMU is: what its stream shows, and what the residuals show beyond that."""

from collections.abc import Sequence

import gtsam
import numpy as np

from vio_gtsam._config.estimator import ImuSettings
from vio_gtsam._estimator.graph.measurements import ImuSteps
from vio_gtsam._estimator.sensors.imu.gaps import Habits, unseen_variances
from vio_gtsam._geometry import GRAVITY_M_S2
from vio_gtsam.sensors import ImuNoise

SHAKEN_ACCEL_DENSITY = 0.07  # m/s² per √Hz; about twice that of a well-mounted IMU on a drone
# Pairs are of the gyro and the accelerometer.
_LEAST_DENSITIES = np.array([5e-5, 5e-4])  # below these, other errors than the IMU's dominate
_USUAL_DENSITIES = np.array([[1e-4, 2e-3], [1e-3, 1.2e-2]])  # bounds on the first guess
_USUAL_WALKS = np.array([[1e-5, 1e-3], [1e-4, 5e-3]])
_PLAUSIBLE_DENSITIES = np.array([4e-4, 1.2e-2])  # even of an IMU whose stream looks quieter
_RESIDUAL_SHARE, _WHITE_SHARE = 0.25, 0.6
_LEAST_RANDOM_WALK = 1e-8  # a constant bias would make the covariance singular
_INTEGRATION_VARIANCE = 1e-10  # m²/s; keeps a few steps' covariance invertible
_BANDS_HZ = (30.0, 70.0), (12.0, 30.0)  # above most motion, and where only jolts reach
_FEWEST_SAMPLES = 8
_WHITE_MEMORY = 0.7
_FIRST_FREEDOM, _MEMORY = 6.0, 0.98  # of the residuals' evidence
_MAX_CHI2_RATIO = 16.0  # one segment may be an accident


def band_densities(t_ns: np.ndarray, readings: np.ndarray) -> np.ndarray:
    """(bands, 2) from readings (n, 6): the spectrum's median, which no rotor's tone raises."""
    period_s = (t_ns[-1] - t_ns[0]) * 1e-9 / (len(t_ns) - 1)
    taper, hertz = np.hanning(len(t_ns) + 2)[1:-1], np.fft.rfftfreq(len(t_ns), period_s)
    spectrum = np.fft.rfft((readings - readings.mean(0)) * taper[:, None], axis=0)
    power, densities = np.abs(spectrum) ** 2 * period_s / (taper @ taper), np.zeros((2, 2))
    for band, (low_hz, high_hz) in enumerate(_BANDS_HZ):
        inside = power[(hertz >= min(low_hz, 0.7 * hertz[-1])) & (hertz <= high_hz)]
        if len(inside):
            densities[band] = np.sort(inside.T.reshape(2, -1))[:, inside.size // 4]
    return np.sqrt(densities / np.log(2))


class ImuNoiseModel:
    """The densities that the preintegration uses, as GTSAM's parameters."""

    def __init__(
        self,
        stated: ImuNoise,
        settings: ImuSettings,
        is_vehicle: bool = False,
        has_cameras: bool = True,
    ) -> None:
        self.habits, self._has_cameras = Habits(is_vehicle), has_cameras
        self._is_estimated, self._rate_hz = settings.estimate_noise, stated.rate_hz
        densities = [stated.gyro_noise_density, stated.accel_noise_density]
        self._fitted = settings.noise_scale * np.array(densities)
        self._walks = np.maximum(
            [stated.gyro_random_walk, stated.accel_random_walk], _LEAST_RANDOM_WALK
        )
        if self._is_estimated:
            self._fitted = self._fitted.clip(*_USUAL_DENSITIES)
            self._walks = self._walks.clip(*_USUAL_WALKS)
        self._bands = np.zeros((2, 2))  # what the stream shows
        self._freedom, self._chi2_ratios = np.full(2, _FIRST_FREEDOM), np.ones(2)
        self.params = gtsam.PreintegrationCombinedParams.MakeSharedU(GRAVITY_M_S2)
        self.params.setBiasOmegaCovariance(self._walks[0] ** 2 * np.eye(3))
        self.params.setBiasAccCovariance(self._walks[1] ** 2 * np.eye(3))
        self.params.setIntegrationCovariance(_INTEGRATION_VARIANCE * np.eye(3))
        self.set_gap_age(0.0)

    @property
    def densities(self) -> np.ndarray:
        """The camera's own errors show in the residuals too, and real vibration in the stream."""
        if not self._is_estimated:
            return self._fitted
        white, jolts = self._bands
        if not self._has_cameras:
            return np.maximum(self._fitted, _WHITE_SHARE * white)
        # A flat spectrum means smooth motion and no filter, and then the stream's noise is all.
        by_jolts = (
            np.fmin(jolts**2 / white, _PLAUSIBLE_DENSITIES) if white.all() else _PLAUSIBLE_DENSITIES
        )
        plausible = np.minimum(self._fitted, np.maximum(white, by_jolts))
        return np.max([plausible, _RESIDUAL_SHARE * self._fitted, _WHITE_SHARE * white], 0)

    @property
    def strain(self) -> float:
        """The recent residuals' size over that which the noise explains, for both sensors."""
        return float(np.sqrt(np.sqrt(self._chi2_ratios.prod())))

    def as_estimated(self) -> ImuNoise | None:
        return self.in_use() if self._is_estimated else None

    def in_use(self) -> ImuNoise:
        (gyro, accel), (gyro_walk, accel_walk) = self.densities.tolist(), self._walks.tolist()
        return ImuNoise(gyro, accel, gyro_walk, accel_walk, self._rate_hz)

    def listen(self, segment: Sequence[ImuSteps]) -> None:
        """Follow the stream's white noise, at once if it rises."""
        if not self._is_estimated or any(steps.gap_age_s is not None for steps in segment):
            return
        t_ns, first = np.unique(
            np.concatenate([s.samples.t_ns for s in segment]), return_index=True
        )
        if len(t_ns) >= _FEWEST_SAMPLES:
            readings = np.vstack(
                [np.hstack([s.samples.gyro_rad_s, s.samples.accel_m_s2]) for s in segment]
            )
            self.habits.add(readings)
            bands = band_densities(t_ns, readings[first])
            settled = _WHITE_MEMORY * self._bands + (1 - _WHITE_MEMORY) * bands
            self._bands = np.where(bands > 2 * self._bands, bands, settled)
            self.set_gap_age(0.0)

    def learn(self, used: np.ndarray, chi2: np.ndarray, redundancy: np.ndarray) -> None:
        """From one factor's residuals, weighted by the densities `used` (variance components).

        A residual's expected χ² is its redundancy: the share of it that other measurements check.
        """
        if not self._is_estimated:
            return
        chi2 = np.minimum(chi2, _MAX_CHI2_RATIO * redundancy)
        remembered = _MEMORY * self._freedom
        self._freedom = remembered + redundancy
        variance = (remembered * self._fitted**2 + chi2 * used**2) / self._freedom
        self._chi2_ratios = (remembered * self._chi2_ratios + chi2) / self._freedom
        self._fitted = np.maximum(np.sqrt(variance), _LEAST_DENSITIES)
        self.set_gap_age(0.0)

    def set_gap_age(self, age_s: float) -> None:
        unseen = unseen_variances(age_s)[:, None]
        if age_s and self.habits.are_known:
            unseen = unseen_variances(age_s, self.habits.errors()).T
        gyro_variance, accel_variance = self.densities[:, None] ** 2 + unseen
        self.params.setGyroscopeCovariance(gyro_variance * np.eye(3))
        self.params.setAccelerometerCovariance(accel_variance * np.eye(3))
