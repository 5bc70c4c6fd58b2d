"""Finds the fixes and the wheel speeds that go with a recording, and puts them on its clock."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TypeVar

from vio_gtsam._config.dataset import TopicSettings
from vio_gtsam._config.sensors import GnssSettings, WheelSettings
from vio_gtsam._datasets import gnss, wheels
from vio_gtsam._datasets.formats import rosbag
from vio_gtsam._datasets.ros import logs
from vio_gtsam._datasets.source import Log, Source
from vio_gtsam._errors import InputError
from vio_gtsam._text.decoding import first_file
from vio_gtsam._text.stamps import seconds_to_ns
from vio_gtsam.sensors import GnssFix, ImuSamples, WheelSpeed

logger = logging.getLogger("vio_gtsam")

T = TypeVar("T")
Stamped = TypeVar("Stamped", GnssFix, WheelSpeed)

_MARGIN_NS = 10**9  # the estimated delay may ask for measurements a little outside the span
# By each sensor's key: what it measures, and how a recording that lacks it can be given it.
_SENSORS = {
    "gnss": ("GNSS fixes", "Put a gnss.csv beside its files, or add --set gnss.path=FILE"),
    "wheels": ("wheel speeds", "Put a wheels.csv beside its files, or add --set wheels.path=FILE"),
}


def read_gnss(path: Path, topic: str | None = None) -> list[GnssFix]:
    return logs.read_fixes(path, topic) if rosbag.matches(path) else gnss.read_fixes(path)


def read_wheels(path: Path, topic: str | None = None) -> list[WheelSpeed]:
    return logs.read_speeds(path, topic) if rosbag.matches(path) else wheels.read_speeds(path)


def wheels_for(
    source: Source, path: Path, settings: WheelSettings, topics: TopicSettings, imu: ImuSamples
) -> list[WheelSpeed]:
    """Of the whole recording, on the clock of `imu`. There are none unless they are enabled."""
    read = partial(read_wheels, topic=topics.wheels)
    log = _log("wheels", settings.path, source.wheels, path, read)
    if not is_used("wheels", settings.enabled, log, path) or log is None:
        return []
    speeds = _shifted(log.read(), seconds_to_ns(settings.time_offset_s))
    _require_overlap("wheels", speeds, imu, log)
    return speeds


def gnss_for(
    source: Source, path: Path, settings: GnssSettings, topics: TopicSettings, imu: ImuSamples
) -> list[GnssFix]:
    """Of the whole recording, on the clock of `imu`. There are none unless they are enabled."""
    log = _log("gnss", settings.path, source.gnss, path, partial(read_gnss, topic=topics.gnss))
    if not is_used("gnss", settings.enabled, log, path) or log is None:
        return []
    fixes = _shifted(log.read(), seconds_to_ns(settings.time_offset_s or 0.0))
    _require_overlap("gnss", fixes, imu, log)
    return fixes


def is_used(key: str, enabled: bool, log: Log | None, path: object) -> bool:
    """Says so if a sensor is there and not enabled, and refuses the reverse."""
    what, remedy = _SENSORS[key]
    if enabled and log is None:
        raise InputError(f"{key}.enabled is set, but {path} has no {what}. {remedy}")
    if not enabled and log and log.where:
        logger.info(f"The {what} in {log.where} are not used. To use them, add --{key}")
    return enabled


def within(
    key: str, measurements: Sequence[Stamped], imu: ImuSamples, shift_ns: int
) -> tuple[Stamped, ...]:
    """Those in the span of `imu`, whose stamps have had `shift_ns` taken off."""
    first_ns, last_ns = (int(t_ns) + shift_ns for t_ns in imu.t_ns[[0, -1]])
    kept = [m for m in measurements if first_ns - _MARGIN_NS <= m.t_ns <= last_ns + _MARGIN_NS]
    if measurements and not kept:
        raise InputError(
            f"None of the {_SENSORS[key][0]} lies in the part of the recording that is used. "
            f"Change dataset.start_s and dataset.duration_s, or leave --{key} out."
        )
    return tuple(_shifted(kept, -shift_ns))


def _log(
    key: str, named: Path | None, own: Log[T] | None, path: Path, read: Callable[[Path], T]
) -> Log[T] | None:
    """The file that the settings name; else the format's own log; else the table beside it."""
    if own and not named:
        return own
    file = named or first_file(path if path.is_dir() else path.parent, f"{key}.csv")
    return Log(str(file), partial(read, file)) if isinstance(file, Path) else None


def _shifted(measurements: list[Stamped], by_ns: int) -> list[Stamped]:
    return [replace(m, t_ns=m.t_ns + by_ns) for m in measurements] if by_ns else measurements


def _require_overlap(key: str, measurements: list[Stamped], imu: ImuSamples, log: Log) -> None:
    first_ns, last_ns = measurements[0].t_ns, measurements[-1].t_ns
    if first_ns > imu.t_ns[-1] or last_ns < imu.t_ns[0]:
        raise InputError(
            f"The {_SENSORS[key][0]} in {log.where} run from {first_ns / 1e9:.1f} to "
            f"{last_ns / 1e9:.1f} s, and the IMU from {imu.t_ns[0] / 1e9:.1f} to "
            f"{imu.t_ns[-1] / 1e9:.1f} s. If they are of one drive, give the seconds to add to "
            f"their stamps in {key}.time_offset_s; to make both start together, add "
            f"--set {key}.time_offset_s={(int(imu.t_ns[0]) - first_ns) / 1e9:.3f}"
        )
