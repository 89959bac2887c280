"""The usual size of a channel's breaths, against which a fall is measured."""

from typing import Any

import numpy as np

from stream.core.fields import part
from stream.operators.breathing.state import BASELINE_S

#: A baseline is used once it rests on this many seconds, and its rise is limited after SETTLING_S.
WARM_UP_S, SETTLING_S = 10, 30
#: The baseline is the mean of the breaths above this share of the largest recent ones. That is nearly all
#: of them in stable breathing, and only the recovery breaths when events run back to back.
LARGE_SHARE = 0.4
LARGEST_QUANTILE = 0.9
#: Movement must not raise the baseline so far that normal breaths look like a pause.
MAX_RISE = 2.5
SETTLED_S = 300
# Shares are summed as whole numbers of this unit. Those add up in any order, so the loop is vectorised.
_WHOLE = 4096


@part
def update_baseline(channel: Any, sizes: np.ndarray, size: float) -> float:
    """Add a second of breathing to the baseline. Returns the plain mean of the recent sizes."""
    sizes[int(channel.held) % BASELINE_S] = size
    channel.held += 1
    held = min(int(channel.held), BASELINE_S)
    largest = channel.largest = _largest(sizes, held, np.float32(channel.largest))
    total = large_total = large = 0
    for i in range(held):
        share = int(min(sizes[i] / largest, np.float32(1)) * np.float32(_WHOLE))
        total += share
        large += share >= LARGE_SHARE * _WHOLE
        large_total += share if share >= LARGE_SHARE * _WHOLE else 0
    baseline = largest * large_total / (_WHOLE * large)
    if channel.held <= SETTLING_S:
        channel.settled = channel.typical = baseline
    channel.baseline = min(baseline, MAX_RISE * channel.settled)
    channel.settled += (channel.baseline - channel.settled) / SETTLED_S
    channel.typical += (channel.baseline - channel.typical) / BASELINE_S
    return np.float64(largest * total / (_WHOLE * held))


@part
def _largest(sizes: np.ndarray, held: int, before: np.float32) -> np.float32:
    """The upper quantile. One value has changed, so it is where it was or at a neighbour."""
    rank = int(held * (1 - LARGEST_QUANTILE))
    above = at_least = 0
    for i in range(held):
        above += sizes[i] > before
        at_least += sizes[i] >= before
    if above <= rank < at_least:
        return before
    sign = np.float32(1 if above > rank else -1)
    nearest = np.float32(np.inf)
    for i in range(held):
        if sign * before < sign * sizes[i] < nearest:
            nearest = sign * sizes[i]
    return sign * nearest


@part
def forget_baseline(channel: Any, sizes: np.ndarray) -> None:
    for i in range(BASELINE_S):
        sizes[i] = 0
    channel.held = channel.baseline = channel.largest = 0
