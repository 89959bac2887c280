"""The channel roles. They are declared here, in the lowest layer, because the file readers need them too."""

from typing import NamedTuple


class Role(NamedTuple):
    label: str
    #: None for a waveform, whose gain does not matter.
    unit: str | None
    #: What it shows of the sleeper: oxygen, pulse, heart or breathing.
    group: str
    #: Whatever a device sends is resampled to this rate. 0 where each value keeps its own time.
    grid_hz: int
    #: A slower waveform misses beats or breaths, and what is left of them is scored as events.
    min_rate_hz: float = 0
    #: Devices mark a lost reading with a code outside this range: 0, -1, 127, 255, 511, 65535.
    readable: tuple[float, float] | None = None


ROLES = {
    "spo2": Role("SpO2", "%", "oxygen", 1, readable=(30.0, 100.5)),
    "pulse": Role("Pulse", "bpm", "pulse", 1, readable=(20.0, 250.0)),
    "ecg": Role("ECG", None, "heart", 100, min_rate_hz=50),
    "rr": Role("Heartbeats", "ms", "heart", 0),
    "flow": Role("Airflow", None, "breathing", 25, min_rate_hz=1),
    "thorax": Role("Chest", None, "breathing", 25, min_rate_hz=1),
    "abdomen": Role("Abdomen", None, "breathing", 25, min_rate_hz=1),
}

UNITS = {name: role.unit for name, role in ROLES.items() if role.unit}
BREATHING_ROLES = tuple(name for name, role in ROLES.items() if role.group == "breathing")
HEART_ROLES = tuple(name for name, role in ROLES.items() if role.group == "heart")
