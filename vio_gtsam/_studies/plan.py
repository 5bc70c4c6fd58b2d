"""What a study is asked to do, and what it gives back."""

import logging
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from vio_gtsam._report.table import Table
from vio_gtsam._sweep.executor import Result, Task, run_tasks

_PROGRESS_MESSAGES = 5


@dataclass(frozen=True)
class Plan:
    seed: int = 0
    trials: int = 1
    duration_s: float = 0.0  # of each flight of the smoother
    groundtruth: Path | None = None  # of the V1_01 sample
    scheduler: str | None = None
    workers: int | None = None

    @property
    def seeds(self) -> range:
        return range(self.seed, self.seed + self.trials)

    def map(self, function: Callable[[Task], Result], tasks: Sequence[Task]) -> list[Result]:
        """The results in the tasks' order, so that no sum depends on which finished first."""
        results, log = {}, logging.getLogger("vio_gtsam")
        numbered = partial(_without_number, function)
        with closing(run_tasks(numbered, enumerate(tasks), self.scheduler, self.workers)) as done:
            for (number, _), result in done:
                results[number] = result
                if len(results) * _PROGRESS_MESSAGES % len(tasks) < _PROGRESS_MESSAGES:
                    log.info("%d of %d tasks done.", len(results), len(tasks))
        return [results[number] for number in range(len(tasks))]


@dataclass(frozen=True)
class Findings:
    summary: dict[str, Any]
    rows: list[dict[str, Any]]  # for the CSV table; all have the same keys
    headline: Table
    figures: dict[str, Figure]  # by file name


def _without_number(function: Callable[[Task], Result], task: tuple[int, Task]) -> Result:
    return function(task[1])
