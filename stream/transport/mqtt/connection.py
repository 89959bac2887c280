"""One connection to a broker.

aiomqtt connects, subscribes and keeps it alive; messages and their acknowledgements bypass it through
`wire`. This is the only module that touches private parts of aiomqtt (`_client`, `_connected`,
`_disconnected`) or of paho (`_sock_recv`, `_sock_send`, `_sock_close`, `_packet_queue`, `_mid_generate`).
"""

import asyncio
import contextlib
import logging
import socket
import ssl
from collections.abc import Callable, Sequence
from typing import Any, cast

import aiomqtt
from aiomqtt.exceptions import MqttConnectError
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from stream.transport.mqtt import wire
from stream.transport.mqtt.settings import PASSWORD_VARIABLE, USERNAME_VARIABLE, Broker

KEEPALIVE_S = 30
ANSWER_TIMEOUT_S = 10.0
PUBLISH_TIMEOUT_S = 60.0
# Samples are acknowledged only once stored, so the broker's usual window of 20 would throttle them.
RECEIVE_MAXIMUM = 8192
_READ_BYTES = 2**16
_LOGIN_REFUSALS = (4, 5, 134, 135)

# Every failure is reported by whoever holds the connection, without flooding.
_quiet = logging.Logger("aiomqtt", logging.CRITICAL)


class Refused(ConnectionError):
    """A login, certificate or permission failed: trying again will not help until someone acts."""


class NoHandshake(ConnectionError):
    """Something is listening, but it did not accept this version of MQTT."""


class Connection:
    """Opened once. Its methods raise ConnectionError; after `lost` is set, make a new one."""

    def __init__(
        self,
        broker: Broker,
        client_id: str,
        *,
        version_5: bool = False,
        session_s: int = 0,
        will: wire.Outgoing | None = None,
        receive: Callable[["Connection", list[wire.Delivery]], None] | None = None,
    ) -> None:
        options: dict[str, Any] = {"clean_session": not session_s}
        if version_5:
            properties = Properties(PacketTypes.CONNECT)
            properties.ReceiveMaximum = RECEIVE_MAXIMUM
            properties.SessionExpiryInterval = session_s
            options = {"protocol": aiomqtt.ProtocolVersion.V5, "clean_start": False, "properties": properties}
        self._client = aiomqtt.Client(
            broker.host,
            broker.port,
            identifier=client_id,
            username=broker.username,
            password=broker.password,
            tls_context=broker.tls,
            will=aiomqtt.Will(will.topic, will.payload, 1, will.retain) if will else None,
            keepalive=KEEPALIVE_S,
            logger=_quiet,
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
            **options,
        )
        self.lost = asyncio.Event()
        self._broker = broker
        self._loop = asyncio.get_running_loop()
        self._receive = receive
        self._splitter = wire.Splitter(version_5)
        self._control = bytearray()
        self._read_error: OSError | None = None
        self._acks: list[bytes] = []
        self._in_flight: set[int] = set()
        self._all_acknowledged = asyncio.Event()

        self._paho = cast(Any, self._client._client)
        self._socket_recv, self._paho._sock_recv = self._paho._sock_recv, self._recv_control
        self._paho_read, self._paho.loop_read = self._paho.loop_read, self._read
        self._paho.on_socket_register_write = self._want_write
        self._client._disconnected.add_done_callback(self._on_disconnected)

    async def open(self, timeout_s: float = ANSWER_TIMEOUT_S) -> None:
        self._client.timeout = timeout_s
        entering = asyncio.ensure_future(self._client.__aenter__())
        try:
            await asyncio.shield(entering)
        except asyncio.CancelledError:
            # The thread that is connecting cannot be stopped, so its socket is closed afterwards.
            entering.add_done_callback(self._on_disconnected)
            raise
        except (aiomqtt.MqttError, OSError) as error:
            self.abort()
            raise self._explain(error) from None
        self._client.timeout = ANSWER_TIMEOUT_S

    async def subscribe(self, filters: Sequence[str]) -> None:
        for at in range(0, len(filters), 100):
            some = filters[at : at + 100]
            codes = await self._answer(self._client.subscribe([(name, 1) for name in some]))
            for name, code in zip(some, codes, strict=False):
                if code.is_failure:
                    raise Refused(f"{self._broker} refused a subscription to {name}; allow it in its ACL")

    async def unsubscribe(self, filters: Sequence[str]) -> None:
        if filters:
            await self._answer(self._client.unsubscribe(list(filters)))

    async def round_trip(self) -> None:
        """Return once the broker has read all that was sent, and all that it had sent has arrived."""
        await self.unsubscribe(["apneastream/nothing"])

    async def publish(self, messages: Sequence[wire.Outgoing]) -> None:
        """Send at QoS 1 in one write, and return once all are acknowledged. MQTT 3.1.1 only."""
        ids = [self._paho._mid_generate() for _ in messages]
        self._in_flight.update(ids)
        if ids and not self.lost.is_set():
            self._all_acknowledged.clear()
            self._send(b"".join(map(wire.publish_packet, messages, ids)))
            try:
                async with asyncio.timeout(PUBLISH_TIMEOUT_S):
                    await self._all_acknowledged.wait()
            except TimeoutError:
                self.abort()
        if self.lost.is_set() and not self._in_flight.isdisjoint(ids):
            raise ConnectionError(f"lost the connection to {self._broker}")

    def acknowledge(self, packet_id: int) -> None:
        """Let the broker forget a delivery. Those of one turn of the loop go out together."""
        if not self._acks:
            self._loop.call_soon(self._send_acks)
        self._acks.append(wire.puback_packet(packet_id))

    def set_reading(self, on: bool) -> None:
        """While reading is off, further messages wait at the broker."""
        if (sock := self._paho.socket()) is None:
            return
        if on:
            self._loop.add_reader(sock.fileno(), self._read)
        else:
            self._loop.remove_reader(sock.fileno())

    async def close(self) -> None:
        """Say goodbye, so that the broker does not send the last will."""
        try:
            if not self.lost.is_set():
                self._send_acks()
                # Closing with unread input resets the socket, and the broker may then miss those last
                # acknowledgements. An answer from it proves that it has read them.
                if self._receive is not None:
                    self._receive = None
                    self.set_reading(True)
                    await self.round_trip()
                await self._answer(self._client.__aexit__(None, None, None))
        except ConnectionError:
            pass  # it is gone either way
        finally:
            self.abort()

    def abort(self) -> None:
        self._paho._sock_close()
        self.lost.set()
        self._all_acknowledged.set()

    async def _answer(self, call: Any) -> Any:
        """Await an aiomqtt call, which by itself would sit out its timeout on a dead connection."""
        answer, lost = asyncio.ensure_future(call), asyncio.ensure_future(self.lost.wait())
        try:
            await asyncio.wait((answer, lost), return_when=asyncio.FIRST_COMPLETED)
            if answer.done() and answer.exception() is None:
                return answer.result()
            self.abort()
            raise ConnectionError(f"lost the connection to {self._broker}")
        finally:
            answer.cancel()
            lost.cancel()

    def _explain(self, error: Exception) -> ConnectionError:
        cause = self._read_error or error.__context__
        if isinstance(error, MqttConnectError):
            if getattr(error.rc, "value", error.rc) in _LOGIN_REFUSALS:
                return Refused(
                    f"{self._broker} refused the login; check {USERNAME_VARIABLE} and {PASSWORD_VARIABLE}, "
                    "or username, password_file and cert_file under [mqtt]"
                )
            return NoHandshake(f"{self._broker} refused the connection ({error.rc}); see the broker's log")
        if isinstance(cause, ssl.SSLCertVerificationError):
            return Refused(
                f"the certificate of {self._broker} is not trusted ({cause.verify_message}); "
                "set ca_file under [mqtt], and use the host name in the certificate"
            )
        if isinstance(cause, ssl.SSLError) and not isinstance(cause, ssl.SSLEOFError):
            return Refused(
                f"TLS with {self._broker} failed ({cause.reason}); "
                "check that this port uses TLS, and cert_file and key_file under [mqtt]"
            )
        if self._read_error or not isinstance(cause, OSError) or str(error) == "Operation timed out":
            return NoHandshake(
                f"{self._broker} did not answer as an MQTT broker; "
                "check the port, and whether it needs mqtts:// or a client certificate"
            )
        return ConnectionError(
            f"cannot reach {self._broker} ({cause.strerror or cause}); start the broker, or correct the URL"
        )

    def _on_disconnected(self, future: asyncio.Future[Any]) -> None:
        if not future.cancelled():
            future.exception()  # or asyncio logs it as never retrieved
        self.abort()

    def _read(self) -> None:
        while self._paho.socket() is not None:
            try:
                data = self._socket_recv(_READ_BYTES)
                if not data:
                    raise ConnectionResetError
                deliveries, acknowledged, control = self._splitter.feed(data)
            except BlockingIOError:
                return
            except OSError as error:
                self._fail(error)
                return
            self._control += control
            while self._control and self._paho.socket() is not None:
                self._paho_read()
            if acknowledged:
                self._in_flight.difference_update(acknowledged)
                if not self._in_flight:
                    self._all_acknowledged.set()
            if deliveries and self._receive is not None:
                self._receive(self, deliveries)
            # TLS may hold decrypted bytes that the selector knows nothing of.
            if not (self._broker.tls and (sock := self._paho.socket()) and sock.pending()):
                return

    def _fail(self, error: OSError) -> None:
        self._read_error = error
        if not self._client._connected.done():
            self._client._connected.set_exception(aiomqtt.MqttError("closed before CONNACK"))
        self.abort()

    def _recv_control(self, size: int) -> bytes:
        if not self._control:
            raise BlockingIOError
        data = bytes(self._control[:size])
        del self._control[:size]
        return data

    def _send_acks(self) -> None:
        acks, self._acks = self._acks, []
        if acks and not self.lost.is_set():
            self._send(b"".join(acks))

    def _send(self, data: bytes) -> None:
        sent = 0
        if not self._paho.want_write():
            # If this fails, paho meets the same error below, and waits or disconnects.
            with contextlib.suppress(OSError):
                sent = self._paho._sock_send(data)
        if sent < len(data):
            self._paho._packet_queue(wire.PUBLISH, data[sent:], 0, 1)

    def _want_write(self, paho: Any, userdata: Any, sock: socket.socket) -> None:
        def watch() -> None:
            if sock.fileno() >= 0:  # aiomqtt's own version fails if the socket has closed meanwhile
                self._loop.add_writer(sock.fileno(), self._write)

        self._loop.call_soon_threadsafe(watch)

    def _write(self) -> None:
        if self._paho.loop_write():
            self._fail(ConnectionResetError())
