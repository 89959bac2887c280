import json
import math
import struct

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from replay.chunk import Chunk
from replay.errors import InputError
from replay.roles import ROLES
from stream.core import limits
from stream.core.health import Health
from stream.core.messages import EndNight
from stream.transport.mqtt.payloads import BINARY_ROLES, read_bare, read_packet, write_binary, write_json
from stream.transport.mqtt.topics import Router
from tests.transport_support import T0, spo2_packet


def packet(t=T0, **channels):
    return json.dumps({"t": t, "channels": channels}).encode()


def assert_sound(chunks):
    for role, t, rate_hz, values, times in chunks:
        assert role in ROLES and 0 <= t < limits.MAX_UNIX_S
        assert values.dtype == np.float32 and len(values) and not np.isinf(values).any()
        if times is None:
            assert limits.MIN_RATE_HZ <= rate_hz <= limits.MAX_RATE_HZ
        else:
            assert rate_hz == 0 and len(times) == len(values) and times[0] == t
            assert (np.diff(times) >= 0).all() and times[-1] - t <= limits.MAX_PACKET_S


@pytest.mark.parametrize("lost", [None, math.nan])
def test_the_interface_example(lost):
    ((role, t, rate_hz, values, times),) = read_packet(spo2_packet(0, 97, 96, lost)).chunks
    assert (role, t, rate_hz, times) == ("spo2", T0, 1, None)
    np.testing.assert_array_equal(values, [97, 96, np.nan])


@pytest.mark.parametrize("extra", [{}, {"rate": 0}, {"rate": 1}, {"rate": None}])
def test_beats_follow_from_their_intervals(extra):
    (chunk,) = read_packet(packet(rr={"values": [900, 1000, None, 1100], **extra})).chunks
    np.testing.assert_allclose(chunk.times - T0, [0, 1, 2, 3.1], atol=1e-6)


def test_a_binary_packet_built_as_the_manual_says():
    payload = b"\xa5\x01\x00\x01" + struct.pack("<BBIddf3h", 2, 1, 3, T0, 250.0, 0.5, 10, -32768, -4)
    ((role, t, rate_hz, values, _),) = read_packet(payload).chunks
    assert (role, t, rate_hz) == ("ecg", T0, 250)
    np.testing.assert_array_equal(values, [5, np.nan, -2])
    assert set(BINARY_ROLES) == set(ROLES)


@pytest.mark.parametrize(
    ("payload", "said"),
    [
        (b"", "send JSON like"),
        (b"\xff\xfe", "send JSON like"),
        (b'{"channels": {}}', "missing required field `t`"),
        (packet(spo2={"rate": 1, "values": ["97"]}), r"values\[0\]"),
        (packet(spo2={"rate": 1, "values": [1e39]}), r"values\[0\]"),
        (packet(spo2={"values": [97]}), "no sample rate"),
        (packet(spo2={"values": [97, 96], "times": [T0]}), "one for each"),
        (packet(spo2={"values": [97, 96], "times": [T0, T0 - 1]}), "do not ascend"),
        (b"\xa5\x02\x00\x00", "version 2"),
        (b"\xa5\x01\x00\x01" + struct.pack("<BBIdd", 0, 0, 2**32 - 1, T0, 1), "cut short"),
        (b"\xa5\x01\x00\x00!", "left over"),
    ],
)
def test_a_malformed_payload_is_explained(payload, said):
    with pytest.raises(InputError, match=said):
        read_packet(payload)


@pytest.mark.parametrize(
    ("payload", "said"),
    [
        (b" " * (limits.MAX_PAYLOAD_BYTES + 1), "shorter packets"),
        (b'{"x": ' + b"[" * 100_000, "nested deeper"),
        (packet(ecg={"rate": 1e9, "values": [1]}), "rate of"),
        (packet(ecg={"rate": -1, "values": [1]}), "rate of"),
        (packet(spo2={"rate": 1, "values": [97] * 3602}), "spans 3601 s"),
        (packet(spo2={"rate": 1, "t": -5, "values": [97]}), "0 or later"),
        (packet(rr={"values": [1e9, 1e9]}), "spans"),
        (packet(T0 * 1000, spo2={"rate": 1, "values": [97]}), "not milliseconds"),
        (packet(**{f"c{i}": {"values": []} for i in range(17)}), "17 channels"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_limits(payload, said):
    with pytest.raises(limits.OverLimit, match=said):
        read_packet(payload)


def test_brackets_in_text_are_not_nesting():
    payload = json.dumps({"note": '[{"' * 50, **json.loads(spo2_packet(0, 97))}).encode()
    assert len(read_packet(payload).chunks) == 1


def test_bare_numbers():
    assert read_bare("spo2", b" 97.5\n", T0).chunks[0].values.tolist() == [97.5]
    assert np.isnan(read_bare("spo2", b"null", T0).chunks[0].values).all()
    for payload in (b"", b"high", b"inf", b"1e99", b"[97]", b"9" * 1000):
        with pytest.raises(InputError, match="send one number"):
            read_bare("spo2", payload, T0)


def route(router, topic, payload):
    return router.read(topic.encode(), payload, len(payload), T0)


def test_refusals_are_counted_and_logged_once(caplog):
    health = Health()
    router = Router((), health)
    for _ in range(500):
        assert route(router, "apneastream/a/samples", b"{") == []
    assert route(router, f"apneastream/{'x' * 65}/samples", spo2_packet(0, 97)) == []
    assert health.problems == {"payload_malformed": 501}
    assert len(caplog.records) == 1 and "apneastream/a/samples" in caplog.text


def test_an_unknown_channel_costs_only_itself():
    health = Health()
    payload = packet(spo2={"rate": 1, "values": [97]}, temperature={"rate": 1, "values": [36]})
    (message,) = route(Router((), health), "apneastream/a/samples", payload)
    assert [chunk.role for chunk in message.chunks] == ["spo2"]
    assert health.problems == {"unknown_channel": 1}


@pytest.mark.parametrize("bed", ["status", "<b>Zoë's", "..", "$(x) {bed}"])
def test_bed_names_stay_text(bed):
    router = Router((), Health())
    assert route(router, f"apneastream/{bed}/samples/pulse", b"60")[0].bed == bed
    assert route(router, f"apneastream/{bed}/end", b"") == [EndNight(bed)]


readings = st.lists(st.floats(-(2.0**90), 2.0**90, width=32) | st.just(math.nan), min_size=1, max_size=20)


@st.composite
def chunk_lists(draw):
    chunks = []
    for role in draw(st.lists(st.sampled_from(list(ROLES)), min_size=1, unique=True)):
        values, t = np.array(draw(readings), np.float32), T0 + draw(st.floats(0, 5))
        if role == "rr" or draw(st.booleans()):
            chunks.append(Chunk(role, t, 0.0, values, t + 0.8 * np.arange(len(values))))
        else:
            chunks.append(Chunk(role, t, draw(st.floats(0.1, 1000)), values))
    return chunks


@given(chunk_lists(), st.sampled_from([write_json, write_binary]), st.booleans())
def test_what_is_written_reads_back_exactly(chunks, write, simulated):
    samples = read_packet(write(chunks, simulated))
    assert samples.simulated == simulated
    np.testing.assert_equal([tuple(c) for c in samples.chunks], [tuple(c) for c in chunks])


@given(chunk_lists(), st.sampled_from([write_json, write_binary]), st.data())
def test_damaged_packets_give_samples_or_a_clean_error(chunks, write, data):
    payload = bytearray(write(chunks))
    for _ in range(data.draw(st.integers(1, 4))):
        at = data.draw(st.integers(0, len(payload)))
        patch = data.draw(st.binary(max_size=4))
        payload[at : at + data.draw(st.sampled_from([len(patch), 0, 9]))] = patch
    for message in route(Router((), Health()), "apneastream/a/samples", bytes(payload)):
        assert_sound(message.chunks)


numbers = st.none() | st.floats() | st.integers() | st.floats(0, 2000)
loose_channels = st.fixed_dictionaries(
    {"values": st.lists(numbers, max_size=4)},
    optional={"rate": numbers, "t": numbers, "times": st.lists(numbers, max_size=4)},
)


@pytest.mark.filterwarnings("error")
@given(numbers, st.dictionaries(st.sampled_from(list(ROLES)), loose_channels, max_size=2))
def test_any_numbers_give_samples_or_a_clean_error(t, channels):
    for message in route(Router((), Health()), "apneastream/a/samples", packet(t, **channels)):
        assert_sound(message.chunks)


@given(st.binary(max_size=30), st.sampled_from([b"", b"/samples", b"/samples/rr"]), st.binary(max_size=60))
def test_any_topic_and_bytes_give_samples_or_a_clean_error(bed, tail, payload):
    for message in Router((), Health()).read(b"apneastream/" + bed + tail, payload, len(payload), T0):
        assert_sound(message.chunks)
