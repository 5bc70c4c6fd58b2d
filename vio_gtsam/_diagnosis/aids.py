"""The checks of fixes and wheel speeds: how they cover the recording, and their units."""

from collections.abc import Iterator, Sequence

import numpy as np

from vio_gtsam._datasets.recording import Recording
from vio_gtsam._diagnosis.finding import Finding
from vio_gtsam.sensors import GnssFix, ImuSamples, WheelSpeed

_LONGEST_PAUSE_S, _LEAST_COVERED_SHARE = 5.0, 0.5
_SPAN_NS, _LEAST_WAY_SIGMAS, _LEAST_WAY_M, _FEWEST_SPANS = 3 * 10**9, 3.0, 1.0, 5
_USUAL_SCALES, _MOST_SPREAD = (0.75, 1.35), 1.25
_SPEED_UNITS = {"km_h": 3.6, "mph": 2.237, "cm_s": 100.0, "mm_s": 1000.0}
_LEAST_TURNING_RAD_S, _LEAST_CORRELATION, _DEGREES_ABOVE = 0.02, 0.7, 20.0


def aid_findings(recording: Recording) -> Iterator[Finding]:
    fixes, speeds = recording.gnss, recording.wheels
    if fixes:
        sigma_m = np.median([fix.covariance_enu[0, 0] for fix in fixes]) ** 0.5
        yield _coverage("fixes", fixes, recording, f" Their usual sigma is {sigma_m:.2g} m.")
    if speeds:
        yield _coverage("wheel speeds", speeds, recording)
        yield from _yaw_rate(speeds, recording.imu)
    if fixes and speeds:
        yield from _speed(speeds, fixes)


def _coverage(
    what: str, readings: Sequence[GnssFix | WheelSpeed], recording: Recording, more: str = ""
) -> Finding:
    first_ns, last_ns = recording.imu.t_ns[[0, -1]]
    t_ns = np.clip([reading.t_ns for reading in readings], first_ns, last_ns)
    pauses_s = np.diff(t_ns, prepend=first_ns, append=last_ns) / 1e9
    covered = 1 - pauses_s[pauses_s > _LONGEST_PAUSE_S].sum() / pauses_s.sum()
    evidence = (
        f"There are {len(t_ns)}, one in {np.median(pauses_s):.2g} s, over {covered:.0%} of the "
        f"recording. The longest pause lasts {pauses_s.max():.1f} s.{more}"
    )
    if covered >= _LEAST_COVERED_SHARE:
        return Finding("ok", what, evidence)
    return Finding("warning", what, evidence, "Check that the log is whole, and of this drive.")


def _speed(speeds: Sequence[WheelSpeed], fixes: Sequence[GnssFix]) -> Iterator[Finding]:
    """The way that the wheels rolled, against that between fixes some seconds apart."""
    from pymap3d import geodetic2ecef

    fix_ns = np.array([fix.t_ns for fix in fixes])
    kept = [fixes[row] for row in np.unique(fix_ns // _SPAN_NS, return_index=True)[1]]
    north, east = np.transpose([(fix.latitude_deg, fix.longitude_deg) for fix in kept])
    ways_m = np.linalg.norm(np.diff(geodetic2ecef(north, east, 0 * north)), axis=0)
    sigmas_m = np.sqrt([fix.covariance_enu[0, 0] for fix in kept[1:]])
    t_s = np.array([speed.t_ns - speeds[0].t_ns for speed in speeds]) / 1e9
    at_s = np.array([fix.t_ns - speeds[0].t_ns for fix in kept]) / 1e9
    rolled_m = np.cumsum(np.abs([speed.forward_m_s for speed in speeds]) * np.diff(t_s, prepend=0))
    is_told = ways_m > np.maximum(_LEAST_WAY_SIGMAS * sigmas_m, _LEAST_WAY_M)
    is_told &= (at_s[:-1] >= 0) & (at_s[1:] <= t_s[-1]) & (np.diff(at_s) < 2e-9 * _SPAN_NS)
    if is_told.sum() < _FEWEST_SPANS:
        return
    scales = np.diff(np.interp(at_s, t_s, rolled_m))[is_told] / ways_m[is_told]
    low, scale, high = np.percentile(scales, [25, 50, 75])
    if high > _MOST_SPREAD * low:  # fixes that scatter make every way look longer
        return
    evidence = f"The wheels give {scale:.3g} times the speed that the fixes do."
    if _USUAL_SCALES[0] < scale < _USUAL_SCALES[1]:
        yield Finding("ok", "wheel speed unit", evidence)
        return
    units = (unit for unit, factor in _SPEED_UNITS.items() if abs(scale / factor - 1) < 0.15)
    heading = "".join(f", or head the table's column speed_{unit}" for unit in units)
    yield Finding("warning", "wheel speed unit", evidence, f"Give the speeds in m/s{heading}.")


def _yaw_rate(speeds: Sequence[WheelSpeed], imu: ImuSamples) -> Iterator[Finding]:
    """Against the gyro's rate about the mean vertical."""
    turning = [speed for speed in speeds if speed.yaw_rate_rad_s is not None]
    up = imu.accel_m_s2.mean(axis=0)
    if len(turning) < _FEWEST_SPANS or not up.any():
        return
    stated = np.array([speed.yaw_rate_rad_s for speed in turning])
    t_ns = np.array([speed.t_ns for speed in turning]) - imu.t_ns[0]
    felt = np.interp(t_ns, imu.t_ns - imu.t_ns[0], imu.gyro_rad_s @ up / np.linalg.norm(up))
    (felt_variance, product), (_, stated_variance) = np.cov(felt, stated)
    is_related = product**2 > _LEAST_CORRELATION**2 * felt_variance * stated_variance
    if felt_variance < _LEAST_TURNING_RAD_S**2 or not is_related:
        return
    scale = product / felt_variance
    evidence = f"The wheels give {scale:.3g} times the yaw rate that the gyro does."
    if 0 < scale < _DEGREES_ABOVE:
        yield Finding("ok", "wheel yaw rate", evidence)
        return
    degrees = "Give it in rad/s, or head the table's column yaw_rate_deg_s."
    remedy = "Negate it: a turn to the left is positive." if scale < 0 else degrees
    yield Finding("warning", "wheel yaw rate", evidence, remedy)
