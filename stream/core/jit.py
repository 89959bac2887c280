"""The one way that kernels are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache

F = TypeVar("F", bound=Callable[..., Any])

# `_LeanCache` leans on numba's internals, so it is used only with the release that the tests ran on.
_TESTED_NUMBA = "0.68."


class _LeanCache(FunctionCache):
    """Loads machine code without first importing numba's whole compiler, a quarter of our start-up."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        from numba.core.runtime import rtsys

        rtsys.initialize(target_context)
        with self._guard_against_spurious_io_errors():
            return self._load_overload(sig, target_context)


def kernel(function: F) -> F:
    """Compile on first use, cached on disk where some cache folder is writable.

    There is no fastmath: NaN marks lost signal, and sums must not depend on the chunk size.
    """
    try:
        compiled = numba.njit(cache=True, error_model="numpy")(function)
    except RuntimeError:
        return cast(F, numba.njit(error_model="numpy")(function))
    if numba.__version__.startswith(_TESTED_NUMBA) and hasattr(compiled, "_cache"):
        compiled._cache = _LeanCache(function)
    return cast(F, compiled)
