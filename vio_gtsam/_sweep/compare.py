"""Runs the jobs of a comparison, and writes its tables and its page."""

import logging
import shlex
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import closing, nullcontext
from pathlib import Path

from vio_gtsam._drafts import DRAFT, drafting
from vio_gtsam._errors import writing
from vio_gtsam._pipeline.outputs.files import RUNS, link_latest, replace_text
from vio_gtsam._sweep import work
from vio_gtsam._sweep.executor import WORKER_DIED, run_tasks
from vio_gtsam._sweep.plan import Job
from vio_gtsam._sweep.row import FAILED, Row
from vio_gtsam._sweep.store import Store
from vio_gtsam._sweep.tables import Comparison

_log = logging.getLogger("vio_gtsam")


def compare(
    jobs: Sequence[Job],
    out: Path,
    *,
    overwrite: bool = False,
    scheduler: str | None = None,
    workers: int | None = None,
    stop_if_asked: Callable[[], None] = lambda: None,
) -> Comparison:
    """Jobs that have already finished in `out` are not run again.

    With `overwrite`, an earlier comparison stays until this one has ended with a usable run.
    A kernel may turn Ctrl-C into another error, so `stop_if_asked` is called after every task.
    """
    store = Store(out.absolute())
    store.refuse_loss(jobs, overwrite)
    is_resumed = not overwrite and Store(store.path / DRAFT).is_begun_by(jobs)
    replaces = is_resumed or (overwrite and store.own_files())
    with drafting(store.path, keep=True, resume=is_resumed) if replaces else nullcontext() as draft:
        target = Store(draft.path) if draft else store
        target.open(jobs)
        if out.parent == RUNS:
            link_latest(out)
        try:
            comparison = _fill(target, jobs, scheduler, workers, stop_if_asked)
        except KeyboardInterrupt:
            _log.info(
                "To resume, repeat the command with --out %s and without --overwrite.",
                shlex.quote(str(out)),
            )
            raise
        if draft and comparison.has_usable_run:
            draft.swap_in(store.own_files())
    return comparison


def _fill(
    store: Store,
    jobs: Sequence[Job],
    scheduler: str | None,
    workers: int | None,
    stop_if_asked: Callable[[], None],
) -> Comparison:
    rows = {job.name: row for job in jobs if (row := store.finished(job))}
    if rows:
        _log.info("Resuming: %d of the %d runs have finished already.", len(rows), len(jobs))
    tasks = [work.Task(store, j, store.tracks_of(j.config)) for j in jobs if j.name not in rows]
    _track_shared_images(tasks, scheduler, workers, stop_if_asked)
    with closing(run_tasks(work.perform, tasks, scheduler, workers, _died)) as results:
        for task, (row, written) in results:
            stop_if_asked()
            store.keep(task.job, row, written)
            rows[task.job.name] = row
            _log.info("[%d/%d] %s: %s", len(rows), len(jobs), task.job.title, row.outcome)
    store.close()
    comparison = Comparison([(job, rows[job.name]) for job in jobs])
    _write(comparison, store)
    return comparison


def _track_shared_images(
    tasks: Sequence[work.Task],
    scheduler: str | None,
    workers: int | None,
    stop_if_asked: Callable[[], None],
) -> None:
    runs = [
        task for task in tasks if task.job.external is None and not task.job.config.mapping.is_on
    ]
    users = Counter(task.tracks for task in runs)
    shared = {t.tracks: t for t in runs if users[t.tracks] > 1 and not t.tracks.exists()}
    results = run_tasks(work.track, shared.values(), scheduler, workers, if_fatal=lambda _: False)
    with closing(results):
        for task, tracked in results:
            stop_if_asked()
            if tracked:
                _log.info("Tracked %s once, for %d runs.", task.job.sequence, users[task.tracks])


def _died(task: work.Task) -> tuple[Row, Path | None]:
    return Row(FAILED, WORKER_DIED), None


def _write(comparison: Comparison, store: Store) -> None:
    replace_text(store.path / "comparison.csv", comparison.as_csv())
    replace_text(store.path / "comparison.md", comparison.as_markdown())
    replace_text(store.path / "comparison.tex", comparison.as_latex())
    if any(job.config.report.enabled for job, _ in comparison.entries):
        from vio_gtsam._sweep.page import write_comparison_page

        with writing(store.path / "report.html"):
            write_comparison_page(comparison, store)
