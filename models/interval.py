"""The intervals of the rule-based methods. Each epoch model calibrates its own as it is trained."""

import logging
from collections import defaultdict

import msgspec
import numpy as np

from models.calibration import (
    ENOUGH_NIGHTS,
    Course,
    describe,
    fit_spread,
    for_fitting,
    index_figures,
    with_reference,
)
from models.export import provenance, write_json
from models.nights import Night
from models.recipe import Run
from stream.operators.interval import FILE_NAME, RuleIntervals, Spread

log = logging.getLogger(__name__)

METHODS = ("odi3", "polygraphy")
#: A handful of nights cannot show how far scorers and sensors differ, so their interval is never
#: narrower than this: about 8 to 24 around an index of 15 after a whole night.
FEW_NIGHTS_SPREAD = Spread(floor=0.9, early=1.2)


def _courses(nights: list[Night], method: str) -> list[Course]:
    courses = []
    for night in nights:
        if method in night.evidence:
            rows = night.evidence[method]
            _, _, seconds, events = rows[np.argsort(rows[:, 0], kind="stable")].T
            courses.append(Course(night, seconds, events))
    return with_reference(courses)


def _fit(courses: list[Course]) -> Spread:
    spread = fit_spread(courses, recentre=True) or FEW_NIGHTS_SPREAD
    if len(courses) >= ENOUGH_NIGHTS:
        return spread
    return Spread(max(spread.floor, FEW_NIGHTS_SPREAD.floor), max(spread.early, FEW_NIGHTS_SPREAD.early))


def train(run: Run) -> None:
    nights = [night for night in run.nights if any(_courses([night], method) for method in METHODS)]
    unseen: dict[str, list[tuple[Course, Spread]]] = defaultdict(list)
    for split in run.splits(nights, "SpO2 or airflow, and an AHI, events or 30 s labels"):
        used = {method: found for method in METHODS if (found := for_fitting(_courses(split.train, method)))}
        spreads = {method: _fit(courses) for method, courses in used.items()}
        for method, spread in spreads.items():
            unseen[method] += [(course, spread) for course in _courses(split.held_out, method)]
        limits = [
            f"{method}: calibrated on {describe(courses)}."
            + ("" if len(courses) >= ENOUGH_NIGHTS else " Too few to validate it, so it is set wide.")
            for method, courses in used.items()
        ]
        figures = {name: index_figures(rows) for name, rows in unseen.items() if rows and split.fold is None}
        content = RuleIntervals(methods=spreads, figures=figures, limits=limits, **provenance(split))
        write_json(split.folder / FILE_NAME, content)
    log.info("interval: %s", msgspec.json.encode(figures).decode())
