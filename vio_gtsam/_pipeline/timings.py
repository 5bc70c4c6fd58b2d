"""Where the time went."""

import resource
import sys
import time
from array import array
from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np


class Timings:
    """Seconds spent on each frame, by stage. The clock starts when this is made."""

    def __init__(self) -> None:
        self.estimator_s = array("d")
        self.stage_s: dict[str, array] = defaultdict(lambda: array("d"))
        self._keyframe_s = array("d")
        self._totals_s: Mapping[str, float] = {}
        self._began_s, self._began_cpu_s = time.perf_counter(), time.process_time()

    def add(self, stage_s: Mapping[str, float]) -> None:
        for stage, seconds in stage_s.items():
            self.stage_s[stage].append(seconds)

    def add_estimator(
        self, seconds: float, stage_totals_s: Mapping[str, float], is_keyframe: bool
    ) -> None:
        """One frame's time in the estimator, whose own stages are counted cumulatively."""
        for stage, total_s in stage_totals_s.items():
            if stage not in self._totals_s:
                self.stage_s[stage].extend([0.0] * len(self.estimator_s))
            self.stage_s[stage].append(total_s - self._totals_s.get(stage, 0.0))
        self._totals_s = dict(stage_totals_s)
        self.estimator_s.append(seconds)
        if is_keyframe:
            self._keyframe_s.append(seconds)

    def as_dict(self, recorded_s: float) -> dict[str, Any]:
        wall_s = time.perf_counter() - self._began_s
        return {
            "wall_s": wall_s,
            "cpu_s": time.process_time() - self._began_cpu_s,
            "real_time_factor": recorded_s / wall_s,
            "peak_memory_mb": _peak_memory_mb(),
            "frame": _statistics(self.estimator_s),
            "keyframe": _statistics(self._keyframe_s),
            "stages": {stage: _statistics(seconds) for stage, seconds in self.stage_s.items()},
        }


def _statistics(seconds: array) -> dict[str, float]:
    median_s, p99_s = np.percentile(seconds or [0.0], [50, 99]).tolist()
    return {"total_s": sum(seconds), "median_ms": 1e3 * median_s, "p99_ms": 1e3 * p99_s}


def _peak_memory_mb() -> float:
    bytes_per_unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * bytes_per_unit / 2**20
