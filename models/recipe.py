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

from .calibration import ENOUGH_PEOPLE
from .nights import LabelledNight
from .train import FOLDS


class NoNightsError(InputError):
    """No night has the signals that a model reads."""


class Split(NamedTuple):
    """One model to train: `fold` is None for the one that ships, which holds nobody out."""

    fold: int | None
    folder: Path
    train: list[LabelledNight]
    held_out: list[LabelledNight]
    seed: int
    #: Whether folds measured this model, on enough people.
    validated: bool = False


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

    @cached_property
    def _folds(self) -> dict[str, int]:
        return assign_folds(self.nights, self.folds)

    def fold_of(self, subject: str) -> int:
        return self._folds[subject]

    def steps(self, usual: int) -> int:
        return max(2, round(usual * self.effort))

    def splits(self, name: str, nights: Sequence[LabelledNight], needs: str) -> Iterator[Split]:
        """Each fold, then everyone: so the last card can quote the folds' held-out figures.

        `nights` are those that the model `name` can learn from, and `needs` says what they must have.
        Its folds from an earlier run are removed, or `evaluate` would give their figures for the new model.
        """
        if not nights:
            raise NoNightsError(f"no labelled night has {needs}. Add some, or train another model.")
        for suffix in ("onnx", "json"):
            for stale in self.out.glob(f"folds/*/{name}.{suffix}"):
                stale.unlink()
        validated = self.folds >= 2 and len({night.subject for night in nights}) >= ENOUGH_PEOPLE
        for fold in range(self.folds):
            train = [night for night in nights if self.fold_of(night.subject) != fold]
            held_out = [night for night in nights if self.fold_of(night.subject) == fold]
            # With fewer people than folds, some folds hold nobody out and would repeat the final model.
            if train and fold in self._folds.values():
                folder = self.out / "folds" / str(fold)
                yield Split(fold, folder, train, held_out, self.seed * 100 + fold + 1, validated)
        yield Split(None, self.out, list(nights), [], self.seed * 100, validated)
