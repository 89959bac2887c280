"""The newer Contec protocol: 01, a byte with the true top bits of the next seven, then those seven."""

from stream.sources.devices.framing import HIGH, HIGH_BYTE, marked_frames
from stream.sources.devices.kind import OFF_FINGER, OXIMETER_ROLES, SEARCHING, Kind, Oximetry, Serial

FINGER_OUT, NO_PULSE_YET, PULSE_TOP_BIT, SPO2_TOP_BIT = 0x01, 0x02, 0x08, 0x10
START, KEEP_ALIVE, STOP = (bytes.fromhex(f"7d81{command}808080808080") for command in ("a1", "af", "a2"))


def _read(top_bits: int, pulse: int, spo2: int) -> Oximetry:
    if top_bits & (FINGER_OUT | NO_PULSE_YET):
        return Oximetry(lost=OFF_FINGER if top_bits & FINGER_OUT else SEARCHING)
    return Oximetry.of(
        spo2 & 0x7F | (top_bits & SPO2_TOP_BIT) << 3, pulse & 0x7F | (top_bits & PULSE_TOP_BIT) << 4
    )


KIND = Kind(
    "cms50",
    "Contec CMS50D+ from firmware 4.6, newer CMS50E",
    OXIMETER_ROLES,
    Serial(115200),
    marked_frames(rb"\x01", HIGH_BYTE, HIGH, HIGH, HIGH, HIGH_BYTE, HIGH_BYTE, HIGH, HIGH, read=_read),
    "a real packet",
    start=(START,),
    wake=(START,),
    poll=(KEEP_ALIVE,),
    poll_every_s=5,
    stop=(STOP,),
    frame_hz=60,
)
