"""A device on MQTT."""

import asyncio
import secrets
import time
from collections.abc import Callable, Sequence

from replay.chunk import Chunk
from replay.errors import InputError
from replay.pacing import Pacer
from replay.recording import Recording
from stream.cli.tools.publish.packets import device_packets, packet_length_s
from stream.core.health import Health, log
from stream.core.messages import Condition, EndNight, Message, Packet
from stream.transport.mqtt import payloads, topics
from stream.transport.mqtt.connection import Connection
from stream.transport.mqtt.dial import dial
from stream.transport.mqtt.handshake import Refused
from stream.transport.mqtt.settings import Broker
from stream.transport.mqtt.wire import Outgoing, reason_text

GIVE_UP_S = 120.0
RETRY_S = 0.25
# A subscriber that lost the same broker gets time to come back before the samples go on.
SUBSCRIBER_RETURN_S = 3.0


class MqttDevice:
    """Sends at QoS 1, and again after a reconnection until acknowledged. Use it with `async with`.

    Given a `patient` Health, it reports there and never gives up, unless its first login is refused.
    """

    def __init__(self, broker: Broker, binary: bool = False, patient: Health | None = None) -> None:
        self._broker = broker
        self._write = payloads.write_binary if binary else payloads.write_json
        self._client_id = f"apneastream-{secrets.token_hex(4)}"
        self._patient = patient is not None
        self._health = patient or Health()
        self._connection: Connection | None = None

    async def __aenter__(self) -> "MqttDevice":
        try:
            self._connection = await dial(self._broker, self._client_id)
        except ConnectionError as error:
            if isinstance(error, Refused) or not self._patient:
                raise InputError(str(error)) from None
            self._health.problem("mqtt_connection", f"{error}. Trying again")
        return self

    async def __aexit__(self, *_: object) -> None:
        if self._connection is not None:
            await self._connection.close()

    async def send(self, bed: str, chunks: list[Chunk], simulated: bool = False) -> None:
        await self.pass_on([Packet(bed, chunks, simulated=simulated)])

    async def end_night(self, bed: str) -> None:
        await self.pass_on([EndNight(bed)])

    async def pass_on(self, messages: Sequence[Message]) -> None:
        """Send what a source put, for an engine to read as the same."""
        await self._publish([outgoing for message in messages for outgoing in self._encode(message)])

    def _encode(self, message: Message) -> list[Outgoing]:
        if isinstance(message, Packet):
            topic, packets = topics.samples_topic(message.bed), device_packets(list(message.chunks))
            return [Outgoing(topic, self._write(some, message.simulated)) for some in packets]
        if isinstance(message, Condition):
            return [Outgoing(topics.condition_topic(message.bed), payloads.write_condition(message))]
        return [Outgoing(topics.end_topic(message.bed), b"end")] if isinstance(message, EndNight) else []

    async def _publish(self, messages: Sequence[Outgoing]) -> None:
        give_up_at = None
        while True:
            try:
                if self._connection is None:
                    self._connection = await dial(self._broker, self._client_id)
                    log.info("connected to %s", self._broker)
                    await asyncio.sleep(SUBSCRIBER_RETURN_S)
                refused = await self._connection.publish(messages)
                break
            except ConnectionError as error:
                self._connection = None
                give_up_at = give_up_at or time.monotonic() + GIVE_UP_S
                if not self._patient and time.monotonic() > give_up_at:
                    raise InputError(f"gave up after {GIVE_UP_S:.0f} s: {error}") from None
                self._health.problem("mqtt_connection", f"{error}. Trying again")
                await asyncio.sleep(RETRY_S)
        for message, reason in refused:
            text = (
                f"{self._broker} discards what is sent to {message.topic} ({reason_text(reason)}); "
                "check that its ACL lets this account write there"
            )
            if not self._patient and message.topic.endswith("/samples"):
                raise InputError(text)
            self._health.problem("mqtt_discards", text)


async def publish_mqtt(
    recording: Recording,
    bed: str,
    broker: Broker,
    speed: float | None = None,
    *,
    binary: bool = False,
    end_night: bool = False,
    progress: Callable[[float], object] = lambda seconds: None,
) -> None:
    """Send a recording under its own stamps. `progress` is told the signal seconds of each step."""
    packet_s = packet_length_s(recording, speed)
    async with MqttDevice(broker, binary) as device:
        pacer = Pacer(speed)
        pacer.delay_s(0)
        for since, until, chunks in recording.slices(packet_s):
            await pacer.wait(until - recording.start)
            await device.send(bed, chunks, recording.simulated)
            progress(until - since)
        if end_night:
            await device.end_night(bed)
