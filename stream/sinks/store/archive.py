"""Reading stored nights."""

import sqlite3
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import msgspec
import numpy as np

from replay.errors import InputError
from stream.core.messages import Record
from stream.sinks.store.schema import FILE_NAME, connect, night_key
from stream.sinks.store.traces import BEATS, TRACE_HZ

_NIGHT = "SELECT bed, id, start, profile, simulated, ended, duration_s FROM nights"


class StoredNight(NamedTuple):
    bed: str
    id: str
    start: float
    profile: str
    simulated: bool
    ended: bool
    duration_s: float


class Trace(NamedTuple):
    """float32 values with NaN where lost, from `start_s` seconds into the night."""

    start_s: float
    rate_hz: float
    values: np.ndarray


class Archive:
    """Usable from any thread or process while the engine writes. Calls block. `night` is a night's id."""

    def __init__(self, folder: Path | str) -> None:
        self.folder = Path(folder)

    def query(self, sql: str, parameters: Sequence[Any] = ()) -> list[Any]:
        with closing(connect(self.folder)) as db:
            try:
                return db.execute(sql, parameters).fetchall()
            except sqlite3.Error as error:
                path = self.folder / FILE_NAME
                raise InputError(f"{path}: {error}. Check the disk, or restore from a backup.") from error

    def nights(self, bed: str | None = None) -> list[StoredNight]:
        """By bed, each bed's oldest first."""
        where, parameters = ("", ()) if bed is None else ("WHERE bed = ?", (bed,))
        rows = self.query(f"{_NIGHT} {where} ORDER BY bed, NOT ended, start, updated_at", parameters)
        return [_stored_night(row) for row in rows]

    def night(self, bed: str, night: str) -> StoredNight | None:
        rows = self.query(f"{_NIGHT} WHERE key = ?", (night_key(bed, night),))
        return _stored_night(rows[0]) if rows else None

    def records(
        self, bed: str, night: str, types: Iterable[str] | None = None, since_s: float = 0
    ) -> list[Record]:
        """In the order in which they were decided, from `since_s` into the night."""
        wanted = [] if types is None else list(types)
        only = "" if types is None else f"AND type IN ({','.join('?' * len(wanted))})"
        rows = self.query(
            f"SELECT json FROM records WHERE night = ? {only} ORDER BY seq", (night_key(bed, night), *wanted)
        )
        records = (msgspec.json.decode(text) for (text,) in rows)
        return [record for record in records if record["decided_at"] >= since_s]

    def latest(self, bed: str, night: str, type: str) -> Record | None:
        rows = self.query(
            "SELECT json FROM records "
            "WHERE seq = (SELECT max(seq) FROM records WHERE night = ? AND type = ?)",
            (night_key(bed, night), type),
        )
        return msgspec.json.decode(rows[0][0]) if rows else None

    def signals(
        self,
        bed: str,
        night: str,
        start_s: float = 0,
        end_s: float | None = None,
        names: Iterable[str] | None = None,
    ) -> dict[str, Trace]:
        """The traces that have a value in this stretch, all cut to the same whole seconds."""
        first = max(0, int(start_s))
        limit = 2**62 if end_s is None else int(np.ceil(end_s))
        wanted = list(TRACE_HZ.keys() & (TRACE_HZ if names is None else names))
        rows = self.query(
            "SELECT name, start_s, end_s, data FROM traces "
            f"WHERE night = ? AND start_s < ? AND end_s > ? AND name IN ({','.join('?' * len(wanted))})",
            (night_key(bed, night), limit, first, *wanted),
        )
        last = min(limit, max((row[2] for row in rows), default=0))
        traces: dict[str, Trace] = {}
        for name, start, end, data in rows:
            since, until = max(start, first), min(end, last)
            if since >= until:
                continue
            hz = TRACE_HZ[name]
            if name not in traces:
                traces[name] = Trace(first, hz, np.full((last - first) * hz, np.nan, np.float32))
            block = np.frombuffer(data, "<f4")[(since - start) * hz : (until - start) * hz]
            traces[name].values[(since - first) * hz : (until - first) * hz] = block
        return traces

    def beats(self, bed: str, night: str) -> np.ndarray:
        """Rows of (time_s, rr_s or NaN after a break, decided_at)."""
        rows = self.query(
            "SELECT data FROM traces WHERE night = ? AND name = ? ORDER BY start_s",
            (night_key(bed, night), BEATS),
        )
        beats = np.frombuffer(b"".join(data for (data,) in rows), "<f8").reshape(-1, 3)
        # Blocks scored again after a crash overlap those written before it.
        return beats[np.unique(beats[:, 0], return_index=True)[1]]

    @contextmanager
    def local_folder(self, bed: str, night: str) -> Iterator[Path]:
        """A folder on this machine from which another process can read this night meanwhile."""
        yield self.folder

    def newest_record(self) -> int:
        seq: int = self.query("SELECT record FROM progress")[0][0]
        return seq

    def records_after(self, seq: int) -> list[tuple[int, str]]:
        """The next few records of all beds, as (number, JSON)."""
        return self.query("SELECT seq, json FROM records WHERE seq > ? ORDER BY seq LIMIT 2000", (seq,))

    def night_names(self, beds: Sequence[str]) -> list[tuple[str, str, int]]:
        """The rows that `NightNames` keeps for these beds."""
        wanted = msgspec.json.encode(beds).decode()
        return self.query("SELECT * FROM beds WHERE bed IN (SELECT value FROM json_each(?))", (wanted,))

    def request_end(self, bed: str, night: str) -> None:
        """Ask the engine that uses this folder to end the night, now or when it next starts."""
        self.query("INSERT OR IGNORE INTO end_requests VALUES (?)", (night_key(bed, night),))


def find_archives(folder: Path) -> list[Archive]:
    """The folder's own archive, and those of a cluster's workers inside it."""
    workers = sorted(path.parent for path in folder.glob(f"worker-*/{FILE_NAME}"))
    own = [folder] if (folder / FILE_NAME).exists() or not workers else []
    return [Archive(place) for place in own + workers]


def _stored_night(row: Sequence[Any]) -> StoredNight:
    bed, night_id, start, profile, simulated, ended, duration_s = row
    return StoredNight(bed, night_id, start, profile, bool(simulated), bool(ended), duration_s)
