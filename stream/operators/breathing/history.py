"""The last few minutes of a bed, one value a second, and what the scoring rules ask of them."""

from typing import Any

import numpy as np

from stream.core.fields import part
from stream.operators.breathing.state import BASELINE_S, HISTORY_S

#: SpO2 answers to a change in breathing no sooner and no later than this.
MIN_LAG_S, MAX_LAG_S = 10, 45
#: A rise of this many points ends a desaturation.
REBOUND = 2.0
#: SpO2 within this many points of its peak has not begun to fall.
WANDER = 1.0
#: A sigh lifts SpO2 above its usual level, and the way back is no desaturation. So a fall is measured
#: from no higher than the recent mean plus this many points, or plus half the largest recent fall.
OVERSHOOT = 1.0
RISE, FALL = 1.0, -1.0


@part
def mean(trace: np.ndarray, since: float, until: float) -> float:
    """Of the seconds that are known; NaN if none is."""
    total = count = 0.0
    for second in range(int(since), int(until)):
        value = trace[second % HISTORY_S]
        if not np.isnan(value):
            total += value
            count += 1
    return total / count


@part
def largest_change(trace: np.ndarray, since: float, until: float, sign: float) -> float:
    """The largest RISE or FALL from one second to any later one."""
    lowest, change = np.inf, 0.0
    for second in range(int(since), int(until)):
        value = sign * trace[second % HISTORY_S]
        if value < lowest:
            lowest = value
        elif value - lowest > change:
            change = value - lowest
    return change


@part
def spo2_ceiling(spo2: np.ndarray, onset: float, now: float) -> float:
    """The highest SpO2 from which the desaturation of an event with this onset is measured."""
    before = max(onset - BASELINE_S, now - HISTORY_S)
    usual = mean(spo2, before, onset)
    swing = largest_change(spo2, before, onset, FALL)
    return np.inf if np.isnan(usual) else usual + max(OVERSHOOT, swing / 2)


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
        if np.isnan(value):
            continue
        known_s += second >= event.end
        if value >= low + REBOUND and drop >= least:
            return drop, nadir, nadir_at, True
        if value >= min(peak, low + REBOUND):
            peak = low = value
        if value > peak - WANDER:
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
