"""What the three epoch models' recipes share: train each fold, calibrate on unseen nights, export."""

import logging
from collections.abc import Sequence
from typing import Any, NamedTuple

import msgspec
import numpy as np
import torch

from stream.core.frame import EPOCH_S
from stream.core.models import Arrays
from stream.evaluation.statistics import kappa
from stream.operators.heart.rhythm import USABLE, Rhythm, RhythmSettings
from stream.operators.inference.epoch_inputs import CONTEXT_S, LOOK_AHEAD_BLOCKS, READERS
from stream.operators.inference.epochs import HYPOPNEA_SHARE, MIN_VALID_S, P_APNEIC, P_EVENT
from stream.operators.inference.interval import ErrorBand

from . import calibration
from .calibration import NightEvidence, rounded
from .epoch_network import HYPOPNEA, MINUTE, Scoring
from .epoch_training import Plan, fit, targets
from .export import export
from .nights import LabelledNight
from .recipe import Run, Split

log = logging.getLogger(__name__)

_LIMITS = (
    "The index is per hour of valid signal, not of sleep.",
    "The schedule is fixed and no fold chose its own weights. The network's shape, the augmentation, the "
    "length of training and the class weight were chosen from about a dozen cross-validation runs on the "
    "project's public nights, so figures on those nights are slightly optimistic.",
    "A fold's calibration uses the other folds' held-out nights, scored by networks that saw this fold.",
)


class Scored(NamedTuple):
    """A night as the operator would score it: per epoch, the scores and the seconds that count."""

    night: LabelledNight
    scores: np.ndarray
    seconds: np.ndarray

    @property
    def evidence(self) -> NightEvidence:
        return NightEvidence(self.night, self.seconds, self.scores[:, P_EVENT] * self.seconds / EPOCH_S)


class _Fit(NamedTuple):
    slope: float
    offset: float
    band: ErrorBand | None
    basis: str


def score_night(name: str, network: Scoring, night: LabelledNight) -> Scored:
    reader = READERS[name]
    rows = reader.night(night.duration_s, night.spo2, night.beats)
    with torch.no_grad():
        steps = network(torch.from_numpy(rows)[None], torch.zeros(1, network.memory_size))[0][0]
    scores = steps[LOOK_AHEAD_BLOCKS:].numpy()
    seconds = reader.valid(rows[reader.lead_in_s :][: len(scores) * EPOCH_S]).reshape(-1, EPOCH_S).sum(1)
    usable = seconds >= MIN_VALID_S
    if reader.beats and night.beats is not None:
        verdicts = Rhythm().verdicts(night.beats, reader.block_end(0), len(steps), RhythmSettings())
        usable &= np.array(verdicts[LOOK_AHEAD_BLOCKS:]) == USABLE
    return Scored(night, scores, np.where(usable, seconds, 0.0))


def train_epoch_model(run: Run, plan: Plan, nights: Sequence[LabelledNight], needs: str) -> None:
    trained: list[tuple[Split, Scoring]] = []
    unseen: list[Scored] = []
    for split in run.splits(plan.name, nights, needs):
        log.info("%s: training on %d nights for %s", plan.name, len(split.train), split.folder)
        seeds = range(split.seed * plan.members, (split.seed + 1) * plan.members)
        networks = [fit(plan, split.train, run.steps(plan.steps), seed) for seed in seeds]
        scoring = Scoring(networks, plan.target, plan.class_weight).eval()
        trained.append((split, scoring))
        unseen += [score_night(plan.name, scoring, night) for night in split.held_out]

    fits = {split.fold: _calibrate([s for s in unseen if s.night in split.train]) for split, _ in trained}
    results = [(scored, fits[run.fold_of(scored.night.subject)]) for scored in unseen]
    for split, scoring in trained:
        own = [row for row in results if split.fold is None or row[0].night in split.held_out]
        figures = {
            collection: _figures(plan, [row for row in own if row[0].night.collection == collection])
            for collection in sorted({scored.night.collection for scored, _ in own})
        }
        _export(plan, split, scoring, fits[split.fold], figures)
    log.info("%s on unseen people: %s", plan.name, msgspec.json.encode(figures).decode())
    log.info("%s: %s", plan.name, fits[None].basis)


def _calibrate(unseen: Sequence[Scored]) -> _Fit:
    evidences = calibration.for_fitting([scored.evidence for scored in unseen])
    if calibration.people(evidences) < calibration.MIN_PEOPLE:
        return _Fit(1.0, 0.0, None, "Not calibrated: too few held-out people with a reference AHI.")
    slope, offset = calibration.fit_line(evidences)
    band = calibration.fit_band([evidence.calibrated(slope, offset) for evidence in evidences])
    return _Fit(slope, offset, band, f"Held-out scores of {calibration.describe(evidences)}.")


def _figures(plan: Plan, results: Sequence[tuple[Scored, _Fit]]) -> dict[str, Any]:
    """As `evaluate` counts: against labels of the model's own target, with unscored epochs called normal."""
    figures: dict[str, Any] = {"nights": len(results)}
    epochs = 2 if plan.target == MINUTE else 1
    pairs, types = [], []
    for (night, scores, seconds), _ in results:
        wanted = targets(night)[LOOK_AHEAD_BLOCKS:]
        if night.label_s == epochs * EPOCH_S or night.events is not None:
            whole = len(scores) // epochs * epochs
            known = (seconds[:whole] > 0).reshape(-1, epochs)
            said = (scores[:whole, P_APNEIC].reshape(-1, epochs) * known).sum(1) / known.sum(1).clip(1)
            pairs.append(np.column_stack([wanted[:whole:epochs, plan.target], said >= 0.5]))
        types.append(np.column_stack([wanted[:, HYPOPNEA], scores[:, HYPOPNEA_SHARE] >= 0.5]))
    figures |= _agreement(pairs, f"{epochs * EPOCH_S}s")
    if plan.name == "spo2":
        figures |= _agreement(types, "event_type")
    indexes = [
        (evidence.calibrated(fitted.slope, fitted.offset), fitted.band)
        for scored, fitted in results
        for evidence in calibration.with_reference([scored.evidence])
    ]
    return figures | (calibration.index_figures(indexes) if indexes else {})


def _agreement(pairs: list[np.ndarray], suffix: str) -> dict[str, float | None]:
    rows = np.concatenate([np.empty((0, 2)), *pairs])
    truth, said = rows[np.isfinite(rows[:, 0])].T
    if not len(truth):
        return {}
    return {
        f"accuracy_{suffix}": rounded(np.mean(truth == said)),
        f"kappa_{suffix}": rounded(kappa(truth, said)),
    }


def _example(plan: Plan, night: LabelledNight, memory_size: int) -> Arrays:
    rows = READERS[plan.name].night(night.duration_s, night.spo2, night.beats)[: CONTEXT_S + 40 * EPOCH_S]
    memory = np.random.default_rng(0).uniform(0, 0.5, (2, memory_size)).astype(np.float32)
    return {"signal": np.stack([rows, rows[::-1]]), "memory": memory}


def _export(plan: Plan, split: Split, scoring: Scoring, fitted: _Fit, figures: dict[str, Any]) -> None:
    reader = READERS[plan.name]
    typed = [n for n in split.train if n.events is not None and np.isfinite(n.events[:, 2]).any()]
    limits = [*plan.limits, *_LIMITS]
    if plan.name == "spo2":
        limits.append(
            f"The apnea/hypopnea split rests on {len(typed)} night(s) with typed events. A few nights do not "
            "make it better than chance (see kappa_event_type): rely on the sum, p_apneic."
        )
    if plan.class_weight != 1:
        limits.append(
            f"p_apneic weights the apneic class {plan.class_weight} to 1, so that 0.5 is the best threshold: "
            "it overstates the chance. The index uses the unweighted output."
        )
    if simulated := sum(night.simulated for night in split.train):
        limits.append(f"{simulated} of its nights are simulated; figures on those are not accuracy.")
    export(
        scoring,
        _example(plan, split.train[0], scoring.memory_size),
        split,
        name=plan.name,
        features=reader.features,
        inputs={"signal": [None, None, reader.columns], "memory": [None, scoring.memory_size]},
        outputs={
            "scores": [None, None, 3],
            "next_memory": [None, scoring.memory_size],
            "activations": [None, None, scoring.width],
        },
        description=plan.description,
        calibration={
            "slope": fitted.slope,
            "offset": fitted.offset,
            "interval": fitted.band,
            "basis": fitted.basis,
            "typed": plan.name == "spo2" and bool(typed),
        },
        figures={"on_unseen_people": figures},
        limits=limits,
    )
