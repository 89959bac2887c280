"""The alerts."""

from typing import NamedTuple


class Alert(NamedTuple):
    label: str
    #: Of the record's `value`.
    unit: str
    #: The name of its entity in Home Assistant, which users' automations refer to.
    entity: str


#: Most urgent first.
ALERTS = {
    "apnea_long": Alert("Long pause", "s", "Long apnea"),
    "spo2_low": Alert("Low oxygen", "%", "Low SpO2"),
    "rate_high": Alert("Many events", "events/h", "High event rate"),
    "rate_rising": Alert("Getting worse", "events/h", "Rising event rate"),
    "signal_lost": Alert("Signal lost", "s", "Signal lost"),
}
