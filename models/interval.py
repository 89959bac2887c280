"""The intervals of the rule-based methods. Each epoch model calibrates its own as it is trained."""

import logging
from collections import defaultdict

import msgspec
import numpy as np

from stream.evaluation.folds import RULE_INTERVALS
from stream.operators.inference.interval import FILE_NAME, ErrorBand, RuleIntervals

from .calibration import (
    ENOUGH_PEOPLE,
    MIN_PEOPLE,
    NightEvidence,
    describe,
    fit_band,
    for_fitting,
    index_figures,
    people,
    with_reference,
)
from .export import provenance, write_json
from .nights import LabelledNight
from .recipe import Run

log = logging.getLogger(__name__)

#: By method, the people that it takes to replace the shipped interval. That of `odi3` rests on dozens,
#: and a few on whom it happens to do well must not narrow it.
METHODS = {"odi3": ENOUGH_PEOPLE, "polygraphy": MIN_PEOPLE}


def _evidence_of(nights: list[LabelledNight], method: str) -> list[NightEvidence]:
    evidences = []
    for night in nights:
        if method in night.evidence:
            rows = night.evidence[method]
            _, _, seconds, events = rows[np.argsort(rows[:, 0], kind="stable")].T
            evidences.append(NightEvidence(night, seconds, events))
    return with_reference(evidences)


def train(run: Run) -> None:
    nights = [night for night in run.nights if any(_evidence_of([night], method) for method in METHODS)]
    unseen: dict[str, list[tuple[NightEvidence, ErrorBand]]] = defaultdict(list)
    for split in run.splits(RULE_INTERVALS, nights, "SpO2 or airflow, and an AHI, events or 30 s labels"):
        bands, limits = {}, []
        for method, needed in METHODS.items():
            evidences = for_fitting(_evidence_of(split.train, method))
            if people(evidences) >= needed and (band := fit_band(evidences, recentre=True)):
                bands[method] = band
                unseen[method] += [(evidence, band) for evidence in _evidence_of(split.held_out, method)]
                limits.append(f"{method}: calibrated on {describe(evidences)}.")
            else:
                limits.append(f"{method}: fewer than {needed} people, so the shipped interval stays.")
        figures = {name: index_figures(rows) for name, rows in unseen.items() if rows and split.fold is None}
        content = RuleIntervals(methods=bands, figures=figures, limits=limits, **provenance(split))
        write_json(split.folder / FILE_NAME, content)
    log.info("interval: %s On unseen people: %s", " ".join(limits), msgspec.json.encode(figures).decode())
