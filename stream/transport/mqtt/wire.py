"""The packets of an open connection, for MQTT 3.1.1 and 5, framed in bulk."""

import struct
from collections.abc import Sequence
from typing import Any, NamedTuple

from stream.core.limits import MAX_PAYLOAD_BYTES

CONNECT, CONNACK, PUBLISH, PUBACK = 0x10, 0x20, 0x30, 0x40
SUBSCRIBE, SUBACK, UNSUBSCRIBE, UNSUBACK, DISCONNECT = 0x82, 0x90, 0xA2, 0xB0, 0xE0
PINGREQ = b"\xc0\x00"
#: Reason codes from this one up mean failure.
FAILURE = 0x80
TOO_LARGE = 0x95
REASONS = {
    0x84: "unsupported version",
    0x85: "invalid client id",
    0x87: "not authorised",
    0x88: "server unavailable",
    0x89: "server busy",
    0x8B: "server shutting down",
    0x8E: "another client took this client id",
    0x90: "invalid topic",
    TOO_LARGE: "packet too large",
    0x97: "quota exceeded",
    0x9A: "retain not supported",
    0x9B: "QoS 1 not supported",
}
SUBSCRIPTION_ID = 0x0B
MAX_SUBSCRIPTION_ID = 2**28 - 1

# MQTT 5's properties: the size of each number, and how many strings each of the others holds.
_NUMBER_BYTES = {
    **dict.fromkeys((0x01, 0x17, 0x19, 0x24, 0x25, 0x28, 0x29, 0x2A), 1),
    **dict.fromkeys((0x13, 0x21, 0x22, 0x23), 2),
    **dict.fromkeys((0x02, 0x11, 0x18, 0x27), 4),
}
_USER_PROPERTY = 0x26
# Room for the longest topic and for properties, beside the largest payload.
_MAX_PACKET_BYTES = MAX_PAYLOAD_BYTES + 2**17
_PUBACK = struct.Struct(">BBH")
# A third of the cost of a NamedTuple's own constructor.
_new: Any = tuple.__new__


class Delivery(NamedTuple):
    """A message from the broker. `id` is 0 at QoS 0. A `payload` far over the limit is left empty."""

    topic: bytes
    payload: bytes
    size: int
    id: int
    retained: bool
    repeated: bool
    #: The message before it once more, by way of another subscription.
    copy: bool = False


class Outgoing(NamedTuple):
    topic: str
    payload: bytes
    retain: bool = False


def reason_text(code: int) -> str:
    return REASONS.get(code, f"reason {code}")


def length_bytes(length: int) -> bytes:
    if length < 128:
        return bytes((length,))
    return bytes((length & 127 | 128,)) + length_bytes(length >> 7)


def string(data: bytes) -> bytes:
    return len(data).to_bytes(2) + data


def packet(kind: int, body: bytes) -> bytes:
    return bytes((kind,)) + length_bytes(len(body)) + body


def publish_packet(message: Outgoing, packet_id: int, version_5: bool = False) -> bytes:
    """At QoS 1, or at QoS 0 if the id is 0."""
    topic = message.topic.encode()
    numbered = packet_id.to_bytes(2) if packet_id else b""
    return b"%c%b%b%b%b%b%b" % (
        PUBLISH | len(numbered) | message.retain,
        length_bytes(2 + len(topic) + len(numbered) + version_5 + len(message.payload)),
        len(topic).to_bytes(2),
        topic,
        numbered,
        b"\0" * version_5,
        message.payload,
    )


def puback_packets(packet_ids: Sequence[int]) -> bytes:
    return b"".join([_PUBACK.pack(PUBACK, 2, packet_id) for packet_id in packet_ids])


def read_length(data: bytes, at: int) -> tuple[int, int]:
    """A variable-length integer and the position after it. IndexError if it has not all arrived."""
    length = 0
    for shift in (0, 7, 14, 21):
        byte = data[at]
        at += 1
        length |= (byte & 127) << shift
        if byte < 128:
            return length, at
    raise ConnectionError("the peer does not speak MQTT")


def read_properties(data: bytes, at: int) -> tuple[list[tuple[int, int]], int]:
    """Those of MQTT 5's properties that are numbers, and the position after all of them."""
    length, at = read_length(data, at)
    end, numbers = at + length, []
    while at < end:
        name, at = data[at], at + 1
        if name == SUBSCRIPTION_ID:
            value, at = read_length(data, at)
            numbers.append((name, value))
        elif size := _NUMBER_BYTES.get(name):
            numbers.append((name, int.from_bytes(data[at : at + size])))
            at += size
        else:
            for _ in range(2 if name == _USER_PROPERTY else 1):
                at += 2 + (data[at] << 8 | data[at + 1])
    return numbers, end


def _subscription_ids(properties: bytes) -> set[int]:
    """0 stands for a subscription that was made without an id."""
    return {value for name, value in read_properties(properties, 0)[0] if name == SUBSCRIPTION_ID} or {0}


class Splitter:
    """Cuts the bytes from a broker into deliveries, and the first byte and body of every other packet."""

    def __init__(self, has_properties: bool) -> None:
        self._has_properties = has_properties
        self._rest = b""
        self._skip_bytes = 0
        self._last: tuple[bytes, bytes, bytes] = (b"", b"", b"\0")
        self._came_by: set[int] | None = None

    def feed(self, data: bytes) -> tuple[list[Delivery], list[tuple[int, bytes]]]:
        if self._skip_bytes:
            skipped = min(self._skip_bytes, len(data))
            self._skip_bytes -= skipped
            data = data[skipped:]
        data = self._rest + data
        deliveries, others = [], []
        at, available = 0, len(data)
        while at < available:
            try:
                length, body = data[at + 1], at + 2
                if length > 127 and data[body] < 128:  # nearly every packet of samples
                    length, body = length & 127 | data[body] << 7, body + 1
                elif length > 127:
                    length, body = read_length(data, at + 1)
            except IndexError:
                break
            first, end = data[at], body + length
            too_long = length > _MAX_PACKET_BYTES
            if too_long and first & 0xF0 != PUBLISH:
                raise ConnectionError("the peer does not speak MQTT")
            # Of a packet that is too long, only the topic and id are awaited.
            if available < (body + 2**16 + 8 if too_long else end):
                break
            if first & 0xF0 == PUBLISH:
                deliveries.append(self._delivery(data, first, body, end, too_long))
            else:
                others.append((first, data[body:end]))
            at = end
        self._skip_bytes += max(0, at - available)
        self._rest = data[at:]
        return deliveries, others

    def _delivery(self, data: bytes, first: int, at: int, end: int, too_long: bool) -> Delivery:
        try:
            topic_end = at + 2 + (data[at] << 8 | data[at + 1])
            topic, at, packet_id, copy = data[at + 2 : topic_end], topic_end, 0, False
            if first & 6:
                packet_id = data[at] << 8 | data[at + 1]
                at += 2
            if too_long:
                payload, size = b"", max(end - at, MAX_PAYLOAD_BYTES + 1)
            elif self._has_properties:
                length, start = (data[at], at + 1) if data[at] < 128 else read_length(data, at)
                start += length
                payload, size, properties = data[start:end], end - start, data[at:start]
                last, self._last = self._last, (topic, payload, properties)
                if topic == last[0] and payload == last[1]:
                    copy = self._is_copy(last[2], properties)
                else:
                    self._came_by = None
            else:
                payload, size = data[at:end], end - at
        except IndexError:
            raise ConnectionError("the broker sent a broken packet") from None
        return _new(Delivery, (topic, payload, size, packet_id, first & 1 != 0, first & 8 != 0, copy))

    def _is_copy(self, properties_before: bytes, properties: bytes) -> bool:
        """A reading that a device really sends twice comes by the same subscription both times."""
        before, now = self._came_by or _subscription_ids(properties_before), _subscription_ids(properties)
        copy = before.isdisjoint(now)
        self._came_by = before | now if copy else now
        return copy
