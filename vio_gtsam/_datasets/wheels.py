"""A vehicle's speeds: read from a table, and cleaned."""

import logging
import math
from collections.abc import Iterable

from vio_gtsam._errors import InputError
from vio_gtsam._text.decoding import File
from vio_gtsam._text.header import Column
from vio_gtsam._text.stamps import Pace
from vio_gtsam._text.table import TableFile
from vio_gtsam.sensors import WheelSpeed

logger = logging.getLogger("vio_gtsam")

_PACE = Pace(min_step_s=2.1e-3, max_step_s=2.0)
_MAX_READING = 1e3  # in m/s and rad/s; drivers mark invalid samples with huge values
_SPEED_UNITS = (
    ("mp?s(ec)?", 1.0),
    ("cmp?s", 0.01),
    ("mmp?s", 0.001),
    ("kmp?h|kph", 1 / 3.6),
    ("mph", 0.44704),
)
_RATE_UNITS = (("radp?s(ec)?|s", 1.0), ("degp?s(ec)?|dps|°s", math.pi / 180))
_TWIST = "(field)?(twist){0,2}"  # as ROS's tools head a message's fields
_SPEED = f"(forward|vehicle|wheel|linear)?(speed|vel|velocity)x?|forward|vx?|{_TWIST}linearx"
_RATE = f"yaw(rate|speed|vel|velocity)|(omega|w|angular(vel|velocity))z?|{_TWIST}angularz"
_FORWARD = Column("forward_m_s", _SPEED, units=_SPEED_UNITS)
_YAW_RATE = Column("yaw_rate_rad_s", _RATE, units=_RATE_UNITS)


def read_speeds(file: File) -> list[WheelSpeed]:
    table = TableFile(file, (_FORWARD, _YAW_RATE), _PACE, "nanoseconds")
    turns = table.names([_YAW_RATE]) if table.header else table.layout.width > 2
    rows = table.read(table.locate((_FORWARD, _YAW_RATE) if turns else (_FORWARD,)))
    columns = (values.tolist() for values in rows.columns)
    return valid_speeds(map(speed_at, rows.t_ns.tolist(), *columns), file)


def speed_at(t_ns: int, forward_m_s: float, yaw_rate_rad_s: float = math.nan) -> WheelSpeed | None:
    """None if the speed is NaN or out of range. Such a yaw rate is only unknown."""
    if not abs(forward_m_s) < _MAX_READING:
        return None
    turns = abs(yaw_rate_rad_s) < _MAX_READING
    return WheelSpeed(t_ns, forward_m_s, yaw_rate_rad_s if turns else None)


def valid_speeds(entries: Iterable[WheelSpeed | None], source: object) -> list[WheelSpeed]:
    """In order of time, and at least one. None stands for an entry without a speed."""
    given = list(entries)
    by_stamp = {speed.t_ns: speed for speed in reversed(given) if speed}
    if not by_stamp:
        raise InputError(f"{source} has no valid wheel speed. Check the vehicle's log.")
    if left_out := len(given) - len(by_stamp):
        logger.warning(
            f"{source}: {left_out} wheel speeds are NaN, are out of range or repeat an earlier "
            "stamp, and are left out."
        )
    speeds = [by_stamp[t_ns] for t_ns in sorted(by_stamp)]
    if any(speed.yaw_rate_rad_s for speed in speeds):
        return speeds
    # A driver that measures no yaw rate leaves it zero.
    return [WheelSpeed(speed.t_ns, speed.forward_m_s) for speed in speeds]
