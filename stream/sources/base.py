"""What a source is."""

from typing import ClassVar

from stream.core.inbox import Inbox


class Source:
    """Feeds the engine from a task of its own."""

    name: ClassVar[str] = "source"
    #: A live source cannot wait for the engine, and its beds are watched for silence.
    live: ClassVar[bool] = True

    async def run(self, inbox: Inbox) -> None:
        """Put messages until there are no more or the task is cancelled."""
        raise NotImplementedError
