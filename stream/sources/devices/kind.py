"""What a kind of device is: how to reach it, what may be sent to it, and how to decode its bytes."""

from collections.abc import Callable
from typing import NamedTuple

from replay.roles import ROLES

OXIMETER_ROLES = ("spo2", "pulse")
#: A ring with less than this does not last a night.
LOW_BATTERY_PERCENT = 20

OFF_FINGER = "off the finger"
SEARCHING = "searching for a pulse"
PROBE_FAULT = "its probe is unplugged or faulty"

_SPO2, _PULSE = (ROLES[role].readable or (0, 0) for role in OXIMETER_ROLES)


class Oximetry(NamedTuple):
    """None where the device gave no reading. `lost` says why there is no SpO2."""

    spo2: float | None = None
    pulse: float | None = None
    lost: str | None = None

    @classmethod
    def of(cls, spo2: float | None, pulse: float | None) -> "Oximetry":
        """From raw values, among which devices put codes for a lost reading."""
        spo2 = spo2 if spo2 is not None and _SPO2[0] <= spo2 <= _SPO2[1] else None
        pulse = pulse if pulse is not None and _PULSE[0] <= pulse <= _PULSE[1] else None
        return cls(spo2, pulse, SEARCHING if spo2 is None else None)


class Heartbeats(NamedTuple):
    rate_bpm: int
    rr_ms: tuple[float, ...]
    lost: str | None = None


class Ecg(NamedTuple):
    #: The device's own clock at the last sample. Only its differences mean anything.
    clock_ns: int
    rate_hz: float
    microvolts: list[int]


class Battery(NamedTuple):
    level: str
    low: bool
    percent: int | None = None

    @classmethod
    def at(cls, percent: int) -> "Battery":
        return cls(f"{percent}%", percent <= LOW_BATTERY_PERCENT, percent)


class Refusal(NamedTuple):
    """The device will not start its stream."""

    why: str


Reading = Oximetry | Heartbeats | Ecg | Battery | Refusal


class Decoded(NamedTuple):
    readings: list[Reading]
    #: The start of a frame, to be put before the next message.
    rest: bytes = b""
    damaged_bytes: int = 0


class Bluetooth(NamedTuple):
    service: str
    notify: tuple[str, ...]
    write: str | None = None
    #: A device is of this kind if its name starts with one of these, or without any if it offers `service`.
    names: tuple[str, ...] = ()


class Serial(NamedTuple):
    baud: int
    parity: str = "N"


class Kind(NamedTuple):
    """`start`, `wake`, `poll` and `stop` are all that a device is ever sent."""

    name: str
    models: str
    roles: tuple[str, ...]
    wire: Bluetooth | Serial
    decode: Callable[[bytes], Decoded]
    tested_against: str
    start: tuple[bytes, ...] = ()
    #: Sent when a connected device says nothing.
    wake: tuple[bytes, ...] = ()
    poll: tuple[bytes, ...] = ()
    poll_every_s: int = 1
    stop: tuple[bytes, ...] = ()
    #: For an oximeter that repeats its reading in every frame of a waveform: frames per second.
    frame_hz: int | None = None
    first_reading_within_s: int = 15


def standard_uuid(number: int) -> str:
    return f"0000{number:04x}-0000-1000-8000-00805f9b34fb"
