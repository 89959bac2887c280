"""An exported epoch model on nights that it never saw: its calibration, and the figures for its card."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import msgspec
import numpy as np

from stream.core.frame import EPOCH_S
from stream.core.models import Model
from stream.evaluation.statistics import kappa
from stream.operators.heart.rhythm import USABLE, Rhythm, RhythmSettings
from stream.operators.inference.epoch_inputs import LOOK_AHEAD_BLOCKS, READERS
from stream.operators.inference.epochs import HYPOPNEA_SHARE, MIN_VALID_S, P_APNEIC, P_EVENT, Calibration
from stream.operators.inference.falls import Falls

from . import calibration
from .calibration import NightEvidence, rounded
from .epoch_network import HYPOPNEA, MINUTE
from .epoch_training import Plan, targets
from .nights import LabelledNight

UNCALIBRATED = Calibration(slope=1.0, offset=0.0)
#: From SpO2, a chance of an event below this is the network's hum. An offset would take it out too,
#: but would also eat into sparse falls.
SPO2_THRESHOLD = 0.04
_SLOPES = np.geomspace(0.25, 4, 13)


@dataclass(frozen=True, eq=False)
class Scored:
    """A night as the operator would score it: per epoch, the scores and the seconds that count."""

    night: LabelledNight
    scores: np.ndarray
    seconds: np.ndarray
    reads_spo2: bool
    clinic_left_out: bool

    def evidence(self, fitted: Calibration = UNCALIBRATED) -> NightEvidence:
        falls, events = Falls(), []
        for fall in self.night.falls.tolist() if self.reads_spo2 else ():
            falls.add(*fall)
        pairs = zip(self.scores[:, P_EVENT].tolist(), self.seconds.tolist(), strict=True)
        for epoch, (p_event, seconds) in enumerate(pairs):
            expected = fitted.events(p_event, seconds)
            events.append((expected + falls.shortfall(epoch, expected)) * (seconds > 0))
        return NightEvidence(self.night, self.seconds, np.array(events))

    @cached_property
    def raw(self) -> NightEvidence:
        return self.evidence()

    @cached_property
    def by_slope(self) -> list[float]:
        """The night's index under each of `_SLOPES`. With the falls, it is not proportional to them."""
        return [self.evidence(Calibration(slope, 0.0, SPO2_THRESHOLD)).after()[0] for slope in _SLOPES]


def score_night(model: Model, night: LabelledNight, clinic_left_out: bool) -> Scored:
    reader = READERS[model.card.name]
    rows = reader.night(night.duration_s, night.spo2, night.beats, night.shown_pulse())
    memory = np.zeros((1, model.card.inputs["memory"][1] or 0), np.float32)
    steps = model.run({"signal": rows[None], "memory": memory})["scores"][0]
    scores = steps[LOOK_AHEAD_BLOCKS:]
    seconds = reader.valid(rows[reader.lead_in_s :][: len(scores) * EPOCH_S]).reshape(-1, EPOCH_S).sum(1)
    usable = seconds >= MIN_VALID_S
    if reader.beats and night.beats is not None:
        verdicts = Rhythm().verdicts(night.beats, reader.block_end(0), len(steps), RhythmSettings())
        usable &= np.array(verdicts[LOOK_AHEAD_BLOCKS:]) == USABLE
    return Scored(night, scores, np.where(usable, seconds, 0.0), reader.spo2, clinic_left_out)


def calibrate(unseen: Sequence[Scored]) -> tuple[Calibration, str]:
    """With what it rests on. A night may come twice: with its person left out, and with its clinic."""
    nights = {evidence.night for evidence in calibration.for_fitting([scored.raw for scored in unseen])}
    used = [
        scored for scored in unseen if scored.night in nights and calibration.with_reference([scored.raw])
    ]
    raw = [scored.raw for scored in used]
    if calibration.people(raw) < calibration.MIN_PEOPLE:
        return UNCALIBRATED, "Not calibrated: too few held-out people with a reference AHI."
    # At a clinic left out a model reads high as often as low. No line mends that, so it goes to the interval.
    by_person = [scored for scored in used if not scored.clinic_left_out]
    if used[0].reads_spo2:
        estimates = np.array([scored.by_slope for scored in by_person])
        slope = calibration.fit_slope([scored.raw for scored in by_person], _SLOPES, estimates)
        fitted = Calibration(slope, 0.0, SPO2_THRESHOLD)
    else:
        # Beats miss whole nights, so their line aims at the higher figure: the AHI per hour of sleep.
        aims = [one.raw._replace(night=replace(one.night, sleep_hours=None)) for one in by_person]
        fitted = Calibration(*calibration.fit_line(aims))
    band = calibration.fit_band([scored.evidence(fitted) for scored in used])
    once = list({evidence.night: evidence for evidence in raw}.values())
    return msgspec.structs.replace(fitted, interval=band), f"Held-out scores of {calibration.describe(once)}."


def figures(plan: Plan, results: Sequence[tuple[Scored, Calibration]]) -> dict[str, Any]:
    return {
        collection: _figures(plan, [row for row in results if row[0].night.collection == collection])
        for collection in sorted({scored.night.collection for scored, _ in results})
    }


def _figures(plan: Plan, results: Sequence[tuple[Scored, Calibration]]) -> dict[str, Any]:
    """As `evaluate` counts: against labels of the model's own target, with unscored epochs called normal."""
    found: dict[str, Any] = {"nights": len(results)}
    epochs = 2 if plan.target == MINUTE else 1
    pairs, types = [], []
    for scored, _ in results:
        night, scores, seconds = scored.night, scored.scores, scored.seconds
        wanted = targets(night)[LOOK_AHEAD_BLOCKS:]
        if night.label_s == epochs * EPOCH_S or night.events is not None:
            whole = len(scores) // epochs * epochs
            known = (seconds[:whole] > 0).reshape(-1, epochs)
            said = (scores[:whole, P_APNEIC].reshape(-1, epochs) * known).sum(1) / known.sum(1).clip(1)
            pairs.append(np.column_stack([wanted[:whole:epochs, plan.target], said >= 0.5]))
        types.append(np.column_stack([wanted[:, HYPOPNEA], scores[:, HYPOPNEA_SHARE] >= 0.5]))
    found |= _agreement(pairs, f"{epochs * EPOCH_S}s")
    if plan.name == "spo2":
        found |= _agreement(types, "event_type")
    indexes = [
        (evidence, fitted.interval)
        for scored, fitted in results
        for evidence in calibration.with_reference([scored.evidence(fitted)])
    ]
    return found | (calibration.index_figures(indexes) if indexes else {})


def _agreement(pairs: list[np.ndarray], suffix: str) -> dict[str, float | None]:
    rows = np.concatenate([np.empty((0, 2)), *pairs])
    truth, said = rows[np.isfinite(rows[:, 0])].T
    if not len(truth):
        return {}
    return {
        f"accuracy_{suffix}": rounded(np.mean(truth == said)),
        f"kappa_{suffix}": rounded(kappa(truth, said)),
    }
