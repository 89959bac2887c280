"""The training command: `apneastream train`, which in a checkout is also `python -m models.train`."""

import importlib.util
import logging
import sys
import tempfile
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING

import click

from replay.base import ReadOptions
from replay.errors import InputError
from stream.cli.options import reading_options

if TYPE_CHECKING:
    from .recipe import Run

# Each has a module of its name here. They are trained in this order.
RECIPES = ("spo2", "oximeter", "ecg", "fused", "interval", "inception", "wavelet", "raw_ecg")
FOLDS = 5
SHIPPED_MODELS = tuple(name for name in RECIPES if name != "raw_ecg")


@click.command("train")
@click.argument("folder", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.option(
    "--out", required=True, type=click.Path(file_okay=False, path_type=Path), help="Where to write."
)
@click.option("--model", "names", multiple=True, type=click.Choice(list(RECIPES)), help="[all but raw_ecg]")
@click.option("--seed", default=0, show_default=True, type=click.IntRange(0, 2**24))
@click.option("--folds", default=FOLDS, show_default=True, type=click.IntRange(0), help="0 skips validation.")
@click.option(
    "--effort",
    default=1.0,
    show_default=True,
    type=click.FloatRange(0, min_open=True),
    help="Multiplies the length of training.",
)
@click.option(
    "--keep-networks",
    is_flag=True,
    help="Calibrate the epoch networks in --out again; train only the missing.",
)
@click.option(
    "--odi-table",
    type=click.Path(exists=True, dir_okay=False, path_type=Path),
    help="A CSV of hospital,odi3,ahi for the oximeter's interval.  [default: keep the shipped fit]",
)
@reading_options
def command(
    folder: Path,
    out: Path,
    names: tuple[str, ...],
    seed: int,
    folds: int,
    effort: float,
    keep_networks: bool,
    odi_table: Path | None,
    reading: ReadOptions,
) -> None:
    """Train models on the labelled nights in FOLDER, export and check them, and write their cards."""
    if missing := [name for name in ("torch", "onnx", "sklearn") if not importlib.util.find_spec(name)]:
        click.echo(
            f"Error: training needs {', '.join(missing)}. Run: pip install '.[train]'",
            err=True,
        )
        sys.exit(2)
    import torch

    from .nights import load_nights
    from .recipe import Run

    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(message)s")
    logging.getLogger().setLevel(logging.INFO)
    # One thread is nearly as fast on networks this small, and gives the same weights every time.
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    # That is processor state, which must not outlast the command in a caller's process.
    click.get_current_context().call_on_close(lambda: torch.set_flush_denormal(False))
    recipes = [
        importlib.import_module(f".{name}", __package__)
        for name in RECIPES
        if name in (names or SHIPPED_MODELS)
    ]
    try:
        _check_writable(out)
        signals = {name for recipe in recipes for name in getattr(recipe, "SIGNALS", ())}
        run = Run(load_nights(folder, signals, reading), out, seed, folds, effort, keep_networks, odi_table)
        _train(run, recipes, skip_unfit=not names)
    except InputError as error:
        click.echo(f"Error: {error}", err=True)
        sys.exit(2)


def _check_writable(out: Path) -> None:
    """Before training, not after it."""
    try:
        out.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=out).close()
    except OSError as error:
        raise InputError(f"{out}: cannot write there ({error.strerror}). Give another --out.") from error


def _train(run: "Run", recipes: list[ModuleType], skip_unfit: bool) -> None:
    """Unless models were named, those that the nights have no signals for are left out."""
    from .calibration import ENOUGH_PEOPLE
    from .recipe import NoNightsError

    skipped = 0
    for recipe in recipes:
        try:
            recipe.train(run)
        except NoNightsError as error:
            skipped += 1
            if not skip_unfit or skipped == len(recipes):
                raise
            logging.warning("Skipping %s: %s", recipe.__name__.rpartition(".")[2], error)
    if (people := len({night.subject for night in run.nights})) < ENOUGH_PEOPLE or run.folds < 2:
        logging.warning(
            "These models are not validated: that takes %d people and --folds 2 or more, and there were %d "
            "and %d. They may be far worse than the shipped ones that they replace.",
            ENOUGH_PEOPLE,
            people,
            run.folds,
        )


if __name__ == "__main__":
    command()
