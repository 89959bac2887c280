"""Filling and changing state folders."""

import asyncio
import sqlite3
from contextlib import closing

import numpy as np

from replay.chunk import Chunk
from stream.core.messages import Packet
from stream.engine.config import Config
from stream.runtime.app import build_service
from stream.sinks.store.schema import FILE_NAME
from tests.stream.feeds import START, Script

RULES_ONLY = Config({"models": {"enabled": False}})


def oxygen(bed, *stretches, start=START):
    """A live oximeter's packets for these (percent, seconds), with ramps that it would believe."""
    levels = np.concatenate([np.full(seconds, percent, float) for percent, seconds in stretches])
    values = np.convolve(np.pad(levels, (15, 0), "edge"), np.ones(16) / 16, "valid").round().astype("f4")
    values[::7] += 1
    return [
        Packet(bed, [Chunk("spo2", start + i, 1.0, values[i : i + 10])]) for i in range(0, len(values), 10)
    ]


def write_sql(folder, script):
    with closing(sqlite3.connect(folder / FILE_NAME)) as db:
        db.executescript(script)


def store_nights(folder, messages, **outputs):
    service = build_service(RULES_ONLY, [Script(messages, live=False)], state=folder, **outputs)
    asyncio.run(service.run())
    return service
