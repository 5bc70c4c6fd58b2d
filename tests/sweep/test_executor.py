import multiprocessing
import operator
import os
import sys
import time
from functools import partial

import pytest

from vio_gtsam._errors import EstimationError, InputError
from vio_gtsam._sweep.executor import run_tasks

# Tasks that workers can import: each is a call to make.
DEADLY = partial(os._exit, 1)


def test_tasks_run_in_other_processes_and_one_that_kills_its_worker_is_singled_out():
    tasks = [DEADLY, partial(pow, 2, 3), partial(pow, 3, 2), os.getpid]
    results = dict(run_tasks(operator.call, tasks, workers=2, if_fatal=lambda task: "died"))
    assert [results[task] for task in tasks[:3]] == ["died", 8, 9]
    assert results[os.getpid] != os.getpid()
    with pytest.raises(EstimationError, match="worker process died"):
        list(run_tasks(operator.call, tasks[:2], workers=2))


def test_an_error_is_passed_on_and_leaves_no_worker_behind():
    before = set(multiprocessing.active_children())
    with pytest.raises(ZeroDivisionError):
        list(run_tasks(operator.call, [partial(time.sleep, 600), partial(divmod, 1, 0)], workers=2))
    assert set(multiprocessing.active_children()) == before


def test_without_dask_the_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(InputError, match=r"vio-gtsam\[cluster\]"):
        list(run_tasks(abs, [1], scheduler="unused"))
