"""Which of a night's alerts go to the phone at once, which only if they last, and which not at all.

It goes by signal time and by the alert records alone, so that a restart can work it out again.
"""

from collections import Counter
from typing import NamedTuple

from stream.core.alerts import priority_of
from stream.core.messages import Record
from stream.sinks.notify.settings import NotifySettings

URGENCY = {"none": 4, "high": 3, "medium": 2, "low": 1}
#: By priority: how long a repeat within the quiet time must go on firing to be sent after all.
LASTS_S = {"high": 120.0, "medium": 600.0, "low": 1800.0}
#: An oxygen alert is worse than the last one sent when its reading is lower by this many points.
WORSE_BY_PERCENT = 5.0


class _Sent(NamedTuple):
    at_s: float
    urgency: int
    value: float | None
    quiet_s: float


class Pacing:
    """One night of one bed."""

    def __init__(self, settings: NotifySettings, night: str) -> None:
        self.night = night
        self.fired: Counter[str] = Counter()
        self._settings = settings
        self._sent: dict[str, _Sent] = {}
        #: By alert: the second of the night at which a held repeat will have lasted long enough.
        self._held: dict[str, float] = {}

    def hold_s(self, alert: Record) -> float | None:
        """0 to send it at once, None for never, or else how long it must go on."""
        name, at_s, priority = alert["name"], alert["decided_at"], priority_of(alert)
        self._held.pop(name, None)
        if alert["state"] != "firing":
            return None
        self.fired[name] += 1
        if URGENCY[priority] < URGENCY[self._settings.priority]:
            return None
        last = self._sent.get(name)
        if last and at_s - last.at_s < last.quiet_s and not _worse(alert, last):
            # While a sensor is lost, nothing else can warn.
            hold_s = LASTS_S["high" if "cause" in alert else priority]
            self._held[name] = at_s + hold_s
            return hold_s
        # What is not urgent and keeps coming back is news ever less often.
        quiet_s = 2 * last.quiet_s if last and priority != "high" else self._settings.quiet_s
        self._sent[name] = _Sent(at_s, URGENCY[priority], alert.get("value"), quiet_s)
        return 0.0

    def lasting(self, at_s: float) -> list[str]:
        """The held alerts that have now gone on for long enough. Each is named once."""
        names = [name for name, due_s in self._held.items() if due_s <= at_s]
        for name in names:
            del self._held[name]
        return names


def _worse(alert: Record, last: _Sent) -> bool:
    if URGENCY[priority_of(alert)] > last.urgency:
        return True
    value = alert.get("value")
    if not alert["name"].startswith("spo2_") or value is None or last.value is None:
        return False
    return bool(value <= last.value - WORSE_BY_PERCENT)
