"""A ring buffer that resamples as it is written.

A row is one cell of the grid: the time-weighted sum of the readings that overlap it, their weight,
and how much of the cell has been heard of at all. So a faster signal is averaged, a slower one is
held, a late sample drops into its place, and a repeated one finds its cell full.
"""

import math

import numpy as np

from stream.core.jit import kernel

TOTAL, WEIGHT, COVERED = 0, 1, 2
# Overlaps below this share of a cell are rounding, not signal.
_SLIVER = 1e-5


def allocate(cells: int) -> np.ndarray:
    return np.zeros((1 << max(cells - 1, 1).bit_length(), 3))


def resized(ring: np.ndarray, first: int, stop: int, cells: int) -> np.ndarray:
    """A ring of at least `cells` cells that keeps those from `first` up to `stop`."""
    new = allocate(cells)
    kept = np.arange(first, stop)
    new[kept % len(new)] = ring[kept % len(ring)]
    return new


@kernel
def deposit(
    ring: np.ndarray,
    values: np.ndarray,
    anchor: float,
    index: int,
    step: float,
    floor: int,
    complete: int,
    low: float,
    high: float,
) -> tuple[int, int]:
    """Write sample `i` over the cells from `anchor + (index + i) * step`, none before `floor`.

    Readings outside `low..high` count as lost. Returns how many samples found no room, and the first
    cell from `complete` on that is not yet full.
    """
    mask = len(ring) - 1
    unused = 0
    end = anchor + index * step
    # The cell being filled stays in local variables, which is much quicker than going through the ring.
    cell = max(math.floor(end), floor)
    row, cell_end = np.uint64(cell & mask), cell + 1.0
    total, weight, covered = ring[row, TOTAL], ring[row, WEIGHT], ring[row, COVERED]
    for i in range(len(values)):
        begin, end = end, anchor + (index + i + 1) * step
        value = values[i]
        readable, used = low <= value <= high, False
        while True:
            overlap = min(min(end, cell_end) - max(begin, cell_end - 1.0), 1.0 - covered)
            if overlap > _SLIVER:
                used = True
                covered += overlap
                if readable:
                    total += overlap * value
                    weight += overlap
            if not end >= cell_end:
                break
            ring[row, TOTAL], ring[row, WEIGHT], ring[row, COVERED] = total, weight, covered
            cell += 1
            row, cell_end = np.uint64(cell & mask), cell_end + 1.0
            total, weight, covered = ring[row, TOTAL], ring[row, WEIGHT], ring[row, COVERED]
            if end == cell_end - 1.0:
                break
        unused += not used
    ring[row, TOTAL], ring[row, WEIGHT], ring[row, COVERED] = total, weight, covered
    complete = max(complete, floor)
    limit = complete + len(ring)
    while complete < limit and ring[np.uint64(complete & mask), COVERED] > 0.999:
        complete += 1
    return unused, complete


@kernel
def drain(ring: np.ndarray, first: int, out: np.ndarray) -> None:
    """Read and clear the cells from `first`. A cell that is mostly lost or unheard of is NaN."""
    mask = len(ring) - 1
    for i in range(len(out)):
        row = np.uint64((first + i) & mask)
        weight = ring[row, WEIGHT]
        out[i] = ring[row, TOTAL] / weight if weight > 0.499 else np.nan
        ring[row, TOTAL] = ring[row, WEIGHT] = ring[row, COVERED] = 0.0
