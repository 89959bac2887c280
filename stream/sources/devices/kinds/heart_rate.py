"""The standard Heart Rate service: flags, a rate, perhaps energy, then beat intervals in 1/1024 s."""

import struct

from stream.sources.devices.kind import Bluetooth, Decoded, Heartbeats, Kind, standard_uuid

WIDE_RATE, CONTACT, KNOWS_CONTACT, HAS_ENERGY, HAS_INTERVALS = 1, 2, 4, 8, 16
#: No heart beats this soon again. Garmin's HRM-Dual adds such intervals to the true ones.
SHORTEST_RR_MS = 200


def decode(data: bytes) -> Decoded:
    flags = data[0] if data else 0
    rate_end = 3 if flags & WIDE_RATE else 2
    start = rate_end + (2 if flags & HAS_ENERGY else 0)
    if len(data) < start or (flags & HAS_INTERVALS and (len(data) - start) % 2):
        return Decoded([], b"", len(data))
    rate_bpm = int.from_bytes(data[1:rate_end], "little")
    if flags & KNOWS_CONTACT and not flags & CONTACT:
        return Decoded([Heartbeats(rate_bpm, (), "off the skin")])
    ticks = struct.iter_unpack("<H", data[start:] if flags & HAS_INTERVALS else b"")
    rr_ms = (count * 1000 / 1024 for (count,) in ticks)
    return Decoded([Heartbeats(rate_bpm, tuple(ms for ms in rr_ms if ms >= SHORTEST_RR_MS))])


KIND = Kind(
    "heart-rate",
    "Chest straps that send beat intervals",
    ("rr",),
    Bluetooth(standard_uuid(0x180D), (standard_uuid(0x2A37),)),
    decode,
    "real packets of a Polar H10 and a Garmin HRM-Dual",
)
