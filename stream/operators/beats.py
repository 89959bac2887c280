"""Heartbeats and heart rate, from an ECG or from the intervals that a chest strap sends.

With both roles, one source is used at a time: it is kept until it fails while the other works.
Intervals pass through as measured; only impossible ones, and the first after a break, become NaN.
"""

import numpy as np

from stream.frame import NO_BEATS, NO_ROWS, Frame
from stream.jit import kernel
from stream.operators.base import Operator, Settings, State
from stream.operators.qrs import QrsState

MIN_RR_S = 0.2
MAX_RR_S = 5.0
#: A source stays valid this long after its last possible interval, since beats come seconds apart.
HOLD_S = 5
#: The heart rate is the median of this many intervals, so that one missed or extra beat is ignored.
RATE_BEATS = 5

_NO_SECONDS = np.empty(0, np.bool_)
_NEITHER, _ECG, _RR = 0, 1, 2
_SOURCE, _RR_UNTIL, _RATE_UNTIL, _LAST_BEAT_S, _SWITCHED, _HELD, _RATE, _INTERVALS = range(8)


class BeatsSettings(Settings, frozen=True):
    #: Emit a `beat` record for every beat.
    emit: bool = False


class BeatsState(State):
    track: np.ndarray
    qrs: QrsState | None = None


class Beats(Operator):
    """Adds `frame.beats`, `signals["heart_rate"]`, and `valid` for `ecg` and `rr`."""

    name = "beats"
    needs = (("ecg", "rr"),)
    settings_type = BeatsSettings

    def initial_state(self) -> BeatsState:
        track = np.zeros(_INTERVALS + RATE_BEATS)
        track[_LAST_BEAT_S] = -np.inf
        return BeatsState(track)

    def process(self, frame: Frame) -> None:
        state = self.state
        detected, ecg_valid = NO_BEATS, _NO_SECONDS
        if (ecg := frame.signals.get("ecg")) is not None:
            if state.qrs is None:
                state.qrs = QrsState.new()
            detected, ecg_valid = state.qrs.advance(ecg, frame.start)
            frame.valid["ecg"] = ecg_valid
        sent = NO_ROWS if frame.rr is None else np.ascontiguousarray(frame.rr, np.float64)
        rate = frame.signals["heart_rate"] = np.empty(frame.end - frame.start, np.float32)
        rr_valid = np.empty(frame.end - frame.start, np.bool_)
        beats = np.empty((len(detected) + len(sent), 3))
        count = _merge(detected, ecg_valid, sent, frame.start, state.track, beats, rate, rr_valid)
        frame.beats = beats[:count]
        if frame.rr is not None:
            frame.valid["rr"] = rr_valid
        if self.settings.emit:
            for time_s, _, decided_at in frame.beats.tolist():
                frame.emit("beat", int(decided_at), onset=round(time_s, 3))


@kernel
def _merge(
    detected: np.ndarray,
    ecg_valid: np.ndarray,
    sent: np.ndarray,
    start: int,
    track: np.ndarray,
    beats: np.ndarray,
    rate: np.ndarray,
    rr_valid: np.ndarray,
) -> int:
    """Fill `beats`, `rate` and `rr_valid` second by second, and return the number of beats."""
    count = detected_to = sent_to = 0
    for second in range(len(rate)):
        now = start + second + 1
        detected_from, sent_from = detected_to, sent_to
        while detected_to < len(detected) and detected[detected_to, 2] <= now:
            detected_to += 1
        while sent_to < len(sent) and (sent[sent_to, 0] < now or second == len(rate) - 1):
            if MIN_RR_S <= sent[sent_to, 1] / 1000 <= MAX_RR_S:
                track[_RR_UNTIL] = now + HOLD_S
            sent_to += 1
        rr_valid[second] = now < track[_RR_UNTIL]
        ecg_works = len(ecg_valid) > 0 and ecg_valid[second]

        source = track[_SOURCE]
        if rr_valid[second] and not (source == _ECG and ecg_works):
            source = _RR
        elif ecg_works or detected_to > detected_from and not rr_valid[second]:
            source = _ECG
        if source != track[_SOURCE]:
            track[_SWITCHED] = track[_SOURCE] != _NEITHER
            track[_SOURCE] = source

        from_ecg = source == _ECG
        for row in range(detected_from if from_ecg else sent_from, detected_to if from_ecg else sent_to):
            time_s = detected[row, 0] if from_ecg else sent[row, 0]
            rr_s = detected[row, 1] if from_ecg else sent[row, 1] / 1000
            if track[_SWITCHED]:
                # The ECG's beats are decided late, so the other source may have given this one.
                if time_s < track[_LAST_BEAT_S] + MIN_RR_S:
                    continue
                track[_SWITCHED] = 0
                rr_s = np.nan
            if MIN_RR_S <= rr_s <= MAX_RR_S:
                if now >= track[_RATE_UNTIL]:
                    track[_HELD] = 0
                track[_RATE_UNTIL] = now + HOLD_S
                _update_rate(track, rr_s)
            else:
                rr_s = np.nan
            beats[count, 0], beats[count, 1], beats[count, 2] = time_s, rr_s, now
            track[_LAST_BEAT_S] = time_s
            count += 1
        rate[second] = track[_RATE] if now < track[_RATE_UNTIL] else np.nan
    return count


@kernel
def _update_rate(track: np.ndarray, rr_s: float) -> None:
    """Set the rate from the median of the newest intervals, once there are three to compare."""
    track[_INTERVALS + int(track[_HELD]) % RATE_BEATS] = rr_s
    track[_HELD] += 1
    held = min(int(track[_HELD]), RATE_BEATS)
    track[_RATE] = np.nan
    if held < 3:
        return
    median_s = np.inf
    for i in range(held):
        not_longer = 0
        for j in range(held):
            not_longer += track[_INTERVALS + j] <= track[_INTERVALS + i]
        if not_longer > held // 2:
            median_s = min(median_s, track[_INTERVALS + i])
    track[_RATE] = 60 / median_s
