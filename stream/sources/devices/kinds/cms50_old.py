"""The older Contec protocol. It has BerryMed's five bytes, but its flags mean other things."""

from stream.sources.devices.framing import HIGH_BYTE, LOW, LOW_BYTE, marked_frames
from stream.sources.devices.kind import OFF_FINGER, OXIMETER_ROLES, SEARCHING, Kind, Oximetry, Serial

# Bit 5 of the first byte only says that SpO2 is falling: those readings are the ones that matter most.
FINGER_OUT = 0x10
PROBE_ERROR, NO_PULSE_YET, PULSE_TOP_BIT = 0x10, 0x20, 0x40


def _read(first: int, third: int, pulse: int, spo2: int) -> Oximetry:
    if first & FINGER_OUT or third & PROBE_ERROR:
        return Oximetry(lost=OFF_FINGER)
    if third & NO_PULSE_YET:
        return Oximetry(lost=SEARCHING)
    return Oximetry.of(spo2, pulse | (third & PULSE_TOP_BIT) << 1)


KIND = Kind(
    "cms50-old",
    "Older Contec CMS50D+ and CMS50E",
    OXIMETER_ROLES,
    Serial(19200, "O"),
    marked_frames(HIGH_BYTE, LOW, LOW_BYTE, LOW_BYTE, LOW_BYTE, read=_read),
    "packets built from the maker's sheet",
    # Any byte starts a CMS50E.
    wake=(b"\x00",),
    frame_hz=60,
)
