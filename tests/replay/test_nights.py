import json
from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from replay.errors import InputError
from replay.recording import ReadOptions, open_night, open_nights, open_recording
from tests.replay.files import EVENING, assert_same, edf, oximetry, samples, signal, table

NIGHTS = [oximetry(EVENING + timedelta(hours=hours), 900, 4) for hours in (0, 23, 24 * 9)]


def test_an_export_gives_each_night_as_its_own_file_would(save):
    spot_check = oximetry(EVENING + timedelta(hours=12), 5, 4)
    off_the_finger = [(clock, 0, 0) for clock, _, _ in oximetry(EVENING + timedelta(hours=1), 3000, 4)]
    nights = open_nights(
        [save("all.csv", table(NIGHTS[0] + off_the_finger + spot_check + NIGHTS[1] + NIGHTS[2]))]
    )
    assert len(nights) == 3 and "left out (1 in all)" in nights[0].warnings[0]
    for night, rows in zip(nights, NIGHTS, strict=True):
        (alone,) = open_nights([save("one.csv", table(rows))])
        assert (night.name, night.start, night.clock, night.duration_s) == (
            "all",
            alone.start,
            alone.clock,
            3600,
        )
        assert_same(samples(night, 77), samples(alone))


def test_a_long_break_within_a_night_does_not_split_it(save):
    assert (
        len(open_nights([save("n.csv", table(NIGHTS[0] + oximetry(EVENING + timedelta(hours=6), step_s=4)))]))
        == 1
    )


def test_days_of_unbroken_signal_are_cut_at_noon(save):
    nights = open_nights([save("n.edf", edf([signal("SpO2", [96] * 6 * 60 * 40)], record_s=10))])
    assert [f"{night.clock:%d %H:%M}" for night in nights] == ["13 23:55", "14 12:00", "15 12:00"]
    assert sum(night.duration_s for night in nights) == 40 * 3600


@pytest.mark.parametrize(
    ("start", "end", "since_s", "until_s"),
    [
        ("23:58", "0:03", 180, 480),
        ("22:00", "12:01:30 am", 0, 390),
        ("2026-03-14T00:00", "07:00", 300, 600),
        ("2026-03-13T23:00Z", None, 300, 600),
        ("90", "5m", 90, 300),
        ("+0:02", "-1m30s", 120, 510),
        (None, "0.1h", 0, 360),
    ],
)
def test_a_start_and_an_end(save, start, end, since_s, until_s):
    paths = [
        save("n.csv", table(oximetry())),
        save("n.rr.csv", table(enumerate([1000] * 599, 1), "time,rr", "{},{}")),
    ]
    whole = open_night(paths, ReadOptions(timezone="Europe/Madrid"))
    (part,) = open_nights(paths, ReadOptions(timezone="Europe/Madrid", start=start, end=end))
    assert (part.start - whole.start, part.duration_s) == (since_s, until_s - since_s)
    inside = {role: (t >= since_s) & (t < until_s) for role, (t, _) in samples(whole).items()}
    wanted = {role: (t[inside[role]] - since_s, v[inside[role]]) for role, (t, v) in samples(whole).items()}
    assert_same(samples(part, 7), wanted)


def test_times_of_day_hold_for_every_night_and_dates_pick_one(save):
    path = save("all.csv", table([row for rows in NIGHTS for row in rows]))
    assert [night.duration_s for night in open_nights([path], ReadOptions(start="23:30"))] == [
        3600,
        1500,
        3600,
    ]
    (night,) = open_nights([path], ReadOptions(start="2026-03-14 12:00", end="2026-03-15 12:00"))
    np.testing.assert_equal(night.clock, NIGHTS[1][0][0])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"start": "bedtime"}, "--start: 'bedtime' is no time"),
        ({"end": "1h30"}, "--end: '1h30' is no time"),
        ({"start": "5m", "end": "2m"}, "nothing lies between.*0.17 h"),
        ({"start": "23:58"}, "no clock times.*offset"),
    ],
)
def test_a_start_or_an_end_that_cannot_be_used(save, options, message):
    with pytest.raises(InputError, match=message):
        open_nights(
            [save("n.csv", table(enumerate([96] * 600), "time,spo2", "{},{}"))], ReadOptions(**options)
        )


@pytest.mark.parametrize("outputs", [(), ("--speed", "100000")])
def test_replay_gives_a_result_for_each_night_between_start_and_end(save, cli, outputs):
    path = save("all.csv", table([row for rows in NIGHTS for row in rows]))
    done = cli("replay", path, "--start", "10m", "--end", "-20m", "--jsonl", "-", *outputs)
    finals = [record for record in map(json.loads, done.stdout.splitlines()) if record.get("final")]
    assert done.returncode == 0 and len({record["id"] for record in finals}) == 3
    assert [(record["bed"], record["decided_at"]) for record in finals] == [("all", 1800)] * 3


@pytest.mark.parametrize("later_h", [20, 48])
def test_nights_that_are_taken_as_one_say_so_in_their_index(save, later_h):
    rows = [oximetry(EVENING + timedelta(hours=hours), count=600) for hours in (0, later_h)]
    path = save("n.csv", table(rows[0] + rows[1]))
    pooled = open_recording(path)
    assert "taken as one night" in pooled.index_fields()["file_note"] and pooled.warnings
    assert [night.index_fields() for night in open_nights([path])] == [{}, {}]


def test_an_export_of_months_gives_each_night(save):
    starts = [EVENING + timedelta(days=days) for days in (0, 1, 45, 200)]
    path = save("n.csv", table([row for start in starts for row in oximetry(start, count=600)]))
    nights = open_nights([path], ReadOptions(timezone="Europe/Madrid"))
    assert [night.duration_s for night in nights] == [600] * 4
    assert [datetime.fromtimestamp(night.start, ZoneInfo("Europe/Madrid")).time() for night in nights] == [
        EVENING.time()
    ] * 4
    with pytest.raises(InputError, match="200 days"):
        open_recording(path)
