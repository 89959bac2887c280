"""The severity classes of an index, for each profile."""

from bisect import bisect_right
from collections.abc import Mapping
from typing import Any

SEVERITIES = ("normal", "mild", "moderate", "severe")
#: Events per hour at which the mild, moderate and severe classes begin.
THRESHOLDS = {"adult": (5.0, 15.0, 30.0), "child": (1.0, 5.0, 10.0)}


def severity_class(ahi: float, profile: str) -> int:
    """The position in `SEVERITIES`."""
    return bisect_right(THRESHOLDS[profile], ahi)


def severity_words(index: Mapping[str, Any]) -> str | None:
    """An index record's class as it may be shown: one class only where the whole interval lies in it."""
    if index.get("severity") is None:
        return None
    if index.get("ahi_low") is None:
        return f"{index['severity']} (uncertain)"
    low, high = index.get("severity_low"), index.get("severity_high")
    if low is None:  # Stored before records had these. Only adults had an interval.
        limits = index.get("severity_per_h") or THRESHOLDS["adult"]
        low, high = (SEVERITIES[bisect_right(limits, index[end])] for end in ("ahi_low", "ahi_high"))
    return low if low == high else f"{low} to {high}"
