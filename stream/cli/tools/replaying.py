"""What `apneastream replay` does: nights through one service, or side by side as a batch."""

import asyncio
import contextlib
import functools
from collections import ChainMap, Counter
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from replay.errors import InputError
from replay.recording import ReadOptions, Recording, find_recordings, night_name, open_night, open_nights
from stream.core.bed_names import MAX_BED_NAME, as_bed_name
from stream.core.health import log
from stream.core.messages import Output, Record
from stream.engine.config import Config
from stream.engine.engine import Engine
from stream.engine.scoring import FAST_CHUNK_S, outputs_of
from stream.runtime.parallel import map_on_cores
from stream.runtime.progress import progress
from stream.sinks.base import Sink
from stream.sinks.jsonl import as_lines, open_lines, write_lines
from stream.sinks.store.naming import NightNames
from stream.sinks.summary import Summary
from stream.sources.recording import RecordingSource

if TYPE_CHECKING:
    from stream.cli.tools.captures import CaptureSource
    from stream.sinks.store.history import History, ScoredNight


class BedFiles(NamedTuple):
    name: str
    paths: list[Path]

    def open(self, reading: ReadOptions) -> Recording:
        recording = open_night(self.paths, reading)
        recording.name = self.name
        return recording

    def nights(self, reading: ReadOptions) -> list[Recording]:
        recordings = open_nights(self.paths, reading)
        for recording in recordings:
            recording.name = self.name
        return recordings


class Outcome(NamedTuple):
    summary: Summary
    #: By bed: why its files could not be read.
    unread: dict[str, str]
    #: Why an output is not whole.
    errors: list[str]
    #: By (bed, night): where its report was written.
    reports: dict[tuple[str, str], Path]

    def not_read(self, bed: str, why: str) -> None:
        self.unread[bed] = f"{self.unread[bed]}\n{why}" if bed in self.unread else why


def beds_in(
    paths: Sequence[Path], reading: ReadOptions, bed: str | None = None, apart: bool = True
) -> list[BedFiles]:
    """With `bed`, all are nights of that one. Else `apart` numbers those that share a name: a01, a01-2."""
    groups = find_recordings(paths, reading)
    names = [bed or as_bed_name(night_name(group)) for group in groups]
    if bed or not apart:
        return list(map(BedFiles, names, groups))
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


class _HistorySink(Sink):
    name = "history"
    slow_to_close = True

    def __init__(self, history: "History", whole: Callable[[str], bool]) -> None:
        self._history = history
        self._whole = whole
        self._nights: dict[str, ScoredNight] = {}

    async def write(self, outputs: Sequence[Output]) -> None:
        for output in outputs:
            if (night := _gather(self._nights, output)) is None:
                continue
            if self._whole(night.night.bed):
                await asyncio.to_thread(_store, self._history, night)
            else:
                log.warning("%s: not stored, since it was not played to its end", night.night.bed)


def _gather(nights: dict[str, "ScoredNight"], output: Output) -> "ScoredNight | None":
    """Add an output to its bed's night. Returns that night once it has ended."""
    from stream.sinks.store.history import ScoredNight

    bed = output.night.bed
    if bed not in nights or nights[bed].night != output.night:
        # One that has ended is kept until another begins, since it may yet go on.
        for name in [name for name, night in nights.items() if night.ended]:
            del nights[name]
        nights[bed] = ScoredNight(output.night)
    nights[bed].add(output)
    return nights[bed] if nights[bed].ended else None


def _store(history: "History", night: "ScoredNight") -> None:
    log.info("%s: %s", night.night.bed, history.add(night))


def through_service(
    beds: Sequence[BedFiles],
    reading: ReadOptions,
    config: Config,
    speed: float | None,
    chunk_s: float | None,
    hold: bool,
    history: "History | None" = None,
    captures: "CaptureSource | None" = None,
    **outputs: Any,
) -> Outcome:
    """All beds in this process, with any of `build_service`'s outputs."""
    from stream.runtime.app import build_service

    outcome, recordings = Outcome(Summary(), {}, [], {}), []
    for bed in beds:
        try:
            recordings += bed.nights(reading)
        except InputError as error:
            outcome.not_read(bed.name, str(error))
    _warn([warning for recording in recordings for warning in recording.warnings])
    if not recordings and not captures:
        return outcome
    place = {bed.name: i for i, bed in enumerate(beds)}
    recordings.sort(key=lambda recording: (place[recording.name], recording.start))
    total_s = sum(recording.duration_s for recording in recordings) + (captures.duration_s if captures else 0)
    with progress(total_s / 3600, "h") as advance:

        def on_progress(seconds: float) -> None:
            advance(seconds / 3600)

        source = RecordingSource(recordings, speed, chunk_s, on_progress, hold and not captures)
        feed = captures.after(source, on_progress, hold) if captures else source
        errors = ChainMap(source.errors, captures.errors if captures else {})
        several = max(len(beds), len(recordings)) + (len(captures.beds) if captures else 0) > 1
        # Last week's nights, on their way into the history, are no news for a phone.
        service = build_service(
            config, [feed], sinks=[outcome.summary], several_reports=several, notify=not history, **outputs
        )
        if history:
            service.sinks.append(
                _HistorySink(history, lambda bed: not (service.interrupted or bed in errors))
            )
        asyncio.run(service.run())
    for name, why in errors.items():
        outcome.not_read(name, why)
    for sink in service.sinks:
        if sink.name == "report":
            outcome.reports.update(getattr(sink, "written", {}))
    if fault := service.health.faults.get("report"):
        outcome.errors.append(fault)
    if service.health.problems["plugin_failed"]:
        outcome.errors.append("a plugin failed, so its own output is not whole.")
    if lost := service.health.problems["mqtt_records_dropped"]:
        outcome.errors.append(f"{lost} records never reached the broker. Restore it, and replay again.")
    return outcome


class _Scored(NamedTuple):
    lines: list[bytes]
    #: The alerts and the final index of each night.
    highlights: list[Record]
    nights: list["ScoredNight"]
    warnings: list[str]
    errors: list[str]


def _score(
    bed: BedFiles, reading: ReadOptions, tables: dict[str, Any], chunk_s: float, lines: bool, nights: bool
) -> _Scored:
    scored, names = _Scored([], [], [], [], []), NightNames(journaled=False)
    try:
        recordings = bed.nights(reading)
    except InputError as error:
        return scored._replace(errors=[str(error)])
    for recording in recordings:
        text, highlights, going = [], [], dict[str, "ScoredNight"]()
        try:
            for output in outputs_of(recording, Engine(Config(tables), name_night=names), chunk_s):
                highlights += [r for r in output.records if r["type"] == "alert" or r.get("final")]
                if lines:
                    text.append(as_lines(output.records))
                if nights and (ended := _gather(going, output)):
                    scored.nights.append(ended)
        except InputError as error:
            scored.errors.append(str(error))
        else:
            scored.lines.extend(text)
            scored.highlights.extend(highlights)
            scored.warnings.extend(recording.warnings)
    return scored


def as_batch(
    beds: Sequence[BedFiles],
    reading: ReadOptions,
    config: Config,
    chunk_s: float | None,
    jsonl: str | None,
    jobs: int | None,
    cluster: str | None,
    history: "History | None" = None,
) -> Outcome:
    """Each night whole on one core, here or on a Ray cluster. Records are written night by night."""
    Engine(config)  # Refuses an unusable model once, and not for each night.
    work = functools.partial(
        _score,
        reading=reading,
        tables=config.tables,
        chunk_s=chunk_s or FAST_CHUNK_S,
        lines=jsonl is not None,
        nights=history is not None,
    )
    if cluster:
        from stream.runtime.cluster.batch import map_on_cluster

        absolute = [BedFiles(bed.name, [path.resolve() for path in bed.paths]) for bed in beds]
        results = map_on_cluster(cluster, work, absolute)
    else:
        results = map_on_cores(work, beds, jobs)
    outcome = Outcome(Summary(), {}, [], {})
    with contextlib.ExitStack() as stack:
        file = stack.enter_context(open_lines(jsonl)) if jsonl is not None else None
        advance = stack.enter_context(progress(len(beds), "nights"))
        for bed, scored in zip(beds, results, strict=True):
            _warn(scored.warnings)
            outcome.summary.add(scored.highlights)
            for why in scored.errors:
                outcome.not_read(bed.name, why)
            if file:
                write_lines(file, b"".join(scored.lines))
            if history:
                for night in scored.nights:
                    _store(history, night)
            advance(1)
    return outcome


def _warn(warnings: Sequence[str]) -> None:
    for warning in dict.fromkeys(warnings):
        log.warning("%s", warning)
