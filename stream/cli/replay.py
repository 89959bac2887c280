"""`apneastream replay`."""

import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from stream.cli.options import SPEED, output_options, reading_options, window_options

if TYPE_CHECKING:
    from stream.cli.tools.replaying import BedFiles, Outcome
    from stream.engine.config import Config

# With one of these tables in the config, something besides JSON Lines wants the records as they come.
STREAMING_TABLES = ("webhook", "notify", "report", "plugins")


@click.command(short_help="Score recordings as if they were live.")
@click.argument("files", nargs=-1, required=True, type=click.Path(path_type=Path), metavar="FILE...")
@click.option("--speed", type=SPEED, default="max", show_default=True, help="Times real time.")
@click.option(
    "--chunk",
    type=click.FloatRange(min=0.01),
    metavar="SECONDS",
    help="Signal per packet. It changes the speed, never the records.",
)
@click.option("--beats", is_flag=True, help="Also give a record for each heartbeat.")
@click.option(
    "--report", type=click.Path(path_type=Path), metavar="PATH", help="Write the night's HTML report."
)
@click.option(
    "--summary",
    type=click.Path(dir_okay=False, path_type=Path),
    metavar="FILE.csv",
    help="Write a row for each night.",
)
@click.option(
    "--state",
    type=click.Path(file_okay=False, path_type=Path),
    metavar="DIR",
    help="Store the nights in the folder that `run` uses, once however often they are replayed.",
)
@click.option("--bed", metavar="NAME", help="Take every file as a night of this bed.")
@output_options
@window_options
@reading_options
@click.option("--hold", is_flag=True, help="With --http, keep serving after the replay, until Ctrl-C.")
@click.option(
    "--jobs", type=click.IntRange(min=1), metavar="N", help="Nights at once.  [default: one per core]"
)
@click.option(
    "--cluster", metavar="ADDRESS", help="Score the nights on this Ray cluster, which must see the files."
)
def command(
    files: tuple[Path, ...],
    speed: float | None,
    chunk: float | None,
    beats: bool,
    report: Path | None,
    summary: Path | None,
    state: Path | None,
    bed: str | None,
    jsonl: str | None,
    mqtt: str | None,
    http: str | None,
    profile: str | None,
    config: Path | None,
    reading: Any,
    hold: bool,
    jobs: int | None,
    cluster: str | None,
) -> None:
    """Score recordings, folders of them, or a device's capture, as if they were live.

    Each file is one bed, named by the file name up to its first dot. Files of one folder with the same
    name and different channels, such as night.edf and night.rr.csv, are one bed. With --state, files
    with the same name and the same channels are nights of one bed.
    """
    if hold and not http:
        raise click.UsageError("--hold keeps the dashboard up, so it needs --http.")
    if chunk != chunk:
        raise click.UsageError("--chunk needs a number of seconds.")
    from stream.cli.tools import replaying
    from stream.core.bed_names import check_bed_name
    from stream.engine.config import Config
    from stream.sources.devices.capture_format import split_captures

    overrides: dict[str, Any] = {"profile": profile} if profile else {}
    if beats:
        overrides["beats"] = {"emit": True}
    settings = Config.load(config, overrides)
    if bed is not None:
        check_bed_name(bed)
    captured, others = split_captures(files, reading)
    beds = replaying.beds_in(others, reading, bed, state is None)
    captures = None
    if captured:
        from stream.cli.tools.captures import CaptureSource

        captures = CaptureSource(
            captured, settings, speed, None if state else [each.name for each in beds], bed
        )
        settings = captures.config
    if summary:
        beds = _without_summary(beds, summary)
    inputs = {path.resolve() for each in beds for path in each.paths} | set(map(Path.resolve, captured))
    for option, target in (("--jsonl", jsonl), ("--report", report), ("--summary", summary)):
        if target and Path(target).resolve() in inputs:
            raise click.UsageError(f"{option} {target} would overwrite a recording. Give another path.")

    tables = settings.tables.keys() - ({"notify"} if state else set())
    streaming = captures or speed or mqtt or http or report or tables & set(STREAMING_TABLES)
    if cluster and streaming:
        raise click.UsageError(
            "--cluster scores at full speed into --jsonl, --state and the summary. Drop the other outputs, "
            "and replay captures without it."
        )
    history = None
    if state:
        from stream.sinks.store.history import History

        history = History(state := state.expanduser())
    if streaming or (len(beds) == 1 and not cluster):
        outputs = {"jsonl": jsonl, "mqtt": mqtt, "http": http, "report": report, "history_folder": state}
        outcome = replaying.through_service(
            beds, reading, settings, speed, chunk, hold, history, captures, **outputs
        )
    else:
        outcome = replaying.as_batch(beds, reading, settings, chunk, jsonl, jobs, cluster, history)
    if history:
        history.finish()
    _conclude(outcome, settings, summary, report, err=jsonl == "-")


def _without_summary(beds: list["BedFiles"], summary: Path) -> list["BedFiles"]:
    """An earlier run's summary may lie among the recordings. Its place is checked before the long wait."""
    from stream.sinks.batch_summary import is_summary

    if not os.access(summary if summary.exists() else summary.parent, os.W_OK):
        raise click.UsageError(f"--summary {summary} cannot be written. Name a file in a writable folder.")
    if not is_summary(summary):
        return beds
    return [bed for bed in beds if [path.resolve() for path in bed.paths] != [summary.resolve()]]


def _conclude(
    outcome: "Outcome", config: "Config", summary: Path | None, report: Path | None, err: bool
) -> None:
    nights, errors = outcome.summary.nights(), [*outcome.unread.values(), *outcome.errors]
    if nights or not errors:
        click.echo(outcome.summary.table(outcome.unread), err=err)
    for line in "\n".join(errors).splitlines():
        click.echo(f"apneastream: {line}", err=True)
    batch = outcome.reports and len(nights) + len(outcome.unread) > 1
    if summary or batch:
        from stream.sinks import batch_summary

        settings = config.section("report")
        if summary:
            batch_summary.write_csv(summary, nights, outcome.unread, settings.zone())
        if batch and (place := Path(report or settings.folder).expanduser()) not in outcome.reports.values():
            page = batch_summary.write_index(place, nights, outcome.reports, outcome.unread, settings.zone())
            click.echo(f"apneastream: The reports are listed in {page}", err=True)
    if errors:
        sys.exit(2)
    if any(night.newest.get("failed_operators") for night in nights):
        sys.exit(1)
