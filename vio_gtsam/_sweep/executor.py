"""Runs independent tasks on the local cores or on a Dask cluster."""

import multiprocessing
import os
import signal
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, ProcessPoolExecutor, as_completed
from contextlib import contextmanager
from typing import TypeVar

from threadpoolctl import threadpool_limits

from vio_gtsam._errors import InputError

Task = TypeVar("Task")
Result = TypeVar("Result")

_CONNECT_TIMEOUT_S = 10


def run_tasks(
    function: Callable[[Task], Result],
    tasks: Iterable[Task],
    scheduler: str | None = None,
    workers: int | None = None,
) -> Iterator[tuple[Task, Result]]:
    """Yield each task with `function(task)`, in the order in which they finish.

    `function` is importable (or a `functools.partial` of one); tasks and results are picklable.
    With `scheduler`, a Dask address, a task whose worker is lost runs again on another. Without
    it, `workers` local processes are used, by default one per core.
    """
    tasks = list(tasks)
    processes = min(workers or _usable_cores(), len(tasks))
    if not tasks or (scheduler is None and processes == 1):
        yield from ((task, _on_one_thread(function, task)) for task in tasks)
        return
    with _cluster(scheduler) if scheduler else _local_pool(processes) as executor:
        pending = {executor.submit(_on_one_thread, function, task): task for task in tasks}
        for future in as_completed(pending):
            yield pending.pop(future), future.result()


def _on_one_thread(function: Callable[[Task], Result], task: Task) -> Result:
    """The cores are shared out by task, and sums must not depend on a worker's thread count."""
    with threadpool_limits(1):
        return function(task)


def _usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def _local_pool(processes: int) -> Iterator[Executor]:
    others = set(multiprocessing.active_children())
    # Forking is unsafe once BLAS or OpenCV has started threads. Ctrl-C is the parent's to handle.
    pool = ProcessPoolExecutor(
        processes,
        multiprocessing.get_context("spawn"),
        initializer=signal.signal,
        initargs=(signal.SIGINT, signal.SIG_IGN),
    )
    try:
        yield pool
    except BaseException:
        for worker in set(multiprocessing.active_children()) - others:
            worker.kill()
        raise
    finally:
        pool.shutdown(cancel_futures=True)


@contextmanager
def _cluster(address: str) -> Iterator[Executor]:
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            "--scheduler needs Dask. Install it with: pip install 'vio-gtsam[cluster]'"
        ) from None
    try:
        client = Client(address, timeout=_CONNECT_TIMEOUT_S, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {address}: {error}. Give the address that "
            "`dask scheduler` printed, such as tcp://HOST:8786."
        ) from None
    with client:
        yield client.get_executor(pure=False)
