"""The standard Pulse Oximeter service's continuous measurement: flags, SpO2, pulse, optional fields."""

from stream.sources.devices.kind import (
    OFF_FINGER,
    OXIMETER_ROLES,
    PROBE_FAULT,
    Bluetooth,
    Decoded,
    Kind,
    Oximetry,
    standard_uuid,
)

#: The bytes that each flag adds: a fast pair, a slow pair, the two statuses, and the perfusion index.
FIELD_SIZES = (4, 4, 2, 3, 2)
MEASUREMENT_STATUS, SENSOR_STATUS = 2, 3
NO_VALUE = range(0x07FE, 0x0803)
#: (field, its bits, what any of them means). Low perfusion alone is common in sleep, and is let pass.
LOSSES = (
    (SENSOR_STATUS, (11, 13), OFF_FINGER),
    (SENSOR_STATUS, (1, 12, 14, 15), PROBE_FAULT),
    (MEASUREMENT_STATUS, (9, 10, 11), "sending stored, demo or test values"),
    (MEASUREMENT_STATUS, (12, 13, 14, 15), "it doubts its own reading"),
    (SENSOR_STATUS, (2, 3, 4, 6, 7, 8, 10), "its signal is poor"),
)


def sfloat(data: bytes) -> float | None:
    """A signed 12-bit number times ten to the power of a signed 4-bit one."""
    raw = int.from_bytes(data, "little")
    if raw in NO_VALUE:
        return None
    return round(((raw & 0xFFF ^ 0x800) - 0x800) * 10.0 ** ((raw >> 12 ^ 8) - 8), 8)


def decode(data: bytes) -> Decoded:
    fields, at = {}, 5
    for flag, size in enumerate(FIELD_SIZES):
        if data and data[0] >> flag & 1:
            fields[flag] = int.from_bytes(data[at : at + size], "little")
            at += size
    if len(data) < at:
        return Decoded([], b"", len(data))
    for field, bits, cause in LOSSES:
        if (status := fields.get(field)) and any(status >> bit & 1 for bit in bits):
            return Decoded([Oximetry(lost=cause)])
    return Decoded([Oximetry.of(sfloat(data[1:3]), sfloat(data[3:5]))])


KIND = Kind(
    "plx",
    "Oximeters with the standard service",
    OXIMETER_ROLES,
    Bluetooth(standard_uuid(0x1822), (standard_uuid(0x2A5F),)),
    decode,
    "a real packet of a ChoiceMMed",
)
