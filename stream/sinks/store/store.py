"""Turns what the engine took and gave into group commits.

A batch of input is stored in the same transaction as the records that it decided, before it is
acknowledged and before any sink sees them. Snapshots only shorten the journal.
"""

import asyncio
import contextlib
import time
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import msgspec

from replay.errors import InputError
from stream.core.health import Health, log
from stream.core.inbox import Ack
from stream.core.messages import Message, Night, Output, Record, Shed
from stream.sinks.store import journal
from stream.sinks.store.database import Commit, Database, NightRow, Progress, Snapshot
from stream.sinks.store.naming import NightNames
from stream.sinks.store.outbox import Outbox
from stream.sinks.store.receipts import Receipts
from stream.sinks.store.schema import night_key
from stream.sinks.store.settings import StateSettings
from stream.sinks.store.traces import TraceBuffer, TraceRow

if TYPE_CHECKING:
    from stream.engine.engine import Engine

#: Live, a write that takes longer than this counts as failed, so a hung disk cannot stop scoring.
STALL_S = 10.0
RETRY_S = 2.0
#: How long a snapshot waits for the sinks to finish with what it covers.
HOLD_S = 10.0
IMPORTS_EVERY_S = 1.0
BUSY_PATIENCE = 1.2
#: Records, and blocks of traces, that wait in memory while the disk refuses them.
UNSAVED_ROWS = 100_000


@dataclass(slots=True)
class _OpenNight:
    night: Night
    key: int
    traces: TraceBuffer
    #: For a night that has ended, but whose bed is expected back: the second at which it ended.
    ended_at_s: int | None = None


class _Held(NamedTuple):
    first_batch: int
    taken_at: float
    snapshot: Snapshot


class Store:
    """With `durable` off it keeps records and traces only, as a replay needs."""

    def __init__(self, database: Database, settings: StateSettings, health: Health, durable: bool) -> None:
        self.database = database
        self.settings = settings
        self.health = health
        self.durable = durable
        self.names = NightNames()
        self.receipts = Receipts()
        self.outbox = Outbox(
            lambda seq, limit: self.call(database.records_after, seq, limit), settings.outbox_records, health
        )
        #: Each is shown every new output that has records or ends a night, before it is committed.
        self.readers: list[Callable[[Output], None]] = []
        #: By channel: what takes up, at a start, the (number, JSON) of the messages that still wait.
        self.delivery_queues: dict[str, Callable[[Iterable[tuple[int, str]]], None]] = {}
        self.batch = 0
        self._record = 0
        self._shed = False
        self._thread = ThreadPoolExecutor(1, "store")
        self._next = Commit()
        self._unsent: list[tuple[int, Record]] = []
        self._after_commit: list[Callable[[], None]] = []
        self._nights: dict[str, _OpenNight] = {}
        #: bed -> (the first batch that its snapshot lacks, when that came), oldest first.
        self._dirty: dict[str, tuple[int, float]] = {}
        #: Beds whose night has just ended.
        self._ended: list[str] = []
        self._held: deque[_Held] = deque()
        self._snapshots_at = time.monotonic()
        self._writing: asyncio.Future[None] | None = None
        self._retry_at = self._imports_at = 0.0
        self._failure = ""
        self._in_flight: list[TraceRow] = []
        self._sent_stored = 0

    def call(self, method: Callable[..., Any], *arguments: Any) -> asyncio.Future[Any]:
        """Run a method of the database in the store's thread."""
        return asyncio.get_running_loop().run_in_executor(self._thread, method, *arguments)

    def resume(self, progress: Progress) -> None:
        self.batch, self._record, self._sent_stored = progress.batch, progress.record, progress.sent
        self.outbox.resume(progress.sent, progress.record)

    def night_id(self, bed: str) -> str | None:
        current = self._nights.get(bed)
        return current.night.id if current else None

    def reopen(self, row: NightRow) -> Night:
        """Follow a stored night that is still in progress."""
        night = Night(row.bed, row.id, row.start, row.profile, bool(row.simulated))
        self._nights[row.bed] = _OpenNight(night, row.key, TraceBuffer(row.key, row.duration_s))
        return night

    def await_bed(self, night: Night, ended_at_s: int) -> None:
        """Follow a night that a stop has ended, whose bed is expected back."""
        key = night_key(night.bed, night.id)
        self._nights[night.bed] = _OpenNight(night, key, TraceBuffer(key, ended_at_s), ended_at_s)

    def keep_delivery(self, channel: str, number: int, bed: str, night: str, text: str) -> None:
        self._next.deliveries[channel, number] = (night_key(bed, night), text)

    def forget_delivery(self, channel: str, number: int) -> None:
        self._next.deliveries[channel, number] = None

    def after_commit(self, then: Callable[[], None]) -> None:
        """Call this once what is staged has been stored, or has failed to be."""
        self._after_commit.append(then)

    async def commit_deliveries(self) -> None:
        """After the last commit: forget the messages that went out since, or they would go out again."""
        sent = {key: row for key, row in self._next.deliveries.items() if row is None}
        with contextlib.suppress(OSError):
            if sent and not self._hung:
                await self.call(self.database.commit_deliveries, sent)

    async def read_note(self, key: str) -> str | None:
        """What the link to the broker has noted of its session."""
        text: str | None = await self.call(self.database.read_note, key)
        return text

    async def write_note(self, key: str, text: str) -> None:
        await self.call(self.database.write_note, key, text)

    @property
    def _hung(self) -> bool:
        return self._writing is not None and not self._writing.done()

    def unsaved_traces(self, bed: str, night: str) -> list[TraceRow]:
        """The rows of this night that the archive may not have yet."""
        key, current = night_key(bed, night), self._nights.get(bed)
        rows = [row for row in (*self._in_flight, *self._next.traces) if row.night == key]
        return rows + (current.traces.rows() if current and current.key == key else [])

    def reached(self) -> dict[str, float]:
        """The Unix time, by its own clock, that each night in progress has been scored up to."""
        going = [each for each in self._nights.values() if each.ended_at_s != each.traces.end]
        return {each.night.bed: each.night.start + each.traces.end for each in going}

    def stage(self, messages: Sequence[Message], outputs: Sequence[Output], acks: Sequence[Ack] = ()) -> None:
        """Add a batch that the engine has just scored to the next commit."""
        self.batch += 1
        commit, given = self._next, self.names.given
        if self.durable:
            commit.journal.append((self.batch, journal.encode(journal.Batch(self._shed, given, messages))))
            self.receipts.add(acks)
        commit.beds.update((bed, self.names.beds[bed]) for bed, _ in given)
        given.clear()
        self.note(self.batch, messages, outputs, new=True)

    def note(self, batch: int, messages: Sequence[Message], outputs: Sequence[Output], new: bool) -> None:
        """Follow the beds through a batch. One that is not `new` had its records stored before a crash."""
        dirty, entry = self._dirty, (batch, time.monotonic())
        for message in messages:
            if isinstance(message, Shed):
                self._shed = message.on
            elif message.bed not in dirty:
                dirty[message.bed] = entry
        commit, nights = self._next, self._nights
        for output in outputs:
            night, frame, records = output
            current = nights.get(night.bed)
            changed = frame.final or records
            if current is None or current.night.id != night.id:
                key = night_key(night.bed, night.id)
                current = nights[night.bed] = _OpenNight(night, key, TraceBuffer(key, frame.start))
                current.ended_at_s = frame.start or None
                changed = True
            current.traces.add(frame, commit.traces)
            if frame.final:
                del nights[night.bed]
                self._ended.append(night.bed)
            if changed and new:
                self._stage_night(current, frame.final)
                for record in records:
                    self._stage_record(current.key, record)
                for reader in self.readers:
                    reader(output)

    def _stage_record(self, night: int, record: Record) -> None:
        text = msgspec.json.encode(record).decode()
        self._record += 1
        self._next.records.append((self._record, night, record["type"], record["id"], text))
        self._unsent.append((self._record, record))

    def _stage_night(self, current: _OpenNight, ended: bool) -> None:
        ended = ended or current.ended_at_s == current.traces.end
        row = NightRow(current.key, *current.night, ended, current.traces.end, time.time())
        self._next.nights[current.key] = row

    def abandon(self, night: NightRow) -> None:
        """Close a stored night that the engine cannot go on with. Its records stay."""
        self._next.nights[night.key] = night._replace(ended=True)
        if self.night_id(night.bed) == night.id:
            del self._nights[night.bed]

    def take_snapshots(self, engine: "Engine", everything: bool = False, busy: bool = False) -> None:
        """Save the beds that are due, a few at a time, so that beds that began together spread out.

        While the engine is `busy` they wait a little longer, for a calmer second.
        """
        now, dirty = time.monotonic(), self._dirty
        while (
            self._ended
        ):  # It costs nothing to say at once that a bed is gone, and `nights end` waits for it.
            if not engine.knows(bed := self._ended.pop()):
                self.take_snapshot(engine, bed)
        period_s = self.settings.snapshot_period_s(len(self._nights))
        due_s = period_s * BUSY_PATIENCE if busy else period_s
        allowed = 1 + int(2 * len(dirty) * min(1.0, (now - self._snapshots_at) / period_s))
        self._snapshots_at = now
        for _ in range(len(dirty) if everything else min(allowed, len(dirty))):
            bed = next(iter(dirty))
            if not everything and now - dirty[bed][1] < due_s:
                break
            self.take_snapshot(engine, bed)

    def take_snapshot(self, engine: "Engine", bed: str) -> None:
        now = time.monotonic()
        first_batch, _ = self._dirty.pop(bed, (self.batch, now))
        if (current := self._nights.get(bed)) is not None:
            current.traces.flush(self._next.traces)
            self._stage_night(current, ended=False)
        if self.durable:
            data = engine.save(bed) if engine.knows(bed) else None
            self._held.append(_Held(first_batch, now, Snapshot(bed, self.batch, data)))

    async def commit(self, delivered: int, last: bool = False) -> None:
        """Store all that is staged. `delivered` is the newest batch that every sink is done with.

        Live, a failure is reported and the rows are tried again later. In a replay, and at the
        `last` commit of a stop, it ends the command.
        """
        if self.durable and not last and not self._hung and time.monotonic() >= self._imports_at:
            self._imports_at = time.monotonic() + IMPORTS_EVERY_S
            self.call(self.database.imports_after, self.names.newest_import).add_done_callback(self._avoid)
        commit, unsent, newest = self._seal(delivered), self._unsent, self._record
        waiting, self._unsent, self._after_commit = self._after_commit, [], []
        self._in_flight, failed = commit.traces, False
        if commit.has_rows() or commit.progress.sent != self._sent_stored:
            if not self.durable:
                try:
                    await self.call(self.database.commit, commit)
                except OSError as error:
                    raise InputError(f"cannot write to {error}. Free some space, or set TMPDIR.") from error
                self._sent_stored = commit.progress.sent
            elif await self._write(commit, last):
                self._sent_stored = commit.progress.sent
            else:
                self._keep(commit)
                failed = True
        self.outbox.add(unsent, newest)
        for then in waiting:
            then()
        if last and (failed or self.health.problems["store_dropped"]):
            unstored = self.health.problems["store_dropped"] + len(self._next.records)
            raise InputError(
                f"stopped without storing all that was scored: {unstored} records and the newest traces are "
                f"missing from {self.database.folder} ({self._failure}). Free some space, or check the disk."
            )

    def _avoid(self, imports: asyncio.Future[Any]) -> None:
        if not imports.cancelled() and not imports.exception():  # A commit reports a bad disk.
            self.names.avoid(imports.result())

    def _seal(self, delivered: int) -> Commit:
        commit, held, now = self._next, self._held, time.monotonic()
        self._next = Commit()
        # Until the sinks have a batch's outputs, a crash must lead to scoring that batch again.
        while held and (held[0].snapshot.batch <= delivered or now - held[0].taken_at > HOLD_S):
            snapshot = held.popleft().snapshot
            commit.snapshots[snapshot.bed] = snapshot
        oldest_dirty, _ = next(iter(self._dirty.values()), (self.batch + 1, now))
        commit.keep_from = min([oldest_dirty, *(entry.first_batch for entry in held)])
        commit.receipts = self.receipts.take_rows()
        commit.progress = Progress(self.batch, self._record, self.outbox.sent, time.time())
        return commit

    async def _write(self, commit: Commit, last: bool) -> bool:
        if last and self._writing:
            await asyncio.wait([self._writing], timeout=STALL_S)
        if self._hung or (time.monotonic() < self._retry_at and not last):
            return False
        self._writing = self.call(self.database.commit, commit)
        try:
            async with asyncio.timeout(STALL_S):
                await asyncio.shield(self._writing)
        except OSError as error:
            cause = self._failure = str(error) or f"no answer for {STALL_S:.0f} s"
            message = (
                f"cannot store state ({cause}). Scoring goes on, but a crash now would leave a gap. "
                "Free some disk space, or set state.keep_days."
            )
            self.health.faults["store"] = message
            self.health.problem("store_failed", message)
            self._retry_at = time.monotonic() + RETRY_S
            return False
        if self.health.faults.pop("store", None):
            log.info("state is being stored again")
        return True

    def _keep(self, failed: Commit) -> None:
        """Put a failed commit ahead of the next one."""
        if self._hung:  # The thread may still be reading these rows.
            failed = failed.copy()
        failed.extend(self._next)
        if (excess := len(failed.records) - UNSAVED_ROWS) > 0:
            self.health.problem("store_dropped", "the disk is still unusable: records go unstored", excess)
        del failed.records[:-UNSAVED_ROWS], failed.traces[:-UNSAVED_ROWS]
        self._next = failed

    def close(self) -> None:
        if self._hung and "store" in self.health.faults:  # Waiting would keep the stop from saying so.
            self._thread.shutdown(wait=False)
            return
        self._thread.shutdown()
        self.database.close()
