"""Warnings and progress, on standard error."""

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from vio_gtsam._cli.interruption import interruption

if TYPE_CHECKING:
    from vio_gtsam._mapping.results import Progress
    from vio_gtsam._pipeline.playback.playback import Step, Watcher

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
def interruptible_progress() -> Iterator["Progress"]:
    """Each report of progress moves the bar, and is where Ctrl-C takes effect."""
    with _progress_bar() as draw, interruption.postponed() as stop_if_asked:

        def report(text: str, done: int, total: int) -> None:
            draw(text, done, total)
            stop_if_asked()

        yield report


def frame_progress(progress: "Progress") -> "Watcher":
    def watch(step: "Step") -> None:
        estimate = step.estimate
        text = f"{estimate.status}: {estimate.waiting_for or f'{estimate.tracks} tracks'}"
        progress(text, step.number, step.total)

    return watch


@contextmanager
def _progress_bar() -> Iterator["Progress"]:
    """Nothing is drawn if standard error is not a terminal."""
    if not sys.stderr.isatty():
        yield lambda *_: None
        return
    from rich.console import Console
    from rich.progress import BarColumn, MofNCompleteColumn, TextColumn
    from rich.progress import Progress as Bar
    from rich.progress import TimeRemainingColumn as TimeLeft
    from rich.table import Column

    status = TextColumn("{task.description}", markup=False, table_column=Column(ratio=1))
    with Bar(
        *(BarColumn(20), MofNCompleteColumn(), TimeLeft(), status),
        console=Console(stderr=True),
        refresh_per_second=_REFRESHES_PER_SECOND,
        redirect_stdout=False,
        transient=True,
        expand=True,
    ) as progress:
        task = progress.add_task("reading", total=None)
        yield lambda text, done, total: progress.update(
            task, completed=done, total=total, description=text
        )
