"""The `apneastream` command, in a room with a virtual ring and no serial port."""

import asyncio
import itertools

import serial.tools.list_ports

from stream.cli import main
from tests.stream.sources.devices import frames
from tests.stream.sources.devices.virtual import Air, in_virtual_time

run = asyncio.run


async def beside_a_ring(work):
    async with Air() as air:
        ring, readings = await air.add("viatom"), itertools.cycle(frames.dipping(420))
        ring.on_write = lambda _: ring.send(frames.viatom(*next(readings)))
        return await work


def run_beside_a_ring(work):
    """Listening for devices need not take its real time."""
    return (in_virtual_time if work.__name__ == "in_reach" else run)(beside_a_ring(work))


if __name__ == "__main__":
    serial.tools.list_ports.comports = list
    asyncio.run = run_beside_a_ring
    main()
