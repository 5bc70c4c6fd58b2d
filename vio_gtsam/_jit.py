"""One way to compile kernels: cached on disk, free of the GIL, and announced while it happens."""

import logging
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core import event

_Function = TypeVar("_Function", bound=Callable[..., Any])
# Everything but the flags that let the compiler assume there is no NaN or infinity.
_FAST_MATH = {"contract", "reassoc", "arcp", "nsz"}


def kernel(function: _Function) -> _Function:
    """Compile on first use.

    numba refreshes a cache only when the kernel's own file changes, so kernels that call each
    other share a file.
    """
    options: dict[str, Any] = {"nogil": True, "fastmath": _FAST_MATH, "error_model": "numpy"}
    # A call left standing would bind to other machine code when compiled than when loaded from the
    # cache, and the first run would round unlike the rest.
    options["forceinline"] = True
    try:
        return cast(_Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # neither the package nor the user's cache folder is writable
        return cast(_Function, numba.njit(**options)(function))


class _CompileNotice(event.Listener):
    said = False

    def on_start(self, event: Any) -> None:
        if not self.said and event.data["dispatcher"].py_func.__module__.startswith("vio_gtsam"):
            self.said = True
            logging.getLogger("vio_gtsam").info("Compiling kernels; later runs reuse them.")

    def on_end(self, event: Any) -> None:
        pass


event.register("numba:compile", _CompileNotice())
