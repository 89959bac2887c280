import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from replay.errors import InputError
from stream.core.health import Health
from stream.engine.config import Config
from stream.transport.mqtt.topics import Router
from tests.transport_support import T0


def router(*maps, health=None):
    return Router(Config({"mqtt": {"map": list(maps)}}).section("mqtt").map, health or Health())


def read(router, topic, document):
    payload = document if isinstance(document, bytes) else json.dumps(document).encode()
    return router.read(topic.encode(), payload, len(payload), T0)


def test_an_oximeter_with_its_own_fields():
    channels = {"spo2": {"field": "data.SpO2", "lost": [-999]}, "pulse": "data.rates.0"}
    mapped = router({"topic": "ward/{bed}/+/state", "channels": channels})
    assert "ward/+/+/state" in mapped.filters() and "ward/b1/+/state" in mapped.filters("b1")
    (packet,) = read(mapped, "ward/b1/esp32/state", {"data": {"SpO2": -999, "rates": ["61"]}})
    spo2, pulse = packet.chunks
    assert (packet.bed, pulse.values.tolist(), pulse.times.tolist()) == ("b1", [61], [T0])
    assert np.isnan(spo2.values).all()
    assert read(mapped, "ward/b1/esp32", {"data": {"SpO2": 97}}) == []


@pytest.mark.parametrize("stamp", [1773444000_000, "1773444000000", "2026-03-13T23:20:00Z"])
def test_a_gateway_that_names_the_bed_and_the_time(stamp):
    channels = {"ecg": {"field": "uv", "rate_hz": 130, "scale": 0.001}, "rr": "rr"}
    mapped = router(
        {"topic": "gateway/#", "bed_field": "id", "time_field": "ts", "time_unit": "ms", "channels": channels}
    )
    (packet,) = read(mapped, "gateway/x/y", {"id": 7, "ts": stamp, "uv": [500, -250], "rr": []})
    ((role, t, rate_hz, values, _),) = packet.chunks
    assert (packet.bed, role, t, rate_hz, values.tolist()) == ("7", "ecg", 1773444000, 130, [0.5, -0.25])


def test_samples_without_a_stamp_end_at_their_arrival():
    mapped = router(
        {"topic": "strap", "bed": "home", "channels": {"rr": ""}},
        {"topic": "belt", "bed": "home", "channels": {"thorax": {"rate_hz": 2}}},
    )
    assert (read(mapped, "strap", [800, 500, 1000])[0].chunks[0].times - T0).tolist() == [-1.5, -1, 0]
    assert read(mapped, "strap", b"812")[0].chunks[0].values.tolist() == [812]
    assert read(mapped, "belt", [1, 2, 3])[0].chunks[0].t == T0 - 1
    assert "strap" in mapped.filters("home") and "strap" not in mapped.filters("other")


def test_a_wide_filter_does_not_read_our_own_records():
    health = Health()
    mapped = router({"topic": "#", "bed": "home", "channels": {"pulse": "pulse"}}, health=health)
    assert read(mapped, "apneastream/home/events", {"pulse": 60}) == []
    assert read(mapped, "apneastream/status", b"online") == []
    assert not health.problems


def test_a_payload_without_the_fields_says_so(caplog):
    assert read(router({"topic": "t", "bed": "b", "channels": {"spo2": "SpO2"}}), "t", {"spo2": 97}) == []
    assert "none of the fields SpO2" in caplog.text


@pytest.mark.parametrize(
    ("entry", "said"),
    [
        ({"topic": "a/b"}, "name the bed in one way"),
        ({"topic": "a/{bed}", "bed": "x"}, "name the bed in one way"),
        ({"topic": "a/bed-{bed}"}, "whole level"),
        ({"topic": "#/a", "bed": "x"}, "whole level"),
        ({"topic": "a", "bed": "x/y"}, "cannot name a bed"),
        ({"topic": "a", "bed": "x", "channels": {"oxygen": "o"}}, "spo2, pulse"),
    ],
)
def test_a_wrong_entry_is_refused_with_the_config(entry, said):
    with pytest.raises(InputError, match=said):
        Config({"mqtt": {"map": [{"channels": {"spo2": ""}, **entry}]}}).section("mqtt")


leaves = st.none() | st.booleans() | st.floats() | st.integers() | st.text(max_size=8) | st.just(T0)
keys = st.sampled_from(["id", "ts", "v", "w"])
documents = st.recursive(leaves, lambda inner: st.lists(inner, max_size=3) | st.dictionaries(keys, inner))
CHANNELS = {"spo2": "v", "rr": "w", "ecg": {"field": "v.w", "rate_hz": 100, "scale": 1e6}}
STRICT = router({"topic": "t", "bed_field": "id", "time_field": "ts", "channels": CHANNELS})
LOOSE = router({"topic": "t", "bed": "b", "channels": CHANNELS})


@pytest.mark.filterwarnings("error")
@given(documents | st.dictionaries(keys, documents) | st.binary(max_size=20))
def test_any_document_gives_samples_or_a_clean_error(document):
    for packet in read(STRICT, "t", document) + read(LOOSE, "t", document):
        for chunk in packet.chunks:
            assert np.isfinite(chunk.t) and len(chunk.values) and not np.isinf(chunk.values).any()


def test_entries_that_overlap_give_a_role_once_and_one_that_does_not_fit_spoils_nothing():
    mapped = router(
        {"topic": "ward/{bed}/ox", "channels": {"spo2": "s"}, "hold_s": 600},
        {"topic": "ward/{bed}/#", "channels": {"spo2": "s", "pulse": "p"}},
        {"topic": "ward/{bed}/+", "channels": {"rr": "absent"}},
    )
    packets = read(mapped, "ward/b1/ox", {"s": 97, "p": 60})
    assert [([c.role for c in p.chunks], p.hold_s) for p in packets] == [(["spo2"], 600), (["pulse"], None)]


def test_a_refusal_is_noted_for_the_bed_that_its_topic_names():
    health = Health()
    mapped = router({"topic": "ward/{bed}", "channels": {"spo2": "s"}, "time_field": "t"}, health=health)
    assert read(mapped, "ward/b1", {"s": 97, "t": 1000 * T0}) == []
    assert read(mapped, "apneastream/b2/samples/condition", {"name": "spo2_critical", "text": "x"}) == []
    why, spo2 = health.refusals["b1"]
    assert "not milliseconds" in why and spo2 == (97,) and "battery_low" in health.refusals["b2"][0]
