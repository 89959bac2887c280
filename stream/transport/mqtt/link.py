"""The engine's tie to one broker: it connects, subscribes, says `online`, and does so again after a loss.

Samples and records use a connection each, so that a record's acknowledgement never queues behind a backlog
of samples. They share one where the broker allows an account no more.
"""

import asyncio
import contextlib
import secrets
import time
from collections.abc import Iterable, Sequence
from functools import partial
from typing import Protocol

import msgspec

from replay.errors import InputError
from stream.core.health import Health, log
from stream.core.messages import Record
from stream.transport.mqtt import topics
from stream.transport.mqtt.connection import Connection
from stream.transport.mqtt.dial import dial, shortcomings
from stream.transport.mqtt.faults import set_fault
from stream.transport.mqtt.filters import without_overlap
from stream.transport.mqtt.handshake import Refused, Will
from stream.transport.mqtt.home_assistant import Discovery
from stream.transport.mqtt.pace import Pace
from stream.transport.mqtt.publisher import Publisher
from stream.transport.mqtt.session import KeptSession, Notes
from stream.transport.mqtt.settings import Broker, MqttSettings
from stream.transport.mqtt.wire import Delivery, Outgoing

# How long the broker keeps samples for an engine that is away: with a stable client id, and without.
STORED_SESSION_S = 24 * 3600
PASSING_SESSION_S = 120
FIRST_RETRY_S, LAST_RETRY_S = 0.1, 2.0
CHECK_EVERY_S = 2.0
_WRITE_RECORDS = 500
_GOODBYE_S = 5.0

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
        settings = settings or MqttSettings()
        self.health = health or Health()
        self.broker = Broker.at(url, settings)
        self.client_id = client_id or settings.client_id or f"apneastream-{secrets.token_hex(4)}"
        self.beds = None if beds is None else set(beds)
        self.router = topics.Router(settings.map, self.health)
        #: Set it before `open`, to keep what is known of the session, and refused records, over a restart.
        self.notes: Notes | None = None
        #: Clear while a live engine is still restoring its nights.
        self.recovered = asyncio.Event()
        self.recovered.set()
        self._lasting = bool(client_id or settings.client_id)
        self._status_topic = status_topic
        self._status_to_keep: bytes | None = None
        self._session = KeptSession(self.broker, self.client_id, self.health)
        self._publisher = Publisher(self.broker, self.health)
        self._discovery = Discovery() if settings.home_assistant else None
        self._source: Receiver | None = None
        self._samples: Connection | None = None
        self._records: Connection | None = None
        self._found: list[Delivery] | None = None
        self._up = asyncio.Event()
        self._wake = asyncio.Event()
        self._opening = asyncio.Lock()
        self._upkeep: asyncio.Task[None] | None = None
        self._pace = Pace()
        if status_topic:
            self.retain(status_topic, b"online")

    def deliver_to(self, receiver: Receiver) -> None:
        """Call it before `open`: a link without a receiver subscribes to nothing."""
        self._source = receiver
        self._status_to_keep = self._status_topic.encode() if self._status_topic else None
        self.recovered.clear()

    async def open(self) -> None:
        """Connect, or raise InputError. A live engine may start before its broker, so it keeps trying."""
        async with self._opening:
            if self._upkeep is not None:
                return
            await self._session.load(self.notes)
            await self._publisher.load(self.notes)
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
        self._status_to_keep = None
        try:
            with contextlib.suppress(ConnectionError, TimeoutError):
                async with asyncio.timeout(_GOODBYE_S):
                    await self._say_goodbye()
        finally:
            self._abort()
            await self._publisher.close()

    async def _say_goodbye(self) -> None:
        if self._samples is not None:
            if self._samples is not self._records:
                await self._samples.close()
            await self._session.save(self._filters())
        if self._records is not None:
            if self._status_topic:
                self.retain(self._status_topic, b"offline")
            await self._publisher.send(self._records)
            await self._publisher.finish(self._records)
            await self._records.close()

    @property
    def has_earlier_runs(self) -> bool:
        """Whether what was published under this client id is its own. A replay may borrow a live engine's."""
        return self._lasting and self._source is not None

    @property
    def is_connected(self) -> bool:
        return self._up.is_set() and self._records is not None and not self._records.lost.is_set()

    async def connected(self) -> None:
        """Return once `publish` has a chance."""
        while not self.is_connected:
            self._up.clear()
            await self._up.wait()

    async def publish(self, records: Sequence[Record]) -> None:
        """Return once the broker has answered all, in order. After ConnectionError, send them again."""
        connection = self._connection_for_records()
        for at in range(0, len(records), _WRITE_RECORDS):
            some = records[at : at + _WRITE_RECORDS]
            await self._pace.wait(some)
            messages = [] if self._discovery is None else self._discovery.messages(some)
            messages += [
                Outgoing(topics.record_topic(r["bed"], r["type"]), _encode(r), r["type"] == "index")
                for r in some
            ]
            await self._publisher.send(connection, messages)

    def retain(self, topic: str, payload: bytes, standing: bool = True) -> None:
        """Publish this retained, ahead of waiting records. If `standing`, every new connection does too."""
        self._publisher.retain(topic, payload, standing)
        self._wake.set()

    async def retained(self, topic_filter: str) -> list[Delivery]:
        """What the broker retains under one of our own filters, or raise ConnectionError."""
        connection = self._connection_for_records()
        found: list[Delivery] = []
        self._found = found
        try:
            await connection.subscribe([topic_filter], qos=0)
            await connection.round_trip()
            if connection.version_5:  # Under 3.1.1 the publisher listens to it too.
                await connection.unsubscribe([topic_filter])
        finally:
            self._found = None
        return found

    def _connection_for_records(self) -> Connection:
        if self._records is None or not self.is_connected:
            raise ConnectionError(f"not connected to {self.broker}")
        return self._records

    async def add_beds(self, beds: Iterable[str]) -> None:
        """Subscribe to these beds too: now if connected, and on every later connection."""
        assert self.beds is not None, "this link takes every bed"
        before = self._filters()
        self.beds.update(beds)
        self._session.stale -= self._filters()
        if self._samples is not None:
            with contextlib.suppress(ConnectionError):  # the next connection subscribes to all
                await self._samples.subscribe(sorted(self._filters() - before))

    async def remove_beds(self, beds: Iterable[str]) -> None:
        """Stop taking these beds. What is still on its way is acknowledged and left out."""
        assert self.beds is not None, "this link takes every bed"
        before = self._filters()
        self.beds.difference_update(beds)
        self._session.stale |= before - self._filters()
        if self._samples is not None:
            with contextlib.suppress(ConnectionError):  # the next connection unsubscribes
                await self._session.drop_stale(self._samples)

    async def sync(self) -> None:
        """Return once all that the broker has sent so far is in the inbox, or raise ConnectionError."""
        if self._samples is None or self._source is None or not self.is_connected:
            raise ConnectionError(f"not connected to {self.broker}")
        await self._samples.round_trip()
        await self._source.handed_over()

    def _filters(self) -> set[str]:
        """To subscribe to. Where the broker cannot say which filter a message came by, none may overlap."""
        widen = self._samples is not None and not self._samples.terms.subscription_ids
        beds = ["+"] if self.beds is None else self.beds
        return {name for bed in beds for name in without_overlap(self.router.filters(bed), widen)}

    async def _connect(self) -> None:
        try:
            records = await self._dial()
            terms = records.terms
            if self._samples is not None:
                if self.beds is None:  # An earlier release subscribed to overlapping filters too.
                    self._session.stale.update(self.router.filters())
                qos = await self._session.subscribe(self._samples, self._filters())
                terms = terms._replace(qos=min(terms.qos, qos))
                await self._session.save(self._filters())
                if self._status_topic:
                    with contextlib.suppress(Refused):
                        await records.subscribe([self._status_topic], qos=0)
            for name, text in shortcomings(self.broker, terms).items():
                set_fault(self.health, name, text)
            await self._publisher.begin(records)
            # `online` goes out only now, because whoever sees it may send at once.
            await self._publisher.send(records, self._session.news)
            self._session.news = []
        except BaseException:
            self._abort()
            raise
        if self._discovery is not None:
            self._discovery.forget()
        if self.health.faults.pop("mqtt", None):
            log.info("connected to %s", self.broker)
        self.health.gauges["mqtt_connected"] = 1
        self._up.set()

    async def _dial(self) -> Connection:
        """Open the connections, and return the one for records."""
        will = Will(self._status_topic, b"offline") if self._status_topic else None
        out_id = f"{self.client_id}-out"
        if self._source is None:
            self._records = await dial(self.broker, out_id, will=will, receive=self._hear)
            return self._records
        session_s = 0 if self.broker.embedded else STORED_SESSION_S if self._lasting else PASSING_SESSION_S
        dial_kept = partial(dial, self.broker, session_s=session_s, lasting_id=self._lasting)
        if self._session.one_connection:
            self._samples = self._records = await dial_kept(self.client_id, will=will, receive=self._hear_all)
            self._session.opened(self._samples.terms)
            return self._records
        samples = self._samples = await dial_kept(self.client_id, receive=self._source.receive)
        self._session.opened(samples.terms)
        # A broker that names clients after their account gives this one the session of the first, so it too
        # asks for the session to be kept, and it acknowledges nothing.
        self._records = await dial_kept(out_id, will=will, receive=self._hear, version_5=samples.version_5)
        try:
            await samples.round_trip()
        except ConnectionError:
            await self._records.round_trip()
            await self._records.close()
            log.info("%s allows this account one connection, so samples and records share it", self.broker)
            self._session.one_connection = True
            return await self._dial()
        return self._records

    async def _keep_connected(self) -> None:
        while True:
            if self._records is not None:
                try:
                    await self._stay_online(self._records)
                except ConnectionError as error:
                    self._abort()
                    self._report(error)
            retry_s = FIRST_RETRY_S
            while self._records is None:
                await asyncio.sleep(retry_s)
                retry_s = min(2 * retry_s, LAST_RETRY_S)
                try:
                    await self._connect()
                except ConnectionError as error:
                    self._report(error)

    async def _stay_online(self, records: Connection) -> None:
        """Raises ConnectionError when either connection is lost."""
        connections = [connection for connection in (self._samples, records) if connection is not None]
        losses = [asyncio.create_task(connection.lost.wait()) for connection in connections]
        for loss in losses:
            loss.add_done_callback(lambda _: self._wake.set())
        checked_at = time.monotonic()
        try:
            while not (gone := [connection for connection in connections if connection.lost.is_set()]):
                self._wake.clear()
                await self._publisher.send(records)
                if time.monotonic() - checked_at >= CHECK_EVERY_S:
                    await self._publisher.check(records)
                    self._session.expire_fault()
                    if self._session.save_is_due():
                        await self._session.save(self._filters())
                    checked_at = time.monotonic()
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(CHECK_EVERY_S):
                        await self._wake.wait()
            raise gone[0].loss
        finally:
            for loss in losses:
                loss.cancel()

    def _hear(self, _: Connection, deliveries: list[Delivery]) -> None:
        """Our own topics, all of which are subscribed to at QoS 0."""
        self._publisher.hear(deliveries)
        for delivery in deliveries:
            if delivery.retained and self._found is not None:
                self._found.append(delivery)
            # A replay that ends on the same broker says so, which is not true of a live engine.
            if delivery.payload == b"offline" and delivery.topic == self._status_to_keep:
                self.retain(delivery.topic.decode(), b"online")

    def _hear_all(self, connection: Connection, deliveries: list[Delivery]) -> None:
        assert self._source is not None
        self._hear(connection, deliveries)
        self._source.receive(connection, deliveries)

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
