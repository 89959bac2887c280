"""Names for a night's files, and writing them whole or not at all."""

import contextlib
import hashlib
import os
import re
from pathlib import Path

from replay.errors import InputError

#: At up to four bytes a character, this keeps a name within 255 bytes.
PART_LENGTH = 32
PRIVATE = 0o600


def file_stem(bed: str, night: str) -> str:
    """A name that is safe on any file system, and that two beds never share."""
    name = f"{bed}_{night}"
    # Some file systems ignore case and others reorder accents, so only the plainest names stand alone.
    if re.fullmatch(r"[a-z0-9][a-z0-9_-]*", bed) and re.fullmatch(r"[A-Z0-9-]+", night):
        return name
    readable = [re.sub(r"[^\w-]+", "_", text).strip("_-")[:PART_LENGTH] for text in (bed, night)]
    return "_".join([*filter(None, readable), hashlib.sha256(name.encode(errors="replace")).hexdigest()[:8]])


def make_private(path: Path) -> None:
    """Create an empty file that only its owner can read, or make the file that is there so."""
    path.touch(mode=PRIVATE)
    if path.is_file():
        with contextlib.suppress(PermissionError):  # A file system without modes, such as a memory card's.
            path.chmod(PRIVATE)


def write_whole(path: Path, content: bytes) -> None:
    """The file is private to its owner, since it tells of someone's health."""
    try:
        if path.exists() and not path.is_file():  # Such as /dev/stdout, which must not be replaced.
            path.write_bytes(content)
            return
        partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
        try:
            make_private(partial)
            partial.write_bytes(content)
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"{path}: cannot be written ({error.strerror}). Choose another place.") from error
