"""The bounded queues at the engine's two edges."""

import asyncio
import time
from collections import deque
from collections.abc import Sequence

from stream.core.health import Health, log
from stream.core.inbox import Ack, Entry
from stream.core.messages import Message, Output
from stream.sinks.base import Sink


class InputQueue:
    """The inbox. When it is full a source waits, which leaves the backlog with the broker or the file."""

    def __init__(self, size: int) -> None:
        self.size = size
        self.entries: deque[Entry] = deque()
        self.closed = False
        self.filled = asyncio.Event()
        self._room = asyncio.Event()

    async def put(self, message: Message | None, ack: Ack | None = None) -> None:
        """Once closed it waits until cancelled, so that what was not scored is not acknowledged."""
        while self.closed or len(self.entries) >= self.size:
            self._room.clear()
            await self._room.wait()
        self.entries.append((message, ack, time.monotonic()))
        self.filled.set()

    def push(self, message: Message) -> None:
        """For the service's own few messages, which must never wait for room."""
        self.entries.append((message, None, time.monotonic()))
        self.filled.set()

    def take(self, most: int) -> list[Entry]:
        entries = self.entries
        taken = [entries.popleft() for _ in range(min(most, len(entries)))]
        self._room.set()
        return taken

    def close(self) -> None:
        self.closed = True
        self.filled.set()


class SinkQueue:
    """Feeds one sink. Live it drops its oldest outputs when full and outlasts the sink's failures."""

    def __init__(self, sink: Sink, size: int, live: bool, health: Health) -> None:
        self.sink = sink
        self.depth = 0
        self._size = size
        self._live = live
        self._health = health
        self._batches: deque[tuple[int, Sequence[Output]]] = deque()
        self._writing: int | None = None
        self._filled = asyncio.Event()
        self._emptied = asyncio.Event()

    @property
    def oldest_batch(self) -> int | None:
        """The oldest batch that the sink has not finished."""
        if self._writing is None and self._batches:
            return self._batches[0][0]
        return self._writing

    async def put(self, batch: int, outputs: Sequence[Output]) -> None:
        while self._batches and self.depth + len(outputs) > self._size:
            if self._live:
                _, dropped = self._batches.popleft()
                self.depth -= len(dropped)
                message = f"the {self.sink.name} output cannot keep up: its oldest results are dropped"
                self._health.problem(f"{self.sink.name}_dropped", message, len(dropped))
            else:
                self._emptied.clear()
                await self._emptied.wait()
        self._batches.append((batch, outputs))
        self.depth += len(outputs)
        self._filled.set()

    async def run(self) -> None:
        while True:
            await self._filled.wait()
            self._filled.clear()
            self._writing = self.oldest_batch
            outputs = [output for _, batch in self._batches for output in batch]
            self._batches.clear()
            self.depth = 0
            if outputs:
                await self._write(outputs)
            self._writing = None
            self._emptied.set()

    async def _write(self, outputs: list[Output]) -> None:
        name = f"{self.sink.name} output"
        try:
            await self.sink.write(outputs)
        except Exception as error:  # Any sink, a user's own too, may fail in any way.
            if not self._live:
                raise
            log.debug("%s failed", name, exc_info=True)
            self._health.faults[name] = f"the {name} failed: {error}"
            self._health.problem(f"{self.sink.name}_failed", self._health.faults[name])
        else:
            self._health.faults.pop(name, None)

    async def drain(self) -> None:
        while self.oldest_batch is not None:
            self._emptied.clear()
            await self._emptied.wait()
