"""Recordings as a feed."""

import asyncio
import heapq
from collections.abc import Callable, Iterator, Sequence
from operator import itemgetter

from replay.errors import InputError
from replay.pacing import Pacer
from replay.recording import Recording
from stream.core.bed_names import as_bed_name
from stream.core.health import log
from stream.core.inbox import Inbox
from stream.core.messages import EndNight, Packet
from stream.engine.scoring import FAST_CHUNK_S, packets
from stream.sources.base import Source


def default_chunk_s(speed: float | None) -> float:
    """Five packets per second of the wall clock, and one per second of signal at most."""
    return FAST_CHUNK_S if speed is None else min(max(speed // 5, 1.0), FAST_CHUNK_S)


class RecordingSource(Source):
    """Plays recordings side by side at `speed`, or one after another when that is None (at once).

    Recordings with one name are the nights of one bed, and always follow each other.
    `on_progress` gets the seconds of signal in each packet. A file that fails part-way ends its own
    night, and is listed in `errors`.
    """

    name = "recordings"
    live = False

    def __init__(
        self,
        recordings: Sequence[Recording],
        speed: float | None = None,
        chunk_s: float | None = None,
        on_progress: Callable[[float], object] | None = None,
        hold: bool = False,
    ) -> None:
        self.errors: dict[str, str] = {}
        self._recordings = recordings
        self._speed = speed
        self._chunk_s = chunk_s or default_chunk_s(speed)
        self._on_progress = on_progress
        self._hold = hold

    async def run(self, inbox: Inbox) -> None:
        pacer = Pacer(self._speed)
        beds: dict[str, list[Recording]] = {}
        for recording in self._recordings:
            beds.setdefault(as_bed_name(recording.name), []).append(recording)
        feeds = [self._feed(bed, nights) for bed, nights in beds.items()]
        for group in [[feed] for feed in feeds] if self._speed is None else [feeds]:
            for due_s, message in heapq.merge(*group, key=itemgetter(0)):
                await pacer.wait(due_s)
                await inbox.put(message)
                if self._on_progress and isinstance(message, Packet) and message.span:
                    self._on_progress(message.span[1] - message.span[0])
        if self._hold:
            log.info("the replay is over; still serving until Ctrl-C")
            await asyncio.Future()

    def _feed(self, bed: str, nights: list[Recording]) -> Iterator[tuple[float, Packet | EndNight]]:
        due_s = 0.0
        for night in nights:
            zero = night.start - due_s
            try:
                for packet in packets(night, self._chunk_s):
                    due_s = packet.span[1] - zero if packet.span else due_s
                    yield due_s, packet
            except InputError as error:
                self.errors[bed] = str(error)
            yield due_s, EndNight(bed, fields=night.index_fields())
