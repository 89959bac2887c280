"""The engine's tie to one broker: it connects, subscribes, says `online`, and does so again after a loss.

Samples and records use a connection each. Samples want MQTT 5, for a wide window of unacknowledged
messages, and a session that outlives the connection. Records go by MQTT 3.1.1, under which a burst need
not stop after every 20, and their acknowledgements never queue behind a backlog of samples.
"""

import asyncio
import contextlib
import secrets
import time
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Protocol

import msgspec

from replay.errors import InputError
from stream.core.health import Health, log
from stream.core.messages import Record
from stream.transport.mqtt import topics
from stream.transport.mqtt.connection import Connection, NoHandshake, Refused
from stream.transport.mqtt.home_assistant import Discovery
from stream.transport.mqtt.settings import Broker, MqttSettings
from stream.transport.mqtt.wire import Delivery, Outgoing

# How long the broker keeps samples for an engine that is away: with a stable client id, and without.
STORED_SESSION_S = 24 * 3600
PASSING_SESSION_S = 120
FIRST_RETRY_S, LAST_RETRY_S = 0.1, 2.0
# A bed played faster than real time would overflow the broker's queue for each subscriber.
MAX_RECORDS_PER_BED_PER_S = 2000
_LIVE_BURST_RECORDS = 25
_WRITE_RECORDS = 500
_GOODBYE_S = 5.0
_VERSION_5_PATIENCE_S = 3.0

_encode = msgspec.json.Encoder().encode


class Receiver(Protocol):
    """Who takes the samples."""

    def receive(self, connection: Connection, deliveries: list[Delivery]) -> None: ...

    async def handed_over(self) -> None:
        """Return once all that was received is in the engine's inbox."""


class MqttLink:
    """`open` it, or its source or sink, and `close` it last.

    With a `client_id`, the broker keeps unacknowledged samples across restarts of the engine. With
    `beds`, only those are subscribed to, and `add_beds` and `remove_beds` change the set. A
    `status_topic` of None publishes no status.
    """

    def __init__(
        self,
        url: str,
        settings: MqttSettings | None = None,
        health: Health | None = None,
        *,
        client_id: str | None = None,
        status_topic: str | None = topics.STATUS,
        beds: Iterable[str] | None = None,
    ) -> None:
        self._settings = settings or MqttSettings()
        self.health = health or Health()
        self.broker = Broker.at(url, self._settings)
        self._stable_id = client_id or self._settings.client_id
        self._passing_id = f"apneastream-{secrets.token_hex(4)}"
        self._status_topic = status_topic
        self.beds = None if beds is None else set(beds)
        self._unwanted: set[str] = set()
        self.router = topics.Router(self._settings.map, self.health)
        self._discovery = Discovery() if self._settings.home_assistant else None
        self._source: Receiver | None = None
        self._samples: Connection | None = None
        self._records: Connection | None = None
        self._up = asyncio.Event()
        self._called_offline = asyncio.Event()
        self._opening = asyncio.Lock()
        self._publishing = asyncio.Lock()
        self._upkeep: asyncio.Task[None] | None = None
        self._not_before = 0.0

    def deliver_to(self, receiver: Receiver) -> None:
        """Call it before `open`: a link without a receiver subscribes to nothing."""
        self._source = receiver

    async def open(self) -> None:
        """Connect, or raise InputError. A live engine may start before its broker, so it keeps trying."""
        async with self._opening:
            if self._upkeep is not None:
                return
            try:
                await self._connect()
            except ConnectionError as error:
                if isinstance(error, Refused) or self._source is None:
                    raise InputError(str(error)) from None
                self._report(error)
            self._upkeep = asyncio.create_task(self._keep_connected(), name="mqtt link")

    async def close(self) -> None:
        if self._upkeep is not None:
            self._upkeep.cancel()
            with contextlib.suppress(asyncio.CancelledError):
                await self._upkeep
        try:
            with contextlib.suppress(ConnectionError, TimeoutError):
                async with asyncio.timeout(_GOODBYE_S):
                    if self._samples is not None:
                        await self._samples.close()
                    if self._records is not None:
                        await self._records.publish(self._status(b"offline"))
                        await self._records.close()
        finally:
            self._abort()

    @property
    def is_connected(self) -> bool:
        return self._up.is_set() and self._records is not None and not self._records.lost.is_set()

    async def connected(self) -> None:
        """Return once `publish` has a chance."""
        while not self.is_connected:
            self._up.clear()
            await self._up.wait()

    async def publish(self, records: Sequence[Record]) -> None:
        """Return once the broker has acknowledged all, in order. After ConnectionError, send them again."""
        async with self._publishing:
            connection = self._records
            if connection is None or not self.is_connected:
                raise ConnectionError(f"not connected to {self.broker}")
            for at in range(0, len(records), _WRITE_RECORDS):
                some = records[at : at + _WRITE_RECORDS]
                await self._pace(some)
                messages = [] if self._discovery is None else self._discovery.messages(some)
                for record in some:
                    type = record["type"]
                    topic = topics.record_topic(record["bed"], type)
                    messages.append(Outgoing(topic, _encode(record), type == "index"))
                await connection.publish(messages)

    async def add_beds(self, beds: Iterable[str]) -> None:
        """Subscribe to these beds too: now if connected, and on every later connection."""
        assert self.beds is not None, "this link takes every bed"
        before = self._filters()
        self.beds.update(beds)
        self._unwanted -= self._filters()
        if self._samples is not None:
            with contextlib.suppress(ConnectionError):  # the next connection subscribes to all
                await self._samples.subscribe(sorted(self._filters() - before))

    async def remove_beds(self, beds: Iterable[str]) -> None:
        """Stop taking these beds. What is still on its way is acknowledged and left out."""
        assert self.beds is not None, "this link takes every bed"
        before = self._filters()
        self.beds.difference_update(beds)
        self._unwanted |= before - self._filters()
        if self._samples is not None:
            with contextlib.suppress(ConnectionError):  # the next connection unsubscribes
                await self._unsubscribe(self._samples)

    async def sync(self) -> None:
        """Return once all that the broker has sent so far is in the inbox, or raise ConnectionError."""
        if self._samples is None or self._source is None or not self.is_connected:
            raise ConnectionError(f"not connected to {self.broker}")
        await self._samples.round_trip()
        await self._source.handed_over()

    def _filters(self) -> set[str]:
        return {
            name for bed in (["+"] if self.beds is None else self.beds) for name in self.router.filters(bed)
        }

    async def _unsubscribe(self, connection: Connection) -> None:
        unwanted = sorted(self._unwanted)
        await connection.unsubscribe(unwanted)
        self._unwanted.difference_update(unwanted)

    async def _pace(self, records: Sequence[Record]) -> None:
        if len(records) <= _LIVE_BURST_RECORDS:
            return
        most = max(Counter([record["bed"] for record in records]).values())
        if most > _LIVE_BURST_RECORDS:
            await asyncio.sleep(self._not_before - time.monotonic())
            self._not_before = time.monotonic() + most / MAX_RECORDS_PER_BED_PER_S

    def _status(self, text: bytes) -> list[Outgoing]:
        return [Outgoing(self._status_topic, text, True)] if self._status_topic else []

    async def _connect(self) -> None:
        client_id = self._stable_id or self._passing_id
        try:
            will = next(iter(self._status(b"offline")), None)
            self._records = Connection(self.broker, f"{client_id}-out", will=will, receive=self._hear_status)
            began = time.monotonic()
            await self._records.open()
            if self._source is not None:
                # A broker without MQTT 5 may meet it with silence. We know by now how fast this one answers.
                patience_s = _VERSION_5_PATIENCE_S + 4 * (time.monotonic() - began)
                self._samples = await self._connect_samples(self._source, client_id, patience_s)
                await self._unsubscribe(self._samples)
                await self._samples.subscribe(sorted(self._filters()))
            # Only now, because whoever sees `online` may send at once.
            await self._records.publish(self._status(b"online"))
            if self._source is not None and self._status_topic:
                with contextlib.suppress(Refused):
                    await self._records.subscribe([self._status_topic])
        except BaseException:
            self._abort()
            raise
        if self._discovery is not None:
            self._discovery.forget()
        if self.health.faults.pop("mqtt", None):
            log.info("connected to %s", self.broker)
        self.health.gauges["mqtt_connected"] = 1
        self._up.set()

    async def _connect_samples(self, source: Receiver, client_id: str, patience_s: float) -> Connection:
        if self._settings.version != "3.1.1":
            session_s = STORED_SESSION_S if self._stable_id else PASSING_SESSION_S
            connection = Connection(
                self.broker, client_id, version_5=True, session_s=session_s, receive=source.receive
            )
            with contextlib.suppress(NoHandshake):
                await connection.open(patience_s)
                return connection
        # A 3.1.1 session never expires, so none is left behind under an id that will not come back.
        session_s = STORED_SESSION_S if self._stable_id else 0
        connection = Connection(self.broker, client_id, session_s=session_s, receive=source.receive)
        await connection.open()
        return connection

    async def _keep_connected(self) -> None:
        while True:
            if self._records is not None:
                await self._stay_online(self._records)
                self._abort()
                self._report(ConnectionError(f"lost the connection to {self.broker}"))
            retry_s = FIRST_RETRY_S
            while self._records is None:
                await asyncio.sleep(retry_s)
                retry_s = min(2 * retry_s, LAST_RETRY_S)
                try:
                    await self._connect()
                except ConnectionError as error:
                    self._report(error)

    async def _stay_online(self, records: Connection) -> None:
        """Return when either connection is lost."""
        losses = [connection.lost for connection in (self._samples, records) if connection is not None]
        while not any(loss.is_set() for loss in losses):
            waits = [asyncio.create_task(event.wait()) for event in (*losses, self._called_offline)]
            try:
                await asyncio.wait(waits, return_when=asyncio.FIRST_COMPLETED)
            finally:
                for wait in waits:
                    wait.cancel()
            if self._called_offline.is_set():
                self._called_offline.clear()
                with contextlib.suppress(ConnectionError):
                    async with self._publishing:
                        await records.publish(self._status(b"online"))

    def _hear_status(self, connection: Connection, deliveries: list[Delivery]) -> None:
        """A replay that ends on the same broker says `offline`, which is not true of a live engine."""
        for delivery in deliveries:
            if delivery.id:
                connection.acknowledge(delivery.id)
            if delivery.payload == b"offline":
                self._called_offline.set()

    def _abort(self) -> None:
        for connection in (self._samples, self._records):
            if connection is not None:
                connection.abort()
        self._samples = self._records = None
        self._up.clear()
        self.health.gauges["mqtt_connected"] = 0

    def _report(self, error: ConnectionError) -> None:
        self.health.faults["mqtt"] = str(error)
        self.health.problem("mqtt_connection", f"{error}. Trying again")
