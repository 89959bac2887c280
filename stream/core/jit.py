"""The one way that kernels are compiled."""

import logging
import zlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event

from stream.core.numba_internals import load_without_compiler

F = TypeVar("F", bound=Callable[..., Any])

log = logging.getLogger("apneastream")

_CORE = Path(__file__).parent
# What kernels of every folder take their functions and rates from.
_SHARED_SOURCES = (_CORE / "fields.py", _CORE / "frame.py")


def kernel(function: F) -> F:
    """Compile on first use, cached on disk where some cache folder is writable.

    There is no fastmath: NaN marks lost signal, and sums must not depend on the chunk size.
    """
    # numba notices a change in the kernel's own file only, and names its cache after the kernel. Without
    # this, an upgrade that changed only what a kernel imports would run the old code on the new state.
    function.__qualname__ += f"_{_checksum(Path(function.__code__.co_filename).parent):08x}"
    _notice.kernels.add(function)
    try:
        compiled = numba.njit(cache=True, error_model="numpy")(function)
    except RuntimeError:
        _notice.cached = False
        return cast(F, numba.njit(error_model="numpy")(function))
    load_without_compiler(compiled)
    return cast(F, compiled)


@cache
def _checksum(folder: Path) -> int:
    """Of the folder's files that declare fields or functions for kernels."""
    sources = [path.read_bytes() for path in sorted(folder.glob("*.py"))]
    sources = [source for source in sources if b"from stream.core.fields import" in source]
    return zlib.crc32(b"".join([*sources, *(path.read_bytes() for path in _SHARED_SOURCES)]))


class _CompileNotice(event.Listener):
    """Says once why nothing seems to happen. numba sends no such event for what it finds in its cache."""

    def __init__(self) -> None:
        self.kernels: set[Callable[..., Any]] = set()
        self.cached = True
        self._given = False

    def on_start(self, compiling: event.Event) -> None:
        if self._given or compiling.data["dispatcher"].py_func not in self.kernels:
            return
        self._given = True
        again = "Later starts are quick."
        if not self.cached:
            again = "To keep the result, set NUMBA_CACHE_DIR to a folder that can be written to."
        # A worker process or a notebook has no handler, and then Python shows only warnings.
        level = logging.INFO if log.hasHandlers() else logging.WARNING
        log.log(level, "compiling the detectors, which can take a minute or more. %s", again)

    def on_end(self, compiling: event.Event) -> None:
        pass


_notice = _CompileNotice()
event.register("numba:compile", _notice)
