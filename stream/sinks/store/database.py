"""The one writer of a state folder. Every method blocks, so the loop calls them in a thread."""

import copy
import sqlite3
import tempfile
import threading
import time
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import chain, islice
from pathlib import Path
from typing import Any, NamedTuple

import filelock

from replay.errors import InputError
from stream.sinks.store.receipts import KEPT
from stream.sinks.store.schema import NIGHT_TABLES, connect
from stream.sinks.store.traces import TraceRow

# Each statement gives up the GIL and must win it back from the loop, so rows go in by the hundred.
# Powers of two keep the number of distinct statements to prepare small.
_ROWS_PER_STATEMENT = (1024, 256, 64, 16, 4, 2, 1)
_DAY_S = 86_400
# In place: replacing the row would also rewrite a page of its index.
_UPDATE_NIGHT = (
    "ON CONFLICT (key) DO UPDATE "
    "SET ended = excluded.ended, duration_s = excluded.duration_s, updated_at = excluded.updated_at"
)
#: Puts a night (key, bed, now) after the bed's others, even if this machine's clock was set back.
ARRIVE = (
    "INSERT OR IGNORE INTO arrivals SELECT ?1, max(?3, coalesce(max(coalesce(at, updated_at)) + 1e-4, 0)) "
    "FROM nights LEFT JOIN arrivals ON night = key WHERE bed = ?2 AND ended AND key != ?1 "
    "AND (at IS NOT NULL OR updated_at < ?3)"
)


class Progress(NamedTuple):
    """The newest batch and record, the newest record that the broker has, and the wall clock then."""

    batch: int
    record: int
    sent: int
    saved_at: float


class NightRow(NamedTuple):
    key: int
    bed: str
    id: str
    start: float
    profile: str
    simulated: bool
    ended: bool
    duration_s: int
    updated_at: float


class Snapshot(NamedTuple):
    """A bed after this batch. `data` is None when it had no night in progress."""

    bed: str
    batch: int
    data: bytes | None


RecordRow = tuple[int, int, str, str, str]
#: (channel, number) -> (night, JSON) of a message that waits, or None for one that waits no more.
Deliveries = dict[tuple[str, int], tuple[int, str] | None]


@dataclass
class Commit:
    """Rows that are stored together or not at all. Storing them twice does no harm."""

    progress: Progress = field(default=Progress(0, 0, 0, 0.0))
    #: The oldest batch that some bed's snapshot does not cover.
    keep_from: int = 0
    journal: list[tuple[int, bytes]] = field(default_factory=list)
    receipts: list[tuple[int, bytes]] = field(default_factory=list)
    snapshots: dict[str, Snapshot] = field(default_factory=dict)
    beds: dict[str, tuple[str, str, int]] = field(default_factory=dict)
    nights: dict[int, NightRow] = field(default_factory=dict)
    records: list[RecordRow] = field(default_factory=list)
    traces: list[TraceRow] = field(default_factory=list)
    deliveries: Deliveries = field(default_factory=dict)

    def copy(self) -> "Commit":
        return Commit(**{name: copy.copy(rows) for name, rows in vars(self).items()})

    def has_rows(self) -> bool:
        rows = self.journal or self.nights or self.snapshots or self.traces or self.beds
        return bool(rows or self.deliveries)

    def extend(self, newer: "Commit") -> None:
        """Take in the next commit's rows. This one's journal is let go: snapshots will replace it."""
        self.journal = newer.journal
        self.beds |= newer.beds
        self.nights |= newer.nights
        self.records += newer.records
        self.traces += newer.traces
        self.deliveries |= newer.deliveries


class Saved(NamedTuple):
    """What a restart begins from, apart from the journal."""

    progress: Progress
    beds: list[tuple[str, str, int]]
    snapshots: list[Snapshot]
    open_nights: list[NightRow]
    receipts: list[tuple[int, bytes]]
    deliveries: list[tuple[str, int, str]]
    imports: list[tuple[int, str, str]]


class Database:
    """Holds the folder's lock until closed. Without a folder it uses a temporary one, and never syncs."""

    def __init__(self, folder: Path | None, lock_wait_s: float = 0) -> None:
        self._temporary = None
        if folder is None:
            self._temporary = tempfile.TemporaryDirectory(prefix="apneastream-", ignore_cleanup_errors=True)
            folder = Path(self._temporary.name)
        self.folder = folder
        self._folder_lock = lock_folder(folder, lock_wait_s)
        try:
            self._db = connect(folder, "create")
        except InputError:
            self._folder_lock.release()
            raise
        self._mutex = threading.Lock()
        try:
            self._db.executescript(
                f"PRAGMA journal_mode=WAL; PRAGMA synchronous={'OFF' if self._temporary else 'FULL'};"
                "PRAGMA secure_delete=FAST; PRAGMA journal_size_limit=33554432;"
            )
        except sqlite3.Error as error:
            self.close()
            raise InputError(
                f"{folder}: cannot be written ({error}). Check space and permissions."
            ) from error

    def close(self) -> None:
        with self._mutex:
            self._db.close()
        self._folder_lock.release()
        if self._temporary:
            self._temporary.cleanup()

    def client_id(self) -> str:
        """The name by which a broker knows this folder's engine."""
        return f"apneastream-{self._select('SELECT token FROM identity')[0][0]}"

    def load(self) -> Saved:
        return Saved(
            Progress(*self._select("SELECT * FROM progress")[0]),
            self._select("SELECT * FROM beds"),
            [Snapshot(*row) for row in self._select("SELECT * FROM snapshots")],
            [NightRow(*row) for row in self._select("SELECT * FROM nights WHERE NOT ended")],
            self._select("SELECT * FROM receipts ORDER BY count"),
            self._select("SELECT channel, number, json FROM deliveries ORDER BY number"),
            self.imports_after(0),
        )

    def journal_after(self, batch: int) -> list[tuple[int, bytes]]:
        """The next few entries."""
        return self._select("SELECT * FROM journal WHERE batch > ? ORDER BY batch LIMIT 64", batch)

    # As bytes, so that a record that is no longer UTF-8 fails alone.
    def records_after(self, seq: int, limit: int) -> list[tuple[int, bytes]]:
        sql = "SELECT seq, CAST(json AS BLOB) FROM records WHERE seq > ? ORDER BY seq LIMIT ?"
        return self._select(sql, seq, limit)

    def standing_records(self, night: int) -> list[bytes]:
        """A night's alerts and its newest index, which is what a display must know of it."""
        rows = self._select(
            "SELECT seq, CAST(json AS BLOB) FROM records WHERE night = ?1 AND type = 'alert' UNION ALL "
            "SELECT seq, CAST(json AS BLOB) FROM records "
            "WHERE seq = (SELECT max(seq) FROM records WHERE night = ?1 AND type = 'index') ORDER BY seq",
            night,
        )
        return [text for _, text in rows]

    def commit(self, commit: Commit) -> None:
        with self._transaction() as db:
            db.execute("UPDATE progress SET batch = ?, record = ?, sent = ?, saved_at = ?", commit.progress)
            if commit.snapshots:
                # First, so that a full disk can reuse the pages.
                db.execute("DELETE FROM journal WHERE batch < ?", (commit.keep_from,))
                db.execute(
                    "DELETE FROM receipts WHERE count < (SELECT max(count) - ? FROM receipts)", (KEPT,)
                )
                self._insert("REPLACE INTO snapshots", commit.snapshots.values())
                if any(snapshot.data is None for snapshot in commit.snapshots.values()):
                    db.execute("DELETE FROM snapshots WHERE data IS NULL AND batch < ?", (commit.keep_from,))
            self._insert(
                "REPLACE INTO journal", [row for row in commit.journal if row[0] >= commit.keep_from]
            )
            self._insert("REPLACE INTO receipts", commit.receipts)
            self._insert("REPLACE INTO beds", commit.beds.values())
            self._insert("INSERT INTO nights", commit.nights.values(), _UPDATE_NIGHT)
            self._insert("INSERT OR IGNORE INTO records", commit.records)
            self._insert("REPLACE INTO traces", commit.traces)
            for night in commit.nights.values():
                if night.ended:
                    db.execute(ARRIVE, (night.key, night.bed, night.updated_at))
            if commit.deliveries:
                self._change_deliveries(commit.deliveries)

    def commit_deliveries(self, changes: Deliveries) -> None:
        with self._transaction():
            self._change_deliveries(changes)

    def _change_deliveries(self, changes: Deliveries) -> None:
        self._insert("REPLACE INTO deliveries", [(*key, *row) for key, row in changes.items() if row])
        gone = [key for key, row in changes.items() if row is None]
        self._db.executemany("DELETE FROM deliveries WHERE channel = ? AND number = ?", gone)

    def read_note(self, key: str) -> str | None:
        return next(
            (text for (text,) in self._select("SELECT text FROM link_notes WHERE key = ?", key)), None
        )

    def write_note(self, key: str, text: str) -> None:
        self._select("REPLACE INTO link_notes VALUES (?, ?)", key, text)

    def end_requests(self) -> list[tuple[str, str]]:
        """(bed, id) of the nights that a command has asked to end, if the engine may still hold them."""
        return self._select(
            "SELECT bed, id FROM nights WHERE key IN (SELECT night FROM end_requests) AND (NOT ended OR "
            "EXISTS (SELECT 1 FROM snapshots WHERE snapshots.bed = nights.bed AND typeof(data) != 'null'))"
        )

    def imports_after(self, number: int) -> list[tuple[int, str, str]]:
        """(number, bed, id) of the nights that `replay --state` has added since."""
        return self._select("SELECT number, bed, id FROM imports WHERE number > ? ORDER BY number", number)

    def expire(self, keep_days: float) -> bool:
        """Delete one night that is past keeping, so that no commit waits long. False if there is none."""
        with self._access() as db:
            return expire_one(db, keep_days)

    def _select(self, sql: str, *parameters: Any) -> list[Any]:
        with self._access() as db:
            return db.execute(sql, parameters).fetchall()

    def _insert(self, into: str, rows: Collection[Sequence[Any]], clause: str = "") -> None:
        left, remaining = len(rows), iter(rows)
        for size in _ROWS_PER_STATEMENT:
            while left >= size:
                values = list(chain.from_iterable(islice(remaining, size)))
                row = f"({','.join('?' * (len(values) // size))})"
                self._db.execute(f"{into} VALUES {','.join([row] * size)} {clause}", values)
                left -= size

    @contextmanager
    def _access(self) -> Iterator[sqlite3.Connection]:
        with self._mutex:
            try:
                yield self._db
            except sqlite3.Error as error:
                raise OSError(f"{self.folder}: {error}") from error

    @contextmanager
    def _transaction(self) -> Iterator[sqlite3.Connection]:
        with self._access() as db, db:
            db.execute("BEGIN IMMEDIATE")
            yield db


def expire_one(db: sqlite3.Connection, keep_days: float) -> bool:
    old = db.execute(
        "SELECT key FROM nights WHERE ended AND updated_at < ? LIMIT 1", (time.time() - keep_days * _DAY_S,)
    ).fetchall()
    if old:
        with db:
            db.execute("BEGIN IMMEDIATE")
            delete_night(db, old[0][0])
    return bool(old)


def delete_night(db: sqlite3.Connection, key: int) -> None:
    """With all that belongs to it, overwritten."""
    db.execute("PRAGMA secure_delete=ON")
    for table in NIGHT_TABLES:
        db.execute(f"DELETE FROM {table} WHERE night = ?", (key,))
    db.execute("DELETE FROM nights WHERE key = ?", (key,))
    db.execute("PRAGMA secure_delete=FAST")


def make_folder(folder: Path) -> None:
    """Private to this user."""
    with _usable(folder):
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)


def lock_folder(folder: Path, wait_s: float = 0) -> filelock.BaseFileLock:
    """Make the folder, and claim it until the lock is released or the process dies."""
    make_folder(folder)
    lock = filelock.FileLock(folder / "lock", thread_local=False)
    with _usable(folder):
        lock.acquire(timeout=wait_s)
    return lock


def is_in_use(folder: Path) -> bool:
    """Whether an engine is running on it. Raises OSError."""
    try:
        with filelock.FileLock(folder / "lock", timeout=0):
            return False
    except filelock.Timeout:
        return True


@contextmanager
def _usable(folder: Path) -> Iterator[None]:
    try:
        yield
    except filelock.Timeout:
        raise InputError(
            f"{folder} is in use by another apneastream process. Stop it, or give another --state folder."
        ) from None
    except OSError as error:
        raise InputError(
            f"{folder}: cannot keep state here ({error.strerror}). Choose a writable folder with --state."
        ) from error
