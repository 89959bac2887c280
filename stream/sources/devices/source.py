"""Devices as a live feed: each is connected, watched for silence, and connected again for ever."""

import asyncio
import contextlib
import importlib
import itertools
import time
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from replay.errors import InputError
from stream.core.health import Health, log
from stream.core.inbox import Inbox
from stream.core.messages import Message
from stream.sources.base import Source
from stream.sources.devices.capture import FORMAT, CaptureWriter, Line
from stream.sources.devices.kind import Bluetooth
from stream.sources.devices.link import Link, LinkLost, Receive, Unusable
from stream.sources.devices.settings import Device
from stream.sources.devices.translator import Translator

if TYPE_CHECKING:
    from stream.sources.devices.bluetooth import Radio

RETRY_S = 2.0
PAUSE_AFTER_S = 2
WAKE_AFTER_S = 3
SILENT_AFTER_S = 15
BATTERY_EVERY_S = 300
#: Messages that may wait for a stalled engine. Past it the newest are dropped, which leaves a gap.
WAITING_MESSAGES = 100_000
SILENT = "connected, but it sends nothing"
UNREADABLE = "connected, but it sends no readings of this kind"


def _imported(module: str, library: str) -> Any:
    """Each library is needed only by those who have its kind of device."""
    try:
        return importlib.import_module(f"{__package__}.{module}")
    except ImportError as error:
        raise Unusable(f"{library} cannot be loaded ({error}). Run `pip install {library}`") from error


def radio() -> "Radio":
    return _imported("bluetooth", "bleak").Radio()


def ports() -> Any:
    return _imported("serial_port", "pyserial")


async def check_usable(devices: Sequence[Device]) -> None:
    """Refuse to start if no device can work. While one can, the others are waited for."""
    faults = []
    for device in devices:
        try:
            if isinstance(device.kind.wire, Bluetooth):
                await radio().in_reach(0)
            else:
                ports().check(device)
            return
        except Unusable as error:
            faults.append(f"{error}.")
        except LinkLost:
            return
    raise InputError(" Also, ".join(dict.fromkeys(faults)))


class DeviceSource(Source):
    """With a `capture`, `scoring` must be shown every message that the engine is given."""

    name = "devices"

    def __init__(
        self,
        devices: Sequence[Device],
        health: Health,
        capture: CaptureWriter | None = None,
        profiles: Mapping[str, str] | None = None,
        clock: Callable[[], float] = time.time,
    ) -> None:
        self._health, self._capture, self._clock = health, capture, clock
        self._profiles = profiles or {}
        self._lines: asyncio.Queue[tuple[_Watch, Line]] = asyncio.Queue(WAITING_MESSAGES)
        self._watches = [_Watch(device, health, self._note, self._show_faults) for device in devices]
        self._radio: Radio | None = None

    async def run(self, inbox: Inbox) -> None:
        with self._capture or contextlib.nullcontext():
            await self._read(inbox)

    async def _read(self, inbox: Inbox) -> None:
        async with asyncio.TaskGroup() as tasks:
            for watch in self._watches:
                profile = self._profiles.get(watch.device.bed)
                self._note(watch, event="start", format=FORMAT, name=watch.device.label, profile=profile)
                tasks.create_task(watch.keep_connected(self._connect))
            while True:
                watch, line = await self._lines.get()
                messages = watch.translate(line)
                if self._capture:
                    self._capture.add(line, messages)
                for message in messages:
                    await inbox.put(message)

    def scoring(self, messages: Sequence[Message]) -> None:
        if self._capture:
            self._capture.scoring(messages, round(self._clock(), 3))

    def _note(self, watch: "_Watch", data: bytes = b"", **event: Any) -> None:
        device = watch.device
        try:
            line = Line(round(self._clock(), 3), device.kind.name, data.hex(), device.bed, **event)
            self._lines.put_nowait((watch, line))
        except asyncio.QueueFull:
            self._health.problem(
                "device_dropped", f"scoring is too far behind {device.label}, so it has a gap"
            )

    def _show_faults(self) -> None:
        """A device that is away may have no night, and so no bed to show that on."""
        if faults := [f"{watch.who}: {watch.fault}." for watch in self._watches if watch.fault]:
            self._health.faults[self.name] = " ".join(faults)
        else:
            self._health.faults.pop(self.name, None)

    def _connect(self, device: Device, receive: Receive) -> contextlib.AbstractAsyncContextManager[Link]:
        if isinstance(device.kind.wire, Bluetooth):
            self._radio = self._radio or radio()
            return self._radio.connect(device, receive)
        return ports().connect(device, receive)


class _Watch:
    """One device. `note` is given all that it sends and all that happens to it."""

    def __init__(
        self, device: Device, health: Health, note: Callable[..., None], changed: Callable[[], None]
    ) -> None:
        self.device = device
        #: Why its last connection ended, until a reading comes.
        self.fault: str | None = None
        self._note, self._changed = note, changed
        self._translator = Translator(device.kind, device.bed, device.label, health)
        self.who = f"bed {device.bed}: {device.label}"
        #: Seconds since this connection's last reading, and whether any bytes came in that time.
        self._quiet_s, self._babbling = 0, False
        self._working = False

    def translate(self, line: Line) -> list[Message]:
        translator = self._translator
        heard_at, was_low = translator.heard_at, translator.battery
        messages = translator.take(line)
        if translator.heard_at != heard_at:
            if not self._working:
                log.info("%s is connected and sending", self.who)
                self._working, self.fault = True, None
                self._changed()
            self._quiet_s, self._babbling = 0, False
        elif line.hex:
            self._babbling = True
        if translator.battery and not was_low:
            log.warning("%s has a low battery (%s)", self.who, translator.battery.level)
        return messages

    async def keep_connected(
        self, connect: Callable[[Device, Receive], contextlib.AbstractAsyncContextManager[Link]]
    ) -> None:
        while True:
            try:
                async with connect(self.device, lambda data: self._note(self, data)) as link:
                    self._note(self, event="connected")
                    try:
                        await self._stream(link)
                    finally:
                        with contextlib.suppress(LinkLost):
                            await self._send(link, () if link.lost else self.device.kind.stop)
            except LinkLost as error:
                self._report(str(error))
            await asyncio.sleep(RETRY_S)

    async def _stream(self, link: Link) -> None:
        """Returns only by raising LinkLost. Silence is counted in turns, so that our own stall is none."""
        kind, loop = self.device.kind, asyncio.get_running_loop()
        self._quiet_s, self._babbling, self._working = 0, False, False
        await self._send(link, kind.start)
        due = loop.time()
        for second in itertools.count():
            if link.lost:
                raise LinkLost(link.lost)
            if self._quiet_s >= (SILENT_AFTER_S if self._working else kind.first_reading_within_s):
                raise LinkLost(self._translator.refusal or (UNREADABLE if self._babbling else SILENT))
            if self._quiet_s == PAUSE_AFTER_S and self._working:
                self._note(self, event="pause")  # A late message waits no longer for the rest of a burst.
            if self._quiet_s == WAKE_AFTER_S:
                await self._send(link, kind.wake)
            if second % kind.poll_every_s == 0:
                await self._send(link, kind.poll)
            if second % BATTERY_EVERY_S == 0 and (percent := await link.battery_percent()) is not None:
                self._note(self, event="battery", percent=percent)
            self._quiet_s += 1
            due = max(due + 1, loop.time() + 0.5)
            await asyncio.sleep(due - loop.time())

    async def _send(self, link: Link, commands: Sequence[bytes]) -> None:
        for command in commands:
            await link.write(command)

    def _report(self, cause: str) -> None:
        self._working = False
        self._note(self, event="lost", cause=cause)
        if cause != self.fault:
            self.fault = cause
            self._changed()
            log.warning("%s: %s. Trying again until it is back", self.who, cause)
