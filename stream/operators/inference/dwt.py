"""A discrete wavelet transform that keeps running sums instead of samples or coefficients.

Only coefficients whose whole support is valid signal count. So a gap removes the ones that it
touches, and no padding at a segment's edges is ever mistaken for signal.
"""

import numpy as np

from stream.core.fields import part
from stream.core.jit import kernel

# Low-pass decomposition filters. The high-pass one is the mirror image with alternating signs.
HAAR = np.full(2, np.sqrt(0.5))
DB5 = np.array(
    [
        0.0033357252854737712,
        -0.012580751999081999,
        -0.006241490212798274,
        0.07757149384004572,
        -0.032244869584638375,
        -0.24229488706638203,
        0.13842814590132074,
        0.7243085284377729,
        0.6038292697971896,
        0.16010239797419293,
    ]
)

# A bank has one row per level. Columns 0-4 are the sums of |detail| to the powers 0-4; then come
# the largest |detail|, the number of inputs so far, and the latest inputs as a ring, stored twice
# so that the filter reads them in one run.
MAXIMUM = 5
_SEEN = 6
_RING = 7
ALL_VALID = np.empty(0, np.bool_)


def new_bank(low_pass: np.ndarray, levels: int) -> np.ndarray:
    bank = np.zeros((levels, _RING + 2 * len(low_pass)))
    bank[:, _RING:] = np.nan
    return bank


@kernel
def push(
    bank: np.ndarray,
    low_pass: np.ndarray,
    samples: np.ndarray,
    valid: np.ndarray,
    rate_hz: int,
    hold: int,
    first_level: int,
    first_s: int,
    last_s: int,
) -> None:
    """Add seconds `first_s` up to `last_s` of `samples`, each sample `hold` times.

    `valid` has one flag per second of `samples`, or is empty. Levels count from 1, and those finer
    than `first_level` keep no sums.
    """
    taps = len(low_pass)
    # A level's inputs follow the latest that it remembers, and are replaced by its outputs.
    line, count = np.empty(taps + (last_s - first_s) * rate_hz * hold), 0
    inputs = line[taps:]
    for second in range(first_s, last_s):
        usable = len(valid) == 0 or valid[second]
        for sample in samples[second * rate_hz : (second + 1) * rate_hz]:
            for _ in range(hold):
                inputs[np.uint64(count)] = sample if usable else np.nan
                count += 1
    outputs = np.empty(count // 2 + 1)
    for level in range(len(bank)):
        row = bank[level]
        # Wrapped at the ring's even length, which keeps the parity that decimation needs.
        slot = int(row[_SEEN])
        for k in range(taps):
            line[k] = row[_RING + slot + k]
        for i in range(max(count - taps, 0), count):
            row[_RING + (slot + i) % taps] = row[_RING + (slot + i) % taps + taps] = inputs[i]
        row[_SEEN] = (slot + count) % taps
        newest, count = taps + 1 - slot % 2, (count + slot % 2) // 2
        if count == 0:
            return
        if level + 1 >= first_level:
            _add_details(row, low_pass, line, newest, count)
        for i in range(count):
            outputs[i] = 0.0
        for k in range(taps):
            weight, delayed = low_pass[k], line[newest - k :]
            for i in range(count):
                outputs[i] += weight * delayed[np.uint64(2 * i)]
        for i in range(count):
            inputs[i] = outputs[i]


@part
def _add_details(row: np.ndarray, low_pass: np.ndarray, line: np.ndarray, newest: int, count: int) -> None:
    """Of `count` windows of `line`, two samples apart, the first of which ends at `newest`."""
    taps = len(low_pass)
    for end in range(newest, newest + 2 * count, 2):
        detail = 0.0
        for k in range(taps):
            detail = low_pass[taps - 1 - k] * line[end - k] - detail
        size = abs(detail)
        if np.isfinite(size):
            power = 1.0
            for column in range(MAXIMUM):
                row[column] += power
                power *= size
            row[MAXIMUM] = max(row[MAXIMUM], size)


def size_of_signal(bank: np.ndarray) -> float:
    """The largest of the latest inputs at any level, which sets the size of rounding errors."""
    return float(np.nanmax(np.abs(bank[:, _RING:]), initial=0))
