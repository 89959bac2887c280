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
    asyncio.run(service.run())
    pinned = (HERE / f"{request.param}.resumed.jsonl").read_text().splitlines()
    records = [json.loads(text) for _, text in archive.records_after(before)]
    return service, records, list(map(json.loads, pinned))


def test_no_operator_starts_again(resumed):
    service, records, _ = resumed
    assert not service.health.problems
    assert not any("did not fit" in record.get("resume_note", "") for record in records)
    assert not any(record.get("failed_operators") for record in records)


def test_the_records_are_those_of_the_release(resumed):
    _, records, pinned = resumed
    now = {record["id"]: record for record in records}
    assert now.keys() == {record["id"] for record in pinned}
    for record in pinned:
        assert {key: now[record["id"]].get(key) for key in record} == record
