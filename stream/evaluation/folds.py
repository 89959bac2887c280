"""Finding models that never saw a person. Training leaves one set per fold in `folds/K`."""

from functools import cache
from pathlib import Path

from stream.core.models import Card, ModelSet, read_card
from stream.operators.inference.interval import FILE_NAME, RuleIntervals, read_rules

#: Stands for the calibration of the rule-based methods' intervals, which has a training set too.
RULE_INTERVALS = "interval"


@cache
def _learned_from(folder: Path) -> dict[str, frozenset[str]]:
    """By model: the people and the recordings that shaped it, the latter also by their bare names."""
    cards = [read_card(path.with_suffix(".json")) for path in sorted(folder.glob("*.onnx"))]
    sources: dict[str, Card | RuleIntervals] = {card.name: card for card in cards}
    if (folder / FILE_NAME).is_file():
        sources[RULE_INTERVALS] = read_rules(folder / FILE_NAME)
    return {
        name: frozenset([*card.subjects, *card.nights, *(night.rpartition("/")[2] for night in card.nights)])
        for name, card in sources.items()
    }


def trained_on(models: ModelSet, *names: str) -> list[str]:
    """The models of this set whose card lists one of these subjects or nights."""
    cards: dict[str, frozenset[str]] = {}
    for folder in reversed(models.folders):
        cards |= _learned_from(folder)
    return sorted(model for model, known in cards.items() if not known.isdisjoint(names))


def held_out_models(*names: str, models: ModelSet | None = None) -> ModelSet:
    """`models` (the shipped ones by default), or where they saw this person, a fold that did not."""
    folders: list[Path] = []
    for folder in (models or ModelSet()).folders:
        if trained_on(ModelSet([folder]), *names):
            folds = sorted(path for path in folder.glob("folds/*") if path.is_dir())
            folders += [fold for fold in folds if not trained_on(ModelSet([fold]), *names)][:1]
        folders.append(folder)
    return ModelSet(folders)
