"""Reading stored nights, and keeping what people add to them."""

import sqlite3
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import msgspec
import numpy as np

from replay.errors import InputError
from stream.core.health import log
from stream.core.messages import STOPPED, Record
from stream.sinks.store.decoding import decode_object, decode_record
from stream.sinks.store.schema import FILE_NAME, Purpose, connect, night_key
from stream.sinks.store.traces import BEATS, TRACE_HZ, Trace, join

_NIGHT = "bed, id, start, profile, simulated, ended, duration_s"
# Only stretches with a usable value are stored as traces.
_HAS_SIGNAL = "EXISTS (SELECT 1 FROM traces WHERE traces.night = key)"
_NOT_TEXT = "that text is not valid Unicode. Type it again."
# As bytes, so that a record that is no longer UTF-8 fails alone.
_RECORDS = "SELECT CAST(json AS BLOB) FROM records WHERE night = ?"
_ARRIVED = "coalesce((SELECT at FROM arrivals WHERE arrivals.night = key), updated_at)"


class StoredNight(NamedTuple):
    bed: str
    id: str
    start: float
    profile: str
    simulated: bool
    ended: bool
    duration_s: float


class Archive:
    """Usable from any thread or process while the engine writes. Calls block. `night` is a night's id."""

    def __init__(self, folder: Path | str) -> None:
        self.folder = Path(folder)

    def query(self, sql: str, parameters: Sequence[Any] = ()) -> list[Any]:
        with self._open("read") as db:
            return db.execute(sql, parameters).fetchall()

    def change(self, sql: str, parameters: Sequence[Any] = ()) -> tuple[int, int]:
        """Run one statement that writes. Returns how many rows it changed, and the newest row's number."""
        with self._open("write") as db:
            db.execute("PRAGMA secure_delete=ON")
            cursor = db.execute(sql, parameters)
            return cursor.rowcount, cursor.lastrowid or 0

    @contextmanager
    def _open(self, purpose: Purpose) -> Iterator[sqlite3.Connection]:
        with closing(connect(self.folder, purpose)) as db:
            try:
                yield db
            except sqlite3.Error as error:
                path = self.folder / FILE_NAME
                raise InputError(f"{path}: {error}. Check the disk, or restore from a backup.") from error
            except UnicodeEncodeError as error:
                raise InputError(_NOT_TEXT) from error
            except OverflowError as error:
                raise InputError("that number is too large for anything that is stored.") from error

    def nights(self, bed: str | None = None, blank: bool = False) -> list[StoredNight]:
        """By bed, in the order in which they arrived, with a night in progress last.

        A night without one usable sample is no sleep, and is left out unless `blank` is set.
        """
        return [night for _, night in nights_by_arrival([self], bed, blank)]

    def night(self, bed: str, night: str) -> StoredNight | None:
        rows = self.query(f"SELECT {_NIGHT} FROM nights WHERE key = ?", (night_key(bed, night),))
        return _stored_night(rows[0]) if rows else None

    def records(
        self, bed: str, night: str, types: Iterable[str] | None = None, since_s: float = 0
    ) -> list[Record]:
        """In the order in which they were decided, from `since_s` into the night.

        A damaged record is left out, with a warning in the log.
        """
        wanted = [] if types is None else list(types)
        only = "" if types is None else f"AND type IN ({','.join('?' * len(wanted))})"
        records, damaged = [], 0
        for (text,) in self.query(f"{_RECORDS} {only} ORDER BY seq", (night_key(bed, night), *wanted)):
            try:
                records.append(decode_record(text))
            except ValueError:
                damaged += 1
        if damaged:
            _warn_once(self._damage(bed, night, f"{damaged} left out"))
        return [record for record in records if record["decided_at"] >= since_s]

    def latest(self, bed: str, night: str, type: str) -> Record | None:
        """If that one is damaged, it is the newest whole one, with a `damage_note`."""
        rows = self.query(
            "SELECT CAST(json AS BLOB) FROM records "
            "WHERE seq = (SELECT max(seq) FROM records WHERE night = ? AND type = ?)",
            (night_key(bed, night), type),
        )
        with self._reading(bed, night):
            try:
                return decode_record(rows[0][0]) if rows else None
            except ValueError:
                if not (whole := self.records(bed, night, [type])):
                    raise
        minutes = whole[-1]["decided_at"] / 60
        note = (
            f"The night's last stored {type} is damaged, so these figures are of its first {minutes:.0f} min."
        )
        return whole[-1] | {"damage_note": note}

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
        with self._reading(bed, night):
            return join(rows, first, limit)

    def beats(self, bed: str, night: str) -> np.ndarray:
        """Rows of (time_s, rr_s or NaN after a break, decided_at)."""
        rows = self.query(
            "SELECT data FROM traces WHERE night = ? AND name = ? ORDER BY start_s",
            (night_key(bed, night), BEATS),
        )
        with self._reading(bed, night):
            beats = np.frombuffer(b"".join(data for (data,) in rows), "<f8").reshape(-1, 3)
        # Blocks scored again after a crash overlap those written before it.
        return beats[np.unique(beats[:, 0], return_index=True)[1]]

    def note(self, bed: str, night: str) -> str:
        """Empty if there is none."""
        rows = self.query("SELECT text FROM notes WHERE night = ?", (night_key(bed, night),))
        return str(rows[0][0]) if rows else ""

    def set_note(self, bed: str, night: str, text: str) -> None:
        self._add(bed, night, "notes", text=text)

    def edits(self, bed: str, night: str) -> list[dict[str, Any]]:
        """Oldest first, each with its `id` and the Unix time `at` which it was made."""
        rows = self.query(
            "SELECT id, at, json FROM edits WHERE night = ? ORDER BY id", (night_key(bed, night),)
        )
        with self._reading(bed, night):
            return [decode_object(text) | {"id": id, "at": at} for id, at, text in rows]

    def add_edit(self, bed: str, night: str, edit: dict[str, Any]) -> int:
        """Returns its id, which no other edit in this archive has had."""
        return self._add(bed, night, "edits", at=time.time(), json=_json(edit))

    def undo_edit(self, bed: str, night: str, id: int | None = None) -> bool:
        """Remove that edit, or else the night's newest. False if there is none."""
        changed, _ = self.change(
            "DELETE FROM edits WHERE night = ?1 "
            "AND id = coalesce(?2, (SELECT max(id) FROM edits WHERE night = ?1))",
            (night_key(bed, night), id),
        )
        return bool(changed)

    def acknowledgements(self, bed: str, night: str) -> dict[str, dict[str, Any]]:
        """By the alert's name."""
        rows = self.query("SELECT name, json FROM acknowledgements WHERE night = ?", (night_key(bed, night),))
        with self._reading(bed, night):
            return {name: decode_object(text) for name, text in rows}

    def standing_acknowledgements(self) -> dict[tuple[str, str], dict[str, dict[str, Any]]]:
        """Those of every bed that has a night in progress or is expected back, by (bed, night)."""
        found: dict[tuple[str, str], dict[str, dict[str, Any]]] = {}
        for bed, night, name, text in self.query(
            "SELECT bed, id, name, json FROM acknowledgements JOIN nights ON key = night "
            "WHERE NOT ended OR bed IN (SELECT bed FROM snapshots WHERE data IS NOT NULL)"
        ):
            with suppress(ValueError):  # The alert then sounds again, which is the safe side.
                found.setdefault((bed, night), {})[name] = decode_object(text)
        return found

    def set_acknowledgement(self, bed: str, night: str, name: str, mark: dict[str, Any] | None) -> None:
        """None takes it back."""
        if mark is None:
            key = night_key(bed, night)
            self.change("DELETE FROM acknowledgements WHERE night = ? AND name = ?", (key, name))
        else:
            self._add(bed, night, "acknowledgements", name=name, json=_json(mark))

    def _add(self, bed: str, night: str, table: str, **columns: Any) -> int:
        # One statement, so that a night that expires meanwhile leaves no row behind.
        changed, row = self.change(
            f"REPLACE INTO {table} (night, {', '.join(columns)}) "
            f"SELECT key{', ?' * len(columns)} FROM nights WHERE key = ?",
            (*columns.values(), night_key(bed, night)),
        )
        if not changed:
            raise InputError(
                f"bed {bed!r} has no stored night {night!r}. `apneastream nights list` shows them all."
            )
        return row

    @contextmanager
    def _reading(self, bed: str, night: str) -> Iterator[None]:
        try:
            yield
        except (ValueError, TypeError) as error:
            raise InputError(self._damage(bed, night, str(error))) from error

    def _damage(self, bed: str, night: str, detail: str) -> str:
        return (
            f"{self.folder}: a stored record of bed {bed!r}, night {night} is damaged ({detail}). "
            "Restore the folder from a backup, or replay the night's recording."
        )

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

    def is_watched(self, bed: str, night: str) -> bool:
        """Whether the night is in progress, or a stop has ended it and its bed is expected back."""
        from stream.engine.saved_bed import read_saved

        if (stored := self.night(bed, night)) is None or not stored.ended:
            return stored is not None
        for (data,) in self.query("SELECT data FROM snapshots WHERE bed = ? AND data IS NOT NULL", (bed,)):
            with suppress(msgspec.DecodeError):  # The engine will not take it up either.
                saved = read_saved(data)
                return saved.night.id == night and (
                    saved.rest.reason == STOPPED if saved.rest else saved.awaited
                )
        return False

    def request_end(self, bed: str, night: str) -> None:
        """Ask the engine that uses this folder to end the night, now or when it next starts."""
        self.query("INSERT OR IGNORE INTO end_requests VALUES (?)", (night_key(bed, night),))


def find_archives(folder: Path) -> list[Archive]:
    """The folder's own archive, and those of a cluster's workers inside it."""
    workers = sorted(path.parent for path in folder.glob(f"worker-*/{FILE_NAME}"))
    own = [folder] if (folder / FILE_NAME).exists() or not workers else []
    return [Archive(place) for place in own + workers]


def nights_by_arrival(
    archives: Iterable[Archive], bed: str | None = None, blank: bool = False
) -> list[tuple[Archive, StoredNight]]:
    """`Archive.nights` over several archives, each night with the first that holds it."""
    where = ["bed = ?"] * (bed is not None) + [_HAS_SIGNAL] * (not blank)
    sql = f"SELECT bed, NOT ended, {_ARRIVED}, {_NIGHT} FROM nights WHERE {' AND '.join(where) or 1}"
    found: dict[StoredNight, tuple[Any, Archive]] = {}
    for archive in archives:
        for row in archive.query(sql, [bed] * (bed is not None)):
            found.setdefault(_stored_night(row[3:]), (row, archive))
    return [(found[night][1], night) for night in sorted(found, key=lambda night: found[night][0])]


@lru_cache(1000)
def _warn_once(message: str) -> None:
    log.warning("%s", message)


def _json(value: dict[str, Any]) -> str:
    try:
        return msgspec.json.encode(value).decode()
    except UnicodeError as error:
        raise InputError(_NOT_TEXT) from error


def _stored_night(row: Sequence[Any]) -> StoredNight:
    bed, night_id, start, profile, simulated, ended, duration_s = row
    return StoredNight(bed, night_id, start, profile, bool(simulated), bool(ended), duration_s)
