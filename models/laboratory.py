"""What sleep laboratories report at a given ODI3, from a table of patients without their signals."""

import csv
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from replay.errors import InputError
from replay.text.table import open_text
from stream.operators.inference.interval import COVERAGE, ErrorBand, to_scale

from .calibration import ENOUGH_PEOPLE, rounded

_PUBLIC_HOSPITALS = {"Athens", "Boston"}
_PUBLIC_CREDIT = (
    "ODI3 and AHI from the results table of nyu-kr/dipdepth (CC BY 4.0), for patients of the "
    "PhysioNet/CinC Challenge 2018 (Boston) and of PSG-Audio (Athens)."
)


class Laboratories(NamedTuple):
    band: ErrorBand
    figures: dict[str, Any]
    credit: str


def _read(path: Path) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    remedy = "Give a CSV with the columns hospital, odi3 and ahi."
    with open_text(path) as file:
        try:
            rows = [(row["hospital"], float(row["odi3"]), float(row["ahi"])) for row in csv.DictReader(file)]
        except (KeyError, TypeError, ValueError, csv.Error) as error:
            raise InputError(f"{path}: a column is missing or is no number ({error}). {remedy}") from error
    if len(rows) < ENOUGH_PEOPLE or not all(0 <= rate < np.inf for row in rows for rate in row[1:]):
        raise InputError(f"{path}: needs {ENOUGH_PEOPLE} patients or more, with rates of 0 or more. {remedy}")
    hospitals, odi3, ahi = map(np.array, zip(*rows, strict=True))
    return hospitals, odi3, ahi


def _fit(hospitals: np.ndarray, odi3: np.ndarray, ahi: np.ndarray) -> ErrorBand:
    """One line for all. To each side it reaches as far as the hospital that lies furthest out needs."""
    x, y = (np.array([to_scale(rate) for rate in rates]) for rates in (odi3, ahi))
    slope, offset = np.polyfit(x, y, 1)
    errors = y - (offset + slope * x)
    below, above = (
        max(
            0.1, *(np.quantile(sign * errors[hospitals == one], (1 + COVERAGE) / 2) for one in set(hospitals))
        )
        for sign in (-1, 1)
    )
    return ErrorBand(*(round(float(value), 4) for value in (below, 0, slope, offset, above)))


def fit_laboratories(path: Path) -> Laboratories:
    hospitals, odi3, ahi = _read(path)

    def covered(band: ErrorBand, own: np.ndarray) -> float | None:
        low, high = np.transpose([band.ends(rate, 1) for rate in odi3[own]])
        return rounded(np.mean((low <= ahi[own]) & (ahi[own] <= high)))

    band, figures = _fit(hospitals, odi3, ahi), {}
    for name in sorted(set(hospitals.tolist())):
        own = hospitals == name
        figures[name] = {"patients": int(own.sum()), "interval_coverage": covered(band, own)}
        if np.sum(~own) >= ENOUGH_PEOPLE:
            figures[name]["when_left_out"] = covered(_fit(hospitals[~own], odi3[~own], ahi[~own]), own)
    public = figures.keys() == _PUBLIC_HOSPITALS
    return Laboratories(band, figures, _PUBLIC_CREDIT if public else f"{path.name}: the user's own data.")
