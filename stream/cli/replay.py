"""`apneastream replay`."""

import sys
from pathlib import Path
from typing import Any

import click

from stream.cli.options import SPEED, output_options, reading_options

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
@output_options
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
    """Score EDF, BDF or CSV recordings, or folders of them, as if they were live.

    Each file is one bed, named by the file name up to its first dot. Files of one folder with the same
    name and different channels, such as night.edf and night.rr.csv, are one bed.
    """
    if hold and not http:
        raise click.UsageError("--hold keeps the dashboard up, so it needs --http.")
    if chunk != chunk:
        raise click.UsageError("--chunk needs a number of seconds.")
    from stream.cli.tools import replaying
    from stream.engine.config import Config

    overrides: dict[str, Any] = {"profile": profile} if profile else {}
    if beats:
        overrides["beats"] = {"emit": True}
    settings = Config.load(config, overrides)
    beds = replaying.beds_in(files, reading)
    inputs = {path.resolve() for bed in beds for path in bed.paths}
    for option, target in (("--jsonl", jsonl), ("--report", report)):
        if target and Path(target).resolve() in inputs:
            raise click.UsageError(f"{option} {target} would overwrite a recording. Give another path.")

    streaming = speed or mqtt or http or report or any(name in settings.tables for name in STREAMING_TABLES)
    if cluster and streaming:
        raise click.UsageError(
            "--cluster scores at full speed into --jsonl and the summary. Drop the other outputs."
        )
    if streaming or (len(beds) == 1 and not cluster):
        outputs = {"jsonl": jsonl, "mqtt": mqtt, "http": http, "report": report}
        outcome = replaying.through_service(beds, reading, settings, speed, chunk, hold, **outputs)
    else:
        outcome = replaying.as_batch(beds, reading, settings, chunk, jsonl, jobs, cluster)

    if outcome.summary.indexes or not outcome.errors:
        click.echo(
            outcome.summary.table(unread=[bed.name for bed in beds if bed.name in outcome.errors]),
            err=jsonl == "-",
        )
    for error in outcome.errors.values():
        click.echo(f"apneastream: {error}", err=True)
    if outcome.errors:
        sys.exit(2)
    if any(index.get("failed_operators") for index in outcome.summary.indexes.values()):
        sys.exit(1)
