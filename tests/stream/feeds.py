"""Simulated wards, and the ends of a service that tests hold on to."""

import asyncio
import json
import re
import threading
from collections import defaultdict

import paho.mqtt.client as paho

from replay.simulator.sensors import simulate
from stream.core.messages import EndNight, Packet
from stream.engine.engine import Engine
from stream.sinks.base import Sink
from stream.sinks.store.naming import NightNames
from stream.sources.base import Source
from stream.transport.mqtt import payloads, topics
from tests.support import wait_until

START = 1_773_444_600.0


def night(bed, seconds, seed=0, roles=("spo2", "pulse"), chunk_s=5, start=START):
    """A live device's packets: they promise nothing about what is still to come."""
    recording = simulate(bed, seed, seconds, 45, roles, start=start)
    return [Packet(bed, piece.chunks, None, True) for piece in recording.slices(chunk_s) if piece.chunks]


def side_by_side(*feeds):
    """Each feed in order, spread evenly over the whole."""
    placed = [(i / len(feed), message) for feed in feeds for i, message in enumerate(feed)]
    return [message for _, message in sorted(placed, key=lambda pair: pair[0])]


def unbroken(messages, config=None, end=True):
    """What one engine with nothing around it makes of the messages."""
    engine = Engine(config, name_night=NightNames(journaled=False), raise_errors=True)
    outputs = engine.process(messages)
    outputs += engine.process([EndNight(bed) for bed in engine.beds if end])
    return by_bed(json.loads(json.dumps(record)) for output in outputs for record in output.records)


def by_bed(records):
    """Each bed's records in the order of their first coming. A repeat must equal the first."""
    first, beds = {}, defaultdict(list)
    for record in records:
        if record["id"] not in first:
            beds[record["bed"]].append(record)
        assert first.setdefault(record["id"], record) == record
    return dict(beds)


def stored(archive):
    return by_bed(record for each in archive.nights() for record in archive.records(each.bed, each.id))


async def until(condition, timeout=90):
    async with asyncio.timeout(timeout):
        while not condition():
            await asyncio.sleep(0.01)


class Script(Source):
    """Sends messages, noting which are acknowledged. With `hold` it then stays open, as a broker does."""

    def __init__(self, messages, live=True, hold=False):
        self.live = live
        self.messages = list(messages)
        self.acknowledged = []
        self.on_ack = lambda number: None
        self._hold = hold

    async def run(self, inbox):
        for number, message in enumerate(self.messages):
            await inbox.put(message, lambda n=number: (self.on_ack(n), self.acknowledged.append(n)))
            await asyncio.sleep(0)
        if self._hold:
            await asyncio.Future()

    def done(self):
        return len(self.acknowledged) == len(self.messages)


class Collector(Sink):
    name = "collector"

    def __init__(self):
        self.records = []
        self.resumed = {}

    def resume(self, night, records):
        self.resumed[night.bed] = records

    async def write(self, outputs):
        self.records += [record for output in outputs for record in output.records]


async def crash(running):
    """End a service as a kill would: with no last commit, no snapshot and no final index."""
    running.cancel()
    await asyncio.gather(running, return_exceptions=True)


class Bedside:
    """The devices and a listener on a real broker. Both keep their session over its restarts."""

    def __init__(self, broker):
        self.records = []
        self.statuses = []
        self._sent, self._taken = 0, []
        subscribed = threading.Event()
        self._client = paho.Client(paho.CallbackAPIVersion.VERSION2, "bedside", clean_session=False)
        self._client.reconnect_delay_set(0.05, 0.05)
        self._client.on_message = self._hear
        self._client.on_publish = lambda _client, _data, number, *_: self._taken.append(number)
        self._client.on_subscribe = lambda *_: subscribed.set()
        self._client.connect("127.0.0.1", broker.port)
        levels = topics.RECORD_LEVELS.values()
        self._client.subscribe([(topics.STATUS, 1), *((f"{topics.ROOT}/+/{level}", 1) for level in levels)])
        self._client.loop_start()
        assert subscribed.wait(60)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._client.disconnect()
        self._client.loop_stop()

    def _hear(self, _client, _data, message):
        if message.topic == topics.STATUS:
            self.statuses.append(message.payload.decode())
        else:
            self.records.append(json.loads(message.payload))

    def send(self, messages, wait=True):
        """With `wait`, returns once the broker has them all."""
        for message in messages:
            if isinstance(message, EndNight):
                topic, payload = topics.end_topic(message.bed), b""
            else:
                topic, payload = (
                    topics.samples_topic(message.bed),
                    payloads.write_binary(message.chunks, True),
                )
            self.publish(topic, payload)
        if wait:
            wait_until(lambda: len(self._taken) >= self._sent, what="the broker to take the samples")

    def publish(self, topic, payload):
        self._sent += 1
        self._client.publish(topic, payload, qos=1)

    def wait_online(self, seen=0, timeout=180):
        """Wait for an `online` after the first `seen` statuses."""
        wait_until(lambda: self.statuses[seen:][-1:] == ["online"], timeout, "the engine to come online")

    def wait_for(self, expected, timeout=120):
        ids = {record["id"] for records in expected.values() for record in records}
        try:
            wait_until(lambda: ids <= {record["id"] for record in list(self.records)}, timeout)
        except AssertionError:
            missing = sorted(ids - {record["id"] for record in self.records})
            raise AssertionError(f"{len(missing)} of {len(ids)} records never came: {missing[:5]}") from None


def logged(path, pattern):
    return re.findall(pattern, path.read_text())
