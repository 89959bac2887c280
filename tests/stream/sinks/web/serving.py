"""A real service with its HTTP server in a thread, fed by the test."""

import asyncio
import json
import threading
from http.client import HTTPConnection
from typing import NamedTuple
from urllib.parse import urlencode

import numpy as np

from replay.chunk import Chunk
from replay.recording import ArrayRecording
from replay.simulator.sensors import DEFAULT_START
from stream.core.messages import EndNight, Packet
from stream.engine.config import Config
from stream.runtime.app import build_service
from stream.sinks.web.server import Web
from stream.sources.base import Source
from tests.support import wait_until

#: The first samples may have to wait for every kernel to be compiled.
FIRST_SCORE_S = 600
TOKEN = "correct-horse-battery-staple"
AWKWARD_NAME = "<img src=x onerror=alert(1)> =\"é&?%'"


def oximeter(name, *stretches):
    """A recording of these (percent, seconds), with the ramps and flicker of a real oximeter."""
    corners_s = np.cumsum([0, *(part for _, seconds in stretches for part in (15, seconds - 15))])
    levels = [stretches[0][0], *(percent for percent, _ in stretches for _ in range(2))]
    values = np.interp(np.arange(corners_s[-1]), corners_s, levels).round()
    values[::7] += 1
    return ArrayRecording(name, DEFAULT_START, {"spo2": (1, values)}, simulated=True)


class Reply(NamedTuple):
    status: int
    headers: dict
    body: bytes

    def json(self):
        assert self.status == 200, self.body
        return json.loads(self.body)


def fetch(port, path, method="GET", headers=None, body=None, **query):
    connection = HTTPConnection("127.0.0.1", port, timeout=120)
    try:
        connection.request(method, f"{path}?{urlencode(query)}", body, headers or {})
        reply = connection.getresponse()
        return Reply(reply.status, dict(reply.headers), reply.read())
    finally:
        connection.close()


class Running:
    """An event loop in a thread of its own."""

    def __enter__(self):
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()
        return self

    def start(self, coroutine):
        return asyncio.run_coroutine_threadsafe(coroutine, self._loop)

    def __exit__(self, *_):
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()


class _Idle(Source):
    def __init__(self, live):
        self.live = live  # Otherwise there is no watchdog, and a slow machine cannot raise `signal_lost`.

    async def run(self, inbox):
        await asyncio.Future()


class Served(Running):
    """Beds stay fresh for an hour, unless the `http` table says otherwise."""

    def __init__(self, port=0, state=None, http=None, live=False, **tables):
        config = Config({"http": {"stale_after_s": 3600, **(http or {})}, **tables})
        self.service = build_service(config, [_Idle(live)], http=f"127.0.0.1:{port}", state=state)
        self.web = next(sink for sink in self.service.sinks if isinstance(sink, Web))

    def __enter__(self):
        super().__enter__()
        self._run = self.start(self.service.run())
        wait_until(lambda: self.service.ready.is_set() or self._run.done())
        if self._run.done():
            self.__exit__()
        self.url, self.port = self.web.url, self.web.address.port
        return self

    def __exit__(self, *_):
        self._loop.call_soon_threadsafe(self.service.stop)
        try:
            self._run.result(120)
        finally:
            super().__exit__()

    def get(self, path, method="GET", **query):
        return fetch(self.port, path, method, **query)

    def post(self, path, body, **query):
        return fetch(self.port, path, "POST", body=json.dumps(body), **query)

    def end(self, bed):
        self.send(EndNight(bed))
        wait_until(lambda: self.web.board.beds[bed].ended_at is not None)

    def rows(self):
        return {row["bed"]: row for row in self.get("/api/ward").json()["beds"]}

    def send(self, message):
        self.start(self.service.inbox.put(message)).result(120)

    @staticmethod
    def packet(recording, since_s=0, until_s=None, bed=None):
        until_s = until_s or int(recording.duration_s)
        (whole,) = recording.slices(recording.duration_s)
        chunks = [
            Chunk(role, t + since_s, hz, values[int(since_s * hz) : int(until_s * hz)])
            for role, t, hz, values, _ in whole.chunks
        ]
        span = (whole.since + since_s, whole.since + until_s)
        return Packet(bed or recording.name, chunks, span, recording.simulated)

    def play(self, recording, since_s=0, until_s=None, bed=None):
        """Score that stretch of a recording, and wait until the dashboard has it."""
        self.send(packet := self.packet(recording, since_s, until_s, bed))
        beds, end_s = self.web.board.beds, packet.span[1] - recording.start
        wait_until(lambda: packet.bed in beds and beds[packet.bed].end_s == end_s, FIRST_SCORE_S)
