"""The picture of an explanation: the whole night, and close-ups of the stretches that mattered most."""

import io
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LinearSegmentedColormap, Normalize
from matplotlib.figure import Figure

from stream.explain.explanation import OPERATORS, Explanation, Signals
from stream.explain.masking import ranked_stretches
from stream.explain.night import Clock

CLOSE_UPS = 3
CLOSE_UP_S = 480
_INK = "#1d232b"
_UNREAD = "#dddddd"
_HEAT = LinearSegmentedColormap.from_list("heat", ["#4f97cf", "white", "#f0702c"]).with_extremes(bad=_UNREAD)
# Bed names are text, whatever dollar signs they hold.
_STYLE: Any = {"font.size": 8, "text.parse_math": False, "axes.edgecolor": "#999999"}
_TICKS_S = (120, 300, 600, 1800, 3600, 7200, 21600, 86400)
_NIGHT_COLUMNS = 1500


class _Trace(NamedTuple):
    label: str
    times_s: np.ndarray
    values: np.ndarray
    #: The percentage of values at either extreme that may fall off the axis.
    outliers: float


def _traces(name: str, signals: Signals) -> list[_Trace]:
    """The signals that the model read."""
    roles = {role for group in OPERATORS[name].needs for role in group}
    traces = []
    if "spo2" in roles and signals.spo2 is not None:
        traces.append(_Trace("SpO2 (%)", np.arange(len(signals.spo2)) + 0.5, signals.spo2, 0))
    if "rr" in roles and signals.beats is not None:
        traces.append(_Trace("Heart rate (/min)", signals.beats[:, 0], 60 / signals.beats[:, 1], 0.3))
    if "pulse" in roles and signals.pulse is not None:
        traces.append(_Trace("Pulse (/min)", np.arange(len(signals.pulse)) + 0.5, signals.pulse, 0.3))
    return traces


def _draw_trace(axes: Axes, trace: _Trace, weights: np.ndarray, start: int, end: int) -> None:
    inside = (trace.times_s >= start) & (trace.times_s <= end)
    axes.plot(
        trace.times_s[inside], trace.values[inside], color=_INK, linewidth=0.3 + 300 / max(end - start, 480)
    )
    low, high = np.nanpercentile(trace.values, [trace.outliers, 100 - trace.outliers])
    margin = max((high - low) * 0.08, 2)
    step = -((start - end) // _NIGHT_COLUMNS)
    shown = np.r_[weights[start:end], np.full((start - end) % step, np.nan)]
    columns = np.ma.masked_invalid(shown).reshape(-1, step).mean(axis=1)
    extent = (start, start + len(shown), low - margin, high + margin)
    axes.imshow(columns[None], _HEAT, aspect="auto", interpolation="nearest", vmin=-1, vmax=1, extent=extent)
    axes.set(xlim=(start, end), ylim=extent[2:])


def _time_axis(axes: Axes, clock: Clock) -> None:
    (since_s, until_s), start = axes.get_xlim(), clock(0)
    step_s = next((s for s in _TICKS_S if until_s - since_s <= 12 * s), _TICKS_S[-1])
    after_midnight_s = start.hour * 3600 + start.minute * 60 + start.second
    ticks = np.arange(since_s + -(since_s + after_midnight_s) % step_s, until_s, step_s)
    axes.set_xticks(ticks, [f"{clock(float(tick)):%H:%M}" for tick in ticks])


def _draw_output(axes: Axes, explanation: Explanation) -> None:
    records, duration_s = explanation.records, len(explanation.shares)
    field, label, least_top = (
        ("ahi", "Events per hour", 10) if "ahi" in records[0] else ("p_apneic", "Chance of event", 1)
    )
    values = np.array([record[field] for record in records], float)
    edges = [*(record["onset"] for record in records), records[-1]["onset"] + records[-1]["duration"]]
    axes.stairs(values, edges, fill=True, color="#6b7785")
    # Left blank, a span without an output would look like one with an output of 0.
    unknown = np.r_[True, np.isnan(values), True]
    axes.stairs(
        unknown,
        [0, *edges, max(duration_s, edges[-1])],
        fill=True,
        color=_UNREAD,
        transform=axes.get_xaxis_transform(),
    )
    axes.set(xlim=(0, duration_s), ylim=(0, 1.05 * max(np.nanmax(values), least_top)), ylabel=label)


def _close_ups(shares: np.ndarray) -> list[int]:
    """Where each begins: around the top stretches, as long as they do not overlap."""
    starts: list[int] = []
    for onset in ranked_stretches(shares).tolist():
        start = min(max(onset - CLOSE_UP_S // 2, 0), len(shares) - CLOSE_UP_S)
        if len(starts) < CLOSE_UPS and all(abs(start - other) >= CLOSE_UP_S for other in starts):
            starts.append(start)
    return starts


def draw(
    title: str,
    explanation: Explanation,
    signals: Signals,
    notes: Sequence[str],
    clock: Clock,
    file_format: str,
) -> bytes:
    traces, weights = _traces(explanation.reading.name, signals), explanation.weights
    starts = _close_ups(explanation.shares)
    with rc_context(_STYLE):
        figure = Figure((12, 3.4 + 3 * len(traces)), layout="constrained")
        figure.suptitle(title, fontsize=12)
        figure.supxlabel("\n".join(notes), x=0.01, ha="left", fontsize=8)
        grid = figure.add_gridspec(
            1 + 2 * len(traces), len(starts), height_ratios=[0.6, *[1, 1] * len(traces)]
        )
        _draw_output(figure.add_subplot(grid[0, :]), explanation)
        for row, trace in enumerate(traces, 1):
            night = figure.add_subplot(grid[row, :], ylabel=trace.label)
            _draw_trace(night, trace, weights, 0, len(weights))
            for column, start in enumerate(starts):
                close = figure.add_subplot(
                    grid[row + len(traces), column], ylabel="" if column else trace.label
                )
                _draw_trace(close, trace, weights, start, start + CLOSE_UP_S)
                if row == 1:
                    close.set_title(f"Close-up {column + 1}", fontsize=8)
                    middle = start + CLOSE_UP_S / 2
                    night.text(
                        middle, 1.02, str(column + 1), ha="center", transform=night.get_xaxis_transform()
                    )
        for axes in figure.axes:
            _time_axis(axes, clock)
        night.set_xlabel("Grey: not read by the model.")
        signed = explanation.method != "grad-cam"
        bar = figure.colorbar(ScalarMappable(Normalize(-1, 1), _HEAT), ax=figure.axes, aspect=50, pad=0.01)
        bar.set_ticks(
            [-1, 0, 1], labels=["lowered", "no effect" if signed else "did not\nraise", "raised\nthe output"]
        )
        bar.ax.set_ylim(-1 if signed else 0, 1)
        picture = io.BytesIO()
        figure.savefig(picture, format=file_format, dpi=130)
    return picture.getvalue()
