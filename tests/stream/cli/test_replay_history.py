"""`replay --state`, `--summary` and the index page of a batch's reports."""

import asyncio
import csv
import json
import os
import re
import shutil
from urllib.parse import unquote

import aiohttp
import numpy as np
import pytest
from click.testing import CliRunner

from replay.edf.writer import write_edf
from replay.recording import ArrayRecording, open_recording
from replay.simulator.sensors import simulate
from stream.cli.replay import command
from stream.core.messages import EndNight
from stream.engine.config import Config
from stream.engine.scoring import packets
from stream.runtime.app import build_service
from stream.sinks.report import sink as report_sink
from stream.sinks.store.archive import Archive
from tests.stream.feeds import START, Script, night, stored, unbroken, until
from tests.stream.sinks.store.folders import RULES_ONLY, store_nights
from tests.support import APNEASTREAM, free_port, wait_until

DAY_S = 86_400


def write_night(path, seed, day=0, seconds=900):
    path.parent.mkdir(exist_ok=True)
    write_edf(simulate("x", seed, seconds, 40, ("spo2", "flow"), start=START + day * DAY_S), path)
    return path


@pytest.fixture
def week(tmp_path):
    """The files' names sort in another order than their dates."""
    for day, name in enumerate(["mon", "tue", "fri"]):
        write_night(tmp_path / "week" / f"ann.{name}.edf", day, day)
    return tmp_path / "week"


def replay(*arguments, code=0):
    result = CliRunner().invoke(command, [*map(str, arguments), "--jobs", "1"], catch_exceptions=False)
    assert result.exit_code == code, result.output
    return result.output


def everything(folder):
    return [Archive(folder).query(f"SELECT * FROM {table}") for table in ("nights", "records", "arrivals")]


def test_files_are_stored_as_run_would_store_them_and_only_once(week, tmp_path):
    state, live = tmp_path / "state", tmp_path / "live"
    replay(week, "--state", state)
    messages = []
    for name in ("mon", "tue", "fri"):
        messages += [*packets(open_recording(week / f"ann.{name}.edf"), 60), EndNight("ann")]
    asyncio.run(build_service(Config(), [Script(messages, live=False)], state=live).run())
    found, wanted = Archive(state), Archive(live)
    assert len(found.nights()) == 3 and found.nights() == wanted.nights()
    assert stored(found) == stored(wanted)
    for each in found.nights():
        np.testing.assert_equal(found.signals("ann", each.id), wanted.signals("ann", each.id))

    before, live_before = everything(state), everything(live)
    shutil.copy(week / "ann.mon.edf", tmp_path / "renamed.edf")
    replay(week, "--state", state, "--speed", 1e6)
    replay(tmp_path / "renamed.edf", "--bed", "ann", "--state", state)
    replay(week, "--state", live)
    assert (everything(state), everything(live)) == (before, live_before)
    assert {path.stat().st_mode & 0o077 for path in (state, state / "state.sqlite")} == {0}


def test_other_sleeps_with_the_same_false_date_are_all_kept(tmp_path):
    files = [write_night(tmp_path / f"{seed}.edf", seed) for seed in range(3)]
    for given in (files[:2], files[::-1]):
        replay(*given, "--bed", "ann", "--state", tmp_path / "state")
    archive = Archive(tmp_path / "state")
    assert sorted(each.id[16:] for each in archive.nights()) == ["", "-2", "-3"]
    for each in archive.nights():
        records = archive.records("ann", each.id)
        assert all(r["night"] == each.id and r["id"].startswith(f"ann/{each.id}/") for r in records)


def test_scoring_anew_replaces_a_night_and_keeps_its_note_unless_it_was_reviewed(tmp_path, caplog):
    caplog.set_level("INFO", "apneastream")
    file, archive = write_night(tmp_path / "ann.edf", 1), Archive(tmp_path / "state")
    replay(file, "--state", archive.folder)
    (first,) = archive.nights()
    archive.set_note("ann", first.id, "new mask")
    replay(file, "--state", archive.folder, "--profile", "child")
    assert archive.nights() == [first._replace(profile="child")]
    assert archive.note("ann", first.id) == "new mask"
    archive.add_edit("ann", first.id, {})
    replay(file, "--state", archive.folder)
    assert archive.nights()[0].profile == "child" and "kept as it was reviewed" in caplog.text


def test_the_dashboard_of_a_replay_shows_the_folders_nights_once_and_keeps_notes_there(week, tmp_path, spawn):
    state, url = tmp_path / "state", f"http://127.0.0.1:{(port := free_port())}/api"
    replay(week / "ann.mon.edf", "--state", state)
    spawn(
        *APNEASTREAM,
        "replay",
        week / "ann.tue.edf",
        "--state",
        state,
        "--http",
        f"127.0.0.1:{port}",
        "--hold",
    )
    wait_until(lambda: len(Archive(state).nights()) == 2, 240)
    monday, tuesday = (each.id for each in Archive(state).nights())

    async def main():
        async with aiohttp.ClientSession(raise_for_status=True) as session:
            await session.post(f"{url}/note?bed=ann&night={tuesday}", json={"text": "new mask"})
            return await (await session.get(f"{url}/nights?bed=ann")).json()

    assert [(row["night"], row["note"]) for row in asyncio.run(main())] == [
        (monday, ""),
        (tuesday, "new mask"),
    ]
    assert Archive(state).note("ann", tuesday) == "new mask"


def test_a_running_engine_loses_nothing_to_an_import_and_its_dashboard_shows_it(week, tmp_path):
    state, port, feed = tmp_path / "state", free_port(), night("bob", 600)
    clash = night("ann", 300, seed=9)

    async def main():
        script = Script(feed[:60], hold=True)
        service = build_service(RULES_ONLY, [script], state=state, http=f"127.0.0.1:{port}")
        running = asyncio.create_task(service.run())
        await until(script.done)
        await asyncio.to_thread(replay, week, "--state", state)
        assert {json.loads(text)["bed"] for _, text in Archive(state).records_after(0)} == {"bob"}
        async with aiohttp.ClientSession() as session:
            answer = await session.get(f"http://127.0.0.1:{port}/api/nights?bed=ann")
            listed = await answer.text()
        await until(lambda: service.store.names.newest_import == 3)
        for message in feed[60:] + clash:
            await service.inbox.put(message)
        service.stop()
        await running
        return listed

    listed = asyncio.run(main())
    *imported, live = Archive(state).nights("ann")
    assert len(imported) == 3 and live.id == f"{imported[0].id}-2"
    assert stored(Archive(state))["bob"] == unbroken(feed, RULES_ONLY)["bob"]
    assert all(each.id in listed for each in imported)


def test_an_import_is_not_owed_to_the_broker_and_survives_the_next_run(week, tmp_path):
    replay(week, "--state", tmp_path / "state")
    before = stored(Archive(tmp_path / "state"))["ann"]
    service = store_nights(tmp_path / "state", night("bob", 120))
    assert stored(Archive(tmp_path / "state"))["ann"] == before
    assert service.store.outbox.sent == len(stored(Archive(tmp_path / "state"))["bob"])


def test_a_batch_gets_a_row_for_each_night_and_an_index_of_its_reports(week, tmp_path, monkeypatch):
    monkeypatch.setattr(report_sink, "render_in_child", lambda *_: b"<html></html>")
    (week / "bad.edf").write_bytes(b"0       " + b"x" * 50)
    write_edf(ArrayRecording("x", 1e9, {"spo2": (1.0, np.zeros(900, np.float32))}), week / "=<i>%.edf")
    summary, reports = week / "all.csv", tmp_path / "reports"
    for _ in range(2):
        replay(week, "--summary", summary, "--report", reports, "--state", tmp_path / "state", code=2)
    with summary.open(newline="") as file:
        blank, *nights, bad = csv.DictReader(file)
    assert (blank["bed"], blank["ahi"], blank["severity"]) == ("'=<i>%", "", "")
    assert bad["bed"] == "bad" and "bad.edf" in bad["error"]
    archive = Archive(tmp_path / "state")
    finals = [archive.latest("ann", each.id, "index") for each in archive.nights()]
    assert [(row["night"], float(row["ahi"])) for row in nights] == [(f["night"], f["ahi"]) for f in finals]
    page = (reports / "index.html").read_text()
    links = [reports / unquote(link) for link in re.findall(r'href="(.*?)"', page)]
    assert len(set(links)) == 4 and "<i>" not in page and "Not read" in page
    assert {path.stat().st_mode & 0o077 for path in (*links, summary, reports / "index.html")} == {0}


def test_the_terminal_gives_a_range_of_classes_in_any_code_page(cli, tmp_path):
    write_edf(simulate("x", 3, 1800, 12, ("spo2",)), tmp_path / "睡眠.edf")
    arguments = (tmp_path / "睡眠.edf", "--jsonl", tmp_path / "records.jsonl")
    done = cli("replay", *arguments, env=os.environ | {"PYTHONIOENCODING": "cp1252"}, encoding="cp1252")
    final = json.loads((tmp_path / "records.jsonl").read_text().splitlines()[-1])
    assert done.returncode == 0 and final["severity_low"] != final["severity_high"]
    assert f"{final['severity_low']} to {final['severity_high']}" in done.stdout
