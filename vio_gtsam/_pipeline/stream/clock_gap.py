"""Notices an IMU that is stamped by another clock than the camera, so that no frame has samples."""

import logging

from vio_gtsam.sensors import ImuSamples

_log = logging.getLogger("vio_gtsam")
_SECOND_NS = 10**9
_SLOWEST_STEP_NS = 2 * _SECOND_NS


class ClockGap:
    """It sees the stamps as they arrive. `advice` is empty while the two clocks meet."""

    def __init__(self, time_offset_s: float, max_delay_ns: float) -> None:
        self.advice = ""
        self._offset_ns = round(time_offset_s * 1e9)
        self._lag_ns = max(max_delay_ns, _SECOND_NS / 2)
        self._span_ns: tuple[int, int] | None = None  # of the IMU's stamps since they last leapt
        self._frame_ns = 0
        self._since: tuple[int, int] | None = None  # the two clocks, when they ceased to meet

    def note_samples(self, samples: ImuSamples) -> None:
        if not len(samples):
            return
        first_ns, last_ns = int(samples.t_ns[0]), int(samples.t_ns[-1])
        goes_on = self._span_ns and abs(first_ns - self._span_ns[1]) < _SECOND_NS
        self._span_ns = self._span_ns[0] if self._span_ns and goes_on else first_ns, last_ns

    def note_frame(self, t_ns: int) -> None:
        has_leapt, self._frame_ns = abs(t_ns - self._frame_ns) > _SLOWEST_STEP_NS, t_ns
        if not self._span_ns:
            return
        first_ns, last_ns = self._span_ns
        if first_ns <= t_ns + self._offset_ns <= last_ns + self._lag_ns:
            self._since, self.advice = None, ""
        elif has_leapt or not self._since:
            self._since = t_ns, last_ns
        elif t_ns - self._since[0] >= _SECOND_NS and not self.advice:
            if abs((last_ns - self._since[1]) - (t_ns - self._since[0])) < _SECOND_NS / 2:
                self._advise(last_ns - t_ns)  # both run, side by side
            elif t_ns + self._offset_ns < first_ns:
                self._advise(first_ns - self._since[0])  # the samples came all at once

    def _advise(self, apart_ns: int) -> None:
        apart_s = apart_ns / 1e9
        self.advice = (
            f"IMU samples at the frames' stamps; the IMU's stamps less the camera's are "
            f"{apart_s:.2f} s. Stamp both with one clock, or set the rig's time_offset_s to "
            f"{apart_s:.2f}" + ". If the samples only come late, raise max_delay_s" * (apart_s < 0)
        )
        _log.warning("Waiting for %s.", self.advice)
