"""Filling and changing state folders."""

import asyncio
import sqlite3
from contextlib import closing

from stream.engine.config import Config
from stream.runtime.app import build_service
from stream.sinks.store.schema import FILE_NAME
from tests.stream.feeds import Script

RULES_ONLY = Config({"models": {"enabled": False}})


def write_sql(folder, script):
    with closing(sqlite3.connect(folder / FILE_NAME)) as db:
        db.executescript(script)


def store_nights(folder, messages):
    service = build_service(RULES_ONLY, [Script(messages, live=False)], state=folder)
    asyncio.run(service.run())
    return service
