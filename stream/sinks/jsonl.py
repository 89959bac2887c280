"""Records as JSON Lines."""

import asyncio
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import BinaryIO

import msgspec

from replay.errors import InputError
from stream.messages import Output, Record
from stream.sinks.base import Sink

_ENCODER = msgspec.json.Encoder()


def as_lines(records: Iterable[Record]) -> bytes:
    return _ENCODER.encode_lines(records)


def open_lines(path: str | Path, append: bool = False) -> BinaryIO:
    """`-` is standard output, which stays open when the result is closed."""
    if str(path) == "-":
        return open(sys.stdout.fileno(), "wb", closefd=False)
    try:
        return open(path, "ab" if append else "wb")
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}. Give --jsonl another path.") from error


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
            await asyncio.to_thread(self._put, as_lines(records))

    def _put(self, data: bytes) -> None:
        self._file.write(data)
        self._file.flush()

    async def close(self) -> None:
        await asyncio.to_thread(self._file.close)
