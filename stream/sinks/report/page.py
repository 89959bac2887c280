"""The night report: one HTML file that needs nothing else. The first sheet is the sleeper's."""

from __future__ import annotations

import base64
import math
from bisect import bisect_right
from collections.abc import Sequence
from datetime import tzinfo
from importlib.metadata import version
from typing import TYPE_CHECKING, Any

import jinja2
import numpy as np

from stream.core.index_words import RING_COUNT, ahi_against_odi, rule_words
from stream.core.messages import Record
from stream.core.models import Card, ModelSet, read_card
from stream.core.severity import SEVERITIES, THRESHOLDS, severity_words
from stream.core.words import DISCLAIMER, word
from stream.explain.explanation import Signals, heat_map
from stream.sinks.report import clinical, figures
from stream.sinks.report.chart import models_svg, night_svg
from stream.sinks.report.samples import choose, samples_svg
from stream.sinks.review.edits import lights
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
    index, events = view.index, view.events()
    alerts = _episodes(view.records("alert"), view.night.duration_s)
    beats = archive.beats(bed, night_id)
    heat = heat_map(Signals(view.spo2, beats, view.by_second("pulse")), models, index.get("ahi_source"))
    dark = lights(view.edits)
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
        severity=severity_words(index),
        rule=rule_words(index),
        against_odi=ahi_against_odi(index),
        ring_count=RING_COUNT,
        note=archive.note(bed, night_id),
        chart=_embedded(night_svg(view, alerts)),
        models_chart=_embedded(models_svg(view, heat.weights if heat else None)),
        samples=_embedded(samples_svg(view, choose(view))),
        heat=heat,
        mean_spo2=clinical.mean_spo2(view),
        minutes_low=clinical.minutes_below(view, 90),
        breathing=clinical.breathing(view),
        oxygen=clinical.oxygen(view),
        pulse=clinical.pulse(view),
        recording=clinical.recording(view, (dark.off or 0, min(dark.on or math.inf, view.night.duration_s))),
        methods=figures.methods(index),
        others=figures.other_outputs(view.newest_windows()),
        withheld=figures.withheld(index),
        has_causes=any(event.get("cause") for event in events),
        events=events,
        longest=clinical.main_events(view)[::-1][:LONGEST_EVENTS],
        alerts=alerts,
        cards=_cards(index, models),
        version=version("apneastream"),
    )


def _embedded(svg: bytes | None) -> str | None:
    return f"data:image/svg+xml;base64,{base64.b64encode(svg).decode()}" if svg else None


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
    ends = [bisect_right(limits, index[name]) for name in places]
    within = [min(ends) <= band <= max(ends) and len(ends) > 1 for band in range(len(SEVERITIES))]
    return places | {"bands": list(zip(SEVERITIES, ranges, within, strict=True))}
