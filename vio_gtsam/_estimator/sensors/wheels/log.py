"""The wheels' recent readings, and how far they have rolled and turned by any instant."""

import math

import numpy as np

from vio_gtsam._jit import kernel
from vio_gtsam.sensors import WheelSpeed

_LONGEST_GAP_NS, _HELD_NS = 1_200_000_000, 250_000_000  # between readings, and beyond them


class WheelLog:
    def __init__(self) -> None:
        self._t_ns, self._rates = np.empty(0, np.int64), np.empty((0, 2))

    def add(self, readings: list[WheelSpeed], oldest_ns: int) -> None:
        """And forgets those that no instant from `oldest_ns` on needs."""
        if readings:
            t_ns = np.concatenate([self._t_ns, [each.t_ns for each in readings]])
            new = np.array([(each.forward_m_s, each.yaw_rate_rad_s) for each in readings], float)
            order = t_ns.argsort(kind="stable")
            order = order[t_ns[order] >= oldest_ns - _LONGEST_GAP_NS]
            self._t_ns, self._rates = t_ns[order], np.concatenate([self._rates, new])[order]

    def between(self, t_ns: np.ndarray) -> np.ndarray:
        """(n − 1, 2): the metres rolled and the radians turned from each stamp to the next.

        NaN where readings are missing.
        """
        return _integrals(self._t_ns, self._rates, t_ns)

    def stamps(self, from_ns: int, to_ns: int) -> list[int]:
        return self._t_ns[
            self._t_ns.searchsorted(from_ns) : self._t_ns.searchsorted(to_ns)
        ].tolist()


@kernel
def _integrals(t_ns: np.ndarray, rates: np.ndarray, edges_ns: np.ndarray) -> np.ndarray:
    """Of rates (m, 2) that run straight from one stamp to the next."""
    sums, later, last = np.zeros((len(edges_ns) - 1, 2)), 0, len(t_ns) - 1
    for n in range(len(sums)):
        begin_ns = edges_ns[n]
        if last < 0 or begin_ns < t_ns[0] - _HELD_NS or edges_ns[n + 1] > t_ns[last] + _HELD_NS:
            sums[n, 0] = sums[n, 1] = math.nan
            continue
        while begin_ns < edges_ns[n + 1]:
            while later <= last and t_ns[later] <= begin_ns:
                later += 1
            i, j = max(later - 1, 0), min(later, last)
            end_ns = min(t_ns[j], edges_ns[n + 1]) if later <= last else edges_ns[n + 1]
            share = (begin_ns - t_ns[i] + (end_ns - begin_ns) / 2) / max(t_ns[j] - t_ns[i], 1)
            step_s = math.nan if t_ns[j] - t_ns[i] > _LONGEST_GAP_NS else (end_ns - begin_ns) * 1e-9
            for k in range(2):
                sums[n, k] += step_s * (rates[i, k] + share * (rates[j, k] - rates[i, k]))
            begin_ns = end_ns
    return sums
