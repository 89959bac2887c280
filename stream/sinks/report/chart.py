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

from stream.core.events import EVENT_KINDS, RESPIRATORY_KINDS
from stream.core.frame import EPOCH_S
from stream.core.messages import Record
from stream.core.methods import METHODS
from stream.core.words import word
from stream.sinks.review.oxygen import as_drawn
from stream.sinks.review.view import NightView, envelope

if TYPE_CHECKING:
    from stream.sinks.store.archive import Trace

WIDTH_IN, LEFT_IN, RIGHT_IN, GAP_IN, AXIS_IN = 7.4, 1.25, 0.15, 0.1, 0.2
POINTS = 900
INK, GREY, BLUE, RED, GREEN, VIOLET = "#1d232b", "#d5d9df", "#1f6485", "#b0432e", "#3f7a46", "#5d4b99"
TICKS_S = (60, 300, 600, 900, 1800, 3600, 7200, 14400, 43200, 86400)
STYLE = {
    "text.parse_math": False,
    "font.size": 7,
    "text.color": INK,
    "axes.edgecolor": GREY,
    "svg.hashsalt": "apneastream",
}


class Lane(NamedTuple):
    label: str
    height_in: float
    draw: Callable[[Axes], None]


def night_svg(view: NightView, alerts: Sequence[Record]) -> bytes | None:
    """None if the night has nothing to draw."""
    lanes, signals, events = [], view.signals(), view.events()
    indexes = view.records("index")
    if any(index.get("hourly_rate") is not None for index in indexes):
        label = "Events per hour\n(last 60 min" + (",\nbefore review)" if view.edits else ")")
        lanes.append(Lane(label, 0.6, partial(_rate, indexes=indexes)))
    for kind in dict.fromkeys([*EVENT_KINDS, *(event["kind"] for event in events)]):
        if spans := _spans(events, kind):
            draw = partial(_marks, spans=spans, colour=RED if kind in RESPIRATORY_KINDS else BLUE)
            lanes.append(Lane(f"{word('kinds', kind)}s", 0.1, draw))
    if alerts:
        spans = [(alert["decided_at"], alert["until"] - alert["decided_at"]) for alert in alerts]
        lanes.append(Lane("Alerts", 0.1, partial(_marks, spans=spans, colour=INK)))
    if "spo2" in signals:
        drawn = as_drawn(np.where(view.kept, view.spo2, np.nan), view.index.get("spo2_nadir"))
        trace = signals["spo2"]._replace(values=drawn)
        lanes.append(Lane("Oxygen\n(SpO2, %)", 1.0, partial(_spo2, trace=trace)))
    if heart := next((name for name in ("pulse", "heart_rate") if name in signals), None):
        label = f"{word('roles', heart)}\nper minute"
        lanes.append(Lane(label, 0.5, partial(_pulse, trace=signals[heart])))
    return _stack(view, lanes) if lanes else None


def models_svg(view: NightView, heat: np.ndarray | None) -> bytes | None:
    lanes, epochs = [], view.epochs()
    if model := next((name for name in (view.index.get("ahi_source"), *METHODS) if name in epochs), None):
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
    left_out = np.flatnonzero(np.diff(view.kept, prepend=True, append=True)).reshape(-1, 2)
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
            for since_s, until_s in left_out:
                axes.axvspan(
                    since_s, until_s, facecolor=GREY, edgecolor="white", alpha=0.6, hatch="////", lw=0
                )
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
