"""The scoring rules: from the size of the breaths to apneas and hypopneas.

A *reduction* is a stretch of breaths below the hypopnea level; a *pause* is a stretch below the apnea
level. A reduction that ends in breathing waits for its desaturation, and is then scored or dropped.
"""

from typing import Any

import numpy as np

from stream.frame import EPOCH_S
from stream.jit import kernel
from stream.operators.breathing import (
    ABDOMEN,
    BASELINE,
    BELTS,
    FLAT,
    FLOW,
    PERIOD_S,
    RECOVERY_S,
    SIZE,
    SPOILED_S,
    THORAX,
)
from stream.operators.fields import fields, zeros

RULES = fields(
    *("window_s", "apnea_level", "hypopnea_level", "unconfirmed_level", "effort_level"),
    *("min_duration_s", "min_breaths", "max_duration_s", "max_silent_s", "desaturation", "wait_s"),
)
#: What a row of the output is. Each begins with this and `decided_at`, and goes on:
#: APNEA, HYPOPNEA: onset, duration, cause, SpO2 drop, SpO2 nadir, pulse.
#: SECONDS: onset, valid seconds (negative to take back), those without SpO2, those scored from the belts.
APNEA, HYPOPNEA, SECONDS = range(3)
ROW = 8
CAUSES = (None, "obstructive", "central", "mixed")
_UNKNOWN, _OBSTRUCTIVE, _CENTRAL, _MIXED = range(4)

HISTORY_S = 320
_SPO2, _PULSE, _LEVEL, _EFFORT, _COUNTED = range(5)
MAX_WAITING = 8
#: The belts stand in when flow has been unusable for this long.
STAND_IN_S = 120
#: Shallow breathing that leads into an apnea is part of it, unless it went on longer than this.
MAX_LEAD_S = 45
#: SpO2 cannot answer to a reduction sooner than this, and a rise of this size ends a desaturation.
MIN_LAG_S = 10
REBOUND = 2.0
#: Effort that falls as far as flow does, within this factor, makes a hypopnea central.
CENTRAL_EFFORT = 1.25

_TRACK = fields(
    *("seen_s", "source", "flow_usable_at", "distrust_s", "counted_s", "blind_s", "belts_s"),
    *("reduced", "since", "baseline", "thorax", "abdomen", "shortest_s", "recovered_s", "flat_s"),
    *("pause_s", "apnea_from", "apnea_until", "waiting", "claimed_until"),
)
_EVENT = fields("kind", "onset", "end", "cause", "pulse", "level", "doubtful")


def new_track() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The state of `score`: its running values, the events that wait for SpO2, and the last minutes."""
    track = zeros(_TRACK)
    track.view(_TRACK)["flow_usable_at"] = -STAND_IN_S
    return track, zeros(_EVENT, MAX_WAITING), np.full((5, HISTORY_S), np.nan, np.float32)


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
) -> np.ndarray:
    """Score the output of `breathing.measure`. Fills `pause_s`, corrects `valid`, and returns rows."""
    rules, track, events = rule_values.view(RULES)[0], state.view(_TRACK)[0], waiting.view(_EVENT)
    rows = [(0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0) for _ in range(0)]
    for second in range(len(breaths)):
        now, measured = start + second, breaths[second]
        slot = now % HISTORY_S
        history[_SPO2, slot] = spo2[second] if len(spo2) else np.nan
        history[_PULSE, slot] = pulse[second] if len(pulse) else np.nan
        if len(heart_rate) and np.isnan(history[_PULSE, slot]):
            history[_PULSE, slot] = heart_rate[second]
        history[_COUNTED, slot] = 0

        pause_s[second] = _step(track, events, history, measured, now, rules, rows)
        if pause_s[second] == pause_s[second] or track.reduced:
            history[_COUNTED, slot] = 1
            track.counted_s += 1
            track.blind_s += np.isnan(history[_SPO2, slot])
            track.belts_s += track.source == BELTS
        elif track.distrust_s and track.source == FLOW:
            valid[FLOW, second] = False
        while track.waiting and _decide(track, events, history, now + 1, False, rules, rows):
            pass
        if (now + 1) % EPOCH_S == 0:
            _report_seconds(track, now + 1, rows)
    if final:
        end = start + len(breaths)
        _abandon(track, events, history, end, end, rules, rows)
        while track.waiting:
            _decide(track, events, history, end, True, rules, rows)
        _report_seconds(track, end, rows)
    out = np.empty((len(rows), ROW))
    for i in range(len(rows)):
        for j in range(ROW):
            out[i, j] = rows[i][j]
    return out


@kernel
def _step(
    track: Any, events: np.ndarray, history: np.ndarray, measured: np.ndarray, now: int, rules: Any, rows: Any
) -> float:
    """Follow one second. Returns the length of the pause going on, or NaN if that is unknown."""
    if measured[FLOW, SIZE] == measured[FLOW, SIZE]:
        track.flow_usable_at = now + STAND_IN_S
    source = FLOW if now < track.flow_usable_at or np.isnan(measured[BELTS, SIZE]) else BELTS
    size, baseline = measured[source, SIZE], measured[source, BASELINE]
    if source != track.source or size != size:
        _abandon(track, events, history, now, now + 1, rules, rows)
        if measured[int(track.source), SPOILED_S]:
            _take_back(track, history, now - measured[int(track.source), SPOILED_S], now, now + 1, rows)
        track.source, track.distrust_s = source, 0
        if size != size:
            return np.nan
    if track.distrust_s:
        track.distrust_s = track.distrust_s - 1 if size > rules.apnea_level * baseline else RECOVERY_S
        return np.nan

    if not track.reduced:
        if size > rules.hypopnea_level * baseline:
            return 0.0
        track.reduced, track.since, track.baseline = 1, now, baseline
        track.thorax, track.abdomen = measured[THORAX, BASELINE], measured[ABDOMEN, BASELINE]
        track.recovered_s = track.flat_s = track.pause_s = track.apnea_until = 0
        track.shortest_s = rules.min_duration_s
        if rules.min_breaths and measured[source, PERIOD_S]:
            breaths_s = max(rules.min_breaths * measured[source, PERIOD_S], rules.window_s + 1)
            track.shortest_s = min(track.shortest_s, np.rint(breaths_s))
    level = history[_LEVEL, now % HISTORY_S] = size / track.baseline
    history[_EFFORT, now % HISTORY_S] = _effort(track, measured)
    track.flat_s += measured[source, FLAT]

    if level <= rules.apnea_level:
        # The first quiet window is a whole window of pause already.
        track.pause_s = track.pause_s + 1 if track.pause_s else rules.window_s
        track.recovered_s = 0
        if track.pause_s + 1 >= track.shortest_s:
            if not track.apnea_until:
                track.apnea_from = now - track.pause_s + rules.window_s
            track.apnea_until = now + 1
        if _is_fault(track, history, now, rules):
            _abandon(track, events, history, now, now + 1, rules, rows)
            track.distrust_s = RECOVERY_S
            return np.nan
        return (
            np.nan if measured[source, FLAT] and not _falling(track, history, now, rules) else track.pause_s
        )

    track.pause_s = 0
    track.recovered_s = track.recovered_s + 1 if level > rules.hypopnea_level else 0
    if track.recovered_s >= 2:
        _close(track, events, history, now - 1, now + 1, rules, rows)
    elif track.apnea_until and now - track.apnea_until >= RECOVERY_S + rules.window_s:
        # Breathing is back, though smaller than before.
        _close(track, events, history, track.apnea_until + rules.window_s // 2, now + 1, rules, rows)
    elif not track.apnea_until and now - track.since >= rules.max_duration_s:
        track.reduced = 0  # A new posture or gain. By now the baseline has followed it.
    return 0.0


@kernel
def _effort(track: Any, measured: np.ndarray) -> float:
    """The livelier belt, as a share of its baseline. NaN without a belt that works."""
    effort = np.nan
    for belt, baseline in ((THORAX, track.thorax), (ABDOMEN, track.abdomen)):
        share = measured[belt, SIZE] / baseline
        if np.isfinite(share) and not share <= effort:
            effort = share
    return effort


@kernel
def _falling(track: Any, history: np.ndarray, now: int, rules: Any) -> bool:
    """Is SpO2 now a desaturation below its highest value in this reduction?"""
    latest = history[_SPO2, now % HISTORY_S]
    for second in range(int(track.since), now):  # noqa: SIM110 (numba cannot compile any())
        if history[_SPO2, second % HISTORY_S] - latest >= rules.desaturation:
            return True
    return False


@kernel
def _is_fault(track: Any, history: np.ndarray, now: int, rules: Any) -> bool:
    """A long pause is a loose sensor if it is dead flat, or if SpO2 holds up while the belts go on."""
    if track.pause_s < rules.max_silent_s:
        return False
    if track.flat_s > track.pause_s / 2:
        return True
    slot = now % HISTORY_S
    if (
        np.isnan(history[_SPO2, slot])
        or track.source == FLOW
        and history[_EFFORT, slot] <= rules.effort_level
    ):
        return False
    return not _falling(track, history, now, rules)


@kernel
def _abandon(
    track: Any, events: np.ndarray, history: np.ndarray, now: int, decided_at: int, rules: Any, rows: Any
) -> None:
    """The signal has ended or failed. A pause whose end was not seen is neither an event nor valid time."""
    if track.reduced and track.pause_s:
        _take_back(track, history, now - track.pause_s, now, decided_at, rows)
    elif track.reduced and track.apnea_until:
        _close(
            track, events, history, min(track.apnea_until + rules.window_s // 2, now), decided_at, rules, rows
        )
    track.reduced = 0


@kernel
def _close(
    track: Any, events: np.ndarray, history: np.ndarray, until: float, decided_at: int, rules: Any, rows: Any
) -> None:
    """A reduction has ended. If it was long enough, it joins the events that wait for SpO2."""
    track.reduced = 0
    apnea, since, half = track.apnea_until > 0, track.since, rules.window_s // 2
    if apnea and track.apnea_from - since > MAX_LEAD_S:
        since = track.apnea_from - half
    if not apnea and until - since + 1 < track.shortest_s:
        return
    if track.waiting == MAX_WAITING:
        _decide(track, events, history, decided_at, True, rules, rows)
    event = events[int(track.waiting)]
    track.waiting += 1
    event.kind = APNEA if apnea else HYPOPNEA
    # A second's size describes the window that ends with it, so the time of its middle.
    event.onset = since - half - 1
    event.end = max(until - half, event.onset + track.shortest_s)
    event.pulse = _mean(history, _PULSE, event.onset, event.end)

    # Only windows that lie wholly inside the event tell its depth and its effort.
    margin = min(half, (until - since - 1) // 2)
    first, last = (track.apnea_from, track.apnea_until) if apnea else (since + margin, until - margin)
    third = max((last - first) // 3, 1)
    event.level = _mean(history, _LEVEL, first, last)
    absent = rules.effort_level if apnea else min(CENTRAL_EFFORT * event.level, rules.hypopnea_level)
    early, late = _mean(history, _EFFORT, first, first + third), _mean(history, _EFFORT, last - third, last)
    throughout = _mean(history, _EFFORT, first, last)
    if early != early or late != late:
        event.cause = _UNKNOWN
    elif early <= absent < late and late > 1.5 * early:
        event.cause = _MIXED
    elif throughout <= absent:
        # Belts that stand in for flow are bound to fall as far as it does.
        event.cause = _CENTRAL if apnea or track.source == FLOW else _UNKNOWN
    else:
        event.cause = _OBSTRUCTIVE
    # A live sensor is never perfectly still, so such a pause needs a witness: SpO2, or live belts at rest.
    event.doubtful = track.flat_s > (last - first) / 2 and not (event.cause == _CENTRAL and throughout > 0)


@kernel
def _decide(
    track: Any, events: np.ndarray, history: np.ndarray, now: int, forced: bool, rules: Any, rows: Any
) -> bool:
    """Score or drop the oldest waiting event, if its desaturation is over or overdue."""
    event = events[0]
    next_onset = np.inf
    if track.waiting > 1:
        next_onset = events[1].onset
    elif track.reduced and now - track.since >= track.shortest_s:
        next_onset = track.since
    drop, nadir, nadir_at, over = _desaturation(event, history, track.claimed_until, next_onset, now, rules)
    fell = drop >= rules.desaturation
    overdue = now - event.end >= rules.wait_s + (MIN_LAG_S if fell else 0)
    if not (over or overdue or forced):
        return False

    if fell:
        track.claimed_until = nadir_at
    if event.doubtful and not fell:
        _take_back(track, history, event.onset, min(event.end + rules.window_s, now - 1), now, rows)
    elif event.kind == APNEA or fell or drop != drop and event.level <= rules.unconfirmed_level:
        duration = event.end - event.onset
        rows.append((event.kind, float(now), event.onset, duration, event.cause, drop, nadir, event.pulse))
    track.waiting -= 1
    for i in range(int(track.waiting)):
        events[i] = events[i + 1]
    return True


@kernel
def _desaturation(
    event: Any, history: np.ndarray, claimed_until: float, next_onset: float, now: int, rules: Any
) -> tuple[float, float, int, bool]:
    """The event's own fall in SpO2: its size (NaN if unknown), nadir, time, and whether it is over.

    A fall belongs to one event only: not to this one if it was over before the event was, if an earlier
    event has claimed it, or if it began well into the next.
    """
    peak, low, drop, nadir = -np.inf, np.inf, -np.inf, np.nan
    peak_at = nadir_at = known_s = 0
    for second in range(int(max(event.onset, claimed_until)), now):
        value = np.float64(history[_SPO2, second % HISTORY_S])
        if value != value:
            continue
        known_s += second >= event.end
        if value >= low + REBOUND and drop >= rules.desaturation:
            return drop, nadir, nadir_at, True
        if value >= min(peak, low + REBOUND):
            peak = low = value
        if value > peak - 1:
            peak_at = second
        if value <= low:
            low = value
            own = second >= event.end - rules.window_s and peak_at <= next_onset + MIN_LAG_S
            # Rounded, so that a fall of 3.0 is not missed by float32's last digit.
            fall = np.rint((peak - low) * 100) / 100
            if own and fall >= drop:
                drop, nadir, nadir_at = fall, low, second
    if drop < rules.desaturation and known_s < (now - max(event.end, claimed_until)) / 2:
        return np.nan, np.nan, 0, False
    return max(drop, 0.0), nadir, nadir_at, False


@kernel
def _mean(history: np.ndarray, trace: int, since: float, until: float) -> float:
    total = count = 0.0
    for second in range(int(since), int(until)):
        value = history[trace, second % HISTORY_S]
        if value == value:
            total += value
            count += 1
    return total / count


@kernel
def _take_back(
    track: Any, history: np.ndarray, since: float, until: float, decided_at: int, rows: Any
) -> None:
    """Uncount seconds that proved to be a fault, each from the epoch that it was counted in."""
    seconds = 0.0
    for second in range(max(int(since), 0), int(until)):
        seconds += history[_COUNTED, second % HISTORY_S] == 1
        history[_COUNTED, second % HISTORY_S] = 0
        if seconds and ((second + 1) % EPOCH_S == 0 or second + 1 == until):
            onset = float(second - second % EPOCH_S)
            if onset >= track.seen_s:
                track.counted_s -= seconds
            else:
                rows.append((float(SECONDS), float(decided_at), onset, -seconds, 0.0, 0.0, 0.0, 0.0))
            seconds = 0.0


@kernel
def _report_seconds(track: Any, now: int, rows: Any) -> None:
    counted_s = track.counted_s
    if counted_s > 0:
        onset = float((now - 1) // EPOCH_S * EPOCH_S)
        blind_s, belts_s = min(track.blind_s, counted_s), min(track.belts_s, counted_s)
        rows.append((float(SECONDS), float(now), onset, counted_s, blind_s, belts_s, 0.0, 0.0))
    track.counted_s = track.blind_s = track.belts_s = 0
    track.seen_s = now
