"""The severity classes of an index, for each profile."""

from bisect import bisect_right

SEVERITIES = ("normal", "mild", "moderate", "severe")
#: Events per hour at which the mild, moderate and severe classes begin.
THRESHOLDS = {"adult": (5.0, 15.0, 30.0), "child": (1.0, 5.0, 10.0)}


def severity_class(ahi: float, profile: str) -> int:
    """The position in `SEVERITIES`."""
    return bisect_right(THRESHOLDS[profile], ahi)
