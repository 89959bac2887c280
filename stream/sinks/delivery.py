"""Messages that wait in the store until their receiver has them, or until they no longer matter."""

import asyncio
import contextlib
import time
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import msgspec

from stream.core.alerts import ALERTS
from stream.core.health import Health
from stream.core.messages import Night, Output, Record
from stream.sinks.base import Sink

if TYPE_CHECKING:
    from stream.sinks.store.store import Store

MAX_WAITING = 5000
#: How long a message matters at most, and how long once its alert has resolved or its night has ended.
KEEP_S, KEEP_PAST_S = 86_400.0, 3600.0
FIRST_PAUSE_S = 1.0
#: A message that a working receiver has failed on this often no longer holds up those about other alerts.
STUCK_AFTER = 6
#: How often a message that was put off is looked at again.
PUT_OFF_S = 5.0
_WARD_WIDE = {name for name, alert in ALERTS.items() if alert.ward_wide}


class Delivery(msgspec.Struct):
    """Times are Unix times by this machine's clock."""

    number: int
    bed: str
    night: str
    #: The alert that it is about, if any, and whether it says that this is firing.
    alert: str | None
    firing: bool
    body: Any
    made_at: float
    until: float
    #: Higher goes first.
    urgency: int = 0
    #: If set, it is held until then, and sent only if its alert is still firing.
    due_at: float | None = None
    #: What has become of its alert while it waited: "resolved", or "ended" with its night.
    outcome: str | None = None
    failures: int = 0


class Failure(NamedTuple):
    #: In words that hold nothing of the receiver's address.
    cause: str
    #: Trying again cannot help.
    final: bool = False
    #: The receiver works, and may take other messages.
    answered: bool = False


class Receiver(Protocol):
    #: How many messages one call may bring, the longest pause between attempts, and the wait at a stop.
    batch: int
    max_pause_s: float
    flush_s: float

    async def send(self, deliveries: Sequence[Delivery]) -> tuple[int, Failure | None]:
        """How many were taken, counting from the first, and why the next was not."""


class DeliveryQueue:
    """One receiver's messages. They are stored with the records that led to them, if there is a `store`.

    `kind` begins the reasons that it counts; `channel` names it in the store and among the faults.
    """

    def __init__(
        self,
        kind: str,
        channel: str,
        receiver: Receiver,
        health: Health,
        store: "Store | None",
        attempts: int | None = None,
    ) -> None:
        #: Says of a held message whose time has come that it is to be held on.
        self.put_off: Callable[[Delivery], bool] = lambda _: False
        self._kind = kind
        self._channel = channel
        self._receiver = receiver
        self._health = health
        self._store = store
        self._attempts = attempts
        self._waiting: dict[int, Delivery] = {}
        self._uncommitted: set[int] = set()
        self._number = 0
        self._wake = asyncio.Event()
        self._closing = False
        if store:
            store.delivery_queues[channel] = self.load

    def load(self, rows: Iterable[tuple[int, str]]) -> None:
        """Take up what an earlier run left."""
        for self._number, text in rows:
            try:
                self._waiting[self._number] = msgspec.json.decode(text, type=Delivery)
            except (msgspec.DecodeError, TypeError):
                self._health.problem(f"{self._kind}_failed", "A waiting message is damaged and is not sent.")
                self._remove(self._number)
        self._wake.set()

    def put(self, night: Night, record: Record, body: Any, urgency: int = 0, hold_s: float = 0) -> None:
        """Add a message about this record."""
        if len(self._waiting) >= MAX_WAITING:
            self._remove(min(self._waiting.values(), key=lambda each: each.urgency).number)
            self._health.problem(
                f"{self._kind}_overflow", f"Too much waits for {self._channel}: dropped one."
            )
        self._number += 1
        now, about = time.time(), (record.get("name"), record.get("state") == "firing")
        delivery = Delivery(self._number, night.bed, night.id, *about, body, now, now + KEEP_S, urgency)
        delivery.due_at = now + hold_s if hold_s else None
        self._waiting[delivery.number] = delivery
        self._save(delivery)
        if self._store:
            self._uncommitted.add(delivery.number)
            self._store.after_commit(partial(self._release, delivery.number))
        else:
            self._release(delivery.number)

    def settle(self, night: Night, alert: str | None) -> None:
        """This alert has resolved; with None, the night has ended."""
        for delivery in self._firing(night, alert):
            if delivery.due_at is not None:
                self._remove(delivery.number)
            else:
                delivery.outcome = "resolved" if alert else "ended"
                delivery.until = min(delivery.until, time.time() + KEEP_PAST_S)
                self._save(delivery)

    def stop_holding(self, night: Night, alert: str) -> None:
        for delivery in self._firing(night, alert):
            if delivery.due_at is not None:
                self._fall_due(delivery)
                self._save(delivery)
                self._wake.set()

    def _fall_due(self, delivery: Delivery) -> None:
        delivery.due_at = time.time() + PUT_OFF_S if self.put_off(delivery) else None

    def _firing(self, night: Night, alert: str | None) -> list[Delivery]:
        return [
            each
            for each in self._waiting.values()
            if each.bed == night.bed
            and each.night == night.id
            and each.firing
            and not each.outcome
            and alert in (None, each.alert)
        ]

    def _release(self, number: int) -> None:
        self._uncommitted.discard(number)
        self._wake.set()

    def _save(self, delivery: Delivery) -> None:
        if self._store:
            text = msgspec.json.encode(delivery).decode()
            self._store.keep_delivery(self._channel, delivery.number, delivery.bed, delivery.night, text)

    def _remove(self, number: int) -> None:
        self._waiting.pop(number, None)
        if self._store:
            self._store.forget_delivery(self._channel, number)

    def open(self) -> None:
        self._task = asyncio.create_task(self._send_all())

    async def close(self) -> None:
        self._closing = True
        self._wake.set()
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(self._task, self._receiver.flush_s)
        if unsent := sum(each.due_at is None for each in self._waiting.values()):
            fate = "They will be sent after the next start." if self._store else "They are lost."
            message = f"Stopped while {unsent} messages waited for {self._channel}. {fate}"
            self._health.problem(f"{self._kind}_unsent", message, 0 if self._store else unsent)

    async def _send_all(self) -> None:
        pause_s, passed_over = FIRST_PAUSE_S, set[tuple[str, str | None]]()
        while True:
            self._wake.clear()
            closing, due = self._closing, self._due()
            batch = [each for each in due if (each.bed, each.alert) not in passed_over]
            if batch and await self._attempt(batch[: self._receiver.batch], passed_over):
                pause_s = pause_s if passed_over else FIRST_PAUSE_S
                continue
            passed_over.clear()
            if closing and (not due or self._store):
                return
            held = [each.due_at for each in self._waiting.values() if each.due_at is not None]
            wait_s = pause_s if due else max(0.0, min(held) - time.time()) if held else None
            if due:
                await asyncio.sleep(FIRST_PAUSE_S)  # New messages bring an attempt forward, but only so far.
                wait_s, pause_s = pause_s - FIRST_PAUSE_S, min(2 * pause_s, self._receiver.max_pause_s)
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._wake.wait(), wait_s)

    def _due(self) -> list[Delivery]:
        now, due = time.time(), []
        for each in list(self._waiting.values()):
            if each.due_at is not None and each.due_at <= now:
                self._fall_due(each)
            if each.until < now:
                self._give_up(each, "it no longer matters")
            elif each.due_at is None and each.number not in self._uncommitted:
                due.append(each)
        self._health.queue_depths[f"{self._channel}_alerts"] = len(due)
        return sorted(due, key=lambda each: -each.urgency)

    async def _attempt(self, batch: list[Delivery], passed_over: set[tuple[str, str | None]]) -> bool:
        """Returns whether to go on at once."""
        taken, failure = await self._receiver.send(batch)
        for delivery in batch[:taken]:
            self._remove(delivery.number)
        if failure is None:
            self._health.faults.pop(self._channel, None)
            return True
        fault = f"Alerts are not reaching {self._channel} ({failure.cause})."
        if self._channel not in self._health.faults:
            self._health.problem(f"{self._kind}_unreachable", fault, 0)
        self._health.faults[self._channel] = fault
        failed = batch[taken]
        failed.failures += 1
        if failure.final or (self._attempts and failed.failures >= self._attempts):
            self._give_up(failed, failure.cause)
            return True
        if stuck := failure.answered and failed.failures >= STUCK_AFTER:
            passed_over.add((failed.bed, failed.alert))
        return stuck

    def _give_up(self, delivery: Delivery, cause: str) -> None:
        self._remove(delivery.number)
        self._health.problem(f"{self._kind}_failed", f"Gave up a message to {self._channel} ({cause}).")


class DeliverySink(Sink):
    """Makes messages of records. A durable store shows it each record once, before that is committed."""

    def __init__(self, health: Health, store: "Store | None") -> None:
        self.health = health
        self.store = store if store and store.durable else None
        self.queues: list[DeliveryQueue] = []
        self._speaks_for_ward: dict[str, str] = {}
        if self.store:
            self.store.readers.append(self._read)

    def take(self, output: Output, record: Record) -> None:
        """An alert, or an index."""
        raise NotImplementedError

    def resume(self, night: Night, records: Sequence[Record]) -> None:
        for record in records:
            if record["type"] == "alert":
                self._is_echo(night, record)

    async def write(self, outputs: Sequence[Output]) -> None:
        if not self.store:
            for output in outputs:
                self._read(output)

    def _is_echo(self, night: Night, alert: Record) -> bool:
        """Whether it is about the whole ward, and another bed's record has said so."""
        if (name := alert.get("name")) not in _WARD_WIDE:
            return False
        if alert["state"] == "firing":
            return self._speaks_for_ward.setdefault(name, night.bed) != night.bed
        return self._speaks_for_ward.get(name) != night.bed or not self._speaks_for_ward.pop(name)

    def _read(self, output: Output) -> None:
        night, frame, records = output
        for record in records:
            if record["type"] != "index" and (record["type"] != "alert" or self._is_echo(night, record)):
                continue
            if record.get("state") == "resolved":
                for queue in self.queues:
                    queue.settle(night, record.get("name"))
            try:
                self.take(output, record)
            except Exception as error:  # A user's operator may emit anything, and this runs amid scoring.
                self.health.problem(
                    f"{self.name}_failed", f"No message was made of {record['id']}: {error!r}"
                )
        if frame.final:
            self._speaks_for_ward = {
                name: bed for name, bed in self._speaks_for_ward.items() if bed != night.bed
            }
            for queue in self.queues:
                queue.settle(night, None)

    async def close(self) -> None:
        await asyncio.gather(*(queue.close() for queue in self.queues))
        if self.store:
            await self.store.commit_deliveries()
