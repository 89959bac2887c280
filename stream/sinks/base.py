"""What a sink is."""

from collections.abc import Sequence
from typing import ClassVar

from stream.core.messages import Night, Output, Record


class Sink:
    """Takes the engine's outputs from a bounded queue, in a task of its own.

    Live, a full queue drops its oldest batch and counts it, so that scoring never waits; a replay
    waits instead. After a crash, outputs since the last saved state may come again, with the same
    ids. No method may block the event loop.
    """

    name: ClassVar[str] = "sink"
    #: A live stop gives up on a sink that is slow to close, unless its closing is long but sure to end.
    slow_to_close: ClassVar[bool] = False

    async def open(self) -> None:
        """Get ready. An InputError here stops the command before any sample is read."""

    def resume(self, night: Night, records: Sequence[Record]) -> None:
        """After a restart and before any `write`: a night in progress, with its alerts and newest index."""

    async def write(self, outputs: Sequence[Output]) -> None:
        raise NotImplementedError

    async def close(self) -> None:
        """Flush and let go."""
