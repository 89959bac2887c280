"""Heartbeats and heart rate, from an ECG or from the intervals that a chest strap sends.

With both roles, one source is used at a time: it is kept until it fails while the other works.
Intervals pass through as measured; only impossible ones, and the first after a break, become NaN.
"""

from typing import Annotated, Any

import numpy as np

from stream.core.fields import fields, median, part, zeros
from stream.core.frame import NO_BEATS, NO_ROWS, Frame
from stream.core.jit import kernel
from stream.core.settings import Settings
from stream.core.state import Saved, State
from stream.operators.base import Operator
from stream.operators.heart.qrs import MAX_RR_S, REFRACTORY_S, QrsState

#: Beats come seconds apart, so `rr` and the heart rate stay valid this long after a possible interval.
HOLD_S = 5
#: The heart rate is the median of this many intervals, so that one missed or extra beat is ignored.
RATE_BEATS = 5

_NO_SECONDS = np.empty(0, np.bool_)
_NEITHER, _ECG, _RR = range(3)
_TRACK = fields("source", "switched", "beat_s", "rr_until", "rate_until", "beats", "rate", recent=RATE_BEATS)


class BeatsSettings(Settings, frozen=True):
    #: Emit a `beat` record for every beat.
    emit: bool = False


class BeatsState(State):
    track: Annotated[np.ndarray, _TRACK]
    qrs: QrsState | None = None


class Beats(Operator):
    """Adds `frame.beats`, `signals["heart_rate"]`, and `valid` for `ecg` and `rr`."""

    name = "beats"
    needs = (("ecg", "rr"),)
    settings_type = BeatsSettings

    def initial_state(self) -> BeatsState:
        return BeatsState(zeros(_TRACK))

    def expected_state(self, saved: Saved) -> BeatsState:
        return BeatsState(zeros(_TRACK), QrsState.new())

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
        rr_valid = _NO_SECONDS if frame.rr is None else np.empty(len(rate), np.bool_)
        beats = np.empty((len(detected) + len(sent), 3))
        count = _merge(detected, ecg_valid, sent, frame.start, state.track, beats, rate, rr_valid)
        frame.beats = beats[:count]
        if frame.rr is not None:
            frame.valid["rr"] = rr_valid
        if frame.final and state.qrs is not None:
            track = state.track.view(_TRACK)[0]
            if track["source"] == _ECG and not track["switched"]:
                frame.beats = np.concatenate([frame.beats, state.qrs.finish(frame.end)])
        if self.settings.emit:
            for time_s, _, decided_at in frame.beats.tolist():
                frame.emit("beat", int(decided_at), onset=round(time_s, 3))


@kernel
def _merge(
    detected: np.ndarray,
    ecg_valid: np.ndarray,
    sent: np.ndarray,
    start: int,
    state: np.ndarray,
    beats: np.ndarray,
    rate: np.ndarray,
    rr_valid: np.ndarray,
) -> int:
    """Fill `beats`, `rate` and `rr_valid` second by second, and return the number of beats."""
    track = state.view(_TRACK)[0]
    count = detected_to = sent_to = 0
    for second in range(len(rate)):
        now = start + second + 1
        detected_from, sent_from = detected_to, sent_to
        while detected_to < len(detected) and detected[detected_to, 2] <= now:
            detected_to += 1
        while sent_to < len(sent) and (sent[sent_to, 0] < now or second == len(rate) - 1):
            if REFRACTORY_S <= sent[sent_to, 1] / 1000 <= MAX_RR_S:
                track.rr_until = now + HOLD_S
            sent_to += 1
        rr_works = now < track.rr_until
        if len(rr_valid):
            rr_valid[second] = rr_works
        ecg_works = len(ecg_valid) > 0 and ecg_valid[second]

        source = track.source
        if rr_works and not (source == _ECG and ecg_works):
            source = _RR
        elif ecg_works:
            source = _ECG
        if source != track.source:
            track.switched, track.source = track.source != _NEITHER, source

        from_ecg = source == _ECG
        for row in range(detected_from if from_ecg else sent_from, detected_to if from_ecg else sent_to):
            time_s = detected[row, 0] if from_ecg else sent[row, 0]
            rr_s = detected[row, 1] if from_ecg else sent[row, 1] / 1000
            # The ECG's beats are decided late, so the other source may have given this one.
            if track.switched and time_s < track.beat_s + REFRACTORY_S:
                continue
            if track.switched or not REFRACTORY_S <= rr_s <= MAX_RR_S:
                rr_s = np.nan
            else:
                _follow_rate(track, rr_s, now)
            beats[count, 0], beats[count, 1], beats[count, 2] = time_s, rr_s, now
            track.beat_s, track.switched = time_s, 0
            count += 1
        rate[second] = track.rate if now < track.rate_until else np.nan
    return count


@part
def _follow_rate(track: Any, rr_s: float, now: int) -> None:
    if now >= track.rate_until:
        track.beats = 0
    track.recent[int(track.beats) % RATE_BEATS] = rr_s
    track.beats += 1
    track.rate = 60 / median(track.recent, track.beats) if track.beats >= 3 else np.nan
    track.rate_until = now + HOLD_S
