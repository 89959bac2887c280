"""Which of a night's alerts go to the phone at once, which only if they last, and which not at all.

What goes at once follows from the alert records alone, so that a restart can work it out again.
"""

from collections import Counter
from typing import NamedTuple

from stream.core.alerts import priority_of
from stream.core.messages import Record
from stream.sinks.delivery import KEEP_S
from stream.sinks.notify.settings import NotifySettings

URGENCY = {"none": 4, "high": 3, "medium": 2, "low": 1}
#: The quiet time after a topic's first, second ... message, in units of `quiet_s`.
QUIET_STEPS = (1, 4, 8)
#: How long a held alert must go on to be sent after all. While a sensor is lost, nothing else can warn.
LOSS_LASTS_S, OTHER_LASTS_S = 120.0, 900.0
#: These go on firing through a run of dips, so it is SpO2 that must stay under (percent, seconds).
STAYS_UNDER = {"spo2_critical": (80.0, 90.0), "spo2_low": (90.0, 600.0)}
_BREATHING = ("spo2_critical", "spo2_low", "apnea_long")


class _Topic(NamedTuple):
    messages: int = 0
    #: Of the last message.
    urgency: int = 0
    quiet_until_s: float = 0.0


class _Held(NamedTuple):
    since_s: float
    lasts_s: float


class Pacing:
    """One night of one bed. Alerts that tell of the same trouble are one topic, with one quiet time."""

    def __init__(self, settings: NotifySettings, night: str) -> None:
        self.night = night
        self.fired: Counter[str] = Counter()
        self._settings = settings
        self._topics: dict[str, _Topic] = {}
        self._held: dict[str, _Held] = {}
        self._urgent: set[str] = set()

    def hold_s(self, alert: Record) -> float | None:
        """0 to send it at once, None for never, or else after how long on the wall, if it is still firing."""
        name, at_s, urgency = alert["name"], alert["decided_at"], URGENCY[priority_of(alert)]
        self._held.pop(name, None)
        if alert["state"] != "firing":
            return None
        self.fired[name] += 1
        if urgency < URGENCY[self._settings.priority]:
            return None
        key = "loss" if "cause" in alert else "breathing" if name in _BREATHING else name
        topic = self._topics.get(key, _Topic())
        first_urgent = urgency == URGENCY["high"] and name not in self._urgent
        if first_urgent:
            self._urgent.add(name)
        if first_urgent or urgency > topic.urgency or at_s >= topic.quiet_until_s:
            quiet_s = self._settings.quiet_s * QUIET_STEPS[min(topic.messages, len(QUIET_STEPS) - 1)]
            self._topics[key] = _Topic(topic.messages + 1, urgency, at_s + quiet_s)
            return 0.0
        if name in STAYS_UNDER:
            self._held[name] = _Held(at_s, STAYS_UNDER[name][1])
            return KEEP_S
        self._held[name] = _Held(at_s, LOSS_LASTS_S if key == "loss" else OTHER_LASTS_S)
        return self._held[name].lasts_s

    def lasting(self, at_s: float, spo2: float) -> list[str]:
        """The held alerts that have now gone on for long enough, each named once. `spo2` is NaN if lost."""
        names = []
        for name, held in list(self._held.items()):
            if name in STAYS_UNDER and spo2 >= STAYS_UNDER[name][0]:
                self._held[name] = held._replace(since_s=at_s)
            elif at_s - held.since_s >= held.lasts_s:
                names.append(name)
                del self._held[name]
        return names
