"""Answers about one night, read from the archive. Everything here blocks, so it runs in a thread."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple
from urllib.parse import quote

import numpy as np
from aiohttp import web

from replay.errors import InputError
from stream.sinks.files import file_stem
from stream.sinks.report import exports, figures
from stream.sinks.report.child import ReportError, render_in_child
from stream.sinks.report.stored import OVERVIEW, NightView, envelope
from stream.sinks.store.archive import Archive, Trace
from stream.sinks.web.site import Json, json_response
from stream.sinks.web.traces import joined, trace_json

if TYPE_CHECKING:
    from stream.engine.engine import Engine

MAX_SIGNALS_S = 3600
MAX_NIGHT_S = 2**31
OVERVIEW_POINTS = 1200
TREND_FIELDS = ("decided_at", "ahi", "ahi_low", "ahi_high", "hourly_rate")
#: The report is one file with its styles inside, so it needs a policy of its own. It has no scripts.
REPORT_POLICY = "default-src 'none'; style-src 'unsafe-inline'; img-src data:; frame-ancestors 'none'"
EXPORTS = {
    "events.csv": (exports.events_csv, "text/csv; charset=utf-8"),
    "events.edf": (exports.events_edf, "application/octet-stream"),
}


class Question(NamedTuple):
    route: str
    bed: str
    #: None for the bed's latest.
    night: str | None
    query: Mapping[str, str]
    #: The last minutes of that night, if they are still in memory.
    newest: dict[str, Trace]


def answer(question: Question, archive: Archive, engine: Engine) -> web.Response:
    try:
        nights = [night.id for night in archive.nights(question.bed) if question.night in (None, night.id)]
        if not nights:
            raise web.HTTPNotFound(text="No such night is stored for this bed.")
        return _answer(question, nights[-1], archive, engine)
    except (InputError, ReportError) as error:
        raise web.HTTPServiceUnavailable(text=f"The night cannot be read: {error}") from error


def _answer(question: Question, night: str, archive: Archive, engine: Engine) -> web.Response:
    route, bed, _, query, newest = question
    if route == "night":
        return json_response(_night(NightView(archive, bed, night), newest))
    if route == "signals":
        stretch = _stretch(query)
        signals = joined(archive.signals(bed, night, *stretch), newest, *stretch)
        return json_response({"traces": {name: trace_json(*trace) for name, trace in signals.items()}})
    settings = engine.config.section("report")
    if route == "report":
        page = render_in_child(archive, bed, night, engine.models, settings.timezone)
        headers = {"Content-Type": "text/html; charset=utf-8", "Content-Security-Policy": REPORT_POLICY}
        return web.Response(body=page, headers=headers)
    export, content_type = EXPORTS[route]
    disposition = f"attachment; filename*=UTF-8''{quote(file_stem(bed, night))}-{route}"
    headers = {"Content-Type": content_type, "Content-Disposition": disposition}
    return web.Response(body=export(archive, bed, night, settings.zone()), headers=headers)


def _night(view: NightView, newest: dict[str, Trace]) -> Json:
    night, indexes = view.night, view.records("index")
    signals = joined(view.signals(), newest, 0, MAX_NIGHT_S)
    return {
        "bed": night.bed,
        "night": night.id,
        "start": night.start,
        "duration_s": night.duration_s,
        "ended": night.ended,
        "index": view.index or None,
        "trend": {name: [index.get(name) for index in indexes] for name in TREND_FIELDS},
        "events": view.events(),
        "alerts": view.records("alert"),
        "epochs": view.epochs(),
        "overview": {name: _overview(trace) for name, trace in signals.items() if name in OVERVIEW},
        "display": {"others": figures.other_outputs(view.newest_windows())},
    }


def _overview(trace: Trace) -> Json:
    if len(trace.values) <= 2 * OVERVIEW_POINTS:
        return trace_json(*trace)
    step_s, low, high = envelope(trace, OVERVIEW_POINTS)
    return trace_json(trace.start_s, 2 / step_s, np.column_stack([low, high]).ravel())


def _stretch(query: Mapping[str, str]) -> tuple[int, int]:
    try:
        start_s, end_s = int(query["start_s"]), int(query["end_s"])
    except (KeyError, ValueError):
        start_s = end_s = 0
    if not 0 <= start_s < end_s <= min(start_s + MAX_SIGNALS_S, MAX_NIGHT_S):
        raise web.HTTPBadRequest(
            text=f"Give start_s and end_s in whole seconds, at most {MAX_SIGNALS_S} apart."
        )
    return start_s, end_s
