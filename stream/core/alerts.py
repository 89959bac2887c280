"""The alerts."""

from collections.abc import Mapping
from typing import Any, NamedTuple

#: Most urgent first.
PRIORITIES = ("high", "medium", "low")


class Alert(NamedTuple):
    label: str
    #: Of the record's `value`.
    unit: str
    #: The name of its entity in Home Assistant, which users' automations refer to.
    entity: str
    #: The usual one. A record's own `priority` counts.
    priority: str
    #: It judges the sleeper, not the equipment.
    clinical: bool = False
    #: It fires on all of an engine's beds at once, so a person needs to be told only once.
    ward_wide: bool = False


#: Most urgent first.
ALERTS = {
    "spo2_critical": Alert("Very low oxygen", "%", "Critical SpO2", "high", clinical=True),
    "spo2_lost": Alert("Oximeter lost", "s", "Oximeter lost", "high"),
    "apnea_long": Alert("Long pause", "s", "Long apnea", "high", clinical=True),
    "spo2_low": Alert("Low oxygen", "%", "Low SpO2", "medium", clinical=True),
    "bed_unwatched": Alert("All signals lost", "s", "All signals lost", "medium"),
    "signal_lost": Alert("Signal lost", "s", "Signal lost", "medium"),
    "overloaded": Alert("Alerts are late", "s", "Engine overloaded", "medium", ward_wide=True),
    "rate_high": Alert("Many events", "events/h", "High event rate", "low", clinical=True),
    "rate_rising": Alert("Worse than earlier", "events/h", "Rising event rate", "low", clinical=True),
    "battery_low": Alert("Low battery", "%", "Low battery", "low"),
}
_PLACES = {name: place for place, name in enumerate(ALERTS)}


def priority_of(record: Mapping[str, Any]) -> str:
    """Also for a record that was stored without one, or that a user's operator made."""
    if record.get("priority") in PRIORITIES:
        return str(record["priority"])
    return ALERTS[record["name"]].priority if record["name"] in ALERTS else "medium"


def urgency(record: Mapping[str, Any]) -> tuple[int, int]:
    """Sorts alert records, the most pressing first."""
    return PRIORITIES.index(priority_of(record)), _PLACES.get(record["name"], len(_PLACES))
