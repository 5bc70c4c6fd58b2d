"""A run whose measurements arrive while it goes on, and whose length is not known."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import replace

from vio_gtsam._config.schema import Config
from vio_gtsam._datasets.recording import Recording
from vio_gtsam._estimator.estimator import Estimator
from vio_gtsam._estimator.results import Estimate
from vio_gtsam._pipeline.playback.playback import Playback, Watcher
from vio_gtsam._pipeline.stream.stream import Stream
from vio_gtsam._pipeline.stream.tracking import Seen, in_full_pixels
from vio_gtsam._timings import Timings

_log = logging.getLogger("vio_gtsam")
_MAX_DELAY_S = 2.0  # on a busy machine, samples can queue up behind the frames


class LivePlayback(Playback):
    """`feed` gives the stream its measurements, and returns when they end.

    The recording has only a name, a rig and a first stamp. Unless the run is `recorded`, nothing
    is kept of its frames, so that it can go on for days.
    """

    def __init__(
        self,
        recording: Recording,
        config: Config,
        feed: Callable[["LivePlayback"], None],
        recorded: bool,
    ) -> None:
        super().__init__(recording, config, Timings(), checks=False)
        self._feed, self._recorded = feed, recorded
        self._watchers: Sequence[Watcher] = ()
        self._frames = self._shift_ns = 0
        rig, listener = recording.rig, self.mapping.mapper.listen if self.mapping else None
        self._estimator = Estimator(rig, in_full_pixels(config, rig), None, self.timings, listener)
        self.stream = Stream(rig, config, self._estimator, self._estimate, _MAX_DELAY_S, True)

    def play(self, watchers: Sequence[Watcher]) -> None:
        self._watchers = watchers
        try:
            self._feed(self)
            self.stream.flush()
        finally:
            if self.history.latest:
                self.recording = replace(self.recording, frame_t_ns=self.history.frames().t_ns)
        if self._recorded:
            self._check_initialised()
            self._finish()

    def _estimate(self, seen: Seen) -> Estimate:
        if not self._recorded:
            estimate = self.estimator.add_frame(seen.tracks)
            if self.mapping:
                estimate = self.mapping.mapper.add(estimate, self.estimator.window, seen.image)
            self._announce(estimate)
            return estimate
        if self._shift_ns != self.stream.shift_ns:
            self._shift_ns = self.stream.shift_ns
            _log.warning(
                "So that they keep rising, the stamps in the run's files are from here on "
                "%.9f s later than the messages'.",
                self._shift_ns / 1e9,
            )
        self._frames += 1
        self._play_frame(self._frames, 2 * self._frames, seen, self._watchers)  # always halfway
        assert self.history.latest
        return self.history.latest
