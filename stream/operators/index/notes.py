"""What the reader must know of a headline, or of the lack of one: an index record's `ahi_note`."""

from bisect import bisect_right
from collections.abc import Mapping, Sequence
from typing import Any

from replay.roles import ROLES
from stream.core.methods import METHODS

# Above the moderate threshold, dips contradict an index that explains less than this share of them.
EXPLAINED_SHARE = 1 / 3

MODEL_AGAINST_DIPS = (
    "Oxygen dips (ODI3) are far more frequent than this: a noisy oximeter, or events that were missed."
)
BREATHING_AGAINST_DIPS = (
    "Oxygen dips are far more frequent than the breathing events found. Check that the breathing "
    "sensor is in place and measures breathing: this figure may be far too low."
)


def contradicted(ahi: float, odi: float | None, thresholds: Sequence[float]) -> bool:
    if odi is None:
        return False
    classes_apart = bisect_right(thresholds, odi) - bisect_right(thresholds, ahi)
    return classes_apart >= 2 or (odi >= thresholds[1] and ahi < EXPLAINED_SHARE * odi)


def on_headline(source: str, against_dips: bool) -> str | None:
    if against_dips:
        return BREATHING_AGAINST_DIPS if source == "polygraphy" else MODEL_AGAINST_DIPS
    return METHODS[source].note


def on_no_headline(
    scored_s: float,
    min_valid_s: float,
    night_s: int,
    valid_s: Mapping[str, int],
    notes: Mapping[str, Any],
) -> str:
    """`valid_s` holds each role's usable seconds, and `notes` what other operators have had to say."""
    if cause := notes.get("index_withheld") or notes.get("ecg_withheld"):
        return f"No AHI. {cause}"
    if not valid_s.keys() - {"pulse"}:
        return "No AHI. It needs SpO2, breathing or heartbeats; a pulse alone is not enough."
    short = (
        f"No AHI. It needs {min_valid_s / 60:.0f} min of usable signal, and has {max(scored_s, 0) // 60:.0f}."
    )
    if valid_s.get("spo2", 0) > 0 and scored_s < night_s / 4:
        return f"{short} SpO2 was mostly lost, or its readings are too far apart to show a dip."
    if lost := [ROLES[role].label for role in sorted(valid_s) if valid_s[role] < night_s / 2]:
        return f"{short} Mostly lost: {', '.join(lost)}."
    return short
