"""The methods that estimate an AHI, each in events per hour of valid signal."""

from typing import NamedTuple


class Method(NamedTuple):
    label: str
    #: Short enough for a row of the ward. None for a method that never gives the headline.
    short: str | None
    #: What it made of an oximeter that proves to have been frozen is taken back.
    reads_spo2: bool = False
    #: What the reader must know of a headline from it; docs/accuracy.md has the evidence.
    note: str | None = None


#: Best first.
METHODS = {
    "polygraphy": Method("Breathing sensors", "breathing"),
    "fused": Method("SpO2 and heartbeat model", "SpO2 + heart", reads_spo2=True),
    "spo2": Method("SpO2 model", "SpO2", reads_spo2=True),
    # It leads only where `[index] ranking` says so: on a real pulse it has not proved better than `spo2`.
    "oximeter": Method("SpO2 and pulse model", "SpO2 + pulse", reads_spo2=True),
    "inception": Method("SpO2 20-minute model", None, reads_spo2=True),
    "odi3": Method(
        "Oxygen dips alone (ODI3)",
        "oxygen dips",
        reads_spo2=True,
        note="From oxygen dips alone, which overcount on a noisy oximeter and miss events without a dip.",
    ),
    "ecg": Method(
        "Heartbeat model",
        "heart only",
        note="From heartbeats alone, which can miss even severe apnea: a low figure does not rule it out.",
    ),
}

HEADLINE_METHODS = tuple(name for name, method in METHODS.items() if method.short)
