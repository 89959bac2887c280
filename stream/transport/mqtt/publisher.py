"""Publishing, and noticing what the broker discards.

MQTT 5 says so for each message, which is then set aside and offered again. Under 3.1.1 a forbidden message
is acknowledged like any other, so we subscribe to our own topics and expect to hear each of them.
"""

import asyncio
import contextlib
import time
from collections import deque
from collections.abc import Iterable, Sequence
from itertools import islice

import msgspec

from stream.core.health import Health
from stream.transport.mqtt import topics, wire
from stream.transport.mqtt.connection import Connection
from stream.transport.mqtt.faults import set_fault
from stream.transport.mqtt.handshake import Refused
from stream.transport.mqtt.session import Notes
from stream.transport.mqtt.settings import Broker
from stream.transport.mqtt.wire import Delivery, Outgoing

MAX_SET_ASIDE = 50_000
NOTE_KEY = "mqtt_set_aside_1"
ECHO_WITHIN_S = 3.0
#: A topic that we no longer write cannot show that it works again, so its fault ends after this long.
FORGET_AFTER_S = 15 * 60.0
_RETRY_TOPICS = 100
_ECHOED_LEVELS = (*topics.RECORD_LEVELS.values(), topics.OTHER_RECORDS_LEVEL, "state")
_ECHO_FILTERS = (topics.STATUS, *(f"{topics.ROOT}/+/{level}" for level in _ECHOED_LEVELS))


class Publisher:
    """It outlasts connections. Its methods raise ConnectionError, and may then be called again."""

    def __init__(self, broker: Broker, health: Health) -> None:
        self._broker = broker
        self._health = health
        self._turn = asyncio.Lock()
        #: Retained messages that tell the present, which every new connection says again.
        self._standing: dict[str, bytes] = {}
        self._due: dict[str, bytes] = {}
        self._set_aside: dict[str, deque[Outgoing]] = {}
        self._set_aside_count = 0
        self._notes: Notes | None = None
        self._noted = False
        self._reason = wire.FAILURE
        self._too_large: tuple[str, float] | None = None
        self._expects_echo = False
        #: By topic: when its first and its last unheard message went out.
        self._unheard: dict[str, tuple[float, float]] = {}

    async def begin(self, connection: Connection) -> None:
        """Take up a new connection, whose deliveries must reach `hear`."""
        self._due = self._standing | self._due
        self._unheard.clear()
        self._expects_echo = not (connection.version_5 or self._broker.embedded)
        if self._expects_echo:
            with contextlib.suppress(Refused):  # The missing echo will tell.
                await connection.subscribe(_ECHO_FILTERS, qos=0)

    def hear(self, deliveries: Iterable[Delivery]) -> None:
        if self._unheard:
            for delivery in deliveries:
                if not delivery.retained:
                    self._unheard.pop(delivery.topic.decode(errors="replace"), None)

    def retain(self, topic: str, payload: bytes, standing: bool = True) -> None:
        """For the next `send`. Only the newest of a topic goes out."""
        self._due[topic] = payload
        if standing:
            self._standing[topic] = payload
        else:
            self._standing.pop(topic, None)

    async def send(self, connection: Connection, messages: Sequence[Outgoing] = ()) -> None:
        async with self._turn:
            due, self._due = self._due, {}
            for topic in due.keys() & self._set_aside.keys():  # Superseded.
                self._set_aside_count -= len(self._set_aside.pop(topic))
            messages = [*(Outgoing(topic, payload, True) for topic, payload in due.items()), *messages]
            behind: Sequence[Outgoing] = ()
            if self._set_aside:  # A topic's messages keep their order.
                behind = [message for message in messages if message.topic in self._set_aside]
                messages = [message for message in messages if message.topic not in self._set_aside]
            try:
                await self._publish(connection, messages)
            except BaseException:
                self._due = due | self._due
                raise
            for message in behind:
                self._put_aside(message)

    async def check(self, connection: Connection) -> None:
        """Offer again what was discarded, and bring the fault up to date. Call it every few seconds."""
        while self._set_aside and await self._offer_again(connection):
            continue
        if self._noted and not self._set_aside:
            await self._save()
        if self._missing(ECHO_WITHIN_S):
            await connection.round_trip()  # An echo may be waiting to be read.
            for topic in self._missing(ECHO_WITHIN_S)[:_RETRY_TOPICS]:
                if topic in self._standing:
                    self._due[topic] = self._standing[topic]
        self._show_fault(ECHO_WITHIN_S)

    async def finish(self, connection: Connection) -> None:
        """A last check, which waits for the echoes that are still to come."""
        await self.check(connection)
        deadline = time.monotonic() + ECHO_WITHIN_S
        while self._unheard and time.monotonic() < deadline:
            await asyncio.sleep(0.01)
            await connection.round_trip()
        self._show_fault(0.0)

    async def load(self, notes: Notes | None) -> None:
        """Take up what the last run had set aside: mending a login takes a restart."""
        if self._notes is not None:
            return
        self._notes = notes
        with contextlib.suppress(OSError, msgspec.DecodeError):
            if notes is not None and (text := await notes.read_note(NOTE_KEY)):
                for message in msgspec.json.decode(text, type=list[Outgoing]):
                    self._put_aside(message)
                self._noted = bool(self._set_aside)

    async def close(self) -> None:
        if (self._set_aside or self._noted) and not await self._save() and self._set_aside:
            self._report_dropped(self._set_aside_count)

    async def _save(self) -> bool:
        if self._notes is None:
            return False
        messages = [message for waiting in self._set_aside.values() for message in waiting]
        try:
            await self._notes.write_note(NOTE_KEY, msgspec.json.encode(messages).decode())
        except OSError:
            return False
        self._noted = bool(messages)
        return True

    async def _publish(self, connection: Connection, messages: Sequence[Outgoing]) -> None:
        if self._expects_echo:
            now = time.monotonic()
            for topic in filter(_is_echoed, {message.topic for message in messages}):
                self._unheard[topic] = self._unheard.get(topic, (now,))[0], now
        refused = await connection.publish(messages)
        for message, reason in refused:
            if reason == wire.TOO_LARGE:  # It will never fit, and would hold up its topic.
                self._too_large = message.topic, time.monotonic()
                self._report_dropped(1)
            else:
                self._reason = reason
                self._put_aside(message)
        if refused:
            self._show_fault(ECHO_WITHIN_S)

    def _put_aside(self, message: Outgoing) -> None:
        waiting = self._set_aside.setdefault(message.topic, deque())
        waiting.append(message)
        self._set_aside_count += 1
        if self._set_aside_count > MAX_SET_ASIDE and len(waiting) > 1:
            waiting.popleft()
            self._set_aside_count -= 1
            self._report_dropped(1)

    async def _offer_again(self, connection: Connection) -> bool:
        """Try the oldest message of some topics, and the rest of those that pass. True if any did."""
        async with self._turn:
            some = list(islice(self._set_aside, _RETRY_TOPICS))
            refused = await connection.publish([self._set_aside[topic][0] for topic in some])
            still = {message.topic for message, _ in refused}
            self._reason = refused[0][1] if refused else self._reason
            for topic in some:
                waiting = self._set_aside.pop(topic)
                if topic in still:
                    self._set_aside[topic] = waiting  # Other topics get the next turn.
                    continue
                self._set_aside_count -= len(waiting)
                waiting.popleft()
                try:
                    await self._publish(connection, waiting)
                except BaseException:
                    for message in waiting:
                        self._put_aside(message)
                    raise
            return len(still) < len(some)

    def _missing(self, for_s: float) -> list[str]:
        now = time.monotonic()
        self._unheard = {t: sent for t, sent in self._unheard.items() if now - sent[1] < FORGET_AFTER_S}
        return [topic for topic, (first, _) in self._unheard.items() if now - first >= for_s]

    def _show_fault(self, echo_within_s: float) -> None:
        text, discards = None, f"{self._broker} discards our records on"
        if self._set_aside:
            why = wire.reason_text(self._reason)
            text = f"{discards} {_listed(self._set_aside)} ({why}); let this account write there in its ACL"
        elif missing := self._missing(echo_within_s):
            text = (
                f"{discards} {_listed(missing)}, or does not let us hear them, which is the only check under "
                f"MQTT 3.1.1; give this account readwrite on {topics.ROOT}/# in its ACL"
            )
        elif self._too_large and time.monotonic() - self._too_large[1] < FORGET_AFTER_S:
            text = f"{discards} {self._too_large[0]} (packet too large); raise its max_packet_size"
        set_fault(self._health, "mqtt_discards", text)

    def _report_dropped(self, count: int) -> None:
        text = f"{count} messages never reached {self._broker}, which refused them"
        self._health.problem("mqtt_records_dropped", text, count)


def _is_echoed(topic: str) -> bool:
    levels = topic.split("/")
    return topic == topics.STATUS or (
        len(levels) == 3 and levels[0] == topics.ROOT and levels[2] in _ECHOED_LEVELS
    )


def _listed(names: Iterable[str]) -> str:
    first, *others = sorted(names)
    return f"{first} and {len(others)} more" if len(others) > 1 else " and ".join([first, *others])
