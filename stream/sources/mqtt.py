"""Samples from MQTT, each acknowledged to the broker only when the engine says that it is safe."""

import asyncio
import time
from array import array
from collections import deque
from functools import partial
from typing import Any
from zlib import crc32

from stream.core.inbox import Inbox, Receipt
from stream.sources.base import Source
from stream.transport.mqtt.connection import Connection
from stream.transport.mqtt.link import MqttLink
from stream.transport.mqtt.wire import Delivery

# Past this, reading stops and messages wait at the broker.
MAX_BACKLOG_BYTES = 32 * 1024 * 1024
# Waking up for a packet costs more than reading it, so a trickle is left to gather for a moment. Bare
# numbers are not kept waiting, since their arrival is their stamp.
GATHER_S = 0.02
_GATHER_BYTES = 32 * 1024
_BARE_BYTES = 32
_OVERHEAD_BYTES = 300


class MqttSource(Source):
    """Make it before the link opens. The link keeps the connection, so late acknowledgements still go out."""

    name = "mqtt"

    def __init__(self, link: MqttLink) -> None:
        link.deliver_to(self)
        #: When set, messages of other beds are acknowledged and left out.
        self.beds = link.beds
        self._router = link.router
        self._health = link.health
        self._link = link
        self._backlog: deque[tuple[Connection, float, list[Delivery], int]] = deque()
        self._backlog_bytes = 0
        self._received_bytes = 0
        self._paused: Connection | None = None
        self._arrival = asyncio.Event()
        self._progress = asyncio.Event()
        # What last came under each packet id, to know a repeat after a reconnection. The engine drops
        # repeated stamps, but a bare number is stamped anew and an end of night has no stamp.
        self._fingerprints = array("q", bytes(8 * 2**16))

    def receive(self, connection: Connection, deliveries: list[Delivery]) -> None:
        size = sum([len(d.payload) + len(d.topic) for d in deliveries]) + _OVERHEAD_BYTES * len(deliveries)
        self._backlog.append((connection, time.time(), deliveries, size))
        self._backlog_bytes += size
        self._received_bytes += size
        self._arrival.set()
        if self._backlog_bytes > MAX_BACKLOG_BYTES:
            self._paused = connection
            connection.set_reading(False)
            self._health.problem(
                "mqtt_backlog", "samples come faster than they are scored; the broker holds them"
            )
        elif size < _GATHER_BYTES and deliveries[-1].size > _BARE_BYTES:
            connection.set_reading(False)
            asyncio.get_running_loop().call_later(GATHER_S, self._read_on, connection)

    def _read_on(self, connection: Connection) -> None:
        if connection is not self._paused:
            connection.set_reading(True)

    async def handed_over(self) -> None:
        """Return once all that has been received by now is in the inbox."""
        mark = self._received_bytes
        while self._received_bytes - self._backlog_bytes < mark:
            self._progress.clear()
            await self._progress.wait()

    async def run(self, inbox: Inbox) -> None:
        await self._link.open()
        self._link.recovered.set()
        while True:
            await self._arrival.wait()
            while self._backlog:
                connection, arrived, deliveries, size = self._backlog.popleft()
                await self._hand_over(inbox, connection, deliveries, arrived)
                self._backlog_bytes -= size
                self._progress.set()
                if self._paused is not None and self._backlog_bytes < MAX_BACKLOG_BYTES // 2:
                    self._paused.set_reading(True)
                    self._paused = None
            self._arrival.clear()

    async def _hand_over(
        self, inbox: Inbox, connection: Connection, deliveries: list[Delivery], arrived: float
    ) -> None:
        acknowledge, fingerprints, read = connection.acknowledge, self._fingerprints, self._router.read
        for topic, payload, size, packet_id, retained, repeated, copy in deliveries:
            ack: Any = None
            stale = retained or copy
            if packet_id:
                fingerprint = crc32(payload, crc32(topic))
                ack = Receipt(partial(acknowledge, packet_id), packet_id, fingerprint, repeated)
                stale = stale or (repeated and fingerprints[packet_id] == fingerprint)
                fingerprints[packet_id] = fingerprint
            messages = [] if stale else read(topic, payload, size, arrived)
            if self.beds is not None:
                messages = [message for message in messages if message.bed in self.beds]
            if len(messages) > 1:
                for message in messages[:-1]:
                    await inbox.put(message)
            if messages or ack:
                await inbox.put(messages[-1] if messages else None, ack)
