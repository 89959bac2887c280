"""What we know of the session that the broker keeps for us: that it should exist, and its filters."""

import contextlib
import time
from collections.abc import Iterable
from typing import Protocol

import msgspec

from stream.core.health import Health
from stream.transport.mqtt import topics
from stream.transport.mqtt.connection import Connection
from stream.transport.mqtt.faults import set_fault
from stream.transport.mqtt.handshake import Terms
from stream.transport.mqtt.settings import Broker
from stream.transport.mqtt.wire import Outgoing

#: A lost session is made anew at once, so its fault is kept up for long enough to be seen.
LOSS_SHOWN_S = 15 * 60.0
#: Where the last loss is retained, for `doctor`.
LOSS_TOPIC = f"{topics.STATUS}/session/lost"
SAVE_EVERY_S = 3600.0
NOTE_KEY, NOTE_FORMAT = "mqtt_session", 1


class Notes(Protocol):
    """Text that outlasts the process. Both methods may raise OSError."""

    async def read_note(self, key: str) -> str | None: ...

    async def write_note(self, key: str, text: str) -> None: ...


class _Note(msgspec.Struct):
    format: int
    broker: str
    client_id: str
    filters: list[str]
    #: The Unix time until which the broker owes us the session.
    kept_until: float
    #: The account, if the broker allows it only one connection. `doctor` then cannot look for faults itself.
    lone_account: str | None = None
    faults: list[str] = []


def faults_of_lone_engine(note_text: str, broker: Broker) -> list[str] | None:
    """If logging in to this broker would cut off the engine that wrote the note: the faults that it found."""
    try:
        note = msgspec.json.decode(note_text, type=_Note)
    except msgspec.DecodeError:
        return None
    # By the port, since one host has many names.
    same = note.broker.endswith(f":{broker.port}") and note.lone_account == (broker.username or "")
    return note.faults if same else None


class Loss(msgspec.Struct):
    #: Unix time.
    noticed: float
    message: str


class KeptSession:
    def __init__(self, broker: Broker, client_id: str, health: Health) -> None:
        #: Filters that the session may hold, and should not.
        self.stale: set[str] = set()
        #: A loss that the broker has yet to retain.
        self.news: list[Outgoing] = []
        #: The broker allows this account no second connection.
        self.one_connection = False
        self._broker = broker
        self._client_id = client_id
        self._health = health
        self._notes: Notes | None = None
        self._expected = False
        self._session_s = 0
        self._lost_at = self._saved_at = 0.0
        self._saved_faults: list[str] = []

    async def load(self, notes: Notes | None) -> None:
        self._notes = notes
        # Without a usable note, this is like a first start.
        with contextlib.suppress(OSError, msgspec.DecodeError):
            if notes is not None and (text := await notes.read_note(NOTE_KEY)):
                note = msgspec.json.decode(text, type=_Note)
                if note.format == NOTE_FORMAT and note.client_id == self._client_id:
                    self.stale.update(note.filters)
                    self._expected = note.broker == str(self._broker) and time.time() < note.kept_until

    def opened(self, terms: Terms) -> None:
        if self._expected and not terms.session_present:
            text = (
                f"{self._broker} has lost our session, and any samples that waited in it; make the broker "
                "keep sessions over a restart (in Mosquitto, persistence true)"
            )
            set_fault(self._health, "mqtt_session", None)
            set_fault(self._health, "mqtt_session", text)
            self._lost_at = time.monotonic()
            self.news = [Outgoing(LOSS_TOPIC, msgspec.json.encode(Loss(time.time(), text)), True)]
        self._session_s = terms.session_s
        self._expected = terms.session_s > 0

    async def subscribe(self, connection: Connection, wanted: set[str]) -> int:
        """Leave the session with these filters alone. Returns the QoS that was granted."""
        self.stale -= wanted
        # Old and new filters may stand together only where their copies can be told apart.
        if not connection.terms.subscription_ids:
            await self.drop_stale(connection)
        qos = await connection.subscribe(sorted(wanted))
        await self.drop_stale(connection)
        return qos

    async def drop_stale(self, connection: Connection) -> None:
        stale = sorted(self.stale)
        await connection.unsubscribe(stale)
        self.stale.difference_update(stale)

    def save_is_due(self) -> bool:
        return time.monotonic() - self._saved_at > SAVE_EVERY_S or self._faults() != self._saved_faults

    def _faults(self) -> list[str]:
        faults = self._health.faults if self.one_connection else {}
        return [text for name, text in faults.items() if name.startswith("mqtt_")]

    def expire_fault(self) -> None:
        if time.monotonic() - self._lost_at > LOSS_SHOWN_S:
            set_fault(self._health, "mqtt_session", None)

    async def save(self, filters: Iterable[str]) -> None:
        """Call it while connected."""
        self._saved_at, self._saved_faults = time.monotonic(), self._faults()
        if self._notes is not None and self._expected:
            held = sorted(self.stale.union(filters))
            note = _Note(NOTE_FORMAT, str(self._broker), self._client_id, held, time.time() + self._session_s)
            if self.one_connection:
                note.lone_account, note.faults = self._broker.username or "", self._saved_faults
            with contextlib.suppress(OSError):  # The store reports its own failures.
                await self._notes.write_note(NOTE_KEY, msgspec.json.encode(note).decode())
