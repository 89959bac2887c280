"""However filters overlap or change, a message is read once."""

import asyncio
from itertools import product

import pytest
from hypothesis import given
from hypothesis import strategies as st
from paho.mqtt.client import topic_matches_sub

from stream.transport.mqtt.filters import without_overlap
from stream.transport.mqtt.link import MqttLink
from stream.transport.mqtt.mapping import TopicMap
from stream.transport.mqtt.settings import MqttSettings
from tests.support import Mosquitto
from tests.transport_support import Notes, device, listening

TOPICS = ["/".join(levels) for depth in (1, 2, 3, 4) for levels in product("abc", repeat=depth)] + ["$a/b"]
FILTERS = st.builds(
    lambda levels, tail: "/".join(levels) + tail,
    st.lists(st.sampled_from("ab+"), min_size=1, max_size=3),
    st.sampled_from(["", "/#"]),
) | st.sampled_from(["#", "$a/+"])


@given(st.lists(FILTERS, max_size=5))
def test_no_topic_is_lost_and_widened_filters_share_none(filters):
    narrow, wide = without_overlap(filters, widen=False), without_overlap(filters, widen=True)
    for topic in TOPICS:
        before, kept, widened = (
            sum(topic_matches_sub(f, topic) for f in fs) for fs in (filters, narrow, wide)
        )
        assert bool(kept) == bool(before) <= widened <= 1


def engine(broker, version, notes, spo2, pulse="other/pulse"):
    maps = tuple(TopicMap(topic=t, bed="a", channels={r: r}) for r, t in (("spo2", spo2), ("pulse", pulse)))
    link = MqttLink(broker.url, MqttSettings(version=version, map=maps), client_id="engine")
    link.notes = notes
    return link


async def heard(link):
    """The same reading is sent twice on purpose."""
    async with listening(link) as inbox, device(str(link.broker)) as send:
        await send("ward/a/ox", *(b'{"spo2": %d, "pulse": 60}' % value for value in (97, 97, 96)))
        await link.sync()
    return inbox.values("a", "spo2")


@pytest.fixture
def copying(tmp_path):
    with Mosquitto(tmp_path, "allow_duplicate_messages true") as broker:
        yield broker


@pytest.mark.parametrize("version", ["auto", "3.1.1"])
@pytest.mark.parametrize("other", ["ward/#", "ward/a/+", "#"])
def test_overlapping_filters(copying, version, other):
    assert asyncio.run(heard(engine(copying, version, None, "ward/+/ox", other))) == [97, 97, 96]


@pytest.mark.parametrize(("version", "remembers"), [("auto", True), ("auto", False), ("3.1.1", True)])
def test_edited_filters_in_a_kept_session(copying, version, remembers):
    notes = Notes() if remembers else None
    for topic in "ward/+/ox", "ward/#", "+/a/ox", "ward/a/ox":
        assert asyncio.run(heard(engine(copying, version, notes, topic))) == [97, 97, 96]


def test_what_waited_under_the_old_filter_is_read_and_the_filter_goes(broker):
    async def scenario():
        await heard(engine(broker, "auto", notes, "ward/#"))
        async with device(broker.url) as send:
            await send("ward/a/ox", b'{"spo2": 90}')
            link = engine(broker, "auto", notes, "ward/+/ox")
            async with listening(link) as inbox:
                await send("ward/unmapped", b"1")
                await link.sync()
        assert (inbox.values("a", "spo2"), inbox.puts) == ([90], 1)

    notes = Notes()
    asyncio.run(scenario())
