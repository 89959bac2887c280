"""The pulse that an oximeter would have shown, for nights that have only heartbeats."""

import zlib

import numpy as np

#: Oximeters average over so many beats, and refresh their display every so many seconds.
AVERAGED_BEATS = (4, 8)
HELD_S = (1, 4)
# With no beat for this long, an oximeter shows none.
_LOST_S = 6.0


def oximeter_of(night: str) -> np.random.Generator:
    """The same imitated oximeter for a night, whenever it is scored."""
    return np.random.default_rng(zlib.crc32(night.encode()))


def imitated_pulse(
    times_s: np.ndarray, rr_s: np.ndarray, duration_s: int, rng: np.random.Generator
) -> np.ndarray:
    """Whole beats per minute at 1 Hz through a random oximeter, NaN where lost. Unknown `rr_s` are NaN."""
    count = int(rng.integers(AVERAGED_BEATS[0], AVERAGED_BEATS[1] + 1))
    held_s = int(rng.integers(HELD_S[0], HELD_S[1] + 1))
    times_s, rr_s = times_s[rr_s > 0], rr_s[rr_s > 0]
    if len(rr_s) < count:
        return np.full(duration_s, np.nan, np.float32)
    per_min = np.round(60 * count / np.convolve(rr_s, np.ones(count), "valid"))
    times_s = times_s[count - 1 :]
    shown_at = np.arange(duration_s) // held_s * held_s
    latest = np.searchsorted(times_s, shown_at, side="right") - 1
    fresh = (latest >= 0) & (shown_at - times_s[latest] <= _LOST_S)
    return np.where(fresh, per_min[latest], np.nan).astype(np.float32)
