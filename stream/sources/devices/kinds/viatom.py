"""Viatom and Wellue rings, which answer a poll: 55, a status, its inverse, block, length, payload, CRC."""

from stream.sources.devices.framing import checked_frames, crc8
from stream.sources.devices.kind import (
    OFF_FINGER,
    OXIMETER_ROLES,
    Battery,
    Bluetooth,
    Decoded,
    Kind,
    Oximetry,
    Reading,
)

CRC = crc8(0x07)
HEADER_SIZE, SHORTEST_READING, LONGEST_PAYLOAD = 7, 12, 32
NO_FINGER = 0xFF
#: Charging, and charged. A Checkme that is running down gives 3.
CHARGING = (1, 2)


def _frame_size(header: bytes) -> int | None:
    length = int.from_bytes(header[5:7], "little")
    return HEADER_SIZE + length + 1 if header[1] ^ header[2] == 0xFF and length <= LONGEST_PAYLOAD else None


def _read(frame: bytes) -> list[Reading]:
    status, payload = frame[1], frame[HEADER_SIZE:-1]
    if status or len(payload) < SHORTEST_READING:
        return []
    # The "worn" bit is not asked: a Checkme gives good readings without it.
    spo2, pulse, percent, charging = payload[0], int.from_bytes(payload[1:3], "little"), *payload[7:9]
    battery = Battery("charging", False) if charging in CHARGING else Battery.at(percent)
    return [Oximetry(lost=OFF_FINGER) if spo2 == NO_FINGER else Oximetry.of(spo2, pulse), battery]


def decode(data: bytes) -> Decoded:
    return checked_frames(data, 0x55, HEADER_SIZE, _frame_size, CRC, _read)


KIND = Kind(
    "viatom",
    "Viatom and Wellue O2Ring, Checkme O2, SleepU",
    OXIMETER_ROLES,
    Bluetooth(
        "14839ac4-7d7e-415c-9a42-167340cf2339",
        ("0734594a-a8e7-4b1a-a6b1-cd5243059a57",),
        "8b00ace7-eb0b-49b0-bbe9-9aee0a26e1a3",
        ("O2Ring", "O2 ", "O2M", "Checkme", "CheckO2", "SleepU", "SleepO2", "WearO2", "KidsO2", "Oxylink"),
    ),
    decode,
    "real packets of a Checkme and another Viatom device",
    # Command 17. Its neighbour, 18, is a factory reset.
    poll=(bytes.fromhex("aa17e8000000001b"),),
)
