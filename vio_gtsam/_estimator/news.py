"""Tells the user where the estimated calibration has left the given one."""

from collections import Counter

from vio_gtsam._estimator.graph.calibration import CalibrationEstimate, corrections
from vio_gtsam._estimator.results import Event
from vio_gtsam.sensors import Rig

_CONFIRMING_KEYFRAMES = 10  # at first, one part may be blamed for another's error


class CalibrationNews:
    def __init__(self, given: Rig) -> None:
        self._given = given
        self._keyframes: Counter[str] = Counter()  # in a row, in which each part was off
        self._told: set[str] = set()

    def of(self, t_ns: int, estimate: CalibrationEstimate) -> tuple[Event, ...]:
        """One event for each part, once it has been off for a while."""
        found = corrections(estimate, self._given)
        self._keyframes = Counter({part: self._keyframes[part] + 1 for part in found})
        sure = [part for part, count in self._keyframes.items() if count == _CONFIRMING_KEYFRAMES]
        new = [part for part in sure if part not in self._told]
        self._told.update(new)
        return tuple(
            Event(t_ns, "calibration", f"{found[part]}; the estimate is used.") for part in new
        )
