"""Records as JSON Lines."""

import asyncio
import os
import sys
from collections.abc import Iterable, Sequence
from functools import partial
from pathlib import Path
from typing import BinaryIO

import msgspec

from replay.errors import InputError
from stream.core.messages import Output, Record
from stream.sinks.base import Sink
from stream.sinks.files import PRIVATE

_ENCODER = msgspec.json.Encoder()


def as_lines(records: Iterable[Record]) -> bytes:
    return _ENCODER.encode_lines(records)


def open_lines(path: str | Path, append: bool = False) -> BinaryIO:
    """`-` is standard output, which stays open when the result is closed. A new file is private."""
    if str(path) == "-":
        return open(sys.stdout.fileno(), "wb", buffering=0, closefd=False)
    try:
        return open(path, "ab" if append else "wb", buffering=0, opener=partial(os.open, mode=PRIVATE))
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}. Give --jsonl another path.") from error


def write_lines(file: BinaryIO, data: bytes) -> None:
    try:
        rest = memoryview(data)
        while rest:
            rest = rest[file.write(rest) :]
    except BrokenPipeError:
        raise  # The reader has had enough, which ends the command without a message.
    except OSError as error:
        raise InputError(
            f"cannot write the records: {error.strerror}. Free some space for --jsonl."
        ) from error


class JsonlSink(Sink):
    """A live run appends, so that a restart keeps what was written before it."""

    name = "jsonl"

    def __init__(self, path: str | Path, append: bool = False) -> None:
        self._path = path
        self._append = append

    async def open(self) -> None:
        self._file = open_lines(self._path, self._append)

    async def write(self, outputs: Sequence[Output]) -> None:
        if records := [record for output in outputs for record in output.records]:
            await asyncio.to_thread(write_lines, self._file, as_lines(records))

    async def close(self) -> None:
        await asyncio.to_thread(self._file.close)
