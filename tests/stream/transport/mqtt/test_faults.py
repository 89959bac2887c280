"""A broker that does not do what the delivery promise needs is named as such, by the link and by `doctor`."""

import asyncio
import json
import signal
import time

import pytest

from stream.cli.tools import doctor
from stream.core.health import Health
from stream.runtime.app import build_service
from stream.transport.mqtt import handshake, link, publisher, session
from stream.transport.mqtt.link import MqttLink
from stream.transport.mqtt.settings import Broker, MqttSettings
from tests.stream.sinks.store.folders import RULES_ONLY
from tests.support import Mosquitto
from tests.transport_support import Notes, device, listening, record, spo2_packet, subscriber, until

VERSIONS = pytest.mark.parametrize("version", ["auto", "3.1.1"])
ALL = "topic readwrite #\n"


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    monkeypatch.setattr(link, "CHECK_EVERY_S", 0.05)
    monkeypatch.setattr(publisher, "ECHO_WITHIN_S", 0.2)


def problems(broker, version="auto"):
    findings = doctor.broker(Broker.at(broker.url, MqttSettings(version=version)))
    return {finding.subject: finding.text for finding in findings if not finding.ok}


def with_acl(folder, rules):
    (folder / "acl").write_text(rules)
    return Mosquitto(folder, f"acl_file {folder}/acl")


@VERSIONS
def test_a_good_broker_has_no_fault(broker, version):
    async def scenario():
        engine = MqttLink(broker.url, MqttSettings(version=version, home_assistant=True), client_id="engine")
        async with listening(engine):
            await engine.publish([record(n, kind) for n, kind in enumerate(("event", "index", "own"))])
            await asyncio.sleep(0.5)
        return engine.health

    health = asyncio.run(scenario())
    assert (health.faults, health.problems, problems(broker, version)) == ({}, {}, {})


@VERSIONS
def test_doctor_disturbs_no_engine_and_leaves_nothing_behind(broker, version):
    async def scenario():
        engine = MqttLink(broker.url, MqttSettings(version=version), client_id="engine")
        async with listening(engine) as inbox:
            assert await asyncio.to_thread(problems, broker, version) == {}
            await engine.sync()
            kept = {(each.topic, each.payload) for each in await engine.retained("#")}
        assert (kept, inbox.messages, engine.health.problems) == (
            {(b"apneastream/status", b"online")},
            [],
            {},
        )

    asyncio.run(scenario())


@VERSIONS
@pytest.mark.parametrize("rules", ["topic read #\n", f"topic deny apneastream/+/alerts\n{ALL}"])
def test_discarded_records_are_a_fault_until_the_acl_is_mended(tmp_path, caplog, version, rules):
    alerts = [record(n, "alert") for n in range(4)]

    async def scenario():
        engine = MqttLink(broker.url, MqttSettings(version=version), client_id="engine")
        faults = engine.health.faults
        async with listening(engine), subscriber(broker, "apneastream/a/alerts") as heard:
            await engine.publish(alerts[:2])
            await engine.publish(alerts[2:3])
            await until(lambda: "apneastream/a/alerts" in faults.get("mqtt_discards", ""))
            assert "discards our records" in (await asyncio.to_thread(problems, broker, version))["records"]
            (tmp_path / "acl").write_text(ALL)
            broker.process.send_signal(signal.SIGHUP)
            await until(lambda: "Reloading" in (tmp_path / "mosquitto.log").read_text())
            await engine.publish(alerts[3:])
            await until(lambda: not faults and heard and json.loads(heard[-1].payload) == alerts[-1])
        return [json.loads(message.payload) for message in heard]

    with with_acl(tmp_path, rules) as broker:
        # Only MQTT 5 says which were discarded, so that they can be sent again.
        assert asyncio.run(scenario()) == (alerts if version == "auto" else alerts[3:])
    assert "discards our records" in caplog.text


def test_doctor_asks_an_engine_that_has_its_accounts_only_connection(tmp_path, monkeypatch):
    async def slowly(self, connection):
        await connection.lost.wait()
        await connection.round_trip()

    async def findings(*state):
        found = await asyncio.to_thread(list, doctor.broker(Broker.at(url, MqttSettings()), *state))
        return [finding.text for finding in found if not finding.ok]

    async def scenario():
        service = build_service(RULES_ONLY, [], mqtt=url, mqtt_samples=True, state=tmp_path / "state")
        running = asyncio.create_task(service.run())
        await service.ready.wait()
        async with asyncio.timeout(90):
            while not (found := await findings(tmp_path / "state")):
                await asyncio.sleep(0.05)
        assert found == [service.health.faults["mqtt_discards"]]
        assert not service.health.problems["mqtt_connection"]
        with monkeypatch.context() as patch:
            patch.setattr(publisher.Publisher, "finish", slowly)
            assert "Give doctor that engine's --state" in (await findings())[0]
        service.stop()
        await running

    (tmp_path / "acl").write_text("user engine\ntopic read #\n")
    with Mosquitto(tmp_path, f"acl_file {tmp_path}/acl\nuse_username_as_clientid true") as broker:
        url = broker.url.replace("//", "//engine@")
        asyncio.run(scenario())


def test_a_forbidden_topic_does_not_hold_up_alerts(tmp_path, monkeypatch):
    monkeypatch.setattr(publisher, "MAX_SET_ASIDE", 30)

    async def scenario():
        replay = MqttLink(broker.url)
        await replay.open()
        async with subscriber(broker, "apneastream/a/alerts") as heard:
            await replay.publish([*(record(n, "epoch") for n in range(100)), record(100, "alert")])
            await until(lambda: heard)
        assert replay.health.problems["mqtt_records_dropped"] == 70
        await replay.close()
        assert replay.health.problems["mqtt_records_dropped"] == 100

    with with_acl(tmp_path, f"topic deny apneastream/+/epochs\n{ALL}") as broker:
        asyncio.run(scenario())


def test_refused_records_outlast_a_restart_and_go_out_once(tmp_path):
    notes = Notes()

    async def run_once(*records):
        engine = MqttLink(broker.url, client_id="engine")
        engine.notes = notes
        async with subscriber(broker, "apneastream/a/alerts") as heard:
            async with listening(engine):
                await engine.publish(records)
            await heard.client.unsubscribe("nothing")
            await asyncio.sleep(0.05)
        return [json.loads(message.payload)["decided_at"] for message in heard]

    with with_acl(tmp_path, "topic read #\n") as broker:
        assert asyncio.run(run_once(record(1, "alert"), record(2, "alert"))) == []
    with with_acl(tmp_path, ALL) as broker:
        assert asyncio.run(run_once(record(3, "alert"))) == [1, 2, 3]
        assert asyncio.run(run_once(record(4, "alert"))) == [4]


def test_a_record_too_large_for_the_broker_is_named_and_the_next_goes_out(tmp_path):
    async def scenario():
        engine = MqttLink(broker.url)
        async with listening(engine), subscriber(broker, "apneastream/a/events") as heard:
            await engine.publish([record(1, note="x" * 2000), record(2)])
            await until(lambda: heard)
        assert json.loads(heard[0].payload) == record(2)
        assert "max_packet_size" in engine.health.faults["mqtt_discards"]

    with Mosquitto(tmp_path, "max_packet_size 1000") as broker:
        asyncio.run(scenario())


@VERSIONS
@pytest.mark.parametrize(
    ("config", "lacks"),
    [
        ("retain_available false", {"mqtt_retain": "retain"}),
        ("max_qos 0", {"mqtt_qos": "QoS 1"}),
        ("max_qos 0\nretain_available false", {"mqtt_retain": "retain", "mqtt_qos": "QoS 1"}),
    ],
)
def test_no_retain_or_qos_1_is_a_fault_by_name_and_scoring_goes_on(tmp_path, caplog, version, config, lacks):
    async def scenario():
        engine = MqttLink(broker.url, MqttSettings(version=version), client_id="engine")
        async with listening(engine) as inbox, subscriber(broker, "apneastream/a/index") as heard:
            await engine.publish([record(1, "index")])
            await heard.client.publish("apneastream/a/samples", spo2_packet(0, 97))
            await until(lambda: heard and inbox.messages)
        return engine.health.faults

    with Mosquitto(tmp_path, config) as broker:
        faults, found = asyncio.run(scenario()), problems(broker, version)
    assert (set(faults), set(found)) == (set(lacks), set(lacks.values()))
    for name, word in lacks.items():
        assert all(f"refuses {word}" in text for text in (faults[name], found[word], caplog.text))


@VERSIONS
def test_a_session_lost_while_the_engine_was_away(broker, caplog, monkeypatch, version):
    notes = Notes()

    async def run_once(then=None):
        engine = MqttLink(broker.url, MqttSettings(version=version), client_id="engine")
        engine.notes = notes
        async with listening(engine):
            faults = set(engine.health.faults)
            if then:
                await then(engine.health)
        return faults

    def restart(forgetting):
        broker.stop()
        if forgetting:
            (broker.folder / "mosquitto.db").unlink()
        broker.start()

    async def wait_it_out(health):
        assert "has lost our session" in (await asyncio.to_thread(problems, broker))["session"]
        monkeypatch.setattr(session, "LOSS_SHOWN_S", 0)
        await until(lambda: not health.faults)

    assert asyncio.run(run_once()) == set()
    restart(forgetting=False)
    assert asyncio.run(run_once()) == set()
    restart(forgetting=True)
    assert asyncio.run(run_once(wait_it_out)) == {"mqtt_session"}
    assert "has lost our session" in caplog.text

    # After a longer absence than we asked the broker to wait, nothing was owed.
    restart(forgetting=True)
    notes[session.NOTE_KEY] = json.dumps(json.loads(notes[session.NOTE_KEY]) | {"kept_until": time.time()})
    assert asyncio.run(run_once()) == set()


def test_a_broker_that_stops_answering_is_given_up_and_found_again(broker, monkeypatch):
    monkeypatch.setattr(handshake, "KEEPALIVE_S", 1)

    async def scenario():
        health = Health()
        async with listening(MqttLink(broker.url, health=health)) as inbox:
            broker.process.send_signal(signal.SIGSTOP)
            try:
                await until(lambda: "stopped answering" in health.faults.get("mqtt", ""))
            finally:
                monkeypatch.undo()
                broker.process.send_signal(signal.SIGCONT)
            async with device(broker.url) as send:
                await send("apneastream/a/samples", spo2_packet(0, 97))
            await until(lambda: inbox.messages and "mqtt" not in health.faults)

    asyncio.run(scenario())
