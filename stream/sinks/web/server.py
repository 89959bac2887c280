"""The HTTP server of one engine."""

from __future__ import annotations

import asyncio
import contextlib
import time
from collections.abc import Awaitable, Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TYPE_CHECKING, Any

import msgspec
from aiohttp import web

from replay.errors import InputError
from stream.core.alerts import ALERTS
from stream.core.messages import Night, Output, Record
from stream.sinks.base import Sink
from stream.sinks.prometheus import CONTENT_TYPE, Metrics
from stream.sinks.review.view import NightView
from stream.sinks.store.archive import Archive, Trace, find_archives
from stream.sinks.store.traces import TraceRow
from stream.sinks.web import display
from stream.sinks.web.acknowledgements import MAX_SNOOZE_S, Acknowledgement, shown
from stream.sinks.web.answers import Json, bed_of, json_response, whole_number
from stream.sinks.web.bed_view import BedView
from stream.sinks.web.board import Board
from stream.sinks.web.nights import History
from stream.sinks.web.settings import HttpSettings
from stream.sinks.web.site import Site
from stream.sinks.web.traces import joined, trace_json

if TYPE_CHECKING:
    from stream.engine.bed import Bed
    from stream.engine.engine import Engine

TIDY_EVERY_S = 1.0
CATCH_UP_BEDS = 5
LIVE_S = 300
#: A bed's page waits no longer than this for the archive, and then shows only what is in memory.
ARCHIVE_WITHIN_S = 1.0


class Web(Site, Sink):
    """Serves `/metrics`, `/healthz` and the dashboard: the present from memory, the past from the archive."""

    name = "http"

    def __init__(
        self,
        address: str,
        settings: HttpSettings | None,
        engine: Engine,
        metrics: Metrics,
        archive: Archive,
        end_night: Callable[[str], Awaitable[object]],
    ) -> None:
        def archives() -> list[Archive]:
            # A local folder may also hold what a cluster stored there. A worker's archive is not local.
            return find_archives(archive.folder) if type(archive) is Archive else [archive]

        config = engine.config
        history = History(archives, engine.models, config.section("report"))
        super().__init__(address, settings, engine.health, history)
        self.board = Board(self.settings, lambda n: config.for_bed(n.bed, n.profile).settings["alerts"])
        #: Gives the rows of a (bed, night) that the archive may not have yet.
        self.unsaved_traces: Callable[[str, str], Sequence[TraceRow]] = lambda _bed, _night: ()
        self._engine = engine
        self._metrics = metrics
        self._archive = archive
        self._end_night = end_night
        # Neither the live traces nor an acknowledgement waits while someone reads a whole night.
        self._tracer = ThreadPoolExecutor(1, "http-live")
        self._writer = ThreadPoolExecutor(1, "http-ack")
        self._upkeep: asyncio.Task[None] | None = None

    async def open(self) -> None:
        await super().open()
        try:
            stored = await self.history.read(self._archive.standing_acknowledgements)
            self.board.stored_acknowledgements = msgspec.convert(stored, _Stored)
        except (InputError, msgspec.ValidationError) as error:
            self.health.problem("http_archive", f"acknowledged alerts will sound again: {error}")
        self._upkeep = asyncio.create_task(self._keep_board())

    def resume(self, night: Night, records: Sequence[Record]) -> None:
        self.board.resume(night, records, time.monotonic())

    async def write(self, outputs: Sequence[Output]) -> None:
        self.board.write(outputs, time.monotonic(), self.health.gauges.get("lag_seconds", 0.0))

    async def close(self) -> None:
        if self._upkeep is not None:
            self._upkeep.cancel()
        await super().close()
        for thread in (self._tracer, self._writer):
            thread.shutdown(wait=False, cancel_futures=True)

    async def ward(self) -> Json:
        self._greet(self._engine.beds.values())
        return {"faults": self.health.faults, "beds": await self.board.rows(time.monotonic)}

    async def bed(self, name: str) -> Json | None:
        if (scored := self._engine.beds.get(name)) is not None:
            self._greet([scored])
        if (view := self.board.beds.get(name)) is None:
            return None
        traces, now = await self._live_traces(view), time.monotonic()
        recent, ecg = view.watch(now)
        details = display.of_bed(view.index, recent, {k: trace_json(*t) for k, t in (traces | ecg).items()})
        return view.row(now, self.settings.stale_after_s) | details | {"faults": self.health.faults}

    def _greet(self, beds: Iterable[Bed]) -> None:
        for bed in beds:
            self.board.greet(bed.night, not bed.awaited, time.monotonic())

    async def _live_traces(self, view: BedView) -> dict[str, Trace]:
        # In this order, a row that is stored meanwhile is in one or the other.
        night, stretch = view.night[:2], (max(view.end_s - LIVE_S, 0), view.end_s)
        unsaved, stored = self.unsaved_traces(*night), {}
        with contextlib.suppress(InputError, TimeoutError):  # The store reports a bad disk itself.
            async with asyncio.timeout(ARCHIVE_WITHIN_S):
                stored = await _run(self._tracer, self._archive.signals, *night, *stretch)
        # The board's SpO2 also has readings that come too seldom to be scored and stored.
        spo2 = view.spo2.trace()
        row = TraceRow(0, "spo2", int(spo2.start_s), view.spo2.end, spo2.values.astype("<f4").tobytes())
        return joined(stored, [*unsaved, row] if row.data else unsaved, *stretch)

    async def status(self) -> Json:
        loaded = dict(self._engine.models.loaded)
        self._greet(self._engine.beds.values())
        return {
            "faults": self.health.faults,
            "unseen": self.board.unseen(time.monotonic()),
            "beds": len(self._engine.beds),
            "provider": ", ".join(sorted({model.provider for model in loaded.values()})) or None,
            "models": {name: model.card.version for name, model in loaded.items()},
        }

    async def serve_metrics(self, request: web.Request) -> web.Response:
        return web.Response(body=await self._metrics.render(), headers={"Content-Type": CONTENT_TYPE})

    async def serve_night(self, request: web.Request) -> web.Response:
        bed, night = bed_of(request), request.query.get("night")
        view = self.board.beds.get(bed)
        if view is None or night not in (None, view.night.id):
            return await self.history.serve_night(request, night, ())
        night = view.night.id
        response = await self.history.serve_night(request, night, self.unsaved_traces(bed, night))
        if view.ended_at is not None and request.path in ("/api/edits", "/api/night"):
            with contextlib.suppress(InputError):  # The row of an ended night follows its review.
                view.index = await self.history.read(lambda: NightView(self._archive, bed, night).index)
        return response

    async def serve_end_night(self, request: web.Request) -> web.Response:
        view = self._view_of(request)
        # A page left open since yesterday must not end tonight's night.
        if view.ended_at is not None or request.query.get("night", view.night.id) != view.night.id:
            raise web.HTTPConflict(text="That night has already ended.")
        await self._end_night(view.night.bed)
        return json_response({"bed": view.night.bed, "night": view.night.id}, status=202)

    async def serve_ack(self, request: web.Request) -> web.Response:
        if not (name := request.query.get("name")):
            raise web.HTTPBadRequest(text="Name an alert: add &name=NAME.")
        snooze_s = whole_number(request.query, "snooze_s", 1, MAX_SNOOZE_S)
        view, now = self._view_of(request), time.time()

        def answer_for(view: BedView) -> Acknowledgement | None:
            alert = view.alerts.get(name)
            if request.method == "DELETE" or alert is None or alert["state"] != "firing" or view.ended_at:
                return None
            return Acknowledgement.of(alert, now, snooze_s, view.spo2.lowest())

        answer = answer_for(view)
        if request.method == "POST":
            if answer is None:
                raise web.HTTPConflict(text="No alert of that name is firing for this bed.")
            if request.query.get("id", answer.alert) != answer.alert:
                raise web.HTTPConflict(text="That alert has just changed. Read it again.")
        for each in list(self.board.beds.values()) if _ward_wide(name) else [view]:
            await self._acknowledge(each, name, answer_for(each))
        return json_response({"bed": view.night.bed, "name": name, **shown(answer)})

    def _view_of(self, request: web.Request) -> BedView:
        if (view := self.board.beds.get(bed_of(request))) is None:
            raise web.HTTPNotFound(text="No such bed in the ward.")
        return view

    async def _acknowledge(self, view: BedView, name: str, answer: Acknowledgement | None) -> None:
        """It holds on every screen even if the disk refuses it."""
        if answer is not None:
            view.acknowledgements[name] = answer
        elif view.acknowledgements.pop(name, None) is None:
            return
        if _ward_wide(name):  # It is about this process, and a row for every bed would add to its load.
            return
        try:
            mark = msgspec.to_builtins(answer)
            await _run(self._writer, self._archive.set_acknowledgement, *view.night[:2], name, mark)
        except InputError as error:
            self.health.problem("http_archive", f"an acknowledgement will not outlast a restart: {error}")

    async def _settle(self, view: BedView) -> None:
        """What has once ended an acknowledgement ends it for good, also over a restart."""
        for name in list(view.acknowledgements):
            if (answer := view.acknowledgements.get(name)) is not None:
                left = answer.settled(view.alerts.get(name), time.time(), view.spo2.lowest())
                if left is not answer:
                    await self._acknowledge(view, name, left)

    def _stored_part(self, night: Night) -> tuple[list[Record], Trace | None]:
        spo2 = self._archive.signals(night.bed, night.id, names=["spo2"]).get("spo2")
        return self._archive.records(night.bed, night.id, ("alert", "index")), spo2

    async def _keep_board(self) -> None:
        while True:
            await asyncio.sleep(TIDY_EVERY_S)
            self.board.tidy(time.monotonic(), self._engine.beds)
            for view in [view for view in self.board.beds.values() if view.acknowledgements]:
                await self._settle(view)
            # A few at a time, since reading whole nights competes with scoring.
            for _ in range(min(len(self.board.resumed), CATCH_UP_BEDS)):
                view = self.board.resumed.pop()
                try:
                    view.catch_up(*await self.history.read(self._stored_part, view.night))
                except InputError as error:
                    self.health.problem("http_archive", f"the ward view lacks a bed's earlier trend: {error}")


_Stored = dict[tuple[str, str], dict[str, Acknowledgement]]


def _ward_wide(name: str) -> bool:
    return name in ALERTS and ALERTS[name].ward_wide


def _run(thread: ThreadPoolExecutor, work: Callable[..., Any], *arguments: Any) -> asyncio.Future[Any]:
    return asyncio.get_running_loop().run_in_executor(thread, work, *arguments)
