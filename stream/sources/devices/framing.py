"""Finding frames in a stream of bytes that may be cut, or damaged, anywhere."""

import functools
import re
from collections.abc import Callable

from stream.sources.devices.kind import Decoded, Reading

#: Patterns for a byte with its top bit clear or set, and the same for a byte whose value is wanted.
LOW, HIGH = rb"[\x00-\x7f]", rb"[\x80-\xff]"
LOW_BYTE, HIGH_BYTE = b"(%s)" % LOW, b"(%s)" % HIGH


def crc8(polynomial: int, reflected: bool = False) -> Callable[[bytes], int]:
    """A CRC-8 that starts from 0. Over a frame with its own CRC at the end, it gives 0."""
    table = []
    for crc in range(256):
        for _ in range(8):
            carry = crc & (0x01 if reflected else 0x80)
            crc = (crc >> 1 if reflected else crc << 1 & 0xFF) ^ (polynomial if carry else 0)
        table.append(crc)

    def checksum(data: bytes) -> int:
        crc = 0
        for byte in data:
            crc = table[crc ^ byte]
        return crc

    return checksum


def checked_frames(
    data: bytes,
    first_byte: int,
    header_size: int,
    frame_size: Callable[[bytes], int | None],
    checksum: Callable[[bytes], int],
    read: Callable[[bytes], list[Reading]],
) -> Decoded:
    """Frames that end in a CRC. `frame_size` is given a header, and returns None if it is none."""
    readings: list[Reading] = []
    at = whole = 0
    while (at := data.find(first_byte, at)) >= 0 and at + header_size <= len(data):
        size = frame_size(data[at : at + header_size])
        if size is not None and at + size > len(data):
            break
        if size is None or checksum(data[at : at + size]):
            at += 1
        else:
            readings += read(data[at : at + size])
            at, whole = at + size, whole + size
    rest = data[at:] if at >= 0 else b""
    return Decoded(readings, rest, len(data) - whole - len(rest))


def marked_frames(first: bytes, *others: bytes, read: Callable[..., Reading]) -> Callable[[bytes], Decoded]:
    """A decoder for frames without a checksum, in which only the first byte can look like a first byte.

    Each argument is the pattern of one byte, and `read` is given the values of the wanted ones.
    """
    frame, size = re.compile(first + b"".join(others)), 1 + len(others)
    begun = re.compile(b"%s%s*\\Z" % (first, others[0]))

    @functools.lru_cache(512)  # Up to a hundred frames a second say the same thing.
    def reading(wanted: tuple[bytes, ...]) -> Reading:
        return read(*b"".join(wanted))

    def decode(data: bytes) -> Decoded:
        readings = list(map(reading, frame.findall(data)))
        rest = found[0] if (found := begun.search(data[1 - size :])) else b""
        return Decoded(readings, rest, len(data) - size * len(readings) - len(rest))

    return decode
