import asyncio
import csv
import io
import json
import shutil
import zipfile

import numpy as np
import pytest

from apneastream import (
    Archive,
    ArrayRecording,
    Config,
    InputError,
    analyze,
    find_labels,
    list_nights,
    simulate,
)
from replay.simulator.sensors import DEFAULT_START
from stream.runtime.app import build_service
from stream.sinks.report.exports import events_csv, events_edf, records_jsonl
from stream.sinks.review.edits import checked_edit
from stream.sinks.review.history import night_rows
from stream.sinks.review.labels import labels_zip, write_labels
from stream.sinks.review.view import NightView
from stream.sources.recording import RecordingSource

NIGHT = "20260101T230000Z"
BREATHING = ("spo2", "pulse", "flow", "thorax", "abdomen")
CALM_THEN_BAD = [(0, 0), (3600, 40)]
FIGURES = ("ahi", "ahi_low", "ahi_high", "severity", "odi3", "odi4", "t90", "hypoxic_burden", "spo2_nadir")


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    folder = tmp_path_factory.mktemp("state")
    nights = [
        simulate("lab", 1, 7200, CALM_THEN_BAD, BREATHING, spo2=94),
        simulate("ring", 2, 7200, CALM_THEN_BAD, ("spo2", "pulse"), spo2=94),
        simulate("loose", 3, 7200, 30, ("flow",), faults=[("loose_cannula", 0, 3600)]),
        ArrayRecording("pulse", DEFAULT_START, {"pulse": (1, 60 + np.arange(900) % 5)}),
    ]
    asyncio.run(build_service(Config(), [RecordingSource(nights)], state=folder).run())
    return folder


@pytest.fixture
def archive(stored, tmp_path):
    return Archive(shutil.copytree(stored, tmp_path / "state"))


def edit(archive, bed, *edits):
    for each in edits:
        archive.add_edit(bed, NIGHT, checked_edit(NightView(archive, bed, NIGHT), each))
    return NightView(archive, bed, NIGHT)


def of_kind(view, kind):
    return [event for event in view.events() if event["kind"] == kind]


@pytest.mark.parametrize("bed", ["lab", "ring"])
def test_an_edit_that_changes_nothing_leaves_every_figure(archive, bed):
    view = edit(archive, bed, {"op": "lights"})
    assert view.index["reviewed"]
    for name in (*FIGURES, "counts", "valid_hours"):
        assert view.index[name] == view.automatic_index[name], name


def test_events_are_rejected_retyped_and_added_and_undone(archive):
    before = edit(archive, "lab")
    records, counts, (first, second, third, *_) = (
        archive.records("lab", NIGHT),
        before.index["counts"],
        of_kind(before, "apnea"),
    )
    view = edit(
        archive,
        "lab",
        {"op": "reject", "event": first["id"]},
        {"op": "reject", "event": second["id"]},
        {"op": "retype", "event": third["id"], "kind": "hypopnea", "cause": "central"},
        {"op": "add", "kind": "hypopnea", "onset": 100, "duration": 15},
    )
    assert view.index["counts"] == counts | {"apnea": counts["apnea"] - 3, "hypopnea": counts["hypopnea"] + 2}
    events = counts["apnea"] + counts["hypopnea"] - 1
    assert view.index["ahi"] == pytest.approx(events / view.index["valid_hours"], abs=0.11)
    assert "2 rejected, 1 retyped, 1 added" in view.index["review_note"]
    assert archive.records("lab", NIGHT) == records and view.automatic_index == before.index
    (row,) = night_rows(archive, "lab")
    assert row["reviewed"] and row["ahi"] == view.index["ahi"]

    rows = list(csv.DictReader(io.StringIO(events_csv(archive, "lab", NIGHT).decode())))
    assert len(rows) == sum(counts.values()) - 1 and all("reviewed" in row["note"] for row in rows)
    assert b"Reviewed" in events_edf(archive, "lab", NIGHT)
    assert json.loads(records_jsonl(archive, "lab", NIGHT).splitlines()[-1])["index"] == view.index

    while archive.undo_edit("lab", NIGHT):
        pass
    assert edit(archive, "lab").index == before.index


@pytest.mark.parametrize("bed", ["lab", "ring"])
def test_lights_off_gives_the_figures_of_the_night_that_began_then(archive, bed):
    view = edit(archive, bed, {"op": "lights", "off": 3600})
    traces = archive.signals(bed, NIGHT, 3600)
    rest = analyze({role: (trace.rate_hz, trace.values) for role, trace in traces.items()}).index
    assert view.index["valid_hours"] == pytest.approx(1, abs=0.02)
    for name in ("ahi", "odi3", "odi4", "t90", "hypoxic_burden", "spo2_nadir"):
        assert view.index[name] == pytest.approx(rest[name], rel=0.1), name
    calm = edit(archive, bed, {"op": "lights", "on": 3500}).index
    assert calm["ahi"] < 3 and calm["odi3"] == 0 and calm["spo2_nadir"] > 90


def test_excluding_lost_signal_takes_no_valid_time(archive):
    view = edit(archive, "loose", {"op": "exclude", "onset": 0, "duration": 3400})
    assert view.index["valid_hours"] == pytest.approx(view.automatic_index["valid_hours"], abs=0.02)


def test_too_little_left_is_unknown_and_not_normal(archive):
    index = edit(archive, "lab", {"op": "exclude", "onset": 300, "duration": 9000}).index
    assert [index[name] for name in ("ahi", "severity", "odi3", "t90")] == [None] * 4
    index = edit(archive, "lab", {"op": "exclude", "onset": 0, "duration": 300}).index
    assert set(index["counts"].values()) == {None}


def test_rejecting_an_oximeters_dips_lowers_its_index(archive):
    dips = of_kind(edit(archive, "ring"), "desaturation")
    view = edit(archive, "ring", *({"op": "reject", "event": dip["id"]} for dip in dips[::2]))
    assert 0.4 < view.index["ahi"] / view.automatic_index["ahi"] < 0.7
    assert view.index["odi3"] == pytest.approx(view.automatic_index["odi3"] / 2, abs=0.6)
    assert view.index["counts"]["apnea"] is None


@pytest.mark.parametrize("op", ["add", "retype"])
def test_a_dip_that_is_given_an_apnea_counts_once_and_stays_a_dip(archive, op):
    dips = of_kind(edit(archive, "ring"), "desaturation")
    apneas = [{"event": dip["id"], "onset": dip["onset"] - 10, "duration": 20} for dip in dips]
    view = edit(archive, "ring", *({"op": op, "kind": "apnea"} | apnea for apnea in apneas))
    counted = len(dips) / view.index["valid_hours"]
    assert view.index["ahi"] == pytest.approx(max(counted, view.automatic_index["ahi"]), abs=0.2)
    assert view.index["odi3"] == view.automatic_index["odi3"]


@pytest.mark.parametrize(
    ("wrong", "cause"),
    [
        ({"op": "erase"}, "no edit"),
        ([], "no edit"),
        ({"op": "reject", "event": "nothing"}, "no event"),
        ({"op": "add", "kind": "snore", "onset": 1, "duration": 10}, "no kind"),
        ({"op": "add", "kind": "apnea", "onset": float("nan"), "duration": 10}, "onset"),
        ({"op": "exclude", "onset": 9000, "duration": 10}, "past the night"),
        ({"op": "lights", "off": 500, "on": 400}, "before lights on"),
    ],
)
def test_an_edit_that_does_not_fit_is_refused(archive, wrong, cause):
    with pytest.raises(InputError, match=cause):
        edit(archive, "lab", wrong)


def test_reviewed_nights_become_labels_that_evaluate_reads(archive, tmp_path, cli):
    folder = tmp_path / "labelled"
    with pytest.raises(InputError, match="not been reviewed"):
        write_labels(edit(archive, "lab"), folder)
    with pytest.raises(InputError, match="too little"):
        write_labels(edit(archive, "pulse", {"op": "lights"}), folder)
    apnea = of_kind(edit(archive, "lab"), "apnea")[0]
    lab = edit(archive, "lab", {"op": "reject", "event": apnea["id"]}, {"op": "lights", "off": 600})
    ring = edit(archive, "ring", {"op": "lights"})
    write_labels(ring, folder)
    write_labels(lab, folder)
    done = cli("nights", "export", "lab", "--format", "labels", "-o", folder, "--state", archive.folder)
    assert done.returncode == 0, done.stderr

    nights = list_nights(folder)
    assert [night.ahi for night in nights] == [lab.index["ahi"], None]
    labels = find_labels(nights[0].paths)
    assert [e.onset for e in labels.events] == [
        e["onset"] for e in lab.events() if e["kind"] != "desaturation"
    ]
    assert labels.epochs[0, 0] == 600
    assert find_labels(nights[1].paths).epochs[:, 2].sum() == ring.index["counts"]["desaturation"]
    done = cli("evaluate", folder, "--json", "-")
    assert done.returncode == 0, done.stderr
    assert [night["reference"] for night in json.loads(done.stdout)["collections"]["labelled"]["nights"]] == [
        pytest.approx(view.index[name], rel=0.1) for view, name in ((lab, "ahi"), (ring, "odi3"))
    ]
    assert "nights.csv" in zipfile.ZipFile(io.BytesIO(labels_zip(lab))).namelist()
