"""The stored format, and opening it."""

import hashlib
import sqlite3
from pathlib import Path

from replay.errors import InputError

FORMAT = 1
APPLICATION_ID = 0x41504E53  # "APNS"
FILE_NAME = "state.sqlite"
BUSY_TIMEOUT_S = 10.0

_TABLES = """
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


def night_key(bed: str, night_id: str) -> int:
    """A night's row number, known without asking the database."""
    digest = hashlib.blake2b(f"{bed}/{night_id}".encode(errors="replace"), digest_size=8).digest()
    return int.from_bytes(digest, "big") >> 1


def connect(folder: Path, create: bool = False) -> sqlite3.Connection:
    """Open the folder's database in autocommit mode, refusing any format but ours."""
    path = folder / FILE_NAME
    if not create and not path.is_file():
        raise InputError(f"{folder}: no stored nights here. Give the folder that `run` uses with --state.")
    try:
        db = sqlite3.connect(path, timeout=BUSY_TIMEOUT_S, isolation_level=None, check_same_thread=False)
    except sqlite3.Error as error:
        raise InputError(f"{path}: cannot be opened ({error}). Check the folder's permissions.") from error
    try:
        _check(db, path, create)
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


def _check(db: sqlite3.Connection, path: Path, create: bool) -> None:
    application, version = db.execute("SELECT * FROM pragma_application_id, pragma_user_version").fetchone()
    if create and not db.execute("SELECT 1 FROM sqlite_master").fetchone():
        db.executescript(
            f"BEGIN; {_TABLES} PRAGMA application_id={APPLICATION_ID}; PRAGMA user_version={FORMAT}; COMMIT;"
        )
    elif application != APPLICATION_ID:
        raise InputError(f"{path}: not an apneastream database. Choose another folder with --state.")
    elif version > FORMAT:
        raise InputError(f"{path}: stored format {version} is from a newer release. Upgrade apneastream.")
