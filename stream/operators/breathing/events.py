"""The life of an event: a reduction begins, ends in breathing, waits for SpO2, and is scored or dropped."""

from typing import Any

import numpy as np

from stream.core.fields import part
from stream.operators.breathing.breaths import forget_breaths
from stream.operators.breathing.extent import measure_by_breaths, measure_by_rms
from stream.operators.breathing.history import MIN_LAG_S, desaturation, mean, spo2_ceiling
from stream.operators.breathing.loose_sensor import NOTHING, proof_needed, was_loose_sensor
from stream.operators.breathing.output import add_row, take_back
from stream.operators.breathing.rules import (
    APNEA,
    BELTS_TOO_SLOW,
    GASP_SHARE,
    cause,
    is_hypopnea,
    is_scored,
    shortest_event_s,
)
from stream.operators.breathing.sensor_faults import RECOVERY_S
from stream.operators.breathing.state import ABDOMEN, BELTS, FLOW, HISTORY_S, STEPS_HZ, THORAX, Scoring
from stream.operators.breathing.waveform import swing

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
        if not _is_reduced(scoring, channel, breath.rms):
            return
        _begin_reduction(scoring, channels, measured)
    level = history.level[int(second) % HISTORY_S] = breath.rms / track.baseline
    thorax, abdomen = measured[THORAX].rms / track.thorax, measured[ABDOMEN].rms / track.abdomen
    history.effort[int(second) % HISTORY_S] = thorax if thorax > abdomen or np.isnan(abdomen) else abdomen

    if level <= rules.apnea_level:
        # The first quiet window is a whole window of pause already.
        track.pause_s = track.pause_s + 1 if track.pause_s else rules.window_s
        track.recovered_s = 0
        track.flat_s += breath.flat
        track.frozen_s += breath.flat * measured[BELTS].flat
        track.noise_s += level == 0
        if track.pause_s + HIDDEN_S >= track.shortest_s:
            if not track.apnea_until:
                track.apnea_from = second - track.pause_s + rules.window_s
            track.apnea_until = track.now
        return
    track.pause_s = 0
    recovered_level = rules.hypopnea_level * (GASP_SHARE if track.apnea_until else 1.0)
    if track.breath_baseline:
        level = _recent_swing(scoring) / track.breath_baseline
    track.recovered_s = track.recovered_s + 1 if level > recovered_level else 0
    if track.recovered_s >= RECOVERED_S:
        _end_reduction(scoring, channel, track.now - RECOVERED_S)
    elif track.apnea_until and second - track.apnea_until >= RECOVERY_S + rules.window_s:
        # Breathing is back, though smaller than before.
        _end_reduction(scoring, channel, track.apnea_until + rules.window_s // 2)
    elif not track.apnea_until and second - track.since >= rules.max_duration_s:
        track.reduced = 0  # A new posture or gain. By now the RMS baseline has followed it.
        forget_breaths(channel)


@part
def _recent_swing(scoring: Scoring) -> float:
    now = int(scoring.track.now) * STEPS_HZ
    return swing(scoring.wave, now - int(scoring.rules.window_s) * STEPS_HZ, now)


@part
def _is_reduced(scoring: Scoring, channel: Any, rms: float) -> bool:
    rules = scoring.rules
    if not channel.fast_s:
        return rms <= rules.hypopnea_level * channel.baseline
    paused = rms <= rules.apnea_level * channel.baseline
    return paused or _recent_swing(scoring) < rules.hypopnea_level * channel.breath_baseline


@part
def _begin_reduction(scoring: Scoring, channels: np.ndarray, measured: np.ndarray) -> None:
    track = scoring.track
    channel = channels[int(track.source)]
    track.reduced, track.since, track.baseline = 1, track.now - 1, channel.baseline
    track.breath_baseline = channel.breath_baseline if channel.fast_s else 0
    track.largest_breaths = channel.largest_breaths
    track.recovered_s = track.flat_s = track.frozen_s = track.noise_s = track.apnea_until = 0
    track.shortest_s = shortest_event_s(channel.period_s, scoring.rules)
    thorax = _belt_baseline(channels[THORAX], measured[THORAX])
    abdomen = _belt_baseline(channels[ABDOMEN], measured[ABDOMEN])
    fast_thorax = thorax > 0 and channels[THORAX].fast_s > 0
    fast_abdomen = abdomen > 0 and channels[ABDOMEN].fast_s > 0
    # Slow belts still show movement and a loose cannula, so they serve where there is no better one.
    track.slow_belts = not (fast_thorax or fast_abdomen)
    track.thorax = thorax if fast_thorax or track.slow_belts else np.nan
    track.abdomen = abdomen if fast_abdomen or track.slow_belts else np.nan


@part
def _belt_baseline(belt: Any, measured: Any) -> float:
    """NaN for a belt that is unusable, or that was still while air flowed and so has come loose."""
    return belt.baseline if measured.rms >= 0 and belt.quiet_s < RECOVERY_S else np.nan


@part
def interrupt_reduction(scoring: Scoring, channel: Any) -> None:
    """The signal has ended or failed. A pause whose end was not seen is neither an event nor valid time."""
    track = scoring.track
    if track.pause_s:
        take_back(scoring, track.now - 1 - track.pause_s, track.now)
    elif track.reduced and track.apnea_until:
        until = min(track.apnea_until + scoring.rules.window_s // 2, track.now - 1)
        _end_reduction(scoring, channel, until)
    track.reduced = track.pause_s = 0


@part
def _end_reduction(scoring: Scoring, channel: Any, until: float) -> None:
    """If it was long enough, it joins the events that wait for SpO2."""
    rules, track, history = scoring.rules, scoring.track, scoring.history
    track.reduced = 0
    event = scoring.waiting[int(track.waiting)]
    if track.breath_baseline:
        first, last = measure_by_breaths(scoring, channel, until, event)
    else:
        first, last = measure_by_rms(scoring, until, event)
    effort = mean(history.effort, first, last)
    if not (event.kind == APNEA or is_hypopnea(event.end - event.onset, track.shortest_s, effort)):
        return
    track.waiting += 1
    track.last_event_end = event.end
    event.pulse = mean(history.pulse, event.onset, event.end)
    event.spo2_ceiling = spo2_ceiling(history.spo2, event.onset, track.now)
    event.proof_needed = NOTHING
    if track.apnea_until:
        quiet_s = track.apnea_until - track.apnea_from + rules.window_s
        event.proof_needed = proof_needed(track, quiet_s, effort, rules)
    # A third must span a whole breath, or the rest between two would pass for a lack of effort.
    third = max((last - first) // 3, min(np.ceil(channel.period_s - rules.window_s) + 1, last - first), 1.0)
    efforts = effort, mean(history.effort, first, first + third), mean(history.effort, last - third, last)
    event.cause = cause(event.kind, mean(history.level, first, last), efforts, track.source == FLOW, rules)
    if track.slow_belts and not np.isnan(effort):
        event.cause = BELTS_TOO_SLOW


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
    least = rules.apnea_spo2_drop if event.kind == APNEA else rules.spo2_drop
    spo2 = history.spo2
    drop, nadir, nadir_at, over = desaturation(spo2, event, track.claimed_until, next_onset, now, least)
    fell = drop >= least
    overdue = now - event.end >= rules.spo2_wait_s + (MIN_LAG_S if fell else 0)
    no_oximeter = np.isnan(drop) and np.isnan(mean(spo2, event.onset, now))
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
