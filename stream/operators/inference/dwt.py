"""A discrete wavelet transform that keeps running sums instead of samples or coefficients.

Only coefficients whose whole support is valid signal count. So a gap removes the ones that it
touches, and no padding at a segment's edges is ever mistaken for signal.
"""

import numpy as np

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
    for i in range(first_s * rate_hz, last_s * rate_hz):
        sample = samples[i] if len(valid) == 0 or valid[i // rate_hz] else np.nan
        for _ in range(hold):
            value = float(sample)
            for level in range(len(bank)):
                # Wrapped at the ring's even length, which keeps the parity that decimation needs.
                slot = int(bank[level, _SEEN])
                bank[level, _SEEN] = slot + 1 if slot + 1 < taps else 0
                bank[level, _RING + slot] = bank[level, _RING + slot + taps] = value
                if slot % 2 == 0:
                    break
                newest = _RING + slot + taps
                value = detail = 0.0
                for k in range(taps):
                    value += low_pass[k] * bank[level, newest - k]
                if level + 1 < first_level:
                    continue
                for k in range(taps):
                    detail = low_pass[taps - 1 - k] * bank[level, newest - k] - detail
                size = abs(detail)
                if np.isfinite(size):
                    power = 1.0
                    for column in range(MAXIMUM):
                        bank[level, column] += power
                        power *= size
                    bank[level, MAXIMUM] = max(bank[level, MAXIMUM], size)


def size_of_signal(bank: np.ndarray) -> float:
    """The largest of the latest inputs at any level, which sets the size of rounding errors."""
    return float(np.nanmax(np.abs(bank[:, _RING:]), initial=0))
