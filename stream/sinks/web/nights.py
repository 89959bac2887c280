"""Stored nights over HTTP: reading them, listing them, and adding notes and edits."""

import asyncio
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple
from urllib.parse import quote

import msgspec
import numpy as np
from aiohttp import web

from replay.errors import InputError
from stream.core.models import ModelSet
from stream.sinks.files import file_stem
from stream.sinks.report import exports, figures
from stream.sinks.report.child import ReportError, render_in_child
from stream.sinks.report.settings import ReportSettings
from stream.sinks.review.edits import checked_edit
from stream.sinks.review.history import FIGURES, night_row
from stream.sinks.review.labels import labels_zip
from stream.sinks.review.oxygen import as_drawn
from stream.sinks.review.view import OVERVIEW, NightView, envelope
from stream.sinks.store.archive import Archive, StoredNight, Trace, nights_by_arrival
from stream.sinks.store.traces import TraceRow
from stream.sinks.web import display
from stream.sinks.web.answers import Json, bed_of, json_response, whole_number
from stream.sinks.web.traces import joined, trace_json

#: The routes about one night, as (method, name).
NIGHT_ROUTES = (
    *(("GET", name) for name in ("night", "signals", "report", "events.csv", "events.edf", "labels.zip")),
    ("POST", "note"),
    ("POST", "edits"),
    ("DELETE", "edits"),
)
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
    method: str
    route: str
    query: Mapping[str, str]
    body: bytes
    #: The last seconds of the night, which the archive may not have yet.
    unsaved: Sequence[TraceRow]


class History:
    """Answers from the archives that `archives()` lists at the moment. `models` draws reports' heat maps."""

    def __init__(
        self, archives: Callable[[], list[Archive]], models: ModelSet, settings: ReportSettings
    ) -> None:
        self._archives = archives
        self._models = models
        self._settings = settings
        # Threads of its own, so that a queue of viewers never holds up inference or storage.
        self._reader = ThreadPoolExecutor(1, "http")
        self._reporter = ThreadPoolExecutor(1, "http-report")

    def close(self) -> None:
        for thread in (self._reader, self._reporter):
            thread.shutdown(wait=False, cancel_futures=True)

    def read(self, work: Callable[..., Any], *arguments: Any) -> asyncio.Future[Any]:
        return asyncio.get_running_loop().run_in_executor(self._reader, work, *arguments)

    async def serve_beds(self, _request: web.Request) -> web.Response:
        def beds() -> web.Response:
            starts: dict[str, list[float]] = {}
            for _, night in nights_by_arrival(self._archives()):
                starts.setdefault(night.bed, []).append(night.start)
            newest_first = sorted(starts.items(), key=lambda pair: -max(pair[1]))
            return json_response(
                [{"bed": bed, "nights": len(each), "latest_start": max(each)} for bed, each in newest_first]
            )

        return await _in_thread(self._reader, beds)

    async def serve_nights(self, request: web.Request) -> web.Response:
        bed = request.query.get("bed") or None

        def nights() -> web.Response:
            return json_response([_row(*pair) for pair in nights_by_arrival(self._archives(), bed)])

        # Every night of every bed can take as long as a report.
        return await _in_thread(self._reader if bed else self._reporter, nights)

    async def serve_night(
        self, request: web.Request, night: str | None, unsaved: Sequence[TraceRow]
    ) -> web.Response:
        """Answer any of `NIGHT_ROUTES`. Without `night`, it is about the bed's latest."""
        bed, route = bed_of(request), request.path.removeprefix("/api/")
        question = Question(request.method, route, request.query, await request.read(), unsaved)
        thread = self._reporter if route in ("report", "labels.zip") else self._reader
        return await _in_thread(thread, lambda: self._answer(question, *self._find(bed, night)))

    def _find(self, bed: str, night: str | None) -> tuple[Archive, StoredNight]:
        found = nights_by_arrival(self._archives(), bed, blank=night is not None)
        if not (found := [pair for pair in found if night in (None, pair[1].id)]):
            raise web.HTTPNotFound(text="No such night is stored for this bed.")
        return found[-1]

    def _answer(self, question: Question, archive: Archive, stored: StoredNight) -> web.Response:
        method, route, query, body, unsaved = question
        bed, night, zone = stored.bed, stored.id, self._settings.zone()
        if route == "signals":
            stretch = _stretch(query)
            signals = joined(archive.signals(bed, night, *stretch), unsaved, *stretch)
            return json_response({"traces": {name: trace_json(*trace) for name, trace in signals.items()}})
        if route == "report":
            page = render_in_child(archive, bed, night, self._models, self._settings.timezone)
            headers = {"Content-Type": "text/html; charset=utf-8", "Content-Security-Policy": REPORT_POLICY}
            return web.Response(body=page, headers=headers)
        if route in EXPORTS:
            export, content_type = EXPORTS[route]
            return _download(stored, route, content_type, export(archive, bed, night, zone))
        if route == "note":
            archive.set_note(bed, night, text := _note(body))
            return json_response({"bed": bed, "night": night, "note": text})
        if method == "DELETE":
            if not archive.undo_edit(bed, night, whole_number(query, "id", 1, 2**62)):
                raise web.HTTPConflict(text="There is no such edit to undo.")
            return json_response({"bed": bed, "night": night})
        view = NightView(archive, bed, night, zone)
        if route == "night":
            return json_response(_night(view, unsaved))
        try:
            if route == "labels.zip":
                return _download(stored, route, "application/zip", labels_zip(view))
            edit = checked_edit(view, _decoded(body))
        except InputError as error:
            raise web.HTTPBadRequest(text=_sentence(error)) from error
        return json_response({"bed": bed, "night": night, "id": archive.add_edit(bed, night, edit)})


async def _in_thread(thread: ThreadPoolExecutor, work: Callable[[], web.Response]) -> web.Response:
    try:
        return await asyncio.get_running_loop().run_in_executor(thread, work)
    except (InputError, ReportError) as error:
        raise web.HTTPServiceUnavailable(text=f"The stored nights cannot be used: {error}") from error


def _row(archive: Archive, night: StoredNight) -> Json:
    try:
        return night_row(archive, night)
    except InputError as error:  # One damaged night must not hide the rest.
        about = {"bed": night.bed, "night": night.id, "start": night.start, "state": "damaged"}
        return about | dict.fromkeys(FIGURES) | {"ahi_note": str(error)}


def _night(view: NightView, unsaved: Sequence[TraceRow]) -> Json:
    night, indexes, events = view.night, view.records("index"), view.events()
    signals, counted = joined(view.signals(), unsaved, 0, MAX_NIGHT_S), {event["id"] for event in events}
    if night.ended and (spo2 := signals.get("spo2")):  # The chart agrees with the night's lowest SpO2.
        signals["spo2"] = spo2._replace(values=as_drawn(spo2.values, view.automatic_index.get("spo2_nadir")))
    return {
        "bed": night.bed,
        "night": night.id,
        **{name: getattr(night, name) for name in ("start", "duration_s", "ended", "profile", "simulated")},
        "index": view.index or None,
        "automatic_index": view.automatic_index or None,
        "note": view.archive.note(night.bed, night.id),
        "edits": view.edits,
        "trend": {name: [index.get(name) for index in indexes] for name in TREND_FIELDS},
        "events": events,
        "left_out_events": [event for event in view.all_events() if event["id"] not in counted],
        "alerts": [display.with_priority(alert) for alert in view.records("alert")],
        "epochs": view.epochs(),
        "overview": {name: _overview(trace) for name, trace in signals.items() if name in OVERVIEW},
        "display": display.of_index(view.index)
        | {"headline": display.headline(view.index), "others": figures.other_outputs(view.newest_windows())},
    }


def _overview(trace: Trace) -> Json:
    if len(trace.values) <= 2 * OVERVIEW_POINTS:
        return trace_json(*trace)
    step_s, low, high = envelope(trace, OVERVIEW_POINTS)
    return trace_json(trace.start_s, 2 / step_s, np.column_stack([low, high]).ravel())


def _download(night: StoredNight, name: str, content_type: str, content: bytes) -> web.Response:
    disposition = f"attachment; filename*=UTF-8''{quote(file_stem(night.bed, night.id))}-{name}"
    headers = {"Content-Type": content_type, "Content-Disposition": disposition}
    return web.Response(body=content, headers=headers)


def _stretch(query: Mapping[str, str]) -> tuple[int, int]:
    start_s, end_s = (whole_number(query, name, 0, MAX_NIGHT_S) for name in ("start_s", "end_s"))
    if start_s is None or end_s is None or not start_s < end_s <= start_s + MAX_SIGNALS_S:
        raise web.HTTPBadRequest(
            text=f"Give start_s and end_s in whole seconds, at most {MAX_SIGNALS_S} apart."
        )
    return start_s, end_s


def _decoded(body: bytes) -> Json:
    try:
        return msgspec.json.decode(body, type=Json)
    except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
        raise web.HTTPBadRequest(text="Send one JSON object, in UTF-8, as the body.") from error


def _note(body: bytes) -> str:
    text = _decoded(body).get("text")
    if not isinstance(text, str) or len(text) > display.NOTE_LENGTH:
        raise web.HTTPBadRequest(text=f'Send {{"text": "..."}} of at most {display.NOTE_LENGTH} characters.')
    # One line, so that a note can neither break a table nor steer a terminal that lists it.
    return " ".join(text.translate(dict.fromkeys([*range(0x20), *range(0x7F, 0xA0)], " ")).split())


def _sentence(error: InputError) -> str:
    return str(error)[:1].upper() + str(error)[1:]
