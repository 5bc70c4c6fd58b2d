"""IMU samples: read from a table, cleaned, and brought to the calibration's conventions."""

import logging
from typing import NamedTuple

import numpy as np

from vio_gtsam._config.dataset import DatasetSettings
from vio_gtsam._datasets.spikes import readings_of, spike_rows
from vio_gtsam._errors import InputError
from vio_gtsam._text.decoding import File
from vio_gtsam._text.header import Column
from vio_gtsam._text.stamps import Pace
from vio_gtsam._text.table import TableFile
from vio_gtsam.sensors import ImuSamples

logger = logging.getLogger("vio_gtsam")

_STANDARD_GRAVITY_M_S2 = 9.80665
_MAX_STEPS_BRIDGED = 5  # of the accelerometer; beyond them the samples stay a gap
_MAX_READING = 1e9  # in any unit; drivers mark invalid samples with huge values
_HALF_LINE_NS = 150_000_000  # no sensor reads a straight line on all axes for twice this long
_STRAIGHT_SHARE = 5e-3  # of the line's rise
IMU_PACE = Pace(min_step_s=1.2e-4, max_step_s=0.11, rare_step_s=2.4e-5)
_GYRO = "(w|wm|wrss|g|gyro?|gyroscope|omega|ang(ular)?(vel|velocity|rate)|rotationrate)"
_ACCEL = "(a|am|arss|alpha|(lin|linear)?(acc|accl|accel|acceleration)|accelerometer)"


def _axes(name: str, sensor: str, unit: str) -> tuple[Column, ...]:
    return tuple(
        Column(name + axis, f"(field|imu)?({sensor}{axis}|{axis}{sensor})({unit})?")
        for axis in "xyz"
    )


_COLUMNS = _axes("gyro_", _GYRO, "(rad|deg)(per)?s(ec)?|[rd]ps") + _axes(
    "accel_", _ACCEL, "mp?s2|mss|g"
)
_XYZ = _axes("", f"({_GYRO}|{_ACCEL}|)", "(rad|deg)s(ec)?|ms2|g")


class Readings(NamedTuple):
    """Of one sensor."""

    t_ns: np.ndarray  # (n,) int64
    xyz: np.ndarray  # (n, 3)


def read_imu(file: File) -> ImuSamples:
    """The rows as they stand in the file."""
    table = TableFile(file, _COLUMNS, IMU_PACE, "nanoseconds")
    rows = table.read(table.locate(_COLUMNS))
    return ImuSamples(
        rows.t_ns, np.column_stack(rows.columns[:3]), np.column_stack(rows.columns[3:])
    )


def read_sensor(file: File, needs_header: bool = False) -> Readings:
    table = TableFile(file, _XYZ, IMU_PACE, "nanoseconds")
    if needs_header:
        table.require_named_stamp()
    rows = table.read(table.locate(_XYZ, report_unused=not needs_header))
    return Readings(rows.t_ns, np.column_stack(rows.columns))


def joined(gyro: Readings, accel: Readings, source: object) -> ImuSamples:
    """The gyroscope's samples that lie among the accelerometer's, which are interpolated."""
    sound = cleaned(ImuSamples(accel.t_ns, accel.xyz, accel.xyz), str(source))
    after = sound.t_ns.searchsorted(gyro.t_ns).clip(1, len(sound) - 1)
    steps_ns = np.diff(sound.t_ns)
    share = (gyro.t_ns - sound.t_ns[after - 1]) / steps_ns[after - 1]
    # Some drivers deliver in bursts, so the usual step is taken from the longer ones.
    is_short = steps_ns <= _MAX_STEPS_BRIDGED * np.quantile(steps_ns, 0.9, method="lower")
    kept = (share == 0) | (share == 1) | ((share > 0) & (share < 1) & is_short[after - 1])
    if not kept.any():
        raise InputError(
            f"{source}: the gyroscope's stamps (from {gyro.t_ns[0]} ns) and the accelerometer's "
            f"(from {sound.t_ns[0]} ns) do not overlap. Record both with one clock."
        )
    earlier, later = sound.accel_m_s2[after - 1], sound.accel_m_s2[after]
    accel_m_s2 = (1 - share[:, None]) * earlier + share[:, None] * later
    return ImuSamples(gyro.t_ns, gyro.xyz, accel_m_s2)[kept]


def in_m_s2(accel: np.ndarray) -> np.ndarray:
    """(n, 3) with gravity in it, from a format that may be in g. Its usual size tells which."""
    sizes = np.hypot.reduce(accel, axis=1)
    is_in_g = 2 * (sizes < _STANDARD_GRAVITY_M_S2**0.5).sum() > len(sizes)
    return accel * _STANDARD_GRAVITY_M_S2 if is_in_g else accel


def cleaned(imu: ImuSamples, source: str) -> ImuSamples:
    """Finite samples with strictly rising stamps. Each kind of repair is reported."""
    valid = (np.abs(imu.gyro_rad_s) < _MAX_READING) & (np.abs(imu.accel_m_s2) < _MAX_READING)
    if not valid.all():
        invalid = ~valid.all(axis=1)
        _warn(source, imu.t_ns[invalid], "are NaN or out of range and are left out")
        imu = imu[~invalid]
    late = imu.t_ns < np.maximum.accumulate(imu.t_ns)
    if late.any():
        _warn(source, imu.t_ns[late], "are out of order and are sorted by their stamps")
        imu = imu[np.argsort(imu.t_ns, kind="stable")]
    repeated = np.diff(imu.t_ns, prepend=imu.t_ns[:1] - 1) == 0
    if repeated.any():
        _warn(source, imu.t_ns[repeated], "repeat an earlier stamp and are left out")
        imu = imu[~repeated]
    if (filled := _interpolated(imu)).any():
        _warn(source, imu.t_ns[filled], "lie on a straight line, so fill a gap, and are left out")
        imu = imu[~filled]
    if len(imu) < 2:
        raise InputError(f"{source} has fewer than two usable IMU samples. Check the IMU's log.")
    return imu


def without_spikes(imu: ImuSamples, source: str) -> ImuSamples:
    """Of samples in rad/s and m/s²."""
    if not len(rows := spike_rows(readings_of(imu))):
        return imu
    _warn(source, imu.t_ns[rows], "leap far from their neighbours and are left out")
    return imu[np.delete(np.arange(len(imu)), rows)]


def _interpolated(imu: ImuSamples) -> np.ndarray:
    """(n,): the samples that a logger made up, between two that lie far apart."""
    t_ns, readings = imu.t_ns, readings_of(imu)
    first = t_ns.searchsorted(t_ns - _HALF_LINE_NS)
    last = t_ns.searchsorted(t_ns + _HALF_LINE_NS, "right") - 1
    lines = np.flatnonzero(t_ns[last] - t_ns[first] > 1.5 * _HALF_LINE_NS)
    for quarter in (2, 1, 3):
        a, b = first[lines], last[lines]
        tested, rise = a + (b - a) * quarter // 4, readings[b] - readings[a]
        share = (t_ns[tested] - t_ns[a]) / (t_ns[b] - t_ns[a])
        off = readings[tested] - readings[a] - share[:, None] * rise
        lines = lines[(np.abs(off) < _STRAIGHT_SHARE * np.abs(rise)).all(1) & (b - a >= 4)]
    begun, ended = (np.bincount(i, minlength=len(t_ns)) for i in (first[lines] + 1, last[lines]))
    return (begun - ended).cumsum() > 0


def converted(imu: ImuSamples, settings: DatasetSettings) -> ImuSamples:
    """Applies the settings for swapped sensors, units, sign and axes, in this order."""
    gyro, accel = imu.gyro_rad_s, imu.accel_m_s2
    if settings.swap_gyro_accel:
        gyro, accel = accel, gyro
    if settings.gyro_unit == "deg/s":
        gyro = np.radians(gyro)
    if settings.accel_unit == "g":
        accel = accel * _STANDARD_GRAVITY_M_S2
    if settings.negate_accel:
        accel = -accel
    order = ["xyz".index(axis[-1]) for axis in settings.imu_axes]
    signs = np.array([-1.0 if axis.startswith("-") else 1.0 for axis in settings.imu_axes])
    return ImuSamples(imu.t_ns, gyro.take(order, 1) * signs, accel.take(order, 1) * signs)


def _warn(source: str, t_ns: np.ndarray, what: str) -> None:
    logger.warning(f"{source}: {len(t_ns)} IMU samples {what} (the first at {t_ns[0]} ns).")
