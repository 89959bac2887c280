"""The five alerts, in plain words. Each fires once and resolves once.

Only valid signal resolves an alert. A lost sensor does not, and neither does the end of a night,
which often is a lost sensor: an alert that is firing then simply has no `resolved` record.
"""

from typing import Annotated

import numpy as np

from replay.roles import BREATHING_ROLES, HEART_ROLES
from stream.core.alerts import ALERTS
from stream.core.fields import zeros
from stream.core.frame import Frame, Tick
from stream.core.state import State
from stream.operators.alerts import signals
from stream.operators.alerts.rates import Change, HighRate, RisingRate, Tally
from stream.operators.alerts.settings import CHILD_DEFAULTS, AlertSettings
from stream.operators.base import Context, Operator

_SCANNED = ("spo2_low", "apnea_long", "signal_lost")
_LOST = {
    signals.OXYGEN: "No usable SpO2 for {} s: oxygen is not being watched. Check the oximeter probe.",
    signals.BREATHING: "No usable breathing signal for {} s: pauses are not being watched. "
    "Check the cannula and belts.",
    signals.ANY: "No usable signal for {} s: this bed is not being watched. Check the sensors.",
}
# The thresholds were set, and measured on adults, for the sources that are not listed here.
_UNVALIDATED = {
    "ecg": " Estimated from heartbeats alone, which often gives false alerts; not validated.",
    "odi3": " Counted from oxygen dips alone; not validated as an alert.",
    "polygraphy": " Counted from breathing sensors; not validated as an alert.",
}
_CHILD = " Not validated in children."

_NO_SIGNAL = np.empty(0, np.float32)
_NO_MASK = np.empty(0, np.bool_)


class AlertState(State):
    seconds: Annotated[np.ndarray, signals.WATCH]
    high: HighRate
    rising: RisingRate


class Alerts(Operator):
    """Reads the index's ticks, clean SpO2, the pause going on, and which sensors are usable."""

    name = "alerts"
    settings_type = AlertSettings
    child_defaults = CHILD_DEFAULTS
    # What is firing stays so, until valid signal resolves it.
    night_totals = ("seconds", "high", "rising")
    settings: AlertSettings
    state: AlertState

    def __init__(self, settings: AlertSettings | None = None, context: Context | None = None) -> None:
        super().__init__(settings, context)
        s = self.settings
        spo2 = s.spo2_low_percent, s.spo2_low_s, s.spo2_low_percent + s.spo2_clear_margin_percent
        rest = s.spo2_clear_s, s.apnea_long_s, s.apnea_clear_s, s.signal_lost_s, s.signal_clear_s
        self._limits = np.array([*spo2, *rest], np.float64)

    def initial_state(self) -> AlertState:
        return AlertState(zeros(signals.WATCH), HighRate(Tally()), RisingRate(Tally(), Tally(), Tally()))

    def process(self, frame: Frame) -> None:
        state, valid, seconds = self.state.seconds, frame.valid, frame.end - frame.start
        lost = signals.is_lost(state)
        changes = np.empty((len(_SCANNED) * seconds, 5))
        count = signals.scan(
            state,
            self._limits,
            seconds,
            frame.signals.get("spo2_clean", _NO_SIGNAL),
            frame.signals.get("pause_s", _NO_SIGNAL),
            valid.get("spo2", _NO_MASK),
            _either(valid, BREATHING_ROLES),
            _either(valid, HEART_ROLES),
            changes,
        )
        if count or frame.ticks:
            self._announce(frame, changes[:count].tolist(), lost)
        if frame.silent_s >= self.settings.silent_s and signals.note_silence(state):
            message = (
                f"Nothing received for {frame.silent_s:.0f} s: this bed is not being watched. "
                "Check the device, its power and its network."
            )
            self._emit(frame, frame.end, "signal_lost", True, frame.silent_s, message)

    def _announce(self, frame: Frame, changes: list[list[float]], lost: bool) -> None:
        """Take ticks and changes in time order, since a tick must know whether a sensor was lost."""
        ticks = frame.ticks[::-1]
        for second, alert, firing, value, group in changes:
            at, name = frame.start + int(second) + 1, _SCANNED[int(alert)]
            while ticks and ticks[-1].decided_at < at:
                self._tick(frame, ticks.pop(), lost)
            if name == "signal_lost":
                lost = bool(firing)
            self._emit(
                frame, at, name, bool(firing), value, self._words(name, bool(firing), value, int(group))
            )
        while ticks:
            self._tick(frame, ticks.pop(), lost)

    def _tick(self, frame: Frame, tick: Tick, lost: bool) -> None:
        if tick.seconds <= 0:
            return
        for detector in self.state.rising, self.state.high:
            if change := detector.step(tick, self.settings, lost):
                message = _rate_words(change) + _UNVALIDATED.get(tick.source or "", "")
                self._emit(frame, tick.decided_at, change.name, change.firing, change.rate_per_h, message)

    def _words(self, name: str, firing: bool, value: float, group: int) -> str:
        s = self.settings
        if name == "spo2_low":
            if firing:
                return (
                    f"SpO2 has been below {s.spo2_low_percent:g}% for {s.spo2_low_s} s and is {value:.0f}%."
                )
            return f"SpO2 has recovered to {value:.0f}%."
        if name == "apnea_long":
            if firing:
                return (
                    f"No breathing seen for {value:.0f} s, and the pause is still going on. "
                    "Not validated as an alert: a displaced sensor can look the same."
                )
            return f"Breathing has resumed, for {s.apnea_clear_s} s without another long pause."
        return _LOST[group].format(s.signal_lost_s) if firing else "The signal is back."

    def _emit(self, frame: Frame, at: int, name: str, firing: bool, value: float, message: str) -> None:
        if name in self.settings.off:
            return
        if self.context.profile == "child" and name != "signal_lost":
            message += _CHILD
        state = "firing" if firing else "resolved"
        value, priority = round(float(value), 1), ALERTS[name].priority
        frame.emit("alert", at, name=name, state=state, priority=priority, value=value, message=message)


def _either(valid: dict[str, np.ndarray], roles: tuple[str, ...]) -> np.ndarray:
    usable = _NO_MASK
    for role in roles:
        if role in valid:
            usable = valid[role] if usable is _NO_MASK else usable | valid[role]
    return usable


def _rate_words(change: Change) -> str:
    rate, against, minutes = change.rate_per_h, change.against_per_h, change.over_s / 60
    if change.name == "rate_high":
        if change.firing:
            return (
                f"Breathing is often disturbed: about {rate:.0f} events an hour over the last "
                f"{minutes:.0f} min of signal (the limit is {against:g})."
            )
        return f"Breathing is disturbed less often: about {rate:.0f} events an hour."
    if change.firing:
        return (
            f"Breathing is getting worse: about {rate:.0f} events an hour over the last {minutes:.0f} min, "
            f"up from {against:.0f} earlier tonight."
        )
    return f"Breathing has settled: about {rate:.0f} events an hour, against {against:.0f} before the rise."
