"""State folders that 87fa1d2 left in a crash, against the records that 87fa1d2 itself gave on resuming."""

import asyncio
import json
import lzma
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from apneastream import Archive, Config
from stream.runtime.app import build_service
from tests.released import make_fixture as made
from tests.stream.feeds import Script
from tests.support import ROOT

HERE = Path(__file__).parent
FIXTURES = {
    "format_1": (
        lambda: (ROOT / "tests/stream/sinks/store/format_1.sql").read_text(),
        made.first_fixture_goes_on,
    ),
    "strap_and_child": (
        lambda: lzma.decompress((HERE / "strap_and_child.sql.xz").read_bytes()).decode(),
        lambda: made.between(made.strap_and_child(), made.CRASH_AT_S, made.END_S),
    ),
}


@pytest.fixture(scope="module", params=FIXTURES)
def resumed(request, tmp_path_factory):
    """Under the default config, so without the child's profile."""
    folder, (script, rest) = tmp_path_factory.mktemp("state"), FIXTURES[request.param]
    with closing(sqlite3.connect(folder / "state.sqlite")) as db:
        db.executescript(script())
    archive = Archive(folder)
    before = archive.newest_record()
    service = build_service(Config(), [Script(rest())], state=folder)
    service.engine.warm_up()
    asyncio.run(service.run())
    pinned = (HERE / f"{request.param}.resumed.jsonl").read_text().splitlines()
    records = [json.loads(text) for _, text in archive.records_after(before)]
    return service, records, list(map(json.loads, pinned))


def test_no_operator_starts_again(resumed):
    service, records, _ = resumed
    assert not service.health.problems
    assert not any("did not fit" in record.get("resume_note", "") for record in records)
    assert not any(record.get("failed_operators") for record in records)


def of_type(records, *types):
    return [record for record in records if record["type"] in types]


def test_the_models_go_on_from_their_memory(resumed):
    _, records, pinned = resumed
    now = {record["id"]: record for record in records}
    for record in of_type(pinned, "epoch"):
        assert now[record["id"]]["p_apneic"] == pytest.approx(record["p_apneic"], abs=1e-3), record["id"]


def test_the_events_are_those_of_the_release(resumed):
    """Their edges are now taken breath by breath, and a dip's from after an overshoot."""
    _, records, pinned = resumed
    for event, old in zip(of_type(records, "event"), of_type(pinned, "event"), strict=True):
        for key in ("bed", "kind", "cause", "decided_at", "spo2_nadir"):
            assert event[key] == old[key], (old["id"], key)
        assert event["onset"] + event["duration"] == pytest.approx(old["onset"] + old["duration"], abs=2)


#: The figures whose method is still that of the release, or nearly. A misread total moves them far more.
SAME = ("counts", "t90", "spo2_nadir", "odi3", "quality", "caveat", "severity_per_h", "final")
NEAR = ("valid_hours", "odi4")


def test_the_nights_totals_are_those_of_the_release(resumed):
    _, records, pinned = resumed
    now = {record["id"]: record for record in records}
    for old in of_type(pinned, "index"):
        index = now[old["id"]]
        assert {key: index.get(key) for key in SAME} == {key: old.get(key) for key in SAME}, old["id"]
        # An edge that moves can put an event's burden into the next half minute.
        for key in (*NEAR, "hypoxic_burden") if old["final"] else NEAR:
            assert index[key] == (old[key] and pytest.approx(old[key], rel=0.03)), (old["id"], key)
        if old["ahi_source"] == "polygraphy":
            assert (index["ahi"], index["severity"]) == (old["ahi"], old["severity"])
        for method in ("inception", "polygraphy", "odi3"):
            assert index["estimates"].get(method) == old["estimates"].get(method), (old["id"], method)
