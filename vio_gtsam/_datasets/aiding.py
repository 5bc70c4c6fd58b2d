"""Finds the fixes, wheel speeds and depths that go with a recording, on its clock."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TypeVar

import numpy as np

from vio_gtsam._config.dataset import TopicSettings
from vio_gtsam._config.sensors import GnssSettings, WheelSettings
from vio_gtsam._datasets import gnss, wheels
from vio_gtsam._datasets.depth import MARGIN_NS
from vio_gtsam._datasets.formats import kitti_raw, rosbag, spectacular
from vio_gtsam._datasets.gnss.clock import clock_offset_ns
from vio_gtsam._datasets.ros import logs
from vio_gtsam._datasets.source import Depths, Log, Source
from vio_gtsam._errors import InputError
from vio_gtsam._text.decoding import File, first_file
from vio_gtsam._text.stamps import seconds_to_ns
from vio_gtsam.sensors import GnssFix, ImuSamples, WheelSpeed

logger = logging.getLogger("vio_gtsam")

T = TypeVar("T")
Stamped = TypeVar("Stamped", GnssFix, WheelSpeed)

_MARGIN_NS = 10**9  # the estimated delay may ask for measurements a little outside the span
_MAX_DELAY_NS = 10**9  # a smaller offset is left to the estimator
_TABLES = {"gnss": ("gnss.csv", "gps.csv", "Location.csv"), "wheels": ("wheels.csv",)}
# By each sensor's key: what it measures, and how a recording that lacks it can be given it.
_SENSORS = {
    "gnss": ("GNSS fixes", "Put a gnss.csv beside its files, or add --set gnss.path=FILE"),
    "wheels": ("wheel speeds", "Put a wheels.csv beside its files, or add --set wheels.path=FILE"),
    "depth": ("depths", "Add them as mav0/depth0 or as a bag's topic, or leave --depth out."),
}


def read_gnss(path: Path, topic: str | None = None) -> list[GnssFix]:
    if rosbag.matches(path):
        return logs.read_fixes(path, topic)
    if topic:
        logger.warning(f"The topic {topic} is ignored: {path} is not a bag.")
    if path.is_dir() and (table := first_file(path, *_TABLES["gnss"])):
        return gnss.read_fixes(table)
    recording = path.parent if path.name == "oxts" else path
    for kind in kitti_raw, spectacular:
        if kind.matches(recording):
            return kind.read_fixes(recording)
    return gnss.read_fixes(path)


def read_wheels(path: Path, topic: str | None = None) -> list[WheelSpeed]:
    return logs.read_speeds(path, topic) if rosbag.matches(path) else wheels.read_speeds(path)


@dataclass(frozen=True)
class Aids:
    """Gives those of a whole recording, on the clock of `imu`; none unless they are enabled."""

    source: Source
    path: Path
    topics: TopicSettings
    imu: ImuSamples

    def wheels(self, settings: WheelSettings) -> list[WheelSpeed]:
        log = self._log(
            "wheels", settings.path, self.source.wheels, read_wheels, wheels.read_speeds
        )
        if not is_used("wheels", settings.enabled, log, self.path) or log is None:
            return []
        speeds = _shifted(log.read(), seconds_to_ns(settings.time_offset_s))
        self._require_overlap("wheels", speeds, log)
        return speeds

    def gnss(self, settings: GnssSettings, speeds: Sequence[WheelSpeed]) -> list[GnssFix]:
        log = self._log("gnss", settings.path, self.source.gnss, read_gnss, gnss.read_fixes)
        if not is_used("gnss", settings.enabled, log, self.path) or log is None:
            return []
        fixes, note = log.read(), ""
        if settings.time_offset_s is not None:
            fixes = _shifted(fixes, seconds_to_ns(settings.time_offset_s))
        elif (offset_ns := clock_offset_ns(fixes, self.imu, speeds)) is None:
            note = " The motion does not single out an offset between the two clocks."
        elif abs(offset_ns) > _MAX_DELAY_NS:
            logger.warning(
                f"The GNSS fixes in {log.where} are on another clock than the IMU. They match its "
                f"motion once {offset_ns / 1e9:+.1f} s is added to their stamps, and are used so. "
                "To give another offset, set gnss.time_offset_s."
            )
            fixes = _shifted(fixes, offset_ns)
        self._require_overlap("gnss", fixes, log, note)
        return fixes

    def _log(
        self,
        key: str,
        named: Path | None,
        own: Log[T] | None,
        read_named: Callable[[Path, str | None], T],
        read_table: Callable[[File], T],
    ) -> Log[T] | None:
        """The file that the settings name; else a bag's topic, a table, or the format's own log."""
        if named:
            return Log(str(named), partial(read_named, named, getattr(self.topics, key)))
        if own and rosbag.matches(self.path) and (own.where or getattr(self.topics, key)):
            return own
        folders = self.source.folders or [self.path if self.path.is_dir() else self.path.parent]
        tables = filter(None, (first_file(folder, *_TABLES[key]) for folder in folders))
        return next((Log(str(table), partial(read_table, table)) for table in tables), own)

    def _require_overlap(self, key: str, found: list[Stamped], log: Log, note: str = "") -> None:
        first_ns, last_ns = found[0].t_ns, found[-1].t_ns
        imu_first_ns, imu_last_ns = self.imu.t_ns[[0, -1]].tolist()
        if first_ns > imu_last_ns or last_ns < imu_first_ns:
            raise InputError(
                f"The {_SENSORS[key][0]} in {log.where} run from {first_ns / 1e9:.1f} to "
                f"{last_ns / 1e9:.1f} s, but the IMU's clock from {imu_first_ns / 1e9:.1f} to "
                f"{imu_last_ns / 1e9:.1f} s.{note} If they are of one drive, set "
                f"{key}.time_offset_s to the seconds that are to be added to their stamps. "
                f"Adding {(imu_first_ns - first_ns) / 1e9:.3f} s would make both start together."
            )


def depths_for(source: Source, enabled: bool, path: Path, frame_t_ns: np.ndarray) -> list[Depths]:
    """None unless they are enabled. Each has images in the span of the frames."""
    if not is_used("depth", enabled, source.depth, path) or source.depth is None:
        return []
    streams = source.depth.read()
    for stream in streams:
        t_ns, (first_ns, last_ns) = stream.t_ns, frame_t_ns[[0, -1]].tolist()
        if not ((t_ns >= first_ns - MARGIN_NS) & (t_ns <= last_ns + MARGIN_NS)).any():
            raise InputError(
                f"The depth images of {path} run from {t_ns[0] / 1e9:.1f} to {t_ns[-1] / 1e9:.1f} "
                f"s, but the frames in use from {first_ns / 1e9:.1f} to {last_ns / 1e9:.1f} s. "
                "Stamp them by their camera's clock, or leave --depth out."
            )
    return streams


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


def _shifted(measurements: list[Stamped], by_ns: int) -> list[Stamped]:
    return [replace(m, t_ns=m.t_ns + by_ns) for m in measurements] if by_ns else measurements
