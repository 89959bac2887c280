"""Sends a night's alerts, sparingly, and its summary to each notification URL."""

import asyncio
import contextlib
import math
import time
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

from replay.errors import InputError
from stream.core.alerts import priority_of
from stream.core.frame import Frame
from stream.core.health import Health
from stream.core.messages import Night, Output, Record
from stream.sinks.delivery import Delivery, DeliveryQueue, DeliverySink, Failure
from stream.sinks.notify import child, wording
from stream.sinks.notify.child import Text
from stream.sinks.notify.pacing import URGENCY, Pacing
from stream.sinks.notify.settings import URL_VARIABLE, NotifySettings
from stream.sinks.secret_urls import read_secret
from stream.sinks.summary import is_blank

if TYPE_CHECKING:
    from stream.sinks.store.store import Store

_NOT_TAKEN = "the service cannot be reached, or refused the message"
# A message that is held for this long is sent as soon as nothing puts it off.
_AT_ONCE_S = 0.001


async def _read_urls(settings: NotifySettings) -> list[str]:
    text, origin = read_secret(settings.url_file, "notify", URL_VARIABLE)
    lines = [line for line in text.splitlines() if not line.lstrip().startswith("#")]
    urls = list(dict.fromkeys(" ".join(lines).split()))
    if not urls:
        raise InputError(f"{origin} holds no URL. Put an apprise URL there, such as ntfys://ntfy.sh/TOPIC.")
    usable = await child.usable(urls)
    if len(usable) != len(urls):
        raise InputError("apprise, which sends the notifications, does not start. Reinstall apneastream.")
    if not all(usable):
        raise InputError(
            f"URL {usable.index(False) + 1} in {origin} is not one that apprise knows. "
            "Write it as apprise documents it, such as ntfys://ntfy.sh/TOPIC."
        )
    return urls


class _Service:
    batch, max_pause_s, flush_s = 5, 15.0, 25.0

    def __init__(self, url: str) -> None:
        self._url = url

    async def send(self, deliveries: Sequence[Delivery]) -> tuple[int, Failure | None]:
        now = time.time()
        texts = [
            wording.as_of_now(Text(*each.body), now - each.made_at, each.alert, each.outcome)
            for each in deliveries
        ]
        try:
            taken = await child.send(self._url, texts)
        except OSError as error:
            return 0, Failure(f"its sender does not start: {error.strerror}")
        return taken, None if taken == len(texts) else Failure(_NOT_TAKEN)


class Notifier(DeliverySink):
    """Each URL has a queue of its own, so that one that is down neither delays nor repeats the others."""

    name = "notify"

    def __init__(self, settings: NotifySettings, health: Health, store: "Store | None", live: bool) -> None:
        super().__init__(health, store)
        self.settings = settings
        #: Whether someone has snoozed this firing alert of a (bed, night).
        self.snoozed: Callable[[str, str, Record], bool] = lambda _bed, _night, _alert: False
        self._live = live
        #: By bed, and kept past a night's end, since a night may go on.
        self._pacings: dict[str, Pacing] = {}

    async def open(self) -> None:
        for number, url in enumerate(await _read_urls(self.settings), 1):
            channel = self.name if number == 1 else f"{self.name}_{number}"
            self.queues.append(DeliveryQueue(self.name, channel, _Service(url), self.health, self.store))
            self.queues[-1].put_off = lambda each: self._can_wait(each.bed, each.night, each.alert or "")
            self.queues[-1].open()

    def _can_wait(self, bed: str, night: str, name: str) -> bool:
        pacing = self._pacings.get(bed)
        if pacing is None or pacing.night != night or (alert := pacing.firing.get(name)) is None:
            return False
        return pacing.is_no_news(name) or (priority_of(alert) != "high" and self.snoozed(bed, night, alert))

    def resume(self, night: Night, records: Sequence[Record]) -> None:
        super().resume(night, records)
        for record in records:
            if record["type"] == "alert":
                with contextlib.suppress(KeyError, TypeError):  # It was reported when it was new.
                    self._pacing(night).hold_s(record)

    def take(self, output: Output, record: Record) -> None:
        night = output.night
        if record["type"] == "alert":
            if (hold_s := self._pacing(night).hold_s(record)) is not None:
                if not hold_s and self._can_wait(night.bed, night.id, record["name"]):
                    hold_s = _AT_ONCE_S
                text = wording.alert_text(night, record, self._live)
                for queue in self.queues:
                    queue.put(night, record, text, URGENCY[priority_of(record)], hold_s)
        elif record.get("final"):
            if self.settings.summary and not is_blank(record):
                pacing = self._pacing(night)
                text = wording.summary_text(night, record, pacing.fired, self._live, pacing.summed_up)
                pacing.summed_up = True
                for queue in self.queues:
                    queue.put(night, record, text)
        else:
            at_s = record["decided_at"]
            for name in self._pacing(night).lasting(at_s, _spo2_before(output.frame, at_s)):
                for queue in self.queues:
                    queue.stop_holding(night, name)

    def _pacing(self, night: Night) -> Pacing:
        pacing = self._pacings.get(night.bed)
        if pacing is None or pacing.night != night.id:
            pacing = self._pacings[night.bed] = Pacing(self.settings, night.id)
        return pacing


def _spo2_before(frame: Frame, at_s: int) -> float:
    values = (frame.held or {}).get("spo2", frame.signals.get("spo2_clean", ()))
    second = at_s - frame.start - 1
    return float(values[second]) if 0 <= second < len(values) else math.nan


def send_test(settings: NotifySettings) -> list[tuple[str, bool]]:
    """Send a test message to each URL. Returns a sentence for each, and whether it took the message."""

    async def send_all() -> list[int]:
        return await asyncio.gather(*(child.send(url, [wording.TEST]) for url in await _read_urls(settings)))

    return [
        (f"URL {number} took a test message", True) if taken else (f"URL {number}: {_NOT_TAKEN}", False)
        for number, taken in enumerate(asyncio.run(send_all()), 1)
    ]
