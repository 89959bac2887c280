"""A few minutes of the night's own signals around some of its events."""

import io
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib import rc_context
from matplotlib.figure import Figure

from replay.roles import BREATHING_ROLES
from stream.core.events import RESPIRATORY_KINDS
from stream.core.messages import Record
from stream.core.words import word
from stream.sinks.report.chart import BLUE, GREEN, INK, RED, STYLE, WIDTH_IN
from stream.sinks.report.clinical import main_events
from stream.sinks.report.figures import event_name
from stream.sinks.review.oxygen import as_drawn
from stream.sinks.review.view import NightView

SAMPLES, SAMPLE_S = 3, 240
ROW_IN = 0.4
_COLOURS = {"spo2": BLUE, "pulse": GREEN, "heart_rate": GREEN}


class Sample(NamedTuple):
    title: str
    start_s: int


def choose(view: NightView) -> list[Sample]:
    """The longest event, the lowest oxygen and a typical event; then other stretches, if these are few."""
    events, last_s = view.events(), max(int(view.night.duration_s) - SAMPLE_S, 0)
    by_length = main_events(view)
    lowest = sorted((e for e in events if e.get("spo2_nadir") is not None), key=lambda e: e["spo2_nadir"])
    picks = {"Longest": by_length[-1:], "Deepest": lowest[:1], "Typical": by_length[len(by_length) // 2 :]}
    wanted = [(f"{why}: {event_name(e).lower()}", _middle(e)) for why, some in picks.items() for e in some]
    usable = np.flatnonzero(view.kept & (np.isfinite(view.spo2) | ~np.isfinite(view.spo2).any()))
    wanted += [
        ("Sample", float(part[len(part) // 2])) for part in np.array_split(usable, SAMPLES) if len(part)
    ]
    chosen: list[Sample] = []
    for title, middle_s in wanted:
        start_s = int(np.clip(middle_s - 0.45 * SAMPLE_S, 0, last_s))
        if len(chosen) < SAMPLES and all(abs(start_s - other.start_s) >= SAMPLE_S / 2 for other in chosen):
            chosen.append(Sample(title, start_s))
    return chosen


def _middle(event: Record) -> float:
    return float(event["onset"] + event["duration"] / 2)


def samples_svg(view: NightView, samples: Sequence[Sample]) -> bytes | None:
    """None if there is no signal to draw."""
    night = view.night
    columns = [view.archive.signals(night.bed, night.id, s.start_s, s.start_s + SAMPLE_S) for s in samples]
    present = {name for traces in columns for name in traces}
    rows = [
        n for n in (*BREATHING_ROLES, "spo2", "pulse" if "pulse" in present else "heart_rate") if n in present
    ]
    if not rows:
        return None
    with rc_context(STYLE):  # type: ignore[arg-type]
        figure = Figure((WIDTH_IN, ROW_IN * max(len(rows), 3) + 0.4), layout="constrained")
        grid = figure.subplots(len(rows), len(samples), sharex="col", squeeze=False)
        for sample, traces, column in zip(samples, columns, grid.T, strict=True):
            start_s, end_s = sample.start_s, sample.start_s + SAMPLE_S
            column[0].set_title(sample.title, fontsize=7)
            near = [e for e in view.events() if e["onset"] < end_s and e["onset"] + e["duration"] > start_s]
            for name, axes in zip(rows, column, strict=True):
                if trace := traces.get(name):
                    values = (
                        as_drawn(trace.values, view.index.get("spo2_nadir"))
                        if name == "spo2"
                        else trace.values
                    )
                    times_s = trace.start_s + np.arange(len(values)) / trace.rate_hz
                    axes.plot(times_s, values, color=_COLOURS.get(name, INK), linewidth=0.6)
                shaded = {"spo2": ("desaturation",)}.get(name, RESPIRATORY_KINDS * (name in BREATHING_ROLES))
                for event in (event for event in near if event["kind"] in shaded):
                    edges = event["onset"], event["onset"] + event["duration"]
                    axes.axvspan(*edges, color=BLUE if name == "spo2" else RED, alpha=0.15, linewidth=0)
                axes.locator_params(axis="y", nbins=3, integer=True)
                if name in BREATHING_ROLES:
                    axes.set_yticks([])
                axes.tick_params(length=0, labelsize=6)
                axes.spines[["top", "right"]].set_visible(False)
            ticks = range(start_s + -view.moment(start_s).second % 60, end_s, 60)
            column[-1].set_xticks(ticks, [f"{view.moment(tick):%H:%M}" for tick in ticks])
            column[-1].set_xlim(start_s, end_s)
        for name, axes in zip(rows, grid[:, 0], strict=True):
            axes.set_ylabel(word("roles", name), rotation=0, ha="right", va="center")
        file = io.BytesIO()
        figure.savefig(file, format="svg", metadata={"Date": None, "Creator": None})
    return file.getvalue()
