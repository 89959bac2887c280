"""The recipe of the `fused` epoch model."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from . import spo2
from .epoch_recipe import train_epoch_model
from .nights import LabelledNight
from .recipe import Run

PLAN = replace(
    spo2.PLAN,
    name="fused",
    decoy_share=0.25,
    clinic_members=1,
    description="CNN and bidirectional GRU on SpO2 and beat intervals together. p_apneic: this 30 s "
    "epoch holds the mark of an apnea or hypopnea, one epoch for each event.",
    limits=(
        "It needs both signals and a usable rhythm; other epochs go to the next best method.",
        "The project's public nights are all of adults, most from one oximeter, and few have mild disease.",
    ),
)


def _same_night(one: LabelledNight, other: LabelledNight) -> bool:
    """Public sets publish one night's signals apart. Equal labels show that they share a clock too."""
    if one.subject != other.subject or one.ahi is None or one.ahi != other.ahi:
        return False
    shared = min(len(one.labels), len(other.labels))
    alike = abs(one.duration_s - other.duration_s) < 0.02 * one.duration_s
    return alike and np.array_equal(one.labels[:shared], other.labels[:shared])


def with_both_signals(nights: Sequence[LabelledNight]) -> list[LabelledNight]:
    beats_only = [night for night in nights if night.spo2 is None and night.beats is not None]
    both = []
    for night in nights:
        if night.spo2 is not None and night.beats is not None:
            both.append(night)
        elif night.spo2 is not None:
            twins = [other for other in beats_only if _same_night(night, other)]
            both += [replace(night, beats=twins[0].beats)] if len(twins) == 1 else []
    return both


def train(run: Run) -> None:
    train_epoch_model(run, PLAN, with_both_signals(run.nights), "both SpO2 and beats")
