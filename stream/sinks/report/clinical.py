"""The figures that a physician looks for in a home sleep test, from a night's events and traces."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from stream.core.events import BREATHING_CAUSES, EVENT_KINDS, RESPIRATORY_KINDS
from stream.core.index_words import burden_words
from stream.core.messages import Record
from stream.core.words import word
from stream.sinks.report.figures import UNKNOWN, Line, number, span
from stream.sinks.review.oxygen import seconds_below
from stream.sinks.review.view import NightView

#: With less signal than this, a mean or a time below a level is unknown.
MIN_SIGNAL_S = 600
#: SpO2 takes about this long to come back after a dip's lowest point.
RECOVERY_S = 20
#: The pulse's extremes are those of medians over this long, which a stray reading cannot set.
PULSE_MEDIAN_S = 10


def breathing(view: NightView) -> list[Line]:
    index, events = view.index, view.events()
    counts, shares = index.get("counts") or {}, index.get("ahi_shares") or {}
    hours = index.get("valid_hours", 0) * shares.get("polygraphy", 0)
    lines = []
    for kind in RESPIRATORY_KINDS:
        count, name = counts.get(kind), word("kinds", kind)
        rate = count / hours if count is not None and hours * 3600 >= MIN_SIGNAL_S else None
        own = [event for event in events if event["kind"] == kind]
        lines += [
            Line(f"{name} index", number(rate, 1, " /h")),
            Line(f"{name}s", number(count), _causes(own)),
        ]
        if own:
            lines.append(_lengths(name, own))
    return lines


def main_events(view: NightView) -> list[Record]:
    """Apneas and hypopneas, or without any the dips. Shortest first."""
    events = sorted(view.events(), key=lambda event: event["duration"])
    breathing = [event for event in events if event["kind"] in RESPIRATORY_KINDS]
    return breathing or [event for event in events if event["kind"] == "desaturation"]


def _causes(events: Sequence[Record]) -> str | None:
    found = Counter(event.get("cause") for event in events)
    parts = [f"{found[cause]} {cause}" for cause in BREATHING_CAUSES if found[cause]]
    if found[None]:
        parts.append(f"{found[None]} whose cause cannot be told" if parts else "Their cause cannot be told")
    return ", ".join(parts) or None


def _lengths(name: str, events: Sequence[Record]) -> Line:
    lengths = [event["duration"] for event in events]
    return Line(f"{name} length, mean / longest", f"{np.mean(lengths):.0f} / {max(lengths):.0f} s")


def minutes_below(view: NightView, percent: float) -> float | None:
    spo2 = view.spo2[view.kept]
    return seconds_below(spo2, percent) / 60 if np.isfinite(spo2).sum() >= MIN_SIGNAL_S else None


def mean_spo2(view: NightView) -> float | None:
    spo2 = view.spo2[view.kept]
    return float(np.nanmean(spo2)) if np.isfinite(spo2).sum() >= MIN_SIGNAL_S else None


def oxygen(view: NightView) -> list[Line]:
    index, mean = view.index, mean_spo2(view)
    counts = index.get("counts") or dict.fromkeys(EVENT_KINDS)
    dips = [event for event in view.events() if event["kind"] == "desaturation"]
    between = view.kept & np.isfinite(view.spo2)
    for dip in dips:
        between[int(dip["onset"]) + 1 : int(dip["onset"] + dip["duration"]) + RECOVERY_S] = False
    baseline = float(np.median(view.spo2[between])) if mean is not None and between.any() else None
    lines = [
        Line("Mean SpO2", number(mean, 1, "%")),
        Line("Baseline SpO2", number(baseline, 0, "%"), "The median outside dips"),
        Line("Lowest SpO2", number(index.get("spo2_nadir"), 0, "%")),
        Line("Time below 90% (T90)", number(index.get("t90"), 1, "%")),
        *(Line(f"Minutes under {level}%", number(minutes_below(view, level), 1)) for level in (90, 88)),
        *(
            Line(f"{word('kinds', kind)}s", number(n))
            for kind, n in counts.items()
            if kind not in RESPIRATORY_KINDS
        ),
        *([_lengths("Dip", dips)] if dips else []),
        Line("Dips of 3% an hour (ODI3)", number(index.get("odi3"), 1)),
        Line("Dips of 4% an hour (ODI4)", number(index.get("odi4"), 1)),
        Line("Hypoxic burden, %·min/h", number(index.get("hypoxic_burden")), burden_words(index)),
    ]
    if index.get("mcgill") is not None:
        lines.append(Line("McGill score, 1 to 4", number(index["mcgill"])))
    return lines


def pulse(view: NightView) -> list[Line]:
    """The oximeter's pulse or the heart rate, whichever covers more of the night."""
    traces = {name: np.where(view.kept, view.by_second(name), np.nan) for name in ("pulse", "heart_rate")}
    name = max(traces, key=lambda name: np.isfinite(traces[name]).sum())
    values, label = traces[name], word("roles", name).lower()
    blocks = values[: len(values) // PULSE_MEDIAN_S * PULSE_MEDIAN_S].reshape(-1, PULSE_MEDIAN_S)
    medians = np.median(blocks[np.isfinite(blocks).all(axis=1)], axis=1)
    known = len(medians) * PULSE_MEDIAN_S >= MIN_SIGNAL_S
    return [
        Line(f"{which} {label}", number(float(measure(of)), 0, " /min") if known else UNKNOWN)
        for which, measure, of in (
            ("Mean", np.nanmean, values),
            ("Lowest", min, medians),
            ("Highest", max, medians),
        )
    ]


def recording(view: NightView, dark: tuple[float, float]) -> list[Line]:
    hours = view.index.get("valid_hours")
    lines = [Line("Recorded", span(view.night.duration_s))]
    if view.edits:
        lines.append(Line("Lights off to on", " to ".join(f"{view.moment(at):%H:%M}" for at in dark)))
        lines.append(Line("Left out in review", span(int((~view.kept).sum()))))
    return [*lines, Line("Usable signal", span(None if hours is None else hours * 3600))]
