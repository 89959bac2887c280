"""Writes a report whenever a night ends."""

from __future__ import annotations

import asyncio
import os
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import TYPE_CHECKING

from replay.errors import InputError
from stream.core.health import log
from stream.core.messages import Night, Output
from stream.sinks.base import Sink
from stream.sinks.files import file_stem, write_whole
from stream.sinks.report.child import render_in_child
from stream.sinks.report.exports import events_csv, events_edf

if TYPE_CHECKING:
    from stream.engine.engine import Engine
    from stream.sinks.store.archive import Archive


class ReportSink(Sink):
    """`place` is a file if it ends in `.html`, otherwise a folder that gets `BED_NIGHT.html` files.

    A file holds the report of a lone night. Once there are more, they go beside it as
    `NAME_BED_NIGHT.html`; `several` says so from the start.
    """

    name = "report"
    slow_to_close = True

    def __init__(self, place: str | Path, archive: Archive, engine: Engine, several: bool = False) -> None:
        self._place = Path(place).expanduser()
        self._is_file = self._place.suffix.lower() in (".html", ".htm") and not self._place.is_dir()
        self._archive = archive
        self._engine = engine
        self._settings = engine.config.section("report")
        self._several = several
        self._first: tuple[str, str] | None = None
        #: By (bed, night): where its report lies.
        self.written: dict[tuple[str, str], Path] = {}
        self._failed_bed: str | None = None
        # One thread: a ward whose nights all end at seven must not crowd out those still scored.
        self._writer = ThreadPoolExecutor(1, "report")
        self._pending: set[asyncio.Future[None]] = set()

    async def open(self) -> None:
        if self._place.suffix.lower() == ".pdf":
            raise InputError(
                f"--report {self._place}: a report is HTML. Name a .html file, and print it to PDF."
            )
        folder = self._place.parent if self._is_file else self._place
        try:
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"--report {self._place}: {error.strerror}. Choose another place.") from error
        if not os.access(folder, os.W_OK):
            raise InputError(f"--report {self._place}: the folder is not writable. Choose another place.")

    async def write(self, outputs: Sequence[Output]) -> None:
        for night, frame, _records in outputs:
            if self._is_file and not self._several:
                self._first = self._first or (night.bed, night.id)
                self._several = self._first != (night.bed, night.id)
            if frame.final:
                task = asyncio.ensure_future(self._report(night, self._path(night)))
                self._pending.add(task)
                task.add_done_callback(self._pending.discard)

    async def close(self) -> None:
        if len(self._pending) > 1:
            log.info("Writing %d more reports", len(self._pending))
        try:
            await asyncio.gather(*self._pending)
        finally:
            self._writer.shutdown(wait=False, cancel_futures=True)

    def _path(self, night: Night) -> Path:
        stem = file_stem(night.bed, night.id)
        if not self._is_file:
            return self._place / f"{stem}.html"
        return self._place.with_stem(f"{self._place.stem}_{stem}") if self._several else self._place

    async def _report(self, night: Night, path: Path) -> None:
        health = self._engine.health
        try:
            await asyncio.get_running_loop().run_in_executor(self._writer, self._write_files, night, path)
        except Exception as error:  # One night's report must not cost the others theirs.
            self._failed_bed = night.bed
            health.faults["report"] = f"The report of {night.bed} was not written: {error}"
            health.problem("report", health.faults["report"])
        else:
            # Only the same bed's next report shows that the fault has passed.
            if self._failed_bed == night.bed:
                health.faults.pop("report", None)
            self.written[night.bed, night.id] = path
            log.info("Report written to %s", path)

    def _write_files(self, night: Night, path: Path) -> None:
        source = (self._archive, night.bed, night.id)
        for kind in self._settings.exports:
            export = events_csv if kind == "csv" else events_edf
            # Not NAME.events.csv, which may be the reference labels beside a recording.
            write_whole(path.with_name(f"{path.stem}-events.{kind}"), export(*source, self._settings.zone()))
        write_whole(path, render_in_child(*source, self._engine.models, self._settings.timezone))
