"""What a sink is."""

from collections.abc import Sequence
from typing import ClassVar

from stream.messages import Output


class Sink:
    """Takes the engine's outputs from a bounded queue, in a task of its own.

    Live, a full queue drops its oldest batch and counts it, so that scoring never waits; a replay
    waits instead. After a crash, outputs since the last saved state may come again, with the same
    ids. No method may block the event loop.
    """

    name: ClassVar[str] = "sink"

    async def open(self) -> None:
        """Get ready. An InputError here stops the command before any sample is read."""

    async def write(self, outputs: Sequence[Output]) -> None:
        raise NotImplementedError

    async def close(self) -> None:
        """Flush and let go."""
