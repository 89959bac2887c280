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


def _choose(archives: list["Archive"], bed: str, night: str | None) -> tuple["Archive", "StoredNight"]:
    """Without `night` the latest to arrive, and one without any usable signal only if there is no other."""
    from replay.errors import InputError
    from stream.core.bed_names import check_bed_name
    from stream.sinks.store.archive import nights_by_arrival

    check_bed_name(bed)
    every = nights_by_arrival(archives, bed, blank=True)
    found = [p for p in every if p[1].id == night] if night else nights_by_arrival(archives, bed) or every
    if not found:
        which = "" if night is None else f" {night!r}"
        raise InputError(f"bed {bed!r} has no stored night{which}. `apneastream nights list` shows them all.")
    return found[-1]


@command.command("list")
@click.argument("bed", required=False)
@click.option("--json", "as_json", is_flag=True, help="One JSON object per night.")
@_place_options
def list_nights(bed: str | None, as_json: bool, state: Path | None, config: Path | None) -> None:
    """Show the stored nights of one bed, or of all."""
    import json

    from replay.errors import InputError
    from stream.sinks.review.history import night_row
    from stream.sinks.store.archive import nights_by_arrival

    rows, errors = [], []
    for archive, night in nights_by_arrival(_open(state, config)[1], bed):
        try:
            rows.append(night_row(archive, night))
        except InputError as error:  # One damaged night must not hide the rest.
            errors.append(str(error))
    if as_json:
        for row in rows:
            click.echo(json.dumps(row))
    elif rows or not errors:
        click.echo(_table(rows) if rows else "No stored nights.")
    if errors:
        raise InputError(" ".join(errors))


def _table(rows: list[dict[str, Any]]) -> str:
    from stream.core.text_table import figure, table

    lines = []
    for row in rows:
        marks = {"simulated": row["simulated"], "child profile": row["profile"] == "child"}
        marks |= {
            "reviewed": row["reviewed"],
            "".join(filter(str.isprintable, row["note"][:60])): row["note"],
        }
        figures = map(figure, (row["duration_s"] / 3600, row["valid_hours"], row["ahi"]))
        interval = None if row["ahi_low"] is None else f"{row['ahi_low']:.1f}-{row['ahi_high']:.1f}"
        note = ", ".join(mark for mark, applies in marks.items() if applies)
        lines.append((row["bed"], row["night"], row["state"], *figures, interval, row["ahi_source"], note))
    header = ("Bed", "Night", "State", "Hours", "Valid hours", "AHI", "Interval", "Source", "Note")
    return table(header, lines)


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
    type=click.Choice(["csv", "edf", "jsonl", "labels"]),
    help="Events as CSV or EDF+ annotations, every record as JSON Lines, or a reviewed night "
    "added to the folder -o for `evaluate` and `train`.  [default: by extension, or csv]",
)
@_output_option
@_place_options
def export(
    bed: str, night: str | None, kind: str | None, output: str | None, state: Path | None, config: Path | None
) -> None:
    """Export a night, by default the bed's latest."""
    from stream.sinks.files import file_stem
    from stream.sinks.report.exports import events_csv, events_edf, records_jsonl

    settings, archives = _open(state, config)
    archive, chosen = _choose(archives, bed, night)
    kind = kind or {".edf": "edf", ".jsonl": "jsonl"}.get(Path(output or "").suffix.lower(), "csv")
    if kind == "labels":
        from stream.sinks.review.labels import write_labels
        from stream.sinks.review.view import NightView

        if output == "-":
            raise click.UsageError("labels are several files. Give -o a folder.")
        write_labels(NightView(archive, bed, chosen.id), folder := Path(output or "labelled-nights"))
        click.echo(f"Added the night to {folder}", err=True)
        return
    if kind == "jsonl":
        content = records_jsonl(archive, bed, chosen.id)
    else:
        write = events_csv if kind == "csv" else events_edf
        content = write(archive, bed, chosen.id, settings.section("report").zone())
    _write(output or f"{file_stem(bed, chosen.id)}.{kind}", content)


@command.command()
@click.argument("bed")
@_place_options
def end(bed: str, state: Path | None, config: Path | None) -> None:
    """End a bed's night with a final index. Its next sample begins a new night.

    A bed that is awaited after a stop is dismissed.
    """
    import time

    from replay.errors import InputError
    from stream.sinks.store.archive import nights_by_arrival

    archives = _open(state, config)[1]
    _choose(archives, bed, None)
    archive, night = nights_by_arrival(archives, bed, blank=True)[-1]
    if not archive.is_watched(bed, night.id):
        raise InputError(
            f"bed {bed!r} has no night in progress. `apneastream nights list` shows its past nights."
        )
    archive.request_end(bed, night.id)
    deadline = time.monotonic() + END_WAIT_S
    while time.monotonic() < deadline:
        if not archive.is_watched(bed, night.id):
            click.echo(
                f"{bed} is no longer awaited." if night.ended else f"Night {night.id} of {bed} has ended."
            )
            return
        time.sleep(0.1)
    click.echo(f"`apneastream run` does not answer. It will end night {night.id} of {bed} when it next runs.")
