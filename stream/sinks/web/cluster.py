"""One dashboard over many engines, fed by their JSON routes."""

import asyncio
import time
from collections.abc import Callable, Iterable
from typing import NamedTuple

import aiohttp
import msgspec
from aiohttp import web

from stream.core.health import Health
from stream.sinks.prometheus import CONTENT_TYPE
from stream.sinks.web import display
from stream.sinks.web.answers import Json, bed_of, json_response
from stream.sinks.web.bed_view import Row, need, out_of_reach
from stream.sinks.web.exposition import merged
from stream.sinks.web.nights import History
from stream.sinks.web.settings import HttpSettings
from stream.sinks.web.site import Site

ANSWER_WITHIN_S = 2.0
METRICS_WITHIN_S = 8.0  # Prometheus gives up on a scrape after 10 s.
NIGHT_WITHIN_S = 60.0
#: A bed of a worker that has left the list stays, as stale, until another takes it up or this has passed.
KEEP_ORPHANS_S = 600.0
PASSED_HEADERS = ("Content-Type", "Content-Disposition", "Content-Security-Policy")
UNREACHABLE = (aiohttp.ClientError, TimeoutError, msgspec.DecodeError)


class Seen(NamedTuple):
    """A bed's row as a worker last gave it."""

    worker: str
    row: Row
    at: float

    def stale(self, now: float) -> Row:
        return out_of_reach(self.row, now - self.at)


class ClusterWeb(Site):
    """The routes of `Web` over the workers whose base URLs `workers()` lists at the moment.

    Workers share this server's token. `/metrics` joins theirs, and `/api/targets` lists them for
    Prometheus to scrape one by one instead. `history` reads the state folder, which is on this node and
    also holds the nights of workers that are gone.
    """

    def __init__(
        self,
        address: str,
        settings: HttpSettings | None,
        workers: Callable[[], Iterable[str]],
        health: Health,
        history: History,
    ) -> None:
        super().__init__(address, settings, health, history)
        self._workers = workers
        self._seen: dict[str, Seen] = {}
        self._missing: dict[str, Row] = {}
        self._faults: dict[str, str] = {}
        self._client: aiohttp.ClientSession

    def routes(self) -> list[web.RouteDef]:
        return [*super().routes(), web.get("/api/targets", self._serve_targets)]

    async def open(self) -> None:
        await super().open()
        self._client = aiohttp.ClientSession(
            headers={"Authorization": f"Bearer {self.guard.token}"} if self.guard.token else None,
            timeout=aiohttp.ClientTimeout(ANSWER_WITHIN_S),
            connector=aiohttp.TCPConnector(limit=0),
        )

    async def close(self) -> None:
        if self._runner is not None:
            await super().close()
            await self._client.close()

    async def ward(self) -> Json:
        answers, self._faults = await self._ask_all("/api/ward")
        now = time.monotonic()
        fresh: dict[str, Seen] = {}
        for worker, ward in answers.items():
            for row in (ward or {}).get("beds", ()):
                # While a bed moves, two workers list it: the one that heard from it last has it.
                if row["bed"] not in fresh or row["age_s"] < fresh[row["bed"]].row["age_s"]:
                    fresh[row["bed"]] = Seen(worker, row, now)
        # A bed must not vanish from the ward because its worker did, or before a restarted one is back.
        missing = {
            name: seen
            for name, seen in self._seen.items()
            if name not in fresh
            and seen.row["state"] != "ended"
            and (answers.get(seen.worker, {}) is None or now - seen.at < KEEP_ORPHANS_S)
        }
        self._seen = fresh | missing
        self._missing = {name: seen.stale(now) for name, seen in missing.items()}
        rows = [*(seen.row for seen in fresh.values()), *self._missing.values()]
        return {"faults": self._faults, "beds": sorted(rows, key=need)}

    async def bed(self, name: str) -> Json | None:
        await self._shared_ward()
        if (seen := self._seen.get(name)) is None:
            return None
        bed = await self._ask(seen.worker, "/api/bed", bed=name)
        if bed is None:
            bed = seen.stale(time.monotonic()) | display.of_bed({}, [], {})
        return bed | {"faults": self._faults}

    async def status(self) -> Json:
        answers, faults = await self._ask_all("/healthz")
        found = [status for status in answers.values() if status]
        await self._shared_ward()
        unseen = {name: row["unseen"] for name, row in self._missing.items()}
        return {
            "faults": faults,
            "unseen": {bed: why for s in found for bed, why in s.get("unseen", {}).items()} | unseen,
            "beds": sum(status.get("beds", 0) for status in found),
            "provider": ", ".join(sorted({s["provider"] for s in found if s.get("provider")})) or None,
            "models": {name: version for s in found for name, version in s.get("models", {}).items()},
            "workers": {worker: status["status"] if status else "down" for worker, status in answers.items()},
        }

    async def serve_metrics(self, request: web.Request) -> web.Response:
        workers = list(self._workers())
        pages = await asyncio.gather(*map(self._scrape, workers))
        by_target = dict(zip(map(_target, workers), pages, strict=True))
        body = await asyncio.to_thread(merged, by_target, self.health)
        return web.Response(body=body, headers={"Content-Type": CONTENT_TYPE})

    async def serve_night(self, request: web.Request) -> web.Response:
        await self._shared_ward()
        seen, night = self._seen.get(bed_of(request)), request.query.get("night")
        if seen and night in (None, seen.row["night"]):
            # Its worker has the last minutes, and a row in the ward that follows a review.
            night = seen.row["night"]
            try:
                if seen.row["bed"] not in self._missing:
                    return await self._forward(request, seen.worker)
            except web.HTTPBadGateway:
                if request.method != "GET":  # The change may have been made, and must not be made twice.
                    raise
        return await self.history.serve_night(request, night, ())

    async def serve_end_night(self, request: web.Request) -> web.Response:
        return await self._forward(request, await self._worker_of(request))

    async def serve_ack(self, request: web.Request) -> web.Response:
        return await self._forward(request, await self._worker_of(request))

    async def _worker_of(self, request: web.Request) -> str:
        await self._shared_ward()
        if (seen := self._seen.get(bed_of(request))) is None:
            raise web.HTTPNotFound(text="No such bed in the ward.")
        return seen.worker

    async def _serve_targets(self, _request: web.Request) -> web.Response:
        return json_response([{"targets": [_target(worker) for worker in self._workers()]}])

    async def _scrape(self, worker: str) -> str | None:
        timeout = aiohttp.ClientTimeout(METRICS_WITHIN_S)
        try:
            async with self._client.get(f"{worker}/metrics", raise_for_status=True, timeout=timeout) as reply:
                return await reply.text()
        except UNREACHABLE:
            return None

    async def _forward(self, request: web.Request, worker: str) -> web.Response:
        timeout, body = aiohttp.ClientTimeout(NIGHT_WITHIN_S, connect=ANSWER_WITHIN_S), await request.read()
        try:
            async with self._client.request(
                request.method,
                worker + request.path,
                params=request.query,
                data=body or None,
                timeout=timeout,
            ) as reply:
                headers = {name: reply.headers[name] for name in PASSED_HEADERS if name in reply.headers}
                return web.Response(body=await reply.read(), status=reply.status, headers=headers)
        except UNREACHABLE as error:
            raise web.HTTPBadGateway(text="This bed's worker does not answer. Try again shortly.") from error

    async def _ask_all(self, path: str) -> tuple[dict[str, Json | None], dict[str, str]]:
        workers = list(self._workers())
        replies = await asyncio.gather(*(self._ask(worker, path) for worker in workers))
        answers = dict(zip(workers, replies, strict=True))
        faults = dict(self.health.faults)
        for worker, reply in answers.items():
            found = {"worker": "does not answer"} if reply is None else reply.get("faults", {})
            faults |= {f"{part} at {worker}": text for part, text in found.items()}
        return answers, faults

    async def _ask(self, worker: str, path: str, **query: str) -> Json | None:
        try:
            async with self._client.get(worker + path, params=query, raise_for_status=True) as reply:
                return msgspec.json.decode(await reply.read(), type=Json)
        except UNREACHABLE:
            return None


def _target(worker: str) -> str:
    return worker.partition("://")[2]
