import asyncio

import numpy as np
import pytest

from replay.chunk import Chunk
from replay.errors import InputError
from stream.cli.tools.publish import forward as forwarding
from stream.cli.tools.publish import mqtt
from stream.cli.tools.publish.forward import forward
from stream.core.health import Health
from stream.core.messages import LOSS, Condition, EndNight, Packet
from stream.sources.base import Source
from stream.transport.mqtt.link import MqttLink
from stream.transport.mqtt.settings import Broker
from tests.support import Mosquitto
from tests.transport_support import T0, listening, until


class Scripted(Source):
    def __init__(self, script):
        self.run = script


async def put_seconds(inbox, seconds):
    for second in seconds:
        await inbox.put(Packet("a", [Chunk("spo2", T0 + second, 1.0, np.float32([second]))]))


def test_nothing_is_lost_to_a_broker_that_is_away_at_the_start_or_later(broker, monkeypatch):
    monkeypatch.setattr(mqtt, "SUBSCRIBER_RETURN_S", 0)
    monkeypatch.setattr(mqtt, "GIVE_UP_S", 0)
    monkeypatch.setattr(forwarding, "GOODBYE_S", 90)
    health = Health()
    conditions = [
        Condition("a", LOSS, "the finger is out", ("spo2", "pulse")),
        Condition("a", "battery_low", None, ("spo2",), 80),
    ]

    async def scenario():
        async def outages(inbox):
            for first in 0, 150:
                broker.stop()
                failures = health.problems["mqtt_connection"]
                await put_seconds(inbox, range(first, first + 150))
                await until(lambda: health.problems["mqtt_connection"] > failures + 1)  # noqa: B023
                broker.start()
                await until(lambda: first + 149 in heard.values("a", "spo2"))  # noqa: B023
            for message in *conditions, EndNight("a"):
                await inbox.put(message)

        link = MqttLink(broker.url, client_id="engine")
        async with listening(link) as heard:
            await forward([Scripted(outages)], link.broker, health=health)
            await until(lambda: EndNight("a") in heard.messages)
        return heard

    heard = asyncio.run(scenario())
    # What was in flight at the outage may come twice, under the same stamps.
    assert list(dict.fromkeys(heard.values("a", "spo2"))) == list(range(300))
    assert heard.messages[-3:-1] == conditions


def test_a_full_backlog_drops_the_oldest_and_what_is_left_is_reported(broker, monkeypatch):
    monkeypatch.setattr(forwarding, "MAX_WAITING", 10)
    monkeypatch.setattr(forwarding, "GOODBYE_S", 0.1)
    health = Health()
    broker.stop()
    source = Scripted(lambda inbox: put_seconds(inbox, range(25)))
    asyncio.run(forward([source], Broker("127.0.0.1", broker.port), health=health))
    assert (health.problems["forward_dropped"], health.problems["forward_unsent"]) == (15, 10)


def test_a_refused_login_ends_it(tmp_path):
    with Mosquitto(tmp_path, "allow_anonymous false") as broker, pytest.raises(InputError, match="login"):
        asyncio.run(forward([Scripted(lambda _: asyncio.Event().wait())], Broker("127.0.0.1", broker.port)))


def test_a_device_is_told_that_its_samples_are_discarded(tmp_path):
    async def send():
        async with mqtt.MqttDevice(Broker("127.0.0.1", broker.port)) as ring:
            await ring.send("a", [Chunk("spo2", T0, 1.0, np.float32([97]))])

    (tmp_path / "acl").write_text("topic write apneastream/b/samples\n")
    with Mosquitto(tmp_path, f"acl_file {tmp_path}/acl") as broker, pytest.raises(InputError, match="ACL"):
        asyncio.run(send())
