import asyncio
import json

import jinja2
import pytest

from replay.errors import InputError
from replay.simulator.sensors import simulate
from stream.cli.tools.publish import mqtt
from stream.core import limits
from stream.core.alerts import ALERTS
from stream.core.health import Health
from stream.core.messages import EndNight, Output
from stream.sinks import mqtt as sink
from stream.sinks.mqtt import MqttSink
from stream.sources import mqtt as source
from stream.transport.mqtt.embedded import embedded_broker
from stream.transport.mqtt.home_assistant import SENSORS
from stream.transport.mqtt.link import MqttLink
from stream.transport.mqtt.settings import MqttSettings
from tests.support import free_port
from tests.transport_support import Inbox, device, listening, record, retained, spo2_packet, subscriber, until

SAMPLES = "apneastream/a/samples"


def test_both_forms_arrive_but_nothing_retained_and_bad_payloads_disturb_nobody(broker):
    async def scenario():
        health = Health()
        async with device(broker.url) as send:
            await send(SAMPLES, spo2_packet(0, 50), retain=True)
            await send("apneastream/a/end", b"end", retain=True)
            async with listening(MqttLink(broker.url, health=health)) as inbox:
                await send("apneastream/bad/samples", b"{", bytes(2 * limits.MAX_PAYLOAD_BYTES))
                await send(SAMPLES, spo2_packet(1, 97, 96))
                await send("apneastream/b/samples/pulse", b"61", retain=True)
                await send("apneastream/b/end", b"")
                await until(lambda: EndNight("b") in inbox.messages)
        assert (inbox.values("a", "spo2"), inbox.values("b", "pulse"), len(inbox.messages)) == (
            [97, 96],
            [61],
            3,
        )
        assert health.problems == {"payload_malformed": 1, "payload_over_limit": 1}

    asyncio.run(scenario())


def test_what_was_not_acknowledged_comes_again_and_nothing_else(broker):
    async def scenario():
        async with device(broker.url) as send:
            async with listening(MqttLink(broker.url, client_id="engine"), Inbox(hold=True)) as first:
                await send(SAMPLES, *(spo2_packet(i, i) for i in range(300)))
                await until(lambda: len(first.acks) == 300)  # far past a window of 20
                for ack in first.acks[:100]:
                    ack()
            await send(SAMPLES, spo2_packet(300, 300))
            async with listening(MqttLink(broker.url, client_id="engine")) as second:
                await until(lambda: 300 in second.values("a", "spo2"))
        assert second.values("a", "spo2") == list(range(100, 301))

    asyncio.run(scenario())


@pytest.mark.parametrize("keeps_sessions", [True, False])
def test_it_comes_back_after_a_broker_restart_and_repeats_nothing(broker, keeps_sessions):
    async def scenario():
        health = Health()
        link = MqttLink(broker.url, health=health, client_id="engine")
        async with listening(link, Inbox(hold=True)) as inbox:
            async with device(broker.url) as send:
                await send(f"{SAMPLES}/spo2", b"97")
            await until(lambda: inbox.acks)
            broker.stop()
            await until(lambda: "mqtt" in health.faults)
            with pytest.raises(ConnectionError):
                await link.publish([record(1)])
            if not keeps_sessions:
                (broker.folder / "mosquitto.db").unlink()
            broker.start()
            await link.connected()
            inbox.acks[0]()  # from the old connection
            async with device(broker.url) as send:
                await send(f"{SAMPLES}/spo2", b"96")
            await until(lambda: 96 in inbox.values("a", "spo2"))
            assert inbox.values("a", "spo2") == [97, 96]
            assert retained(broker, "apneastream/status") == "online"
            assert list(health.faults) == ([] if keeps_sessions else ["mqtt_session"])

    asyncio.run(scenario())


def test_a_live_engine_waits_for_its_broker_but_a_replay_is_told(broker):
    async def scenario():
        with pytest.raises(InputError, match=r"cannot reach mqtt://127.0.0.1:\d+ .*start the broker"):
            await MqttSink(MqttLink(f"mqtt://127.0.0.1:{free_port()}")).open()
        broker.stop()
        link = MqttLink(broker.url)
        async with listening(link):
            assert not link.is_connected
            broker.start()
            await asyncio.wait_for(link.connected(), 60)

    asyncio.run(scenario())


def test_records_go_to_their_topics_in_order(broker):
    levels = {"event": "events", "epoch": "epochs", "alert": "alerts", "index": "index", "window": "windows"}
    records = [record(i, list(levels)[i % 5], "Zoë 1") for i in range(700)]

    async def scenario():
        link = MqttLink(broker.url)
        await link.open()
        async with subscriber(broker, "apneastream/+/+") as heard:
            await link.publish(records)
            await until(lambda: len(heard) == len(records))
        await link.close()
        return heard

    assert [(str(m.topic), m.qos, json.loads(m.payload)) for m in asyncio.run(scenario())] == [
        (f"apneastream/Zoë 1/{levels[r['type']]}", 1, r) for r in records
    ]
    assert json.loads(retained(broker, "apneastream/+/+")) == records[-2]
    assert retained(broker, "apneastream/status") == "offline"


def test_the_sink_keeps_the_newest_records_while_the_broker_is_down(broker, monkeypatch, caplog):
    monkeypatch.setattr(sink, "MAX_WAITING_RECORDS", 50)
    session = {"identifier": "reader", "clean_session": False}

    async def scenario():
        health = Health()
        link = MqttLink(broker.url, health=health)
        records_sink = MqttSink(link)
        async with subscriber(broker, "apneastream/a/events", **session):
            await records_sink.open()
        broker.stop()
        await until(lambda: not link.is_connected)
        await records_sink.write([Output(None, None, [record(i) for i in range(80)])])
        broker.start()
        await link.connected()
        await records_sink.close()
        async with subscriber(broker, "apneastream/a/events", **session) as heard:
            await until(lambda: len(heard) == 50)
        assert [json.loads(m.payload)["decided_at"] for m in heard] == list(range(30, 80))
        assert health.problems["mqtt_records_dropped"] == 30
        assert "30 records never reached" in caplog.text and "--state" not in caplog.text

    asyncio.run(scenario())


def test_a_backlog_waits_at_the_broker_and_loses_nothing(broker, monkeypatch):
    monkeypatch.setattr(source, "MAX_BACKLOG_BYTES", 5000)

    class Stalled(Inbox):
        async def put(self, message, ack=None):
            await until(lambda: health.problems["mqtt_backlog"])
            await super().put(message, ack)

    async def scenario():
        async with (
            listening(MqttLink(broker.url, health=health), Stalled()) as inbox,
            device(broker.url) as send,
        ):
            await send(SAMPLES, *(spo2_packet(i, i) for i in range(900)))
            await until(lambda: len(inbox.messages) == 900)
        assert inbox.values("a", "spo2") == list(range(900))

    health = Health()
    asyncio.run(scenario())


def test_a_worker_takes_only_its_own_beds(broker):
    async def scenario():
        link = MqttLink(broker.url, client_id="worker", status_topic=None, beds=["a"])
        async with listening(link) as inbox, device(broker.url) as send:
            for bed in "ba":
                await send(f"apneastream/{bed}/samples", spo2_packet(0, 90))
            await link.sync()
            await link.add_beds(["b"])
            await link.remove_beds(["a"])
            for bed in "ab":
                await send(f"apneastream/{bed}/samples", spo2_packet(1, 91))
            await link.sync()
        assert (inbox.values("a", "spo2"), inbox.values("b", "spo2")) == ([90], [91])

    asyncio.run(scenario())


def test_it_falls_back_for_a_broker_without_version_5():
    async def scenario():
        async with embedded_broker() as url, listening(MqttLink(url)) as inbox, device(url) as send:
            await send(SAMPLES, *(spo2_packet(i, i) for i in range(50)))
            await until(lambda: len(inbox.messages) == 50)
        assert inbox.values("a", "spo2") == list(range(50))

    asyncio.run(scenario())


def test_home_assistant_finds_the_bed_and_its_states(broker):
    bed = "{{ bed }} 1"
    index = record(30, "index", bed, ahi=12.5, hourly_rate=None, simulated=True)
    alert = record(40, "alert", bed, name="spo2_low", state="firing")

    async def scenario():
        link = MqttLink(broker.url, MqttSettings(home_assistant=True))
        await link.open()
        await link.publish([index, alert])
        async with subscriber(broker, "homeassistant/+/+/+/config") as heard:
            await until(lambda: len(heard) == len(SENSORS) + len(ALERTS))
        configs = {str(m.topic).split("/")[3]: json.loads(m.payload) for m in heard}
        states = [retained(broker, configs[name]["state_topic"]) for name in ("spo2_low", "rate_high")]
        await link.publish([record(50, "index", bed, ahi=12.5, final=True)])
        await link.close()
        return configs, states

    configs, states = asyncio.run(scenario())
    assert states == ["firing", "resolved"]
    assert retained(broker, configs["spo2_low"]["state_topic"]) == "None"
    newest = json.loads(retained(broker, configs["ahi"]["state_topic"]))
    shown = [
        jinja2.Template(configs[key]["value_template"]).render(value_json=newest) for key in ("ahi", "odi3")
    ]
    assert shown == ["12.5", "None"]
    assert configs["ahi"]["device"]["name"] == f"{bed} (simulated)"
    assert configs["ahi"]["unique_id"].isidentifier()


def test_a_replay_that_ends_does_not_leave_a_live_engine_offline(broker):
    async def scenario():
        async with listening(MqttLink(broker.url)), subscriber(broker, "apneastream/status") as heard:
            replay = MqttLink(broker.url)
            await replay.open()
            await replay.close()
            await until(lambda: [message.payload for message in heard[-2:]] == [b"offline", b"online"])

    asyncio.run(scenario())
    assert retained(broker, "apneastream/status") == "offline"


def test_a_device_loses_nothing_to_a_broker_restart(broker, monkeypatch):
    monkeypatch.setattr(mqtt, "SUBSCRIBER_RETURN_S", 0)
    night = simulate("a", duration_s=3000, roles=["spo2"])
    steps = []

    def restart_once(seconds):
        steps.append(seconds)
        if len(steps) == 2:
            broker.stop()
            broker.start()

    async def scenario():
        link = MqttLink(broker.url, client_id="engine")
        async with listening(link) as inbox:
            await mqtt.publish_mqtt(night, "a", link.broker, end_night=True, progress=restart_once)
            await until(lambda: EndNight("a") in inbox.messages)
        return inbox.values("a", "spo2")

    assert asyncio.run(scenario()) == next(night.slices(3000)).chunks[0].values.tolist()
