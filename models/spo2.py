"""The recipe of the `spo2` epoch model."""

from .epoch_network import EVENT
from .epoch_recipe import train_epoch_model
from .epoch_training import Plan
from .recipe import Run

PLAN = Plan(
    name="spo2",
    cell="gru",
    target=EVENT,
    steps=700,
    members=2,
    class_weight=1.7,
    stretch_share=0.15,
    stretch=(-0.5, 0.1),
    description="CNN and bidirectional GRU on 1 Hz SpO2. p_apneic: this 30 s epoch holds the mark of an "
    "apnea or hypopnea, one epoch for each event.",
    limits=(
        "Events that leave no trace in SpO2 are missed, and obstructive and central ones look alike.",
        "The project's public nights are all of adults, most from one oximeter, and few have mild disease.",
    ),
)


def train(run: Run) -> None:
    train_epoch_model(run, PLAN, [night for night in run.nights if night.spo2 is not None], "SpO2")
