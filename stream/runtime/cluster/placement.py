"""Which worker scores which bed."""

import contextlib
import hashlib
import os
import secrets
from functools import lru_cache
from pathlib import Path

import msgspec

from replay.errors import InputError

FORMAT = 1
FILE_NAME = "cluster.json"


@lru_cache(maxsize=2**18)
def home_of(bed: str, workers: tuple[int, ...]) -> int:
    """Rendezvous hashing: a new worker takes its share of the beds, and no other bed moves."""
    return max(
        workers, key=lambda worker: hashlib.blake2b(f"{worker}/{bed}".encode(), digest_size=8).digest()
    )


class Ledger(msgspec.Struct):
    """The one record of ownership. It is on disk before any worker acts on it."""

    format: int
    #: Tells this cluster's sessions at the broker from another's.
    token: str
    owners: dict[str, int]

    @classmethod
    def load(cls, folder: Path) -> "Ledger":
        path = folder / FILE_NAME
        try:
            ledger = msgspec.json.decode(path.read_bytes(), type=cls)
        except FileNotFoundError:
            return cls(FORMAT, secrets.token_hex(5), {})
        except (OSError, msgspec.DecodeError) as error:
            raise InputError(
                f"{path}: not usable ({error}). Restore it, or give another --state folder."
            ) from error
        if ledger.format > FORMAT:
            raise InputError(f"{path}: format {ledger.format} is from a newer release. Upgrade apneastream.")
        return ledger

    def save(self, folder: Path) -> None:
        partial = folder / f"{FILE_NAME}.partial"
        with partial.open("wb") as file:
            file.write(msgspec.json.encode(self))
            file.flush()
            os.fsync(file.fileno())
        partial.replace(folder / FILE_NAME)
        # Or a power cut could undo the renaming. Not every system can sync a folder.
        with contextlib.suppress(OSError):
            handle = os.open(folder, os.O_RDONLY)
            try:
                os.fsync(handle)
            finally:
                os.close(handle)

    def beds_of(self, worker: int) -> list[str]:
        return [bed for bed, owner in self.owners.items() if owner == worker]
