"""Records on their way to the broker: a cursor over the stored records, so nothing is written twice."""

import asyncio
from collections import deque
from collections.abc import Awaitable, Callable, Sequence
from itertools import islice, takewhile
from typing import Protocol

from stream.core.health import Health
from stream.core.messages import Record
from stream.sinks.store.decoding import decode_record

SEND_RECORDS = 500
# The newest records are also held in memory: that spares a read, and serves while the disk is full.
MEMORY_RECORDS = 20_000
RETRY_S = 0.2
GIVE_UP_S = 5.0

Reader = Callable[[int, int], Awaitable[list[tuple[int, bytes]]]]


class Link(Protocol):
    async def open(self) -> None: ...

    async def close(self) -> None: ...

    async def connected(self) -> None: ...

    async def publish(self, records: Sequence[Record]) -> None: ...


class Outbox:
    """Records are numbered as they are decided. All up to `sent` are with the broker."""

    def __init__(self, read: Reader, limit: int, health: Health) -> None:
        self.link: Link | None = None
        self.sent = 0
        self._newest = 0
        self._read = read
        self._limit = limit
        self._health = health
        self._recent: deque[tuple[int, Record]] = deque(maxlen=MEMORY_RECORDS)
        self._added = asyncio.Event()
        self._moved = asyncio.Event()

    def resume(self, sent: int, newest: int) -> None:
        self.sent = sent
        self.add([], newest)

    def add(self, records: Sequence[tuple[int, Record]], newest: int) -> None:
        if self.link is None:
            # Nothing is owed for a run without a broker, but an earlier run's debt is kept.
            if self.sent == self._newest:
                self.sent = newest
            self._newest = newest
            return
        self._newest = newest
        self._recent.extend(records)
        if (excess := newest - self.sent - self._limit) > 0:
            self._health.problem(
                "outbox_full",
                f"the outbox is full ({self._limit} records): the oldest will not reach the broker, but stay "
                "stored. Bring the broker back, or raise state.outbox_records.",
                excess,
            )
            self.sent += excess
        self._health.gauges["outbox_records"] = newest - self.sent
        self._added.set()

    async def run(self, link: Link) -> None:
        while True:
            self._added.clear()
            if self.sent >= self._newest:
                await self._added.wait()
                continue
            await link.connected()
            upto, records = await self._next()
            try:
                if records:
                    await link.publish(records)
            except ConnectionError:
                await asyncio.sleep(RETRY_S)  # The link reports the outage.
                continue
            self.sent = max(self.sent, upto)
            self._health.gauges["outbox_records"] = self._newest - self.sent
            self._moved.set()

    async def drain(self) -> int:
        """Wait for as long as the broker keeps taking records. Returns how many are left."""
        while self.link and self.sent < self._newest:
            self._moved.clear()
            try:
                await asyncio.wait_for(self._moved.wait(), GIVE_UP_S)
            except TimeoutError:
                return self._newest - self.sent
        return 0

    async def _next(self) -> tuple[int, list[Record]]:
        recent = self._recent
        while recent and recent[0][0] <= self.sent:
            recent.popleft()
        last_on_disk = recent[0][0] - 1 if recent else self._newest
        if self.sent >= last_on_disk:
            rows = list(islice(recent, SEND_RECORDS))
            return rows[-1][0], [record for _, record in rows]
        try:
            found = await self._read(self.sent, SEND_RECORDS)
        except OSError as error:
            self._health.problem("outbox_unreadable", f"cannot read the outbox: {error}")
            await asyncio.sleep(RETRY_S)
            return self.sent, []
        stored = list(takewhile(lambda row: row[0] <= last_on_disk, found))
        if not stored:
            missing = last_on_disk - self.sent
            message = (
                f"{missing} records left the store before the broker took them (expired, or a full disk)"
            )
            self._health.problem("outbox_lost", message, missing)
            return last_on_disk, []
        records = []
        for _, text in stored:
            try:
                records.append(decode_record(text))
            except ValueError as error:
                self._health.problem("outbox_lost", f"a stored record is damaged and is not sent: {error}")
        return stored[-1][0], records
