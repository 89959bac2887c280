"""How the fixtures here were written. It runs in a checkout of 87fa1d2 only, and is never run again.

python path/to/make_fixture.py
"""

import asyncio
import json
import lzma
import sqlite3
import tempfile
from contextlib import closing
from pathlib import Path

from replay.simulator import simulate
from stream import Config, Packet
from tests.stream.feeds import START, Script, crash, night, side_by_side, until

HERE = Path(__file__).parent
SNAPSHOT_AT_S, CRASH_AT_S, END_S = 1300, 1320, 2000


def strap_and_child():
    """By bed, a packet for every 5 s."""
    beds = {"strap": (5, ("rr",)), "child": (6, ("spo2", "pulse", "rr", "flow", "thorax", "abdomen"))}
    recordings = [
        simulate(bed, s, END_S, 30, roles, start=START, spo2=93) for bed, (s, roles) in beds.items()
    ]
    return [[Packet(r.name, piece.chunks, None, True) for piece in r.slices(5)] for r in recordings]


def between(feeds, since_s, until_s):
    return side_by_side(*(feed[since_s // 5 : until_s // 5] for feed in feeds))


def first_fixture_goes_on():
    return night("open", 600, 1, ("spo2", "pulse", "ecg", "flow", "thorax", "abdomen"), chunk_s=1)[250:]


async def main():
    from stream.app import build_service

    from stream.store.archive import Archive

    config = Config({"service": {"keep_nights_open": True}, "beds": {"child": {"profile": "child"}}})
    feeds = strap_and_child()

    async def resume(name, folder, messages):
        archive = Archive(folder)
        before = archive.newest_record()
        await build_service(Config({"beds": config.tables["beds"]}), [Script(messages)], state=folder).run()
        lines = [text for _, text in archive.records_after(before)]
        assert all(map(json.loads, lines))
        (HERE / f"{name}.resumed.jsonl").write_text("\n".join([*lines, ""]))

    with tempfile.TemporaryDirectory() as folder:
        await build_service(config, [Script(between(feeds, 0, SNAPSHOT_AT_S))], state=folder).run()
        script = Script(between(feeds, SNAPSHOT_AT_S, CRASH_AT_S), hold=True)
        running = asyncio.create_task(build_service(config, [script], state=folder).run())
        await until(script.done)
        await crash(running)
        with closing(sqlite3.connect(Path(folder, "state.sqlite"))) as db:
            names = ("application_id", "user_version")
            lines = [f"PRAGMA {name}={db.execute(f'PRAGMA {name}').fetchone()[0]};" for name in names]
            (HERE / "strap_and_child.sql.xz").write_bytes(
                lzma.compress("\n".join([*lines, *db.iterdump()]).encode())
            )
        await resume("strap_and_child", folder, between(feeds, CRASH_AT_S, END_S))

    with tempfile.TemporaryDirectory() as folder:
        with closing(sqlite3.connect(Path(folder, "state.sqlite"))) as db:
            db.executescript(Path("tests/stream/store/format_1.sql").read_text())
        await resume("format_1", folder, first_fixture_goes_on())


if __name__ == "__main__":
    asyncio.run(main())
