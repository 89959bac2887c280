"""Brings nights that were scored from files into a state folder, which an engine may be using."""

import itertools
import sqlite3
import time
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path

import filelock
import msgspec
import numpy as np

from replay.errors import InputError
from stream.core.messages import Night, Output
from stream.sinks.store.archive import Archive, StoredNight, find_archives, nights_by_arrival
from stream.sinks.store.database import ARRIVE, delete_night, lock_folder, make_folder
from stream.sinks.store.schema import FILE_NAME, FORMAT, connect, night_key
from stream.sinks.store.traces import READINGS, TRACE_HZ, Trace, TraceBuffer, TraceRow, join

#: Two traces are of one sleep when this share of their samples agree, to this share of their spread.
SAME_SHARE, SAME_WITHIN = 0.95, 0.05
#: A night that was watched live stands for a file when it has this share of the file's length.
LIVE_COVERS = 0.9


class ScoredNight:
    """A night's rows, gathered from its outputs in order. It can be passed between processes."""

    def __init__(self, night: Night) -> None:
        self.night = night
        self.ended = False
        #: (type, id, JSON)
        self.records: list[tuple[str, str, str]] = []
        self.traces: list[TraceRow] = []
        self._buffer = TraceBuffer(0, 0)

    def add(self, output: Output) -> None:
        self._buffer.add(output.frame, self.traces)
        self.ended = output.frame.final
        self.records += [(r["type"], r["id"], msgspec.json.encode(r).decode()) for r in output.records]

    @property
    def duration_s(self) -> int:
        return self._buffer.end

    def records_as(self, night_id: str) -> list[tuple[str, str, str]]:
        old = self.night.id
        if night_id == old:
            return self.records

        def renamed(text: str) -> str:
            return text.replace(f"/{old}/", f"/{night_id}/").replace(
                f'"night":"{old}"', f'"night":"{night_id}"'
            )

        return [(type, renamed(id), renamed(text)) for type, id, text in self.records]


class History:
    """A sleep is known by its signals, since files are renamed, exported again and given false dates."""

    def __init__(self, folder: Path) -> None:
        self._archive = Archive(folder)
        self._added: list[Night] = []
        make_folder(folder)
        if (folder / FILE_NAME).exists() and self._archive.query("PRAGMA user_version")[0][0] < FORMAT:
            lock_folder(folder).release()  # An earlier release that is running could not read the upgrade.
        with self._transaction():
            pass

    def add(self, scored: ScoredNight) -> str:
        """Store a night unless it is there. Returns what was done, in words."""
        if not scored.traces:
            return "not stored, since it has no valid sample"
        with filelock.FileLock(self._archive.folder / "import.lock"):
            night = scored.night
            known = nights_by_arrival(find_archives(self._archive.folder), night.bed, blank=True)
            imported = {
                id for (id,) in self._archive.query("SELECT id FROM imports WHERE bed = ?", (night.bed,))
            }
            earlier = []
            for archive, stored in known:
                if not _same_sleep(scored, archive, stored):
                    continue
                if archive.folder == self._archive.folder and stored.id in imported:
                    earlier.append(stored)
                elif stored.duration_s >= LIVE_COVERS * scored.duration_s:
                    return f"already stored as night {stored.id}, which was watched live"
            for stored in earlier:
                if self._holds(stored, scored):
                    return f"already stored as night {stored.id}"
                if self._archive.edits(stored.bed, stored.id):
                    return f"night {stored.id} is kept as it was reviewed; undo its edits to score it anew"
            taken = {stored.id for _, stored in known} - {stored.id for stored in earlier}
            night_id = next((each.id for each in earlier if each.start == night.start), None)
            night_id = night_id or _free_id(night.id, taken)
            self._write(scored, night_id, earlier)
        if not earlier:
            self._added.append(night._replace(id=night_id))
        return f"stored as night {night_id}" + (", in place of its earlier scoring" if earlier else "")

    def finish(self) -> None:
        """The nights of one command arrive together, so among them the latest is the last to begin."""
        with self._transaction() as db:
            for night in sorted(self._added, key=lambda night: night.start):
                key = night_key(night.bed, night.id)
                db.execute("DELETE FROM arrivals WHERE night = ?", (key,))
                db.execute(ARRIVE, (key, night.bed, time.time()))

    def _holds(self, stored: StoredNight, scored: ScoredNight) -> bool:
        rows = self._archive.query(
            "SELECT CAST(json AS BLOB) FROM records WHERE night = ? ORDER BY seq",
            (night_key(stored.bed, stored.id),),
        )
        return rows == [(text.encode(),) for _, _, text in scored.records_as(stored.id)]

    def _write(self, scored: ScoredNight, night_id: str, replaced: Sequence[StoredNight]) -> None:
        night, records, now = scored.night._replace(id=night_id), scored.records_as(night_id), time.time()
        key = night_key(night.bed, night_id)
        with self._transaction() as db:
            notes, arrivals = [], []
            for old in [(night_key(each.bed, each.id),) for each in replaced]:
                notes += [
                    text for (text,) in db.execute("SELECT text FROM notes WHERE night = ?", old) if text
                ]
                arrivals += [at for (at,) in db.execute("SELECT at FROM arrivals WHERE night = ?", old)]
                delete_night(db, *old)
            db.execute("INSERT INTO nights VALUES (?,?,?,?,?,?,1,?,?)", (key, *night, scored.duration_s, now))
            db.execute("INSERT INTO imports (night, bed, id) VALUES (?,?,?)", (key, night.bed, night_id))
            if arrivals:
                db.execute("INSERT INTO arrivals VALUES (?,?)", (key, max(arrivals)))
            db.execute(ARRIVE, (key, night.bed, now))
            if notes:
                db.execute("INSERT INTO notes VALUES (?,?)", (key, "\n".join(notes)))
            # Below zero: the engine numbers its own records upward, and sends those to the broker.
            (lowest,) = db.execute("SELECT min(0, coalesce(min(seq), 0)) FROM records").fetchone()
            db.executemany(
                "INSERT OR IGNORE INTO records VALUES (?,?,?,?,?)",
                [(seq, key, *row) for seq, row in enumerate(records, lowest - len(records))],
            )
            db.executemany(
                "REPLACE INTO traces VALUES (?,?,?,?,?)", [(key, *row[1:]) for row in scored.traces]
            )

    @contextmanager
    def _transaction(self) -> Iterator[sqlite3.Connection]:
        folder = self._archive.folder
        try:
            with closing(connect(folder, "create")) as db:
                db.execute("PRAGMA journal_mode=WAL")
                with db:
                    db.execute("BEGIN IMMEDIATE")
                    yield db
        except sqlite3.Error as error:
            raise InputError(
                f"{folder}: cannot be written ({error}). Check space and permissions."
            ) from error


def _free_id(proposed: str, taken: set[str]) -> str:
    base = proposed.partition("-")[0]
    ids = itertools.chain([base], (f"{base}-{number}" for number in itertools.count(2)))
    return next(each for each in ids if each not in taken)


def _same_sleep(scored: ScoredNight, archive: Archive, stored: StoredNight) -> bool:
    offset_s = scored.night.start - stored.start
    if not -scored.duration_s < offset_s < stored.duration_s:
        return False
    if all(row.name == READINGS for row in scored.traces):
        return offset_s == 0 and scored.duration_s == stored.duration_s
    ours, theirs = join(row[1:] for row in scored.traces), archive.signals(stored.bed, stored.id)
    common = ours.keys() & theirs.keys()
    # Breathing is judged only where there is nothing else: a fraction of a second changes every sample.
    names = [name for name in common if TRACE_HZ[name] == 1] or common
    return bool(names) and any(
        all(_agree(ours[name], theirs[name], round(offset_s) + slip_s) for name in names)
        for slip_s in (0, -1, 1)
    )


def _agree(ours: Trace, theirs: Trace, offset_s: int) -> bool:
    shift = int(offset_s * ours.rate_hz)
    a, b = ours.values[max(0, -shift) :], theirs.values[max(0, shift) :]
    a, b = a[: len(b)], b[: len(a)]
    both = np.isfinite(a) & np.isfinite(b)
    if not both.any():
        return False
    return bool(np.mean(np.abs(a[both] - b[both]) <= SAME_WITHIN * a[both].std()) >= SAME_SHARE)
