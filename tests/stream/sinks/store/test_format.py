import asyncio
import csv
import io
import json
from contextlib import closing

import numpy as np
import pytest
from click.testing import CliRunner
from hypothesis import given
from hypothesis import strategies as st

from replay.chunk import Chunk
from replay.errors import InputError
from stream.cli.nights import command
from stream.core.messages import EndNight, Packet, Shed, Silence
from stream.engine.config import Config
from stream.engine.engine import Engine
from stream.runtime.app import build_service
from stream.sinks.store import journal
from stream.sinks.store.archive import Archive
from stream.sinks.store.database import Database
from stream.sinks.store.naming import NightNames
from stream.sinks.store.schema import FILE_NAME
from tests.stream.feeds import Script, night, until
from tests.stream.sinks.store.folders import RULES_ONLY, write_sql
from tests.stream.sinks.store.make_fixture import CRASH_AT_S, END_S, open_night


def nights_command(folder, *arguments):
    result = CliRunner().invoke(
        command, [*map(str, arguments), "--state", str(folder)], catch_exceptions=False
    )
    assert result.exit_code == 0
    return result


def test_a_night_in_progress_in_format_1_goes_on(format_1):
    archive = Archive(format_1)
    ended, going = archive.nights()
    assert (ended.ended, ended.duration_s, going.ended) == (True, 300, False)
    before = archive.records("open", going.id)

    service = build_service(Config(), [Script(open_night()[CRASH_AT_S:])], state=format_1)
    asyncio.run(service.run())

    assert not service.health.problems
    assert archive.nights() == [ended, going._replace(ended=True, duration_s=END_S)]
    after = archive.records("open", going.id)
    assert after[: len(before)] == before and any(record["type"] == "event" for record in before)
    final = after[-1]
    assert final["final"] and final["valid_hours"] > 0.9 * END_S / 3600
    assert sum(final["counts"].values()) == sum(record["type"] == "event" for record in after)
    assert not np.isnan(archive.signals("open", going.id)["spo2"].values).any()


def test_stored_nights_are_listed_reported_and_exported(format_1, tmp_path):
    listed = [json.loads(line) for line in nights_command(format_1, "list", "--json").stdout.splitlines()]
    assert [(row["bed"], row["state"]) for row in listed] == [("ended", "ended"), ("open", "in progress")]
    assert "simulated" in nights_command(format_1, "list", "open").stdout

    records = Archive(format_1).records("ended", listed[0]["night"])
    lines = nights_command(format_1, "export", "ended", "--format", "jsonl", "-o", "-").stdout.splitlines()
    assert list(map(json.loads, lines)) == records
    table = nights_command(format_1, "export", "ended", listed[0]["night"], "-o", "-").stdout
    assert len(list(csv.DictReader(io.StringIO(table)))) == sum(r["type"] == "event" for r in records) > 0
    nights_command(format_1, "export", "ended", "-o", tmp_path / "events.edf")
    assert b"desaturation" in (tmp_path / "events.edf").read_bytes().lower()
    nights_command(format_1, "report", "ended", "-o", tmp_path / "night.html")
    assert "</html>" in (tmp_path / "night.html").read_text()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (("report", "nobody"), "no stored night"),
        (("export", "ended", "1999"), "no stored night '1999'"),
        (("end", "ended"), "no night in progress"),
    ],
)
def test_a_wrong_bed_or_night_is_named(format_1, arguments, cause):
    with pytest.raises(InputError, match=cause):
        nights_command(format_1, *arguments)


def test_the_end_command_ends_a_running_night(tmp_path):
    bed = "x'); DROP TABLE nights;--"

    async def main():
        script = Script(night(bed, 120), hold=True)
        service = build_service(RULES_ONLY, [script], state=tmp_path)
        running = asyncio.create_task(service.run())
        await until(script.done)
        await asyncio.to_thread(nights_command, tmp_path, "end", bed)
        await until(lambda: Archive(tmp_path).nights(bed)[0].ended)
        assert not service.engine.beds
        service.stop()
        await running

    asyncio.run(main())
    (ended,) = Archive(tmp_path).nights()
    assert Archive(tmp_path).latest(bed, ended.id, "index")["final"]


def test_traces_and_beats_are_what_the_engine_saw(tmp_path):
    messages = [*night("a", 1500, 1, ("spo2", "rr", "flow"), chunk_s=37), EndNight("a")]
    asyncio.run(build_service(RULES_ONLY, [Script(messages, live=False)], state=tmp_path).run())
    frames = [output.frame for output in Engine(RULES_ONLY).process(messages)]
    spo2, flow = (np.concatenate([f.signals[name] for f in frames]) for name in ("spo2_clean", "flow"))
    archive = Archive(tmp_path)
    (only,) = archive.nights()
    part = archive.signals("a", only.id, 590, 700)
    assert (part["flow"].start_s, part["flow"].rate_hz) == (590, 5)
    np.testing.assert_equal(part["spo2"].values, spo2[590:700])
    np.testing.assert_equal(part["flow"].values, flow.reshape(-1, 5).mean(axis=1)[2950:3500])
    np.testing.assert_equal(archive.beats("a", only.id), np.concatenate([f.beats for f in frames]))
    assert list(archive.signals("a", only.id, names=["spo2"])) == ["spo2"]
    assert archive.signals("a", only.id, 5000) == {}
    assert {r["decided_at"] for r in archive.records("a", only.id, ["index"], since_s=1470)} == {1470, 1500}


@pytest.mark.parametrize(
    ("script", "cause"),
    [("PRAGMA user_version=3", "newer release"), ("PRAGMA application_id=5", "not an apneastream database")],
)
def test_another_format_is_refused_and_left_alone(format_1, script, cause):
    write_sql(format_1, script)
    before = (format_1 / FILE_NAME).read_bytes()
    for opening in (Database, lambda folder: Archive(folder).nights()):
        with pytest.raises(InputError, match=cause):
            opening(format_1)
    assert (format_1 / FILE_NAME).read_bytes() == before


def test_a_missing_damaged_or_busy_folder_gets_a_clear_error(tmp_path):
    with pytest.raises(InputError, match="no stored nights"):
        Archive(tmp_path / "nowhere").nights()
    with closing(Database(tmp_path / "busy")), pytest.raises(InputError, match="in use"):
        Database(tmp_path / "busy")
    (tmp_path / FILE_NAME).write_bytes(b"not a database" * 100)
    with pytest.raises(InputError, match="not usable"):
        Database(tmp_path)
    with pytest.raises(InputError, match="cannot keep state here"):
        Database(tmp_path / FILE_NAME / "below")


def test_the_journal_gives_back_every_kind_of_message():
    regular = Chunk("spo2", np.float64(1.5), 1.0, np.array([97, np.nan], np.float32))
    irregular = Chunk("rr", 2.0, 0.0, np.array([800], np.float32), np.array([2.0]))
    messages = [
        Packet("é", [regular, irregular], (1.0, 3.0), True),
        Silence("é", 20.0),
        EndNight("é"),
        Shed(True),
    ]
    batch = journal.Batch(True, [("é", "night")], messages)
    decoded = journal.decode(journal.encode(batch))
    np.testing.assert_equal(decoded, batch)
    assert list(map(type, decoded.messages)) == list(map(type, messages))
    with pytest.raises(ValueError, match="not a journal entry"):
        journal.decode(journal.encode(batch)[:-3])


@given(st.lists(st.sampled_from(["19700101T000000Z", "20260313T233000Z", "20260314T233000Z"])))
def test_no_night_id_is_given_twice(proposals):
    names = NightNames()
    assert len({names("bed", proposed) for proposed in proposals}) == len(proposals)
