"""Whether a breathing sensor works: clipping, rails, noise, and silence that lasts too long."""

from typing import Any

import numpy as np

from stream.core.fields import part
from stream.operators.breathing.baseline import forget_baseline, update_baseline
from stream.operators.breathing.breaths import forget_breaths
from stream.operators.breathing.state import RATE_HZ, RHYTHM_LAGS, STEPS_HZ

#: Noise changes more from sample to sample than breathing does: this is the least RMS per unit of change.
MIN_SMOOTHNESS = 0.3
#: Averaged into steps, noise swings by less than its change from sample to sample, and breaths by more.
MIN_PANTING_SWING = 3.5
#: Slowly sampled noise shows instead by having neither a rhythm (autocorrelation) nor bursts.
RHYTHM_S = 60
NOISE_RHYTHM, BREATHING_RHYTHM = 0.22, 0.5
NOISE_BURSTS = 1.8
#: Uneven breathing has no rhythm either, but its breaths are alike in size, or it rests between them.
#: Rests show as a mean slope below this share of the RMS slope, which in noise is 0.8.
NOISE_EVENNESS, BREATHING_EVENNESS = 0.5, 0.75
NOISE_SLOPE_SHARE = 0.72
#: One jolt must not swamp the rhythm, so a change counts as at most this many times the RMS.
MAX_CHANGE = 3.0
#: Noise takes up to this long to show, and never pauses for longer than MAX_NOISE_PAUSE_S.
NOISE_SPOILS_S, MAX_NOISE_PAUSE_S = 4 * RHYTHM_S, 2
#: A signal is clipped when it spends this share of a block at its two extremes, and some at each.
CLIPPED_SHARE, CLIPPED_SHARE_EACH = 0.6, 0.15
BLOCK_S = 30
#: A faulty sensor is trusted again after so many seconds at so many times the size that it failed with.
RECOVERY_S, RECOVERY_RATIO = 8, 2


@part
def judge_clipping(channel: Any) -> int:
    """At the end of each block, decide whether it was clipped. Returns the seconds that this spoils."""
    if channel.block_s < BLOCK_S:
        return 0
    high, low = channel.at_high / (BLOCK_S * RATE_HZ), channel.at_low / (BLOCK_S * RATE_HZ)
    wide = channel.high - channel.low > channel.baseline
    channel.clipped = wide and CLIPPED_SHARE <= high + low < 1 and min(high, low) > CLIPPED_SHARE_EACH
    if wide:
        channel.last_high, channel.last_low = channel.high, channel.low
    channel.high, channel.low, channel.block_s = -np.inf, np.inf, 0
    return BLOCK_S if channel.clipped else 0


@part
def without_noise(channel: Any, size: float, flat: bool) -> float:
    """0 for a window that holds no breath, NaN for one in which a breath could not be seen."""
    if np.isnan(size) or channel.clipped:
        return np.nan
    if flat:
        # Flat within the range of the last breaths may be a pause; at or beyond its ends it is a rail.
        within = channel.last_low < channel.last < channel.last_high or channel.last_low == channel.last_high
        return 0.0 if within else np.nan
    roughness = np.sqrt(channel.roughness)
    if size < MIN_SMOOTHNESS * roughness and not _is_panting(channel, roughness):
        return 0.0 if roughness < channel.baseline else np.nan
    return size


@part
def _is_panting(channel: Any, roughness: float) -> bool:
    """Smoothing removes most of a very quick breath, but the steps before it still show one."""
    high = low = channel.steps[0]
    for step in range(1, STEPS_HZ):
        high, low = max(high, channel.steps[step]), min(low, channel.steps[step])
    return channel.present_s > 0 and channel.fast_s > 0 and high - low > MIN_PANTING_SWING * roughness


@part
def judge_size(channel: Any, sizes: np.ndarray, size: float, rules: Any) -> int:
    """Keep the baseline, and find faults that take time to show. Returns the seconds that one spoils."""
    rhythm = _rhythm(channel, size)
    if channel.faulty:
        channel.recovered_s = channel.recovered_s + 1 if size > channel.recovery_size else 0
        regular = rhythm > BREATHING_RHYTHM or channel.evenness > BREATHING_EVENNESS
        if channel.recovered_s >= RECOVERY_S or regular:
            if channel.noisy_s or not channel.recovered_s:
                forget_baseline(channel, sizes)  # The gain has changed, or the baseline was one of noise.
                forget_breaths(channel)
            channel.faulty = channel.quiet_s = channel.noisy_s = 0
        return 0

    if size <= rules.apnea_level * channel.baseline:
        channel.quiet_s += channel.held > 0
        if channel.quiet_s > MAX_NOISE_PAUSE_S:
            channel.noisy_s = 0
        if channel.quiet_s + rules.window_s <= rules.max_duration_s:
            return 0
        _fail(channel, rules.apnea_level * channel.baseline)
        return int(rules.max_duration_s) + 1
    channel.quiet_s = 0
    mean = update_baseline(channel, sizes, size)

    shapeless = not _has_rests(channel) and channel.evenness < NOISE_EVENNESS
    noisy = shapeless and rhythm < NOISE_RHYTHM and channel.largest < NOISE_BURSTS * mean
    channel.noisy_s = channel.noisy_s + 1 if noisy else max(channel.noisy_s - 1, 0)
    if channel.noisy_s < RHYTHM_S:
        return 0
    _fail(channel, channel.largest)
    return NOISE_SPOILS_S


@part
def _fail(channel: Any, size: float) -> None:
    channel.faulty, channel.recovery_size, channel.recovered_s = 1, RECOVERY_RATIO * size, 0
    channel.evenness = 0
    for lag in range(1, RHYTHM_LAGS):
        channel.rhythm[lag] = 0


@part
def _has_rests(channel: Any) -> bool:
    """Follow the slopes of the last second. A slowly sampled signal rests between its samples anyway."""
    total = squares = 0.0
    for step in range(1, STEPS_HZ):
        slope = channel.steps[step] - channel.steps[step - 1]
        total += abs(slope)
        squares += slope**2
    channel.mean_slope += (total / (STEPS_HZ - 1) - channel.mean_slope) / RHYTHM_S
    channel.mean_square_slope += (squares / (STEPS_HZ - 1) - channel.mean_square_slope) / RHYTHM_S
    return channel.fast_s > 0 and channel.mean_slope**2 < NOISE_SLOPE_SHARE**2 * channel.mean_square_slope


@part
def _rhythm(channel: Any, size: float) -> float:
    """The strongest autocorrelation of the signal's change from second to second."""
    if channel.present_s == 0:
        return 1.0 if size > 0 and not channel.faulty else 0.0  # The belts' sum has no samples of its own.
    changes, rhythm = channel.changes, channel.rhythm
    change = channel.smooth[-1] - channel.smooth[-1 - STEPS_HZ]
    for lag in range(RHYTHM_LAGS - 1, 0, -1):
        changes[lag] = changes[lag - 1]
    changes[0] = min(max(change / size, -MAX_CHANGE), MAX_CHANGE) if size > 0 else 0.0
    rhythm[0] += ((changes[0] ** 2 if size > 0 else 1.0) - rhythm[0]) / RHYTHM_S
    strongest = 0.0
    for lag in range(1, RHYTHM_LAGS):
        rhythm[lag] += (changes[0] * changes[lag] - rhythm[lag]) / RHYTHM_S
        # Successive changes of noise have opposite signs, so at one second only agreement counts.
        strongest = max(strongest, abs(rhythm[lag]) if lag > 1 else rhythm[lag])
    return strongest / rhythm[0]
