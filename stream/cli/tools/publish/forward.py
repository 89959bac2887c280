"""Live sources to MQTT, for a small computer at a bed."""

import asyncio
import contextlib
from collections import deque
from collections.abc import Sequence
from itertools import islice

from stream.cli.tools.publish.mqtt import MqttDevice
from stream.core.health import Health
from stream.core.inbox import Ack
from stream.core.messages import Message
from stream.runtime.shutdown import stop_on_signals
from stream.sources.base import Source
from stream.transport.mqtt.settings import Broker

#: About a night of an oximeter and a chest strap.
MAX_WAITING = 100_000
# After an outage, a backlog sent at once would overflow the broker's queue for the engine.
_BATCH, _BATCH_EVERY_S = 100, 0.1
GOODBYE_S = 5.0


class _Backlog:
    """An inbox that never keeps a device waiting. When it is full, the oldest message gives way."""

    def __init__(self, health: Health) -> None:
        self.waiting: deque[tuple[Message | None, Ack | None]] = deque()
        self.empty = asyncio.Event()
        self._filled = asyncio.Event()
        self._health = health

    async def put(self, message: Message | None, ack: Ack | None = None) -> None:
        if len(self.waiting) >= MAX_WAITING:
            self.waiting.popleft()
            text = "the broker has been away for too long, so the oldest samples are dropped"
            self._health.problem("forward_dropped", text)
        self.waiting.append((message, ack))
        self.empty.clear()
        self._filled.set()

    async def send(self, device: MqttDevice) -> None:
        async with device:
            while True:
                if not self.waiting:
                    self.empty.set()
                    self._filled.clear()
                    await self._filled.wait()
                batch = list(islice(self.waiting, _BATCH))
                await device.pass_on([message for message, _ in batch if message is not None])
                for entry in batch:
                    if self.waiting and self.waiting[0] is entry:  # or it has given way meanwhile
                        self.waiting.popleft()
                    if ack := entry[1]:
                        ack()
                if len(batch) == _BATCH:
                    await asyncio.sleep(_BATCH_EVERY_S)


async def forward(
    sources: Sequence[Source], broker: Broker, binary: bool = False, health: Health | None = None
) -> None:
    """Until the sources end, or SIGINT or SIGTERM. It outlasts any outage, but not a first refused login."""
    health = health or Health()
    backlog, stop = _Backlog(health), asyncio.Event()
    sending = asyncio.create_task(backlog.send(MqttDevice(broker, binary, patient=health)))
    reading = [asyncio.create_task(source.run(backlog)) for source in sources]
    stopping = asyncio.create_task(stop.wait())
    tasks = [sending, stopping, *reading]
    try:
        with stop_on_signals(stop.set):
            while not (stop.is_set() or all(task.done() for task in reading)):
                running = [task for task in tasks if not task.done()]
                for task in (await asyncio.wait(running, return_when=asyncio.FIRST_COMPLETED))[0]:
                    task.result()
            for task in reading:
                task.cancel()
            await _drain(backlog)
        if sending.done():
            sending.result()
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
    if left := len(backlog.waiting):
        health.problem("forward_unsent", f"{left} packets never reached {broker}", left)


async def _drain(backlog: _Backlog) -> None:
    """Wait for as long as the broker keeps taking packets."""
    before = None
    while backlog.waiting and len(backlog.waiting) != before:
        before = len(backlog.waiting)
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(backlog.empty.wait(), GOODBYE_S)
