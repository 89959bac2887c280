"""Finds new beds, and keeps their first samples where no worker's death can reach them.

It runs in the coordinator and hears every bed. Nearly all messages are of known beds, and are dropped on
their topic alone.
"""

import asyncio
import time
from collections import Counter
from collections.abc import Iterable, Sequence

from stream.core.health import Health
from stream.core.messages import EndNight, Packet
from stream.transport.mqtt import topics
from stream.transport.mqtt.connection import RECEIVE_MAXIMUM, Connection
from stream.transport.mqtt.filters import without_overlap
from stream.transport.mqtt.settings import Broker, MqttSettings
from stream.transport.mqtt.wire import Delivery

RETRY_S = 0.5
MAX_HELD_BYTES = 64 * 1024 * 1024
#: With fewer messages than this unacknowledged, the broker is keeping none back.
CAUGHT_UP_MESSAGES = RECEIVE_MAXIMUM // 2
# A worker's other beds may be waiting for a sync, so it cannot go on for ever.
_SYNC_ROUNDS = 20
# Waking up for a message costs more than dropping it, so a trickle is left to gather.
_GATHER_S, _GATHER_BYTES = 0.005, 32 * 1024
_OVERHEAD_BYTES = 1000
_ROOT = topics.ROOT.encode()


class BedDiscovery:
    def __init__(
        self, url: str, settings: MqttSettings, health: Health, group: str, known: Iterable[str]
    ) -> None:
        #: The input of each bed that is not known, in the broker's order.
        self.held: dict[str, list[Packet | EndNight]] = {}
        self.connected = asyncio.Event()
        self._broker = Broker.at(url, settings)
        self._health = health
        self._client_id = f"{group}-scout"
        self._router = topics.Router(settings.map, health)
        self._known = {bed.encode() for bed in known}
        self._bytes_of: Counter[str] = Counter()
        self._held_bytes = 0
        self._received = 0
        self._connection: Connection | None = None

    def take(self, beds: Sequence[str]) -> list[Packet | EndNight]:
        """Give up what is held of these beds, and hold no more of them."""
        self._known.update(bed.encode() for bed in beds)
        self._held_bytes -= sum(self._bytes_of.pop(bed, 0) for bed in beds)
        return [message for bed in beds for message in self.held.pop(bed, ())]

    def forget(self, beds: Iterable[str]) -> None:
        self._known.difference_update(bed.encode() for bed in beds)

    async def sync(self) -> bool:
        """Wait until all that the broker has taken so far has been looked at. False if that fails."""
        for _ in range(_SYNC_ROUNDS):
            if self._connection is None or not self.connected.is_set():
                break
            before = self._received
            try:
                await self._connection.round_trip()
            except ConnectionError:
                break
            if self._received - before < CAUGHT_UP_MESSAGES:
                return True
        else:
            text = "the coordinator cannot keep up, so a new bed may miss its first samples. Split the fleet."
            self._health.problem("scout_behind", text)
        return False

    async def run(self) -> None:
        while True:
            # No session is kept: the broker would save the whole fleet's samples a second time.
            connection = self._connection = Connection(
                self._broker, self._client_id, version_5=True, receive=self._receive
            )
            try:
                await connection.open()
                widen = not connection.terms.subscription_ids
                await connection.subscribe(without_overlap(self._router.filters(), widen))
                self._health.faults.pop("scout", None)
                self.connected.set()
                await connection.lost.wait()
            except ConnectionError as error:
                text = f"new beds cannot be found: {error}. A cluster needs MQTT 5."
                self._health.faults["scout"] = text
                self._health.problem("scout_connection", text)
            finally:
                self.connected.clear()
                connection.abort()
            await asyncio.sleep(RETRY_S)

    def _receive(self, connection: Connection, deliveries: list[Delivery]) -> None:
        self._received += len(deliveries)
        for topic, payload, size, packet_id, retained, _, copy in deliveries:
            if packet_id:
                connection.acknowledge(packet_id)
            levels = topic.split(b"/", 2)
            if retained or copy or (len(levels) == 3 and levels[0] == _ROOT and levels[1] in self._known):
                continue
            for message in self._router.read(topic, payload, size, time.time()):
                # A device repeats its conditions, so none needs to be held.
                if isinstance(message, Packet | EndNight) and message.bed.encode() not in self._known:
                    self._hold(message, size + _OVERHEAD_BYTES)
        if sum(delivery.size for delivery in deliveries) < _GATHER_BYTES:
            connection.set_reading(False)
            asyncio.get_running_loop().call_later(_GATHER_S, connection.set_reading, True)

    def _hold(self, message: Packet | EndNight, size: int) -> None:
        if self._held_bytes > MAX_HELD_BYTES:
            self._health.problem("scout_full", "beds appear faster than they are placed: samples are lost")
        elif isinstance(message, Packet) or message.bed in self.held:
            self._held_bytes += size
            self._bytes_of[message.bed] += size
            self.held.setdefault(message.bed, []).append(message)
