"""PUBLISH and PUBACK packets in bulk, for MQTT 3.1.1 and 5.

paho makes three system calls and several objects for each message that it reads, and holds a payload
of any size in memory. These two packet types are all of the traffic, so they are framed here.
"""

from typing import NamedTuple

from stream.core.limits import MAX_PAYLOAD_BYTES

PUBLISH, PUBACK = 0x30, 0x40
# Room for the longest topic and for properties, beside the largest payload.
_MAX_PACKET_BYTES = MAX_PAYLOAD_BYTES + 2**17


class Delivery(NamedTuple):
    """A message from the broker. `id` is 0 at QoS 0. A `payload` far over the limit is left empty."""

    topic: bytes
    payload: bytes
    size: int
    id: int
    retained: bool
    repeated: bool


class Outgoing(NamedTuple):
    topic: str
    payload: bytes
    retain: bool = False


def publish_packet(message: Outgoing, packet_id: int) -> bytes:
    """A QoS 1 PUBLISH in MQTT 3.1.1."""
    topic = message.topic.encode()
    head = bytearray((PUBLISH | 2 | message.retain,))
    length = len(topic) + len(message.payload) + 4
    while length > 127:
        head.append(length & 127 | 128)
        length >>= 7
    head.append(length)
    return b"".join((head, len(topic).to_bytes(2), topic, packet_id.to_bytes(2), message.payload))


def puback_packet(packet_id: int) -> bytes:
    return b"\x40\x02" + packet_id.to_bytes(2)


def _read_length(data: bytes, at: int) -> tuple[int, int]:
    """A variable-length integer and the position after it. IndexError if it has not all arrived."""
    length = 0
    for shift in (0, 7, 14, 21):
        byte = data[at]
        at += 1
        length |= (byte & 127) << shift
        if byte < 128:
            return length, at
    raise ConnectionError("the peer does not speak MQTT")


class Splitter:
    """Cuts the bytes from a broker into deliveries, acknowledged ids, and the packets left to paho."""

    def __init__(self, has_properties: bool) -> None:
        self._has_properties = has_properties
        self._rest = b""
        self._skip_bytes = 0

    def feed(self, data: bytes) -> tuple[list[Delivery], list[int], bytes]:
        if self._skip_bytes:
            skipped = min(self._skip_bytes, len(data))
            self._skip_bytes -= skipped
            data = data[skipped:]
        data = self._rest + data
        deliveries, acknowledged, control = [], [], b""
        at, available = 0, len(data)
        while at < available:
            first = data[at]
            try:
                length, body = _read_length(data, at + 1)
            except IndexError:
                break
            end = body + length
            too_long = length > _MAX_PACKET_BYTES
            if too_long and first & 0xF0 != PUBLISH:
                raise ConnectionError("the peer does not speak MQTT")
            # Of a packet that is too long, only the topic and id are awaited.
            if available < (body + 2**16 + 8 if too_long else end):
                break
            if first & 0xF0 == PUBLISH:
                deliveries.append(self._delivery(data, first, body, end, too_long))
            elif first == PUBACK:
                acknowledged.append(int.from_bytes(data[body : body + 2]))
            else:
                control += data[at:end]
            at = end
        self._skip_bytes += max(0, at - available)
        self._rest = data[at:]
        return deliveries, acknowledged, control

    def _delivery(self, data: bytes, first: int, at: int, end: int, too_long: bool) -> Delivery:
        try:
            topic_end = at + 2 + (data[at] << 8 | data[at + 1])
            topic, at, packet_id = data[at + 2 : topic_end], topic_end, 0
            if first & 6:
                packet_id = data[at] << 8 | data[at + 1]
                at += 2
            if self._has_properties:
                length, at = _read_length(data, at)
                at += length
        except IndexError:
            raise ConnectionError("the broker sent a broken packet") from None
        size = end - at
        if too_long:
            size, at = max(size, MAX_PAYLOAD_BYTES + 1), end
        return Delivery(topic, data[at:end], size, packet_id, first & 1 != 0, first & 8 != 0)
