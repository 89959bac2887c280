"""The index of a reviewed night: the automatic one, moved by what the edits change.

Every figure is changed by a difference or a ratio, so an edit that does not touch it leaves it as it was.
"""

from __future__ import annotations

from bisect import bisect_right
from collections import Counter
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from stream.core.events import RESPIRATORY_KINDS
from stream.core.frame import EPOCH_S
from stream.core.messages import Record
from stream.core.severity import SEVERITIES, THRESHOLDS
from stream.sinks.review import oxygen
from stream.sinks.review.edits import DIP_LAG_S

if TYPE_CHECKING:
    from stream.sinks.review.view import NightView

#: With less valid signal left, a rate is unknown.
MIN_VALID_S = 600
#: The headline's hours run at most this far behind the signal.
MAX_LAG_S = 60
MODEL_NOTE = " The AHI is still a model's estimate: a rejected dip takes away only its share of it."


def reviewed_index(view: NightView) -> Record:
    automatic, events = view.automatic_index, view.events()
    index = automatic | {"reviewed": True, "automatic_ahi": automatic.get("ahi")}
    counts = Counter(event["kind"] for event in events)
    before = automatic.get("counts") or {}
    # Adding one event does not make known a count that no sensor could show.
    index["counts"] = {kind: None if n is None else 0 for kind, n in before.items()} | {
        kind: n for kind, n in counts.items() if before.get(kind, 0) is not None
    }
    if not view.kept.any():
        index["counts"] = dict.fromkeys(before)
    index |= oxygen.reviewed_figures(view, MIN_VALID_S)
    if automatic.get("ahi") is not None:
        index |= _headline(view)
    index["review_note"] = _note(view, index)
    return index


def _headline(view: NightView) -> Record:
    automatic = view.automatic_index
    valid_s = _valid_by_second(view)
    hours = float(valid_s[view.kept].sum()) / 3600
    ends = ("", "_low", "_high")
    if hours * 3600 < MIN_VALID_S:
        unknown = dict.fromkeys([f"{name}{end}" for name in ("ahi", "severity") for end in ends])
        return unknown | {"ahi_source": None, "ahi_shares": {}, "valid_hours": round(hours, 4)}
    total = automatic["ahi"] * automatic["valid_hours"]
    events_before, events_after = _events(view, total, valid_s)
    change = events_after / hours - events_before / automatic["valid_hours"]
    # The same error in events weighs more in fewer hours.
    widening = (automatic["valid_hours"] / hours) ** 0.5
    ahi = max(round(automatic["ahi"] + change, 1), 0.0)
    limits = automatic.get("severity_per_h") or THRESHOLDS[view.night.profile]
    figures: Record = {"valid_hours": round(hours, 4)}
    for end in ends:
        if (value := automatic.get(f"ahi{end}")) is not None:
            value = max(round(ahi + (value - automatic["ahi"]) * widening, 1), 0.0)
        figures[f"ahi{end}"] = value
        figures[f"severity{end}"] = None if value is None else SEVERITIES[bisect_right(limits, value)]
    return figures


def _valid_by_second(view: NightView) -> np.ndarray:
    """Each second's share of the headline's time, from how its hours grew through the night."""
    length_s, total_s = len(view.kept), view.automatic_index["valid_hours"] * 3600
    ticks = [(r["decided_at"], r["valid_hours"] * 3600) for r in view.records("index") if not r["final"]]
    at_s, so_far_s = np.array(ticks or [(0, 0)], float).T
    lag_s = min(MAX_LAG_S, (at_s - so_far_s)[so_far_s > 0].min(initial=MAX_LAG_S))
    # Time that was taken back later never counted.
    so_far_s = np.minimum.accumulate(np.r_[0, so_far_s, total_s][::-1])[::-1]
    at_s = np.r_[0, np.clip(at_s - lag_s, 0, length_s), length_s]
    return np.diff(np.interp(np.arange(length_s + 1), at_s, so_far_s))


def _events(view: NightView, total: float, valid_s: np.ndarray) -> tuple[float, float]:
    """The headline's events before and after the edits.

    A counted breathing event is one. What a model estimated is shared among the dips, one each at most,
    and the rest lies where the model's epochs put it.
    """
    shares, before = view.automatic_index["ahi_shares"], view.automatic_events
    breathing = [event for event in before if event["kind"] in RESPIRATORY_KINDS]
    counted_only = shares.get("polygraphy", 0) >= 1
    estimated = 0.0 if counted_only else max(total - len(breathing), 0.0)
    dips = [] if counted_only else _lone_dips(before, breathing)
    each = min(1.0, estimated / len(dips)) if dips else 0.0
    weights = {dip["id"]: each for dip in dips}
    rest = estimated - each * len(dips)

    # A dip that the reviewer has given a breathing event counts as that event, and not again.
    now = view.events()
    lone = {dip["id"] for dip in _lone_dips(now, [e for e in now if e["kind"] in RESPIRATORY_KINDS])}

    def weight(event: Record) -> float:
        if event["kind"] in RESPIRATORY_KINDS:
            return 1.0
        if counted_only or event["id"] not in lone:
            return 0.0
        return 1.0 if event["review"] == "added" else weights.get(event["id"], 0.0)

    likely = _event_density(view) * valid_s
    likely = likely if likely.any() else valid_s
    after = sum(map(weight, view.events())) + rest * float(likely[view.kept].sum() / likely.sum())
    return len(breathing) + estimated, after


def _lone_dips(events: Sequence[Record], breathing: Sequence[Record]) -> list[Record]:
    spans = np.array([(e["onset"], e["onset"] + e["duration"] + DIP_LAG_S) for e in breathing]).reshape(-1, 2)
    dips = (event for event in events if event["kind"] == "desaturation")
    return [dip for dip in dips if not ((spans[:, 0] <= dip["onset"]) & (dip["onset"] <= spans[:, 1])).any()]


def _event_density(view: NightView) -> np.ndarray:
    density, epochs = np.zeros(len(view.kept)), view.epochs()
    model = next((name for name in (*view.automatic_index["ahi_shares"], *epochs) if name in epochs), "")
    for onset, chance in epochs.get(model, ()):
        density[int(onset) : int(onset) + EPOCH_S] = chance or 0.0
    return density


def _note(view: NightView, index: Record) -> str:
    done = Counter(event["review"] for event in view.all_events())
    parts = [f"{done[what]} {what}" for what in ("rejected", "retyped", "added") if done[what]]
    parts = [f"events: {', '.join(parts)}"] if parts else []
    if left_out_s := int((~view.kept).sum()):
        parts.append(f"{left_out_s / 60:.0f} min left out")
    text = f"Reviewed ({'; '.join(parts) or 'nothing changed'})."
    if index["automatic_ahi"] is not None:
        text += f" The automatic AHI was {index['automatic_ahi']:.1f}."
    is_model = index.get("ahi_source") not in (None, "polygraphy", "odi3")
    return text + (MODEL_NOTE if is_model and done["rejected"] else "")
