from hypothesis import given
from hypothesis import strategies as st

from stream.core.limits import MAX_PAYLOAD_BYTES
from stream.transport.mqtt.wire import PUBACK, Delivery, Outgoing, Splitter, puback_packets, publish_packet

PINGRESP = b"\xd0\x00"


def feed(splitter, data, step):
    results = [splitter.feed(data[at : at + step]) for at in range(0, len(data), step)]
    deliveries, others = zip(*results, strict=True)
    return [d for some in deliveries for d in some], [other for some in others for other in some]


@given(st.lists(st.tuples(st.text(max_size=9), st.binary(max_size=200)), min_size=1), st.integers(1, 300))
def test_packets_are_found_wherever_the_stream_is_cut(messages, step):
    numbered = list(enumerate(messages, 250))
    data = b"".join(publish_packet(Outgoing(*m), i) + puback_packets([i]) + PINGRESP for i, m in numbered)
    assert feed(Splitter(False), data, step) == (
        [
            Delivery(topic.encode(), payload, len(payload), i, False, False)
            for i, (topic, payload) in numbered
        ],
        [other for i, _ in numbered for other in ((PUBACK, i.to_bytes(2)), (PINGRESP[0], b""))],
    )


def test_version_5_properties_are_passed_over():
    retained_at_qos_0 = b"\x31\x08\x00\x01t\x02\x01\x0197"
    assert Splitter(True).feed(retained_at_qos_0)[0] == [Delivery(b"t", b"97", 2, 0, True, False)]


def test_a_huge_payload_is_not_kept():
    size = 3 * MAX_PAYLOAD_BYTES
    data = publish_packet(Outgoing("big", bytes(size)), 1) + publish_packet(Outgoing("next", b"97"), 2)
    (big, following), _ = feed(Splitter(False), data, 2**16)
    assert (big.topic, big.payload, big.size, big.id, following.payload) == (b"big", b"", size, 1, b"97")
