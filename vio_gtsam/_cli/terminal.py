"""Warnings and progress, on standard error."""

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from vio_gtsam._pipeline.playback import Step, Watcher

_REFRESHES_PER_SECOND = 4


class _Printer(logging.Handler):
    """Looks `sys.stderr` up each time, since the progress bar replaces it to print above itself."""

    def emit(self, record: logging.LogRecord) -> None:
        label = "warning: " if record.levelno >= logging.WARNING else ""
        print(label + record.getMessage(), file=sys.stderr)


def show_log() -> None:
    log = logging.getLogger("vio_gtsam")
    log.setLevel(logging.INFO)
    log.handlers = [_Printer()]


@contextmanager
def progress_bar() -> Iterator[list["Watcher"]]:
    """A watcher that draws the bar, or none if standard error is not a terminal."""
    if not sys.stderr.isatty():
        yield []
        return
    from rich.console import Console
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn
    from rich.progress import TimeRemainingColumn as TimeLeft
    from rich.table import Column

    status = TextColumn("{task.description}", markup=False, table_column=Column(ratio=1))
    with Progress(
        *(BarColumn(20), MofNCompleteColumn(), TimeLeft(), status),
        console=Console(stderr=True),
        refresh_per_second=_REFRESHES_PER_SECOND,
        redirect_stdout=False,
        transient=True,
        expand=True,
    ) as progress:
        task = progress.add_task("reading", total=None)

        def advance(step: "Step") -> None:
            estimate = step.estimate
            text = f"{estimate.status}: {estimate.waiting_for or f'{estimate.tracks} tracks'}"
            progress.update(task, completed=step.number, total=step.total, description=text)

        yield [advance]
