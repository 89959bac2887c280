"""What a Bluetooth connection and a serial port have in common."""

from collections.abc import Callable

Receive = Callable[[bytes], None]


class LinkLost(Exception):
    """Its text is the cause, in a few words."""


class Unusable(LinkLost):
    """Someone has to mend this: no adapter, no port or no permission. Its text holds the remedy."""


class Link:
    """An open connection, which hands whatever arrives to a `Receive`."""

    #: The cause, once the connection has ended by itself.
    lost: str | None = None

    async def write(self, data: bytes) -> None:
        raise NotImplementedError

    async def battery_percent(self) -> int | None:
        return None
