"""The HTTP server of one engine."""

from __future__ import annotations

import asyncio
import time
from collections.abc import Awaitable, Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TYPE_CHECKING

from aiohttp import web

from replay.errors import InputError
from stream.core.messages import Night, Output, Record
from stream.sinks.base import Sink
from stream.sinks.prometheus import CONTENT_TYPE, Metrics
from stream.sinks.web.board import Board
from stream.sinks.web.nights import Question, answer
from stream.sinks.web.settings import HttpSettings
from stream.sinks.web.site import Json, Site, bed_of, json_response

if TYPE_CHECKING:
    from stream.engine.engine import Engine
    from stream.sinks.store.archive import Archive

TIDY_EVERY_S = 1.0
CATCH_UP_BEDS = 5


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
        super().__init__(address, settings, engine.health)
        self.board = Board(self.settings)
        self._engine = engine
        self._metrics = metrics
        self._archive = archive
        self._end_night = end_night
        # Threads of its own, so that a queue of viewers never holds up inference or storage.
        self._reader = ThreadPoolExecutor(1, "http")
        self._reporter = ThreadPoolExecutor(1, "http-report")
        self._upkeep: asyncio.Task[None] | None = None

    async def open(self) -> None:
        await super().open()
        self._upkeep = asyncio.create_task(self._keep_board())

    def resume(self, night: Night, records: Sequence[Record]) -> None:
        self.board.resume(night, records, time.monotonic())

    async def write(self, outputs: Sequence[Output]) -> None:
        self.board.write(outputs)

    async def close(self) -> None:
        if self._upkeep is not None:
            self._upkeep.cancel()
        await super().close()
        for thread in (self._reader, self._reporter):
            thread.shutdown(wait=False, cancel_futures=True)

    async def ward(self) -> Json:
        self.board.greet((bed.night for bed in self._engine.beds.values()), time.monotonic())
        return {"faults": self.health.faults, "beds": self.board.rows(time.monotonic())}

    async def bed(self, name: str) -> Json | None:
        now = time.monotonic()
        if (scored := self._engine.beds.get(name)) is not None:
            self.board.greet([scored.night], now)
        if (view := self.board.beds.get(name)) is None:
            return None
        return view.row(now, self.settings.stale_after_s) | view.watch(now) | {"faults": self.health.faults}

    async def status(self) -> Json:
        loaded = dict(self._engine.models.loaded)
        return {
            "faults": self.health.faults,
            "beds": len(self._engine.beds),
            "provider": ", ".join(sorted({model.provider for model in loaded.values()})) or None,
            "models": {name: model.card.version for name, model in loaded.items()},
        }

    async def serve_metrics(self, request: web.Request) -> web.Response:
        return web.Response(body=await self._metrics.render(), headers={"Content-Type": CONTENT_TYPE})

    async def serve_night(self, request: web.Request) -> web.Response:
        route, bed = request.path.removeprefix("/api/"), bed_of(request)
        night, newest = request.query.get("night"), {}
        if (view := self.board.beds.get(bed)) and night in (None, view.night.id):
            night, newest = view.night.id, view.signals.traces()
        question = Question(route, bed, night, request.query, newest)
        thread = self._reporter if route == "report" else self._reader
        loop = asyncio.get_running_loop()
        return await loop.run_in_executor(thread, answer, question, self._archive, self._engine)

    async def serve_end_night(self, request: web.Request) -> web.Response:
        view = self.board.beds.get(bed_of(request))
        if view is None:
            raise web.HTTPNotFound(text="No such bed in the ward.")
        # A page left open since yesterday must not end tonight's night.
        if view.ended_at is not None or request.query.get("night", view.night.id) != view.night.id:
            raise web.HTTPConflict(text="That night has already ended.")
        await self._end_night(view.night.bed)
        return json_response({"bed": view.night.bed, "night": view.night.id}, status=202)

    async def _keep_board(self) -> None:
        loop = asyncio.get_running_loop()
        while True:
            await asyncio.sleep(TIDY_EVERY_S)
            self.board.tidy(time.monotonic(), self._engine.beds)
            # A few at a time, since reading whole nights competes with scoring.
            for _ in range(min(len(self.board.resumed), CATCH_UP_BEDS)):
                view = self.board.resumed.pop()
                query = (view.night.bed, view.night.id, ("alert", "index"))
                try:
                    view.catch_up(await loop.run_in_executor(self._reader, self._archive.records, *query))
                except InputError as error:
                    self.health.problem("http_archive", f"the ward view lacks a bed's earlier trend: {error}")
