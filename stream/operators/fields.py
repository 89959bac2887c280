"""Named numbers for kernels.

State is kept as plain float64 arrays, which are quick to pass to a kernel and simple to save. Inside
a kernel, `array.view(FIELDS)[0]` gives them their names at no cost.
"""

import numpy as np


def fields(*names: str, **lengths: int) -> np.dtype:
    """A record of one float64 for each name, then a row of so many for each keyword."""
    return np.dtype([*((name, "f8") for name in names), *((name, "f8", n) for name, n in lengths.items())])


def zeros(record: np.dtype, count: int = 1) -> np.ndarray:
    """Room for `count` records."""
    return np.zeros(count * record.itemsize // 8)
