from hypothesis import given
from hypothesis import strategies as st

from stream.core.limits import MAX_PAYLOAD_BYTES
from stream.transport.mqtt.wire import Delivery, Outgoing, Splitter, puback_packet, publish_packet

PINGRESP = b"\xd0\x00"


def feed(splitter, data, step):
    results = [splitter.feed(data[at : at + step]) for at in range(0, len(data), step)]
    deliveries, ids, control = zip(*results, strict=True)
    return [d for some in deliveries for d in some], [i for some in ids for i in some], b"".join(control)


@given(st.lists(st.tuples(st.text(max_size=9), st.binary(max_size=200)), min_size=1), st.integers(1, 300))
def test_packets_are_found_wherever_the_stream_is_cut(messages, step):
    numbered = list(enumerate(messages, 250))
    data = b"".join(publish_packet(Outgoing(*m), i) + puback_packet(i) + PINGRESP for i, m in numbered)
    assert feed(Splitter(False), data, step) == (
        [
            Delivery(topic.encode(), payload, len(payload), i, False, False)
            for i, (topic, payload) in numbered
        ],
        [i for i, _ in numbered],
        PINGRESP * len(messages),
    )


def test_version_5_properties_are_passed_over():
    retained_at_qos_0 = b"\x31\x08\x00\x01t\x02\x01\x0197"
    assert Splitter(True).feed(retained_at_qos_0)[0] == [Delivery(b"t", b"97", 2, 0, True, False)]


def test_a_huge_payload_is_not_kept():
    size = 3 * MAX_PAYLOAD_BYTES
    data = publish_packet(Outgoing("big", bytes(size)), 1) + publish_packet(Outgoing("next", b"97"), 2)
    (big, following), _, _ = feed(Splitter(False), data, 2**16)
    assert (big.topic, big.payload, big.size, big.id, following.payload) == (b"big", b"", size, 1, b"97")
