"""The Polar H10's ECG: a type, the time of the last sample, a format, then signed 24-bit microvolts."""

from stream.sources.devices.kind import Bluetooth, Decoded, Ecg, Kind, Refusal

SERVICE, CONTROL, DATA = (f"fb005c8{n}-02e7-f387-1cad-8acd2d8df0c8" for n in range(3))
RATE_HZ = 130.0
HEADER_SIZE = 10
REPLY, REPLY_TO_START = b"\xf0", b"\xf0\x02\x00"
STARTED, ALREADY_ON, MTU_TOO_SMALL = 0x00, 0x06, 0x0A


def decode(data: bytes) -> Decoded:
    if data.startswith(REPLY):
        status = data[3] if data.startswith(REPLY_TO_START) and len(data) > 3 else STARTED
        if status == MTU_TOO_SMALL:
            why = "this Bluetooth adapter's packets are too short for its ECG; use the kind heart-rate"
            return Decoded([Refusal(why)])
        return Decoded([] if status in (STARTED, ALREADY_ON) else [Refusal(f"it refused with code {status}")])
    if len(data) <= HEADER_SIZE or (len(data) - HEADER_SIZE) % 3 or data[0] or data[9]:
        return Decoded([], b"", len(data))
    starts = range(HEADER_SIZE, len(data), 3)
    microvolts = [int.from_bytes(data[at : at + 3], "little", signed=True) for at in starts]
    return Decoded([Ecg(int.from_bytes(data[1:9], "little"), RATE_HZ, microvolts)])


KIND = Kind(
    "polar-ecg",
    "Polar H10",
    ("ecg",),
    Bluetooth(SERVICE, (CONTROL, DATA), CONTROL, ("Polar H10",)),
    decode,
    "the start of a real frame",
    start=(bytes.fromhex("02000001820001010e00"),),
    # Without this the strap goes on measuring until its battery is empty.
    stop=(bytes.fromhex("0300"),),
    first_reading_within_s=45,
)
