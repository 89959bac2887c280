"""Stand-ins for the engine and for a subscriber, for tests against real brokers and outlets."""

import asyncio
import json
import subprocess
from collections import UserList
from contextlib import asynccontextmanager

import aiomqtt
import numpy as np

from stream.core.messages import Packet
from stream.sources.mqtt import MqttSource
from stream.transport.mqtt.connection import Connection
from stream.transport.mqtt.settings import Broker, MqttSettings
from stream.transport.mqtt.wire import Outgoing

T0 = 1_773_444_600.0


class Inbox:
    """Keeps what a source puts. With `hold`, acknowledgements wait in `acks`."""

    def __init__(self, hold=False):
        self.messages, self.acks, self.hold, self.puts = [], [], hold, 0

    async def put(self, message, ack=None):
        self.puts += 1
        if message is not None:
            self.messages.append(message)
        if ack is not None:
            self.acks.append(ack) if self.hold else ack()

    def chunks(self, bed, role):
        packets = [m for m in self.messages if isinstance(m, Packet) and m.bed == bed]
        return [chunk for packet in packets for chunk in packet.chunks if chunk.role == role]

    def values(self, bed, role):
        return np.concatenate([[], *(chunk.values for chunk in self.chunks(bed, role))]).tolist()


async def until(condition, timeout=90):
    async with asyncio.timeout(timeout):
        while not condition():
            await asyncio.sleep(0.02)


@asynccontextmanager
async def running(source, inbox=None):
    inbox = inbox or Inbox()
    task = asyncio.create_task(source.run(inbox))
    try:
        yield inbox
    finally:
        task.cancel()
        await asyncio.wait([task])
        if not task.cancelled():
            task.result()


@asynccontextmanager
async def listening(link, inbox=None):
    source = MqttSource(link)
    await link.open()
    try:
        async with running(source, inbox) as inbox:
            yield inbox
    finally:
        await link.close()


@asynccontextmanager
async def device(url, settings=None):
    """Yields `await send(topic, *payloads, retain=False)`."""
    connection = Connection(Broker.at(url, settings or MqttSettings()), "test-device")
    await connection.open()

    async def send(topic, *payloads, retain=False):
        await connection.publish([Outgoing(topic, payload, retain) for payload in payloads])

    try:
        yield send
    finally:
        await connection.close()


def spo2_packet(second, *values):
    return json.dumps({"t": T0 + second, "channels": {"spo2": {"rate": 1, "values": values}}}).encode()


def events_of(records, bed=None):
    """Events without the fields that name their bed."""
    return [
        {key: value for key, value in record.items() if key not in ("bed", "night", "id")}
        for record in records
        if record["type"] == "event" and bed in (None, record["bed"])
    ]


def record(number, type="event", bed="a", **fields):
    return {"type": type, "bed": bed, "id": str(number), "decided_at": number, **fields}


@asynccontextmanager
async def subscriber(broker, topic, **options):
    """Messages as a stock client receives them. The client itself is their `client`."""
    heard = UserList()

    async def listen():
        async for message in client.messages:
            heard.append(message)

    async with aiomqtt.Client("127.0.0.1", broker.port, **options) as client:
        heard.client = client
        await client.subscribe(topic, qos=1)
        task = asyncio.create_task(listen())
        yield heard
        task.cancel()


def retained(broker, topic):
    command = [
        "mosquitto_sub",
        "-h",
        "127.0.0.1",
        "-p",
        str(broker.port),
        "-t",
        topic,
        "-C",
        "1",
        "-W",
        "240",
    ]
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout.strip()


class Notes(dict):
    """The store's notes, in memory."""

    async def read_note(self, key):
        return self.get(key)

    async def write_note(self, key, text):
        self[key] = text
