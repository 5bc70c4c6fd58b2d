"""Which images of several cameras make one frame. Cameras need not share their instants."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from vio_gtsam._text.stamps import seconds_to_ns

logger = logging.getLogger("vio_gtsam")

NO_IMAGE = -1

SAME_INSTANT_NS = 500_000
# Cameras that are triggered together are stamped surely within the first, and at most the second.
_SIMULTANEOUS_NS, _MAX_STEREO_GAP_NS = 2_000_000, 10_000_000
_MIN_PAIRED_SHARE = 0.75  # cameras that run freely pair at most half of their images by chance
_MAX_EXTRA_OFFSET_NS = 250_000_000  # a larger one is between clocks, and moves the stamps


@dataclass(frozen=True)
class Schedule:
    t_ns: np.ndarray  # (frames,) strictly rising
    rows: np.ndarray  # (frames, cameras): an index into the camera's own stamps, or NO_IMAGE
    extra_offsets_s: tuple[float, ...]  # of each camera's exposures, from the frames' stamps

    def within(self, first_ns: int, last_ns: int) -> "Schedule":
        span = (self.t_ns >= first_ns) & (self.t_ns <= last_ns)
        return Schedule(self.t_ns[span], self.rows[span], self.extra_offsets_s)


class _Slotted(NamedTuple):
    """A camera's images among the frames."""

    frame_ns: np.ndarray  # for each image
    extra_ns: int
    ignored_ns: int = 0  # by how much its stamps usually differ, without that being believed


def schedule_of(
    stamps_ns: Sequence[np.ndarray], offsets_s: Sequence[float], sources: Sequence[object]
) -> Schedule:
    """From each camera's rising stamps and its calibrated offset to the IMU's clock."""
    placed, t_ns = [_Slotted(stamps_ns[0], 0)], stamps_ns[0]
    for own_ns, offset_s, source in list(zip(stamps_ns, offsets_s, sources, strict=True))[1:]:
        own = _placed(own_ns, seconds_to_ns(offset_s) - seconds_to_ns(offsets_s[0]), placed)
        if abs(own.ignored_ns) > _SIMULTANEOUS_NS:
            logger.warning(
                f"{source} is stamped {abs(own.ignored_ns) / 1e6:.1f} ms from another camera, "
                "and is taken as triggered with it."
            )
        placed.append(own._replace(frame_ns=_snapped(own.frame_ns, t_ns, SAME_INSTANT_NS)))
        t_ns = np.union1d(t_ns, placed[-1].frame_ns)
    rows = np.full((len(t_ns), len(placed)), NO_IMAGE)
    for camera, own in enumerate(placed):
        rows[t_ns.searchsorted(own.frame_ns), camera] = np.arange(len(own.frame_ns))
    if (partial := (rows == NO_IMAGE).any(axis=1)).any():
        counts = ", ".join(str(count) for count in (rows != NO_IMAGE).sum(axis=0))
        logger.info(
            f"{partial.sum()} of the {len(t_ns)} frames have images of only some cameras. "
            f"The cameras took {counts} images."
        )
    return Schedule(t_ns, rows, tuple(own.extra_ns / 1e9 for own in placed))


def stereo_tolerance_ns(frame_step_ns: float) -> float:
    return min(max(frame_step_ns / 4, _SIMULTANEOUS_NS), _MAX_STEREO_GAP_NS)


def _placed(t_ns: np.ndarray, extra_ns: int, earlier: Sequence[_Slotted]) -> _Slotted:
    """In the frames of an earlier camera, if it was triggered with one; else in its own."""
    if abs(extra_ns) > _MAX_EXTRA_OFFSET_NS:
        t_ns, extra_ns = t_ns + extra_ns, 0
    for other in earlier:
        readings = []
        # The stamps may meet as they are, or only once the calibrated offset is added.
        if paired := _paired(t_ns, other.frame_ns):
            readings.append(_Slotted(paired[0], extra_ns, paired[1]))
        if paired := _paired(t_ns + extra_ns, other.frame_ns):
            readings.append(_Slotted(*paired))
        if readings:
            return min(readings, key=lambda reading: abs(reading.extra_ns))
    return _Slotted(t_ns, extra_ns)


def _paired(t_ns: np.ndarray, other_ns: np.ndarray) -> tuple[np.ndarray, int] | None:
    """The stamps moved onto the other's, and their usual distance; None unless most have one."""
    steps_ns = [np.median(np.diff(stamps)) for stamps in (t_ns, other_ns) if len(stamps) > 1]
    tolerance_ns = int(stereo_tolerance_ns(min(steps_ns, default=np.inf)))
    gaps_ns = t_ns - _nearest(t_ns, other_ns)
    is_near = np.abs(gaps_ns) <= tolerance_ns
    possible = min(
        ((a >= b[0] - tolerance_ns) & (a <= b[-1] + tolerance_ns)).sum()
        for a, b in ((t_ns, other_ns), (other_ns, t_ns))
    )
    if not is_near.any() or is_near.sum() < _MIN_PAIRED_SHARE * possible:
        return None
    usual_ns = int(np.median(gaps_ns[is_near]))
    return t_ns - np.where(is_near, gaps_ns, usual_ns), usual_ns


def _snapped(t_ns: np.ndarray, onto_ns: np.ndarray, tolerance_ns: int) -> np.ndarray:
    nearest_ns = _nearest(t_ns, onto_ns)
    return np.where(np.abs(t_ns - nearest_ns) <= tolerance_ns, nearest_ns, t_ns)


def _nearest(t_ns: np.ndarray, among_ns: np.ndarray) -> np.ndarray:
    return among_ns[np.searchsorted(among_ns[:-1] + np.diff(among_ns) // 2, t_ns)]
