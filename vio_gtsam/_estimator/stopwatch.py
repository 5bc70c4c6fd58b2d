"""Time spent in each stage."""

import time
from collections import defaultdict


class Stopwatch:
    def __init__(self) -> None:
        self.seconds: defaultdict[str, float] = defaultdict(float)
        self.start()

    def start(self) -> None:
        self._since = time.perf_counter()

    def lap(self, stage: str) -> None:
        """Charge the time since the last lap or start to a stage."""
        now = time.perf_counter()
        self.seconds[stage] += now - self._since
        self._since = now
