import asyncio
import os
import shutil
import sqlite3
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from pathlib import Path

import numpy as np
import pytest

from replay.chunk import Chunk
from replay.errors import InputError
from stream.cli import nights
from stream.core.messages import EndNight, Packet, Silence
from stream.runtime.app import build_service
from stream.sinks.store.archive import Archive
from stream.sinks.store.database import Database
from stream.sinks.store.schema import FILE_NAME, NIGHT_TABLES
from stream.sinks.summary import Summary
from tests.stream.faulty_feeds import Watched, healthy, oximeter, readings
from tests.stream.feeds import Script, crash, until
from tests.stream.sinks.store.folders import RULES_ONLY, store_nights, write_sql

NIGHT = "20260313T233000Z"
NOBODY = 65534


def dump(folder):
    with closing(sqlite3.connect(folder / FILE_NAME)) as db:
        return db.execute("PRAGMA user_version").fetchone()[0], set(db.iterdump())


def steady(start, value=96.0, seconds=120):
    chunk = Chunk("spo2", start, 1.0, np.full(seconds, value, np.float32))
    return [Packet("a", [chunk], (start, start + seconds)), EndNight("a")]


def test_format_1_is_read_as_it_is_and_upgraded_whole_by_the_first_write(format_1):
    archive, before = Archive(format_1), dump(format_1)
    assert [night.bed for night in archive.nights()] == ["ended", "open"]
    assert (archive.note("open", NIGHT), archive.edits("open", NIGHT)) == ("", [])
    assert archive.standing_acknowledgements() == {}
    assert dump(format_1) == before
    archive.set_note("ended", NIGHT, "new mask")
    version, lines = dump(format_1)
    assert (before[0], version) == (1, 2) and before[1] < lines
    assert archive.note("ended", NIGHT) == "new mask"


@contextmanager
def unprivileged():
    """Root may write anywhere, so it looks on as another user."""
    if os.getuid():
        yield
        return
    os.setresuid(NOBODY, NOBODY, 0)
    try:
        yield
    finally:
        os.setresuid(0, 0, 0)


def test_a_read_only_folder_is_read_and_refuses_a_note_in_words(format_1):
    write_sql(format_1, "PRAGMA journal_mode=WAL")
    with tempfile.TemporaryDirectory(suffix=" ?#%") as name:
        folder = Path(name)
        Path(shutil.copy(format_1 / FILE_NAME, folder)).chmod(0o444)
        folder.chmod(0o555)
        archive = Archive(folder)
        with unprivileged():
            assert archive.latest("ended", NIGHT, "index")["final"]
            assert len(archive.nights()) == 2 and archive.edits("ended", NIGHT) == []
            with pytest.raises(InputError, match="permissions"):
                archive.set_note("ended", NIGHT, "x")


def test_what_people_add_is_kept_from_any_thread_and_goes_with_its_night(format_1):
    archive, text = Archive(format_1), "<b>'); DROP TABLE notes;\0 é\n"
    with ThreadPoolExecutor(4) as pool:  # They also race to upgrade the folder.
        ids = list(pool.map(lambda i: archive.add_edit("ended", NIGHT, {"i": i}), range(8)))
    edits = archive.edits("ended", NIGHT)
    assert [(edit["id"], edit["i"]) for edit in edits] == sorted(zip(ids, range(8), strict=True))
    assert edits[0]["at"] == pytest.approx(time.time(), abs=600)
    assert archive.undo_edit("ended", NIGHT) and archive.undo_edit("ended", NIGHT, min(ids))
    assert not archive.undo_edit("open", NIGHT, edits[1]["id"])
    assert archive.edits("ended", NIGHT) == edits[1:-1]
    assert archive.add_edit("ended", NIGHT, {}) > max(ids)

    for bed in ("ended", "open"):
        archive.set_note(bed, NIGHT, text)
        archive.set_acknowledgement(bed, NIGHT, "spo2_low", {"at": 5})
    assert archive.note("ended", NIGHT) == text
    assert archive.standing_acknowledgements() == {("open", NIGHT): {"spo2_low": {"at": 5}}}
    archive.set_acknowledgement("open", NIGHT, "spo2_low", None)
    assert archive.acknowledgements("open", NIGHT) == {}
    with pytest.raises(InputError, match="no stored night"):
        archive.set_note("nobody", NIGHT, "x")
    with pytest.raises(InputError, match="Unicode"):
        archive.set_note("open", NIGHT, "\ud800")

    with closing(Database(format_1)) as database:
        assert database.expire(keep_days=-1e5)
    for table in NIGHT_TABLES:
        assert not archive.query(f"SELECT * FROM {table} WHERE night NOT IN (SELECT key FROM nights)")
    assert (archive.note("ended", NIGHT), archive.note("open", NIGHT)) == ("", text)


def test_the_latest_night_is_the_last_to_arrive_whatever_the_clocks_say(tmp_path, monkeypatch):
    store_nights(tmp_path, steady(1.8e9) + steady(0.0))
    monkeypatch.setattr(time, "time", lambda: 1000.0)
    store_nights(tmp_path, steady(1.7e9))
    assert [night.start for night in Archive(tmp_path).nights("a")] == [1.8e9, 0.0, 1.7e9]


def test_a_night_of_nulls_is_not_listed_as_a_sleep(tmp_path):
    store_nights(tmp_path, steady(1.7e9) + steady(1.8e9, np.nan))
    assert [night.start for night in Archive(tmp_path).nights()] == [1.7e9]
    assert len(Archive(tmp_path).nights(blank=True)) == 2


def test_a_night_of_seldom_readings_is_listed(tmp_path):
    store_nights(tmp_path, Watched(readings(healthy(900), every_s=60)).messages)
    assert len(Archive(tmp_path).nights()) == 1


def test_a_night_that_goes_on_after_it_ended_is_stored_as_one(tmp_path):
    spo2 = healthy(6000)
    watched = Watched(oximeter(spo2, until=900, packet_s=10), oximeter(spo2, since=5400, packet_s=10))
    assert len(watched.finals) == 2
    store_nights(tmp_path, watched.messages, sinks=[summary := Summary()])
    (only,) = (archive := Archive(tmp_path)).nights()
    assert (only.ended, only.duration_s) == (True, 6000)
    assert archive.latest(only.bed, only.id, "index") == watched.finals[-1]
    assert [night.newest for night in summary.nights()] == watched.finals[-1:]
    (at_once := Summary()).add(watched.finals)  # It may end again before another index is due.
    assert [night.newest for night in at_once.nights()] == watched.finals[-1:]
    np.testing.assert_equal(archive.signals(only.bed, only.id)["spo2"].values[-500:], spo2[-500:])


def test_a_stopped_night_stays_ended_and_acknowledged_while_its_bed_is_expected_back(tmp_path):
    asyncio.run(build_service(RULES_ONLY, [Script(oximeter(healthy(300)))], state=tmp_path).run())
    (stopped,) = (archive := Archive(tmp_path)).nights()
    archive.set_acknowledgement("bed", stopped.id, "signal_lost", {"at": 1})

    async def restart():
        script = Script([Silence("bed", 90.0)], hold=True)
        service = build_service(RULES_ONLY, [script], state=tmp_path)
        running = asyncio.create_task(service.run())
        await until(script.done)
        await crash(running)

    asyncio.run(restart())
    assert archive.latest("bed", stopped.id, "alert")["name"] == "signal_lost"
    assert archive.nights() == [stopped]
    assert archive.standing_acknowledgements() == {("bed", stopped.id): {"signal_lost": {"at": 1}}}


def test_a_bed_that_is_expected_back_can_be_dismissed(tmp_path):
    asyncio.run(build_service(RULES_ONLY, [Script(oximeter(healthy(300)))], state=tmp_path).run())
    (stopped,) = (archive := Archive(tmp_path)).nights()
    records = archive.records("bed", stopped.id)

    async def restart():
        service = build_service(RULES_ONLY, [Script([], hold=True)], state=tmp_path)
        running = asyncio.create_task(service.run())
        await service.ready.wait()
        assert archive.is_watched("bed", stopped.id) and service.engine.beds
        await asyncio.to_thread(
            nights.command.main, ["end", "bed", f"--state={tmp_path}"], standalone_mode=False
        )
        await until(lambda: not archive.is_watched("bed", stopped.id))
        assert not service.engine.beds
        await crash(running)

    asyncio.run(restart())
    assert (archive.nights(), archive.records("bed", stopped.id)) == ([stopped], records)


def test_a_damaged_record_costs_only_itself(format_1, caplog):
    whole = (archive := Archive(format_1)).records("ended", NIGHT)
    *_, before, final = (record for record in whole if record["type"] == "index")
    for record in whole[0], final:
        archive.change("UPDATE records SET json = CAST(X'7BFF' AS TEXT) WHERE id = ?", (record["id"],))
    assert archive.records("ended", NIGHT) == [record for record in whole[1:] if record != final]
    assert f"night {NIGHT} is damaged (2 left out)" in caplog.text
    index = archive.latest("ended", NIGHT, "index")
    assert "is damaged, so these figures are of its first" in index.pop("damage_note") and index == before


@pytest.mark.parametrize(
    "damage",
    [
        "substr(json, 1, 40)",
        "'[1]'",
        "'{}'",
        "X'FFFE'",
        "7",
        "replace(json, 'ahi', 'ahj')",
        "CAST(X'7BFF' AS TEXT)",
    ],
)
def test_a_damaged_record_gives_a_message_and_the_night_goes_on(format_1, damage):
    write_sql(format_1, f"UPDATE records SET json = {damage} WHERE type = 'index'")
    with pytest.raises(InputError, match=f"bed 'ended', night {NIGHT} is damaged"):
        Archive(format_1).latest("ended", NIGHT, "index")
    service = store_nights(format_1, [])
    assert service.health.problems["state_unusable"]
    assert Archive(format_1).latest("open", NIGHT, "index")["final"]
