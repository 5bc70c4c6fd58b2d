"""The `vio-gtsam` command. It parses arguments and prints; heavy imports wait until needed."""

import ctypes
import gc
import io
import os
import sys

from vio_gtsam._cli.interruption import interruption
from vio_gtsam._errors import EstimationError, InputError

_BAD_INPUT, _NO_TRAJECTORY, _INTERRUPTED = 2, 3, 130
# The matrices are small: more threads only spin, and make results differ from run to run.
_BLAS_THREAD_VARIABLES = ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
# Python's default, 700, has the collector walk the libraries' objects many times as they load.
_ALLOCATIONS_PER_COLLECTION = 100_000
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _KEPT_BYTES = -1, -3, 16 * 2**20


def main() -> None:
    """The one place where errors become exit statuses."""
    os.environ.update(dict.fromkeys(_BLAS_THREAD_VARIABLES, "1"))  # before numpy loads
    _keep_freed_memory()
    gc.set_threshold(_ALLOCATIONS_PER_COLLECTION)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # not every terminal has every letter
    interruption.listen()
    try:
        from vio_gtsam._cli.app import app

        app()
    except BaseException as error:
        if interruption.happened:  # whichever error it has become on the way
            _stop("Interrupted. What was written so far is kept.", _INTERRUPTED)
        if isinstance(error, InputError | OSError):
            _stop(f"error: {error}", _BAD_INPUT)
        if isinstance(error, EstimationError):
            _stop(f"error: {error}", _NO_TRAJECTORY)
        raise
    finally:
        gc.freeze()  # spares the last collection, at exit


def _keep_freed_memory() -> None:
    """glibc would give each large array back to the system, and fault the next in page by page."""
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mallopt(_M_MMAP_THRESHOLD, _KEPT_BYTES)
        mallopt(_M_TRIM_THRESHOLD, 2 * _KEPT_BYTES)


def _stop(message: str, status: int) -> None:
    print(message, file=sys.stderr)
    sys.exit(status)
