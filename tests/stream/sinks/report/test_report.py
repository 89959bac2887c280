import asyncio
import csv
import io
import re
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import edfio
import numpy as np
import pyedflib
import pytest
from hypothesis import given
from hypothesis import strategies as st

from replay.edf.writer import write_edf
from replay.errors import InputError
from replay.recording import ArrayRecording
from replay.simulator.sensors import DEFAULT_START, simulate
from stream.core.severity import severity_words
from stream.engine.config import Config
from stream.runtime.app import build_service
from stream.sinks.files import file_stem
from stream.sinks.report import chart, figures, sink
from stream.sinks.report.child import ReportError, render_in_child
from stream.sinks.report.exports import events_csv, events_edf
from stream.sinks.report.page import render_report
from stream.sinks.review.view import NightView
from stream.sinks.store.archive import Archive
from stream.sources.recording import RecordingSource

CHILD = '=SUM(1);@é<script>"x"'
NIGHT_ID = "20260101T230000Z"


def replay(recordings, tables=None, **outputs):
    service = build_service(Config(tables or {}), [RecordingSource(recordings)], **outputs)
    with ThreadPoolExecutor() as thread:  # Playwright holds this thread's event loop.
        thread.submit(asyncio.run, service.run()).result()
    return service


def brief(name):
    return simulate(name, duration_s=30, roles=["spo2"])


@pytest.fixture(scope="module")
def archive(tmp_path_factory):
    """A child with every sensor and alerts, an adult with an oximeter, and a probe that was never on."""
    folder = tmp_path_factory.mktemp("state")
    rates = [(0, 0), (1500, 70)]
    nights = [
        simulate(CHILD, seed=3, duration_s=5400, rate_per_h=rates, faults=[("lost_probe", 600, 300)]),
        simulate("adult", seed=4, duration_s=3600, rate_per_h=20, roles=["spo2"], spo2=92),
        ArrayRecording("empty", DEFAULT_START, {"spo2": (1, np.full(900, np.nan))}),
    ]
    replay(nights, {"beds": {CHILD: {"profile": "child"}}}, state=folder)
    return Archive(folder)


def show(page, archive, bed, zone=UTC):
    page.set_content(render_report(archive, bed, NIGHT_ID, zone=zone))
    return page.locator("body").inner_text()


def test_the_report_states_the_nights_own_figures(page, archive):
    text = show(page, archive, "adult", ZoneInfo("Asia/Kolkata"))
    index = archive.latest("adult", NIGHT_ID, "index")
    spo2 = archive.signals("adult", NIGHT_ID)["spo2"].values
    assert f"{index['ahi']:.1f} breathing events an hour (AHI): {severity_words(index)}" in text
    assert "Fri 02 Jan 2026, 04:30 to Fri 02 Jan, 05:30 IST" in text
    assert float(re.search(r"T90\)\t([\d.]+)%", text)[1]) == pytest.approx(100 * np.mean(spo2 < 90), abs=0.1)
    assert f"Apneas\t{figures.UNKNOWN}" in text  # An oximeter cannot see them, which is not the same as none.
    assert all(f"{name} {version}" in text for name, version in index["models"].items())
    marked = [text.split()[0] for text in page.locator(".bands .here").all_inner_texts()]
    assert (marked[0], marked[-1]) == (index["severity_low"], index["severity_high"])
    assert (
        f"Mean SpO2\t{np.mean(spo2):.1f}%" in text and "Baseline SpO2\nThe median outside dips\n\t92%" in text
    )
    for level in (90, 88):
        assert f"Minutes under {level}%\t{np.sum(spo2 < level) / 60:.1f}" in text
    assert "Rule: Estimates apneas, and hypopneas with an oxygen dip of 3%" in text
    assert page.locator("details").first.locator("tbody tr").count() == index["counts"]["desaturation"]
    assert "Heat map: " in text


def test_the_fullest_report_needs_nothing_else_and_prints_on_two_sheets(page, archive):
    requests = []
    page.on("request", lambda request: requests.append(request.url))
    text = show(page, archive, CHILD)
    for mark in (f"Night report: {CHILD}", "Not a medical device", "Simulated", "children", "Not resolved"):
        assert mark in text
    assert page.locator("script").count() == 0
    assert [bool(i.evaluate("image => image.naturalWidth")) for i in page.locator(".chart img").all()] == [
        True
    ] * 3
    assert all(url.startswith("data:") for url in requests)
    for paper in ("A4", "Letter"):
        assert len(re.findall(rb"/Type /Page\b", page.pdf(format=paper))) == 2
    page.emulate_media(media="print")
    page.set_viewport_size({"width": 740, "height": 900})  # A little shorter than either sheet.
    chart, caption = (page.locator(part).first.bounding_box() for part in (".chart img", ".chart + p"))
    assert chart["y"] + chart["height"] <= caption["y"]
    page.emulate_media(media="null")
    page.get_by_text(re.compile(r"All \d+ events")).click()
    assert len(re.findall(rb"/Type /Page\b", page.pdf(format="A4"))) > 2
    page.set_viewport_size({"width": 360, "height": 700})
    assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")


def test_the_physicians_sheet_adds_up(page, archive):
    text, index = show(page, archive, CHILD), archive.latest(CHILD, NIGHT_ID, "index")
    apneas = [event for event in archive.records(CHILD, NIGHT_ID, ["event"]) if event["kind"] == "apnea"]
    rates = [float(re.search(rf"{kind} index\t([\d.]+)", text)[1]) for kind in ("Apnea", "Hypopnea")]
    assert sum(rates) == pytest.approx(index["ahi"], abs=0.2)
    assert f"{sum(event['cause'] == 'obstructive' for event in apneas)} obstructive" in text
    assert f" / {max(event['duration'] for event in apneas):.0f} s" in text
    assert f"Mean pulse\t{np.nanmean(archive.signals(CHILD, NIGHT_ID)['pulse'].values):.0f}" in text.replace(
        "heart rate", "pulse"
    )


def test_the_chart_goes_no_lower_than_the_table_and_a_review_is_said(page, tmp_path, monkeypatch):
    spo2 = np.tile(np.interp(range(60), [20, 45, 55], [96, 86, 96]), 30)
    spo2[645] = 78  # Believable after 86, and yet a stray reading.
    replay([ArrayRecording("bed", DEFAULT_START, {"spo2": (1, spo2)})], state=tmp_path)
    archive, drawn = Archive(tmp_path), []
    monkeypatch.setattr(chart, "_trace", lambda _axes, trace, _colour: drawn.append(np.nanmin(trace.values)))
    archive.set_note("bed", NIGHT_ID, "<b>new mask</b>")
    archive.add_edit("bed", NIGHT_ID, {"op": "lights", "off": 300, "on": None})
    text = show(page, archive, "bed")
    assert np.nanmin(archive.signals("bed", NIGHT_ID)["spo2"].values) == 78
    assert "Lowest SpO2\t86%" in text and drawn == [86]
    assert "Reviewed (5 min left out)" in text and "nobody checked" not in text and "<b>new mask</b>" in text
    assert f"{NightView(archive, 'bed', NIGHT_ID).index['ahi']:.1f} breathing events" in text


def test_a_short_recording_still_gives_its_lowest_oxygen(page, tmp_path):
    spo2 = np.interp(range(360), [100, 120, 220, 240], [96, 70, 70, 96])
    replay([ArrayRecording("bed", DEFAULT_START, {"spo2": (1, spo2)})], state=tmp_path)
    assert "only briefly. Its lowest was 70%" in show(page, Archive(tmp_path), "bed")


def test_a_night_without_signal_gets_no_figures(page, archive):
    text = show(page, archive, "empty")
    assert "No AHI" in text and "Single events cannot be seen" in text
    assert "normal" not in text and f"Oxygen dips\t{figures.UNKNOWN}" in text


def test_withheld_and_experimental_outputs_say_so():
    index = {"estimates": {"ecg": None, "mine": 3.0}, "ecg_withheld": "The rhythm is paced."}
    assert figures.methods(index) == [
        figures.Line("Heartbeat model", "withheld", "The rhythm is paced."),
        figures.Line("mine", "3.0 /h"),
    ]
    assert figures.withheld(index) == "The rhythm is paced."
    assert figures.withheld(index | {"ahi": 3.0}) is None
    wavelet = {"p_spo2": {"5": 0.9}, "p_flow": {"5": None}, "p_both": None, "experimental": ["p_flow"]}
    lines = figures.other_outputs({"wavelet": wavelet})
    assert [(line.text, "Experimental" in line.note) for line in lines] == [
        ("90%", False),
        (figures.UNKNOWN, True),
    ]
    assert "beats" in figures.warnings({"failed_operators": ["beats"]})[0]
    assert figures.warnings({"ahi_note": "Weak.", "clock_note": "Jumped."}) == ["Weak.", "Jumped."]


def test_the_csv_holds_every_event_and_no_formula(archive):
    content = events_csv(archive, CHILD, NIGHT_ID, UTC).decode("utf-8-sig")
    rows = list(csv.DictReader(io.StringIO(content)))
    events = sorted(archive.records(CHILD, NIGHT_ID, ["event"]), key=lambda event: event["onset"])
    assert [(float(r["onset"]), r["kind"], r["cause"] or None) for r in rows] == [
        (event["onset"], event["kind"], event["cause"]) for event in events
    ]
    assert {row["bed"] for row in rows} == {f"'{CHILD}"}
    assert all("simulated" in row["note"] and "children" in row["note"] for row in rows)
    assert datetime.fromisoformat(rows[0]["time"]).timestamp() == int(DEFAULT_START + events[0]["onset"])


@pytest.mark.parametrize("bed", [CHILD, "empty"])
def test_two_other_readers_open_the_annotations(archive, bed, tmp_path):
    path = tmp_path / "events.edf"
    path.write_bytes(events_edf(archive, bed, NIGHT_ID, UTC))
    expected = sorted(
        (e["onset"], e["duration"], e["kind"]) for e in archive.records(bed, NIGHT_ID, ["event"])
    )
    annotations = edfio.read_edf(path).annotations
    kinds = re.compile("apnea|hypopnea|desaturation", re.IGNORECASE)
    assert (
        sorted((a.onset, a.duration, kinds.search(a.text)[0].lower()) for a in annotations if a.duration)
        == expected
    )
    with pyedflib.EdfReader(str(path)) as reader:
        assert reader.getStartdatetime() == datetime(2026, 1, 1, 23)
        texts = reader.readAnnotations()[2]
    assert len(texts) == len(annotations) and any("Not a medical device" in text for text in texts)


@given(st.text(min_size=1, max_size=64), st.text(min_size=1, max_size=64))
def test_file_names_are_safe_and_tell_beds_apart(bed, other):
    stem = file_stem(bed, NIGHT_ID)
    assert re.fullmatch(r"\w[\w-]*", stem) and len(stem.encode()) < 200
    for name in {other, bed.upper(), bed.lower(), f"{bed}."} - {bed}:
        assert file_stem(name, NIGHT_ID).casefold() != stem.casefold()


def test_replay_writes_the_report_and_its_exports(cli, tmp_path):
    write_edf(simulate("night", duration_s=900, roles=["spo2"]), tmp_path / "night.edf")
    (tmp_path / "c.toml").write_text('[report]\nexports = ["csv", "edf"]\ntimezone = "Asia/Tokyo"')
    done = cli("replay", "night.edf", "--report", "out/night.html", "--config", "c.toml", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert {p.name for p in (tmp_path / "out").iterdir()} == {
        "night.html",
        "night-events.csv",
        "night-events.edf",
    }
    assert " JST" in (tmp_path / "out/night.html").read_text()


@pytest.mark.parametrize(
    ("place", "several", "names"),
    [
        ("r.html", True, {f"r_a_{NIGHT_ID}.html", f"r_b_{NIGHT_ID}.html"}),
        ("r.html", False, {"r.html", f"r_b_{NIGHT_ID}.html"}),
        (".", False, {f"a_{NIGHT_ID}.html", f"b_{NIGHT_ID}.html"}),
    ],
)
def test_each_night_gets_a_file_and_one_failure_stops_no_other(place, several, names, tmp_path, monkeypatch):
    def render(_archive, bed, *_):
        if bed == "bad":
            raise ReportError("out of memory")
        return b"page"

    monkeypatch.setattr(sink, "render_in_child", render)
    service = replay([brief("a"), brief("bad"), brief("b")], report=tmp_path / place, several_reports=several)
    assert {path.name for path in tmp_path.iterdir()} == names
    assert service.health.problems["report"] == 1
    assert "bad" in service.health.faults["report"]


def test_an_unusable_place_or_zone_is_refused_before_scoring(tmp_path):
    (tmp_path / "file").touch()
    for place in ("file/night.html", "night.pdf"):
        with pytest.raises(InputError, match="--report"):
            replay([brief("a")], report=tmp_path / place)
    with pytest.raises(InputError, match="Europe/Madrid"):
        replay([brief("a")], {"report": {"timezone": "Mars"}}, report=tmp_path)


def test_the_childs_failure_comes_back_in_words(archive):
    with pytest.raises(ReportError, match="no night 'never'"):
        render_in_child(archive, "adult", "never", Config().model_set(), None)
