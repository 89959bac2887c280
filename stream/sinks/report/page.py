"""The night report: one HTML file that needs nothing else and prints on one sheet."""

from __future__ import annotations

import base64
from bisect import bisect_right
from collections import Counter
from collections.abc import Sequence
from datetime import tzinfo
from importlib.metadata import version
from typing import TYPE_CHECKING, Any

import jinja2
import numpy as np

from stream.core.events import RESPIRATORY_KINDS
from stream.core.messages import Record
from stream.core.models import Card, ModelSet, read_card
from stream.core.severity import SEVERITIES, THRESHOLDS
from stream.core.words import DISCLAIMER, word
from stream.explain import heat_map
from stream.sinks.report import figures
from stream.sinks.report.chart import night_svg
from stream.sinks.review.view import NightView

if TYPE_CHECKING:
    from stream.sinks.store.archive import Archive

#: With less usable signal than this, the report warns that the night may not be typical.
SHORT_NIGHT_H = 4.0
LONGEST_EVENTS = 5

_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader("stream.sinks.report", "templates"),
    autoescape=True,
    trim_blocks=True,
    lstrip_blocks=True,
)
_TEMPLATES.filters.update(
    number=figures.number, percent=figures.percent, span=figures.span, event_name=figures.event_name
)


def render_report(
    archive: Archive, bed: str, night_id: str, models: ModelSet | None = None, zone: tzinfo | None = None
) -> str:
    """`models` draws the heat map; by default the shipped ones."""
    view, models = NightView(archive, bed, night_id, zone), models or ModelSet()
    index, events, signals = view.index, view.events(), view.signals()
    alerts = _episodes(view.records("alert"), view.night.duration_s)
    beats = archive.beats(bed, night_id)
    spo2 = signals["spo2"].values if "spo2" in signals else None
    heat = heat_map(spo2, beats if len(beats) else None, models)
    svg = night_svg(view, events, alerts, signals, heat.weights if heat else None)
    breathing = [event for event in events if event["kind"] in RESPIRATORY_KINDS]
    return _TEMPLATES.get_template("report.html").render(
        night=view.night,
        index=index,
        moment=view.moment,
        word=word,
        disclaimer=DISCLAIMER,
        short=index.get("ahi") is not None and index["valid_hours"] < SHORT_NIGHT_H,
        short_night_h=SHORT_NIGHT_H,
        warnings=figures.warnings(index),
        scale=_scale(index, view.night.profile),
        chart=base64.b64encode(svg).decode() if svg else None,
        heat=heat,
        figures=figures.night_figures(index),
        methods=figures.methods(index),
        others=figures.other_outputs(view.newest_windows()),
        withheld=figures.withheld(index),
        causes=Counter(event["cause"] for event in breathing if event.get("cause")).most_common(),
        events=events,
        longest=sorted(breathing or events, key=lambda event: -event["duration"])[:LONGEST_EVENTS],
        alerts=alerts,
        cards=_cards(index, models),
        version=version("apneastream"),
    )


def _cards(index: Record, models: ModelSet) -> list[Card]:
    """The cards of the models that scored the night, as far as those versions are still installed."""
    used = index.get("models") or {}
    cards = {name: read_card(path) for name in used if (path := models.find(f"{name}.json"))}
    return [card for name, card in cards.items() if card.version == used[name]]


def _episodes(alerts: Sequence[Record], end_s: float) -> list[Record]:
    """Each firing record, with the second `until` which it stood and whether it was `resolved`."""
    episodes, standing = [], {}
    for alert in alerts:
        if alert["state"] == "firing":
            standing[alert["name"]] = alert | {"until": end_s, "resolved": False}
            episodes.append(standing[alert["name"]])
        elif alert["name"] in standing:
            standing.pop(alert["name"]).update(until=alert["decided_at"], resolved=True)
    return episodes


def _scale(index: Record, profile: str) -> dict[str, Any] | None:
    """Where the AHI and its interval lie on a bar of four equally wide severities, in percent."""
    if index.get("ahi") is None:
        return None
    limits = index.get("severity_per_h") or THRESHOLDS[profile]
    if SEVERITIES[bisect_right(limits, index["ahi"])] != index["severity"]:
        return None  # Scored under other limits than these.
    edges = [0, *limits, max(2 * limits[-1], 1.1 * (index.get("ahi_high") or index["ahi"]))]
    places = {
        name: round(float(np.interp(index[name], edges, [0, 25, 50, 75, 100])), 1)
        for name in ("ahi", "ahi_low", "ahi_high")
        if index.get(name) is not None
    }
    ranges = [f"below {limits[0]:g}", *(f"from {limit:g}" for limit in limits)]
    return places | {"bands": list(zip(SEVERITIES, ranges, strict=True))}
