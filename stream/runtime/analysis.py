"""A whole night in one call, for notebooks and scripts."""

import asyncio
import os
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from replay.errors import InputError
from stream.core.health import log
from stream.core.messages import Output, Record
from stream.core.words import DISCLAIMER
from stream.engine.config import Config
from stream.engine.engine import Engine
from stream.engine.scoring import NightSource, as_recording, check_arguments, outputs_of
from stream.operators.base import Operator


class Analysis:
    """`index` is the night's final index. `events`, `epochs` and `alerts` are lists of records."""

    def __init__(self, outputs: list[Output], engine: Engine) -> None:
        self._outputs = outputs
        self._engine = engine
        self.index: Record = self._records("index")[-1]
        self.events = self._records("event")
        self.epochs = self._records("epoch")
        self.alerts = self._records("alert")

    def _records(self, type: str) -> list[Record]:
        return [dict(record) for each in self._outputs for record in each.records if record["type"] == type]

    def report(self, path: str | os.PathLike[str]) -> Path:
        """Write the night's report as one HTML file."""
        if not isinstance(path, str | os.PathLike) or Path(path).suffix.lower() == ".pdf":
            raise InputError(f"{path!r} cannot take the report. Name a .html file, and print it to PDF.")
        from stream.sinks.files import write_whole

        # In a thread, since a notebook's own event loop is running in this one.
        with ThreadPoolExecutor(1) as thread:
            page = thread.submit(asyncio.run, self._render()).result()
        write_whole(target := Path(path).expanduser(), page)
        return target

    async def _render(self) -> bytes:
        from stream.sinks.report.child import render_in_child
        from stream.sinks.store.archive import Archive
        from stream.sinks.store.database import Database
        from stream.sinks.store.store import Store

        config, night = self._engine.config, self._outputs[-1].night
        store = Store(Database(None), config.section("state"), self._engine.health, durable=False)
        try:
            store.stage([], self._outputs)
            await store.commit(store.batch, last=True)
            archive, timezone = Archive(store.database.folder), config.section("report").timezone
            return render_in_child(archive, night.bed, night.id, self._engine.models, timezone)
        finally:
            store.close()

    def __repr__(self) -> str:
        shown = ("ahi", "ahi_low", "ahi_high", "ahi_source", "odi3", "valid_hours")
        notes = [text for key, text in self.index.items() if key.endswith(("_note", "caveat")) and text]
        figures = ", ".join(f"{key}={self.index[key]!r}" for key in shown)
        return " ".join([f"<Analysis: {figures}.", *notes, f"{DISCLAIMER}>"])


def analyze(
    source: NightSource, config: Config | None = None, operators: Sequence[type[Operator]] = ()
) -> Analysis:
    """Score one night: a path, the paths of its files, or `{"spo2": (rate_hz, values), ...}`.

    An operator that fails is logged and listed in the index's `failed_operators`; the rest go on.
    """
    check_arguments(source, config)
    engine, recording = Engine(config, operators), as_recording(source)
    for warning in recording.warnings:
        log.warning("%s", warning)
    outputs = list(outputs_of(recording, engine))
    if not any(record.get("final") for output in outputs for record in output.records):
        raise InputError(f"{recording.name} could not be scored. The log has the cause.")
    return Analysis(outputs, engine)
