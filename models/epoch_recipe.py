"""What the epoch models' recipes share: train and export each fold, then calibrate on unseen nights."""

import logging
from collections.abc import Sequence

import msgspec
import numpy as np

from stream.core.frame import EPOCH_S
from stream.core.models import CARD_FORMAT, Arrays, Model, read_card
from stream.operators.inference.epoch_inputs import CONTEXT_S, READERS

from .epoch_calibration import UNCALIBRATED, Scored, calibrate, figures, score_night
from .epoch_network import Scoring
from .epoch_training import Plan, fit
from .export import NOT_A_DEVICE, export, provenance, write_json
from .nights import LabelledNight
from .recipe import Run, Split

log = logging.getLogger(__name__)

_LIMITS = (
    "The index is per hour of valid signal, not of sleep.",
    "The schedule is fixed and no fold chose its own weights. The network's shape, the augmentation, the "
    "length of training and the class weight were chosen from about a dozen cross-validation runs on the "
    "project's public nights. The form of the calibration and the worth of a desaturation were chosen with "
    "every clinic's results in view. So figures on those nights are slightly optimistic.",
    "A fold's calibration uses the other folds' held-out nights, scored by networks that saw this fold."
    " The same holds for a clinic that is left out.",
)


def train_epoch_model(run: Run, plan: Plan, nights: Sequence[LabelledNight], needs: str) -> None:
    splits = list(run.splits(plan.name, nights, needs, clinics=True))
    unseen: list[tuple[Split, Scored]] = []
    for split in splits:
        if not (run.keep_networks and _is_trained(plan, split)):
            log.info("%s: training on %d nights for %s", plan.name, len(split.train), split.folder)
            _train(plan, split, run.steps(plan.steps))
        model = Model(split.folder / f"{plan.name}.onnx")
        unseen += [(split, score_night(model, night, split.clinic is not None)) for night in split.held_out]

    fits = {split.folder: calibrate([s for _, s in unseen if s.night in split.train]) for split in splits}
    for split in splits:
        own = [
            (by, (scored, fits[by.folder][0])) for by, scored in unseen if by is split or not split.held_out
        ]
        found = {
            "on_unseen_people": figures(plan, [result for by, result in own if not by.clinic]),
            "on_unseen_clinics": figures(plan, [result for by, result in own if by.clinic]),
        }
        fitted, basis = fits[split.folder]
        typed = plan.name == "spo2" and _typed_nights(split) > 0
        path = split.folder / f"{plan.name}.json"
        card = msgspec.structs.replace(
            read_card(path),
            format=CARD_FORMAT,
            calibration=msgspec.to_builtins(fitted) | {"basis": basis, "typed": typed},
            figures=found,
            limits=[*_limits(plan, split), NOT_A_DEVICE],
        )
        write_json(path, card)
    log.info("%s: %s %s", plan.name, basis, msgspec.json.encode(found).decode())


def _is_trained(plan: Plan, split: Split) -> bool:
    path = split.folder / f"{plan.name}.onnx"
    if not path.is_file():
        return False
    card, wanted = read_card(path.with_suffix(".json")), provenance(split)
    same_data = (card.nights, card.subjects) == (wanted["nights"], wanted["subjects"])
    return same_data and card.features == READERS[plan.name].features


def _example(plan: Plan, night: LabelledNight, memory_size: int) -> Arrays:
    rows = READERS[plan.name].night(night.duration_s, night.spo2, night.beats, night.shown_pulse())
    rows = rows[: CONTEXT_S + 40 * EPOCH_S]
    memory = np.random.default_rng(0).uniform(0, 0.5, (2, memory_size)).astype(np.float32)
    return {"signal": np.stack([rows, rows[::-1]]), "memory": memory}


def _train(plan: Plan, split: Split, steps: int) -> None:
    reader = READERS[plan.name]
    seeds = range(split.seed * plan.members, (split.seed + 1) * plan.members)
    seeds = seeds[: plan.clinic_members] if split.clinic else seeds
    scoring = Scoring([fit(plan, split.train, steps, seed) for seed in seeds], plan.target, plan.class_weight)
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
        calibration=msgspec.to_builtins(UNCALIBRATED),
    )


def _typed_nights(split: Split) -> int:
    return sum(
        night.events is not None and bool(np.isfinite(night.events[:, 2]).any()) for night in split.train
    )


def _limits(plan: Plan, split: Split) -> list[str]:
    limits = [*plan.limits, *_LIMITS]
    if plan.name == "spo2":
        limits.append(
            f"The apnea/hypopnea split rests on {_typed_nights(split)} night(s) with typed events. A few "
            "nights do not make it better than chance (see kappa_event_type): rely on the sum, p_apneic."
        )
    if plan.class_weight != 1:
        limits.append(
            f"p_apneic weights the apneic class {plan.class_weight} to 1, so that 0.5 is the best threshold: "
            "it overstates the chance. The index uses the unweighted output."
        )
    if simulated := sum(night.simulated for night in split.train):
        limits.append(f"{simulated} of its nights are simulated; figures on those are not accuracy.")
    return limits
