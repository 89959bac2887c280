"""`apneastream explain`."""

from pathlib import Path
from typing import Any

import click

from stream.cli.options import config_option, profile_option, reading_options

MODELS = ("fused", "spo2", "oximeter", "ecg", "inception")
METHODS = ("grad-cam", "integrated-gradients", "shap")
FORMATS = (".png", ".svg", ".pdf")


@click.command(short_help="Draw which stretches of signal drove a model.")
@click.argument("files", nargs=-1, required=True, type=click.Path(path_type=Path), metavar="FILE...")
@click.option(
    "--out",
    type=click.Path(dir_okay=False, path_type=Path),
    metavar="PATH",
    help="A .png, .svg or .pdf file.  [default: BED-MODEL-METHOD.png]",
)
@click.option("--model", type=click.Choice(MODELS), help="[default: the one behind the AHI]")
@click.option("--method", type=click.Choice(METHODS), default=METHODS[0], show_default=True)
@profile_option
@config_option
@reading_options
def command(
    files: tuple[Path, ...],
    out: Path | None,
    model: str | None,
    method: str,
    profile: str | None,
    config: Path | None,
    reading: Any,
) -> None:
    """Draw which stretches of one night drove a model's output, and check the result by masking them.

    Give several files when they hold one night's channels, such as night.edf and night.rr.csv.
    """
    if out and out.suffix.lower() not in FORMATS:
        raise click.UsageError(f"--out {out} names no picture format. End it with {', '.join(FORMATS)}.")
    if out and not out.parent.is_dir():
        raise click.UsageError(f"--out {out}: there is no folder {out.parent}. Create it first.")
    from stream.cli.tools.replaying import beds_in
    from stream.core.words import DISCLAIMER
    from stream.engine.bed import CHILD_CAVEAT
    from stream.engine.config import Config
    from stream.explain.figure import draw
    from stream.explain.masking import check_by_masking
    from stream.explain.night import clock_of, explain_night, read_night, summary

    settings = Config.load(config, {"profile": profile} if profile else {})
    bed, *others = beds_in(files, reading)
    if others:
        raise click.UsageError(f"these files hold {len(others) + 1} nights. Explain one at a time.")
    recording = bed.open(reading)
    signals, headline = read_night(recording, settings)
    for warning in recording.warnings:
        click.echo(f"apneastream: {warning}", err=True)
    found = explain_night(bed.name, signals, settings, model, method, headline)
    clock = clock_of(recording, settings.section("report").zone())

    title = f"{bed.name}{' (simulated)' if recording.simulated else ''}: {found.title}"
    notes = summary(found, check_by_masking(found.reading, found.shares), clock, headline)
    if not (recording.dated or recording.clock):
        notes.append("The file holds no time of day, so times count from its start.")
    if settings.for_bed(bed.name).profile == "child":
        notes.append(CHILD_CAVEAT)
    notes.append(f"It shows what the model used, not where events were scored. {DISCLAIMER}")
    out = out or Path(f"{bed.name}-{found.reading.name}-{method}.png")
    picture = draw(title, found, signals, notes, clock, out.suffix[1:].lower())
    try:
        out.write_bytes(picture)
    except OSError as error:
        raise click.ClickException(f"cannot write {out}: {error.strerror}. Give another --out.") from error
    click.echo("\n".join([title, *notes, f"Wrote {out}"]))
