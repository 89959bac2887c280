"""A real broker, discovery and engine, without Ray, so that the worker can die at each step in turn."""

import asyncio
from itertools import islice

import pytest

from stream.core.health import Health
from stream.core.messages import EndNight
from stream.engine.config import Config
from stream.runtime.app import wire
from stream.runtime.cluster.discovery import BedDiscovery
from stream.runtime.cluster.handover import Handover, take_back
from stream.runtime.cluster.handover_source import HandoverSource
from stream.sinks.store.archive import Archive
from stream.sinks.store.database import Database
from stream.sinks.store.store import Store
from stream.transport.mqtt.link import MqttLink
from tests.stream.feeds import START, Bedside, crash, night, stored, unbroken, until
from tests.support import Mosquitto, find_program

CONFIG = Config({"alerts": {"silent_s": 3600}, "service": {"shed_lag_s": 3600}})
END = EndNight("new")


def short_night(number):
    return [*night("new", 40, number, ("spo2",), 10, START + 1000 * number), END]


class Ward:
    """One worker, and the coordinator's part in its starts."""

    def __init__(self, broker, bedside, folder):
        self.health = Health()
        self.discovery = BedDiscovery(broker.url, CONFIG.section("mqtt"), self.health, "ward", ["old"])
        self.sent = []
        self._broker, self._bedside, self._folder = broker, bedside, folder

    async def start(self, own, arriving=()):
        self.store = Store(Database(self._folder), CONFIG.section("state"), self.health, durable=True)
        self.link = MqttLink(self._broker.url, None, self.health, client_id="ward-0", beds=own)
        self.source = HandoverSource(self.link, self.store, arriving)
        self.service = wire(CONFIG, [self.source], self.health, self.store, self.link)
        self.running = asyncio.create_task(self.service.run(signals=False))
        await until(self.service.ready.is_set)
        await asyncio.sleep(0)

    async def die(self):
        self.link._abort()
        await crash(self.running)

    async def call(self, method, *arguments):
        busy = [self.service.engine.beds] if method == "pause_idle" else []
        return await getattr(self.source, method)(*arguments, *busy)

    async def send(self, messages):
        messages = list(messages)
        self.sent += messages
        await asyncio.to_thread(self._bedside.send, messages)

    async def finish(self):
        await self.link.sync()
        self.service.stop()
        await self.running
        return stored(Archive(self._folder))


@pytest.fixture
def play(tmp_path):
    if not find_program("mosquitto"):
        pytest.skip("needs Mosquitto")

    async def main(scene):
        ward = Ward(broker, bedside, tmp_path / "state")
        discovering = asyncio.create_task(ward.discovery.run())
        await until(ward.discovery.connected.is_set)
        await ward.start(["old"])
        async with asyncio.timeout(180):
            await scene(ward)
        await crash(discovering)
        assert ward.health.problems.keys() <= {"mqtt_connection"}

    with Mosquitto(tmp_path / "broker", "max_queued_messages 100000") as broker, Bedside(broker) as bedside:
        yield lambda scene: asyncio.run(main(scene))


@pytest.mark.parametrize(
    "death", [None, "before subscribe", "after subscribe", "before admit", "within admit", "after admit"]
)
def test_a_new_bed_loses_and_repeats_nothing_wherever_its_worker_dies(play, death):
    # Every piece spans the end of a night, past which the engine itself would not know a repeat.
    new = (message for number in range(20) for message in short_night(number))
    old = iter(night("old", 400, chunk_s=10))

    async def scene(ward):
        async def go_on():
            await ward.send([*islice(new, 5), next(old)])

        async def die_once_part_is_stored(arguments):
            put, count = ward.service.inbox.put, iter(range(4))
            part_stored = asyncio.Event()

            async def put_a_few(message, ack=None):
                if next(count, None) is None:
                    await put(None, part_stored.set)
                    await asyncio.Future()
                await put(message, ack)

            ward.service.inbox.put = put_a_few
            admitting = asyncio.create_task(ward.call("admit", *arguments))
            await part_stored.wait()
            await crash(admitting)

        async def ask(method, *arguments):
            nonlocal death
            if death == f"within {method}":
                await die_once_part_is_stored(arguments)
            elif death != f"before {method}":
                answer = await ward.call(method, *arguments)
                await go_on()
                if death != f"after {method}":
                    return answer
            death = None
            await ward.die()
            await go_on()
            return None

        await ward.send(islice(new, 2))
        await go_on()
        handover = Handover(["new"], [])
        while not await handover.attempt(ward.discovery, ask):
            await ward.start(["old", "new"], handover.beds)
            await go_on()
        assert death is None and await ward.discovery.sync() and not ward.discovery.held
        assert await ward.finish() == unbroken(ward.sent)

    play(scene)


def test_a_repeated_handover_does_not_take_a_new_end_of_night_for_an_old_one(play):
    async def scene(ward):
        handover, second = Handover(["new"], []), short_night(1)
        await ward.send([*short_night(0), *second[:2]])
        assert await handover.attempt(ward.discovery, ward.call)
        await ward.send(second[2:-1])
        assert await ward.source._catch_up()
        await ward.die()  # As if its answer had never arrived.
        await ward.send([END, *short_night(2)])
        await ward.start(["old", "new"], handover.beds)
        assert await handover.attempt(ward.discovery, ward.call)
        assert await ward.finish() == unbroken(ward.sent)

    play(scene)


def test_a_night_that_only_discovery_heard_can_be_sent_again(play):
    async def scene(ward):
        await ward.send(short_night(0))
        assert await Handover(["new"], []).attempt(ward.discovery, ward.call)
        await ward.send(short_night(0))
        assert await ward.finish() == unbroken(ward.sent)

    play(scene)


@pytest.mark.parametrize("death", [None, "pause_idle", "release"])
def test_a_night_that_begins_as_its_bed_is_taken_back_is_with_the_worker_or_discovery(play, death):
    packets = night("old", 60, chunk_s=10)

    async def scene(ward):
        async def ask(method, *arguments):
            if method == "release":
                await ward.send(packets[:3])
                await ward.link.sync()
            answer = await ward.call(method, *arguments)
            if method != death:
                return answer
            await ward.send(packets[len(ward.sent) : 4])
            await ward.die()
            return None

        gone = await take_back(["old"], ward.discovery, ask)
        assert gone == ([] if death == "pause_idle" else ["old"])
        if death:
            await ward.start([] if gone else ["old"])
        await ward.send(packets[len(ward.sent) :])
        assert await ward.discovery.sync()
        early = ward.discovery.take(["old"])
        assert (await ward.finish(), unbroken(early)) == (
            ({}, unbroken(packets)) if gone else (unbroken(packets), {})
        )

    play(scene)


def test_a_bed_is_not_taken_back_while_its_night_waits_deep_in_the_brokers_queue(play, monkeypatch):
    # A narrow window, so that a short queue is many windows deep.
    monkeypatch.setattr("stream.transport.mqtt.connection.RECEIVE_MAXIMUM", 16)
    monkeypatch.setattr("stream.runtime.cluster.handover_source.CAUGHT_UP_MESSAGES", 8)

    async def scene(ward):
        await ward.die()
        await ward.send([EndNight("old")] * 200 + night("old", 60, chunk_s=10))
        await ward.start(["old"])
        assert await take_back(["old"], ward.discovery, ward.call) == []
        await until(lambda: "old" in ward.service.engine.beds)
        await ward.die()

    play(scene)
