"""The stored format, and opening it."""

import hashlib
import os
import sqlite3
from pathlib import Path
from typing import Literal

from replay.errors import InputError

FORMAT = 2
APPLICATION_ID = 0x41504E53  # "APNS"
FILE_NAME = "state.sqlite"
BUSY_TIMEOUT_S = 10.0

_FORMAT_1 = """
CREATE TABLE progress (
    batch INTEGER NOT NULL, record INTEGER NOT NULL, sent INTEGER NOT NULL, saved_at REAL NOT NULL
);
INSERT INTO progress VALUES (0, 0, 0, 0);
CREATE TABLE identity (token TEXT NOT NULL);
INSERT INTO identity VALUES (lower(hex(randomblob(5))));
CREATE TABLE beds (bed TEXT PRIMARY KEY, newest_id TEXT NOT NULL, repeats INTEGER NOT NULL);
CREATE TABLE nights (
    key INTEGER PRIMARY KEY, bed TEXT NOT NULL, id TEXT NOT NULL, start REAL NOT NULL,
    profile TEXT NOT NULL, simulated INTEGER NOT NULL, ended INTEGER NOT NULL,
    duration_s INTEGER NOT NULL, updated_at REAL NOT NULL
);
CREATE INDEX nights_by_bed ON nights (bed);
CREATE TABLE end_requests (night INTEGER PRIMARY KEY);
CREATE TABLE records (
    seq INTEGER PRIMARY KEY, night INTEGER NOT NULL, type TEXT NOT NULL, id TEXT NOT NULL,
    json TEXT NOT NULL, UNIQUE (night, type, id)
);
CREATE TABLE traces (
    night INTEGER NOT NULL, name TEXT NOT NULL, start_s INTEGER NOT NULL, end_s INTEGER NOT NULL,
    data BLOB NOT NULL, PRIMARY KEY (night, name, start_s)
);
CREATE TABLE snapshots (bed TEXT PRIMARY KEY, batch INTEGER NOT NULL, data BLOB);
CREATE TABLE receipts (count INTEGER PRIMARY KEY, data BLOB NOT NULL);
CREATE TABLE journal (batch INTEGER PRIMARY KEY, data BLOB NOT NULL);
"""
# Format 2 only adds tables, so upgrading rewrites nothing and a reader can stand in for them.
_FORMAT_2 = {
    "arrivals": "night INTEGER PRIMARY KEY, at REAL NOT NULL",
    "notes": "night INTEGER PRIMARY KEY, text TEXT NOT NULL",
    "edits": "id INTEGER PRIMARY KEY AUTOINCREMENT, night INTEGER NOT NULL, at REAL NOT NULL, "
    "json TEXT NOT NULL",
    "acknowledgements": "night INTEGER NOT NULL, name TEXT NOT NULL, json TEXT NOT NULL, "
    "PRIMARY KEY (night, name)",
    "deliveries": "channel TEXT NOT NULL, number INTEGER NOT NULL, night INTEGER NOT NULL, "
    "json TEXT NOT NULL, PRIMARY KEY (channel, number)",
    "link_notes": "key TEXT PRIMARY KEY, text TEXT NOT NULL",
    "imports": "number INTEGER PRIMARY KEY AUTOINCREMENT, night INTEGER NOT NULL, bed TEXT NOT NULL, "
    "id TEXT NOT NULL",
}
#: The tables whose rows belong to the night in their `night` column, and are deleted with it.
NIGHT_TABLES = (
    "records",
    "traces",
    "end_requests",
    "arrivals",
    "notes",
    "edits",
    "acknowledgements",
    "deliveries",
    "imports",
)

#: "read" leaves an older format as it is, "write" upgrades it, and "create" also makes a missing file.
Purpose = Literal["read", "write", "create"]


def night_key(bed: str, night_id: str) -> int:
    """A night's row number, known without asking the database."""
    digest = hashlib.blake2b(f"{bed}/{night_id}".encode(errors="replace"), digest_size=8).digest()
    return int.from_bytes(digest, "big") >> 1


def connect(folder: Path, purpose: Purpose = "read") -> sqlite3.Connection:
    """Open the folder's database in autocommit mode, with the tables of the present format."""
    path = folder / FILE_NAME
    try:
        if purpose == "create" and not path.exists():
            path.touch(mode=0o600)  # SQLite gives its other files the same mode.
        if not path.is_file():
            raise InputError(
                f"{folder}: no stored nights here. Give the folder that `run` uses with --state."
            )
        db = sqlite3.connect(
            _address(path, purpose),
            timeout=BUSY_TIMEOUT_S,
            isolation_level=None,
            check_same_thread=False,
            uri=True,
        )
    except (sqlite3.Error, OSError) as error:
        raise InputError(f"{path}: cannot be opened ({error}). Check the folder's permissions.") from error
    try:
        _prepare(db, path, purpose)
    except sqlite3.Error as error:
        db.close()
        raise InputError(
            f"{path}: not usable ({error}). Check free space and permissions, restore it from a backup, "
            "or choose another folder with --state."
        ) from error
    except InputError:
        db.close()
        raise
    return db


def _address(path: Path, purpose: Purpose) -> str:
    address = path.absolute().as_uri()
    if os.name == "nt" and not address.startswith("file:///"):
        address = address.replace("file://", "file:////", 1)  # SQLite takes a share as a path, not a host.
    # SQLite reads through files that it makes beside the database. Where it cannot make them and no
    # writer has, the one file is the whole database.
    sealed = not os.access(path.parent, os.W_OK) and not path.with_name(f"{FILE_NAME}-wal").exists()
    return f"{address}?immutable=1" if sealed and purpose == "read" else address


def _prepare(db: sqlite3.Connection, path: Path, purpose: Purpose) -> None:
    if purpose != "read":
        db.execute("PRAGMA fullfsync=ON")  # On macOS a plain fsync leaves the data in the drive's cache.
    if _stored_format(db, path, purpose) == FORMAT:
        return
    if purpose == "read":
        db.execute("PRAGMA temp_store=MEMORY")
        for table, columns in _FORMAT_2.items():
            db.execute(f"CREATE TEMP TABLE {table} ({columns})")
        return
    with db:
        db.execute("BEGIN IMMEDIATE")
        version = _stored_format(db, path, purpose)  # Another process may have been first.
        if version < 1:
            for statement in _FORMAT_1.split(";"):
                db.execute(statement)
        if version < 2:
            for table, columns in _FORMAT_2.items():
                db.execute(f"CREATE TABLE {table} ({columns})")
        db.execute(f"PRAGMA application_id={APPLICATION_ID}")
        db.execute(f"PRAGMA user_version={FORMAT}")


def _stored_format(db: sqlite3.Connection, path: Path, purpose: Purpose) -> int:
    """0 for an empty file."""
    application, version, tables = db.execute(
        "SELECT *, (SELECT count(*) FROM sqlite_master) FROM pragma_application_id, pragma_user_version"
    ).fetchone()
    if purpose == "create" and not tables:
        return 0
    if application != APPLICATION_ID:
        raise InputError(f"{path}: not an apneastream database. Choose another folder with --state.")
    if version > FORMAT:
        raise InputError(f"{path}: stored format {version} is from a newer release. Upgrade apneastream.")
    return int(version)
