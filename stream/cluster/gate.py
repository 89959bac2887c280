"""A worker's side of a handover: it holds input back while a bed is being given or taken."""

import asyncio
from collections import defaultdict, deque
from collections.abc import Container, Iterable, Iterator, Sequence
from typing import Any

from stream.cluster.scout import CAUGHT_UP_MESSAGES
from stream.messages import EndNight, Message, Packet
from stream.mqtt.link import MqttLink
from stream.queues import Ack, Entry
from stream.sources.base import Inbox, Receipt, Source
from stream.store import journal
from stream.store.store import Store

RETRY_S = 0.25
# Past MQTT's packet ids, which are the slots of all other receipts.
_FIRST_SLOT = 2**16


def _content(message: Message) -> bytes:
    return journal.encode(journal.Batch(False, [], [message]))


class Gate(Source):
    """Stands between the link and the inbox. What it holds is unacknowledged, so the broker has it too.

    Acknowledgements must keep their order, so all that comes after a closed bed's message waits with it.
    """

    name = "mqtt"

    def __init__(self, link: MqttLink, store: Store, closed: Iterable[str] = ()) -> None:
        self._link = link
        self._source = link.source()
        self._store = store
        self._closed = set(closed)
        self._waiting: deque[tuple[Message | None, Ack | None]] = deque()
        #: What the scout caught of each bed just admitted. The end of that may come from the broker too.
        self._scouted: dict[str, Iterator[bytes]] = {}
        self._passed = 0
        self._passing = asyncio.Lock()
        self._tasks: set[asyncio.Task[None]] = set()
        self._inbox: Inbox

    async def run(self, inbox: Inbox) -> None:
        self._inbox = inbox
        try:
            await self._source.run(self)
        finally:
            for task in self._tasks:
                task.cancel()

    async def put(self, message: Message | None, ack: Ack | None = None) -> None:
        self._waiting.append((message, ack))
        await self._pass_on()

    async def subscribe(self, beds: Sequence[str]) -> bool:
        """Close the gate to these beds, and ask the broker for them. True once it has agreed."""
        self._closed.update(beds)
        await self._link.add_beds(beds)
        return await self._sync()

    async def admit(self, scouted: bytes, mark: int, names: Sequence[tuple[str, str, int]]) -> bool:
        """Store the closed beds' first samples, and open the gate behind them.

        `mark` tells this handover from others. `names` keeps night ids apart from earlier owners'.
        """
        self._store.names.load(names)
        messages = journal.decode(scouted).messages
        receipts: list[Any] = [
            Receipt(lambda: None, _FIRST_SLOT + n, mark, True) for n in range(len(messages))
        ]
        entries: list[Entry] = [(m, receipt, 0.0) for m, receipt in zip(messages, receipts, strict=True)]
        # An earlier start may have stored the first so many. Only the newest receipts are kept.
        self._store.receipts.blank_repeats(entries)
        stored = max((n for n, entry in enumerate(entries, 1) if entry[0] is None), default=0)
        for message, receipt, _ in entries[stored:]:
            await self._inbox.put(message, receipt)

        by_bed = defaultdict(list)
        for message in messages:
            assert isinstance(message, Packet | EndNight)
            by_bed[message.bed].append(message)
        self._scouted.update((bed, map(_content, own)) for bed, own in by_bed.items())
        await self._open()
        task = asyncio.create_task(self._end_overlap(list(by_bed), await self._catch_up()))
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
        return True

    async def pause_idle(self, beds: Sequence[str], busy: Container[str]) -> list[str]:
        """Those that are between nights. If there are any, the gate is closed to them until `release`."""
        if not await self._catch_up():
            return []  # A night's beginning may still be with the broker.
        self._closed.update(beds)
        await self._stored()
        idle = [bed for bed in beds if bed not in busy]
        self._closed.intersection_update(idle)
        await self._pass_on()
        return idle

    async def release(self, beds: Sequence[str]) -> None:
        """Let go of these beds, whose further input the scout has, and open the gate to the rest."""
        await self._link.remove_beds(beds)
        gone = set(beds)
        self._waiting = deque(
            (None if isinstance(message, Packet | EndNight) and message.bed in gone else message, ack)
            for message, ack in self._waiting
        )
        await self._open()

    async def _open(self) -> None:
        self._closed.clear()
        await self._pass_on()

    async def _pass_on(self) -> None:
        async with self._passing:
            while self._waiting:
                message, ack = self._waiting[0]
                if (self._closed or self._scouted) and isinstance(message, Packet | EndNight):
                    if message.bed in self._closed:
                        return
                    if self._was_scouted(message):
                        message = None
                self._waiting.popleft()
                await self._inbox.put(message, ack)
                self._passed += 1

    def _was_scouted(self, message: Packet | EndNight) -> bool:
        """Each search goes on from the last match, and the first that fails ends the overlap."""
        if message.bed in self._scouted and _content(message) not in self._scouted[message.bed]:
            del self._scouted[message.bed]
        return message.bed in self._scouted

    async def _end_overlap(self, beds: Sequence[str], caught_up: bool) -> None:
        """Past the backlog, the same samples again are another night, as when a recording is sent twice."""
        while not caught_up:
            await asyncio.sleep(RETRY_S)
            caught_up = await self._catch_up()
        for bed in beds:
            self._scouted.pop(bed, None)

    async def _catch_up(self) -> bool:
        """Store and acknowledge what has come. True if all that the broker had by then has now passed."""
        await self._sync()
        before = self._passed
        await self._stored()
        return await self._sync() and not self._waiting and self._passed - before < CAUGHT_UP_MESSAGES

    async def _stored(self) -> None:
        stored = asyncio.Event()
        async with self._passing:
            await self._inbox.put(None, stored.set)
        await stored.wait()

    async def _sync(self) -> bool:
        try:
            await self._link.sync()
        except ConnectionError:
            return False
        return True
