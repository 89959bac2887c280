"""Polygraphy second by second: measure each sensor, choose flow or belts, and follow the events."""

import numpy as np

from stream.core.fields import borrowed, part
from stream.core.frame import EPOCH_S
from stream.core.jit import kernel
from stream.operators.breathing.amplitude import measure_belts, measure_sensor
from stream.operators.breathing.events import decide_oldest, follow_reduction, interrupt_reduction
from stream.operators.breathing.loose_sensor import pause_is_credible
from stream.operators.breathing.output import report_seconds, take_back
from stream.operators.breathing.rules import RULES
from stream.operators.breathing.state import (
    BELTS,
    CHANNEL,
    EVENT,
    FLOW,
    HISTORY,
    HISTORY_S,
    MAX_WAITING,
    MEASURED,
    RATE_HZ,
    SIZES,
    TRACK,
    Scoring,
)
from stream.operators.breathing.waveform import remember

#: The belts stand in when flow has been unusable for this long.
STAND_IN_S = 120

Arrays = tuple[np.ndarray, ...]


@kernel
def score(sensors: Arrays, vitals: Arrays, start: int, final: bool, state: Arrays, out: Arrays) -> int:
    """Fill `out`, which is (pause_s, valid, rows, room for MEASURED), and return the number of rows.

    `sensors` is (flow, thorax, abdomen) and `vitals` is (SpO2, pulse, heart rate). An absent one is empty.
    """
    sensors = borrowed(sensors[0]), borrowed(sensors[1]), borrowed(sensors[2])
    vitals = borrowed(vitals[0]), borrowed(vitals[1]), borrowed(vitals[2])
    pause_s, valid, rows, room = out
    rule_values, channel_values, size_values, track_values, waiting_values, history_values, wave = state
    rules, track = rule_values.view(RULES)[0], track_values.view(TRACK)[0]
    channels, sizes = borrowed(channel_values).view(CHANNEL), size_values.ravel().view(SIZES)
    history, waiting = history_values.ravel().view(HISTORY)[0], borrowed(waiting_values).view(EVENT)
    scoring = Scoring(rules, track, history, borrowed(wave), waiting, borrowed(rows))
    measured = borrowed(room).view(MEASURED)
    track.rows, track.now = 0, start
    for second in range(len(pause_s)):
        track.now = start + second + 1
        for i in range(len(sensors)):
            samples = sensors[i][second * RATE_HZ : (second + 1) * RATE_HZ]
            valid[i, second] = measure_sensor(channels[i], sizes[i].recent, samples, rules, measured[i])
        measure_belts(channels, sizes[BELTS].recent, rules, measured)
        _remember_vitals(scoring, vitals, second)

        pause_s[second] = np.nan
        usable = _choose_source(scoring, channels, measured)
        remember(scoring.wave, channels[int(track.source)], track.now)
        if usable:
            _count_second(scoring)
            follow_reduction(scoring, channels, measured)
            if not track.pause_s or pause_is_credible(scoring):
                pause_s[second] = track.pause_s
            elif track.source == FLOW:
                valid[FLOW, second] = False
        while track.waiting and decide_oldest(scoring, track.waiting == MAX_WAITING):
            pass
        if (start + second + 1) % EPOCH_S == 0:
            report_seconds(scoring)
    if final:
        interrupt_reduction(scoring, channels[int(track.source)])
        while track.waiting:
            decide_oldest(scoring, track.waiting > 0)  # A literal True would compile it a second time.
        report_seconds(scoring)
    return int(track.rows)


@part
def _remember_vitals(scoring: Scoring, vitals: Arrays, second: int) -> None:
    spo2, pulse, heart_rate = vitals
    history, slot = scoring.history, int(scoring.track.now - 1) % HISTORY_S
    history.spo2[slot] = spo2[second] if len(spo2) else np.nan
    history.pulse[slot] = pulse[second] if len(pulse) else np.nan
    if len(heart_rate) and np.isnan(history.pulse[slot]):
        history.pulse[slot] = heart_rate[second]
    history.counted[slot] = 0


@part
def _choose_source(scoring: Scoring, channels: np.ndarray, measured: np.ndarray) -> bool:
    """Flow, or else the belts. Returns whether this second can be scored."""
    track = scoring.track
    if not np.isnan(measured[FLOW].rms):
        track.flow_awaited_until = track.now + STAND_IN_S
    source = FLOW if track.now < track.flow_awaited_until or np.isnan(measured[BELTS].rms) else BELTS
    usable = not np.isnan(measured[source].rms)
    if source != track.source or not usable:
        interrupt_reduction(scoring, channels[int(track.source)])
        take_back(scoring, track.now - 1 - measured[int(track.source)].spoiled_s, track.now)
        track.source = source
    return usable


@part
def _count_second(scoring: Scoring) -> None:
    track, slot = scoring.track, int(scoring.track.now - 1) % HISTORY_S
    scoring.history.counted[slot] = 1
    track.counted_s += 1
    track.without_spo2_s += np.isnan(scoring.history.spo2[slot])
    track.without_flow_s += track.source == BELTS
