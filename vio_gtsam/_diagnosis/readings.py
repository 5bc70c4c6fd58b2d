"""Checks of the IMU's readings by their size alone: gravity, units, saturation and noise."""

import numpy as np

from vio_gtsam._config.dataset import DatasetSettings
from vio_gtsam._diagnosis import remedies
from vio_gtsam._diagnosis.finding import Finding
from vio_gtsam._estimator.sensors.imu.noise import SHAKEN_ACCEL_DENSITY, band_densities
from vio_gtsam._estimator.sensors.imu.stand_ins import NARROWEST_ACCEL_M_S2, NARROWEST_GYRO_RAD_S
from vio_gtsam._geometry import GRAVITY_M_S2
from vio_gtsam.sensors import ImuNoise, ImuSamples

_CHECK_DRIVER = "Check the IMU's driver and its columns."
_MOST_SAMPLES = 5000
# The median size of the specific force, in g. Hard flying and vibration only raise it.
_USUAL_G = (0.9, 1.4)
_POSSIBLE_G = (0.5, 4.0)
# Gravity keeps the size steady: its quartiles are at most this share of its median apart.
_STEADY_SPREAD = 0.4
_IMPOSSIBLE_RATE_RAD_S = 20.0  # over three turns a second, a twentieth of the time
_STILL_M_S2 = 1e-6
_FEWEST_CLIPPED_SAMPLES = 5
_BLOCK_SAMPLES, _MOST_BLOCKS = 128, 40
_STRONG_VIBRATION_M_S2 = 4.0
_WRONG_NOISE_FACTOR = 30.0


def reading_findings(imu: ImuSamples, dataset: DatasetSettings) -> list[Finding]:
    some = imu[:: 1 + len(imu) // _MOST_SAMPLES]
    rates = np.linalg.norm(some.gyro_rad_s, axis=1)
    forces = np.linalg.norm(some.accel_m_s2, axis=1)
    if _is_gravity(rates) and not _is_gravity(forces):
        evidence = (
            f"The gyro reads a steady {np.median(rates):.2f}, like gravity, and the accelerometer "
            f"{np.median(forces):.2f}: they are swapped."
        )
        return [Finding("error", "swapped sensors", evidence, remedies.swap_sensors(dataset))]
    return [_gravity(forces, dataset), _gyro(rates, forces, dataset), _saturation(imu)]


def noise_findings(imu: ImuSamples, stated: ImuNoise | None) -> list[Finding]:
    starts = range(0, len(imu) - _BLOCK_SAMPLES + 1, max(_BLOCK_SAMPLES, len(imu) // _MOST_BLOCKS))
    blocks = [imu[start : start + _BLOCK_SAMPLES] for start in starts]
    if not blocks:
        return []
    white = [band_densities(b.t_ns, np.hstack([b.gyro_rad_s, b.accel_m_s2]))[0] for b in blocks]
    shaking = [np.diff(block.accel_m_s2, axis=0).std(0).max() / np.sqrt(2) for block in blocks]
    vibration = _vibration(np.median(shaking), np.median(white, 0)[1])
    return [vibration, _stated_noise(white, stated)] if stated else [vibration]


def _vibration(size_m_s2: float, density: float) -> Finding:
    evidence = f"The accelerometer vibrates by {size_m_s2:.2g} m/s² (noise density {density:.2g})."
    if size_m_s2 < _STRONG_VIBRATION_M_S2 and density < SHAKEN_ACCEL_DENSITY:
        return Finding("ok", "vibration", evidence)
    remedy = "That leaves the scale unsure. Damp the IMU's mount, or balance the rotors."
    return Finding("warning", "vibration", evidence, remedy)


def _stated_noise(white: list[np.ndarray], stated: ImuNoise) -> Finding:
    """Motion adds to a stream's noise and filters take from it, so only gross errors show."""
    names = "gyroscope_noise_density", "accelerometer_noise_density"
    given = stated.gyro_noise_density, stated.accel_noise_density
    wrong = {
        name: (value, least)
        for name, value, least, most in zip(
            names, given, np.min(white, 0), np.max(white, 0), strict=True
        )
        if least > 0 and not least / _WRONG_NOISE_FACTOR < value < most * _WRONG_NOISE_FACTOR
    }
    if not wrong:
        return Finding("ok", "measured noise", "The stream's noise is like the calibration's.")
    evidence = " ".join(
        f"{n} is {v:.2g}, but the stream shows {s:.2g}." for n, (v, s) in wrong.items()
    )
    remedy = " ".join(
        f"Set dataset.imu_noise.{name}: {shown:.2g}." for name, (_, shown) in wrong.items()
    )
    return Finding("warning", "measured noise", evidence, remedy)


def _is_gravity(sizes: np.ndarray) -> bool:
    low, median, high = np.quantile(sizes, [0.25, 0.5, 0.75])
    is_steady = high - low < _STEADY_SPREAD * median
    return bool(is_steady and _within(_USUAL_G, median))


def _within(range_g: tuple[float, float], size_m_s2: float) -> bool:
    return range_g[0] < size_m_s2 / GRAVITY_M_S2 < range_g[1]


def _gravity(forces: np.ndarray, dataset: DatasetSettings) -> Finding:
    median = float(np.median(forces))
    evidence = f"The accelerometer's median size is {median:.3g}, against {GRAVITY_M_S2} m/s²"
    if _within(_USUAL_G, median):
        return Finding("ok", "gravity", f"{evidence}.")
    if _within(_POSSIBLE_G, median):
        remedy = "Unless the motion is violent, check the accelerometer's scale."
        return Finding("warning", "gravity", f"{evidence}.", remedy)

    if not forces.any():
        cause, remedy = "it reads zero throughout", _CHECK_DRIVER
    elif dataset.accel_unit != "g" and _is_gravity(forces * GRAVITY_M_S2):
        cause, remedy = "it is in g", "Set dataset.accel_unit: g."
    elif dataset.accel_unit == "g" and _is_gravity(forces / GRAVITY_M_S2):
        cause, remedy = "it was in m/s² already", "Set dataset.accel_unit: m/s^2."
    else:
        cause = "gravity was taken out, or the unit or the columns are wrong"
        remedy = "Give the raw specific force, gravity included, in m/s²."
    return Finding("error", "gravity", f"{evidence}: {cause}.", remedy)


def _gyro(rates: np.ndarray, forces: np.ndarray, dataset: DatasetSettings) -> Finding:
    if not rates.any() and np.ptp(forces) > _STILL_M_S2:
        evidence = "The gyro reads zero throughout."
        return Finding("error", "gyro range", evidence, _CHECK_DRIVER)
    high = np.quantile(rates, 0.95)
    if high < _IMPOSSIBLE_RATE_RAD_S:
        return Finding("ok", "gyro range", f"95% of the rates are below {high:.2f} rad/s.")
    evidence = f"5% of the rates exceed {high:.0f} rad/s, too fast for a camera to follow."
    remedy = (
        "They look like degrees. Set dataset.gyro_unit: deg/s."
        if dataset.gyro_unit == "rad/s"
        else "They look like raw counts; convert them to rad/s."
    )
    return Finding("error", "gyro range", evidence, remedy)


def _saturation(imu: ImuSamples) -> Finding:
    clipped = []
    for sensor, readings, narrowest, unit in (
        ("gyro", imu.gyro_rad_s, NARROWEST_GYRO_RAD_S, "rad/s"),
        ("accelerometer", imu.accel_m_s2, NARROWEST_ACCEL_M_S2, "m/s²"),
    ):
        for axis, values in zip("xyz", readings.T, strict=True):
            limits = [limit for limit in {values.min(), values.max()} if abs(limit) > narrowest]
            count = np.isin(values, limits).sum()
            if count >= _FEWEST_CLIPPED_SAMPLES:
                limit = np.abs(limits).max()
                clipped.append(f"{count} samples of {sensor} {axis} stop at {limit:.3g} {unit}")
    if not clipped:
        return Finding("ok", "saturation", "No axis stays at a limit.")
    remedy = "Record with a wider range, or damp the IMU's mount."
    return Finding("warning", "saturation", f"{'; '.join(clipped)}.", remedy)
