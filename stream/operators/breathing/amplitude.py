"""The size of the breaths in flow and belts, second by second, and whether each sensor works.

Departures from Guzmán Sierra et al. (2017): the RMS window is about one breath long instead of 10 s,
which would blur onsets, and it is taken about a fitted line, since AC-coupled sensors drift in a pause.
"""

from typing import Any

import numpy as np

from stream.core.fields import fields, part, zeros
from stream.core.frame import GRID_HZ
from stream.core.jit import kernel

RATE_HZ = GRID_HZ["flow"]
#: The channels. BELTS is both belts added up, in which paradoxical movement cancels.
FLOW, THORAX, ABDOMEN, BELTS = range(4)
#: What is measured of each: RMS (NaN when unusable), its baseline, how long it has been at a pause's level,
#: 1 if no sample changes, how many past seconds a fault found just now spoils, and a breath's length.
MEASURED = fields("rms", "baseline", "quiet_s", "flat", "spoiled_s", "period_s")

STEPS_HZ = 5
MAX_WINDOW_S = 5
BASELINE_S = 120
WARM_UP_S = 10
#: A dropout this short is bridged, so that one lost packet does not cost an event.
BRIDGE_S = 2
#: The baseline is the mean of the breaths above this share of the largest recent ones. That is nearly all
#: of them in stable breathing, and only the recovery breaths when events run back to back.
LARGE_SHARE = 0.4
LARGEST_QUANTILE = 0.9
#: Movement must not raise the baseline so far that normal breaths look like a pause.
MAX_RISE = 2.5
SETTLED_S = 300
#: Noise changes more from sample to sample than breathing does: this is the least RMS per unit of change.
MIN_SMOOTHNESS = 0.3
#: Slowly sampled noise shows instead by having neither a rhythm (autocorrelation) nor bursts.
RHYTHM_S = 60
NOISE_RHYTHM, BREATHING_RHYTHM = 0.22, 0.5
NOISE_BURSTS = 1.8
RHYTHM_LAGS = 7
#: A signal is clipped when it spends this share of a block at its two extremes.
CLIPPED_SHARE = 0.6
BLOCK_S = 30
#: A faulty sensor is trusted again after this many seconds of large enough breaths.
RECOVERY_S = 8

#: The settings as kernels read them. A level is what remains after a drop.
RULES = fields(
    *("window_s", "smoothing_s", "apnea_level", "hypopnea_level", "unconfirmed_level", "effort_level"),
    *("min_duration_s", "min_breaths", "max_duration_s", "max_pause_without_drop_s"),
    *("spo2_drop", "spo2_wait_s"),
)
CHANNEL = fields(
    *("last", "lost_samples", "present_s", "flat_s", "roughness"),
    *("high", "low", "at_high", "at_low", "block_s", "last_high", "last_low", "clipped"),
    *("held", "largest", "baseline", "settled", "quiet_s", "faulty", "wake_size", "awake_s", "noisy_s"),
    *("period_s", "breath_s", "inhaling", "typical", "together"),
    steps=STEPS_HZ,
    smooth=STEPS_HZ * MAX_WINDOW_S,
    changes=RHYTHM_LAGS,
    rhythm=RHYTHM_LAGS,
)


def new_channels() -> tuple[np.ndarray, np.ndarray]:
    """The state of `measure`: its running values, and the recent sizes behind each baseline."""
    return zeros(CHANNEL, 4), np.zeros((4, BASELINE_S), np.float32)


@kernel
def measure(
    flow: np.ndarray,
    thorax: np.ndarray,
    abdomen: np.ndarray,
    rule_values: np.ndarray,
    state: np.ndarray,
    sizes: np.ndarray,
    out: np.ndarray,
    valid: np.ndarray,
) -> None:
    """Fill `out` with four MEASURED a second, and `valid[channel, second]`. An absent channel is empty."""
    rules, channels = rule_values.view(RULES)[0], state.view(CHANNEL)
    steps = int(rules.window_s) * STEPS_HZ
    measured = out.view(MEASURED)
    for second in range(valid.shape[1]):
        for index in range(4):
            channel, row = channels[index], measured[4 * second + index]
            samples = flow if index == FLOW else thorax if index == THORAX else abdomen
            size, whole = np.nan, False
            if index == BELTS:
                size = _add_belts(channels, measured[4 * second : 4 * second + 4], steps)
            elif len(samples):
                whole = _take_second(channel, samples[second * RATE_HZ : (second + 1) * RATE_HZ], rules)
                if channel.present_s > rules.window_s:
                    size = np.sqrt(max(_covariance(channel, channel, steps), 0.0))
            flat = channel.flat_s >= rules.window_s
            row.spoiled_s = _judge_clipping(channel)
            size = _without_noise(channel, size, flat)
            if size == size:
                row.spoiled_s = max(row.spoiled_s, _follow(channel, sizes[index], size, rules))
            usable = size == size and not channel.faulty and channel.held >= WARM_UP_S
            row.rms = size if usable else np.nan
            row.baseline, row.flat, row.period_s = channel.baseline, flat, channel.period_s
            row.quiet_s = channel.quiet_s
            if index != BELTS:
                warming_up = size > 0 and not channel.faulty
                valid[index, second] = whole and not flat and (usable or warming_up)


@part
def _take_second(channel: Any, samples: np.ndarray, rules: Any) -> bool:
    """Smooth one second into the window and note its extremes. Returns whether most of it was there."""
    smooth, steps = channel.smooth, channel.steps
    kept = len(smooth) - STEPS_HZ
    for i in range(kept):
        smooth[i] = smooth[i + STEPS_HZ]
    span = max(1, round(rules.smoothing_s * STEPS_HZ))
    last, rough, lost, broken = channel.last, 0.0, 0, False
    for step in range(STEPS_HZ):
        total = 0.0
        for i in range(step * RATE_HZ // STEPS_HZ, (step + 1) * RATE_HZ // STEPS_HZ):
            value = np.float64(samples[i])
            if np.isfinite(value):
                channel.lost_samples = 0
                if value >= channel.high:
                    channel.at_high = channel.at_high + 1 if value == channel.high else 1
                    channel.high = value
                if value <= channel.low:
                    channel.at_low = channel.at_low + 1 if value == channel.low else 1
                    channel.low = value
                rough += (value - last) ** 2
                last = value
            else:
                lost += 1
                channel.lost_samples += 1
                broken |= channel.lost_samples > (BRIDGE_S * RATE_HZ if channel.present_s else RATE_HZ // 2)
            total += last
        steps[step] = total * STEPS_HZ / RATE_HZ
        total = 0.0
        for back in range(span):
            total += steps[step - back]
        smooth[kept + step] = total / span
    channel.last = last
    channel.present_s = 0 if broken else channel.present_s + 1
    channel.flat_s = channel.flat_s + 1 if rough == 0 else 0
    # The first second holds the jump to the signal's offset, which is not noise.
    channel.roughness = 0 if channel.present_s <= 1 else 0.5 * (channel.roughness + rough / RATE_HZ)
    channel.block_s += 1
    return lost <= RATE_HZ // 2


@part
def _covariance(one: Any, other: Any, steps: int) -> float:
    """The mean product of two windows, each less its own least-squares line."""
    a, b = one.smooth, other.smooth
    first = len(a) - steps
    sum_a = sum_b = slope_a = slope_b = product = 0.0
    for i in range(steps):
        x, y, t = a[first + i] - a[first], b[first + i] - b[first], i - (steps - 1) / 2
        sum_a += x
        sum_b += y
        slope_a += x * t
        slope_b += y * t
        product += x * y
    return (product - sum_a * sum_b / steps - slope_a * slope_b * 12 / (steps**3 - steps)) / steps


@part
def _add_belts(channels: np.ndarray, rows: np.ndarray, steps: int) -> float:
    """The RMS of the belts' mean, each scaled to its typical size; of one belt if only one works."""
    thorax, abdomen, belts = channels[THORAX], channels[ABDOMEN], channels[BELTS]
    upper, lower = rows[THORAX].rms / thorax.typical, rows[ABDOMEN].rms / abdomen.typical
    if upper != upper or lower != lower:
        belt = thorax if upper == upper else abdomen
        belts.flat_s, belts.period_s = belt.flat_s, belt.period_s
        return upper if upper == upper else lower
    belts.flat_s, belts.period_s = min(thorax.flat_s, abdomen.flat_s), abdomen.period_s
    shared = _covariance(thorax, abdomen, steps) / (thorax.typical * abdomen.typical)
    # A belt may be wired either way round. Most of the time, and in the largest breaths, both move together.
    belts.together += (min(max(shared, -4.0), 4.0) - belts.together) / (2 * SETTLED_S)
    return 0.5 * np.sqrt(max(upper**2 + lower**2 + 2 * shared * np.sign(belts.together), 0.0))


@part
def _judge_clipping(channel: Any) -> int:
    """At the end of each block, decide whether it was clipped. Returns the seconds that this spoils."""
    if channel.block_s < BLOCK_S:
        return 0
    high, low = channel.at_high / (BLOCK_S * RATE_HZ), channel.at_low / (BLOCK_S * RATE_HZ)
    wide = channel.high - channel.low > channel.baseline
    channel.clipped = wide and CLIPPED_SHARE <= high + low < 1 and min(high, low) > CLIPPED_SHARE / 4
    if wide:
        channel.last_high, channel.last_low = channel.high, channel.low
    channel.high, channel.low, channel.block_s = -np.inf, np.inf, 0
    return BLOCK_S if channel.clipped else 0


@part
def _without_noise(channel: Any, size: float, flat: bool) -> float:
    """0 for a window that holds no breath, NaN for one in which a breath could not be seen."""
    if size != size or channel.clipped:
        return np.nan
    if flat:
        # Flat within the range of the last breaths may be a pause; at or beyond its ends it is a rail.
        within = channel.last_low < channel.last < channel.last_high or channel.last_low == channel.last_high
        return 0.0 if within else np.nan
    roughness = np.sqrt(channel.roughness)
    if size < MIN_SMOOTHNESS * roughness:
        return 0.0 if roughness < channel.baseline else np.nan
    return size


@part
def _follow(channel: Any, sizes: np.ndarray, size: float, rules: Any) -> int:
    """Keep the baseline, and find faults that take time to show. Returns the seconds that one spoils."""
    rhythm = _follow_rhythm(channel, size)
    if channel.faulty:
        channel.awake_s = channel.awake_s + 1 if size > channel.wake_size else 0
        if channel.awake_s >= RECOVERY_S or rhythm > BREATHING_RHYTHM:
            if channel.noisy_s or not channel.awake_s:
                # The gain has changed, or the baseline was one of noise.
                sizes[:] = 0
                channel.held = channel.baseline = channel.largest = 0
            channel.faulty = channel.quiet_s = channel.noisy_s = 0
        return 0

    if size <= rules.apnea_level * channel.baseline:
        channel.quiet_s += channel.held > 0
        if channel.quiet_s > 2:
            channel.noisy_s = 0  # Noise does not pause.
        if channel.quiet_s + rules.window_s <= rules.max_duration_s:
            return 0
        _fail(channel, 2 * rules.apnea_level * channel.baseline)
        return int(rules.max_duration_s) + 1
    channel.quiet_s = 0
    mean = _update_baseline(channel, sizes, size)
    _follow_period(channel, size, rules)

    noisy = rhythm < NOISE_RHYTHM and channel.largest < NOISE_BURSTS * mean
    channel.noisy_s = channel.noisy_s + 1 if noisy else max(channel.noisy_s - 1, 0)
    if channel.noisy_s < RHYTHM_S:
        return 0
    _fail(channel, 2 * channel.largest)
    return 4 * RHYTHM_S


@part
def _fail(channel: Any, wake_size: float) -> None:
    channel.faulty, channel.wake_size, channel.awake_s = 1, wake_size, 0
    channel.rhythm[1:] = 0


@part
def _update_baseline(channel: Any, sizes: np.ndarray, size: float) -> float:
    """Add a second of breathing to the baseline. Returns the plain mean of the recent sizes."""
    sizes[int(channel.held) % BASELINE_S] = size
    channel.held += 1
    held = min(int(channel.held), BASELINE_S)
    rank = int(held * (1 - LARGEST_QUANTILE))
    # One value has changed, so the quantile is where it was or at a neighbour.
    largest = np.float32(channel.largest)
    above = at_least = 0
    for i in range(held):
        above += sizes[i] > largest
        at_least += sizes[i] >= largest
    if above > rank or at_least <= rank:
        sign = np.float32(1 if above > rank else -1)
        nearest = np.float32(np.inf)
        for i in range(held):
            if sign * largest < sign * sizes[i] < nearest:
                nearest = sign * sizes[i]
        largest = sign * nearest
    channel.largest = largest

    # Whole numbers add up in any order, so this loop runs in parallel lanes.
    total = large_total = large = 0
    for i in range(held):
        share = int(min(sizes[i] / largest, np.float32(1)) * np.float32(4096))
        total += share
        large += share >= LARGE_SHARE * 4096
        large_total += share if share >= LARGE_SHARE * 4096 else 0
    baseline = largest * large_total / (4096 * large)
    if channel.held <= 3 * WARM_UP_S:
        channel.settled = channel.typical = baseline
    channel.baseline = min(baseline, MAX_RISE * channel.settled)
    channel.settled += (channel.baseline - channel.settled) / SETTLED_S
    channel.typical += (channel.baseline - channel.typical) / BASELINE_S
    return np.float64(largest * total / (4096 * held))


@part
def _follow_rhythm(channel: Any, size: float) -> float:
    """The strongest autocorrelation of the signal's change from second to second."""
    if channel.present_s == 0:
        return 1.0 if size > 0 and not channel.faulty else 0.0  # The belts' sum has no samples of its own.
    changes, rhythm = channel.changes, channel.rhythm
    change = channel.smooth[-1] - channel.smooth[-1 - STEPS_HZ]
    for lag in range(RHYTHM_LAGS - 1, 0, -1):
        changes[lag] = changes[lag - 1]
    changes[0] = min(max(change / size, -3.0), 3.0) if size > 0 else 0.0
    rhythm[0] += ((changes[0] ** 2 if size > 0 else 1.0) - rhythm[0]) / RHYTHM_S
    strongest = 0.0
    for lag in range(1, RHYTHM_LAGS):
        rhythm[lag] += (changes[0] * changes[lag] - rhythm[lag]) / RHYTHM_S
        # Successive changes of noise have opposite signs, so at one second only agreement counts.
        strongest = max(strongest, abs(rhythm[lag]) if lag > 1 else rhythm[lag])
    return strongest / rhythm[0]


@part
def _follow_period(channel: Any, size: float, rules: Any) -> None:
    """Time full-sized breaths from one steep rise to the next."""
    if channel.present_s == 0:
        return
    smooth = channel.smooth
    for i in range(len(smooth) - STEPS_HZ, len(smooth)):
        rise = (smooth[i] - smooth[i - 2]) / channel.baseline
        channel.breath_s += 1 / STEPS_HZ
        if rise > 0.2 and not channel.inhaling:
            if size > 0.7 * channel.baseline and channel.breath_s < 10:
                weight = 0.1 if channel.period_s else 1.0
                channel.period_s += weight * (channel.breath_s - channel.period_s)
            channel.inhaling, channel.breath_s = 1, 0
        elif rise < -0.2:
            channel.inhaling = 0
