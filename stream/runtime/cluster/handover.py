"""Giving beds to a worker and taking them back, such that it may die at any step."""

import secrets
from collections.abc import Awaitable, Callable, Sequence
from typing import Any

from stream.runtime.cluster.discovery import BedDiscovery
from stream.sinks.store import journal

#: Calls a method of the worker. None if there is no answer, and the worker then starts afresh.
Ask = Callable[..., Awaitable[Any]]


class Handover:
    """Kept until it is done. A worker that starts meanwhile must hold back `beds`."""

    def __init__(self, beds: Sequence[str], names: Sequence[tuple[str, str, int]]) -> None:
        self.beds = beds
        self._names = names
        self._mark = secrets.randbits(32)
        self._early: bytes | None = None

    async def attempt(self, discovery: BedDiscovery, ask: Ask) -> bool:
        """True once the worker has stored the beds' first samples."""
        if not await ask("subscribe", self.beds):
            return False
        if self._early is None:
            # The broker now keeps the beds' samples for the worker, alive or not. discovery has the rest.
            await discovery.sync()
            self._early = journal.encode(journal.Batch(False, [], discovery.take(self.beds)))
        return bool(await ask("admit", self._early, self._mark, self._names))


async def take_back(beds: Sequence[str], discovery: BedDiscovery, ask: Ask) -> list[str]:
    """Those of a worker's beds that are between nights, and from now on discovery's to hear."""
    if not await discovery.sync():
        return []
    discovery.forget(beds)
    idle = await ask("pause_idle", beds)
    gone = [bed for bed in idle if bed not in discovery.held] if idle and await discovery.sync() else []
    discovery.take(list(set(beds).difference(gone)))
    if idle:
        await ask("release", gone)
    return gone
