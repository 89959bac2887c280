"""The PC-60FW finger clip: AA 55, a group, the count of remaining bytes, a type, data, CRC-8/MAXIM."""

from stream.sources.devices.framing import checked_frames, crc8
from stream.sources.devices.kind import (
    OFF_FINGER,
    OXIMETER_ROLES,
    SEARCHING,
    Battery,
    Bluetooth,
    Decoded,
    Kind,
    Oximetry,
    Reading,
)

SERVICE, WRITE, NOTIFY = (f"6e40000{n}-b5a3-f393-e0a9-e50e24dcca9e" for n in (1, 2, 3))
CRC = crc8(0x8C, reflected=True)
# A damaged count must not hold back the frames after it for long.
HEADER_SIZE, LONGEST_COUNT = 4, 24
VALUES, BATTERY = (0x0F, 0x01), (0xF0, 0x03)
PROBE_OFF, NO_PULSE_YET = 2, 4


def _frame_size(header: bytes) -> int | None:
    return HEADER_SIZE + header[3] if header[1] == 0x55 and 2 <= header[3] <= LONGEST_COUNT else None


def _read(frame: bytes) -> list[Reading]:
    about, data = (frame[2], frame[4]), frame[5:-1]
    if about == BATTERY and data:
        return [Battery(f"{data[0]} of 3 bars", data[0] <= 1)]
    if about != VALUES or len(data) < 5:
        return []
    if data[4] & (PROBE_OFF | NO_PULSE_YET):
        return [Oximetry(lost=OFF_FINGER if data[4] & PROBE_OFF else SEARCHING)]
    return [Oximetry.of(data[0], int.from_bytes(data[1:3], "little"))]


def decode(data: bytes) -> Decoded:
    return checked_frames(data, 0xAA, HEADER_SIZE, _frame_size, CRC, _read)


KIND = Kind(
    "pc60fw",
    "PC-60FW",
    OXIMETER_ROLES,
    Bluetooth(SERVICE, (NOTIFY,), WRITE, ("PC-60F", "KS-60FW")),
    decode,
    "real packets",
    wake=(bytes.fromhex("aa550f038401e0"), bytes.fromhex("aa550f03850124")),
)
