"""Writes `format_N.sql`: a state folder as a crash left it. Run it once, when format N is released.

python -m tests.stream.sinks.store.make_fixture
"""

import asyncio
import sqlite3
import tempfile
from contextlib import closing
from pathlib import Path

from stream.core.messages import EndNight
from stream.engine.config import Config
from stream.runtime.app import build_service
from stream.sinks.store.schema import APPLICATION_ID, FILE_NAME, FORMAT
from tests.stream.feeds import Script, crash, night, until

ROLES = ("spo2", "pulse", "ecg", "flow", "thorax", "abdomen")
SNAPSHOT_AT_S, CRASH_AT_S, END_S = 240, 250, 600


def open_night():
    return night("open", END_S, 1, ROLES, chunk_s=1)


async def fill(folder):
    packets = open_night()
    ended = [*night("ended", 300, 2), EndNight("ended")]
    config = Config({"service": {"keep_nights_open": True}})
    await build_service(config, [Script([*ended, *packets[:SNAPSHOT_AT_S]])], state=folder).run()
    script = Script(packets[SNAPSHOT_AT_S:CRASH_AT_S], hold=True)
    running = asyncio.create_task(build_service(config, [script], state=folder).run())
    await until(script.done)
    await crash(running)


def main():
    with tempfile.TemporaryDirectory() as folder:
        asyncio.run(fill(folder))
        with closing(sqlite3.connect(Path(folder, FILE_NAME))) as db:
            lines = [
                f"PRAGMA application_id={APPLICATION_ID};",
                f"PRAGMA user_version={FORMAT};",
                *db.iterdump(),
            ]
    header = "-- Simulated beds, written by make_fixture.py. Never edit it: users have folders like this."
    Path(__file__).with_name(f"format_{FORMAT}.sql").write_text("\n".join([header, *lines, ""]))


if __name__ == "__main__":
    main()
