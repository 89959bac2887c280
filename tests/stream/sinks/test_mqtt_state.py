"""`apneastream/<bed>/state`, as a subscriber who comes late finds it."""

import asyncio
import json
from contextlib import asynccontextmanager

from stream.core.frame import Frame
from stream.core.messages import Night, Output, Silence
from stream.runtime.app import build_service
from stream.sinks.mqtt_state import StateSink
from stream.sinks.store.archive import Archive
from stream.transport.mqtt.link import MqttLink
from tests.stream.feeds import Script
from tests.stream.sinks.store.folders import RULES_ONLY, oxygen
from tests.support import APNEASTREAM, wait_until
from tests.transport_support import T0, device, listening, retained, spo2_packet, until

NIGHT = Night("a", "first", T0, "adult", False)


def alert(name, state, at):
    return {"type": "alert", "id": f"{name}/{state}/{at}", "name": name, "state": state, "decided_at": at}


def output(*records, night=NIGHT, final=False):
    frame = Frame(0, 100, {})
    frame.final = final
    return [Output(night, frame, list(records))]


def state_of(broker):
    state = json.loads(retained(broker, "apneastream/a/state"))
    names = ([alert["name"] for alert in state[key]] for key in ("alerts", "unresolved"))
    return state["night_ended"], *names


async def becomes(broker, *expected):
    async with asyncio.timeout(90):
        while await asyncio.to_thread(state_of, broker) != expected:
            await asyncio.sleep(0.05)


@asynccontextmanager
async def engine(broker, resumed=None, client_id="engine"):
    link = MqttLink(broker.url, client_id=client_id)
    sink = StateSink(link)
    await sink.open()
    if resumed is not None:
        sink.resume(NIGHT, resumed)
    async with listening(link):
        yield sink, link
    await sink.close()


def test_it_follows_alerts_and_nights_and_a_broker_that_forgot(broker):
    async def scenario():
        async with engine(broker) as (sink, link):
            await sink.write(output())
            await becomes(broker, False, [], [])
            await sink.write(output(alert("rate_high", "firing", 1), alert("spo2_low", "firing", 2)))
            await becomes(broker, False, ["spo2_low", "rate_high"], [])
            for records, names in ([alert("spo2_low", "resolved", 3)], ["rate_high"]), ([], ["rate_high"]):
                broker.stop()
                (broker.folder / "mosquitto.db").unlink()
                await until(lambda: not link.is_connected)
                await sink.write(output(*records))
                broker.start()
                await becomes(broker, False, names, [])
            await sink.write(output(final=True))
            await becomes(broker, True, [], ["rate_high"])
            await sink.write(output())  # The device is back, and the night goes on.
            await becomes(broker, False, ["rate_high"], [])
            await sink.write(output(final=True) + output(night=NIGHT._replace(id="second")))
            await becomes(broker, False, [], [])

    asyncio.run(scenario())


def test_it_is_right_after_each_kind_of_restart(broker):
    history = [
        alert("spo2_low", "firing", 1),
        alert("spo2_low", "resolved", 2),
        alert("signal_lost", "firing", 3),
    ]

    async def scenario():
        async with engine(broker, history) as (sink, _):
            await sink.write(output(history[0]))  # scored again from the journal
            await becomes(broker, False, ["signal_lost"], [])
        async with engine(broker, client_id="another worker") as (_, link):
            await link.sync()
            await link.sync()
        replay = MqttLink(broker.url, client_id="engine")  # with the engine's config file
        replay_sink = StateSink(replay, live=False)
        await replay_sink.open()
        await replay.open()
        recording = NIGHT._replace(id="recorded")
        for night in recording, recording._replace(bed="b"):  # Only the first is a live bed's name.
            await replay_sink.write(output(history[0], night=night) + output(night=night, final=True))
        await replay.close()
        await replay_sink.close()
        assert state_of(broker) == (False, ["signal_lost"], [])
        assert json.loads(retained(broker, "apneastream/b/state"))["unresolved"]
        async with engine(broker) as (sink, _):  # The night ended, and the broker was never told.
            await becomes(broker, True, [], ["signal_lost"])
        async with engine(broker) as (sink, _):
            await sink.write(output())
            await becomes(broker, False, ["signal_lost"], [])

    asyncio.run(scenario())


def test_a_bed_that_is_awaited_after_a_clean_stop_is_retained_until_it_is_dismissed(broker, tmp_path):
    @asynccontextmanager
    async def run(messages):
        service = build_service(
            RULES_ONLY,
            [Script(messages, hold=True)],
            mqtt=broker.url,
            mqtt_samples=True,
            state=tmp_path / "s",
        )
        running = asyncio.create_task(service.run())
        yield service
        service.stop()
        await running

    async def scenario():
        async with run(oxygen("a", (96, 100), (86, 200))):
            await becomes(broker, False, ["spo2_low"], [])
        assert state_of(broker) == (True, [], ["spo2_low"])
        async with run([]) as service:
            await becomes(broker, False, ["spo2_low"], [])
            await service.inbox.put(Silence("a", 90.0))
            await becomes(broker, False, lost := ["spo2_lost", "spo2_low", "signal_lost"], [])
            (archive := Archive(tmp_path / "s")).request_end("a", archive.nights()[0].id)
            await becomes(broker, True, [], lost)

    asyncio.run(scenario())


def test_a_low_oxygen_alert_is_retained_through_a_kill_of_the_engine_and_the_broker(broker, spawn, tmp_path):
    def start():
        return spawn(*APNEASTREAM, "run", "--mqtt", broker.url, "--state", tmp_path / "state")

    async def send(*messages):
        async with device(broker.url) as publish:
            for topic, payload in messages:
                await publish(f"apneastream/a/{topic}", payload)

    first = start()
    assert retained(broker, "apneastream/status") == "online"
    values = [96, 97] * 30 + list(range(96, 85, -1)) + [85, 86] * 60
    asyncio.run(send(("samples", spo2_packet(0, *values))))
    wait_until(lambda: "spo2_low" in state_of(broker)[1])
    first.kill()
    first.wait()
    broker.stop()
    (broker.folder / "mosquitto.db").unlink()
    broker.start()
    start()
    assert "spo2_low" in state_of(broker)[1]
    assert "has lost our session" in retained(broker, "apneastream/status/session/lost")
    asyncio.run(send(("end", b"")))
    wait_until(lambda: state_of(broker)[0])
    assert state_of(broker)[1] == [] and "spo2_low" in state_of(broker)[2]
