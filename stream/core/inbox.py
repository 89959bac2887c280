"""How a message is handed to the engine and acknowledged."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

from stream.core.messages import Message

Ack = Callable[[], None]
#: A message, its acknowledgement, and when it arrived on the monotonic clock.
Entry = tuple[Message | None, Ack | None, float]


class Receipt(NamedTuple):
    """An `ack` that also names its delivery, so that the store knows it if it comes again after a crash."""

    acknowledge: Callable[[], None]
    #: The transport's number for the delivery, which it reuses in time, and a 32-bit sum of the content.
    slot: int
    mark: int
    #: The transport says that it may have delivered this before.
    repeated: bool

    def __call__(self) -> None:
        self.acknowledge()


class Inbox(Protocol):
    """The engine's bounded input queue."""

    async def put(self, message: Message | None, ack: Callable[[], None] | None = None) -> None:
        """Wait for room. `ack` is called on the loop, in arrival order, once the message is safe.

        None stands for refused input, which still has to be acknowledged in its turn.
        """
