"""Single breaths: their size from peak to trough, their length, and the rest between them."""

from typing import Any

from stream.core.fields import part
from stream.operators.breathing.state import BASELINE_BINS, BASELINE_S, STEP_S, STEPS_HZ

#: Breaths swing about the signal's mean over this time, by at least this share of the RMS baseline.
CENTRE_S, MIN_SWING = 10, 0.6
#: Whatever lasts longer than this holds a pause as well as a breath.
LONGEST_BREATH_S = 13
#: Within this share of a breath's size from the centre, no air moves.
REST_SHARE = 0.1
#: Two breaths are alike when neither is more than this many times the size of the other.
ALIKE_RATIO = 1.3
#: What is usual for a sleeper follows about this many breaths, and one odd breath counts this much at most.
USUAL_BREATHS, MAX_ODD_S = 8, 1.5
EVENNESS_BREATHS = 20
#: Inspiration turns into expiration sooner than the other way round. A lead of this share of a breath
#: tells which way up the sensor is wired.
CLEAR_POLARITY = 0.2
#: The baseline is the mean size of the last two minutes' breaths, once there are this many seconds of them.
MIN_BASELINE_S = 10
#: It leaves out breaths below this level, so that it holds when events run back to back. A sigh or a
#: movement counts as no more than MAX_LEVEL, so that the breaths after it do not look shallow.
MIN_LEVEL, MAX_LEVEL = 0.5, 1.5
_BIN_S = BASELINE_S // BASELINE_BINS


@part
def follow_breaths(channel: Any, rms: float) -> None:
    """Take the second that `channel.steps` holds. A breath runs from one upward swing to the next."""
    channel.followed_s += 1
    if int(channel.followed_s) % _BIN_S == 0:
        newest = _bin(channel)
        channel.bin_sizes[newest] = channel.bin_s[newest] = 0
    channel.highest_rms = max(channel.highest_rms, rms)
    centre, peak, trough = channel.centre, channel.peak, channel.trough
    if channel.followed_s == 1:
        centre = peak = trough = channel.steps[0]
    weight = STEP_S / min(channel.followed_s, CENTRE_S)
    least, resting = MIN_SWING * channel.baseline, REST_SHARE * channel.breath_baseline
    for step in range(STEPS_HZ):
        value = channel.steps[step]
        centre += weight * (value - centre)
        channel.breath_s += STEP_S
        channel.still_s = channel.still_s + STEP_S if abs(value - centre) < resting else 0.0
        channel.longest_still_s = max(channel.longest_still_s, channel.still_s)
        channel.breath_total += value
        if channel.inhaling:
            if value > peak:
                peak, channel.peak_at = value, channel.breath_s
            trough, channel.trough_at = value, channel.breath_s
            channel.inhaling = value >= centre or peak - value <= least
        elif value > centre and value - trough > least:
            _end_breath(channel, peak, trough)
            channel.inhaling, channel.highest_rms, peak = 1, rms, value
        elif value < trough:
            trough, channel.trough_at = value, channel.breath_s
    channel.centre, channel.peak, channel.trough = centre, peak, trough


@part
def _bin(channel: Any) -> int:
    return int(channel.followed_s) // _BIN_S % BASELINE_BINS


@part
def _end_breath(channel: Any, peak: float, trough: float) -> None:
    size, length_s, before = peak - trough, channel.breath_s, channel.breath_size
    alike = size < ALIKE_RATIO * before and before < ALIKE_RATIO * size
    channel.evenness += (alike - channel.evenness) / EVENNESS_BREATHS
    # The first breath was joined part of the way through.
    if before and channel.highest_rms > MIN_LEVEL * channel.baseline:
        _add_to_baseline(channel, size, min(length_s, channel.period_s or LONGEST_BREATH_S))
        if alike and length_s < LONGEST_BREATH_S:
            channel.period_s = _usual(channel.period_s or length_s, length_s)
            channel.rest_s = _usual(channel.rest_s or channel.longest_still_s, channel.longest_still_s)
            height = peak - channel.breath_total * STEP_S / length_s
            channel.peak_share = _usual(channel.peak_share, min(max(height / size, 0.0), 1.0))
            fall_share = (channel.trough_at - channel.peak_at) / length_s
            channel.polarity = _usual(channel.polarity, 1 - 2 * fall_share)
    channel.breath_size = size
    channel.breath_s = channel.breath_total = channel.longest_still_s = channel.peak_at = 0


@part
def _usual(usual: float, newest: float) -> float:
    return usual + min(max(newest - usual, -MAX_ODD_S), MAX_ODD_S) / USUAL_BREATHS


@part
def _add_to_baseline(channel: Any, size: float, length_s: float) -> None:
    newest = _bin(channel)
    channel.bin_sizes[newest] += length_s * min(size, MAX_LEVEL * channel.breath_baseline or size)
    channel.bin_s[newest] += length_s
    total = total_s = largest = 0.0
    for i in range(BASELINE_BINS):
        total += channel.bin_sizes[i]
        total_s += channel.bin_s[i]
        if channel.bin_s[i]:
            largest = max(largest, channel.bin_sizes[i] / channel.bin_s[i])
    if total_s >= MIN_BASELINE_S:
        channel.breath_baseline, channel.largest_breaths = total / total_s, largest


@part
def forget_breaths(channel: Any) -> None:
    """The gain has changed."""
    channel.breath_baseline = 0
    for i in range(BASELINE_BINS):
        channel.bin_sizes[i] = channel.bin_s[i] = 0
