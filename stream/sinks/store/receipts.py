"""Knows a message that was stored, but whose acknowledgement a crash kept from the broker.

The engine drops recent repeats within a night by itself. It cannot know the end of a night that comes
twice, samples of a night that has since ended, or a bare number, which is stamped anew.
"""

import struct
from collections.abc import Iterable, Sequence

from stream.core.inbox import Ack, Entry, Receipt

#: More than a broker is allowed to have in flight.
KEPT = 16_384
_PAIR = struct.Struct("<II")


class Receipts:
    def __init__(self) -> None:
        self._before_restart: dict[int, int] = {}
        self._new = bytearray()
        self._count = 0

    def load(self, rows: Iterable[tuple[int, bytes]]) -> None:
        for count, data in rows:
            self._before_restart.update(_PAIR.iter_unpack(data))
            self._count = count

    def blank_repeats(self, entries: list[Entry]) -> None:
        """Leave only the acknowledgement of each message that is stored already."""
        if not self._before_restart:
            return
        for i, (_, ack, arrived) in enumerate(entries):
            if type(ack) is Receipt and self.was_stored(ack):
                entries[i] = (None, ack.acknowledge, arrived)

    def was_stored(self, receipt: Receipt) -> bool:
        """Before the restart. It answers once for each slot, since slots are used again."""
        return self._before_restart.pop(receipt.slot, None) == receipt.mark and receipt.repeated

    def add(self, acks: Sequence[Ack]) -> None:
        self._new += b"".join([_PAIR.pack(ack.slot, ack.mark) for ack in acks if type(ack) is Receipt])

    def take_rows(self) -> list[tuple[int, bytes]]:
        data, self._new = bytes(self._new), bytearray()
        self._count += len(data) // _PAIR.size
        return [(self._count, data)] if data else []
