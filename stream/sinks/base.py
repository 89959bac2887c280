"""What a sink is."""

from collections.abc import Sequence
from typing import Any, ClassVar

from stream.core.messages import Night, Output, Record
from stream.core.settings import Settings


class Sink:
    """Takes the engine's outputs from a bounded queue, in a task of its own.

    Live, a full queue drops its oldest batch and counts it, so that scoring never waits; a replay
    waits instead. After a crash, outputs since the last saved state may come again, with the same
    ids. No method may block the event loop.
    """

    name: ClassVar[str] = "sink"
    #: A live stop gives up on a sink that is slow to close, unless its closing is long but sure to end.
    slow_to_close: ClassVar[bool] = False
    #: With this, its table in the config file is checked, and handed to it as `settings`.
    settings_type: ClassVar[type[Settings] | None] = None

    def __init__(self, settings: Any = None) -> None:
        self.settings: Any = self.settings_type() if settings is None and self.settings_type else settings

    async def open(self) -> None:
        """Get ready. An InputError here stops the command before any sample is read."""

    def resume(self, night: Night, records: Sequence[Record]) -> None:
        """After a restart and before any `write`: a night in progress, with its alerts and newest index."""

    async def write(self, outputs: Sequence[Output]) -> None:
        raise NotImplementedError

    async def close(self) -> None:
        """Flush and let go."""
