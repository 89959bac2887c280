"""An event measured breath by breath, on the waveform of the last minutes.

A moving RMS also falls when breaths only slow down or rest, and it blurs an event's edges by seconds.
Times here are in steps since the night began, and a stretch includes its first step but not its last.
"""

from typing import Any, NamedTuple

import numpy as np

from stream.core.fields import part
from stream.operators.breathing.breaths import CLEAR_POLARITY, REST_SHARE
from stream.operators.breathing.state import STEPS_HZ, WAVE_STEPS

#: From the peak of the slowest breath to its trough.
REACH = 5 * STEPS_HZ
#: The RMS can take this much of the breath on either side for part of a pause.
PAUSE_MARGIN = 2 * STEPS_HZ


class Stretch(NamedTuple):
    """Where to look for an event, and what to hold its breaths against."""

    wave: np.ndarray
    first: int
    last: int
    centre: float
    #: The size of a usual breath, and the channel that knows its shape.
    baseline: float
    channel: Any


@part
def remember(wave: np.ndarray, channel: Any, now: float) -> None:
    for step in range(STEPS_HZ):
        wave[(int(now - 1) * STEPS_HZ + step) % WAVE_STEPS] = channel.steps[step]


@part
def swing(wave: np.ndarray, first: int, last: int) -> float:
    """From the highest peak to the lowest trough."""
    high, low = -np.inf, np.inf
    for step in range(first, last):
        value = wave[step % WAVE_STEPS]
        high, low = max(high, value), min(low, value)
    return high - low


@part
def centre_of(wave: np.ndarray, first: int, last: int) -> float:
    """A mean that gives little weight to the ends, where parts of other breaths may lie."""
    total = weights = 0.0
    for step in range(first, last):
        weight = (step + 1 - first) * (last - step)
        total += weight * wave[step % WAVE_STEPS]
        weights += weight
    return total / weights


@part
def _in_breath(stretch: Stretch, step: int, level: float) -> bool:
    """Whether this step lies on the peak or in the trough of a breath above the level."""
    size = level * stretch.baseline
    height = stretch.wave[step % WAVE_STEPS] - stretch.centre
    if (stretch.channel.peak_share - 1) * size <= height <= stretch.channel.peak_share * size:
        return False
    # A lopsided breath, or one on a drifting signal, may be small all the same.
    return swing(stretch.wave, step - REACH, min(step + REACH + 1, stretch.last)) > size


@part
def edge(stretch: Stretch, inside: int, direction: int, level: float) -> int:
    """From `inside`, the last step in this direction (1 or -1) before a breath above the level."""
    step = inside
    while stretch.first <= step < stretch.last and not _in_breath(stretch, step, level):
        step += direction
    if not stretch.first <= step < stretch.last:
        return step - direction
    return _foot(stretch, _other_half(stretch, step, inside, -direction, level), inside, -direction)


@part
def _other_half(stretch: Stretch, step: int, limit: int, direction: int, level: float) -> int:
    """An inspiration and its expiration go together, though one of them is small.

    Returns the tip of that small half if it lies in this direction, or else `step`.
    """
    wave, side = stretch.wave, np.sign(stretch.wave[step % WAVE_STEPS] - stretch.centre)
    if side * direction * stretch.channel.polarity < CLEAR_POLARITY:
        return step
    reach = int(stretch.channel.period_s * STEPS_HZ / 2)
    tip = step
    for other in range(step, step + direction * min(reach, abs(limit - step)), direction):
        if side * wave[other % WAVE_STEPS] < side * wave[tip % WAVE_STEPS]:
            tip = other
    own = step - direction * reach // 2
    whole = swing(wave, min(own, tip), min(max(own, tip) + 1, stretch.last))
    return tip if whole > level * stretch.baseline else step


@part
def _foot(stretch: Stretch, step: int, limit: int, direction: int) -> int:
    """Down the flank of a breath to where no air moves, or to where the next breath takes over."""
    side = np.sign(stretch.wave[step % WAVE_STEPS] - stretch.centre)
    lowest, resting = np.inf, REST_SHARE * stretch.baseline
    # A flank takes about a quarter of a breath. What goes on for longer belongs to a smaller one.
    flank = int(stretch.channel.period_s * STEPS_HZ / 4) or REACH
    for _ in range(min(flank, abs(limit - step))):
        step += direction
        height = side * (stretch.wave[step % WAVE_STEPS] - stretch.centre)
        lowest = min(lowest, height)
        if height <= resting or height > lowest + resting:
            break
    return step


@part
def longest_reduction(stretch: Stretch, level: float) -> tuple[int, int]:
    """The longest part without a breath above the level."""
    first = last = since = stretch.first
    for step in range(stretch.first, stretch.last + 1):
        if step == stretch.last or _in_breath(stretch, step, level):
            if step - since > last - first:
                first, last = since, step
            since = step + 1
    middle = (first + last) // 2
    return edge(stretch, middle, -1, level), edge(stretch, middle, 1, level) + 1


@part
def longest_pause(stretch: Stretch, first: int, last: int, size: float) -> int:
    """The most steps without a breath of this size, in and around what the RMS took for a pause.

    A sensor may drift in a pause by more than such a breath, so a breath has to turn back to count.
    """
    wave, longest = stretch.wave, 0
    margin = min(PAUSE_MARGIN, (last - first) // 3)
    first, last = first + margin, last - margin
    since = _end_of_stillness(stretch, first, -1, size)
    for step in range(first, last):
        if _is_turn(wave, step, max(step - REACH, first), min(step + REACH + 1, last), size):
            longest, since = max(longest, step - since), step + 1
    return max(longest, _end_of_stillness(stretch, last - 1, 1, size) + 1 - since)


@part
def _smoothed(wave: np.ndarray, step: int) -> float:
    """Without most of the heartbeat and the noise, which are all that moves in a pause."""
    return (wave[(step - 1) % WAVE_STEPS] + 2.0 * wave[step % WAVE_STEPS] + wave[(step + 1) % WAVE_STEPS]) / 4


@part
def _is_turn(wave: np.ndarray, step: int, first: int, last: int, size: float) -> bool:
    """Whether this is a peak or a trough: `size` from what lies on one side, and half that from the other."""
    value = _smoothed(wave, step)
    low_before = low_after = high_before = high_after = value
    for other in range(first, last):
        there = _smoothed(wave, other)
        if other < step:
            low_before, high_before = min(low_before, there), max(high_before, there)
        else:
            low_after, high_after = min(low_after, there), max(high_after, there)
    falls, rises = (value - low_before, value - low_after), (high_before - value, high_after - value)
    return (max(falls) > size and min(falls) > size / 2) or (max(rises) > size and min(rises) > size / 2)


@part
def _end_of_stillness(stretch: Stretch, inside: int, direction: int, size: float) -> int:
    """From `inside`, the last step in this direction that stays within `size` of where the signal rests."""
    wave, step = stretch.wave, inside
    rest = centre_of(wave, inside - STEPS_HZ // 2, inside + STEPS_HZ // 2 + 1)
    while stretch.first <= step + direction < stretch.last:
        if abs(wave[(step + direction) % WAVE_STEPS] - rest) > size:
            break
        step += direction
    return step
