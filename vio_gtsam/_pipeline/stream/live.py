"""A run whose measurements arrive while it goes on, and whose length is not known."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import replace

from vio_gtsam._config.schema import Config
from vio_gtsam._datasets.recording import Recording
from vio_gtsam._estimator.results import Estimate
from vio_gtsam._pipeline.playback.playback import Playback, Watcher
from vio_gtsam._pipeline.stream.intake import Intake
from vio_gtsam._pipeline.stream.tracking import Seen
from vio_gtsam._timings import Timings

_log = logging.getLogger("vio_gtsam")
_MAX_DELAY_S = 2.0  # on a busy machine, samples can queue up behind the frames


class LivePlayback(Playback):
    """`feed` gives the intake its measurements, and returns when they end.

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
        driver = self._start(None, _MAX_DELAY_S)
        self.intake = Intake(recording.rig, config, driver, True, self._keep if recorded else None)

    def play(self, watchers: Sequence[Watcher]) -> None:
        self._watchers = watchers
        try:
            self._feed(self)
            self.intake.flush()
        finally:
            if self.history.latest:
                self.recording = replace(self.recording, frame_t_ns=self.history.frames().t_ns)
        if self._recorded:
            self._check_initialised()
            self._finish()

    def _keep(self, seen: Seen, estimate: Estimate) -> None:
        if self._shift_ns != self.intake.shift_ns:
            self._shift_ns = self.intake.shift_ns
            _log.warning(
                "So that they keep rising, the stamps in the run's files are from here on "
                "%.9f s later than the messages'.",
                self._shift_ns / 1e9,
            )
        self._frames += 1
        self._record(seen, estimate, self._frames, 2 * self._frames, self._watchers)  # halfway
