"""Users' own sources and sinks, wrapped so that their faults stay their own."""

import asyncio
import copy
import time
from collections.abc import Awaitable, Callable, Sequence
from typing import Any

from replay.chunk import Chunk
from replay.errors import InputError
from stream.core.health import Health, log
from stream.core.inbox import Ack, Inbox
from stream.core.messages import EndNight, Message, Night, Output, Packet, Record
from stream.engine.config import Config
from stream.engine.intake.checks import check_chunk
from stream.engine.plugin_frames import copy_of
from stream.sinks.base import Sink
from stream.sources.base import Source

FIRST_RETRY_S, LAST_RETRY_S = 1.0, 30.0
#: A replay waits for its sinks, so one that hangs is passed over for a while.
HUNG_S, REST_S = 30.0, 300.0


def plugin_sources(config: Config, health: Health) -> list[Source]:
    return [PluginSource(_build(kind, config), health) for kind in config.plugin_classes["sources"]]


def plugin_sinks(config: Config, health: Health) -> list[Sink]:
    return [PluginSink(_build(kind, config), health) for kind in config.plugin_classes["sinks"]]


def _build(kind: Any, config: Config) -> Any:
    try:
        return kind(config.settings_of(kind)) if kind.settings_type else kind()
    except Exception as error:
        raise InputError(f"{config.source}: the plugin {kind.__name__} did not start: {error!r}") from error


class PluginSource(Source):
    """Its messages are checked. When it fails that is a fault, and if live it is started again."""

    def __init__(self, source: Source, health: Health) -> None:
        self.name, self.live = source.name, source.live  # type: ignore[misc]
        self._source = source
        self._health = health

    async def run(self, inbox: Inbox) -> None:
        self._inbox, retry_s = inbox, FIRST_RETRY_S
        while True:
            try:
                return await self._source.run(self)
            except (Exception, SystemExit) as error:
                _report(self._health, f"{self.name} source", error)
            if not self.live:
                return
            await asyncio.sleep(retry_s)
            retry_s = min(2 * retry_s, LAST_RETRY_S)

    async def put(self, message: Message | None, ack: Ack | None = None) -> None:
        try:
            if message is not None:
                message = _checked(message)
                self._health.faults.pop(f"{self.name} source", None)
        except (InputError, TypeError, ValueError) as error:
            message = None
            self._health.problem("refused_packet", f"the {self.name} source: {error}")
        await self._inbox.put(message, ack)


def _checked(message: Any) -> Message:
    """With arrays of its own, since the source may fill its buffer again before this is scored."""
    if not isinstance(message, Packet | EndNight) or not isinstance(message.bed, str):
        raise InputError(f"put a Packet or an EndNight with the name of its bed, not {message!r:.80}.")
    if isinstance(message, EndNight):
        return message
    chunks = [Chunk(*chunk) for chunk in message.chunks]
    for chunk in chunks:
        check_chunk(chunk)
    span = message.span and (float(message.span[0]), float(message.span[1]))
    return message._replace(
        chunks=[
            c._replace(values=c.values.astype("f4"), times=None if c.times is None else copy.copy(c.times))
            for c in chunks
        ],
        span=span,
    )


class PluginSink(Sink):
    """It gets records of its own, and its failures are faults that stop nothing else, also in a replay."""

    def __init__(self, sink: Sink, health: Health) -> None:
        self.name, self.slow_to_close = sink.name, sink.slow_to_close  # type: ignore[misc]
        self._sink = sink
        self._health = health
        self._rest_until = 0.0
        self._part = f"{sink.name} plugin"

    async def open(self) -> None:
        try:
            await self._sink.open()
        except InputError:
            raise
        except Exception as error:
            raise InputError(f"the {self._part} did not open: {error!r}") from error

    def resume(self, night: Night, records: Sequence[Record]) -> None:
        try:
            self._sink.resume(night, copy.deepcopy(records))
        except Exception as error:
            _report(self._health, self._part, error)

    async def write(self, outputs: Sequence[Output]) -> None:
        own = [Output(night, copy_of(frame), copy.deepcopy(records)) for night, frame, records in outputs]
        if time.monotonic() >= self._rest_until and await self._attempt(lambda: self._sink.write(own)):
            self._health.faults.pop(self._part, None)

    async def close(self) -> None:
        await self._attempt(self._sink.close)

    async def _attempt(self, call: Callable[[], Awaitable[None]]) -> bool:
        try:
            async with asyncio.timeout(None if self.slow_to_close else HUNG_S) as deadline:
                await call()
        except (Exception, SystemExit) as error:
            hung = TimeoutError(f"no answer in {HUNG_S:g} s, so it gets nothing for {REST_S:g} s")
            if deadline.expired():
                self._rest_until = time.monotonic() + REST_S
            _report(self._health, self._part, hung if deadline.expired() else error)
            return False
        return True


def _report(health: Health, part: str, error: BaseException) -> None:
    log.debug("the %s failed", part, exc_info=error)
    health.faults[part] = f"the {part} failed: {error!r}"
    health.problem("plugin_failed", health.faults[part])
