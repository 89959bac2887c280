import asyncio
import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from stream.core.frame import Feed, Frame
from stream.core.messages import Night, Output
from stream.operators.alerts.settings import AlertSettings
from stream.sinks.store.archive import Trace
from stream.sinks.store.traces import TraceRow
from stream.sinks.web.acknowledgements import Acknowledgement
from stream.sinks.web.bed_view import LOWEST_OVER_S, TREND_POINTS, WATCHED_S
from stream.sinks.web.board import Board
from stream.sinks.web.settings import HttpSettings
from stream.sinks.web.traces import Recent, joined, trace_json


def new_board(**settings):
    return Board(HttpSettings(**settings), lambda _night: AlertSettings())


def rows(board, now):
    return asyncio.run(board.rows(lambda: now))


def output(bed, start=0, seconds=1, records=(), night="n", spo2=95.0, **marks):
    signals = {"spo2_clean": np.full(seconds, spo2), "ecg": np.ones(100 * seconds)}
    frame = Frame.of(start, **signals, **dict.fromkeys(("flow", "thorax", "abdomen"), np.ones(25 * seconds)))
    frame.valid["spo2"] = ~np.isnan(frame.signals["spo2_clean"])
    for name, value in marks.items():
        setattr(frame, name, value)
    return Output(Night(bed, night, 0.0, "adult", False), frame, list(records))


def index(rate, at=30):
    return {"type": "index", "decided_at": at, "hourly_rate": rate, "ahi": rate}


def alert(name, state="firing", priority="medium", at=1):
    fields = {"name": name, "state": state, "priority": priority, "message": f"{name} at {at}"}
    return {"type": "alert", "id": f"{name}/{at}", "decided_at": at, **fields}


def test_beds_are_sorted_by_need():
    board = new_board()
    board.write([output("silent")], now=0)
    beds = {
        "calm": [index(0.0)],
        "unknown": [index(None)],
        "busy": [index(20.0)],
        "recovered": [index(5.0), alert("spo2_low"), alert("spo2_low", "resolved")],
        "lost": [alert("signal_lost")],
        "high": [index(50.0), alert("rate_high", priority="low")],
        "answered": [alert("spo2_critical", priority="high")],
        "critical": [alert("rate_high", priority="low"), alert("spo2_critical", priority="high")],
    }
    board.write([output(bed, records=records) for bed, records in beds.items()], now=100)
    board.write([output("deeper", records=beds["critical"], spo2=49.0)], now=100)
    board.write([output("ended", records=[index(90.0), alert("spo2_low")], final=True)], now=100)
    board.beds["answered"].acknowledgements["spo2_critical"] = Acknowledgement("spo2_critical/1", "high", 1.0)
    assert [(row["bed"], row["priority"]) for row in rows(board, 101)] == [
        *((bed, "high") for bed in ("deeper", "critical", "answered")),
        *((bed, "medium") for bed in ("lost", "silent")),
        ("high", "low"),
        *((bed, None) for bed in ("busy", "recovered", "unknown", "calm", "ended")),
    ]


def test_an_alert_without_a_priority_gets_the_declared_one():
    board = new_board()
    board.write([output("a", records=[alert(name, priority=None) for name in ("own", "spo2_critical")])], 0)
    assert [a["priority"] for a in rows(board, 0)[0]["alerts"]] == ["high", "medium"]


def test_an_older_record_that_comes_again_does_not_resolve_an_alert():
    board = new_board()
    board.write([output("a", records=[alert("spo2_low", at=500), alert("spo2_low", "resolved", at=200)])], 0)
    assert [a["decided_at"] for a in rows(board, 0)[0]["alerts"]] == [500]


def test_a_row_has_the_lowest_spo2_of_the_last_minutes():
    board = new_board()
    board.write([output("a", spo2=61.0), output("a", 1, LOWEST_OVER_S - 1, spo2=94.0)], now=0)
    assert rows(board, 0)[0].items() >= {"spo2": 94, "spo2_lowest": 61}.items()
    board.write([output("a", LOWEST_OVER_S, spo2=np.nan)], now=0)
    assert rows(board, 0)[0].items() >= {"spo2": None, "spo2_lowest": 94}.items()


def test_the_last_reading_is_kept_however_long_ago_it_was():
    board = new_board()
    board.write([output("a", spo2=71.0), *(output("a", s, 60, spo2=np.nan) for s in range(1, 3600, 60))], 0)
    assert rows(board, 100)[0].items() >= {"spo2": None, "last_spo2": 71, "last_spo2_age_s": 3700}.items()
    assert board.unseen(0) == {} and list(board.unseen(100)) == ["a"]


def test_an_old_or_lost_reading_is_unknown():
    board = new_board(stale_after_s=15)
    board.write([output("a")], now=0)
    assert rows(board, 14)[0].items() >= {"state": "live", "spo2": 95.0, "pulse": None, "ahi": None}.items()
    board.write([output("a", 1, 0, silent_s=15.0)], now=15)  # The watchdog's word is no sign of life.
    (row,) = rows(board, 16)
    assert (row["state"], row["spo2"], row["quality"]["spo2"]["usable"]) == ("stale", None, None)
    board.write([output("a", 1, spo2=np.nan)], now=17)
    (row,) = rows(board, 17)
    assert (row["state"], row["spo2"], row["quality"]["spo2"]["usable"]) == ("live", None, False)


@pytest.mark.parametrize(("old", "lag_s"), [(True, 0), (False, 60)], ids=["a backlog", "a long queue"])
def test_samples_that_are_scored_late_do_not_pass_for_the_present(old, lag_s):
    board = new_board()
    board.write([output("a")], 0)
    board.write([output("a", 1, feed=Feed(old))], 60, lag_s)
    (row,) = rows(board, 60)
    assert (row["state"], row["spo2"], row["priority"], row["age_s"]) == ("stale", None, "medium", 60)
    assert "too late" in row["unseen"] == board.unseen(60)["a"]
    board.write([output("a", 2)], 61)
    assert rows(board, 61)[0].items() >= {"state": "live", "spo2": 95, "unseen": None}.items()


def test_a_device_that_sends_in_batches_is_live_between_them():
    board = new_board()
    board.write([output("a", 0, 30)], 0)
    assert [rows(board, now)[0]["state"] for now in (35, 50)] == ["live", "stale"]


def test_a_slow_feeds_reading_stands_and_a_lost_one_says_why():
    board = new_board()
    board.write([output("a", spo2=np.nan, held={"spo2": np.float32([72])})], now=0)
    assert rows(board, 0)[0].items() >= {"spo2": 72, "spo2_lowest": 72}.items()
    loss = alert("signal_lost") | {"cause": "the probe is off"}
    board.write([output("a", 1, 0, [loss], feed=Feed(causes={"spo2": "the finger is out"}))], now=60)
    assert rows(board, 60)[0].items() >= {"unseen": "The finger is out.", "last_spo2": 72}.items()


def test_a_night_that_ended_by_itself_goes_on_with_its_device():
    board = new_board()
    board.write([output("a", records=[index(40.0)], final=True), output("a", 5000)], now=0)
    assert rows(board, 0)[0].items() >= {"state": "live", "spo2": 95, "ahi": 40}.items()


def test_a_signal_that_stops_coming_does_not_keep_its_last_value():
    board = new_board()
    later = output("a", 1)
    del later.frame.signals["spo2_clean"]
    board.write([output("a"), later], now=0)
    assert rows(board, 0)[0]["spo2"] is None


def test_the_next_night_starts_from_zero():
    board = new_board()
    board.write([output("a", records=[index(40.0), alert("rate_high")], final=True)], now=0)
    board.write([output("a", night="next")], now=1)
    expected = {"night": "next", "state": "live", "ahi": None, "alerts": [], "trend": []}
    assert rows(board, 1)[0].items() >= expected.items()


def test_ended_beds_stay_for_a_bounded_time_and_number():
    board = new_board(keep_ended_s=100, keep_ended_beds=2)
    for now, bed in enumerate("abc"):
        board.write([output(bed, final=True)], now=now)
    board.write([output("silent"), output("moved")], now=0)
    assert set(board.beds) == {"b", "c", "silent", "moved"}
    board.tidy(101.5, scored={"silent"})
    assert set(board.beds) == {"c", "silent"}


def test_the_trend_keeps_its_gaps_and_survives_a_restart():
    board = new_board()
    board.resume(output("a").night, [alert("rate_high"), index(30.0, 900)], now=0)
    assert rows(board, 0)[0]["state"] == "stale"
    board.write([output("a", 1200, records=[index(20.0, 870), index(40.0, 1200)])], now=1)
    board.resumed.pop().catch_up([index(10.0, 30), index(None, 300), alert("rate_high"), index(30.0, 900)])
    (row,) = rows(board, 1)
    assert row["trend"] == [10.0, None, None, 30.0, 40.0]
    assert (row["state"], row["ahi"], len(row["alerts"])) == ("live", 40.0, 1)


def test_a_viewer_during_the_restore_loses_no_acknowledgement():
    board = new_board()
    board.stored_acknowledgements["a", "n"] = {"spo2_low": Acknowledgement("spo2_low/1", "medium", 1.0)}
    board.greet(output("a").night, True, now=0)
    board.resume(output("a").night, [alert("spo2_low")], now=0)
    assert rows(board, 0)[0]["alerts"][0]["acknowledged"] == "1970-01-01T00:00:01+00:00"


def test_the_ecg_is_kept_only_while_someone_watches():
    board = new_board()
    board.write([output("a")], now=0)
    view = board.beds["a"]
    assert view.watch(0) == ([], {})
    board.write([output("a", 1, records=[alert("spo2_low")])], now=1)
    recent, traces = view.watch(1)
    assert traces["ecg"].values.tolist() == [1.0] * 100
    assert recent == [alert("spo2_low")]
    board.write([output("a", 2)], now=2 + WATCHED_S)
    assert view.watch(20) == ([], {})


def test_memory_per_bed_is_small_however_long_the_night():
    board = new_board()
    tracemalloc.start()
    for start in range(0, 24 * 3600, 1800):
        board.write([output("a", start, 1800, [index(1.0, start + s) for s in range(30, 1801, 30)])], now=0)
    board.write([output("a", 24 * 3600)], now=0)
    held, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert held < 100_000
    assert len(rows(board, 0)[0]["trend"]) == TREND_POINTS


@given(
    st.lists(st.tuples(st.sampled_from([0, 0, 0, 3, 40]), st.sampled_from([1, 1, 2, 19, 20, 50])), min_size=1)
)
def test_the_newest_seconds_are_held_whatever_the_frames(steps):
    recent, truth = Recent(5, 20), []
    for gap_s, seconds in steps:
        truth += [np.nan] * (5 * gap_s)
        start = len(truth) // 5
        truth += range(len(truth), len(truth) + 5 * seconds)
        recent.put(start, start + seconds, np.float32(truth[5 * start :]))
    trace = recent.trace()
    np.testing.assert_array_equal(trace.values, truth[5 * trace.start_s :])
    assert len(trace.values) <= 100 and recent.lowest() == np.nanmin(truth[-100:])
    assert recent.last() == (len(truth) // 5, truth[-1])


@given(*[st.integers(0, 30)] * 4)
def test_the_archive_and_the_newest_seconds_join_without_a_seam(stored_s, lag_s, start_s, length_s):
    truth = np.arange(5 * (stored_s + lag_s), dtype=np.float32)
    since_s = max(0, stored_s - 4)
    newest = [TraceRow(0, "flow", since_s, stored_s + lag_s, truth[5 * since_s :].tobytes())]
    found = joined({"flow": Trace(0, 5, truth[: 5 * stored_s])}, newest, start_s, start_s + length_s)
    expected = truth[5 * start_s : 5 * (start_s + length_s)].tolist()
    assert (found["flow"].values.tolist() if found else []) == expected


def test_a_trace_in_tiny_units_keeps_its_shape():
    assert trace_json(0, 5, np.float32([1.2344e-6, -5e-7]))["values"] == [1.234e-6, -5e-7]
