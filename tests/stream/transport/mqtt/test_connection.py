"""What MQTT 5 lets a broker ask of a client, with a scripted broker, since Mosquitto asks little."""

import asyncio

import pytest

from stream.transport.mqtt import wire
from stream.transport.mqtt.connection import Connection
from stream.transport.mqtt.settings import Broker
from stream.transport.mqtt.wire import Outgoing


async def read_packet(reader):
    kind, length = await reader.readexactly(2)
    return kind, await reader.readexactly(length)


def talk(properties, client, broker):
    """Runs `client(connection)` beside `broker(reader, writer)`. Returns the payloads that came."""
    heard = []

    async def main():
        accepted = asyncio.Queue()
        async with await asyncio.start_server(lambda *ends: accepted.put_nowait(ends), "127.0.0.1") as server:
            address = Broker("127.0.0.1", server.sockets[0].getsockname()[1])
            connection = Connection(address, "c", version_5=True, receive=lambda _, some: heard.extend(some))
            opening = asyncio.create_task(connection.open())
            reader, writer = await accepted.get()
            await read_packet(reader)
            writer.write(wire.packet(wire.CONNACK, bytes((0, 0, len(properties))) + properties))
            await opening
            async with asyncio.timeout(60):
                await asyncio.gather(client(connection), broker(reader, writer))
            connection.abort()
            writer.close()

    asyncio.run(main())
    return [delivery.payload for delivery in heard]


def test_a_disconnect_gives_its_reason_and_costs_no_message_that_came_with_it():
    async def client(connection):
        with pytest.raises(ConnectionError, match="server shutting down"):
            await connection.publish([Outgoing("t", b"")])

    async def broker(reader, writer):
        await read_packet(reader)
        writer.write(
            wire.publish_packet(Outgoing("t", b"61"), 0, True) + wire.packet(wire.DISCONNECT, b"\x8b")
        )

    assert talk(b"", client, broker) == [b"61"]


def test_the_refusal_of_a_cancelled_publish_is_not_given_to_the_next():
    async def client(connection):
        first = asyncio.create_task(connection.publish([Outgoing("forbidden", b"")]))
        await asyncio.sleep(0)
        first.cancel()
        assert await connection.publish([Outgoing("t", b"")]) == []

    async def broker(reader, writer):
        for _ in range(2):
            await read_packet(reader)
        writer.write(wire.packet(wire.PUBACK, b"\0\1\x87") + wire.puback_packets([2]))

    talk(b"", client, broker)


def test_the_brokers_window_and_keep_alive_are_obeyed_and_an_id_in_use_is_not_given_again():
    count = 2**16 + 1

    async def client(connection):
        refused = await connection.publish([Outgoing("t", b"")] * count)
        assert refused == [(Outgoing("t", b""), 0x97)]

    async def broker(reader, writer):
        async def take(number):
            ids = []
            while len(ids) < number:
                kind, body = await read_packet(reader)
                if kind & 0xF0 == wire.PUBLISH:
                    ids.append(int.from_bytes(body[3:5]))
            return ids

        kept, *ids = await take(4096)
        assert await read_packet(reader) == (wire.PINGREQ[0], b"")
        left = count - 4096
        while ids:
            writer.write(wire.puback_packets(ids))
            ids = await take(min(left, len(ids)))
            left -= len(ids)
            assert kept not in ids and 0 not in ids
        writer.write(wire.packet(wire.PUBACK, kept.to_bytes(2) + b"\x97"))

    talk(b"\x21\x10\x00" + b"\x13\x00\x02", client, broker)  # A window of 4,096, and a keep-alive of 2 s.
