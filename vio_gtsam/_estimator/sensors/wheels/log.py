"""The wheels' recent readings, and how far they have rolled and turned by any instant."""

import numpy as np

from vio_gtsam.sensors import WheelSpeed

_LONGEST_GAP_S, _HELD_S = 1.2, 0.25  # between readings, and beyond the first and the last


class WheelLog:
    """Times are in seconds since `first_ns`."""

    def __init__(self, first_ns: int) -> None:
        self._first_ns = first_ns
        self._t_ns, self._rates = np.empty(0, np.int64), np.empty((0, 2))

    def seconds(self, t_ns: np.ndarray) -> np.ndarray:
        return (t_ns - self._first_ns) * 1e-9

    def add(self, readings: list[WheelSpeed], oldest_ns: int) -> None:
        """And forgets those that no instant from `oldest_ns` on needs."""
        if not readings:
            return
        t_ns = np.append(self._t_ns, [each.t_ns for each in readings])
        new = np.array([(each.forward_m_s, each.yaw_rate_rad_s) for each in readings], float)
        order = t_ns.argsort(kind="stable")
        order = order[t_ns[order] >= min(oldest_ns - _LONGEST_GAP_S * 1e9, t_ns.max())]
        self._t_ns, self._rates = t_ns[order], np.vstack([self._rates, new])[order]
        self._t_s = np.pad(self.seconds(self._t_ns), 1, "edge")
        self._t_s[[0, -1]] += -_HELD_S, _HELD_S
        rates, step_s = np.pad(self._rates, ((1, 1), (0, 0)), "edge"), np.diff(self._t_s)[:, None]
        steps = (rates[1:] + rates[:-1]) / 2 * step_s
        is_missing = np.isnan(steps) | (step_s > _LONGEST_GAP_S)
        sums = np.hstack([np.where(is_missing, 0.0, steps), is_missing * step_s]).cumsum(0)
        self._sums = np.vstack([np.zeros(4), sums])

    def between(self, from_s: np.ndarray, to_s: np.ndarray) -> np.ndarray:
        """(n, 2): the metres rolled and the radians turned. NaN where readings are missing."""
        if not len(self._t_ns):
            return np.full((len(from_s), 2), np.nan)
        ends_s = np.array([from_s, to_s])
        before, after = np.stack(
            [np.interp(ends_s, self._t_s, column, np.nan, np.nan) for column in self._sums.T], -1
        )
        change = after - before
        return np.where(change[:, 2:] == 0, change[:, :2], np.nan)

    def stamps(self, from_ns: int, to_ns: int) -> list[int]:
        return self._t_ns[slice(*self._t_ns.searchsorted([from_ns, to_ns]))].tolist()
