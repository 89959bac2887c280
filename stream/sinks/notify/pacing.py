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
#: `spo2_low` goes on firing through a run of dips, so it is SpO2 that must stay under this, for so long.
LOW_PERCENT, LOW_LASTS_S = 90.0, 600.0
#: The one urgent alert whose repeats are paced: it comes with every long apnea, and if oxygen then falls
#: far, `spo2_critical` goes at once.
_PACED_THOUGH_URGENT = "apnea_long"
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
        #: By name, the alerts that are firing and were sent or held.
        self.firing: dict[str, Record] = {}
        #: Whether the night has had a summary. One that ended by itself may go on, and end again.
        self.summed_up = False
        self._settings = settings
        self._topics: dict[str, _Topic] = {}
        self._held: dict[str, _Held] = {}

    def hold_s(self, alert: Record) -> float | None:
        """0 to send it at once, None for never, or else after how long on the wall, if it is still firing."""
        name, at_s, urgency = alert["name"], alert["decided_at"], URGENCY[priority_of(alert)]
        self._held.pop(name, None)
        self.firing.pop(name, None)
        if alert["state"] != "firing":
            return None
        self.fired[name] += 1
        if urgency < URGENCY[self._settings.priority]:
            return None
        self.firing[name] = alert
        key = "loss" if "cause" in alert else "breathing" if name in _BREATHING else name
        topic = self._topics.get(key, _Topic())
        urgent = urgency == URGENCY["high"] and (name != _PACED_THOUGH_URGENT or self.fired[name] == 1)
        if urgent or urgency > topic.urgency or at_s >= topic.quiet_until_s:
            quiet_s = self._settings.quiet_s * QUIET_STEPS[min(topic.messages, len(QUIET_STEPS) - 1)]
            self._topics[key] = _Topic(topic.messages + 1, urgency, at_s + quiet_s)
            return 0.0
        if name == "spo2_low":
            self._held[name] = _Held(at_s, LOW_LASTS_S)
            return KEEP_S
        self._held[name] = _Held(at_s, LOSS_LASTS_S if key == "loss" else OTHER_LASTS_S)
        return self._held[name].lasts_s

    def is_no_news(self, name: str) -> bool:
        """A lost oximeter also raises `signal_lost`, a little later."""
        oximeter = self.firing.get("spo2_lost")
        return name == "signal_lost" and oximeter is not None and priority_of(oximeter) == "high"

    def lasting(self, at_s: float, spo2: float) -> list[str]:
        """The held alerts that have now gone on for long enough, each named once. `spo2` is NaN if lost."""
        names = []
        for name, held in list(self._held.items()):
            if name == "spo2_low" and spo2 >= LOW_PERCENT:
                self._held[name] = held._replace(since_s=at_s)
            elif at_s - held.since_s >= held.lasts_s:
                names.append(name)
                del self._held[name]
        return names
