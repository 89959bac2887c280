"""The size of the breathing in flow and belts, second by second, as a moving RMS.

Departures from Guzmán Sierra et al. (2017): the RMS window is about one breath long instead of 10 s,
which would blur onsets, and it is taken about a fitted line, since AC-coupled sensors drift in a pause.
"""

from typing import Any

import numpy as np

from stream.core.fields import part
from stream.operators.breathing.baseline import SETTLED_S, WARM_UP_S
from stream.operators.breathing.breaths import follow_breaths
from stream.operators.breathing.rules import MIN_FAST_HZ
from stream.operators.breathing.sensor_faults import judge_clipping, judge_size, without_noise
from stream.operators.breathing.state import ABDOMEN, BELTS, RATE_HZ, STEPS_HZ, THORAX

#: A dropout this short is bridged, so that one lost packet does not cost an event.
BRIDGE_S = 2
#: Which way round the belts are wired is learnt over this time, from products no larger than this.
POLARITY_S, MAX_BELT_PRODUCT = 2 * SETTLED_S, 4.0
#: A signal counts as fast until it has moved for this long without showing a fast rate.
FAST_FOR_S = 200
_STEP_SAMPLES = RATE_HZ // STEPS_HZ


@part
def measure_sensor(channel: Any, sizes: np.ndarray, samples: np.ndarray, rules: Any, out: Any) -> bool:
    """Measure one second of samples, or none of an absent sensor. Returns whether it was valid."""
    size, whole = np.nan, False
    if len(samples):
        whole = _take_second(channel, samples, rules)
        if channel.present_s > rules.window_s:
            size = np.sqrt(max(_covariance(channel, channel, rules), 0.0))
    return _judge(channel, sizes, size, rules, out) and whole


@part
def measure_belts(channels: np.ndarray, sizes: np.ndarray, rules: Any, measured: np.ndarray) -> None:
    """The RMS of the belts' mean, each scaled to its typical size; of one belt if only one works."""
    thorax, abdomen, belts = channels[THORAX], channels[ABDOMEN], channels[BELTS]
    upper, lower = measured[THORAX].rms / thorax.typical, measured[ABDOMEN].rms / abdomen.typical
    if np.isnan(upper) or np.isnan(lower):
        belt, size = (abdomen, lower) if np.isnan(upper) else (thorax, upper)
        belts.flat_s, belts.fast_s = belt.flat_s, belt.fast_s
        if not np.isnan(size):
            _add_steps(belts, belt, belt, 1.0)
    else:
        belts.flat_s, belts.fast_s = min(thorax.flat_s, abdomen.flat_s), min(thorax.fast_s, abdomen.fast_s)
        shared = _covariance(thorax, abdomen, rules) / (thorax.typical * abdomen.typical)
        # A belt may be wired either way round. Most of the time, and in large breaths, both move together.
        product = min(max(shared, -MAX_BELT_PRODUCT), MAX_BELT_PRODUCT)
        belts.together += (product - belts.together) / POLARITY_S
        size = np.sqrt(max(upper**2 + lower**2 + 2 * shared * np.sign(belts.together), 0.0)) / 2
        _add_steps(belts, thorax, abdomen, np.sign(belts.together))
    _judge(belts, sizes, size, rules, measured[BELTS])


@part
def _add_steps(belts: Any, one: Any, other: Any, sign: float) -> None:
    """Only the belts' movements are added, because their offsets would drift with their scales."""
    before, scale, other_scale = belts.steps[-1], 1 / one.typical, sign / other.typical
    for step in range(STEPS_HZ):
        moved = (one.steps[step] - one.last_step) * scale
        moved += (other.steps[step] - other.last_step) * other_scale
        belts.steps[step] = before + moved / 2


@part
def _judge(channel: Any, sizes: np.ndarray, size: float, rules: Any, out: Any) -> bool:
    """Fill `out` with what can be believed of this RMS. Returns whether the sensor works."""
    flat = out.flat = channel.flat_s >= rules.window_s
    out.spoiled_s = judge_clipping(channel)
    size = without_noise(channel, size, flat)
    if not np.isnan(size):
        out.spoiled_s = max(out.spoiled_s, judge_size(channel, sizes, size, rules))
        follow_breaths(channel, size)
    usable = not np.isnan(size) and not channel.faulty and channel.held >= WARM_UP_S
    out.rms = size if usable else np.nan
    warming_up = size > 0 and not channel.faulty
    return not flat and (usable or warming_up)


@part
def _take_second(channel: Any, samples: np.ndarray, rules: Any) -> bool:
    """Smooth one second into the window and note its extremes. Returns whether most of it was there."""
    smooth, steps = channel.smooth, channel.steps
    kept = len(smooth) - STEPS_HZ
    for i in range(kept):
        smooth[i] = smooth[i + STEPS_HZ]
    channel.last_step = steps[-1]
    span, repeats = max(1, round(rules.smoothing_s * STEPS_HZ)), 0
    for i in range(RATE_HZ):
        repeats += samples[i] == samples[0]
    if repeats == RATE_HZ and np.isfinite(samples[0]):
        updates, rough, lost, broken = _take_held(channel, np.float64(samples[0]), span)
    else:
        updates, rough, lost, broken = _take_samples(channel, samples, span)
    channel.fast_s = FAST_FOR_S if updates >= MIN_FAST_HZ else max(channel.fast_s - (updates > 0), 0)
    channel.present_s = 0 if broken else channel.present_s + 1
    channel.flat_s = channel.flat_s + 1 if rough == 0 else 0
    # The first second holds the jump to the signal's offset, which is not noise.
    channel.roughness = 0 if channel.present_s <= 1 else (channel.roughness + rough / RATE_HZ) / 2
    channel.block_s += 1
    return lost <= RATE_HZ // 2


@part
def _take_samples(channel: Any, samples: np.ndarray, span: int) -> tuple[int, float, int, bool]:
    """Returns how many were new, their squared changes, how many were lost, and whether that is a break."""
    last, rough, lost, broken = channel.last, 0.0, 0, False
    updates, updated = 0, False
    for step in range(STEPS_HZ):
        total = 0.0
        for i in range(_STEP_SAMPLES):
            value = np.float64(samples[step * _STEP_SAMPLES + i])
            if np.isfinite(value):
                _note_extremes(channel, value, 1)
                # A slow sample is held on the grid, and may share a cell with the next.
                updated = value != last and not updated
                updates += updated
                rough += (value - last) ** 2
                last = value
            else:
                lost += 1
                channel.lost_samples += 1
                broken |= channel.lost_samples > (BRIDGE_S * RATE_HZ if channel.present_s else RATE_HZ // 2)
            total += last
        channel.steps[step] = total * STEPS_HZ / RATE_HZ
        _smooth_step(channel, step, span)
    channel.last = last
    return updates, rough, lost, broken


@part
def _take_held(channel: Any, value: float, span: int) -> tuple[int, float, int, bool]:
    """`_take_samples` for a second of one value, as every second of a 1 Hz signal is."""
    _note_extremes(channel, value, RATE_HZ)
    for step in range(STEPS_HZ):
        channel.steps[step] = value
        _smooth_step(channel, step, span)
    change, channel.last = value - channel.last, value
    return int(change != 0), change**2, 0, False


@part
def _note_extremes(channel: Any, value: float, count: int) -> None:
    channel.lost_samples = 0
    if value >= channel.high:
        channel.high, channel.at_high = value, channel.at_high + count if value == channel.high else count
    if value <= channel.low:
        channel.low, channel.at_low = value, channel.at_low + count if value == channel.low else count


@part
def _smooth_step(channel: Any, step: int, span: int) -> None:
    total = 0.0
    for back in range(span):
        total += channel.steps[step - back]
    channel.smooth[step - STEPS_HZ] = total / span


@part
def _covariance(one: Any, other: Any, rules: Any) -> float:
    """The mean product of two windows, each less its own least-squares line."""
    steps = int(rules.window_s) * STEPS_HZ
    a, b = one.smooth[-steps:], other.smooth[-steps:]
    sum_a = sum_b = slope_a = slope_b = product = 0.0
    t = -(steps + 1) / 2
    for i in range(steps):
        x, y, t = a[i] - a[0], b[i] - b[0], t + 1
        sum_a += x
        sum_b += y
        slope_a += x * t
        slope_b += y * t
        product += x * y
    sum_t_squared = (steps**3 - steps) / 12
    return (product - sum_a * sum_b / steps - slope_a * slope_b / sum_t_squared) / steps
