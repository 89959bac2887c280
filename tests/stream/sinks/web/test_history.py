"""The routes of stored nights: their list, notes and edits."""

import io
import json
import zipfile

import pytest
from click.testing import CliRunner

from replay.simulator.sensors import simulate
from stream.cli import nights
from stream.sinks.store.archive import Archive
from tests.stream.sinks.web.serving import AWKWARD_NAME, Served

NIGHT = simulate(AWKWARD_NAME, seed=1, duration_s=1800, rate_per_h=40, roles=["spo2", "flow"])
BED = {"bed": AWKWARD_NAME}


@pytest.fixture(scope="module")
def state(tmp_path_factory):
    return tmp_path_factory.mktemp("state")


@pytest.fixture(scope="module")
def served(state):
    with Served(state=state) as running:
        running.play(NIGHT)
        running.end(AWKWARD_NAME)
        yield running


def test_the_nights_are_those_that_the_command_lists(served, state):
    listed = CliRunner().invoke(nights.command, ["list", "--json", "--state", str(state)]).output
    rows = [json.loads(line) for line in listed.splitlines()]
    assert served.get("/api/nights", **BED).json() == served.get("/api/nights").json() == rows != []
    assert served.get("/api/nights", bed="nobody").json() == []
    assert served.get("/api/beds").json() == [BED | {"nights": 1, "latest_start": NIGHT.start}]


def test_a_damaged_night_is_named_and_hides_no_other(tmp_path):
    with Served(state=tmp_path) as served:
        for bed in ("a", "b"):
            served.play(NIGHT, 0, 60, bed)
            served.end(bed)
        Archive(tmp_path).change("UPDATE records SET json = '{' WHERE id LIKE 'a/%'")
        assert [row["state"] for row in served.get("/api/nights").json()] == ["damaged", "ended"]
        reply = served.get("/api/night", bed="a")
        assert reply.status == 503 and b"is damaged" in reply.body


def test_a_note_is_one_line_of_text(served):
    assert served.post("/api/note", {"text": f" {AWKWARD_NAME}\n\x1b[2J😴"}, **BED).status == 200
    assert served.get("/api/nights", **BED).json()[0]["note"] == f"{AWKWARD_NAME} [2J😴"
    assert served.post("/api/note", {"text": "😴" * 500}, **BED).status == 200


def test_an_edit_moves_every_figure_and_can_be_undone(served):
    before = served.get("/api/night", **BED).json()
    apnea = next(event for event in before["events"] if event["kind"] == "apnea")
    assert served.get("/api/labels.zip", **BED).status == 400
    edit = served.post("/api/edits", {"op": "reject", "event": apnea["id"]}, **BED).json()

    after, row = served.get("/api/night", **BED).json(), served.rows()[AWKWARD_NAME]
    assert [event["id"] for event in after["left_out_events"]] == [apnea["id"]]
    assert after["automatic_index"] == before["index"]
    assert row["reviewed"] and row["ahi"] == after["index"]["ahi"] < before["index"]["ahi"]
    assert zipfile.ZipFile(io.BytesIO(served.get("/api/labels.zip", **BED).body)).namelist()

    assert served.get("/api/edits", "DELETE", **BED, id=edit["id"]).status == 200
    assert served.get("/api/edits", "DELETE", **BED, id=edit["id"]).status == 409
    assert served.get("/api/night", **BED).json() == before
    assert served.rows()[AWKWARD_NAME]["ahi"] == before["index"]["ahi"]


@pytest.mark.parametrize(
    ("path", "body", "query", "status"),
    [
        ("/api/note", '{"text": 5}', BED, 400),
        ("/api/note", json.dumps({"text": "x" * 501}), BED, 400),
        ("/api/note", '{"text": "\\ud800"}', BED, 400),
        ("/api/note", b'{"text": "\xff"}', BED, 400),
        ("/api/note", "x" * 10_000, BED, 413),
        ("/api/note", '{"text": ""}', BED | {"night": "never"}, 404),
        ("/api/edits", "", BED, 400),
        ("/api/edits", '{"op":' + "[" * 4000 + "]" * 4000 + "}", BED, 400),
        ("/api/edits", '{"op": "erase"}', BED, 400),
        ("/api/edits", '{"op": "reject", "event": "none"}', BED, 400),
        ("/api/edits", '{"op": "exclude", "onset": 1e9, "duration": 5}', BED, 400),
        ("/api/edits", '{"op": "lights"}', {"bed": "nobody"}, 404),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_bad_change_is_refused_and_stores_nothing(served, path, body, query, status):
    before = served.get("/api/nights").json()
    assert served.get(path, "POST", body=body, **query).status == status
    assert served.get("/api/nights").json() == before
