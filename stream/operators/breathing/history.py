"""The last few minutes of a bed, one value a second, and what the scoring rules ask of them."""

from typing import Any

import numpy as np

from stream.core.fields import part, position

#: Enough for the longest event and the wait for its desaturation.
HISTORY_S = 320
#: The traces. LEVEL and EFFORT are shares of a baseline; COUNTED is 1 for a valid second.
TRACES = np.dtype([(name, "f4", HISTORY_S) for name in ("spo2", "pulse", "level", "effort", "counted")])
SPO2, PULSE, LEVEL = position(TRACES, "spo2"), position(TRACES, "pulse"), position(TRACES, "level")
EFFORT, COUNTED = position(TRACES, "effort"), position(TRACES, "counted")
#: SpO2 answers to a change in breathing no sooner and no later than this.
MIN_LAG_S, MAX_LAG_S = 10, 45
#: A rise of this many points ends a desaturation.
REBOUND = 2.0


def new_history() -> np.ndarray:
    return np.full((5, HISTORY_S), np.nan, np.float32)


@part
def mean(trace: np.ndarray, since: float, until: float) -> float:
    """Of the seconds that are known; NaN if none is."""
    total = count = 0.0
    for second in range(int(since), int(until)):
        value = trace[second % HISTORY_S]
        if value == value:
            total += value
            count += 1
    return total / count


@part
def largest_change(trace: np.ndarray, since: float, until: float, sign: float) -> float:
    """The largest rise (`sign` 1) or fall (-1) from one second to any later one."""
    lowest, change = np.inf, 0.0
    for second in range(int(since), int(until)):
        value = sign * trace[second % HISTORY_S]
        if value < lowest:
            lowest = value
        elif value - lowest > change:
            change = value - lowest
    return change


@part
def desaturation(
    spo2: np.ndarray, event: Any, claimed_until: float, next_onset: float, now: float, least: float
) -> tuple[float, float, float, bool]:
    """An event's own fall in SpO2: its size (NaN if unknown), nadir, time, and whether it is over.

    A fall belongs to one event only: not to this one if it was over before the event was, if an earlier
    event has claimed it, or if it began well into the next. One of less than `least` is never over.
    """
    peak, low, drop, nadir = -np.inf, np.inf, -np.inf, np.nan
    peak_at = nadir_at = known_s = 0.0
    for second in range(int(max(event.onset, claimed_until)), int(now)):
        value = np.float64(spo2[second % HISTORY_S])
        if value != value:
            continue
        known_s += second >= event.end
        if value >= low + REBOUND and drop >= least:
            return drop, nadir, nadir_at, True
        if value >= min(peak, low + REBOUND):
            peak = low = value
        if value > peak - 1:
            peak_at = second
        if value <= low:
            low = value
            own = second >= event.end - MIN_LAG_S / 2 and peak_at <= next_onset + MIN_LAG_S
            # Rounded, so that a fall of 3.0 is not missed by float32's last digit.
            fall = np.rint((min(peak, event.spo2_ceiling) - low) * 100) / 100
            if own and fall >= drop:
                drop, nadir, nadir_at = fall, low, second
    if drop < least and known_s <= (now - max(event.end, claimed_until)) / 2:
        return np.nan, np.nan, 0.0, False
    return max(drop, 0.0), nadir, nadir_at, False
