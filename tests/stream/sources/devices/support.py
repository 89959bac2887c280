"""A device source at work in virtual time, and what the engine makes of it."""

import asyncio
import contextlib
import json

from stream.core.health import Health
from stream.core.messages import Condition, EndNight
from stream.engine.engine import Engine
from stream.sources.devices.settings import Device, Wanted
from stream.sources.devices.source import DeviceSource
from tests.transport_support import T0, running


def now():
    return asyncio.get_running_loop().time()


async def sleep_until(time_s):
    await asyncio.sleep(max(time_s - now(), 0))


@contextlib.asynccontextmanager
async def reading(*options, beds=None):
    """Yields the inbox, with the source's `health`."""
    wanted = map(Wanted.parse, beds or ["home"] * len(options), options)
    health = Health()
    devices = [Device(kind, address, bed=bed) for bed, kind, address in wanted]
    async with running(DeviceSource(devices, health, clock=lambda: T0 + now())) as inbox:
        inbox.health = health
        yield inbox


def conditions(inbox, name):
    """The texts of a condition, without repeats."""
    texts = [m.text for m in inbox.messages if isinstance(m, Condition) and m.name == name]
    return [text for before, text in zip([None, *texts], texts, strict=False) if text != before]


def scored(messages, config=None):
    outputs = Engine(config, raise_errors=True).process([*messages, EndNight("home")])
    return [record for output in outputs for record in output.records]


def write_capture(path, kind, messages):
    """`messages` are (seconds, bytes)."""
    lines = (json.dumps({"t": T0 + at_s, "device": kind, "hex": data.hex()}) for at_s, data in messages)
    path.write_text("\n".join(lines) + "\n")
    return path


def records_in(text):
    return [json.loads(line) for line in text.splitlines()]
