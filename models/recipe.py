"""What a model's recipe is given, and the split by subject that all models share.

A recipe is a module of this package with `train(run: Run) -> None`, and optionally `SIGNALS`: the
names of frame signals that it needs besides SpO2 and beats.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np

from replay.errors import InputError
from stream.evaluation.clinics import clinics_of
from stream.evaluation.folds import WITHOUT

from .calibration import ENOUGH_PEOPLE
from .nights import LabelledNight
from .train import FOLDS


class NoNightsError(InputError):
    """No night has the signals that a model reads."""


class Split(NamedTuple):
    """One model to train: it leaves out a `fold` of people or a `clinic`. The one that ships has neither."""

    fold: int | None
    folder: Path
    train: list[LabelledNight]
    held_out: list[LabelledNight]
    seed: int
    #: Whether folds measured this model, on enough people.
    validated: bool = False
    clinic: str | None = None


def assign_folds(nights: Sequence[LabelledNight], folds: int) -> dict[str, int]:
    """Deal subjects out by source and severity, so that every fold gets its share of both."""
    by_subject = defaultdict(list)
    for night in nights:
        by_subject[night.subject].append(night)

    def rank(subject: str) -> tuple[str, float, str]:
        own = by_subject[subject]
        source = min(night.collection for night in own)
        share = np.mean([night.labels[:, 2].mean() for night in own if night.collection == source])
        return source, float(share), subject

    # Back and forth: dealing in one direction would give the last fold the worst of every round.
    order = [*range(folds), *reversed(range(folds))]
    return {subject: order[i % len(order)] for i, subject in enumerate(sorted(by_subject, key=rank))}


@dataclass(frozen=True)
class Run:
    """One use of the training command."""

    nights: list[LabelledNight]
    out: Path
    seed: int = 0
    #: 0 trains only the model that ships.
    folds: int = FOLDS
    #: Multiplies each recipe's training length.
    effort: float = 1.0
    #: Epoch networks that `out` already has for the same nights are calibrated again, not trained again.
    keep_networks: bool = False
    #: Rows of (ODI3, AHI) by hospital, from which the interval takes the difference between clinics.
    odi_table: Path | None = None

    @cached_property
    def _folds(self) -> dict[str, int]:
        return assign_folds(self.nights, self.folds)

    def fold_of(self, subject: str) -> int:
        return self._folds[subject]

    @cached_property
    def _clinics(self) -> dict[str, str]:
        return clinics_of((night.collection, night.subject) for night in self.nights)

    def clinic_of(self, night: LabelledNight) -> str:
        return self._clinics[night.collection]

    def steps(self, usual: int) -> int:
        return max(2, round(usual * self.effort))

    def splits(
        self, name: str, nights: Sequence[LabelledNight], needs: str, clinics: bool = False
    ) -> Iterator[Split]:
        """Each fold, then everyone: so the last card can quote the folds' held-out figures.

        With `clinics`, each clinic is left out in between, wherever enough people remain.
        `nights` are those that the model `name` can learn from, and `needs` says what they must have.
        Its folds from an earlier run are removed, or `evaluate` would give their figures for the new model.
        """
        if not nights:
            raise NoNightsError(f"no labelled night has {needs}. Add some, or train another model.")
        validated = self.folds >= 2 and len({night.subject for night in nights}) >= ENOUGH_PEOPLE
        splits = []
        for fold in range(self.folds):
            train = [night for night in nights if self.fold_of(night.subject) != fold]
            held_out = [night for night in nights if self.fold_of(night.subject) == fold]
            # With fewer people than folds, some folds hold nobody out and would repeat the final model.
            if train and fold in self._folds.values():
                folder = self.out / "folds" / str(fold)
                splits.append(Split(fold, folder, train, held_out, self.seed * 100 + fold + 1, validated))
        for i, clinic in enumerate(sorted(set(map(self.clinic_of, nights))) if clinics and validated else ()):
            train = [night for night in nights if self.clinic_of(night) != clinic]
            held_out = [night for night in nights if self.clinic_of(night) == clinic]
            if len({night.subject for night in train}) >= ENOUGH_PEOPLE:
                folder, seed = self.out / "folds" / f"{WITHOUT}{clinic}", self.seed * 100 + 99 - i
                splits.append(Split(None, folder, train, held_out, seed, validated, clinic))
        kept = {split.folder for split in splits if self.keep_networks}
        for suffix in ("onnx", "json"):
            for stale in self.out.glob(f"folds/*/{name}.{suffix}"):
                if stale.parent not in kept:
                    stale.unlink()
        yield from splits
        yield Split(None, self.out, list(nights), [], self.seed * 100, validated)
