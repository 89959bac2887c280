"""The intervals of the rule-based methods. Each epoch model calibrates its own as it is trained."""

import logging
from collections import defaultdict

import msgspec
import numpy as np

from stream.evaluation.folds import RULE_INTERVALS
from stream.operators.inference.interval import FILE_NAME, LABORATORY, ErrorBand, RuleIntervals

from .calibration import (
    ENOUGH_PEOPLE,
    MIN_PEOPLE,
    NightEvidence,
    describe,
    fit_band,
    fit_counted_band,
    for_fitting,
    index_figures,
    people,
    with_reference,
)
from .export import provenance, write_json
from .laboratory import fit_laboratories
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


def _fit(method: str, evidences: list[NightEvidence]) -> ErrorBand | None:
    return fit_counted_band(evidences) if method == "polygraphy" else fit_band(evidences, recentre=True)


def train(run: Run) -> None:
    nights = [night for night in run.nights if any(_evidence_of([night], method) for method in METHODS)]
    unseen: dict[str, list[tuple[NightEvidence, ErrorBand]]] = defaultdict(list)
    laboratory = fit_laboratories(run.odi_table) if run.odi_table else None
    needs = "SpO2 or airflow, and an AHI, events or 30 s labels"
    for split in run.splits(RULE_INTERVALS, nights, needs, clinics=True):
        bands, limits = {}, []
        for method, needed in METHODS.items():
            evidences = for_fitting(_evidence_of(split.train, method))
            if people(evidences) >= needed and (band := _fit(method, evidences)):
                bands[method] = band
                held_out = [] if split.clinic else _evidence_of(split.held_out, method)
                unseen[method] += [(evidence, band) for evidence in held_out]
                limits.append(f"{method}: calibrated on {describe(evidences)}.")
            else:
                limits.append(f"{method}: fewer than {needed} people, so the shipped interval stays.")
        figures = {name: index_figures(rows) for name, rows in unseen.items() if rows and not split.held_out}
        source = provenance(split)
        if laboratory:
            bands[LABORATORY], figures[LABORATORY] = laboratory.band, laboratory.figures
            source["credits"].append(laboratory.credit)
        content = RuleIntervals(methods=bands, figures=figures, limits=limits, **source)
        write_json(split.folder / FILE_NAME, content)
    log.info("interval: %s On unseen people: %s", " ".join(limits), msgspec.json.encode(figures).decode())
