"""The alerts that are decided second by second: on oxygen, on a long pause, and on lost sensors."""

from typing import Any

import numpy as np

from stream.core.fields import fields, part
from stream.core.jit import kernel

NAMES = ("spo2_low", "apnea_long", "signal_lost", "spo2_critical", "spo2_lost", "bed_unwatched")
SPO2_LOW, APNEA_LONG, SIGNAL_LOST, SPO2_CRITICAL, SPO2_LOST, UNWATCHED = range(len(NAMES))
# What a bed can lose. One working channel keeps its group alive; ANY is all of them together.
OXYGEN, BREATHING, ANY = range(3)

WATCH = fields(
    *("low_s", "not_low_s", "recovered_s", "breathed_s", "blind_s"),
    *("depth_s", "above_s", "dips", "doubted_s", "doubted_age_s"),
    *("last_spo2", "last_spo2_at", "peak", "steep_s", "fell"),
    *("unseen_s", "fell_at", "run_until", "in_run"),
    firing=len(NAMES),
    # By group. `told` is set while some alert has announced its loss.
    seen=3,
    missing_s=3,
    present_s=3,
    told=3,
)
LIMITS = fields(
    *("low", "low_s", "clear", "clear_s", "critical", "critical_s", "critical_clear_s"),
    *("long_s", "breathed_s", "lost_s", "back_s"),
)
#: An alert that fires or resolves, with what was known in that second.
CHANGE = fields("at", "alert", "firing", "value", "group", "last_spo2", "last_spo2_at", "fell")

# Oximeters flicker by a percent and drop readings: so short a break does not restart the count.
BLIP_S = 3
#: A reading this far under the critical limit counts for `DEEP_SHARE` of the time that the alert waits.
DEEP_PERCENT, DEEP_SHARE = 5.0, 0.8
#: Deep readings that the quality screen goes on doubting for this long raise the alert all the same.
DOUBTED_S = 20
#: The oximeter was lost after a fall if SpO2 was low, or this far under its recent peak.
FALL_PERCENT, PEAK_DECAY_PER_S = 6.0, 0.02
#: So many low readings are a fall, even if they were too steep to be believed.
STEEP_S = 3
LOST_AFTER_FALL_S = 20
#: An oximeter that is lost after a fall again within this time drops out in dips: they are one alert.
RUN_S = 3600
#: Sensors that go within this time of each other are one loss.
TOGETHER_S = 15


@part
def _sustained_low(state: Any, limits: Any, spo2: float, old: bool) -> bool:
    if spo2 < limits.low:
        state.low_s += 1
        state.not_low_s = 0
    else:
        # Low readings often come with dropouts, which say nothing of recovery.
        state.not_low_s += BLIP_S / limits.lost_s if np.isnan(spo2) else 1.0
        if state.not_low_s > BLIP_S:
            state.low_s = 0
    if old or spo2 < limits.clear:
        state.recovered_s = 0
    elif spo2 >= limits.clear:
        state.recovered_s += 1
    if spo2 < limits.low and state.low_s >= limits.low_s:
        return True
    return bool(state.firing[SPO2_LOW] > 0 and state.recovered_s < limits.clear_s)


@part
def _critical(state: Any, limits: Any, spo2: float, raw: float, old: bool) -> bool:
    deep, firing = limits.critical - DEEP_PERCENT, state.firing[SPO2_CRITICAL] > 0
    state.doubted_age_s += 1
    if spo2 < limits.critical:
        state.dips += state.depth_s == 0
        state.depth_s += max(DEEP_SHARE * limits.critical_s, 1.0) if spo2 <= deep else 1.0
        state.above_s = 0
        return bool(firing or state.depth_s >= limits.critical_s)
    if raw <= deep:
        was_doubted = state.doubted_s > 0 and state.doubted_age_s <= limits.lost_s
        state.doubted_s = state.doubted_s + state.doubted_age_s if was_doubted else 1.0
        state.doubted_age_s = 0
        if state.doubted_s >= DOUBTED_S:
            state.above_s = 0
            return True
    if np.isnan(spo2):
        return bool(firing)
    state.doubted_s = 0
    state.above_s = min(state.above_s, BLIP_S) + 1 if old else state.above_s + 1
    if state.above_s > BLIP_S:
        state.depth_s = 0
    if state.above_s >= limits.critical_clear_s:
        state.dips = 0
    # One dip is soon over. A run of them stays one alert until it has stopped for good.
    wait_s = min(2 * limits.clear_s, limits.critical_clear_s) if state.dips == 1 else limits.critical_clear_s
    return bool(
        firing and (old or state.above_s < wait_s or spo2 < limits.critical + limits.clear - limits.low)
    )


@part
def _remember(state: Any, limits: Any, spo2: float, raw: float, now: int) -> None:
    """Keep the last reading, and whether SpO2 was falling."""
    if np.isnan(spo2):
        state.steep_s += raw < limits.low
        if raw < limits.low and state.steep_s >= STEEP_S:
            state.last_spo2, state.last_spo2_at, state.fell = raw, now, 1
    else:
        state.peak = max(spo2, state.peak - PEAK_DECAY_PER_S)
        state.last_spo2, state.last_spo2_at, state.steep_s = spo2, now, 0
        state.fell = spo2 < limits.low or spo2 <= state.peak - FALL_PERCENT
    if state.fell:
        state.fell_at = now


@part
def _count(state: Any, limits: Any, group: int, present: bool, old: bool) -> None:
    if present:
        # Draining, not resetting: a loose probe's odd good second hides nothing.
        state.seen[group] = 1
        state.present_s[group] = 0 if old else state.present_s[group] + 1
        announced = state.firing[SIGNAL_LOST] > 0 or state.told[group] > 0
        state.missing_s[group] = max(state.missing_s[group] - 1, 1 if announced else 0)
        if state.present_s[group] >= limits.back_s:
            state.missing_s[group] = state.told[group] = 0
    elif group == ANY or state.seen[group]:
        state.present_s[group] = 0
        state.missing_s[group] = min(state.missing_s[group] + 1, limits.lost_s)


@part
def _set(
    state: Any, changes: Any, count: int, now: int, alert: int, on: bool, value: float, group: int
) -> int:
    if on == (state.firing[alert] > 0):
        return count
    state.firing[alert] = on
    row = changes[count]
    row.at, row.alert, row.firing, row.value, row.group = now + 1, alert, on, value, group
    row.last_spo2, row.last_spo2_at, row.fell = state.last_spo2, state.last_spo2_at, state.fell
    return count + 1


@part
def _losses(state: Any, limits: Any, changes: Any, count: int, now: int, silent_s: float) -> int:
    """The first loss is `signal_lost`. One that makes matters worse has an alert of its own."""
    missing, told = state.missing_s, state.told
    longest_s = max(missing[OXYGEN], missing[BREATHING], missing[ANY])
    lost_s, nearly_s = limits.lost_s, max(limits.lost_s - TOGETHER_S, limits.lost_s / 2)
    if silent_s:
        lost_s = nearly_s = 1.0
    oxygen_untold = missing[OXYGEN] >= lost_s and not told[OXYGEN]
    if state.firing[SIGNAL_LOST]:
        count = _set(state, changes, count, now, SIGNAL_LOST, longest_s > 0, 0.0, ANY)
    elif longest_s >= lost_s:
        worst = BREATHING
        for group in (BREATHING, OXYGEN, ANY):
            if missing[group] >= nearly_s:
                worst, told[group] = group, 1
        count = _set(state, changes, count, now, SIGNAL_LOST, True, silent_s or longest_s, worst)
        oxygen_untold = False
    # While an earlier loss is still draining from the count, only the time since the fall tells.
    gone = silent_s > 0 or now - state.last_spo2_at >= (LOST_AFTER_FALL_S if told[OXYGEN] else 1)
    if oxygen_untold or (state.fell and gone and missing[OXYGEN] >= min(LOST_AFTER_FALL_S, lost_s)):
        told[OXYGEN] = 1
        if state.fell:
            if not state.firing[SPO2_LOST]:
                state.in_run = now < state.run_until
            state.run_until = now + RUN_S
        group = OXYGEN
        if oxygen_untold and missing[ANY] >= nearly_s:
            group, told[ANY] = ANY, 1
        count = _set(state, changes, count, now, SPO2_LOST, True, silent_s or missing[OXYGEN], group)
    elif not state.seen[OXYGEN] and state.unseen_s >= limits.lost_s:
        # Not `signal_lost`, which would stand all night and hide the loss of what does work.
        count = _set(state, changes, count, now, SPO2_LOST, True, state.unseen_s, OXYGEN)
    elif state.present_s[OXYGEN] >= limits.back_s:
        state.in_run = state.in_run > 0 and now - state.fell_at < limits.critical_clear_s
        if not state.in_run:
            count = _set(state, changes, count, now, SPO2_LOST, False, 0.0, OXYGEN)
    if missing[ANY] >= lost_s and not told[ANY]:
        told[ANY] = 1
        count = _set(state, changes, count, now, UNWATCHED, True, silent_s or missing[ANY], ANY)
    elif not missing[ANY]:
        count = _set(state, changes, count, now, UNWATCHED, False, 0.0, ANY)
    return count


@kernel
def scan(
    watch: np.ndarray,
    settings: np.ndarray,
    start: int,
    end: int,
    old: bool,
    silent_s: float,
    spo2: np.ndarray,
    raw: np.ndarray,
    pause_s: np.ndarray,
    breathing: np.ndarray,
    heart: np.ndarray,
    pulse: np.ndarray,
    found: np.ndarray,
) -> tuple[int, int]:
    """Write each `CHANGE` to `found`. Returns their number, and for how long nothing has been usable.

    A signal that the bed lacks is an empty array. Only valid seconds that are not `old` count towards
    resolving. With `silent_s`, every sensor is lost at once.
    """
    state, limits, changes = watch.view(WATCH)[0], settings.view(LIMITS)[0], found.view(CHANGE)
    count = 0
    for k in range(end - start):
        now = start + k
        has_oxygen = len(spo2) > 0 and not np.isnan(spo2[k])
        if len(spo2):
            sent = raw[k] if len(raw) else spo2[k]
            _remember(state, limits, spo2[k], sent, now)
            on = _sustained_low(state, limits, spo2[k], old)
            count = _set(state, changes, count, now, SPO2_LOW, on, spo2[k], OXYGEN)
            on = _critical(state, limits, spo2[k], sent, old)
            count = _set(
                state, changes, count, now, SPO2_CRITICAL, on, spo2[k] if has_oxygen else sent, OXYGEN
            )
        if len(pause_s):
            if pause_s[k] >= limits.long_s or old:
                state.breathed_s = 0
            elif pause_s[k] == 0:
                state.breathed_s += 1
            on = pause_s[k] >= limits.long_s
            on = on or (state.firing[APNEA_LONG] > 0 and state.breathed_s < limits.breathed_s)
            count = _set(state, changes, count, now, APNEA_LONG, on, pause_s[k], BREATHING)
        has_pulse = len(pulse) > 0 and pulse[k]
        has_breathing = len(breathing) > 0 and breathing[k]
        has_any = has_oxygen or has_breathing or (len(heart) > 0 and heart[k])
        state.unseen_s += len(spo2) > 0 and has_any and not state.seen[OXYGEN]
        state.blind_s = 0 if has_any or has_pulse else state.blind_s + 1
        if len(spo2) + len(breathing) + len(heart) + len(pulse):
            _count(state, limits, OXYGEN, has_oxygen, old)
            _count(state, limits, BREATHING, has_breathing, old)
            alone = len(spo2) + len(breathing) + len(heart) == 0
            _count(state, limits, ANY, has_pulse if alone else has_any, old)
            count = _losses(state, limits, changes, count, now, 0.0)
    if silent_s:
        for group in range(3):
            if group == ANY or state.seen[group]:
                state.missing_s[group], state.present_s[group] = max(state.missing_s[group], 1), 0
        count = _losses(state, limits, changes, count, end - 1, silent_s)
    return count, int(state.blind_s)
