"""What lets a long kernel read like ordinary code: named state, and small functions.

State is kept as plain float64 arrays, which are quick to pass to a kernel and simple to save. Inside
a kernel, `array.view(FIELDS)[0]` gives them their names at no cost. A state declares such an array as
`Annotated[np.ndarray, FIELDS]`, and it is then saved and restored by those names.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import numba
import numpy as np
from numba.extending import register_jitable

F = TypeVar("F", bound=Callable[..., Any])


def fields(*names: str, **lengths: int) -> np.dtype:
    """A record of one float64 for each name, then a row of so many for each keyword."""
    return np.dtype([*((name, "f8") for name in names), *((name, "f8", n) for name, n in lengths.items())])


def position(record: np.dtype, name: str) -> int:
    """A field's place, for arrays that are sliced by row or by column."""
    return (record.names or ()).index(name)


def zeros(record: np.dtype, count: int = 1) -> np.ndarray:
    """Room for `count` records."""
    return np.zeros(count * record.itemsize // 8)


def part(function: F) -> F:
    """A function for kernels to call. It is compiled and cached as a part of them."""
    return register_jitable(error_model="numpy")(function)


@register_jitable(locals={"data": numba.types.voidptr})
def borrowed(array: np.ndarray) -> np.ndarray:
    """A kernel's contiguous argument, without a reference count. Never for an array that the kernel made.

    numba counts references, atomically, for each slice and each call of a part: a quarter of a long kernel.
    The kernel's caller keeps its arguments alive anyway.
    """
    # The bare address: casting `array.ctypes` itself takes a reference that is never given back.
    data: Any = array.ctypes.data
    return numba.carray(data, array.shape, array.dtype)


@part
def median(ring: np.ndarray, written: float) -> float:
    """The upper median of a short ring buffer to which so many values have been written."""
    held, middle = min(int(written), len(ring)), np.inf
    for i in range(held):
        not_above = 0
        for j in range(held):
            not_above += ring[j] <= ring[i]
        middle = min(middle, ring[i] if not_above > held // 2 else np.inf)
    return middle
