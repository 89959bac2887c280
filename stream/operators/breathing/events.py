"""The life of an event: a reduction begins, ends in breathing, waits for SpO2, and is scored or dropped."""

from typing import Any

import numpy as np

from stream.core.fields import part
from stream.operators.breathing.history import MIN_LAG_S, desaturation, mean, spo2_ceiling
from stream.operators.breathing.loose_sensor import NOTHING, proof_needed, was_loose_sensor
from stream.operators.breathing.output import add_row, take_back
from stream.operators.breathing.rules import (
    APNEA,
    GASP_SHARE,
    HYPOPNEA,
    MAX_LEAD_S,
    cause,
    is_hypopnea,
    is_scored,
    shortest_event_s,
)
from stream.operators.breathing.sensor_faults import RECOVERY_S
from stream.operators.breathing.state import ABDOMEN, BELTS, FLOW, HISTORY_S, THORAX, Scoring

#: A reduction is over after this many seconds above its level.
RECOVERED_S = 2
#: Smoothing and the one-second step hide about this much of every pause.
HIDDEN_S = 1


@part
def follow_reduction(scoring: Scoring, channels: np.ndarray, measured: np.ndarray) -> None:
    """Begin, extend or end a reduction with the second that has just been measured."""
    rules, track, history = scoring.rules, scoring.track, scoring.history
    channel, breath, second = channels[int(track.source)], measured[int(track.source)], track.now - 1
    if track.reduced and track.apnea_until and second - track.apnea_from > rules.max_duration_s:
        # Pause after pause without one real breath between them is a loose sensor too.
        take_back(scoring, track.since, track.now)
        track.reduced = track.pause_s = 0
    if not track.reduced:
        if breath.rms > rules.hypopnea_level * channel.baseline:
            return
        track.reduced, track.since, track.baseline = 1, second, channel.baseline
        track.recovered_s = track.flat_s = track.frozen_s = track.hiss_s = track.apnea_until = 0
        track.thorax = _belt_baseline(channels[THORAX], measured[THORAX])
        track.abdomen = _belt_baseline(channels[ABDOMEN], measured[ABDOMEN])
        track.shortest_s = shortest_event_s(channel.period_s, rules)
    level = history.level[int(second) % HISTORY_S] = breath.rms / track.baseline
    thorax, abdomen = measured[THORAX].rms / track.thorax, measured[ABDOMEN].rms / track.abdomen
    history.effort[int(second) % HISTORY_S] = thorax if thorax > abdomen or np.isnan(abdomen) else abdomen

    if level <= rules.apnea_level:
        # The first quiet window is a whole window of pause already.
        track.pause_s = track.pause_s + 1 if track.pause_s else rules.window_s
        track.recovered_s = 0
        track.flat_s += breath.flat
        track.frozen_s += breath.flat * measured[BELTS].flat
        track.hiss_s += level == 0
        if track.pause_s + HIDDEN_S >= track.shortest_s:
            if not track.apnea_until:
                track.apnea_from = second - track.pause_s + rules.window_s
            track.apnea_until = track.now
        return
    track.pause_s = 0
    recovered_level = rules.hypopnea_level * (GASP_SHARE if track.apnea_until else 1.0)
    track.recovered_s = track.recovered_s + 1 if level > recovered_level else 0
    if track.recovered_s >= RECOVERED_S:
        _end_reduction(scoring, track.now - RECOVERED_S)
    elif track.apnea_until and second - track.apnea_until >= RECOVERY_S + rules.window_s:
        # Breathing is back, though smaller than before.
        _end_reduction(scoring, track.apnea_until + rules.window_s // 2)
    elif not track.apnea_until and second - track.since >= rules.max_duration_s:
        track.reduced = 0  # A new posture or gain. By now the baseline has followed it.


@part
def _belt_baseline(belt: Any, measured: Any) -> float:
    """NaN for a belt that is unusable, or that was still while air flowed and so has come loose."""
    return belt.baseline if measured.rms >= 0 and belt.quiet_s < RECOVERY_S else np.nan


@part
def interrupt_reduction(scoring: Scoring) -> None:
    """The signal has ended or failed. A pause whose end was not seen is neither an event nor valid time."""
    track = scoring.track
    if track.pause_s:
        take_back(scoring, track.now - 1 - track.pause_s, track.now)
    elif track.reduced and track.apnea_until:
        _end_reduction(scoring, min(track.apnea_until + scoring.rules.window_s // 2, track.now - 1))
    track.reduced = track.pause_s = 0


@part
def _end_reduction(scoring: Scoring, until: float) -> None:
    """If it was long enough, it joins the events that wait for SpO2."""
    rules, track, history = scoring.rules, scoring.track, scoring.history
    track.reduced = 0
    apnea, since, half = track.apnea_until > 0, track.since, rules.window_s // 2
    if apnea and track.apnea_from - since > MAX_LEAD_S:
        since = track.apnea_from - half
    # Only windows that lie wholly inside the event tell its depth and its effort.
    first, last = (track.apnea_from, track.apnea_until) if apnea else (since + half, until - half)
    level, effort = mean(history.level, first, last), mean(history.effort, first, last)
    # The shallower a reduction, the more of a window it must fill before it shows.
    length_s = until - since + (apnea or level > rules.hypopnea_level / 2)
    if not (apnea or is_hypopnea(length_s, track.shortest_s, effort)):
        return
    event = scoring.waiting[int(track.waiting)]
    track.waiting += 1
    event.kind = APNEA if apnea else HYPOPNEA
    # A second's RMS describes the window that ends with it, so it dates from that window's middle.
    event.onset = since - half
    event.end = event.onset + max(length_s, track.shortest_s)
    event.pulse = mean(history.pulse, event.onset, event.end)
    event.level = level
    event.doubt = proof_needed(track, last - first + rules.window_s, effort, rules) if apnea else NOTHING
    event.spo2_ceiling = spo2_ceiling(history.spo2, event.onset, track.now)
    third = max((last - first) // 3, 1.0)
    early, late = mean(history.effort, first, first + third), mean(history.effort, last - third, last)
    event.cause = cause(event, effort, early, late, track.source == FLOW, rules)


@part
def decide_oldest(scoring: Scoring, forced: bool) -> bool:
    """Score or drop the oldest waiting event, if its desaturation is over or overdue. Returns whether."""
    rules, track, history, waiting = scoring.rules, scoring.track, scoring.history, scoring.waiting
    event, now = waiting[0], track.now
    next_onset = np.inf
    if track.waiting > 1:
        next_onset = waiting[1].onset
    elif track.reduced and now - track.since >= track.shortest_s:
        next_onset = track.since
    drop, nadir, nadir_at, over = desaturation(
        history.spo2, event, track.claimed_until, next_onset, now, rules.spo2_drop
    )
    fell = drop >= rules.spo2_drop
    overdue = now - event.end >= rules.spo2_wait_s + (MIN_LAG_S if fell else 0)
    no_oximeter = np.isnan(drop) and np.isnan(mean(history.spo2, event.onset, now))
    if not (over or overdue or no_oximeter or forced):
        return False

    if was_loose_sensor(event, drop, history, rules):
        take_back(scoring, event.onset, event.end + rules.window_s // 2)
    elif is_scored(event, drop, rules):
        duration = event.end - event.onset
        add_row(scoring, (event.kind, now, event.onset, duration, event.cause, drop, nadir, event.pulse))
    if fell:
        track.claimed_until = nadir_at
    track.waiting -= 1
    for i in range(int(track.waiting)):
        waiting[i] = waiting[i + 1]
    return True
