"""The only use of numba's internals: loading cached kernels without first loading its compiler.

numba imports and registers its whole compiler before it reads a cache, and has no option against that.
docs/performance.md gives what this saves. With any other release than the tested one, or if anything here
fails, kernels load in numba's own way.
"""

import contextlib
from typing import Any

import numba

TESTED_RELEASE = "0.68."


def load_without_compiler(dispatcher: Any) -> bool:
    """Returns whether this cached kernel will now load that way."""
    if not numba.__version__.startswith(TESTED_RELEASE):
        return False
    try:
        from numba.core.runtime import rtsys

        cache = dispatcher._cache
        load, usual_load = cache._load_overload, cache.load_overload
    except (ImportError, AttributeError):
        return False

    def load_overload(signature: Any, context: Any) -> Any:
        with contextlib.suppress(Exception):
            rtsys.initialize(context)
            if (loaded := load(signature, context)) is not None:
                return loaded
        return usual_load(signature, context)

    cache.load_overload = load_overload
    return True
