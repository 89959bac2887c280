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
# numba widens every sum unless it is cast back, and narrow numbers go twice as many at a time.
_WHOLE = 4096
_ZERO, _LARGE = np.int32(0), np.int32(np.ceil(LARGE_SHARE * _WHOLE))
_FAR = np.int32(np.iinfo(np.int32).max)


@part
def update_baseline(channel: Any, sizes: np.ndarray, size: float) -> float:
    """Add a second of breathing to the baseline. Returns the plain mean of the recent sizes."""
    sizes[int(channel.held) % BASELINE_S] = size
    channel.held += 1
    held = min(int(channel.held), BASELINE_S)
    largest = channel.largest = _largest(sizes, held, np.float32(channel.largest))
    total = large_total = large = _ZERO
    for i in range(BASELINE_S):  # Those not held yet are 0, and a loop of fixed length is unrolled.
        share = np.int32(min(sizes[i] / largest, np.float32(1)) * np.float32(_WHOLE))
        is_large = np.int32(share >= _LARGE)
        total, large = np.int32(total + share), np.int32(large + is_large)
        large_total = np.int32(large_total + (share if is_large else _ZERO))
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
    above = at_least = _ZERO
    for i in range(BASELINE_S):
        above = np.int32(above + (sizes[i] > before))
        at_least = np.int32(at_least + (sizes[i] >= before))
    if above <= rank < at_least:
        return before
    # Positive floats are ordered as their bits are, and only a search among whole numbers is vectorised.
    sign = np.int32(1 if above > rank else -1)
    bits, origin = sizes.view(np.int32), np.float32(before).view(np.int32)
    nearest = _FAR
    for i in range(BASELINE_S):
        distance = np.int32(sign * (bits[i] - origin))
        nearest = min(nearest, distance if distance > 0 else _FAR)
    return np.int32(origin + sign * nearest).view(np.float32)


@part
def forget_baseline(channel: Any, sizes: np.ndarray) -> None:
    for i in range(BASELINE_S):
        sizes[i] = 0
    channel.held = channel.baseline = channel.largest = 0
