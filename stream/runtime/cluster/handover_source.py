"""A worker's side of a handover: it holds input back while a bed is being given or taken."""

import asyncio
from collections import defaultdict, deque
from collections.abc import Container, Iterable, Sequence
from typing import Any

from stream.core.inbox import Ack, Entry, Inbox, Receipt
from stream.core.messages import EndNight, Message, Packet
from stream.runtime.cluster.discovery import CAUGHT_UP_MESSAGES
from stream.sinks.store import journal
from stream.sinks.store.store import Store
from stream.sources.base import Source
from stream.sources.mqtt import MqttSource
from stream.transport.mqtt.link import MqttLink

RETRY_S = 0.25
# Past MQTT's packet ids, which are the slots of all other receipts.
_FIRST_SLOT = 2**16


def _content(message: Message) -> bytes:
    return journal.encode(journal.Batch(False, [], [message]))


class HandoverSource(Source):
    """Stands between the link and the inbox. What it holds is unacknowledged, so the broker has it too.

    Acknowledgements must keep their order, so all that comes after a closed bed's message waits with it.
    """

    name = "mqtt"

    def __init__(self, link: MqttLink, store: Store, closed: Iterable[str] = ()) -> None:
        self._link = link
        self._source = MqttSource(link)
        self._store = store
        self._closed = set(closed)
        self._waiting: deque[tuple[Message | None, Ack | None]] = deque()
        #: What discovery caught of each bed just admitted. The end of that may come from the broker too.
        #: With it, the receipt to store once the broker's copy has gone past that end.
        self._early: dict[str, tuple[deque[bytes], Any]] = {}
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
        """Hold back these beds, and ask the broker for them. True once it has agreed."""
        self._closed.update(beds)
        await self._link.add_beds(beds)
        return await self._sync()

    async def admit(self, early: bytes, mark: int, names: Sequence[tuple[str, str, int]]) -> bool:
        """Store the closed beds' first samples, and let the rest through.

        `mark` tells this handover from others. `names` keeps night ids apart from earlier owners'.
        """
        self._store.names.load(names)
        messages = journal.decode(early).messages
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
        for slot, (bed, own) in enumerate(by_bed.items(), _FIRST_SLOT + len(messages)):
            past = Receipt(lambda: None, slot, mark, True)
            # Once past the overlap, a new end of night must not be taken for one that discovery heard.
            if not self._store.receipts.was_stored(past):
                self._early[bed] = deque(map(_content, own)), past
        await self._open()
        task = asyncio.create_task(self._end_overlap(list(by_bed), await self._catch_up()))
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
        return True

    async def pause_idle(self, beds: Sequence[str], busy: Container[str]) -> list[str]:
        """Those that are between nights. If there are any, they are held back until `release`."""
        if not await self._catch_up():
            return []  # A night's beginning may still be with the broker.
        self._closed.update(beds)
        await self._stored()
        idle = [bed for bed in beds if bed not in busy]
        self._closed.intersection_update(idle)
        await self._pass_on()
        return idle

    async def release(self, beds: Sequence[str]) -> None:
        """Let go of these beds, whose further input discovery has, and let the rest through."""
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
                if (self._closed or self._early) and isinstance(message, Packet | EndNight):
                    if message.bed in self._closed:
                        return
                    if message.bed in self._early:
                        self._waiting.popleft()
                        await self._pass_overlap(message, ack)
                        continue
                self._waiting.popleft()
                await self._inbox.put(message, ack)
                self._passed += 1

    async def _pass_overlap(self, message: Packet | EndNight, ack: Ack | None) -> None:
        """Each search goes on from the last match. The overlap ends when one fails, or nothing is left."""
        (left, _), content = self._early[message.bed], _content(message)
        repeat = False
        while left and not repeat:
            repeat = left.popleft() == content
        if repeat:
            await self._put_receipt(message.bed, ack)
        if not left:
            await self._leave_overlap(message.bed)
        if not repeat:
            await self._inbox.put(message, ack)
        self._passed += 1

    async def _leave_overlap(self, bed: str) -> None:
        if bed in self._early:
            await self._put_receipt(bed, self._early.pop(bed)[1])

    async def _put_receipt(self, bed: str, ack: Ack | None) -> None:
        """Receipts are stored only with a message, so an empty one carries it."""
        await self._inbox.put(Packet(bed, []), ack)

    async def _end_overlap(self, beds: Sequence[str], caught_up: bool) -> None:
        """Past the backlog, the same samples again are another night, as when a recording is sent twice."""
        while not caught_up:
            await asyncio.sleep(RETRY_S)
            caught_up = await self._catch_up()
        async with self._passing:
            for bed in beds:
                await self._leave_overlap(bed)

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
