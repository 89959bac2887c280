"""The scoring rules: from the size of the breaths to apneas and hypopneas.

A *reduction* is a stretch of breaths below the hypopnea level; a *pause* is a stretch below the apnea
level. A reduction that ends in breathing waits for its desaturation, and is then scored or dropped.
"""

from typing import Any

import numpy as np

from stream.core.fields import fields, part, zeros
from stream.core.frame import EPOCH_S
from stream.core.jit import kernel
from stream.operators.breathing.amplitude import (
    ABDOMEN,
    BASELINE_S,
    BELTS,
    FLOW,
    MEASURED,
    RECOVERY_S,
    RULES,
    THORAX,
)
from stream.operators.breathing.history import (
    COUNTED,
    EFFORT,
    HISTORY_S,
    LEVEL,
    MAX_LAG_S,
    MIN_LAG_S,
    PULSE,
    SPO2,
    desaturation,
    largest_change,
    mean,
)

#: What a row of the output is. Each begins with this, `decided_at` and the onset, and goes on:
#: APNEA, HYPOPNEA: duration, cause, SpO2 drop, SpO2 nadir, pulse.
#: SECONDS: valid seconds (negative to take back), those without SpO2, those scored from the belts.
APNEA, HYPOPNEA, SECONDS = 0.0, 1.0, 2.0
CAUSES = (None, "obstructive", "central", "mixed")
_UNKNOWN, _OBSTRUCTIVE, _CENTRAL, _MIXED = range(4)

MAX_WAITING = 8
#: The belts stand in when flow has been unusable for this long.
STAND_IN_S = 120
#: Shallow breathing that leads into an apnea is part of it, unless it went on longer than this.
MAX_LEAD_S = 45
#: A coarse or filtered sensor can be perfectly still in a real apnea. Longer than this, it needs a witness.
MAX_FLAT_PAUSE_S = 45
#: A sigh lifts SpO2 above its usual level, and the way back is no desaturation. So a fall is measured
#: from no higher than the recent mean plus this many points, or plus half the largest recent fall.
OVERSHOOT = 1.0
#: Belts that swing this many times wider than their baseline show body movement, not a hypopnea.
MOVEMENT = 2.0

TRACK = fields(
    *("now", "rows", "reported_until", "counted_s", "without_spo2_s", "without_flow_s"),
    *("source", "flow_awaited_until", "waiting", "claimed_until"),
    *("reduced", "since", "baseline", "thorax", "abdomen", "shortest_s", "recovered_s"),
    *("pause_s", "flat_s", "frozen_s", "hiss_s", "apnea_from", "apnea_until"),
)
EVENT = fields("kind", "onset", "end", "cause", "pulse", "level", "spo2_ceiling", "doubt")
#: What a pause needs to count as an apnea, not as a loose sensor.
_NOTHING, _NO_STEADY_SPO2, _A_DESATURATION = range(3)


def new_track() -> tuple[np.ndarray, np.ndarray]:
    """The state of `score`: its running values, and the events that wait for SpO2."""
    return zeros(TRACK), zeros(EVENT, MAX_WAITING)


def room_for_rows(seconds: int) -> np.ndarray:
    """Each row stands for a second or more of the frame, or for one event or epoch of the history."""
    return np.empty((seconds + 2 * MAX_WAITING + HISTORY_S // EPOCH_S + 4, 8))


@kernel
def score(
    breaths: np.ndarray,
    spo2: np.ndarray,
    pulse: np.ndarray,
    heart_rate: np.ndarray,
    start: int,
    final: bool,
    rule_values: np.ndarray,
    state: np.ndarray,
    waiting: np.ndarray,
    history: np.ndarray,
    pause_s: np.ndarray,
    valid: np.ndarray,
    rows: np.ndarray,
) -> int:
    """Score the output of `breathing.measure`: fill `pause_s` and `rows`, and correct `valid`."""
    rules, track, events = rule_values.view(RULES)[0], state.view(TRACK)[0], waiting.view(EVENT)
    measured = breaths.view(MEASURED)
    track.rows, track.now = 0, start
    for second in range(len(pause_s)):
        slot = (start + second) % HISTORY_S
        track.now = start + second + 1
        history[SPO2, slot] = spo2[second] if len(spo2) else np.nan
        history[PULSE, slot] = pulse[second] if len(pulse) else np.nan
        if len(heart_rate) and np.isnan(history[PULSE, slot]):
            history[PULSE, slot] = heart_rate[second]
        history[COUNTED, slot] = 0

        channels = measured[4 * second : 4 * second + 4]
        pause_s[second] = np.nan
        if _choose_source(track, events, history, channels, rules, rows):
            history[COUNTED, slot] = 1
            track.counted_s += 1
            track.without_spo2_s += np.isnan(history[SPO2, slot])
            track.without_flow_s += track.source == BELTS
            _follow_reduction(track, events, history, channels, rules, rows)
            if not track.pause_s or _pause_is_credible(track, history, rules):
                pause_s[second] = track.pause_s
            elif track.source == FLOW:
                valid[FLOW, second] = False
        while track.waiting and _decide(track, events, history, track.waiting == MAX_WAITING, rules, rows):
            pass
        if track.now % EPOCH_S == 0:
            _report_seconds(track, rows)
    if final:
        _abandon(track, events, history, rules, rows)
        while track.waiting:
            _decide(track, events, history, track.waiting > 0, rules, rows)
        _report_seconds(track, rows)
    return int(track.rows)


@part
def _choose_source(
    track: Any, events: np.ndarray, history: np.ndarray, channels: np.ndarray, rules: Any, rows: np.ndarray
) -> bool:
    """Flow, or else the belts. Returns whether this second can be scored."""
    if not np.isnan(channels[FLOW].rms):
        track.flow_awaited_until = track.now + STAND_IN_S
    source = FLOW if track.now < track.flow_awaited_until or np.isnan(channels[BELTS].rms) else BELTS
    usable = not np.isnan(channels[source].rms)
    if source != track.source or not usable:
        _abandon(track, events, history, rules, rows)
        _take_back(track, history, track.now - 1 - channels[int(track.source)].spoiled_s, track.now, rows)
        track.source = source
    return usable


@part
def _follow_reduction(
    track: Any, events: np.ndarray, history: np.ndarray, channels: np.ndarray, rules: Any, rows: np.ndarray
) -> None:
    breath, second = channels[int(track.source)], track.now - 1
    if track.reduced and track.apnea_until and second - track.apnea_from > rules.max_duration_s:
        # Pause after pause without one real breath between them is a loose sensor too.
        _take_back(track, history, track.since, track.now, rows)
        track.reduced = track.pause_s = 0
    if not track.reduced:
        if breath.rms > rules.hypopnea_level * breath.baseline:
            return
        track.reduced, track.since, track.baseline = 1, second, breath.baseline
        track.recovered_s = track.flat_s = track.frozen_s = track.hiss_s = track.apnea_until = 0
        track.thorax, track.abdomen = _belt_baseline(channels[THORAX]), _belt_baseline(channels[ABDOMEN])
        track.shortest_s = rules.min_duration_s
        if rules.min_breaths and breath.period_s:
            breaths_s = max(np.rint(rules.min_breaths * breath.period_s), rules.window_s + 1)
            track.shortest_s = min(track.shortest_s, breaths_s)
    level = history[LEVEL, int(second) % HISTORY_S] = breath.rms / track.baseline
    thorax, abdomen = channels[THORAX].rms / track.thorax, channels[ABDOMEN].rms / track.abdomen
    history[EFFORT, int(second) % HISTORY_S] = thorax if thorax > abdomen or np.isnan(abdomen) else abdomen

    if level <= rules.apnea_level:
        # The first quiet window is a whole window of pause already.
        track.pause_s = track.pause_s + 1 if track.pause_s else rules.window_s
        track.recovered_s = 0
        track.flat_s += breath.flat
        track.frozen_s += breath.flat * channels[BELTS].flat
        track.hiss_s += level == 0
        # Smoothing and the one-second step hide about a second of every pause.
        if track.pause_s + 1 >= track.shortest_s:
            if not track.apnea_until:
                track.apnea_from = second - track.pause_s + rules.window_s
            track.apnea_until = track.now
        return
    track.pause_s = 0
    # A single gasp ends an apnea, though it fills only part of a window.
    recovered_level = rules.hypopnea_level * (0.6 if track.apnea_until else 1.0)
    track.recovered_s = track.recovered_s + 1 if level > recovered_level else 0
    if track.recovered_s >= 2:
        _close(track, events, history, second - 1, rules)
    elif track.apnea_until and second - track.apnea_until >= RECOVERY_S + rules.window_s:
        # Breathing is back, though smaller than before.
        _close(track, events, history, track.apnea_until + rules.window_s // 2, rules)
    elif not track.apnea_until and second - track.since >= rules.max_duration_s:
        track.reduced = 0  # A new posture or gain. By now the baseline has followed it.


@part
def _belt_baseline(belt: Any) -> float:
    """NaN for a belt that is unusable, or that was still while air flowed and so has come loose."""
    return belt.baseline if belt.rms >= 0 and belt.quiet_s < RECOVERY_S else np.nan


@part
def _doubt(track: Any, length_s: float, effort: float, rules: Any) -> int:
    """A live sensor seldom stays perfectly still, shows nothing but hiss, or pauses for very long."""
    if track.source == FLOW and effort <= rules.effort_level and not track.frozen_s:
        return _NOTHING  # Live belts have stopped too.
    quiet_s = length_s - rules.window_s
    if track.flat_s > quiet_s / 2 and length_s > MAX_FLAT_PAUSE_S:
        return _A_DESATURATION
    hiss = track.hiss_s > quiet_s / 2 >= track.flat_s
    longest_s = rules.max_pause_without_drop_s / (2 if hiss else 1)
    return _NO_STEADY_SPO2 if length_s > longest_s else _NOTHING


@part
def _pause_is_credible(track: Any, history: np.ndarray, rules: Any) -> bool:
    slot = int(track.now - 1) % HISTORY_S
    doubt = _doubt(track, track.pause_s, np.float64(history[EFFORT, slot]), rules)
    if doubt == _NOTHING or (doubt == _NO_STEADY_SPO2 and np.isnan(history[SPO2, slot])):
        return True
    since = track.now - track.pause_s
    fell = largest_change(history[SPO2], since, track.now, -1.0) >= rules.spo2_drop
    return fell and not _air_got_in(history, since, track.now, rules)


@part
def _air_got_in(history: np.ndarray, since: float, until: float, rules: Any) -> bool:
    """SpO2 cannot recover deep in a true pause."""
    return largest_change(history[SPO2], since + MAX_LAG_S, until, 1.0) >= rules.spo2_drop


@part
def _abandon(track: Any, events: np.ndarray, history: np.ndarray, rules: Any, rows: np.ndarray) -> None:
    """The signal has ended or failed. A pause whose end was not seen is neither an event nor valid time."""
    if track.pause_s:
        _take_back(track, history, track.now - 1 - track.pause_s, track.now, rows)
    elif track.reduced and track.apnea_until:
        _close(track, events, history, min(track.apnea_until + rules.window_s // 2, track.now - 1), rules)
    track.reduced = track.pause_s = 0


@part
def _close(track: Any, events: np.ndarray, history: np.ndarray, until: float, rules: Any) -> None:
    """A reduction has ended. If it was long enough, it joins the events that wait for SpO2."""
    track.reduced = 0
    apnea, since, half = track.apnea_until > 0, track.since, rules.window_s // 2
    if apnea and track.apnea_from - since > MAX_LEAD_S:
        since = track.apnea_from - half
    # Only windows that lie wholly inside the event tell its depth and its effort.
    first, last = (track.apnea_from, track.apnea_until) if apnea else (since + half, until - half)
    level, effort = mean(history[LEVEL], first, last), mean(history[EFFORT], first, last)
    # The shallower a reduction, the more of a window it must fill before it shows.
    length_s = until - since + (apnea or level > rules.hypopnea_level / 2)
    if not apnea and (length_s < track.shortest_s or effort > MOVEMENT):
        return
    event = events[int(track.waiting)]
    track.waiting += 1
    event.kind = APNEA if apnea else HYPOPNEA
    # A second's RMS describes the window that ends with it, so it dates from that window's middle.
    event.onset = since - half
    event.end = event.onset + max(length_s, track.shortest_s)
    event.pulse = mean(history[PULSE], event.onset, event.end)
    event.level = level
    event.doubt = _doubt(track, last - first + rules.window_s, effort, rules) if apnea else _NOTHING
    before = max(event.onset - BASELINE_S, track.now - HISTORY_S)
    usual = mean(history[SPO2], before, event.onset)
    swing = largest_change(history[SPO2], before, event.onset, -1.0)
    event.spo2_ceiling = usual + max(OVERSHOOT, swing / 2) if usual == usual else np.inf

    # In a hypopnea some effort remains: it is central when effort falls about as far as flow does.
    absent = rules.effort_level if apnea else min(1.25 * event.level, rules.hypopnea_level)
    third = max((last - first) // 3, 1.0)
    early, late = mean(history[EFFORT], first, first + third), mean(history[EFFORT], last - third, last)
    if early != early or late != late:
        event.cause = _UNKNOWN
    elif early <= absent < late and late > 2 * early:
        event.cause = _MIXED
    elif effort > absent:
        event.cause = _OBSTRUCTIVE
    else:
        # Belts that stand in for flow are bound to fall as far as it does.
        event.cause = _CENTRAL if apnea or track.source == FLOW else _UNKNOWN


@part
def _decide(
    track: Any, events: np.ndarray, history: np.ndarray, forced: bool, rules: Any, rows: np.ndarray
) -> bool:
    """Score or drop the oldest waiting event, if its desaturation is over or overdue."""
    event, now = events[0], track.now
    next_onset = np.inf
    if track.waiting > 1:
        next_onset = events[1].onset
    elif track.reduced and now - track.since >= track.shortest_s:
        next_onset = track.since
    drop, nadir, nadir_at, over = desaturation(
        history[SPO2], event, track.claimed_until, next_onset, now, rules.spo2_drop
    )
    fell = drop >= rules.spo2_drop
    overdue = now - event.end >= rules.spo2_wait_s + (MIN_LAG_S if fell else 0)
    no_oximeter = drop != drop and np.isnan(mean(history[SPO2], event.onset, now))
    if not (over or overdue or no_oximeter or forced):
        return False

    duration = event.end - event.onset
    fault = event.doubt != _NOTHING and _air_got_in(history, event.onset, event.end, rules)
    if event.doubt == _A_DESATURATION:
        fault |= not fell or duration > rules.max_pause_without_drop_s
    elif event.doubt == _NO_STEADY_SPO2:
        fault |= drop < rules.spo2_drop
    if fault:
        _take_back(track, history, event.onset, event.end + rules.window_s // 2, rows)
    elif event.kind == APNEA or fell or (drop != drop and event.level <= rules.unconfirmed_level):
        _add_row(track, rows, (event.kind, now, event.onset, duration, event.cause, drop, nadir, event.pulse))
    if fell:
        track.claimed_until = nadir_at
    track.waiting -= 1
    for i in range(int(track.waiting)):
        events[i] = events[i + 1]
    return True


@part
def _take_back(track: Any, history: np.ndarray, since: float, until: float, rows: np.ndarray) -> None:
    """Uncount seconds that proved to be a fault, each from the epoch that it was counted in."""
    seconds, stop = 0.0, int(min(until, track.now))
    for second in range(int(max(since, 0.0)), stop):
        seconds += history[COUNTED, second % HISTORY_S] == 1
        history[COUNTED, second % HISTORY_S] = 0
        if seconds and ((second + 1) % EPOCH_S == 0 or second + 1 == stop):
            onset = float(second - second % EPOCH_S)
            if onset >= track.reported_until:
                track.counted_s -= seconds
            else:
                _add_row(track, rows, (SECONDS, track.now, onset, -seconds, 0.0, 0.0, 0.0, 0.0))
            seconds = 0.0


@part
def _report_seconds(track: Any, rows: np.ndarray) -> None:
    seconds = track.counted_s
    if seconds > 0:
        onset = (track.now - 1) // EPOCH_S * EPOCH_S
        no_spo2_s, no_flow_s = min(track.without_spo2_s, seconds), min(track.without_flow_s, seconds)
        _add_row(track, rows, (SECONDS, track.now, onset, seconds, no_spo2_s, no_flow_s, 0.0, 0.0))
    track.counted_s = track.without_spo2_s = track.without_flow_s = 0
    track.reported_until = track.now


@part
def _add_row(track: Any, rows: np.ndarray, values: tuple[float, ...]) -> None:
    for column in range(len(values)):
        rows[int(track.rows), column] = values[column]
    track.rows += 1
