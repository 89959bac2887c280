import asyncio
import sqlite3
import tempfile
import threading
from contextlib import closing
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from replay.errors import InputError
from stream.core.inbox import Receipt
from stream.core.messages import EndNight, Shed, Silence
from stream.engine.config import Config
from stream.operators.base import Operator
from stream.runtime.app import build_service
from stream.sinks.store import outbox, store
from stream.sinks.store.archive import Archive
from stream.sinks.store.schema import FILE_NAME
from tests.stream.feeds import (
    START,
    Collector,
    Script,
    by_bed,
    crash,
    night,
    side_by_side,
    stored,
    unbroken,
    until,
)

RULES_ONLY = {"models": {"enabled": False}}
CONFIG = Config(RULES_ONLY)
MESSAGES = side_by_side(
    [*night("a", 600, 1, ("spo2", "flow")), Silence("a", 90.0)],
    [*night("b", 300, 2, ("spo2", "rr")), EndNight("b"), *night("b", 300, 3)],
)


def configured(**tables):
    return Config(RULES_ONLY | tables)


def run(folder, messages, config=CONFIG, crashing=False, prepare=lambda service: None, source=Script):
    async def main():
        script, sink = source(messages, hold=True), Collector()
        service = build_service(config, [script], state=folder, sinks=[sink])
        service.collected = sink
        prepare(service)
        running = asyncio.create_task(service.run())
        await until(lambda: running.done() or (service.ready.is_set() and script.done()))
        if crashing and not running.done():
            await crash(running)
        else:
            service.stop()
            await running
        return service

    return asyncio.run(main())


def on_a_hung_disk(folder, proceed):
    script, sink = Script(MESSAGES, hold=True), Collector()
    service = build_service(CONFIG, [script], state=folder, sinks=[sink])
    commit = service.store.database.commit
    service.store.database.commit = lambda rows: proceed.wait(60) and commit(rows)
    return service, script, sink


def execute(folder, sql):
    with closing(sqlite3.connect(folder / FILE_NAME, isolation_level=None)) as db:
        return db.execute(sql).fetchall()


@settings(max_examples=12)
@given(st.lists(st.integers(0, len(MESSAGES)), min_size=1, max_size=4), st.sampled_from([0.001, 0.02, 30]))
def test_crashes_anywhere_change_no_record_and_no_trace(cuts, snapshot_s):
    config, cuts = configured(state={"snapshot_s": snapshot_s}), sorted(cuts)
    with tempfile.TemporaryDirectory() as temporary:
        broken, whole, seen = Path(temporary, "broken"), Path(temporary, "whole"), []
        for a, b in zip([0, *cuts], [*cuts, None], strict=True):
            seen += run(broken, MESSAGES[a:b], config, crashing=b is not None).collected.records
        assert by_bed(seen) == stored(Archive(broken)) == unbroken(MESSAGES, CONFIG)
        run(whole, MESSAGES)
        assert Archive(broken).nights() == Archive(whole).nights()
        for each in Archive(whole).nights():
            found, wanted = (Archive(folder) for folder in (broken, whole))
            np.testing.assert_equal(found.signals(each.bed, each.id), wanted.signals(each.bed, each.id))
            np.testing.assert_equal(found.beats(each.bed, each.id), wanted.beats(each.bed, each.id))


def test_shedding_is_scored_again_as_it_was(tmp_path):
    packets, config = night("a", 900), Config()
    before = [*packets[:40], Shed(True), *packets[40:100]]
    run(tmp_path, before, config, crashing=True)
    run(tmp_path, packets[100:], config)
    assert stored(Archive(tmp_path)) == unbroken([*before, Shed(False), *packets[100:]], config)


def test_nothing_is_acknowledged_or_passed_on_before_it_is_committed(tmp_path):
    proceed = threading.Event()

    async def main():
        service, script, sink = on_a_hung_disk(tmp_path, proceed)
        running = asyncio.create_task(service.run())
        await until(lambda: service.health.totals["records"] > 0)
        assert not script.acknowledged and not sink.records
        proceed.set()
        await until(script.done)
        await crash(running)

    asyncio.run(main())
    assert stored(Archive(tmp_path)) == unbroken(MESSAGES, CONFIG, end=False)


class Broker(Script):
    """Messages are (number, repeated, message)."""

    async def run(self, inbox):
        for slot, repeated, message in self.messages:
            await inbox.put(message, Receipt(partial(self.acknowledged.append, slot), slot, 7, repeated))
        await asyncio.Future()


def test_redelivery_across_the_end_of_a_night_begins_no_night_and_ends_none(tmp_path):
    packets = night("a", 100)
    messages = [*packets, EndNight("a"), *packets]
    config = configured(state={"snapshot_s": 0.001})
    run(tmp_path, [(n, False, m) for n, m in enumerate(messages[:25])], config, True, source=Broker)
    run(tmp_path, [(n, n < 30, m) for n, m in enumerate(messages)][15:], config, source=Broker)
    assert stored(Archive(tmp_path)) == unbroken(messages, CONFIG)


def test_nights_kept_open_go_on_and_sinks_are_told_where_they_stood(tmp_path):
    first = run(tmp_path, MESSAGES[:200], configured(service={"keep_nights_open": True}))
    assert [each.ended for each in Archive(tmp_path).nights("a")] == [False]
    assert execute(tmp_path, "SELECT * FROM journal") == []
    second = run(tmp_path, MESSAGES[200:])
    assert by_bed(first.collected.records + second.collected.records) == unbroken(MESSAGES, CONFIG)
    indexes = [r for r in by_bed(first.collected.records)["a"] if r["type"] == "index"]
    assert indexes[-1] in second.collected.resumed["a"]


def test_after_a_long_outage_stamps_tell_the_next_night_from_a_backlog(tmp_path):
    packets = night("a", 600)
    run(tmp_path, packets[:60], crashing=True)
    execute(tmp_path, "UPDATE progress SET saved_at = saved_at - 86400")
    tomorrow = night("a", 300, start=START + 86400)
    run(tmp_path, packets[60:] + tomorrow)
    assert stored(Archive(tmp_path)) == unbroken([*packets, EndNight("a"), *tomorrow], CONFIG)


def test_state_that_cannot_be_restored_costs_no_record_and_no_other_bed(tmp_path):
    run(tmp_path, MESSAGES[:200], configured(service={"keep_nights_open": True}))
    before = stored(Archive(tmp_path))["a"]
    execute(tmp_path, "UPDATE snapshots SET data = x'c1c1' WHERE bed = 'a'")
    service = run(tmp_path, MESSAGES[200:220], crashing=True)
    assert service.health.problems["state_unusable"] == 1
    assert not run(tmp_path, MESSAGES[220:]).health.problems
    archive = Archive(tmp_path)
    old, new = archive.nights("a")
    assert old.ended and archive.records("a", old.id) == before
    assert new.start > old.start and archive.latest("a", new.id, "index")["final"]
    assert stored(archive)["b"] == unbroken(MESSAGES, CONFIG)["b"]


class Careless(Operator):
    """A user's operator, with a state that cannot be saved and records that are not JSON."""

    name = "careless"

    def initial_state(self):
        return object()

    def process(self, frame):
        frame.emit("odd", frame.end, value=object())


def test_an_operator_whose_state_and_records_cannot_be_stored_stops_nothing(tmp_path):
    config = Config(RULES_ONLY | {"service": {"keep_nights_open": True}}, [Careless])
    assert run(tmp_path, MESSAGES, config).health.problems["operator_failed"]
    run(tmp_path, [])
    archive, expected = Archive(tmp_path), unbroken(MESSAGES, CONFIG)
    assert all(each.ended for each in archive.nights())
    for bed, records in stored(archive).items():
        assert records[-1]["failed_operators"] == ["careless"]
        assert [record["id"] for record in records] == [record["id"] for record in expected[bed]]


class Link:
    """A broker that is there or not."""

    def __init__(self, up):
        self.up = up
        self.records = []

    async def open(self):
        pass

    close = connected = open

    async def publish(self, records):
        if not self.up:
            raise ConnectionError
        self.records += records

    def attach(self, service):
        service.store.outbox.link = self


def test_a_full_disk_is_reported_and_scoring_goes_on_and_nothing_is_lost_once_there_is_room(
    tmp_path, monkeypatch
):
    monkeypatch.setattr(store, "RETRY_S", 0.01)
    config, link = configured(state={"snapshot_s": 0.05}), Link(up=True)

    async def main():
        script = Script(MESSAGES[:200], hold=True)
        service = build_service(config, [script], state=tmp_path)
        link.attach(service)
        limit = partial(service.store.call, service.store.database._select)
        await limit("PRAGMA max_page_count = 1")
        running = asyncio.create_task(service.run())
        await until(script.done)
        assert "disk is full" in service.health.faults["store"]
        await until(lambda: by_bed(link.records) == unbroken(MESSAGES[:200], CONFIG, end=False))
        await limit("PRAGMA max_page_count = 100000")
        await until(lambda: "store" not in service.health.faults)
        covered = f"SELECT bed FROM snapshots WHERE batch = {service.store.batch}"
        await until(
            lambda: execute(tmp_path, covered) and not service.store._dirty and not service.store._held
        )
        await crash(running)

    asyncio.run(main())
    run(tmp_path, MESSAGES[200:])
    assert stored(Archive(tmp_path)) == unbroken(MESSAGES, CONFIG)


def test_a_stop_that_cannot_store_what_was_scored_says_so_and_fails(tmp_path):
    def fill_the_disk(service):
        service.store.database._select("PRAGMA max_page_count = 1")

    with pytest.raises(InputError, match=r"without storing all that was scored: \d+ records.*disk is full"):
        run(tmp_path, MESSAGES, prepare=fill_the_disk)


def test_a_hung_disk_does_not_stop_scoring(tmp_path, monkeypatch):
    monkeypatch.setattr(store, "STALL_S", 0.05)
    proceed = threading.Event()

    async def main():
        service, _, sink = on_a_hung_disk(tmp_path, proceed)
        running = asyncio.create_task(service.run())
        await until(lambda: by_bed(sink.records) == unbroken(MESSAGES, CONFIG, end=False))
        assert "no answer" in service.health.faults["store"]
        proceed.set()
        monkeypatch.setattr(store, "STALL_S", 60)
        await until(lambda: "store" not in service.health.faults)
        service.stop()
        await running

    asyncio.run(main())
    assert stored(Archive(tmp_path)) == unbroken(MESSAGES, CONFIG)


@pytest.mark.parametrize("in_memory", [5, 20_000])
def test_the_outbox_outlasts_a_crash_and_goes_out_in_order(tmp_path, monkeypatch, in_memory):
    monkeypatch.setattr(outbox, "MEMORY_RECORDS", in_memory)
    monkeypatch.setattr(outbox, "SEND_RECORDS", 7)
    down = run(tmp_path, MESSAGES[:150], crashing=True, prepare=Link(up=False).attach)
    assert down.health.gauges["outbox_records"] > 10
    link = Link(up=True)
    run(tmp_path, MESSAGES[150:], prepare=link.attach)
    expected = unbroken(MESSAGES, CONFIG)
    assert by_bed(link.records) == expected and len(link.records) == sum(map(len, expected.values()))
    later = Link(up=True)
    run(tmp_path, [], prepare=later.attach)
    assert later.records == []


def test_a_full_outbox_gives_up_its_oldest_records_which_stay_stored(tmp_path, monkeypatch):
    monkeypatch.setattr(outbox, "GIVE_UP_S", 0.01)
    config = configured(state={"outbox_records": 10})
    down = run(tmp_path, MESSAGES, config, prepare=Link(up=False).attach)
    monkeypatch.undo()
    link = Link(up=True)
    run(tmp_path, [], config, prepare=link.attach)
    assert link.records == down.collected.records[-10:]
    assert down.health.problems["outbox_full"] == len(down.collected.records) - 10
    assert stored(Archive(tmp_path)) == unbroken(MESSAGES, CONFIG)


def test_retention_deletes_only_old_ended_nights_and_their_ids_never_come_back(tmp_path):
    run(tmp_path, MESSAGES, configured(service={"keep_nights_open": True}))
    gone = Archive(tmp_path).nights("b")[0]
    execute(tmp_path, "UPDATE nights SET updated_at = updated_at - 3 * 86400")

    async def main():
        service = build_service(configured(state={"keep_days": 2}), [Script([], hold=True)], state=tmp_path)
        running = asyncio.create_task(service.run())
        await until(lambda: len(Archive(tmp_path).nights()) == 2)
        for message in (EndNight("b"), *night("b", 60)):
            await service.inbox.put(message)
        service.stop()
        await running

    asyncio.run(main())
    archive = Archive(tmp_path)
    assert [each.id for each in archive.nights("b")] == [f"{gone.id}-2", f"{gone.id}-3"]
    assert archive.records("b", gone.id) == [] and archive.signals("b", gone.id) == {}
