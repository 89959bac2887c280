"""Oxygen figures from a stored trace."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from stream.core.events import RESPIRATORY_KINDS
from stream.core.messages import Record
from stream.operators.index.oxygen import AFTER_END_S, BASELINE_S, BEFORE_END_S, CIRCULATION_S, NADIR_SUPPORT

if TYPE_CHECKING:
    from stream.sinks.review.view import NightView

# Readings scaled from integers miss a whole percent by a little.
_ROUNDING = 0.005


def seconds_below(spo2: np.ndarray, percent: float) -> int:
    return int((spo2 < percent - _ROUNDING).sum())


def nadir(spo2: np.ndarray) -> float | None:
    """As the index takes it: a reading counts only if both its neighbours are close to it."""
    middle = spo2[1:-1]
    supported = middle[(spo2[:-2] <= middle + NADIR_SUPPORT) & (spo2[2:] <= middle + NADIR_SUPPORT)]
    return round(float(supported.min()), 1) if len(supported) else None


def as_drawn(spo2: np.ndarray, lowest: float | None) -> np.ndarray:
    """Without the stray readings below the night's lowest, so that a chart agrees with the table."""
    return spo2 if lowest is None else np.where(spo2 < lowest - 0.05, np.nan, spo2)


def reviewed_figures(view: NightView, min_valid_s: float) -> Record:
    automatic, before, after = view.automatic_index, view.automatic_events, view.events()
    # To call a dip an apnea says what caused it. Oxygen fell all the same.
    explained = {e["id"] for e in after if e["review"] == "retyped" and e["kind"] in RESPIRATORY_KINDS}
    dips = {e["id"]: e for e in before if e["id"] in explained and e["kind"] == "desaturation"}
    after = [dips.get(event["id"], event) for event in after]
    whole, kept = view.spo2, np.where(view.kept, view.spo2, np.nan)
    whole_s, kept_s = (int(np.isfinite(spo2).sum()) for spo2 in (whole, kept))
    figures = {} if kept_s == whole_s else {"spo2_nadir": nadir(kept)}
    if automatic.get("odi3") is None:
        return figures
    if kept_s < min_valid_s:
        return figures | dict.fromkeys(("odi3", "odi4", "t90", "hypoxic_burden", "mcgill"))

    def moved(name: str, amount: float, now: float, scale: float = 3600, digits: int = 1) -> None:
        old, new = scale * amount / whole_s, scale * now / kept_s
        if automatic.get(name) is not None:
            figures[name] = round(automatic[name] * new / old if old and automatic[name] else new, digits)

    moved("odi3", _dips(before, 3), _dips(after, 3))
    moved("odi4", _dips(before, 4), _dips(after, 4))
    moved("t90", seconds_below(whole, 90), seconds_below(kept, 90), 100, 2)
    breathing = (automatic.get("counts") or {}).get("apnea") is not None
    moved("hypoxic_burden", _area(whole, before, breathing), _area(kept, after, breathing))
    if _dips(before, 4) != _dips(after, 4):
        figures["mcgill"] = None
    return figures


def _dips(events: Sequence[Record], percent: float) -> int:
    """A dip that a reviewer marked is one of 3% at least."""
    dips = (event for event in events if event["kind"] == "desaturation")
    return sum(max(dip["spo2_drop"] or 0, 3 * bool(dip.get("review"))) >= percent for dip in dips)


def _area(spo2: np.ndarray, events: Sequence[Record], breathing: bool) -> float:
    """In % times minutes, as hypoxic burden takes it."""
    depth = np.zeros(len(spo2))
    for event in events:
        end = round(event["onset"] + event["duration"])
        if event["kind"] not in RESPIRATORY_KINDS:
            if breathing or event["kind"] != "desaturation":
                continue
            end = max(end - CIRCULATION_S, 0)
        window = slice(max(end - BEFORE_END_S, 0), end + AFTER_END_S)
        baseline = np.fmax.reduce(spo2[max(end - BASELINE_S, 0) : end], initial=-np.inf)
        depth[window] = np.fmax(depth[window], baseline - spo2[window])
    return float(depth.sum()) / 60
