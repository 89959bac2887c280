"""What a source is."""

from typing import Any, ClassVar

from stream.core.inbox import Inbox
from stream.core.settings import Settings


class Source:
    """Feeds the engine from a task of its own."""

    name: ClassVar[str] = "source"
    #: A live source cannot wait for the engine, and its beds are watched for silence.
    live: bool = True
    #: With this, its table in the config file is checked, and handed to it as `settings`.
    settings_type: ClassVar[type[Settings] | None] = None

    def __init__(self, settings: Any = None) -> None:
        self.settings: Any = self.settings_type() if settings is None and self.settings_type else settings

    async def run(self, inbox: Inbox) -> None:
        """Put messages until there are no more or the task is cancelled."""
        raise NotImplementedError
