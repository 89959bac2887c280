"""What `apneastream replay` does: nights through one service, or side by side as a batch."""

import asyncio
import contextlib
import functools
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from replay.errors import InputError
from replay.recording import ReadOptions, Recording, bed_name, find_recordings, merge, open_recording
from stream.core.bed_names import MAX_BED_NAME, as_bed_name
from stream.core.health import log
from stream.core.messages import Record
from stream.engine.config import Config
from stream.engine.engine import Engine
from stream.engine.scoring import FAST_CHUNK_S, outputs_of
from stream.runtime.parallel import map_on_cores
from stream.runtime.progress import progress
from stream.sinks.jsonl import as_lines, open_lines, write_lines
from stream.sinks.summary import Summary
from stream.sources.recording import RecordingSource


class BedFiles(NamedTuple):
    name: str
    paths: list[Path]

    def open(self, reading: ReadOptions) -> Recording:
        recording = merge(open_recording(path, reading) for path in self.paths)
        recording.name = self.name
        return recording


class Outcome(NamedTuple):
    summary: Summary
    #: By bed: why its files could not be read.
    errors: dict[str, str]


def beds_in(paths: Sequence[Path], reading: ReadOptions) -> list[BedFiles]:
    """Nights that would share a name are told apart by a number: a01, a01-2."""
    groups = find_recordings(paths, reading)
    names = [as_bed_name(bed_name(group[0])) for group in groups]
    taken, seen = set(names), Counter[str]()
    beds = []
    for name, group in zip(names, groups, strict=True):
        seen[name] += 1
        if (number := seen[name]) > 1:
            while (unique := f"{name[: MAX_BED_NAME - 6]}-{number}") in taken:
                number += 1
            log.info("%s is bed %s, since another file has its name", group[0], unique)
            taken.add(name := unique)
        beds.append(BedFiles(name, group))
    return beds


def through_service(
    beds: Sequence[BedFiles],
    reading: ReadOptions,
    config: Config,
    speed: float | None,
    chunk_s: float | None,
    hold: bool,
    **outputs: Any,
) -> Outcome:
    """All beds in this process, with any of `build_service`'s outputs."""
    from stream.runtime.app import build_service

    outcome, recordings = Outcome(Summary(), {}), []
    for bed in beds:
        try:
            recordings.append(bed.open(reading))
        except InputError as error:
            outcome.errors[bed.name] = str(error)
        else:
            _warn(recordings[-1].warnings)
    if not recordings:
        return outcome
    with progress(sum(recording.duration_s for recording in recordings) / 3600, "h") as advance:
        source = RecordingSource(recordings, speed, chunk_s, lambda seconds: advance(seconds / 3600), hold)
        service = build_service(
            config, [source], sinks=[outcome.summary], several_reports=len(beds) > 1, **outputs
        )
        asyncio.run(service.run())
    outcome.errors.update(source.errors)
    if fault := service.health.faults.get("report"):
        outcome.errors["the report"] = fault
    if service.health.problems["plugin_failed"]:
        outcome.errors["a plugin"] = "a plugin failed, so its own output is not whole."
    if lost := service.health.problems["mqtt_records_dropped"]:
        outcome.errors["the broker"] = (
            f"{lost} records never reached the broker. Restore it, and replay again."
        )
    return outcome


class _Scored(NamedTuple):
    lines: bytes
    #: The alerts and the final index.
    highlights: list[Record]
    warnings: list[str]
    error: str | None = None


def _score(
    bed: BedFiles, reading: ReadOptions, tables: dict[str, Any], chunk_s: float, keep: bool
) -> _Scored:
    lines, highlights = [], []
    try:
        recording = bed.open(reading)
        for output in outputs_of(recording, Engine(Config(tables)), chunk_s):
            highlights += [r for r in output.records if r["type"] == "alert" or r.get("final")]
            if keep:
                lines.append(as_lines(output.records))
    except InputError as error:
        return _Scored(b"", [], [], str(error))
    return _Scored(b"".join(lines), highlights, recording.warnings)


def as_batch(
    beds: Sequence[BedFiles],
    reading: ReadOptions,
    config: Config,
    chunk_s: float | None,
    jsonl: str | None,
    jobs: int | None,
    cluster: str | None,
) -> Outcome:
    """Each night whole on one core, here or on a Ray cluster. Records are written night by night."""
    Engine(config)  # Refuses an unusable model once, and not for each night.
    work = functools.partial(
        _score, reading=reading, tables=config.tables, chunk_s=chunk_s or FAST_CHUNK_S, keep=jsonl is not None
    )
    if cluster:
        from stream.runtime.cluster.batch import map_on_cluster

        absolute = [BedFiles(bed.name, [path.resolve() for path in bed.paths]) for bed in beds]
        results = map_on_cluster(cluster, work, absolute)
    else:
        results = map_on_cores(work, beds, jobs)
    outcome = Outcome(Summary(), {})
    with contextlib.ExitStack() as stack:
        file = stack.enter_context(open_lines(jsonl)) if jsonl is not None else None
        advance = stack.enter_context(progress(len(beds), "nights"))
        for bed, scored in zip(beds, results, strict=True):
            _warn(scored.warnings)
            outcome.summary.add(scored.highlights)
            if scored.error:
                outcome.errors[bed.name] = scored.error
            if file:
                write_lines(file, scored.lines)
            advance(1)
    return outcome


def _warn(warnings: Sequence[str]) -> None:
    for warning in warnings:
        log.warning("%s", warning)
