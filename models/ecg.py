"""The recipe of the `ecg` epoch model, whose calibration also gives the `ecg_night` windows."""

from .epoch_network import MINUTE
from .epoch_recipe import train_epoch_model
from .epoch_training import Plan
from .recipe import Run

PLAN = Plan(
    name="ecg",
    cell="lstm",
    target=MINUTE,
    steps=1400,
    members=3,
    clinic_members=1,
    minute_nights_weight=1.5,
    stretch_share=1.0,
    cycles=True,
    dropout=0.1,
    crop_epochs=48,
    crops=16,
    learning_rate=1e-2,
    description="CNN and bidirectional LSTM on beat intervals. p_apneic: this 30 s epoch lies in a minute of "
    "disordered breathing.",
    limits=(
        "It reads the heart's answer to an event. Where that is weak, a severe night can look normal: a low "
        "index does not rule out sleep apnea.",
        "Paced, irregular and often ectopic rhythms are withheld, and only the intervals can tell of them.",
        "The project's public nights are all of adults.",
    ),
)


def train(run: Run) -> None:
    nights = [night for night in run.nights if night.beats is not None]
    train_epoch_model(run, PLAN, nights, "an ECG or beat intervals")
