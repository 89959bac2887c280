"""The training command: `python -m models.train NIGHTS --out FOLDER`."""

import importlib
import logging
import sys
from pathlib import Path

import click

from models.nights import load_nights
from models.recipe import FOLDS, Run
from replay.errors import InputError

# Model name -> its recipe's module, in the order that they are trained.
RECIPES = {
    "spo2": "models.spo2",
    "ecg": "models.ecg",
    "fused": "models.fused",
    "inception": "models.inception",
    "wavelet": "models.wavelet",
    "raw_ecg": "models.raw_ecg",
}
SHIPPED_MODELS = tuple(name for name in RECIPES if name != "raw_ecg")


@click.command()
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
def command(folder: Path, out: Path, names: tuple[str, ...], seed: int, folds: int, effort: float) -> None:
    """Train models on the labelled nights in FOLDER, export and check them, and write their cards."""
    import torch

    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(message)s")
    # One thread is nearly as fast on networks this small, and gives the same weights every time.
    torch.set_num_threads(1)
    recipes = [
        importlib.import_module(RECIPES[name]) for name in RECIPES if name in (names or SHIPPED_MODELS)
    ]
    try:
        nights = load_nights(folder, {name for recipe in recipes for name in getattr(recipe, "SIGNALS", ())})
        for recipe in recipes:
            recipe.train(Run(nights, out, seed, folds, effort))
    except InputError as error:
        click.echo(f"Error: {error}", err=True)
        sys.exit(2)


if __name__ == "__main__":
    command()
