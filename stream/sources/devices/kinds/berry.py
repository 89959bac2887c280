"""BerryMed's five bytes: flags, pleth, flags with the pulse's top bit, pulse, SpO2."""

from stream.sources.devices.framing import HIGH_BYTE, LOW, LOW_BYTE, marked_frames
from stream.sources.devices.kind import (
    OFF_FINGER,
    OXIMETER_ROLES,
    PROBE_FAULT,
    SEARCHING,
    Bluetooth,
    Kind,
    Oximetry,
)

NO_SIGNAL, UNPLUGGED = 0x10, 0x20
NO_FINGER, NO_PULSE_YET, PULSE_TOP_BIT = 0x10, 0x20, 0x40


def _read(first: int, third: int, pulse: int, spo2: int) -> Oximetry:
    if first & UNPLUGGED:
        return Oximetry(lost=PROBE_FAULT)
    if third & NO_FINGER:
        return Oximetry(lost=OFF_FINGER)
    if first & NO_SIGNAL or third & NO_PULSE_YET:
        return Oximetry(lost=SEARCHING)
    return Oximetry.of(spo2, pulse | (third & PULSE_TOP_BIT) << 1)


KIND = Kind(
    "berry",
    "BerryMed BM1000",
    OXIMETER_ROLES,
    Bluetooth(
        "49535343-fe7d-4ae5-8fa9-9fafd205e455", ("49535343-1e4d-4bd9-ba61-23c647249616",), names=("BerryMed",)
    ),
    marked_frames(HIGH_BYTE, LOW, LOW_BYTE, LOW_BYTE, LOW_BYTE, read=_read),
    "packets built from the maker's sheet",
    frame_hz=100,
)
