"""The recipe of the `oximeter` epoch model."""

from dataclasses import replace

from . import spo2
from .epoch_recipe import train_epoch_model
from .fused import with_both_signals
from .recipe import Run

PLAN = replace(
    spo2.PLAN,
    name="oximeter",
    steps=1400,
    clinic_members=1,
    decoy_share=0.05,
    description="CNN and bidirectional GRU on SpO2 and the oximeter's own pulse. p_apneic: this 30 s "
    "epoch holds the mark of an apnea or hypopnea, one epoch for each event.",
    limits=(
        "Where a night has beats but no pulse, it learned from a pulse imitated from them.",
        "The project's public nights are all of adults, and only two have an oximeter's real pulse.",
    ),
)


def train(run: Run) -> None:
    real = [night for night in run.nights if night.spo2 is not None and night.pulse is not None]
    imitated = [night for night in with_both_signals(run.nights) if night.pulse is None]
    train_epoch_model(run, PLAN, imitated + real, "SpO2 with a pulse or beats")
