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
from stream.core.health import log
from stream.transport.mqtt import payloads, topics
from stream.transport.mqtt.connection import Connection
from stream.transport.mqtt.settings import Broker
from stream.transport.mqtt.wire import Outgoing

GIVE_UP_S = 120.0
RETRY_S = 0.25
# A subscriber that lost the same broker gets time to come back before the samples go on.
SUBSCRIBER_RETURN_S = 3.0


class MqttDevice:
    """Sends at QoS 1, and again after a reconnection until acknowledged. Use it with `async with`."""

    def __init__(self, broker: Broker, binary: bool = False) -> None:
        self._broker = broker
        self._write = payloads.write_binary if binary else payloads.write_json
        self._client_id = f"apneastream-{secrets.token_hex(4)}"

    async def __aenter__(self) -> "MqttDevice":
        try:
            await self._connect()
        except ConnectionError as error:
            raise InputError(str(error)) from None
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._connection.close()

    async def send(self, bed: str, chunks: list[Chunk], simulated: bool = False) -> None:
        topic = topics.samples_topic(bed)
        await self._publish(
            [Outgoing(topic, self._write(some, simulated)) for some in device_packets(chunks)]
        )

    async def end_night(self, bed: str) -> None:
        await self._publish([Outgoing(topics.end_topic(bed), b"end")])

    async def _connect(self) -> None:
        self._connection = Connection(self._broker, self._client_id)
        await self._connection.open()

    async def _publish(self, messages: Sequence[Outgoing]) -> None:
        give_up_at = None
        while True:
            try:
                if give_up_at is not None:
                    await self._connect()
                    await asyncio.sleep(SUBSCRIBER_RETURN_S)
                return await self._connection.publish(messages)
            except ConnectionError as error:
                if give_up_at is None:
                    give_up_at = time.monotonic() + GIVE_UP_S
                    log.warning("%s. Trying again for %.0f s", error, GIVE_UP_S)
                elif time.monotonic() > give_up_at:
                    raise InputError(f"gave up after {GIVE_UP_S:.0f} s: {error}") from None
                await asyncio.sleep(RETRY_S)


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
