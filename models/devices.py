"""How the epoch models hold up on other devices: `python -m models.devices NIGHTS`.

Each night is recorded again by an imitated device, and replayed through the engine with weights that
never saw the sleeper.
"""

import sys
from collections import defaultdict
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import click
import numpy as np
from tqdm import tqdm

from replay.errors import InputError
from replay.recording import ArrayRecording
from stream.core.frame import EPOCH_S
from stream.core.models import SHIPPED, ModelSet
from stream.core.text_table import figure, table
from stream.engine.scoring import score
from stream.evaluation.folds import held_out_models, trained_on
from stream.evaluation.night import TARGET_S
from stream.evaluation.statistics import kappa

from . import augment
from .nights import LabelledNight, load_nights

METHODS = ("spo2", "oximeter", "fused", "ecg")
AS_RECORDED = "as recorded"
Change = Callable[[np.ndarray, np.random.Generator], np.ndarray]


class Device(NamedTuple):
    spo2: Change | None = None
    period_s: int = 1
    beats: Change | None = None


DEVICES = {
    AS_RECORDED: Device(),
    "whole percent": Device(lambda spo2, _: np.round(spo2)),
    "tenths of a percent": Device(augment.fractional),
    "a reading every 2 s": Device(lambda spo2, _: spo2, period_s=2),
    "a reading every 4 s": Device(lambda spo2, _: spo2, period_s=4),
    "averaged over 8 s": Device(lambda spo2, _: np.round(augment.averaged(spo2, 8))),
    "averaged over 16 s": Device(lambda spo2, _: np.round(augment.averaged(spo2, 16))),
    "baseline 6% lower": Device(lambda spo2, _: spo2 - 6),
    "10 SpO2 dropouts an hour": Device(lambda spo2, rng: augment.with_dropouts(spo2, rng, 10)),
    "2% of beats missed": Device(beats=lambda beats, rng: augment.with_missed_beats(beats, rng, 0.02)),
    "5% of beats missed": Device(beats=lambda beats, rng: augment.with_missed_beats(beats, rng, 0.05)),
    "beats misplaced by 5 ms": Device(beats=lambda beats, rng: augment.with_jitter(beats, rng, 0.005)),
    "10 beat dropouts an hour": Device(beats=lambda beats, rng: augment.with_beat_dropouts(beats, rng, 10)),
}


class Result(NamedTuple):
    #: Over the scored epochs of all nights whose labels are the method's target.
    kappa: float | None
    #: The mean of each night's change of index against the recording as it was, with and without its sign.
    shift_per_h: float | None
    change_per_h: float | None


def _record(night: LabelledNight, device: Device, rng: np.random.Generator) -> ArrayRecording:
    signals: dict[str, tuple[Any, Any]] = {}
    if night.spo2 is not None:
        spo2 = device.spo2(night.spo2, rng) if device.spo2 else night.spo2
        signals["spo2"] = (1 / device.period_s, spo2[:: device.period_s])
        if (pulse := night.shown_pulse()) is not None:
            signals["pulse"] = (1 / device.period_s, pulse[:: device.period_s])
    if night.beats is not None:
        beats = device.beats(night.beats, rng) if device.beats else night.beats
        beats = beats[beats[:, 1] > 0]
        signals["rr"] = (beats[:, 0], beats[:, 1] * 1000)
    return ArrayRecording(night.name, 0, signals)


def _pairs(night: LabelledNight, records: list[dict[str, Any]], method: str) -> np.ndarray:
    """Rows of (label, decision) for the labelled spans that the method scored."""
    said = {r["onset"]: r["p_apneic"] for r in records if r["type"] == "epoch" and r["model"] == method}
    rows = []
    for onset, duration, label in night.labels if night.label_s == TARGET_S[method] else ():
        known = [p for at in range(0, int(duration), EPOCH_S) if (p := said.get(onset + at)) is not None]
        rows += [(label, sum(known) / len(known) >= 0.5)] if known else []
    return np.array(rows, float).reshape(-1, 2)


def measure(
    nights: Sequence[LabelledNight], models: ModelSet, devices: Sequence[str] = tuple(DEVICES)
) -> dict[tuple[str, str], Result]:
    """By device and method. `devices` starts with `AS_RECORDED`."""
    rng = np.random.default_rng(0)
    pairs, shifts = defaultdict(list), defaultdict(list)
    for night in tqdm(nights, disable=None, leave=False):
        unseen = held_out_models(night.subject, night.key, models=models)
        methods = [name for name in METHODS if name not in trained_on(unseen, night.subject, night.key)]
        before: dict[str, Any] = {}
        for name in devices:
            device = DEVICES[name]
            if (device.spo2 and night.spo2 is None) or (device.beats and night.beats is None):
                continue
            records = list(score(_record(night, device, rng), models=unseen))
            estimates = [record for record in records if record["type"] == "index"][-1]["estimates"]
            before = estimates if name == AS_RECORDED else before
            untouched = ("ecg",) if device.spo2 else ("spo2", "oximeter") if device.beats else ()
            for method in methods:
                if method not in untouched and None not in (estimates.get(method), before.get(method)):
                    pairs[name, method].append(_pairs(night, records, method))
                    shifts[name, method].append(estimates[method] - before[method])
    return {
        key: Result(
            kappa(*np.concatenate(pairs[key]).T), float(np.mean(shift)), float(np.mean(np.abs(shift)))
        )
        for key, shift in shifts.items()
    }


@click.command()
@click.argument("folder", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.option("--models", "weights", default=SHIPPED, type=click.Path(exists=True, path_type=Path))
def command(folder: Path, weights: Path) -> None:
    """Print kappa, and the change of AHI per hour, for the nights in FOLDER on imitated devices."""
    try:
        nights = [night for night in load_nights(folder) if night.spo2 is not None or night.beats is not None]
        results = measure(nights, ModelSet([weights]))
    except InputError as error:
        click.echo(f"Error: {error}", err=True)
        sys.exit(2)
    rows = [
        [name, method, figure(found.kappa, 3), figure(found.shift_per_h, 1), figure(found.change_per_h, 1)]
        for method in METHODS
        for name in DEVICES
        if (found := results.get((name, method)))
    ]
    click.echo(table(["device", "model", "kappa", "mean shift", "mean change"], rows))


if __name__ == "__main__":
    command()
