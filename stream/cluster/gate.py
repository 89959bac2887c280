"""Holds a bed's input back while it is being given to this worker, or taken from it."""

import math
from collections.abc import Iterable, Sequence

from stream.messages import EndNight, Message, Packet
from stream.queues import Ack
from stream.sources.base import Inbox, Source


def joined(
    scouted: Sequence[Packet | EndNight], direct: Sequence[Packet | EndNight]
) -> list[Packet | EndNight]:
    """A new bed's input in order: what scouts caught before its own subscription began, then that."""
    begins: dict[str, float] = {}
    for message in direct:
        if isinstance(message, Packet):
            begins.setdefault(message.chunks[0].role, message.chunks[0].t)
    packets = [m for m in scouted if isinstance(m, Packet)]
    earlier = [p for p in packets if p.chunks[0].t < begins.get(p.chunks[0].role, math.inf)]
    earlier.sort(key=lambda packet: packet.chunks[0].t)
    ends = [m for m in scouted if isinstance(m, EndNight)]
    return [*earlier, *(direct or ends[:1])]


class Gate(Source):
    """Stands between a source and the inbox."""

    name = "mqtt"

    def __init__(self, source: Source) -> None:
        self.held: dict[str, list[Packet | EndNight]] = {}
        self._source = source
        self._inbox: Inbox

    async def run(self, inbox: Inbox) -> None:
        self._inbox = inbox
        await self._source.run(self)

    async def put(self, message: Message | None, ack: Ack | None = None) -> None:
        if self.held and isinstance(message, Packet | EndNight) and message.bed in self.held:
            self.held[message.bed].append(message)
            message = None  # Acknowledgements must keep their order, so this one cannot wait.
        await self._inbox.put(message, ack)

    def hold(self, beds: Iterable[str]) -> None:
        for bed in beds:
            self.held.setdefault(bed, [])

    async def let_through(self, bed: str, scouted: Sequence[Packet | EndNight] = ()) -> None:
        waiting = self.held.get(bed)
        if waiting is None:
            return
        waiting[:] = joined(scouted, waiting)
        for message in waiting:  # More may join the list while this waits for room.
            await self._inbox.put(message)
        del self.held[bed]
