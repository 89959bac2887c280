"""Playing signal time against the wall clock."""

import asyncio
import time
from collections.abc import Callable

from replay.errors import InputError


class Pacer:
    """Says when a point of a recording is due, at `speed` times real time (None: at once).

    The clock starts at the first call. Every delay is measured from there, so lateness never adds up.
    """

    def __init__(self, speed: float | None, clock: Callable[[], float] = time.monotonic) -> None:
        if speed is not None and not speed > 0:
            raise InputError(f"--speed must be more than 0, or max, not {speed}.")
        self.speed = speed
        self._clock = clock
        self._began: float | None = None

    def delay_s(self, elapsed_s: float) -> float:
        """Wall seconds until `elapsed_s` seconds of signal have played."""
        if self.speed is None:
            return 0.0
        now = self._clock()
        if self._began is None:
            self._began = now
        return max(self._began + elapsed_s / self.speed - now, 0.0)

    async def wait(self, elapsed_s: float) -> None:
        """Sleep until then. Always yields, so that a replay at full speed starves no other task."""
        await asyncio.sleep(self.delay_s(elapsed_s))
