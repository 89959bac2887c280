"""Records to MQTT by way of a bounded queue in memory, for when there is no store with an outbox."""

import asyncio
import contextlib
from collections import deque
from collections.abc import Sequence

from stream.core.messages import Output, Record
from stream.sinks.base import Sink
from stream.transport.mqtt.connection import PUBLISH_TIMEOUT_S
from stream.transport.mqtt.link import MqttLink

MAX_WAITING_RECORDS = 50_000
# How long a replay, or a shutdown, waits for a broker that has gone away.
PATIENCE_S = 5.0
_BATCH_RECORDS = 1000


class MqttSink(Sink):
    """While the broker is down, records wait in order; past the limit the oldest are dropped and counted."""

    name = "mqtt"

    def __init__(self, link: MqttLink) -> None:
        self._link = link
        self._health = link.health
        self._waiting: deque[Record] = deque()
        self._sending: list[Record] = []
        self._more = asyncio.Event()
        self._progress = asyncio.Event()
        self._sender: asyncio.Task[None] | None = None

    async def open(self) -> None:
        await self._link.open()
        self._sender = asyncio.create_task(self._send_forever(), name="mqtt sink")

    async def write(self, outputs: Sequence[Output]) -> None:
        for output in outputs:
            self._waiting.extend(output.records)
        if self._waiting:
            self._more.set()
        if len(self._waiting) > MAX_WAITING_RECORDS and self._link.is_connected:
            await self._drain(MAX_WAITING_RECORDS)
        if (excess := len(self._waiting) - MAX_WAITING_RECORDS) > 0:
            for _ in range(excess):
                self._waiting.popleft()
            self._report_dropped(excess)

    async def close(self) -> None:
        if self._sender is not None:
            await self._drain(0)
            self._sender.cancel()
            with contextlib.suppress(asyncio.CancelledError):
                await self._sender
            if unsent := len(self._waiting) + len(self._sending):
                self._report_dropped(unsent)
        await self._link.close()

    def _report_dropped(self, count: int) -> None:
        message = f"{count} records never reached {self._link.broker}; bring it back, and replay again"
        self._health.problem("mqtt_records_dropped", message, count)

    async def _drain(self, down_to: int) -> None:
        """Wait for as long as the broker keeps taking records."""
        stalled_s = 0.0
        while len(self._waiting) + len(self._sending) > down_to:
            self._progress.clear()
            try:
                await asyncio.wait_for(self._progress.wait(), PATIENCE_S)
                stalled_s = 0.0
            except TimeoutError:
                stalled_s += PATIENCE_S
                if not self._link.is_connected or stalled_s >= PUBLISH_TIMEOUT_S:
                    return

    async def _send_forever(self) -> None:
        while True:
            await self._more.wait()
            while self._sending or self._waiting:
                await self._link.connected()
                if not self._sending:
                    count = min(len(self._waiting), _BATCH_RECORDS)
                    self._sending = [self._waiting.popleft() for _ in range(count)]
                try:
                    await self._link.publish(self._sending)
                except ConnectionError:
                    continue  # the link reports it, and the same records go again
                self._sending = []
                self._progress.set()
            self._more.clear()
