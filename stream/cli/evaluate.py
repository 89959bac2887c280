"""`apneastream evaluate`."""

import functools
from pathlib import Path
from typing import Any

import click

from replay.errors import InputError
from stream.cli.options import config_option, profile_option, reading_options


@click.command(short_help="Replay labelled nights and print agreement.")
@click.argument("folder", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.option(
    "--json", "json_file", type=click.File("wb", lazy=False), metavar="PATH", help="Also write the figures."
)
@click.option("--plot", type=click.Path(path_type=Path), metavar="PATH", help="Draw Bland-Altman plots.")
@click.option("--alerts", is_flag=True, help="Measure false rate alerts and their delay instead.")
@click.option("--no-folds", is_flag=True, help="Use the full models even on people whom they trained on.")
@click.option(
    "--imitate-pulse", is_flag=True, help="Give nights with SpO2 and beat intervals an oximeter's pulse."
)
@click.option(
    "--jobs", type=click.IntRange(min=1), metavar="N", help="Nights at once.  [default: one per core]"
)
@profile_option
@config_option
@reading_options
def command(
    folder: Path,
    json_file: Any,
    plot: Path | None,
    alerts: bool,
    no_folds: bool,
    imitate_pulse: bool,
    jobs: int | None,
    profile: str | None,
    config: Path | None,
    reading: Any,
) -> None:
    """Replay the labelled nights in FOLDER through the streaming engine and print agreement.

    A person whom the models trained on is scored by the cross-validation fold that left them out,
    and again by the models that left out their whole clinic.
    Where there is no such fold, the night is marked and does not count for that model.
    """
    if alerts:
        if json_file or plot or no_folds or imitate_pulse or profile or config:
            raise click.UsageError("--alerts measures the default settings, and takes no other option.")
        from stream.evaluation.alerts import measure

        click.echo(measure(folder).table())
        return
    import msgspec

    from replay.collection import list_nights
    from stream.engine.config import Config
    from stream.evaluation.agreement import agreement
    from stream.evaluation.display import as_text, draw_bland_altman
    from stream.evaluation.night import evaluate_night
    from stream.runtime.parallel import map_on_cores
    from stream.runtime.progress import progress

    settings = Config.load(config, {"profile": profile} if profile else {})
    work = functools.partial(
        evaluate_night,
        tables=settings.tables,
        reading=reading,
        held_out=not no_folds,
        imitate_pulse=imitate_pulse,
    )
    nights, outcomes = list_nights(folder, reading), []
    with progress(len(nights), "nights") as advance:
        for outcome in map_on_cores(work, nights, jobs):
            outcomes.append(outcome)
            advance(1)
    results = [outcome for outcome in outcomes if not isinstance(outcome, str)]
    problems = [outcome for outcome in outcomes if isinstance(outcome, str)]
    if not results:
        raise InputError(f"no night in {folder} could be evaluated. {problems[0]}")
    for problem in (*problems, *(warning for result in results for warning in result.warnings)):
        click.echo(f"apneastream: {problem}", err=True)
    figures = agreement(results, settings.for_bed("").settings["index"].severity_per_h)
    click.echo(as_text(figures), err=json_file is not None and json_file.name == "<stdout>")
    if json_file:
        json_file.write(msgspec.json.format(msgspec.json.encode(figures)) + b"\n")
    if plot:
        draw_bland_altman(figures, plot)
