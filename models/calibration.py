"""From a method's evidence on unseen nights to an AHI, and to the interval around it."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, stats

from stream.core.frame import EPOCH_S
from stream.core.severity import THRESHOLDS
from stream.evaluation.statistics import icc
from stream.operators.inference.interval import COVERAGE, ErrorBand, to_scale

from .nights import LabelledNight

EPOCHS_PER_H = 3600 / EPOCH_S
MIN_HOURS = 1 / 6
#: Fewer people than this support no fit at all; fewer than `ENOUGH_PEOPLE`, no percentile. One person's
#: nights err alike, so however many they are, they do not show how far the next person will be off.
MIN_PEOPLE = 4
ENOUGH_PEOPLE = 20
#: A handful of people cannot show how far sleepers, scorers and sensors differ, so their interval is
#: never narrower than this: about 8 to 24 around an index of 15 after a whole night.
FEW_PEOPLE_BAND = ErrorBand(floor=0.9, early=1.2)
#: Where nights with a true AHI are too few to stand alone, each counts as this many stand-ins.
TRUE_AHI_WEIGHT = 3.0
#: The chance error of a count: on the square-root scale, a Poisson rate has an SD of 0.5 / sqrt(hours).
COUNTING_EARLY = round(0.5 * float(stats.norm.ppf((1 + COVERAGE) / 2)), 4)
_MODERATE_PER_H = THRESHOLDS["adult"][1]
#: Scorers differ by this much on the interval's scale, however well a method did: 11 to 20 around 15.
MIN_FLOOR = 0.6
# On that scale, an error beyond this weighs by its size, not by its square.
_ROBUST_FROM = 0.3
_CHECKED_HOURS = (MIN_HOURS, 0.5, 1, 2, 4, np.inf)
_to_scale = np.vectorize(to_scale, otypes=[float])


class NightEvidence(NamedTuple):
    """A method's evidence through one night: valid seconds and events, piece by piece in order."""

    night: LabelledNight
    seconds: np.ndarray
    events: np.ndarray

    def after(self, hours: float = np.inf) -> tuple[float, float]:
        """The estimate and its valid hours, once it had so many or the night was over."""
        elapsed = np.cumsum(self.seconds) / 3600
        count = int(np.argmax(elapsed >= hours)) + 1 if elapsed[-1] >= hours else len(elapsed)
        return max(float(self.events[:count].sum() / elapsed[count - 1]), 0.0), float(elapsed[count - 1])

    def calibrated(self, slope: float, offset: float) -> "NightEvidence":
        return self._replace(events=slope * self.events + offset * self.seconds / EPOCH_S)


def with_reference(evidences: Sequence[NightEvidence]) -> list[NightEvidence]:
    return [c for c in evidences if c.night.reference_ahi is not None and c.seconds.sum() >= MIN_HOURS * 3600]


def people(evidences: Sequence[NightEvidence]) -> int:
    return len({evidence.night.subject for evidence in evidences})


def for_fitting(evidences: Sequence[NightEvidence]) -> list[NightEvidence]:
    """The nights with a true AHI if they are enough, else those with a stand-in too."""
    usable = with_reference(evidences)
    true = [evidence for evidence in usable if evidence.night.ahi is not None]
    return true if people(true) >= ENOUGH_PEOPLE else usable


def describe(evidences: Sequence[NightEvidence]) -> str:
    true = sum(evidence.night.ahi is not None for evidence in evidences)
    text = f"{true} nights with a true AHI"
    if true < len(evidences):
        text += (
            f" and {len(evidences) - true} with a stand-in (labelled events or apneic 30 s epochs per hour)"
        )
    if (count := people(evidences)) < ENOUGH_PEOPLE:
        text += f", from only {count} people: too few to validate the interval"
    return text


def _references(evidences: Sequence[NightEvidence]) -> tuple[np.ndarray, np.ndarray]:
    """On the interval's scale, with each night's weight."""
    weights = np.array([1.0 if evidence.night.ahi is None else TRUE_AHI_WEIGHT for evidence in evidences])
    return _to_scale([evidence.night.reference_ahi for evidence in evidences]), weights / weights.mean()


def fit_line(evidences: Sequence[NightEvidence]) -> tuple[float, float]:
    """`slope` and `offset` for `NightEvidence.calibrated`.

    The loss is robust, so that a few missed nights do not lift every healthy one. The offset is never
    positive: a night in which nothing is found has an index of 0.
    """
    if people(evidences) < MIN_PEOPLE:
        return 1.0, 0.0
    reference, weights = _references(evidences)
    raw = np.array([evidence.after()[0] for evidence in evidences])

    def loss(line: np.ndarray) -> float:
        errors = _to_scale(line[0] * raw + line[1]) - reference
        return float(weights @ np.hypot(errors, _ROBUST_FROM))

    slope, per_h = optimize.minimize(loss, [1, -1], method="Nelder-Mead", bounds=[(0.25, 4), (-15, 0)]).x
    return round(float(slope), 4), round(float(per_h) / EPOCHS_PER_H, 5)


def fit_slope(evidences: Sequence[NightEvidence], slopes: np.ndarray, estimates: np.ndarray) -> float:
    """As `fit_line`, where `estimates[night]` holds that night's index under each of the rising `slopes`."""
    reference, weights = _references(evidences)
    tried = np.geomspace(slopes[0], slopes[-1], 281)
    errors = _to_scale([np.interp(tried, slopes, row) for row in estimates]) - reference[:, None]
    return round(float(tried[np.argmin(weights @ np.hypot(errors, _ROBUST_FROM))]), 4)


def _floor(misses: np.ndarray, early: np.ndarray, weights: np.ndarray, share: float) -> float:
    """The floor that, with each night's `early` term, holds this share of the misses to one side.

    A few clinics say no more of the next one than a few people do, so it is never under theirs.
    """
    needed = np.sqrt((misses.clip(0) ** 2 - early**2).clip(0))
    share = min(share * (len(needed) + 1) / len(needed), 1.0)
    return max(
        float(np.quantile(needed, share, weights=weights, method="inverted_cdf")), FEW_PEOPLE_BAND.floor
    )


def _limit(errors: np.ndarray, weights: np.ndarray, few: bool) -> float:
    """The size that a new night's error stays within, with the chance `COVERAGE`."""
    count = len(errors)
    if few:
        predicted = stats.t.ppf((1 + COVERAGE) / 2, count - 1) * np.sqrt(np.sum(errors**2) / (count - 1))
        return float(max(predicted, np.abs(errors).max()))
    return float(
        np.quantile(np.abs(errors), COVERAGE * (count + 1) / count, weights=weights, method="inverted_cdf")
    )


def fit_band(evidences: Sequence[NightEvidence], recentre: bool = False) -> ErrorBand | None:
    """With `recentre`, the interval also takes up the bias of a method that is reported uncalibrated."""
    if people(evidences) < MIN_PEOPLE:
        return None
    few = people(evidences) < ENOUGH_PEOPLE
    reference, weights = _references(evidences)
    # [moment, night]
    estimates, hours = np.array([[c.after(h) for c in evidences] for h in _CHECKED_HOURS]).transpose(2, 0, 1)
    scaled = _to_scale(estimates)
    slope, offset = 1.0, 0.0
    if recentre and not few and np.ptp(scaled[-1]) > 1:
        slope, offset = np.polyfit(scaled[-1], reference, 1, w=np.sqrt(weights))
    errors = reference - (offset + slope * scaled)
    squares = np.array([_limit(row, weights, few) for row in errors]) ** 2 + 1e-4
    terms = np.column_stack([np.ones(len(hours)), 1 / np.median(hours, axis=1)])
    floor, early = np.sqrt(optimize.nnls(terms / squares[:, None], np.ones(len(squares)))[0])
    floor, early = max(floor, 0.1), max(early, 0.3 * floor)
    # The shape comes from the whole course of the night; the size is set where it matters most, at its end.
    size = max(_limit(errors[-1] / np.sqrt(floor**2 + early**2 / hours[-1]), weights, few), 0.5)
    floor, early = floor * size, early * size
    if few:
        floor = above = max(floor, FEW_PEOPLE_BAND.floor)
        early = max(early, FEW_PEOPLE_BAND.early)
    else:
        misses, by_hours, ill = errors[-1], early / np.sqrt(hours[-1]), reference >= to_scale(_MODERATE_PER_H)
        floor, above = (_floor(sign * misses, by_hours, weights, (1 + COVERAGE) / 2) for sign in (-1, 1))
        if ill.any():  # The healthy are easy, and must not hide that the ill are read too low.
            above = max(above, _floor(misses[ill], by_hours[ill], weights[ill], COVERAGE))
    return ErrorBand(*(round(float(value), 4) for value in (floor, early, slope, offset, above)))


def fit_counted_band(evidences: Sequence[NightEvidence]) -> ErrorBand | None:
    """For a method that counts events one by one. It is an interval for the time watched so far."""
    if people(evidences) < MIN_PEOPLE:
        return None
    errors = _references(evidences)[0] - _to_scale([evidence.after()[0] for evidence in evidences])
    count = people(evidences)
    reach = stats.t.ppf((1 + COVERAGE) / 2, count - 1) * errors.std(ddof=1) * np.sqrt(1 + 1 / count)
    below, above = (round(max(float(reach + sign * errors.mean()), MIN_FLOOR), 4) for sign in (-1, 1))
    return ErrorBand(below, COUNTING_EARLY, floor_above=above)


def index_figures(results: Sequence[tuple[NightEvidence, ErrorBand | None]]) -> dict[str, Any]:
    """Agreement of calibrated evidences with their references, each under the band of its own fold."""
    reference = np.array([evidence.night.reference_ahi for evidence, _ in results])
    estimate = np.array([evidence.after()[0] for evidence, _ in results])
    covered = []
    for (evidence, band), wanted in zip(results, reference, strict=True):
        if band is not None:
            low, high = band.bounds(*evidence.after())
            covered.append(low <= wanted <= high)
    return {
        "ahi_mean_error": rounded(np.abs(estimate - reference).mean()),
        "ahi_bias": rounded((estimate - reference).mean()),
        "ahi_icc": rounded(icc(reference, estimate)),
        "interval_coverage": rounded(np.mean(covered) if covered else None),
    }


def rounded(value: Any) -> float | None:
    return None if value is None else round(float(value), 3)
