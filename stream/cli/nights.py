"""`apneastream nights`."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

if TYPE_CHECKING:
    from stream.engine.config import Config
    from stream.sinks.store.archive import Archive, StoredNight

END_WAIT_S = 10.0


@click.group("nights")
def command() -> None:
    """List, report, export or end the nights that `run` has stored. Safe while it runs."""


def _place_options(function: Callable[..., None]) -> Callable[..., None]:
    state = click.option(
        "--state", type=click.Path(path_type=Path), metavar="DIR", help="The folder that `run` uses."
    )
    config = click.option(
        "--config", type=click.Path(path_type=Path), metavar="FILE.toml", help="The file that `run` uses."
    )
    return state(config(function))


def _open(state: Path | None, config: Path | None) -> tuple["Config", list["Archive"]]:
    from stream.engine.config import Config
    from stream.sinks.store.archive import find_archives

    settings = Config.load(config)
    return settings, find_archives(settings.section("state").resolve_folder(state))


def _nights(archives: list["Archive"], bed: str | None) -> list[tuple["Archive", "StoredNight"]]:
    found = [(archive, night) for archive in archives for night in archive.nights(bed)]
    return sorted(found, key=lambda pair: (pair[1].bed, not pair[1].ended, pair[1].start))


def _choose(archives: list["Archive"], bed: str, night: str | None) -> tuple["Archive", "StoredNight"]:
    from replay.errors import InputError
    from stream.core.bed_names import check_bed_name

    check_bed_name(bed)
    found = [pair for pair in _nights(archives, bed) if night in (None, pair[1].id)]
    if not found:
        which = "" if night is None else f" {night!r}"
        raise InputError(f"bed {bed!r} has no stored night{which}. `apneastream nights list` shows them all.")
    return found[-1]


def _summary(archive: "Archive", night: "StoredNight") -> dict[str, Any]:
    index = archive.latest(night.bed, night.id, "index") or {}
    state = "in progress" if not night.ended else "ended" if index.get("final") else "cut short"
    figures = {name: index.get(name) for name in ("ahi", "ahi_source", "severity", "valid_hours")}
    facts = {name: getattr(night, name) for name in ("start", "duration_s", "profile", "simulated")}
    return {"bed": night.bed, "night": night.id, "state": state, **facts, **figures}


@command.command("list")
@click.argument("bed", required=False)
@click.option("--json", "as_json", is_flag=True, help="One JSON object per night.")
@_place_options
def list_nights(bed: str | None, as_json: bool, state: Path | None, config: Path | None) -> None:
    """Show the stored nights of one bed, or of all."""
    import json

    from stream.core.text_table import figure, table

    summaries = [_summary(*pair) for pair in _nights(_open(state, config)[1], bed)]
    if as_json:
        for summary in summaries:
            click.echo(json.dumps(summary))
        return
    if not summaries:
        click.echo("No stored nights.")
        return
    rows = []
    for s in summaries:
        marks = ["simulated"] * s["simulated"] + ["child profile"] * (s["profile"] == "child")
        figures = map(figure, (s["duration_s"] / 3600, s["valid_hours"], s["ahi"]))
        rows.append((s["bed"], s["night"], s["state"], *figures, s["ahi_source"], ", ".join(marks)))
    click.echo(table(("Bed", "Night", "State", "Hours", "Valid hours", "AHI", "Source", "Note"), rows))


def _write(output: str, content: bytes) -> None:
    from stream.sinks.files import write_whole

    if output == "-":
        click.echo(content, nl=False)
    else:
        write_whole(Path(output), content)
        click.echo(f"Wrote {output}", err=True)


_output_option = click.option(
    "-o", "--output", metavar="PATH", help="`-` is standard output.  [default: BED_NIGHT with an extension]"
)


@command.command()
@click.argument("bed")
@click.argument("night", required=False)
@_output_option
@_place_options
def report(bed: str, night: str | None, output: str | None, state: Path | None, config: Path | None) -> None:
    """Write the HTML report of a night, by default the bed's latest."""
    from stream.sinks.files import file_stem
    from stream.sinks.report.page import render_report

    settings, archives = _open(state, config)
    archive, chosen = _choose(archives, bed, night)
    page = render_report(archive, bed, chosen.id, settings.model_set(), settings.section("report").zone())
    _write(output or f"{file_stem(bed, chosen.id)}.html", page.encode())


@command.command()
@click.argument("bed")
@click.argument("night", required=False)
@click.option(
    "--format",
    "kind",
    type=click.Choice(["csv", "edf", "jsonl"]),
    help="Events as CSV or EDF+ annotations, or every record as JSON Lines.  [default: by extension, or csv]",
)
@_output_option
@_place_options
def export(
    bed: str, night: str | None, kind: str | None, output: str | None, state: Path | None, config: Path | None
) -> None:
    """Export a night, by default the bed's latest."""
    import msgspec

    from stream.sinks.files import file_stem
    from stream.sinks.report.exports import events_csv, events_edf

    settings, archives = _open(state, config)
    archive, chosen = _choose(archives, bed, night)
    kind = kind or {".edf": "edf", ".jsonl": "jsonl"}.get(Path(output or "").suffix.lower(), "csv")
    if kind == "jsonl":
        content = msgspec.json.Encoder().encode_lines(archive.records(bed, chosen.id))
    else:
        write = events_csv if kind == "csv" else events_edf
        content = write(archive, bed, chosen.id, settings.section("report").zone())
    _write(output or f"{file_stem(bed, chosen.id)}.{kind}", content)


@command.command()
@click.argument("bed")
@_place_options
def end(bed: str, state: Path | None, config: Path | None) -> None:
    """End a bed's night with a final index. Its next sample begins a new night."""
    import time

    from replay.errors import InputError

    archive, night = _choose(_open(state, config)[1], bed, None)
    if night.ended:
        raise InputError(
            f"bed {bed!r} has no night in progress. `apneastream nights list` shows its past nights."
        )
    archive.request_end(bed, night.id)
    deadline = time.monotonic() + END_WAIT_S
    while time.monotonic() < deadline:
        if (now := archive.night(bed, night.id)) is None or now.ended:
            click.echo(f"Night {night.id} of {bed} has ended.")
            return
        time.sleep(0.1)
    click.echo(f"`apneastream run` does not answer. It will end night {night.id} of {bed} when it next runs.")
