"""Finds new beds without anyone hearing the whole fleet.

The workers share one subscription to every bed, so the broker gives each message to just one of them.
Nearly all are of known beds, and are dropped on their topic alone. The rest are new beds' first samples.
"""

import asyncio
import contextlib
import time
from collections.abc import Iterable

from stream.health import Health
from stream.messages import EndNight, Packet
from stream.mqtt import topics
from stream.mqtt.connection import Connection
from stream.mqtt.settings import Broker, MqttSettings
from stream.mqtt.wire import Delivery

RETRY_S = 0.5
MAX_HELD_BYTES = 64 * 1024 * 1024
_OVERHEAD_BYTES = 1000
_ROOT = topics.ROOT.encode()

Held = dict[str, list[Packet | EndNight]]


class Scout:
    def __init__(
        self, broker: Broker, settings: MqttSettings, health: Health, group: str, worker: int
    ) -> None:
        self.held: Held = {}
        self.connected = asyncio.Event()
        self._broker = broker
        self._health = health
        self._group = group
        self._client_id = f"{group}-scout{worker}"
        self._router = topics.Router(settings.map, health)
        self._known: set[bytes] = set()
        self._held_bytes = 0
        self._connection: Connection | None = None

    def know(self, beds: Iterable[str]) -> None:
        self._known.update(bed.encode() for bed in beds)

    def forget(self, beds: Iterable[str]) -> None:
        self._known.difference_update(bed.encode() for bed in beds)

    def take(self, beds: Iterable[str]) -> Held:
        taken = {bed: self.held.pop(bed) for bed in beds if bed in self.held}
        self._held_bytes = self._held_bytes * len(self.held) // max(1, len(self.held) + len(taken))
        return taken

    async def sync(self) -> None:
        """Return once what the broker has sent so far has been looked at."""
        if self._connection is not None and self.connected.is_set():
            with contextlib.suppress(ConnectionError):
                await self._connection.unsubscribe([f"{topics.ROOT}/sync"])

    async def run(self) -> None:
        while True:
            # No session is kept: the broker must not save a share of the samples for a scout that is away.
            connection = self._connection = Connection(
                self._broker, self._client_id, version_5=True, receive=self._receive
            )
            try:
                await connection.open()
                await connection.subscribe(
                    [f"$share/{self._group}/{name}" for name in self._router.filters()]
                )
                self._health.faults.pop("scout", None)
                self.connected.set()
                await connection.lost.wait()
            except ConnectionError as error:
                text = f"new beds cannot be found: {error}. A cluster needs MQTT 5 with shared subscriptions."
                self._health.faults["scout"] = text
                self._health.problem("scout_connection", text)
            finally:
                self.connected.clear()
                connection.abort()
            await asyncio.sleep(RETRY_S)

    def _receive(self, connection: Connection, deliveries: list[Delivery]) -> None:
        for topic, payload, size, packet_id, retained, _ in deliveries:
            if packet_id:
                connection.acknowledge(packet_id)
            levels = topic.split(b"/", 2)
            if retained or (len(levels) == 3 and levels[0] == _ROOT and levels[1] in self._known):
                continue
            for message in self._router.read(topic, payload, size, time.time()):
                if message.bed.encode() in self._known:
                    continue
                if self._held_bytes > MAX_HELD_BYTES:
                    self._health.problem(
                        "scout_full", "beds appear faster than they are placed: samples are lost"
                    )
                    continue
                self._held_bytes += size + _OVERHEAD_BYTES
                self.held.setdefault(message.bed, []).append(message)
