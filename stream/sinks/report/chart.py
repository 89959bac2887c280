"""The report's picture of the night: lanes over one clock, legible in black and white."""

from __future__ import annotations

import io
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from stream.core.frame import EPOCH_S
from stream.core.messages import Record
from stream.core.words import WORDS, word
from stream.sinks.review.view import NightView, envelope

if TYPE_CHECKING:
    from stream.sinks.store.archive import Trace

WIDTH_IN, LEFT_IN, RIGHT_IN, GAP_IN, AXIS_IN = 7.4, 1.25, 0.15, 0.1, 0.2
POINTS = 900
INK, GREY, BLUE, RED, GREEN, VIOLET = "#1d232b", "#d5d9df", "#1f6485", "#b0432e", "#3f7a46", "#5d4b99"
TICKS_S = (60, 300, 600, 900, 1800, 3600, 7200, 14400, 43200, 86400)
STYLE = {"font.size": 7, "text.color": INK, "axes.edgecolor": GREY, "svg.hashsalt": "apneastream"}


class Lane(NamedTuple):
    label: str
    height_in: float
    draw: Callable[[Axes], None]


def night_svg(
    view: NightView,
    events: Sequence[Record],
    alerts: Sequence[Record],
    signals: dict[str, Trace],
    heat: np.ndarray | None,
) -> bytes | None:
    """None if the night has nothing to draw."""
    lanes = []
    indexes = view.records("index")
    if any(index.get("hourly_rate") is not None for index in indexes):
        lanes.append(Lane("Events per hour\n(last 60 min)", 0.55, partial(_rate, indexes=indexes)))
    marks = {f"{name}s": _spans(events, kind) for kind, name in WORDS["kinds"].items()}
    marks["Alerts"] = [(a["decided_at"], a["until"] - a["decided_at"]) for a in alerts]
    for (label, spans), colour in zip(marks.items(), (RED, RED, BLUE, INK), strict=True):
        if spans:
            lanes.append(Lane(label, 0.08, partial(_marks, spans=spans, colour=colour)))
    if "spo2" in signals:
        lanes.append(Lane("SpO2, %", 0.75, partial(_spo2, trace=signals["spo2"])))
    if heart := next((name for name in ("pulse", "heart_rate") if name in signals), None):
        label = f"{word('roles', heart)}\nper minute"
        lanes.append(Lane(label, 0.4, partial(_pulse, trace=signals[heart])))
    epochs = view.epochs()
    if model := next((name for name in WORDS["methods"] if name in epochs), None):
        label = f"Chance of event\n({word('sources', model)})"
        lanes.append(Lane(label, 0.28, partial(_chances, epochs=epochs[model])))
    if heat is not None:
        lanes.append(Lane("Heat map", 0.16, partial(_heat, weights=heat)))
    return _stack(view, lanes) if lanes else None


def _stack(view: NightView, lanes: list[Lane]) -> bytes:
    length_s = max(view.night.duration_s, 60)
    step_s = next((s for s in TICKS_S if length_s / s <= 12), math.ceil(length_s / 12 / 86400) * 86400)
    start = view.moment()
    since_midnight_s = start.hour * 3600 + start.minute * 60 + start.second
    ticks = np.arange(-since_midnight_s % step_s, length_s + 1, step_s)
    height_in = sum(lane.height_in + GAP_IN for lane in lanes) + AXIS_IN
    with rc_context(STYLE):  # type: ignore[arg-type]
        figure = Figure((WIDTH_IN, height_in))
        bottom_in = height_in
        for lane in lanes:
            bottom_in -= GAP_IN + lane.height_in
            width = (WIDTH_IN - LEFT_IN - RIGHT_IN) / WIDTH_IN
            axes = figure.add_axes(
                (LEFT_IN / WIDTH_IN, bottom_in / height_in, width, lane.height_in / height_in)
            )
            figure.text(0, (bottom_in + lane.height_in / 2) / height_in, lane.label, va="center")
            axes.set_yticks([])
            lane.draw(axes)
            axes.set_xticks(ticks, [f"{view.moment(float(tick)):%H:%M}" for tick in ticks])
            axes.set_xlim(0, length_s)
            axes.tick_params(length=0, labelsize=6.5, labelbottom=lane is lanes[-1])
            axes.grid(axis="x", color=GREY, linewidth=0.4)
            axes.set_axisbelow(True)
            axes.spines[["top", "right", "left"]].set_visible(False)
        file = io.BytesIO()
        figure.savefig(file, format="svg", dpi=150, metadata={"Date": None, "Creator": None})
    return file.getvalue()


def _spans(events: Sequence[Record], kind: str) -> list[tuple[float, float]]:
    return [(event["onset"], event["duration"]) for event in events if event["kind"] == kind]


def _rate(axes: Axes, indexes: Sequence[Record]) -> None:
    times = [index["decided_at"] for index in indexes]
    rates = np.array([index.get("hourly_rate") for index in indexes], float)
    axes.fill_between(times, rates, color=RED, alpha=0.12, linewidth=0)
    axes.plot(times, rates, color=RED, linewidth=1)
    # The axis starts below zero, so that a rate of 0 is a line and an unknown one is none.
    top = 10 * math.ceil(max(np.nanmax(rates) * 1.05, 30) / 10)
    axes.set(ylim=(-top / 25, top), yticks=[0, top // 2, top])


def _marks(axes: Axes, spans: list[tuple[float, float]], colour: str) -> None:
    axes.broken_barh(spans, (0, 1), color=colour, linewidth=0.15)
    axes.set_ylim(0, 1)
    axes.spines["bottom"].set_visible(False)


def _trace(axes: Axes, trace: Trace, colour: str) -> None:
    step_s, low, high = envelope(trace, POINTS)
    times = trace.start_s + step_s * (np.arange(len(low)) + 0.5)
    axes.fill_between(times, low, high, color=colour, linewidth=0.5)


def _pulse(axes: Axes, trace: Trace) -> None:
    _trace(axes, trace, GREEN)
    # Artefacts run off the lane, or they would flatten the rest of the night.
    low, high = np.nanpercentile(trace.values, [1, 97])
    axes.set_ylim(max(low - 10, 0), high + 25)
    axes.yaxis.set_major_locator(MaxNLocator(3, integer=True))


def _spo2(axes: Axes, trace: Trace) -> None:
    _trace(axes, trace, BLUE)
    floor = 10 * math.floor(np.nanmin(trace.values, initial=80) / 10)
    axes.axhline(90, color=INK, linewidth=0.5, linestyle=(0, (4, 3)))
    axes.set(ylim=(floor, 101), yticks=range(floor, 101, 10))


def _chances(axes: Axes, epochs: list[tuple[float, float | None]]) -> None:
    rows = np.array(epochs, float)
    slots = (rows[:, 0] // EPOCH_S).astype(int)
    chances = np.full(slots.max() + 1, np.nan)
    chances[slots] = rows[:, 1]
    edges = np.arange(len(chances) + 1) * EPOCH_S
    axes.fill_between(np.repeat(edges, 2)[1:-1], np.repeat(chances, 2), color=VIOLET, linewidth=0.2)
    axes.set_ylim(0, 1)
    axes.set_yticks([0, 1], ["0", "100%"])


def _heat(axes: Axes, weights: np.ndarray) -> None:
    strongest = np.fmax.reduceat(weights, np.arange(0, len(weights), math.ceil(len(weights) / POINTS)))
    extent = (0, len(weights), 0, 1)
    axes.imshow(
        strongest[None], "YlOrBr", aspect="auto", interpolation="nearest", vmin=0, vmax=1, extent=extent
    )
