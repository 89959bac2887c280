"""The alerts of one bed. Each fires once and resolves once; what is worse has a name of its own.

Only valid signal of the present resolves an alert. A backlog does not, nor a lost sensor, nor the end
of a night, which often is a lost sensor: an alert that is firing then simply has no `resolved` record.
"""

from typing import Annotated, Any

import numpy as np

from replay.roles import BREATHING_ROLES, HEART_ROLES
from stream.core.alerts import ALERTS
from stream.core.fields import zeros
from stream.core.frame import Frame, Tick
from stream.core.state import Saved, State
from stream.operators.alerts import messages, signals
from stream.operators.alerts.morning import is_morning
from stream.operators.alerts.rates import HighRate, RisingRate, Tally
from stream.operators.alerts.settings import CHILD_DEFAULTS, AlertSettings
from stream.operators.alerts.signals import CHANGE, NAMES, WATCH
from stream.operators.base import Context, Operator

_LOSSES = ("signal_lost", "spo2_lost", "bed_unwatched")
_NO_SIGNAL = np.empty(0, np.float32)
_NO_MASK = np.empty(0, np.bool_)
_ROOM_PER_S = len(NAMES) * len(CHANGE.names or ())


class AlertState(State):
    seconds: Annotated[np.ndarray, WATCH]
    high: HighRate
    rising: RisingRate
    sensor_lost: bool = False
    #: The alerts reported from outside that are firing, and when each last changed.
    reported: list[str] = []
    reported_at: dict[str, int] = {}
    #: Critical readings in a row that came without a usable stamp.
    unplaced: int = 0


class Alerts(Operator):
    """Reads the index's ticks, SpO2, the pause going on, which sensors are usable, and the feed's state."""

    name = "alerts"
    settings_type = AlertSettings
    child_defaults = CHILD_DEFAULTS
    state_version = 2
    # What is firing stays so, until valid signal resolves it.
    night_totals = ("seconds", "high", "rising", "sensor_lost", "reported")
    settings: AlertSettings
    state: AlertState

    def __init__(self, settings: AlertSettings | None = None, context: Context | None = None) -> None:
        super().__init__(settings, context)
        s = self.settings
        low = (
            s.spo2_low_percent,
            s.spo2_low_s,
            s.spo2_low_percent + s.spo2_clear_margin_percent,
            s.spo2_clear_s,
        )
        critical = s.spo2_critical_percent, s.spo2_critical_s, s.spo2_critical_clear_s
        rest = s.apnea_long_s, s.apnea_clear_s, s.signal_lost_s, s.signal_clear_s
        self._limits = np.array([*low, *critical, *rest], np.float64)
        self._room = np.empty(_ROOM_PER_S)

    def initial_state(self) -> AlertState:
        return AlertState(zeros(WATCH), HighRate(Tally()), RisingRate(Tally(), Tally(), Tally()))

    def migrate_state(self, saved: Saved, version: int) -> Saved:
        blank, old = np.zeros(1, WATCH), saved["seconds"]
        blank["firing"][:, : old["firing"].shape[1]] = old["firing"]
        lost = bool(old["firing"][0, signals.SIGNAL_LOST])
        blank["told"] = lost & (old["missing_s"] > 0)
        columns = {name: blank[name] for name in WATCH.names or ()} | old | {"firing": blank["firing"]}
        return saved | {"seconds": columns, "sensor_lost": lost}

    def process(self, frame: Frame) -> None:
        valid, feed, seconds = frame.valid, frame.feed, frame.end - frame.start
        raw = frame.signals.get("spo2", _NO_SIGNAL)
        spo2 = frame.signals.get("spo2_clean", raw)  # Watched even if the quality screen has failed.
        if frame.held and "spo2" in frame.held:
            spo2, raw = frame.held["spo2"], frame.signals.get("spo2_sent", _NO_SIGNAL)
        found = self._room if seconds <= 1 else np.empty(_ROOM_PER_S * seconds)
        count, frame.blind_s = signals.scan(
            self.state.seconds,
            self._limits,
            frame.start,
            frame.end,
            feed.old,
            float(frame.silent_s) if frame.silent_s >= self.settings.silent_s else 0.0,
            spo2,
            raw,
            frame.signals.get("pause_s", _NO_SIGNAL),
            _either(valid, BREATHING_ROLES),
            _either(valid, HEART_ROLES),
            valid.get("pulse", _NO_MASK),
            found,
        )
        if count or frame.ticks:
            self._announce(frame, found.view(CHANGE, np.recarray)[:count] if count else ())
        if feed.conditions or self.state.reported:
            self._report(frame)
        if feed.unplaced:
            self._watch_unplaced(frame)

    def taken_off(self, frame: Frame, since_s: float) -> bool:
        """Whether the loss of everything since this second looks like a sleeper who got up.

        Nobody takes off a cannula and belts in passing, and a fall or a faulty feed is never innocent.
        """
        watch, feed = self._watch, frame.feed
        doubtful = (
            watch.fell or watch.seen[signals.BREATHING] or feed.faulty or not self.settings.morning_end_s
        )
        return not doubtful and feed.zero is not None and is_morning(feed.zero, since_s)

    @property
    def all_lost(self) -> bool:
        return bool(self._watch.told[signals.ANY])

    def start_over(self) -> None:
        """For a bed that is awaited after its night has ended: only its last reading still holds."""
        watch = self._watch
        watch.firing[:] = watch.told[:] = watch.in_run = 0
        self.state.reported = []

    def stand_down(self, frame: Frame) -> None:
        """The awaited bed is back, and its next night takes over."""
        for name in _LOSSES:
            if self._watch.firing[NAMES.index(name)]:
                self._emit(frame, frame.end, name, False, 0.0, "The signal is back.")

    @property
    def _watch(self) -> Any:
        return self.state.seconds.view(WATCH, np.recarray)[0]

    def _announce(self, frame: Frame, changes: Any) -> None:
        """Take ticks and changes in time order, since a tick must know whether a sensor was lost."""
        ticks = frame.ticks[::-1]
        for change in changes:
            at, name, firing = int(change.at), NAMES[int(change.alert)], bool(change.firing)
            while ticks and ticks[-1].decided_at < at:
                self._tick(frame, ticks.pop())
            if name == "signal_lost":
                self.state.sensor_lost = firing
            if name not in _LOSSES:
                words = messages.reading(name, firing, change.value, self.settings)
                self._emit(frame, at, name, firing, change.value, words)
            elif firing:
                self._announce_loss(frame, at, name, change)
            else:
                self._emit(frame, at, name, False, change.value, "The signal is back.")
        while ticks:
            self._tick(frame, ticks.pop())

    def _announce_loss(self, frame: Frame, at: int, name: str, change: Any) -> None:
        group, silent = int(change.group), frame.silent_s > 0
        cause = messages.cause_of_loss(group, frame.feed.causes, silent)
        last = round(float(change.last_spo2), 1) or None
        after_fall = name == "spo2_lost" and bool(change.fell)
        words, priority = messages.loss(group, cause, last, after_fall), "high" if after_fall else "medium"
        if frame.feed.may_rest and group != signals.BREATHING and "spo2" not in frame.feed.causes:
            words += messages.ON_CHANGE
        since_s = at if silent else at - change.value
        if group == signals.ANY and not change.fell and self.taken_off(frame, since_s):
            words, priority = words + messages.MORNING.format(self.settings.morning_end_s / 60), "low"
        last_at = None if last is None else int(change.last_spo2_at)
        details = {"priority": priority, "cause": cause, "last_spo2": last, "last_spo2_at": last_at}
        self._emit(frame, at, name, True, change.value, words, **details)

    def _tick(self, frame: Frame, tick: Tick) -> None:
        if tick.seconds <= 0:
            return
        for detector in self.state.rising, self.state.high:
            if change := detector.step(tick, self.settings, self.state.sensor_lost or frame.feed.old):
                words = messages.rate(change, tick.source)
                self._emit(frame, tick.decided_at, change.name, change.firing, change.rate_per_h, words)

    def _report(self, frame: Frame) -> None:
        state, conditions, at = self.state, frame.feed.conditions, min(frame.start + 1, frame.end)
        for name in sorted(conditions.keys() ^ state.reported):
            if at > state.reported_at.get(name, -1):  # Two records of one second could share an id.
                state.reported_at[name] = at
                state.reported = sorted({name}.symmetric_difference(state.reported))
                words, value = conditions.get(name, (f"{ALERTS[name].label}: no longer.", None))
                self._emit(frame, at, name, name in conditions, value, words)

    def _watch_unplaced(self, frame: Frame) -> None:
        """Readings that cannot be scored for their stamps can still show a sleeper in danger."""
        state, settings, watch = self.state, self.settings, self._watch
        watch.seen[signals.OXYGEN] = 1
        for spo2 in frame.feed.unplaced:
            watch.last_spo2, watch.last_spo2_at = spo2, frame.end
            watch.fell = spo2 < settings.spo2_low_percent
            state.unplaced = state.unplaced + 1 if spo2 < settings.spo2_critical_percent else 0
            deep = spo2 <= settings.spo2_critical_percent - signals.DEEP_PERCENT
            if state.unplaced >= (2 if deep else settings.spo2_critical_s):
                watch.above_s = 0
                if not watch.firing[signals.SPO2_CRITICAL]:
                    watch.firing[signals.SPO2_CRITICAL] = 1
                    words = messages.reading("spo2_critical", True, spo2, settings)
                    words += (
                        f" When is not certain: {frame.feed.causes.get('spo2', 'its stamps are of no use')}."
                    )
                    self._emit(frame, frame.end, "spo2_critical", True, spo2, words)

    def _emit(
        self,
        frame: Frame,
        at: int,
        name: str,
        firing: bool,
        value: float | None,
        message: str,
        **details: Any,
    ) -> None:
        if name in self.settings.off:
            return
        if self.context.profile == "child" and ALERTS[name].clinical:
            message += messages.CHILD
        fields = {
            "name": name,
            "state": "firing" if firing else "resolved",
            "priority": ALERTS[name].priority,
            "value": None if value is None else round(float(value), 1),
            "message": message,
        }
        frame.emit("alert", at, **(fields | details))


def _either(valid: dict[str, np.ndarray], roles: tuple[str, ...]) -> np.ndarray:
    usable = _NO_MASK
    for role in roles:
        if role in valid:
            usable = valid[role] if usable is _NO_MASK else usable | valid[role]
    return usable
