"""The rows that the polygraphy kernel hands back: events, and the valid seconds that they are counted in."""

import numpy as np

from stream.core.fields import part
from stream.core.frame import EPOCH_S
from stream.operators.breathing.rules import KINDS
from stream.operators.breathing.state import HISTORY_S, MAX_WAITING, Scoring

#: A row begins with a kind of event or with SECONDS, then `decided_at` and the onset, and goes on:
#: for an event, with its duration, cause, SpO2 drop, SpO2 nadir and pulse;
#: for SECONDS, with valid seconds (negative to take back), those without SpO2, and those without flow.
SECONDS = float(len(KINDS))
_COLUMNS = 8
# Each row stands for a second or more of the frame, or for one event or epoch of the history.
_SPARE_ROWS = 2 * MAX_WAITING + HISTORY_S // EPOCH_S + 4


def room_for_rows(seconds: int) -> np.ndarray:
    return np.empty((seconds + _SPARE_ROWS, _COLUMNS))


@part
def add_row(scoring: Scoring, values: tuple[float, ...]) -> None:
    for column in range(len(values)):
        scoring.rows[int(scoring.track.rows), column] = values[column]
    scoring.track.rows += 1


@part
def report_seconds(scoring: Scoring) -> None:
    track = scoring.track
    seconds = track.counted_s
    if seconds > 0:
        onset = (track.now - 1) // EPOCH_S * EPOCH_S
        no_spo2_s, no_flow_s = min(track.without_spo2_s, seconds), min(track.without_flow_s, seconds)
        add_row(scoring, (SECONDS, track.now, onset, seconds, no_spo2_s, no_flow_s, 0.0, 0.0))
    track.counted_s = track.without_spo2_s = track.without_flow_s = 0
    track.reported_until = track.now


@part
def take_back(scoring: Scoring, since: float, until: float) -> None:
    """Uncount seconds that proved to be a fault, each from the epoch that it was counted in."""
    track, counted = scoring.track, scoring.history.counted
    seconds, stop = 0.0, int(min(until, track.now))
    for second in range(int(max(since, 0.0)), stop):
        seconds += counted[second % HISTORY_S] == 1
        counted[second % HISTORY_S] = 0
        if seconds and ((second + 1) % EPOCH_S == 0 or second + 1 == stop):
            onset = float(second - second % EPOCH_S)
            if onset >= track.reported_until:
                track.counted_s -= seconds
            else:
                add_row(scoring, (SECONDS, track.now, onset, -seconds, 0.0, 0.0, 0.0, 0.0))
            seconds = 0.0
