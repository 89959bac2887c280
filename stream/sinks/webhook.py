"""Posts each alert record to a URL. The URL is a secret: it is never logged or put in an error."""

import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, Annotated
from urllib.parse import urlsplit

import msgspec

from replay.errors import InputError
from stream.core.health import Health
from stream.core.messages import Output, Record
from stream.core.settings import Settings
from stream.sinks.delivery import Delivery, DeliveryQueue, DeliverySink, Failure
from stream.sinks.secret_urls import read_secret

if TYPE_CHECKING:
    from stream.sinks.store.store import Store

URL_VARIABLE = "APNEASTREAM_WEBHOOK_URL"
_BUSY_OR_AWAY = (408, 425, 429, 502, 503, 504)


class WebhookSettings(Settings, frozen=True):
    """The `[webhook]` table. The URL comes from `url_file`, or else from the environment."""

    url_file: str | None = None
    timeout_s: Annotated[float, msgspec.Meta(gt=0, le=120)] = 10.0
    #: Give an alert up after this many attempts. Unset, it is tried for as long as it matters.
    attempts: Annotated[int, msgspec.Meta(ge=1, le=100)] | None = None

    @property
    def enabled(self) -> bool:
        return bool(self.url_file or os.environ.get(URL_VARIABLE))


def _read_url(settings: WebhookSettings) -> str:
    url, origin = read_secret(settings.url_file, "webhook", URL_VARIABLE)
    try:
        parts = urlsplit(url)
        usable = parts.scheme in ("http", "https") and bool(parts.hostname) and parts.port != 0
    except ValueError:
        usable = False
    if not usable or len(url.split()) != 1:
        raise InputError(f"{origin} does not hold a usable URL. Write one, as https://HOST/PATH.")
    return url


class Webhook(DeliverySink):
    """Sends one alert at a time, in order."""

    name = "webhook"
    batch, max_pause_s, flush_s = 1, 10.0, 5.0

    def __init__(self, settings: WebhookSettings, health: Health, store: "Store | None" = None) -> None:
        super().__init__(health, store)
        self.settings = settings
        self.queues = [DeliveryQueue(self.name, self.name, self, health, self.store, settings.attempts)]

    async def open(self) -> None:
        import aiohttp

        self._url = _read_url(self.settings)
        timeout = aiohttp.ClientTimeout(total=self.settings.timeout_s)
        self._session = aiohttp.ClientSession(timeout=timeout, cookie_jar=aiohttp.DummyCookieJar())
        self.queues[0].open()

    def take(self, output: Output, record: Record) -> None:
        if record["type"] == "alert":
            self.queues[0].put(output.night, record, msgspec.json.encode(record).decode())

    async def close(self) -> None:
        async with self._session:
            await super().close()

    async def send(self, deliveries: Sequence[Delivery]) -> tuple[int, Failure | None]:
        import aiohttp

        body, headers = deliveries[0].body.encode(), {"Content-Type": "application/json"}
        try:
            # A redirect would hand a patient's alert to an address that nobody configured.
            async with self._session.post(
                self._url, data=body, headers=headers, allow_redirects=False
            ) as response:
                status = response.status
        except (aiohttp.ClientError, OSError, ValueError) as error:
            return 0, Failure(type(error).__name__)  # The error's text would quote the URL.
        if status < 300:
            return 1, None
        answered = status not in _BUSY_OR_AWAY
        return 0, Failure(f"it answered {status}", final=answered and status < 500, answered=answered)
