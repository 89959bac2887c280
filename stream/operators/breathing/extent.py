"""What a reduction that has just ended was, and from when to when."""

from typing import Any

import numpy as np

from stream.core.fields import part
from stream.operators.breathing.history import mean
from stream.operators.breathing.rules import APNEA, GASP_SHARE, HYPOPNEA, MAX_LEAD_S
from stream.operators.breathing.state import STEP_S, STEPS_HZ, Scoring
from stream.operators.breathing.waveform import (
    REACH,
    Stretch,
    centre_of,
    edge,
    longest_pause,
    longest_reduction,
)


@part
def measure_by_rms(scoring: Scoring, until: float, event: Any) -> tuple[float, float]:
    """Fill in the event. Returns the seconds whose RMS windows lie wholly inside it, or inside its pause."""
    rules, track = scoring.rules, scoring.track
    apnea, since, half = track.apnea_until > 0, track.since, rules.window_s // 2
    if apnea and track.apnea_from - since > MAX_LEAD_S:
        since = track.apnea_from - half
    first, last = (track.apnea_from, track.apnea_until) if apnea else (since + half, until - half)
    level = mean(scoring.history.level, first, last)
    # The shallower a reduction, the more of a window it must fill before it shows.
    length_s = until - since + (apnea or level > rules.hypopnea_level / 2)
    event.kind = APNEA if apnea else HYPOPNEA
    # A second's RMS describes the window that ends with it, so it dates from that window's middle.
    event.onset = since - half
    event.end = event.onset + (max(length_s, track.shortest_s) if apnea else length_s)
    event.pause_s = last - first + rules.window_s if apnea else 0
    event.deep = level <= rules.unconfirmed_level
    return first, last


@part
def measure_by_breaths(scoring: Scoring, channel: Any, until: float, event: Any) -> tuple[float, float]:
    """As `measure_by_rms`, for a signal that is sampled fast enough to show single breaths."""
    rules, track, wave = scoring.rules, scoring.track, scoring.wave
    first, last = int(track.since + 1 - rules.window_s) * STEPS_HZ, int(until) * STEPS_HZ
    centre = centre_of(wave, first, last)
    end = min(last + REACH, int(track.now) * STEPS_HZ)
    # Between slow breaths a reduction can begin anew before the last event is over.
    start = min(max(first - REACH, int(track.last_event_end) * STEPS_HZ), end - 1)
    stretch = Stretch(wave, start, end, centre, track.breath_baseline, channel)
    if track.apnea_until and _measure_apnea(scoring, stretch, event):
        return track.apnea_from, track.apnea_until

    event.kind, event.pause_s = HYPOPNEA, 0
    _measure_reduction(stretch, rules.unconfirmed_level, track.shortest_s, event)
    if event.onset - track.since > track.shortest_s and channel.breath_baseline < stretch.baseline:
        # Breathing waned long before it got so shallow, and the baseline has waned with it.
        waned = Stretch(wave, start, end, centre, channel.breath_baseline, channel)
        _measure_reduction(waned, rules.unconfirmed_level, track.shortest_s, event)
    event.deep = event.end - event.onset >= track.shortest_s
    # Without an oximeter only the deep part is a hypopnea.
    if not (event.deep and np.isnan(mean(scoring.history.spo2, track.since, track.now))):
        _measure_reduction(stretch, rules.hypopnea_level, track.shortest_s, event)
    inside = min(max(event.onset + rules.window_s - 1, track.since), until - 1)
    return inside, max(min(event.end, until), inside + 1)


@part
def _measure_reduction(stretch: Stretch, level: float, shortest_s: float, event: Any) -> None:
    """It begins when the next breath is due: the usual rest belongs to the breath before."""
    first, last = longest_reduction(stretch, level)
    _set_times(event, first * STEP_S + stretch.channel.rest_s, last * STEP_S, shortest_s)


@part
def _measure_apnea(scoring: Scoring, stretch: Stretch, event: Any) -> bool:
    """Returns whether the pause was as still and as long as its RMS made it seem."""
    rules, track = scoring.rules, scoring.track
    first, last = int(track.apnea_from + 1 - rules.window_s) * STEPS_HZ, int(track.apnea_until) * STEPS_HZ
    # Where the sensor showed only noise, that noise must not be taken for small breaths.
    if track.noise_s <= (track.apnea_until - track.apnea_from) / 2:
        still = longest_pause(stretch, first, last, rules.apnea_level * track.largest_breaths)
        if (still + 1) * STEP_S < track.shortest_s:
            return False
    middle = (first + last) // 2
    onset = edge(stretch, first + (middle - first) // 2, -1, rules.hypopnea_level) * STEP_S
    end = (edge(stretch, last - (last - middle) // 2, 1, GASP_SHARE * rules.hypopnea_level) + 1) * STEP_S
    pause_from, pause_until = first * STEP_S, last * STEP_S
    onset = min(onset + stretch.channel.rest_s, pause_from)
    if pause_from - onset > MAX_LEAD_S:
        onset = pause_from
    # If no gasp follows, the apnea ends where smaller breaths set in.
    if end >= stretch.last * STEP_S:
        end = pause_until
    _set_times(event, onset, max(end, pause_until - 1), track.shortest_s)
    event.end = min(max(event.end, event.onset + track.shortest_s), track.now)
    event.kind, event.pause_s, event.deep = APNEA, pause_until - pause_from, True
    return True


@part
def _set_times(event: Any, onset: float, end: float, shortest_s: float) -> None:
    """In whole seconds. Rounding must not make an event of what was too short for one."""
    length_s = end - onset
    event.onset = max(np.rint(onset), 0.0)
    event.end = event.onset + (np.rint(length_s) if length_s + STEP_S >= shortest_s else 0.0)
