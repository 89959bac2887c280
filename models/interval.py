"""The intervals of the rule-based methods. Each epoch model calibrates its own as it is trained."""

import logging
from collections import defaultdict

import msgspec
import numpy as np

from models.calibration import (
    ENOUGH_PEOPLE,
    MIN_PEOPLE,
    Course,
    describe,
    fit_spread,
    for_fitting,
    index_figures,
    people,
    with_reference,
)
from models.export import provenance, write_json
from models.nights import Night
from models.recipe import Run
from stream.evaluation.folds import RULE_INTERVALS
from stream.operators.interval import FILE_NAME, RuleIntervals, Spread

log = logging.getLogger(__name__)

#: By method, the people that it takes to replace the shipped interval. That of `odi3` rests on dozens,
#: and a few on whom it happens to do well must not narrow it.
METHODS = {"odi3": ENOUGH_PEOPLE, "polygraphy": MIN_PEOPLE}


def _courses(nights: list[Night], method: str) -> list[Course]:
    courses = []
    for night in nights:
        if method in night.evidence:
            rows = night.evidence[method]
            _, _, seconds, events = rows[np.argsort(rows[:, 0], kind="stable")].T
            courses.append(Course(night, seconds, events))
    return with_reference(courses)


def train(run: Run) -> None:
    nights = [night for night in run.nights if any(_courses([night], method) for method in METHODS)]
    unseen: dict[str, list[tuple[Course, Spread]]] = defaultdict(list)
    for split in run.splits(RULE_INTERVALS, nights, "SpO2 or airflow, and an AHI, events or 30 s labels"):
        spreads, limits = {}, []
        for method, needed in METHODS.items():
            courses = for_fitting(_courses(split.train, method))
            if people(courses) >= needed and (spread := fit_spread(courses, recentre=True)):
                spreads[method] = spread
                unseen[method] += [(course, spread) for course in _courses(split.held_out, method)]
                limits.append(f"{method}: calibrated on {describe(courses)}.")
            else:
                limits.append(f"{method}: fewer than {needed} people, so the shipped interval stays.")
        figures = {name: index_figures(rows) for name, rows in unseen.items() if rows and split.fold is None}
        content = RuleIntervals(methods=spreads, figures=figures, limits=limits, **provenance(split))
        write_json(split.folder / FILE_NAME, content)
    log.info("interval: %s On unseen people: %s", " ".join(limits), msgspec.json.encode(figures).decode())
