"""Finding models that never saw a person, or their clinic. Training leaves them in `folds/`."""

from functools import cache
from pathlib import Path

from stream.core.models import Card, ModelSet, read_card
from stream.operators.inference.interval import FILE_NAME, RuleIntervals, read_rules

#: Stands for the calibration of the rule-based methods' intervals, which has a training set too.
RULE_INTERVALS = "interval"
#: A fold whose name starts so leaves out a whole clinic.
WITHOUT = "without-"


@cache
def _learned_from(folder: Path) -> dict[str, frozenset[str]]:
    """By model: the people and the recordings that shaped it, also as `NIGHT` and `COLLECTION/`."""
    cards = [read_card(path.with_suffix(".json")) for path in sorted(folder.glob("*.onnx"))]
    sources: dict[str, Card | RuleIntervals] = {card.name: card for card in cards}
    if (folder / FILE_NAME).is_file():
        sources[RULE_INTERVALS] = read_rules(folder / FILE_NAME)
    return {
        name: frozenset([*card.subjects, *(form for night in card.nights for form in _forms(night))])
        for name, card in sources.items()
    }


def _forms(night: str) -> tuple[str, str, str]:
    collection, slash, name = night.rpartition("/")
    return night, name, collection + slash or night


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
            folds = [fold for fold in folds if not fold.name.startswith(WITHOUT)]
            folders += [fold for fold in folds if not trained_on(ModelSet([fold]), *names)][:1]
        folders.append(folder)
    return ModelSet(folders)


def clinic_left_out_models(collection: str, *names: str, models: ModelSet) -> ModelSet:
    """Only models that saw nobody of this collection, nor this person: from a fold where need be."""
    names = (f"{collection}/", *names)
    folders: list[Path] = []
    for folder in models.folders:
        choices = [[folder], *([fold, folder] for fold in sorted(folder.glob(f"folds/{WITHOUT}*")))]
        folders += min(choices, key=lambda choice: len(trained_on(ModelSet(choice), *names)))
    return ModelSet(folders, without=trained_on(ModelSet(folders), *names))
