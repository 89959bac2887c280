"""What `apneastream explain` does: one recording, through the engine, to an explanation in words."""

from collections.abc import Callable
from datetime import UTC, datetime, timedelta, tzinfo
from statistics import mode
from typing import Any

import numpy as np

from replay.errors import InputError
from replay.recording import Recording
from stream.core.frame import EPOCH_S, NO_BEATS
from stream.core.methods import METHODS
from stream.core.models import ModelSet
from stream.core.words import word
from stream.engine.config import Config
from stream.engine.engine import Engine
from stream.engine.scoring import outputs_of
from stream.explain.explanation import MIN_READ_S, OPERATORS, Explanation, Signals, explain, in_order
from stream.explain.masking import MASKED_SHARE, RANDOM_DRAWS, Masking, ranked_stretches
from stream.explain.readings import STRETCH_S
from stream.operators.base import Context
from stream.operators.heart.rhythm import REASONS

_LISTED_STRETCHES = 5
_NEEDS = {
    "ecg": "usable heartbeats",
    "fused": "both SpO2 and usable heartbeats",
    "oximeter": "both SpO2 and a pulse",
}
#: The time of day at a second of the night.
Clock = Callable[[float], datetime]
_USE_SPO2 = "Only a model that reads SpO2 alone can explain such a night."


def read_night(recording: Recording, config: Config | None = None) -> tuple[Signals, str | None]:
    """The signals as the models get them, and the method behind the night's headline."""
    spo2, pulse, beats = [np.empty(0, np.float32)], [np.empty(0, np.float32)], [NO_BEATS]
    headline = None
    for _, frame, records in outputs_of(recording, Engine(config, raise_errors=True)):
        lost = np.full(frame.end - frame.start, np.nan, np.float32)
        spo2.append(frame.signals.get("spo2_clean", lost))
        pulse.append(frame.signals.get("pulse_clean", lost))
        beats.append(frame.beats)
        headline = next((record["ahi_source"] for record in records if record.get("final")), headline)
    return Signals(np.concatenate(spo2), np.concatenate(beats), np.concatenate(pulse)), headline


def explain_night(
    bed: str, signals: Signals, config: Config, model: str | None, method: str, headline: str | None = None
) -> Explanation:
    """With `model`, or else with the headline's, or else with the best one that can read the night."""
    models, settings = config.model_set(), config.for_bed(bed).settings
    if not models.folders:
        raise InputError(
            "the config turns the models off, so there is none to explain. Set [models] enabled."
        )
    for name in [model] if model else in_order(headline):
        if found := explain(name, method, signals, models, settings.get(OPERATORS[name].name)):
            return found
    for name in [model] if model else ["ecg"]:
        if reason := _withheld(name, signals, models, settings.get(OPERATORS[name].name)):
            raise InputError(f"{bed}: the {name} model gives nothing to explain. {reason} {_USE_SPO2}")
    needs = _NEEDS.get(model or "", "SpO2")
    who, what = (f"the {model} model", needs) if model else ("a model", "SpO2 or usable heartbeats")
    raise InputError(
        f"{bed}: {who} needs {MIN_READ_S // 60} min of {what}, and this recording has less. "
        f"Name a missed signal with --channel{', or choose another --model' if model else ''}."
    )


def _withheld(name: str, signals: Signals, models: ModelSet, settings: Any) -> str | None:
    """Why the model refused ten minutes or more of the rhythm, if it did."""
    kind, context, frame = OPERATORS[name], Context(models=models), signals.frame()
    if kind.applies(signals.roles, settings, context):
        kind(settings, context).run(frame)
    epochs = [record for record in frame.records if record["type"] == "epoch"]
    reasons = [epoch["reason"] for epoch in epochs if epoch.get("reason") in REASONS.values()]
    return mode(reasons) if len(reasons) * EPOCH_S >= MIN_READ_S else None


def clock_of(recording: Recording, zone: tzinfo | None) -> Clock:
    """As the report gives times. A recording that holds no time of day starts at midnight."""
    start = datetime.fromtimestamp(0, UTC) + timedelta(seconds=recording.start)
    if recording.dated:
        return lambda second: (start + timedelta(seconds=second)).astimezone(zone)
    return lambda second: (recording.clock or datetime.min + timedelta(1)) + timedelta(seconds=second)


def summary(
    explanation: Explanation, masking: Masking, clock: Clock, headline: str | None = None
) -> list[str]:
    onsets = ranked_stretches(explanation.shares)[:_LISTED_STRETCHES]
    times = ", ".join(f"{clock(float(onset)):%H:%M:%S}" for onset in onsets)
    lines = [
        f"Output: {masking.unmasked:.1f} {explanation.reading.output} per valid hour (not the AHI).",
        f"Top stretches of {STRETCH_S} s begin at {times}.",
        f"With the top {MASKED_SHARE:.0%} of stretches masked: {masking.top:.1f}. With as many random ones: "
        f"{masking.random.min():.1f} to {masking.random.max():.1f} in {RANDOM_DRAWS} draws.",
    ]
    if headline not in (None, explanation.reading.name):
        lines.append(f"The night's AHI has another source: {word('methods', str(headline))}.")
    if note := METHODS[explanation.reading.name].note:
        lines.append(note)
    if not masking.passed:
        lines.append("The top stretches mattered no more than random ones: do not rely on this explanation.")
    return lines
