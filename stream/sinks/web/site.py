"""The routes, and what one engine's server and a cluster's have in common."""

import asyncio
import contextlib
import logging
import os
import time
from pathlib import Path

import msgspec
from aiohttp import WSCloseCode, web
from aiohttp.typedefs import Handler

from replay.errors import InputError
from stream.core.health import Health, log
from stream.sinks.web import display
from stream.sinks.web.answers import Json, bed_of, json_response
from stream.sinks.web.guard import Guard, add_headers
from stream.sinks.web.nights import NIGHT_ROUTES, History
from stream.sinks.web.settings import Address, HttpSettings

STATIC = Path(__file__).parent / "static"
# Spelled out because Windows takes them from a registry that often has `.js` wrong.
CONTENT_TYPES = {".html": "text/html", ".js": "text/javascript", ".css": "text/css", ".svg": "image/svg+xml"}
PUSH_EVERY_S = 1.0
MAX_VIEWERS = 200
#: Room for the longest note, with every character escaped.
MAX_BODY_BYTES = 8192


class Site:
    """Serves the dashboard. A subclass says where the beds come from."""

    def __init__(self, address: str, settings: HttpSettings | None, health: Health, history: History) -> None:
        self.history = history
        self.address = Address.parse(address)
        self.settings = settings or HttpSettings()
        self.health = health
        self.guard = Guard(self.address, self.settings, health)
        self._assets = {path.name: path for path in STATIC.iterdir() if path.suffix in CONTENT_TYPES}
        self._runner: web.AppRunner | None = None
        self._viewers: set[web.WebSocketResponse] = set()
        self._ward_lock = asyncio.Lock()
        self._ward_text = ""
        self._ward_expires = 0.0

    @property
    def url(self) -> str:
        return f"http://{self.address}"

    async def ward(self) -> Json:
        raise NotImplementedError

    async def bed(self, name: str) -> Json | None:
        raise NotImplementedError

    async def status(self) -> Json:
        raise NotImplementedError

    async def serve_metrics(self, request: web.Request) -> web.Response:
        raise NotImplementedError

    async def serve_night(self, request: web.Request) -> web.Response:
        """Answer any of `NIGHT_ROUTES`."""
        raise NotImplementedError

    async def serve_end_night(self, request: web.Request) -> web.Response:
        raise NotImplementedError

    async def serve_ack(self, request: web.Request) -> web.Response:
        """POST acknowledges an alert, and DELETE takes that back."""
        raise NotImplementedError

    def routes(self) -> list[web.RouteDef]:
        return [
            web.get("/", self._serve_asset),
            web.get("/login", self._serve_asset),
            web.post("/login", self.guard.sign_in),
            web.get("/static/words.js", _serve_words),
            web.get("/static/{name}", self._serve_asset),
            web.get("/healthz", self._serve_health),
            web.get("/metrics", self.serve_metrics),
            web.get("/api/ward", self._serve_ward),
            web.get("/api/bed", self._serve_bed),
            web.get("/api/live", self._serve_live),
            web.get("/api/beds", self.history.serve_beds),
            web.get("/api/nights", self.history.serve_nights),
            *(web.route(method, f"/api/{name}", self.serve_night) for method, name in NIGHT_ROUTES),
            *(web.route(method, "/api/ack", self.serve_ack) for method in ("POST", "DELETE")),
            web.post("/api/end-night", self.serve_end_night),
        ]

    async def open(self) -> None:
        app = web.Application(
            middlewares=[self.guard.check, self._show_changes], client_max_size=MAX_BODY_BYTES
        )
        app.add_routes(self.routes())
        app.on_response_prepare.append(add_headers)
        app.on_shutdown.append(self._dismiss_viewers)
        runner = web.AppRunner(app, access_log=None, logger=_CountingLogger(self.health), shutdown_timeout=2)
        await runner.setup()
        try:
            await web.TCPSite(runner, *self.address).start()
        except OSError as error:
            await runner.cleanup()
            cause = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror
            raise InputError(f"--http {self.address}: {cause}. Choose another address or port.") from error
        self._runner = runner
        self.address = self.address._replace(port=runner.addresses[0][1])
        log.info("Dashboard at %s", self.url)

    async def close(self) -> None:
        if self._runner is not None:
            await self._runner.cleanup()
            self._runner = None
        self.history.close()

    @web.middleware
    async def _show_changes(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        """What one screen has changed reaches the others with their next message."""
        response = await handler(request)
        if request.method in ("POST", "DELETE"):
            async with self._ward_lock:
                self._ward_expires = 0.0
        return response

    async def _serve_asset(self, request: web.Request) -> web.FileResponse:
        pages = {"/": "index.html", "/login": "login.html"}
        path = self._assets.get(pages.get(request.path) or request.match_info["name"])
        if path is None:
            raise web.HTTPNotFound()
        return web.FileResponse(
            path, headers={"Content-Type": f"{CONTENT_TYPES[path.suffix]}; charset=utf-8"}
        )

    async def _serve_health(self, request: web.Request) -> web.Response:
        # Always 200: scoring goes on through a fault, and a probe that restarted it would make things worse.
        details = await self.status()
        status = {"status": "degraded" if details["faults"] or details["unseen"] else "ok"}
        return json_response(status | details if self.guard.knows(request) else status)

    async def _serve_ward(self, _request: web.Request) -> web.Response:
        return web.Response(text=await self._shared_ward(), content_type="application/json")

    async def _serve_bed(self, request: web.Request) -> web.Response:
        if (bed := await self.bed(bed_of(request))) is None:
            raise web.HTTPNotFound(text="No such bed in the ward.")
        return json_response(bed)

    async def _shared_ward(self) -> str:
        """The ward as JSON, built once for all viewers, and less often the more beds it holds."""
        async with self._ward_lock:
            if time.monotonic() >= self._ward_expires:
                ward = await self.ward()
                self._ward_text = msgspec.json.encode(ward).decode()
                self._ward_expires = time.monotonic() + min(len(ward["beds"]) / 400, 2.5)
            return self._ward_text

    async def _serve_live(self, request: web.Request) -> web.WebSocketResponse:
        # A WebSocket, because browsers allow only six event streams per server across all their tabs.
        if len(self._viewers) >= MAX_VIEWERS:
            self.health.problem("http_viewers", f"more than {MAX_VIEWERS} live viewers: one was refused")
            raise web.HTTPServiceUnavailable(text="Too many live viewers. Close some.")
        socket = web.WebSocketResponse(heartbeat=20, compress=False, max_msg_size=1024, timeout=1)
        await socket.prepare(request)
        self._viewers.add(socket)
        pusher = asyncio.create_task(self._push(socket, request.query.get("bed")))
        try:
            async for _message in socket:  # Reading is what notices that the viewer has gone.
                pass
        finally:
            self._viewers.discard(socket)
            pusher.cancel()
        return socket

    async def _push(self, socket: web.WebSocketResponse, bed: str | None) -> None:
        # Each message is the whole present state, so a slow viewer just skips some.
        with contextlib.suppress(ConnectionError):
            while not socket.closed:
                if bed is None:
                    await socket.send_str(await self._shared_ward())
                else:
                    await socket.send_str(msgspec.json.encode(await self.bed(bed)).decode())
                await asyncio.sleep(PUSH_EVERY_S)

    async def _dismiss_viewers(self, _app: web.Application) -> None:
        closing = (socket.close(code=WSCloseCode.GOING_AWAY, drain=False) for socket in list(self._viewers))
        await asyncio.gather(*closing)


async def _serve_words(_request: web.Request) -> web.Response:
    tables = display.vocabulary().items()
    text = "".join(f"export const {name} = {msgspec.json.encode(table).decode()};" for name, table in tables)
    return web.Response(text=text, content_type=CONTENT_TYPES[".js"])


class _CountingLogger(logging.Logger):
    """aiohttp logs a malformed request with its bytes, which may hold the token, and without limit."""

    def __init__(self, health: Health) -> None:
        super().__init__("apneastream.http", logging.WARNING)
        self._health = health

    def handle(self, record: logging.LogRecord) -> None:
        error = record.exc_info[1] if record.exc_info else None
        self._health.problem("http_error", f"an HTTP request failed ({type(error).__name__})")
