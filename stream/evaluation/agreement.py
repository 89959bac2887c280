"""Many nights' results, pooled by collection. A model counts only on people whom it never saw."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from stream.evaluation.folds import RULE_INTERVALS
from stream.evaluation.night import TARGET_S, NightResult
from stream.evaluation.statistics import icc, kappa

HEADLINE = "headline"
ODI3_FIT = "odi3 fit"

Figures = dict[str, Any]


def _unseen(result: NightResult, method: str) -> bool:
    used = result.final["ahi_shares"] if method == HEADLINE else [method]
    return not set(used) & set(result.seen_by)


def _fit_on_odi3(results: Sequence[NightResult]) -> list[float | None]:
    """The baseline to beat: each night from a straight line through everyone else's ODI3."""
    usable = [r for r in results if r.reference is not None and r.final["odi3"] is not None]
    fitted: list[float | None] = []
    for result in results:
        others = [(r.final["odi3"], r.reference) for r in usable if r.entry.subject != result.entry.subject]
        if result.final["odi3"] is None or len({odi for odi, _ in others}) < 5:
            fitted.append(None)
        else:
            odi3, reference = np.array(others, float).T
            line = np.polyfit(odi3, reference, 1)
            fitted.append(round(max(float(np.polyval(line, result.final["odi3"])), 0.0), 1))
    return fitted


def _nights(results: Sequence[NightResult]) -> list[Figures]:
    return [
        {
            "night": result.entry.name,
            "subject": result.entry.subject,
            "trained_on_by": result.seen_by,
            "reference": result.reference,
            "source_ahi": result.entry.ahi,
            "estimates": {HEADLINE: result.final["ahi"], **result.final["estimates"], ODI3_FIT: fitted},
            **{key: result.final[key] for key in ("ahi_low", "ahi_high", "ahi_source", "counts")},
        }
        for result, fitted in zip(results, _fit_on_odi3(results), strict=True)
    ]


def _index_agreement(pairs: np.ndarray, severity_per_h: Sequence[float]) -> Figures:
    reference, estimate = pairs.T
    error = estimate - reference
    reference_class, estimate_class = np.searchsorted(severity_per_h, pairs.T, side="right")
    return {
        "nights": len(pairs),
        "mean_error": float(np.abs(error).mean()),
        "bias": float(error.mean()),
        "limits": float(1.96 * error.std(ddof=1)) if len(error) > 2 else None,
        "icc": icc(reference, estimate),
        "severity_kappa": kappa(reference_class, estimate_class) if len(error) > 2 else None,
        "thresholds": {f"{limit:g}": _screening(*(limit <= pairs.T)) for limit in severity_per_h},
        "pairs": pairs.tolist(),
    }


def _screening(truth: np.ndarray, said: np.ndarray) -> Figures:
    return {
        "sensitivity": float(said[truth].mean()) if truth.any() else None,
        "specificity": float(1 - said[~truth].mean()) if not truth.all() else None,
    }


def _epoch_agreement(nights: list[np.ndarray], method: str) -> Figures:
    """An epoch that the engine left unknown counts as called normal, so that withholding cannot flatter."""
    label, probability = np.concatenate(nights).T
    truth, said = label > 0, probability >= 0.5
    return {
        "nights": len(nights),
        "epoch_s": TARGET_S[method],
        "epochs": len(label),
        "scored": float(np.mean(~np.isnan(probability))),
        "accuracy": float(np.mean(truth == said)),
        "kappa": kappa(truth, said),
        **_screening(truth, said),
    }


def _beat_agreement(results: Sequence[NightResult]) -> Figures:
    groups = defaultdict(list)
    for result in results:
        if result.beats:
            groups[result.entry.group or "clean"].append(result.beats)
    figures = {}
    for group, counts in groups.items():
        matched, reference, found = np.sum(counts, axis=0).tolist()
        figures[group] = {
            "nights": len(counts),
            "beats": reference,
            "sensitivity": matched / reference,
            "precision": matched / found if found else None,
            "f1": 2 * matched / (reference + found),
        }
    return figures


def _coverage(results: Sequence[NightResult], hour: int | None = None) -> Figures | None:
    """How often the interval, at the night's end or after `hour` hours, holds the whole night's reference."""
    rows = []
    for result in results:
        index = result.final if hour is None else next(iter(result.hourly[hour - 1 :]), None)
        unseen = _unseen(result, HEADLINE) and RULE_INTERVALS not in result.seen_by
        if unseen and index and index["ahi_low"] is not None and result.reference is not None:
            rows.append((index["ahi_low"], result.reference, index["ahi_high"]))
    if not rows:
        return None
    low, reference, high = np.transpose(rows)
    covered = float(np.mean((low <= reference) & (reference <= high)))
    return {"nights": len(rows), "covered": covered, "mean_width": float(np.mean(high - low))}


def _collection(results: Sequence[NightResult], severity_per_h: Sequence[float]) -> Figures:
    nights = _nights(results)
    pairs, epochs, covered = defaultdict(list), defaultdict(list), defaultdict(list)
    for result, night in zip(results, nights, strict=True):
        for method, estimate in night["estimates"].items():
            if estimate is not None and result.reference is not None and _unseen(result, method):
                pairs[method].append((result.reference, estimate))
                if (ends := result.intervals.get(method)) and RULE_INTERVALS not in result.seen_by:
                    covered[method].append(ends[0] <= result.reference <= ends[1])
        for method, rows in result.epochs.items():
            if _unseen(result, method):
                epochs[method].append(rows)
    return {
        "stand_ins": sorted({result.stand_in for result in results if result.stand_in}),
        "simulated": sum(bool(result.final.get("simulated")) for result in results),
        "imitated_pulse": sum(result.imitated_pulse for result in results),
        "nights": nights,
        "epochs": {method: _epoch_agreement(rows, method) for method, rows in epochs.items()},
        "index": {
            method: _index_agreement(np.array(rows), severity_per_h)
            | {"covered": float(np.mean(covered[method])) if covered[method] else None}
            for method, rows in pairs.items()
        },
        "beats": _beat_agreement(results),
        "interval": _coverage(results),
    }


def _pooled(results: Sequence[NightResult], severity_per_h: Sequence[float]) -> Figures:
    collections = defaultdict(list)
    for result in results:
        collections[result.entry.collection].append(result)
    moments = {"1 h": 1, "2 h": 2, "4 h": 4, "end": None}
    moderate = severity_per_h[1]
    ill = [result for result in results if (result.reference or 0) >= moderate]
    return {
        "collections": {name: _collection(members, severity_per_h) for name, members in collections.items()},
        "interval": {name: found for name, hour in moments.items() if (found := _coverage(results, hour))},
        "interval_from_moderate": _coverage(ill),
    }


def _clinic_left_out(result: NightResult) -> NightResult | None:
    """Where a weaker method led for want of a model, its figure is not the headline that a user would get."""
    other = result.clinic_left_out
    if other is None or other.final["ahi_source"] == result.final["ahi_source"]:
        return other and other._replace(imitated_pulse=result.imitated_pulse)
    return other._replace(final=other.final | dict.fromkeys(("ahi", "ahi_low", "ahi_high")), hourly=[])


def agreement(results: Sequence[NightResult], severity_per_h: Sequence[float]) -> Figures:
    """Format 1 has only ever gained keys. `clinic_left_out` has the same shape as the figures by person."""
    others = [other for other in map(_clinic_left_out, results) if other and other.reference is not None]
    return {
        "format": 1,
        **_pooled(results, severity_per_h),
        "clinic_left_out": _pooled(others, severity_per_h),
    }
