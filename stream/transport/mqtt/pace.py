"""A bed played faster than real time would overflow the broker's queue for each subscriber."""

import asyncio
import time
from collections import Counter
from collections.abc import Sequence

from stream.core.messages import Record

MAX_RECORDS_PER_BED_PER_S = 2000
_LIVE_BURST_RECORDS = 25


class Pace:
    def __init__(self) -> None:
        self._not_before = 0.0

    async def wait(self, records: Sequence[Record]) -> None:
        """Return when these may go out. Live beds never wait."""
        if len(records) <= _LIVE_BURST_RECORDS:
            return
        most = max(Counter([record["bed"] for record in records]).values())
        if most > _LIVE_BURST_RECORDS:
            await asyncio.sleep(self._not_before - time.monotonic())
            self._not_before = time.monotonic() + most / MAX_RECORDS_PER_BED_PER_S
