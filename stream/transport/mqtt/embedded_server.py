"""amqtt's broker behind a login check of our own.

amqtt looks at a login only after it has let the newcomer take over a session of the same id, and it meets
MQTT 5 with silence. So it is handed only those clients whose CONNECT has passed here.
"""

import asyncio
import contextlib
import hmac

from amqtt.adapters import StreamReaderAdapter, StreamWriterAdapter
from amqtt.broker import Broker as Amqtt

from stream.core.health import Health
from stream.transport.mqtt import wire
from stream.transport.mqtt.settings import Broker

CONNECT_WITHIN_S = 30.0
_MAX_CONNECT_BYTES = 2**16
_VERSION_3_1_1 = wire.string(b"MQTT") + b"\x04"
_WRONG_VERSION, _NOT_AUTHORISED = 1, 5
_CONFIG = {
    "listeners": {"default": {"type": "external"}},
    "plugins": {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}},
}


class EmbeddedServer:
    """Use it with `async with`, and give `serve` to an asyncio server."""

    def __init__(self, login: Broker) -> None:
        self._login = login
        self._amqtt = Amqtt(_CONFIG)
        self._health = Health()
        self._clients: set[asyncio.Task[None]] = set()

    async def __aenter__(self) -> "EmbeddedServer":
        await self._amqtt.start()
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._amqtt.shutdown()
        for client in self._clients:
            client.cancel()
        await asyncio.gather(*self._clients, return_exceptions=True)

    def serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        client = asyncio.create_task(self._serve(reader, writer))
        self._clients.add(client)
        client.add_done_callback(self._clients.discard)

    async def _serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        # A client that leaves, or sends nonsense, loses only its own connection.
        with contextlib.closing(writer), contextlib.suppress(OSError, EOFError, IndexError, ValueError):
            body = await asyncio.wait_for(_read_connect(reader), CONNECT_WITHIN_S)
            if not body.startswith(_VERSION_3_1_1):
                writer.write(wire.packet(wire.CONNACK, bytes((0, _WRONG_VERSION))))
            elif not self._may_enter(body):
                text = f"the broker refused the login of a client at {writer.get_extra_info('peername')[0]}"
                self._health.problem("broker_login", text)
                writer.write(wire.packet(wire.CONNACK, bytes((0, _NOT_AUTHORISED))))
            else:
                again = _Reader(reader, wire.packet(wire.CONNECT, body))
                await self._amqtt.external_connected(again, _Writer(writer), "default")

    def _may_enter(self, connect: bytes) -> bool:
        if not self._login.password:
            return True
        flags, at, fields = connect[len(_VERSION_3_1_1)], len(_VERSION_3_1_1) + 3, []
        while at < len(connect):
            end = at + 2 + int.from_bytes(connect[at : at + 2])
            fields.append(connect[at:end])
            at = end
        texts = self._login.username or "", self._login.password
        wanted = b"".join(wire.string(text.encode(errors="surrogateescape")) for text in texts)
        return flags & 0xC0 == 0xC0 and hmac.compare_digest(b"".join(fields[-2:]), wanted)


async def _read_connect(reader: asyncio.StreamReader) -> bytes:
    head = await reader.readexactly(2)
    while head[-1] > 127 and len(head) < 5:
        head += await reader.readexactly(1)
    length, _ = wire.read_length(head, 1)
    if head[0] != wire.CONNECT or length > _MAX_CONNECT_BYTES:
        raise ConnectionError("the client does not speak MQTT")
    return await reader.readexactly(length)


class _Reader(StreamReaderAdapter):
    """Gives first what was read already."""

    def __init__(self, reader: asyncio.StreamReader, already: bytes) -> None:
        super().__init__(reader)
        self._already = already

    async def read(self, n: int = -1) -> bytes:
        if not self._already:
            return await super().read(n)
        data, self._already = self._already[:n], self._already[n:]
        return data


class _Writer(StreamWriterAdapter):
    """amqtt greets a new client with the retained messages of everyone's subscriptions. This drops them."""

    _subscribed = False

    def write(self, data: bytes) -> None:
        self._subscribed = self._subscribed or data[0] == wire.SUBACK
        if self._subscribed or data[0] != wire.PUBLISH | 1:
            super().write(data)
