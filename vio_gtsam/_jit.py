"""One way to compile kernels: cached on disk, free of the GIL, and announced while it happens."""

import hashlib
import inspect
import logging
import math
import time
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import caching, event
from numba.core.runtime import rtsys

_Function = TypeVar("_Function", bound=Callable[..., Any])
_PROGRESS_S = 5.0
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    # Everything but the flags that let the compiler assume there is no NaN or infinity.
    "fastmath": {"contract", "reassoc", "arcp", "nsz"},
    "error_model": "numpy",
    # A call left standing would bind to other machine code when compiled than when loaded from the
    # cache, and the first run would round unlike the rest.
    "forceinline": True,
    "no_cfunc_wrapper": True,
}


def kernel(function: _Function) -> _Function:
    """Compile on first use."""
    compiled: Any = numba.njit(**_OPTIONS)(function)
    with suppress(RuntimeError):  # neither the package nor the user's cache folder is writable
        compiled._cache = _Cache(function)
    return cast(_Function, compiled)


def subkernel(function: _Function) -> _Function:
    """A part of kernels that Python must never call. It compiles faster, and needs no cache."""
    options: dict[str, Any] = _OPTIONS | {"no_cpython_wrapper": True}
    return cast(_Function, numba.njit(**options)(function))


class _Cache(caching.FunctionCache):
    def load_overload(self, signature: Any, target_context: Any) -> Any:
        """numba would first load its whole compiler, which takes longer than all our kernels do."""
        rtsys.initialize(target_context)
        with self._guard_against_spurious_io_errors():
            return self._load_overload(signature, target_context)
        return None

    def _index_key(self, signature: Any, codegen: Any) -> tuple:
        """numba notices changes only to the kernel's own file."""
        imported = _imported_digests(inspect.getmodule(self._py_func))
        return (*super()._index_key(signature, codegen), *imported)


@cache
def _imported_digests(module: Any) -> list[str]:
    """Of every file from which this module takes compiled code, directly or not."""
    compiled = (value for value in vars(module).values() if _is_compiled(value))
    digests = set()
    for source in {inspect.getmodule(value.__wrapped__) for value in compiled} - {module}:
        content = Path(inspect.getfile(cast(Any, source))).read_bytes()
        digests |= {hashlib.sha256(content).hexdigest(), *_imported_digests(source)}
    return sorted(digests)


def _is_compiled(value: object) -> bool:
    return type(value).__module__.startswith("numba.") and hasattr(value, "__wrapped__")


class _CompileNotice(event.Listener):
    def __init__(self) -> None:
        self._done, self._said_s = 0, -math.inf

    def on_start(self, event: Any) -> None:
        is_ours = event.data["dispatcher"].py_func.__module__.startswith("vio_gtsam")
        if is_ours and time.monotonic() - self._said_s > _PROGRESS_S:
            progress = f" ({self._done} done)" * (self._done > 0)
            logging.getLogger("vio_gtsam").info(
                "Compiling kernels%s; later runs reuse them.", progress
            )
            self._said_s = time.monotonic()

    def on_end(self, event: Any) -> None:
        self._done += isinstance(getattr(event.data["dispatcher"], "_cache", None), _Cache)


event.register("numba:compile", _CompileNotice())
