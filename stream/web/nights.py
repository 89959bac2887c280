"""Answers about one night, read from the archive. Everything here blocks, so it runs in a thread."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING
from urllib.parse import quote

import numpy as np
from aiohttp import web

from stream.web.site import Json, json_response
from stream.web.traces import trace_json

if TYPE_CHECKING:
    from stream.engine import Engine
    from stream.store.archive import Archive, StoredNight

MAX_SIGNALS_S = 3600
OVERVIEW_POINTS = 1200
TREND_FIELDS = ("decided_at", "ahi", "ahi_low", "ahi_high", "hourly_rate")
#: The report is one file with its styles inside, so it needs a policy of its own. It has no scripts.
REPORT_POLICY = "default-src 'none'; style-src 'unsafe-inline'; img-src data:; frame-ancestors 'none'"


def answer(route: str, bed: str, query: Mapping[str, str], archive: Archive, engine: Engine) -> web.Response:
    nights = [night for night in archive.nights(bed) if query.get("night", night.id) == night.id]
    if not nights:
        raise web.HTTPNotFound(text="No such night is stored for this bed.")
    night = max(nights, key=lambda night: night.start)
    if route == "night":
        return json_response(_night(archive, night))
    if route == "signals":
        return json_response(_signals(archive, night, query))

    from stream.report import exports, files, page

    if route == "report":
        text = page.render_report(archive, bed, night.id, engine.models)
        return web.Response(
            text=text, content_type="text/html", headers={"Content-Security-Policy": REPORT_POLICY}
        )
    if route == "events.csv":
        body, content_type = exports.events_csv(archive, bed, night.id), "text/csv; charset=utf-8"
    else:
        body, content_type = exports.events_edf(archive, bed, night.id), "application/octet-stream"
    disposition = f"attachment; filename*=UTF-8''{quote(f'{files.file_stem(bed, night.id)}.{route}')}"
    return web.Response(body=body, headers={"Content-Type": content_type, "Content-Disposition": disposition})


def _night(archive: Archive, night: StoredNight) -> Json:
    records: dict[str, list[Json]] = {kind: [] for kind in ("event", "epoch", "window", "alert", "index")}
    for record in archive.records(night.bed, night.id, tuple(records)):
        records[record["type"]].append(record)
    epochs: dict[str, list[tuple[float, float | None]]] = {}
    for epoch in records["epoch"]:
        p = epoch["p_apneic"]
        epochs.setdefault(epoch["model"], []).append((epoch["onset"], None if p is None else round(p, 3)))
    signals = archive.signals(night.bed, night.id)
    return {
        "bed": night.bed,
        "night": night.id,
        "start": night.start,
        "duration_s": night.duration_s,
        "ended": bool(night.ended),
        "index": records["index"][-1] if records["index"] else None,
        "trend": {name: [index.get(name) for index in records["index"]] for name in TREND_FIELDS},
        "events": records["event"],
        "alerts": records["alert"],
        "epochs": epochs,
        "windows": {window["model"]: window for window in records["window"]},
        "overview": {
            name: _envelope(*signals[name]) for name in ("spo2", "pulse", "heart_rate") if name in signals
        },
    }


def _envelope(start_s: float, rate_hz: float, values: np.ndarray) -> Json:
    """The lowest and highest sample of each step in turn, so that no dip is lost from a whole night."""
    step = math.ceil(len(values) / OVERVIEW_POINTS)
    if step <= 2:
        return trace_json(start_s, rate_hz, values)
    edges = np.arange(0, len(values), step)
    pairs = np.column_stack([np.fmin.reduceat(values, edges), np.fmax.reduceat(values, edges)])
    return trace_json(start_s, 2 * rate_hz / step, pairs.ravel())


def _signals(archive: Archive, night: StoredNight, query: Mapping[str, str]) -> Json:
    try:
        start_s, end_s = int(query["start_s"]), int(query["end_s"])
    except (KeyError, ValueError):
        start_s = end_s = 0
    if not 0 <= start_s < end_s <= min(start_s + MAX_SIGNALS_S, 2**31):
        raise web.HTTPBadRequest(
            text=f"Give start_s and end_s in whole seconds, at most {MAX_SIGNALS_S} apart."
        )
    signals = archive.signals(night.bed, night.id, start_s, end_s)
    return {"traces": {name: trace_json(*trace) for name, trace in signals.items()}}
