"""Giving beds to a worker and taking them back, such that it may die at any step. `Gate` is its side."""

import secrets
from collections.abc import Awaitable, Callable, Sequence
from typing import Any

from stream.cluster.scout import Scout
from stream.store import journal

#: Calls a method of the worker. None if there is no answer, and the worker then starts afresh.
Ask = Callable[..., Awaitable[Any]]


class Handover:
    """Kept until it is done. A worker that starts meanwhile must have its gate closed to `beds`."""

    def __init__(self, beds: Sequence[str], names: Sequence[tuple[str, str, int]]) -> None:
        self.beds = beds
        self._names = names
        self._mark = secrets.randbits(32)
        self._scouted: bytes | None = None

    async def attempt(self, scout: Scout, ask: Ask) -> bool:
        """True once the worker has stored the beds' first samples."""
        if not await ask("subscribe", self.beds):
            return False
        if self._scouted is None:
            # The broker now keeps the beds' samples for the worker, alive or not. The scout has the rest.
            await scout.sync()
            self._scouted = journal.encode(journal.Batch(False, [], scout.take(self.beds)))
        return bool(await ask("admit", self._scouted, self._mark, self._names))


async def take_back(beds: Sequence[str], scout: Scout, ask: Ask) -> list[str]:
    """Those of a worker's beds that are between nights, and from now on the scout's to hear."""
    if not await scout.sync():
        return []
    scout.forget(beds)
    idle = await ask("pause_idle", beds)
    gone = [bed for bed in idle if bed not in scout.held] if idle and await scout.sync() else []
    scout.take(list(set(beds).difference(gone)))
    if idle:
        await ask("release", gone)
    return gone
