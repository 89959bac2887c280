"""Telling an apnea from a sensor that has come loose, by what the belts and SpO2 show meanwhile."""

from typing import Any

import numpy as np

from stream.core.fields import part
from stream.operators.breathing.history import FALL, MAX_LAG_S, RISE, largest_change
from stream.operators.breathing.state import FLOW, HISTORY_S, Scoring

#: A coarse or filtered sensor can be perfectly still in a real apnea, but seldom for longer than this.
MAX_FLAT_PAUSE_S = 45
#: A pause that shows nothing but noise is doubted after this share of `max_pause_without_drop_s`.
NOISE_PAUSE_SHARE = 0.5
#: What a pause needs to count as an apnea.
NOTHING, NO_STEADY_SPO2, A_DESATURATION = range(3)


@part
def proof_needed(track: Any, length_s: float, effort: float, rules: Any) -> int:
    """A working sensor seldom stays perfectly still, shows nothing but noise, or pauses for very long."""
    if track.source == FLOW and effort <= rules.effort_level and not track.frozen_s:
        return NOTHING  # Working belts have stopped too.
    quiet_s = length_s - rules.window_s
    if track.flat_s > quiet_s / 2 and length_s > MAX_FLAT_PAUSE_S:
        return A_DESATURATION
    only_noise = track.noise_s > quiet_s / 2 >= track.flat_s
    longest_s = rules.max_pause_without_drop_s * (NOISE_PAUSE_SHARE if only_noise else 1.0)
    return NO_STEADY_SPO2 if length_s > longest_s else NOTHING


@part
def pause_is_credible(scoring: Scoring) -> bool:
    """Of the pause that is going on."""
    rules, track, history = scoring.rules, scoring.track, scoring.history
    slot = int(track.now - 1) % HISTORY_S
    needed = proof_needed(track, track.pause_s, np.float64(history.effort[slot]), rules)
    if needed == NOTHING or (needed == NO_STEADY_SPO2 and np.isnan(history.spo2[slot])):
        return True
    since = track.now - track.pause_s
    fell = largest_change(history.spo2, since, track.now, FALL) >= rules.apnea_spo2_drop
    return fell and not _spo2_recovered(history, since, track.now, rules)


@part
def was_loose_sensor(event: Any, spo2_drop: float, history: Any, rules: Any) -> bool:
    """Of an event that is over. `spo2_drop` is NaN without an oximeter."""
    if event.proof_needed == NOTHING:
        return False
    if _spo2_recovered(history, event.onset, event.end, rules):
        return True
    if event.proof_needed == NO_STEADY_SPO2:
        return spo2_drop < rules.apnea_spo2_drop
    return not spo2_drop >= rules.apnea_spo2_drop or event.end - event.onset > rules.max_pause_without_drop_s


@part
def _spo2_recovered(history: Any, since: float, until: float, rules: Any) -> bool:
    """SpO2 cannot recover deep in a true pause."""
    return largest_change(history.spo2, since + MAX_LAG_S, until, RISE) >= rules.apnea_spo2_drop
