"""Posts each alert record to a URL. The URL is a secret: it is never logged or put in an error."""

import asyncio
import contextlib
import os
from collections import deque
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated
from urllib.parse import urlsplit

import msgspec

from replay.errors import InputError
from stream.core.health import Health
from stream.core.messages import Output, Record
from stream.core.settings import Settings
from stream.sinks.base import Sink

if TYPE_CHECKING:
    import aiohttp

URL_VARIABLE = "APNEASTREAM_WEBHOOK_URL"
MAX_WAITING = 5000
MAX_PAUSE_S = 60.0
FLUSH_S = 5.0
_WORTH_RETRYING = (408, 425, 429)


class WebhookSettings(Settings, frozen=True):
    """The `[webhook]` table. The URL comes from `url_file`, or else from the environment."""

    url_file: str | None = None
    timeout_s: Annotated[float, msgspec.Meta(gt=0, le=120)] = 10.0
    attempts: Annotated[int, msgspec.Meta(ge=1, le=100)] = 6

    @property
    def enabled(self) -> bool:
        return bool(self.url_file or os.environ.get(URL_VARIABLE))


def _read_url(settings: WebhookSettings) -> str:
    if settings.url_file:
        origin = "the file named by url_file in [webhook]"
        try:
            url = Path(settings.url_file).expanduser().read_text("utf-8-sig").strip()
        except (OSError, ValueError) as error:
            # Not even the path: someone may have put the URL itself there.
            reason = getattr(error, "strerror", None) or "not text"
            raise InputError(
                f"cannot read {origin} ({reason}). It should hold the URL on one line."
            ) from None
    else:
        origin, url = URL_VARIABLE, os.environ.get(URL_VARIABLE, "").strip()
    try:
        parts = urlsplit(url)
        usable = parts.scheme in ("http", "https") and bool(parts.hostname) and parts.port != 0
    except ValueError:
        usable = False
    if not usable or len(url.split()) != 1:
        raise InputError(f"{origin} does not hold a usable URL. Write one, as https://HOST/PATH.")
    return url


class Webhook(Sink):
    """Sends one alert at a time, in order, from a task of its own. Does nothing without a URL."""

    name = "webhook"

    def __init__(self, settings: WebhookSettings, health: Health, first_pause_s: float = 1.0) -> None:
        self._settings = settings
        self._health = health
        self._first_pause_s = first_pause_s
        self._waiting: deque[Record] = deque()
        self._wake = asyncio.Event()
        self._closing = False
        self._sending = False
        self._task: asyncio.Task[None] | None = None

    async def open(self) -> None:
        if self._settings.enabled:
            self._task = asyncio.create_task(self._send_all(_read_url(self._settings)))

    async def write(self, outputs: Sequence[Output]) -> None:
        if self._task is None:
            return
        for output in outputs:
            for record in output.records:
                if record["type"] == "alert":
                    if len(self._waiting) >= MAX_WAITING:
                        self._waiting.popleft()
                        self._health.problem("webhook_overflow", "The webhook is behind: dropped an alert.")
                    self._waiting.append(record)
                    self._wake.set()
        self._health.queue_depths["webhook_alerts"] = len(self._waiting)

    async def close(self) -> None:
        if self._task is None:
            return
        self._closing = True
        self._wake.set()
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(self._task, FLUSH_S)
        self._task = None
        if unsent := len(self._waiting) + self._sending:
            self._health.problem(
                "webhook_unsent", f"Stopped before the webhook took {unsent} alerts.", unsent
            )

    async def _send_all(self, url: str) -> None:
        import aiohttp

        timeout = aiohttp.ClientTimeout(total=self._settings.timeout_s)
        async with aiohttp.ClientSession(timeout=timeout, cookie_jar=aiohttp.DummyCookieJar()) as session:
            while self._waiting or not self._closing:
                if not self._waiting:
                    await self._wake.wait()
                    self._wake.clear()
                    continue
                self._sending = True
                await self._deliver(session, url, msgspec.json.encode(self._waiting.popleft()))
                self._sending = False
                self._health.queue_depths["webhook_alerts"] = len(self._waiting)

    async def _deliver(self, session: "aiohttp.ClientSession", url: str, body: bytes) -> None:
        import aiohttp

        headers = {"Content-Type": "application/json"}
        for attempt in range(self._settings.attempts):
            if attempt:
                await asyncio.sleep(min(self._first_pause_s * 2 ** (attempt - 1), MAX_PAUSE_S))
            try:
                # A redirect would hand a patient's alert to an address that nobody configured.
                async with session.post(url, data=body, headers=headers, allow_redirects=False) as response:
                    status = response.status
                if status < 300:
                    self._health.faults.pop(self.name, None)
                    return
                cause, hopeless = f"it answered {status}", status < 500 and status not in _WORTH_RETRYING
            except (aiohttp.ClientError, OSError, ValueError) as error:
                # The error's text would quote the URL.
                cause, hopeless = type(error).__name__, False
            self._health.faults[self.name] = f"Alerts are not reaching the webhook ({cause})."
            if hopeless:
                break
        self._health.problem("webhook_failed", f"Gave up sending an alert to the webhook ({cause}).")
