"""Names for a night's files, and writing them whole or not at all."""

import hashlib
import os
import re
from pathlib import Path

from replay.errors import InputError


def file_stem(bed: str, night: str) -> str:
    """A name that is safe on any file system, and that two beds never share."""
    parts = [re.sub(r"[^A-Za-z0-9_-]+", "_", text).strip("_-")[:64] for text in (bed, night)]
    stem = "_".join(part or "bed" for part in parts)
    # Capitals count as a change too, because some file systems ignore them.
    if parts != [bed.lower(), night] or bed != bed.lower():
        stem += "_" + hashlib.sha256(f"{bed}/{night}".encode(errors="replace")).hexdigest()[:8]
    return stem


def write_whole(path: Path, content: bytes) -> None:
    try:
        if path.exists() and not path.is_file():  # Such as /dev/stdout, which must not be replaced.
            path.write_bytes(content)
            return
        partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
        try:
            partial.write_bytes(content)
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"{path}: cannot be written ({error.strerror}). Choose another place.") from error
