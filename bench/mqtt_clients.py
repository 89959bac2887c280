"""CPU time to receive and acknowledge one packet: paho's public interface, and our own client.

    python -m bench.mqtt_clients PORT

PORT is that of a Mosquitto on 127.0.0.1. Packets come as from a full ward, and are not parsed.
"""

import asyncio
import multiprocessing
import select
import sys
import time
from typing import Any

from paho.mqtt.client import Client, MQTTv5
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from stream.sources.mqtt import GATHER_S, MqttSource
from stream.transport.mqtt.connection import RECEIVE_MAXIMUM, Connection
from stream.transport.mqtt.link import MqttLink
from stream.transport.mqtt.settings import Broker
from stream.transport.mqtt.wire import Outgoing

BEDS, SECONDS, PACKET_BYTES, BURST = 2500, 4, 748, 25
PACKETS = BEDS * SECONDS


def send(port: int) -> None:
    async def ward() -> None:
        connection = Connection(Broker("127.0.0.1", port), "bench-ward")
        await connection.open()
        began = time.monotonic()
        for first in range(0, PACKETS, BURST):
            await asyncio.sleep(began + first / BEDS - time.monotonic())
            beds = (n % BEDS for n in range(first, first + BURST))
            await connection.publish(
                [Outgoing(f"apneastream/{n}/samples", bytes(PACKET_BYTES)) for n in beds]
            )
        await connection.close()

    asyncio.run(ward())


def start_sending(port: int) -> float:
    multiprocessing.get_context("spawn").Process(target=send, args=(port,)).start()
    return time.process_time()


def paho(port: int) -> float:
    """At its cheapest: no event loop, and packets left to gather, then read and acknowledged in a run."""
    client = Client(CallbackAPIVersion.VERSION2, protocol=MQTTv5, manual_ack=True)
    heard: list[Any] = []
    client.on_message = lambda _client, _data, message: heard.append((message.topic, message.mid))
    properties = Properties(PacketTypes.CONNECT)
    properties.ReceiveMaximum = RECEIVE_MAXIMUM
    client.connect("127.0.0.1", port, properties=properties)
    client.subscribe("apneastream/+/samples", 1)
    sock: Any = client.socket()
    began, done = start_sending(port), 0
    while done < PACKETS:
        time.sleep(GATHER_S)
        select.select([sock], [], [])
        before = -1
        while len(heard) > before:
            before = len(heard)
            client.loop_read()
        for _, packet_id in heard:
            client.ack(packet_id, 1)
        done += len(heard)
        heard.clear()
    spent = time.process_time() - began
    client.disconnect()
    return spent


async def ours(port: int) -> float:
    """The engine's whole path: the event loop, framing, receipts and acknowledgements."""
    finished = asyncio.Event()

    class Counter:
        count = 0

        async def put(self, message: Any, ack: Any = None) -> None:
            ack()
            self.count += 1
            if self.count == PACKETS:
                finished.set()

    link: Any = MqttLink(f"mqtt://127.0.0.1:{port}", status_topic=None)
    link.router.read = lambda *_: []
    source = MqttSource(link)
    await link.open()
    running = asyncio.create_task(source.run(Counter()))
    began = start_sending(port)
    await finished.wait()
    spent = time.process_time() - began
    running.cancel()
    await link.close()
    return spent


if __name__ == "__main__":
    broker_port = int(sys.argv[1])
    print(f"paho         {paho(broker_port) / PACKETS * 1e6:5.1f} us a packet")
    print(f"apneastream  {asyncio.run(ours(broker_port)) / PACKETS * 1e6:5.1f} us a packet")
