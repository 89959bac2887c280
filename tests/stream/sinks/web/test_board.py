import tracemalloc

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from stream.core.frame import Frame
from stream.core.messages import Night, Output
from stream.sinks.store.archive import Trace
from stream.sinks.web.board import TREND_POINTS, WATCHED_S, Board
from stream.sinks.web.settings import HttpSettings
from stream.sinks.web.traces import Recent, joined, trace_json


def output(bed, start=0, seconds=1, records=(), night="n", spo2=95.0, **marks):
    signals = {"spo2_clean": np.full(seconds, spo2), "ecg": np.ones(100 * seconds)}
    frame = Frame.of(start, **signals, **dict.fromkeys(("flow", "thorax", "abdomen"), np.ones(25 * seconds)))
    frame.valid["spo2"] = ~np.isnan(frame.signals["spo2_clean"])
    for name, value in marks.items():
        setattr(frame, name, value)
    return Output(Night(bed, night, 0.0, "adult", False), frame, list(records))


def index(rate, at=30):
    return {"type": "index", "decided_at": at, "hourly_rate": rate, "ahi": rate}


def alert(name, state="firing"):
    return {"type": "alert", "decided_at": 1, "name": name, "state": state}


def test_beds_are_sorted_by_need():
    board = Board(HttpSettings())
    board.write([output("silent")], now=0)
    beds = {
        "calm": [index(0.0)],
        "unknown": [index(None)],
        "busy": [index(20.0)],
        "recovered": [index(5.0), alert("spo2_low"), alert("spo2_low", "resolved")],
        "lost": [alert("signal_lost")],
        "high": [index(50.0), alert("rate_high")],
        "pausing": [alert("rate_high"), alert("apnea_long")],
    }
    board.write([output(bed, records=records) for bed, records in beds.items()], now=100)
    board.write([output("ended", records=[index(90.0), alert("spo2_low")], final=True)], now=100)
    order = [row["bed"] for row in board.rows(101)]
    assert order == ["pausing", "high", "lost", "silent", "busy", "recovered", "unknown", "calm", "ended"]


def test_an_old_or_lost_reading_is_unknown():
    board = Board(HttpSettings(stale_after_s=15))
    board.write([output("a")], now=0)
    assert board.rows(14)[0].items() >= {"state": "live", "spo2": 95.0, "pulse": None, "ahi": None}.items()
    board.write([output("a", 1, 0, silent_s=15.0)], now=15)  # The watchdog's word is no sign of life.
    (row,) = board.rows(16)
    assert (row["state"], row["spo2"], row["quality"]["spo2"]["usable"]) == ("stale", None, None)
    board.write([output("a", 1, spo2=np.nan)], now=17)
    (row,) = board.rows(17)
    assert (row["state"], row["spo2"], row["quality"]["spo2"]["usable"]) == ("live", None, False)


def test_a_signal_that_stops_coming_does_not_keep_its_last_value():
    board = Board(HttpSettings())
    later = output("a", 1)
    del later.frame.signals["spo2_clean"]
    board.write([output("a"), later], now=0)
    assert board.rows(0)[0]["spo2"] is None


def test_the_next_night_starts_from_zero():
    board = Board(HttpSettings())
    board.write([output("a", records=[index(40.0), alert("rate_high")], final=True)], now=0)
    board.write([output("a", night="next")], now=1)
    expected = {"night": "next", "state": "live", "ahi": None, "alerts": [], "trend": []}
    assert board.rows(1)[0].items() >= expected.items()


def test_ended_beds_stay_for_a_bounded_time_and_number():
    board = Board(HttpSettings(keep_ended_s=100, keep_ended_beds=2))
    for now, bed in enumerate("abc"):
        board.write([output(bed, final=True)], now=now)
    board.write([output("silent"), output("moved")], now=0)
    assert set(board.beds) == {"b", "c", "silent", "moved"}
    board.tidy(101.5, scored={"silent"})
    assert set(board.beds) == {"c", "silent"}


def test_the_trend_keeps_its_gaps_and_survives_a_restart():
    board = Board(HttpSettings())
    board.resume(output("a").night, [alert("rate_high"), index(30.0, 900)], now=0)
    assert board.rows(0)[0]["state"] == "stale"
    board.write([output("a", 1200, records=[index(20.0, 870), index(40.0, 1200)])], now=1)
    board.resumed.pop().catch_up([index(10.0, 30), index(None, 300), alert("rate_high"), index(30.0, 900)])
    (row,) = board.rows(1)
    assert row["trend"] == [10.0, None, None, 30.0, 40.0]
    assert (row["state"], row["ahi"], len(row["alerts"])) == ("live", 40.0, 1)


def test_the_ecg_is_kept_only_while_someone_watches():
    board = Board(HttpSettings())
    board.write([output("a")], now=0)
    view = board.beds["a"]
    assert "ecg" not in view.watch(0)["traces"]
    board.write([output("a", 1, records=[alert("spo2_low")])], now=1)
    watched = view.watch(1)
    assert watched["traces"]["ecg"]["values"][-100:] == [1.0] * 100
    assert watched["recent"] == [alert("spo2_low")]
    board.write([output("a", 2)], now=2 + WATCHED_S)
    assert "ecg" not in view.watch(20)["traces"]


def test_memory_per_bed_is_small_however_long_the_night():
    board = Board(HttpSettings())
    tracemalloc.start()
    for start in range(0, 24 * 3600, 1800):
        board.write([output("a", start, 1800, [index(1.0, start + s) for s in range(30, 1801, 30)])], now=0)
    held, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert held < 100_000
    assert len(board.rows(0)[0]["trend"]) == TREND_POINTS


@given(
    st.lists(st.tuples(st.sampled_from([0, 0, 0, 3, 40]), st.sampled_from([1, 1, 2, 19, 20, 50])), min_size=1)
)
def test_the_newest_seconds_are_held_whatever_the_frames(steps):
    recent, truth = Recent({"flow": ("flow", 5)}, 20), []
    for gap_s, seconds in steps:
        truth += [np.nan] * (25 * gap_s)
        start = len(truth) // 25
        truth += range(len(truth), len(truth) + 25 * seconds)
        recent.put(Frame.of(start, flow=truth[25 * start :]))
    trace = recent.traces()["flow"]
    assert trace.start_s == max(steps[0][0], len(truth) // 25 - 20)
    np.testing.assert_array_equal(trace.values, truth[25 * trace.start_s :: 5])


@given(*[st.integers(0, 30)] * 4)
def test_the_archive_and_the_newest_seconds_join_without_a_seam(stored_s, lag_s, start_s, length_s):
    truth = np.arange(5 * (stored_s + lag_s), dtype=np.float32)
    since_s = max(0, stored_s - 4)
    newest = {"flow": Trace(since_s, 5, truth[5 * since_s :])}
    found = joined({"flow": Trace(0, 5, truth[: 5 * stored_s])}, newest, start_s, start_s + length_s)
    expected = truth[5 * start_s : 5 * (start_s + length_s)].tolist()
    assert (found["flow"].values.tolist() if found else []) == expected


def test_a_trace_in_tiny_units_keeps_its_shape():
    assert trace_json(0, 5, np.float32([1.2344e-6, -5e-7]))["values"] == [1.234e-6, -5e-7]
