"""One connection to a broker: a small MQTT client on asyncio's transports, for QoS 0 and 1.

It is our own because paho's public interface takes twice the time that a full ward leaves for a packet's
transport (bench/mqtt_clients.py).
"""

import asyncio
import contextlib
import zlib
from collections import deque
from collections.abc import Callable, Sequence
from typing import Any

from stream.transport.mqtt import handshake, wire
from stream.transport.mqtt.handshake import Refused, Terms, Will
from stream.transport.mqtt.settings import Broker
from stream.transport.mqtt.wire import Delivery, Outgoing

ANSWER_TIMEOUT_S = 10.0
PUBLISH_TIMEOUT_S = 60.0
# Samples are acknowledged only once stored, so the broker's usual window of 20 would throttle them.
RECEIVE_MAXIMUM = 8192
_PINGS_PER_KEEPALIVE = 3
_REQUESTS_AT_ONCE = 500
# The CONNACK is awaited like any other answer, under an id that no packet has.
_CONNACK_ID = 0

Receive = Callable[["Connection", list[Delivery]], None]


class Connection(asyncio.Protocol):
    """Opened once. Its methods raise ConnectionError; after `lost` is set, make a new one."""

    def __init__(
        self,
        broker: Broker,
        client_id: str,
        *,
        version_5: bool = False,
        session_s: int = 0,
        will: Will | None = None,
        receive: Receive | None = None,
    ) -> None:
        self.version_5 = version_5
        self.terms = Terms()
        self.lost = asyncio.Event()
        self._broker = broker
        self._session_s = session_s
        self._hello = handshake.connect_packet(broker, client_id, version_5, session_s, RECEIVE_MAXIMUM, will)
        self._receive = receive
        self._loop = asyncio.get_running_loop()
        self._splitter = wire.Splitter(version_5)
        self._transport: asyncio.Transport | None = None
        self._cause: BaseException | None = None
        self._parting_words = ""
        self._wants_input = True
        self._pinger: asyncio.TimerHandle | None = None
        self._unanswered_pings = 0
        self._last_id = 0
        self._answers: dict[int, asyncio.Future[bytes | None]] = {}
        self._acks: list[int] = []
        self._publishing = asyncio.Lock()
        self._unsent: deque[Outgoing] = deque()
        self._in_flight: dict[int, Outgoing | None] = {}
        self._refused: list[tuple[Outgoing, int]] = []
        self._all_acknowledged = asyncio.Event()

    async def open(self, timeout_s: float = ANSWER_TIMEOUT_S) -> None:
        broker, connack = self._broker, self._loop.create_future()
        self._answers[_CONNACK_ID] = connack
        try:
            try:
                async with asyncio.timeout(ANSWER_TIMEOUT_S):
                    await self._loop.create_connection(lambda: self, broker.host, broker.port, ssl=broker.tls)
            except OSError as error:
                raise handshake.explain(broker, error, reached=False) from None
            self._write(self._hello)
            await asyncio.wait([connack], timeout=timeout_s)
            body = connack.result() if connack.done() else None
            if body is None:
                raise handshake.explain(broker, self._cause if connack.done() else TimeoutError(), True)
            try:
                self.terms = handshake.read_connack(broker, body, self.version_5, self._session_s)
            except IndexError:
                raise handshake.explain(broker, None, reached=True) from None
        except BaseException:
            self.abort()
            raise
        self._ping_later()

    @property
    def loss(self) -> ConnectionError:
        return ConnectionError(f"lost the connection to {self._broker}{self._parting_words}")

    async def subscribe(self, filters: Sequence[str], qos: int = 1) -> int:
        """The lowest QoS that was granted. If one filter is refused, the others stand."""
        bodies = [self._subscription(name.encode(), qos) for name in filters]
        for name, answer in zip(filters, await self._ask(wire.SUBSCRIBE, bodies), strict=True):
            if answer[-1] >= wire.FAILURE:
                raise Refused(f"{self._broker} refused a subscription to {name}; allow it in its ACL")
            qos = min(qos, answer[-1])
        return qos

    async def unsubscribe(self, filters: Sequence[str]) -> None:
        await self._ask(wire.UNSUBSCRIBE, [b"\0" * self.version_5 + wire.string(f.encode()) for f in filters])

    async def round_trip(self) -> None:
        """Return once the broker has read all that was sent, and all that it had sent has arrived."""
        await self.unsubscribe(["apneastream/nothing"])

    async def publish(self, messages: Sequence[Outgoing]) -> list[tuple[Outgoing, int]]:
        """Return once the broker has answered all: those that it refused, with its reason codes.

        Only MQTT 5 tells of a refusal. Retain and QoS 1 are used as far as the broker's terms allow.
        """
        if not messages:
            return []
        async with self._publishing:
            refused = self._refused = []
            self._unsent.extend(messages)
            self._all_acknowledged.clear()
            try:
                if not self.lost.is_set():
                    self._send_unsent()
                    async with asyncio.timeout(PUBLISH_TIMEOUT_S):
                        await self._all_acknowledged.wait()
            except TimeoutError:
                self.abort()
            finally:
                unfinished = bool(self._unsent or self._in_flight)
                self._unsent.clear()
                # If this call was cancelled, the answers that are still to come are not the next call's.
                self._in_flight = dict.fromkeys(self._in_flight)
            if unfinished:
                raise self.loss
            if not self.terms.qos:
                await self.round_trip()
            return refused

    def acknowledge(self, packet_id: int) -> None:
        """Let the broker forget a delivery. Those of one turn of the loop go out together."""
        if not self._acks:
            self._loop.call_soon(self._send_acks)
        self._acks.append(packet_id)

    def set_reading(self, on: bool) -> None:
        """While reading is off, further messages wait at the broker, unless an answer is awaited."""
        self._wants_input = on
        if self._transport is not None and not self._transport.is_closing():
            if on or self._answers:
                self._transport.resume_reading()
            elif self._transport.is_reading():
                self._transport.pause_reading()

    async def close(self, end_session: bool = False) -> None:
        """Say goodbye, so that the broker does not send the last will."""
        try:
            with contextlib.suppress(ConnectionError, TimeoutError):
                self._send_acks()
                # Closing with unread input resets the socket, and the broker may then miss those last
                # acknowledgements. An answer from it proves that it has read them.
                if self._receive is not None:
                    self._receive = None
                    self.set_reading(True)
                    await self.round_trip()
                expire_now = b"\0\x05\x11\0\0\0\0" if end_session and self.version_5 else b""
                self._write(wire.packet(wire.DISCONNECT, expire_now))
                if self._transport is not None:
                    self._transport.close()
                    await asyncio.wait_for(self.lost.wait(), ANSWER_TIMEOUT_S)
        finally:
            self.abort()

    def abort(self) -> None:
        transport, self._transport = self._transport, None
        if transport is not None:
            transport.abort()
        if self._pinger is not None:
            self._pinger.cancel()
        self.lost.set()
        self._all_acknowledged.set()
        while self._answers:
            self._answers.popitem()[1].set_result(None)

    def connection_made(self, transport: Any) -> None:
        self._transport = transport

    def connection_lost(self, error: Exception | None) -> None:
        self._transport, self._cause = None, self._cause or error
        self.abort()

    def data_received(self, data: bytes) -> None:
        self._unanswered_pings = 0
        deliveries: list[Delivery] = []
        try:
            deliveries, others = self._splitter.feed(data)
            for kind, body in others:
                self._take(kind, body)
        except ConnectionError as error:
            self._cause = error
            self.abort()
        else:
            if others and (self._unsent or not self._in_flight):
                self._send_unsent()
        # Also those that came with a DISCONNECT, since at QoS 0 they will not come again.
        if deliveries and self._receive is not None:
            self._receive(self, deliveries)

    def _take(self, kind: int, body: bytes) -> None:
        if kind == wire.PUBACK:
            message = self._in_flight.pop(int.from_bytes(body[:2]), None)
            if len(body) > 2 and body[2] >= wire.FAILURE and message is not None:
                self._refused.append((message, body[2]))
        elif kind in (wire.CONNACK, wire.SUBACK, wire.UNSUBACK):
            packet_id = _CONNACK_ID if kind == wire.CONNACK else int.from_bytes(body[:2])
            if answer := self._answers.pop(packet_id, None):
                answer.set_result(body)
        elif kind == wire.DISCONNECT:
            self._parting_words = f" ({wire.reason_text(body[0])})" if body else ""
            raise self.loss

    def _subscription(self, name: bytes, qos: int) -> bytes:
        properties = b""
        if self.terms.subscription_ids:
            # The id comes back with each message, which tells the copies of overlapping filters apart.
            number = zlib.crc32(name) % wire.MAX_SUBSCRIPTION_ID + 1
            properties = bytes((wire.SUBSCRIPTION_ID,)) + wire.length_bytes(number)
        head = wire.length_bytes(len(properties)) + properties if self.version_5 else b""
        return head + wire.string(name) + bytes((qos,))

    async def _ask(self, kind: int, bodies: Sequence[bytes]) -> list[bytes]:
        answers = []
        for at in range(0, len(bodies), _REQUESTS_AT_ONCE):
            if self.lost.is_set():
                raise self.loss
            packets, waits = [], []
            for body in bodies[at : at + _REQUESTS_AT_ONCE]:
                packet_id = self._next_id()
                waits.append(self._answers.setdefault(packet_id, self._loop.create_future()))
                packets.append(wire.packet(kind, packet_id.to_bytes(2) + body))
            self._write(b"".join(packets))
            self.set_reading(self._wants_input)
            await asyncio.wait(waits, timeout=ANSWER_TIMEOUT_S)
            for wait in waits:
                if not (wait.done() and (answer := wait.result())):
                    self.abort()
                    raise self.loss
                answers.append(answer)
        return answers

    def _next_id(self) -> int:
        while True:
            packet_id = self._last_id = self._last_id % 0xFFFF + 1
            if packet_id not in self._in_flight and packet_id not in self._answers:
                return packet_id

    def _send_unsent(self) -> None:
        terms, unsent, in_flight, packets = self.terms, self._unsent, self._in_flight, []
        while unsent and len(in_flight) < terms.window:
            message = unsent.popleft()
            packet_id = self._next_id() if terms.qos else 0
            allowed = message if terms.retain else message._replace(retain=False)
            packet = wire.publish_packet(allowed, packet_id, self.version_5)
            if len(packet) > terms.max_packet_bytes:
                self._refused.append((message, wire.TOO_LARGE))
                continue
            packets.append(packet)
            if packet_id:
                in_flight[packet_id] = message
        self._write(b"".join(packets))
        if not in_flight:
            self._all_acknowledged.set()

    def _send_acks(self) -> None:
        acks, self._acks = self._acks, []
        self._write(wire.puback_packets(acks))

    def _write(self, data: bytes) -> None:
        if data and self._transport is not None and not self._transport.is_closing():
            self._transport.write(data)

    def _ping_later(self) -> None:
        if not self.lost.is_set():
            self._pinger = self._loop.call_later(self.terms.keepalive_s / _PINGS_PER_KEEPALIVE, self._ping)

    def _ping(self) -> None:
        """Pings are counted rather than timed, so that a stall of our own is not taken for the broker's."""
        if self._unanswered_pings >= _PINGS_PER_KEEPALIVE:
            self._parting_words = " (it stopped answering)"
            self.abort()
        self._unanswered_pings += self._wants_input
        self._write(wire.PINGREQ)
        self._ping_later()
