import random
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from replay.errors import InputError
from replay.recording import ReadOptions, open_recording
from tests.replay.files import EVENING, assert_same, oximetry, samples, table

ROWS = oximetry()
CLEAN = table(ROWS)
START = EVENING.replace(tzinfo=UTC).timestamp()
SPANISH = "Oximetría nocturna;;\n;;\nHora;Saturación (%);Pulso"


def expected(rows=ROWS, step_s=1):
    times_s = np.arange(len(rows)) * step_s
    return {"spo2": (times_s, [row[1] for row in rows]), "pulse": (times_s, [row[2] for row in rows])}


@pytest.fixture
def read(save):
    def read(content, **options):
        return open_recording(save("night.csv", content), ReadOptions(**{"timezone": "UTC", **options}))

    return read


def numbered(to_number):
    return lambda clock, spo2, pulse: f"{to_number(clock.replace(tzinfo=UTC).timestamp())},{spo2},{pulse}"


DATED = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "carriage returns": CLEAN.replace("\n", "\r"),
    "empty rows": CLEAN.replace("\n", "\r\n,,\r\n\r\n"),
    "sep line": "sep=|\n" + CLEAN.replace(",", "|").upper(),
    "summary above": "SpO2 report, night one\nMean SpO2,94\nStart time,Lowest SpO2\n23:55,90\n\n" + CLEAN,
    "header repeated": table(ROWS[:50]) + table(ROWS[50:]),
    "cp1252": table(ROWS, SPANISH, "{0:%d/%m/%Y %H:%M:%S};{1},0;{2}").encode("cp1252"),
    "cp850": table(ROWS, SPANISH, "{0:%d.%m.%y %H:%M:%S};{1},0;{2}").encode("cp850"),
    "date column": table(ROWS, "DATE,TIME,SPO2,PULSE", "{0:%Y-%m-%d}, {0:%H:%M:%S}, {1}, {2}"),
    "12 hours": table(ROWS, "Date,Time,SpO2(%),PR(bpm)", "{0.month}/{0:%d/%Y,%I:%M:%S %p},{1},{2}"),
    "12 hours unmarked": table(ROWS, row="{0:%Y-%m-%d %I:%M:%S},{1},{2}"),
    "month name": table(ROWS, "Time,SpO2,Pulse Rate,PR Reminder,", '"{0:%I:%M:%S%p %b %d, %Y}",{1},{2},0,'),
    "dotted times": table(ROWS, "Datum;Zeit;SpO2;Puls", "{0:%d.%m.%Y;%H.%M.%S};{1};{2}"),
    "midnight as a bare date": CLEAN.replace("T00:00:00", ""),
    "compact": table(ROWS, row="{0:%Y%m%d%H%M%S},{1},{2}"),
    "evening's date throughout": table(ROWS, "Date,Time,SpO2,PR", "2026-03-13,{0:%H:%M:%S},{1},{2}"),
    "offset": table(ROWS, row=lambda t, s, p: f"{t + timedelta(hours=5.5):%Y-%m-%dT%H:%M:%S}+05:30,{s},{p}"),
    "unix": table(ROWS, row=numbered(int)),
    "unix ms": table(ROWS, row=numbered(lambda t: int(t * 1000))),
    "spreadsheet days": table(ROWS, row=numbered(lambda t: f"{t / 86400 + 25569:.6f}")),
    "percent signs": table(ROWS, row='"{0}","{1} %","{2}"'),
    "fraction": table(ROWS, row=lambda t, s, p: f"{t},{s / 100},{p}"),
    "newest first": table(ROWS[::-1]),
    "a column for each part": table(
        ROWS, "Year,Month,Day,Hour,Minute,Second,Pulse,SpO2", "{0:%y,%m,%d,%H,%M},{0.second},{2},{1}"
    ),
    "a spreadsheet's day zero": table(ROWS, "Date,Time,SpO2,PR", "{0:%Y-%m-%d,1899-12-31 %H:%M:%S},{1},{2}"),
    "dates at midnight": table(ROWS, "Date,Time,SpO2,PR", "{0:%m/%d/%Y 12:00:00 AM,%H:%M:%S},{1},{2}"),
    "offset after a space": table(ROWS, row=lambda t, s, p: f"{t + timedelta(hours=1)} UTC +01:00,{s},{p}"),
    "a row for each reading": table(ROWS, row="{0},{1},\n{0},,{2}"),
    "pulse named after its sensor": table(ROWS, "time,Pulse (SpO2),SpO2", "{0},{2},{1}"),
}
UNDATED = {
    "24 hours": table(ROWS, row="{0:%H:%M:%S},{1},{2}"),
    "12 hours": table(
        ROWS, row=lambda t, s, p: f"{t:%I:%M:%S} {t:%p}".lower().replace("m", ". m.") + f",{s},{p}"
    ),
    "newest first": table(ROWS[::-1], row="{0:%H:%M:%S},{1},{2}"),
    "seconds": table(ROWS, row=numbered(lambda t: t - START)),
    "milliseconds": table(ROWS, "time (ms),spo2,pulse", numbered(lambda t: int(t - START) * 1000)),
    "elapsed": table(oximetry(datetime(2000, 1, 1)), row="{0.hour}:{0:%M:%S},{1},{2}"),
    "msec": table(ROWS, "time (msec),spo2,pulse", numbered(lambda t: int(t - START) * 1000)),
    "mins": table(ROWS, "time (mins),spo2,pulse", numbered(lambda t: (t - START) / 60)),
    "hr": table(ROWS, "time (hr),spo2,pulse", numbered(lambda t: (t - START) / 3600)),
    "three units": table(
        ROWS, "seconds,minutes,hours,spo2,pulse", numbered(lambda t: f"{t - START},{(t - START) / 60},0")
    ),
    "clock without colons": table(ROWS, row="{0:%H%M%S},{1},{2}"),
    "seconds after midnight": table(ROWS, row=numbered(lambda t: t % 86400)),
    "no year": table(ROWS, row="{0:%b %d %H:%M:%S},{1},{2}"),
    "share of a day": table(ROWS, row=numbered(lambda t: t % 86400 / 86400)),
}


@pytest.mark.parametrize("name", DATED)
def test_layouts_give_the_clean_result(read, name):
    recording = read(DATED[name])
    assert_same(samples(recording, 37), expected())
    assert (recording.start, recording.dated, recording.warnings) == (START, True, [])


@pytest.mark.parametrize("name", UNDATED)
def test_times_without_dates(read, name):
    recording = read(UNDATED[name])
    assert_same(samples(recording), expected())
    assert not recording.dated


def test_twelve_hour_times_without_am_or_pm(read):
    rows = oximetry(count=1200, step_s=4)
    assert_same(samples(read(table(rows, row="{0:%I:%M:%S},{1},{2}"))), expected(rows, 4))


@pytest.mark.parametrize(
    ("content", "warning"),
    [
        (CLEAN + "Average,94,71\n", "line 602: 'Average' is not a time"),
        (CLEAN + "2026-03-1", "is not a time"),
        (table(ROWS[:300] + ROWS[250:]), "goes back"),
        (table(random.Random(0).sample(ROWS, len(ROWS))), "goes back"),
        (table(ROWS, row="{0:%m/%d/%Y %H:%M},{1},{2}"), "no seconds"),
        (table(ROWS, "time,SpO2 min,SpO2,PR", "{0},80,{1},{2}"), "'SpO2', 'SpO2 min' could each be spo2"),
        (table(ROWS, "time,SpO2,HR,RR", "{0},{1},{2},14"), "breathing rate"),
        (table(ROWS, "time,SpO2,HR,RR", "{0},{1},{2},950"), "not one per beat"),
        (table(ROWS, "time,SpO2,HR,ECG", "{0},{1},{2},1"), "ecg needs 50 Hz"),
    ],
    ids=["footer", "cut off", "overlap", "shuffled", "seconds dropped", "choice", "breaths", "held", "slow"],
)
def test_mended_files_say_so(read, content, warning):
    recording = read(content)
    assert_same(samples(recording), expected())
    assert warning in recording.warnings[0]


def test_dropped_seconds_in_a_first_minute_joined_late(read):
    rows = oximetry(EVENING + timedelta(seconds=44), step_s=4)
    recording = read(table(rows, row="{0:%m/%d/%Y %H:%M},{1},{2}"))
    assert_same(samples(recording), expected(rows, 4))
    assert recording.start == START + 44


@pytest.mark.parametrize("step_s", [1, 2, 4])
def test_gaps_stay_gaps(read, step_s):
    rows = oximetry(step_s=step_s)
    recording = read(table(rows[:100] + rows[101:200] + rows[260:]))
    times_s, spo2 = samples(recording, 7.5)["spo2"]
    assert recording.channels["spo2"].rate_hz == 1 / step_s
    assert times_s.tolist() == [n * step_s for n in (*range(200), *range(260, 600))]
    assert np.flatnonzero(np.isnan(spo2)).tolist() == [100]


def test_a_slow_column_beside_a_fast_one_keeps_its_own_rate(read):
    rows = [(n / 25, n % 7, "" if n % 50 or n == 500 else 90 + n % 9) for n in range(5000)]
    recording = read(table(rows, "time,flow,spo2", "{},{},{}"))
    assert {role: channel.rate_hz for role, channel in recording.channels.items()} == {
        "spo2": 0.5,
        "flow": 25,
    }
    spo2 = [row[2] or np.nan for row in rows[::50]]
    flow = [row[1] for row in rows]
    assert_same(
        samples(recording), {"spo2": (np.arange(100) * 2, spo2), "flow": (np.arange(5000) / 25, flow)}
    )


def test_several_nights_in_one_file_say_so(read):
    (warning,) = read(table(ROWS + oximetry(EVENING + timedelta(days=2)))).warnings
    assert "2.0 days" in warning and "one index" in warning and "replay" in warning


def test_jitter_makes_no_gaps(read):
    rng = random.Random(1)
    rows = [
        (t + timedelta(seconds=rng.uniform(-0.2, 0.2) * bool(n)), s, p) for n, (t, s, p) in enumerate(ROWS)
    ]
    assert_same(samples(read(table(rows, row="{0:%Y-%m-%d %H:%M:%S.%f},{1},{2}"))), expected())


def test_lost_readings(read):
    lost = [("", ""), ("--", "--"), ("#N/A", "inf"), (255, "65.535"), (127, '"65,535"')]
    rows = ROWS[:20] + [(row[0], *cells) for row, cells in zip(ROWS[20:], lost, strict=False)]
    found = samples(read(table(rows)))
    np.testing.assert_array_equal(found["spo2"][1][20:], [np.nan, np.nan, np.nan, 255, 127])
    np.testing.assert_array_equal(found["pulse"][1][20:], [np.nan, np.nan, np.nan, 65535, 65535])


@pytest.mark.parametrize("night", ["2026-03-29T00:55Z", "2026-10-25T00:55Z"])
@pytest.mark.parametrize("stamp", ["%Y-%m-%d %H:%M:%S", "%H:%M:%S", "%Y-%m-%dT%H:%M:%S%z"])
@pytest.mark.parametrize("timezone", ["Europe/Madrid", None])
def test_daylight_saving(read, night, stamp, timezone):
    rows = oximetry(datetime.fromisoformat(night))
    text = table(rows, row=lambda t, s, p: f"{t.astimezone(ZoneInfo('Europe/Madrid')):{stamp}},{s},{p}")
    recording = read(text, timezone=timezone)
    assert_same(samples(recording), expected())
    if timezone and recording.dated:
        assert (recording.start, recording.warnings) == (rows[0][0].timestamp(), [])


@pytest.mark.parametrize("start", [datetime(2026, 3, 29, 1, 55), datetime(2026, 10, 25, 2, 55)])
def test_a_device_that_ignores_daylight_saving(read, start):
    assert_same(samples(read(table(oximetry(start)), timezone="Europe/Madrid")), expected())


@pytest.mark.parametrize(("day", "timezone"), [(17, None), (29, "UTC")])
def test_a_real_gap_of_exactly_an_hour(read, day, timezone):
    rows = oximetry(datetime(2026, 3, day, 1, 59), 60) + oximetry(datetime(2026, 3, day, 3), 60)
    assert read(table(rows), timezone=timezone).duration_s == 3720


def test_day_or_month_first(read):
    def text(start):
        return table(oximetry(start), row="{0:%d/%m/%Y %H:%M:%S},{1},{2}")

    evening, morning = datetime(2026, 2, 1, 23, 55, tzinfo=UTC), datetime(2026, 2, 1, 1, tzinfo=UTC)
    assert read(text(evening)).start == evening.timestamp()
    with pytest.raises(InputError, match=r"line 2: '01/02/2026'.*--date-order"):
        read(text(morning))
    assert read(text(morning), date_order="dmy").start == morning.timestamp()
    assert read(text(morning), date_order="mdy").start == morning.replace(month=1, day=2).timestamp()


def test_columns_named_by_options(read):
    text = table(ROWS, "Время,Кислород,Пульс").encode("cp1251")
    assert_same(samples(read(text)), expected())
    with pytest.raises(InputError, match=r"--channel.*--encoding"):
        read(text.decode("cp1251").encode("koi8-r"))
    assert_same(samples(read(text, encoding="cp1251", channels={"spo2": "кислород"})), expected())
    with pytest.raises(InputError, match="--encoding"):
        read(text, encoding="klingon")
    with pytest.raises(InputError, match="spo2=O2 matches no column"):
        read(CLEAN, channels={"spo2": "O2"})


RR_MS = [780 + n * 37 % 300 for n in range(1500)]
BEATS = list(zip(np.cumsum(RR_MS) / 1000, RR_MS, strict=True))


@pytest.mark.parametrize(
    "text",
    [
        table(BEATS, "time,rr_ms", "{:.3f},{}"),
        table(BEATS, "Time;RR_MS", "{:.3f};{}").replace(".", ","),
        table(BEATS, "time,rr_ms", '"{:,.3f}","{:,}"'),
        table(BEATS, "time;rr_ms", "{:,.3f};{:,}").translate(str.maketrans(".,", ",.")),
        table(BEATS, "time rr", lambda t, rr: f"{t:.3f} {rr / 1000}"),
    ],
    ids=["plain", "decimal commas", "thousands commas", "thousands points", "seconds"],
)
def test_beats_keep_their_times(read, text):
    recording = read(text)
    assert_same(samples(recording, 0.7), {"rr": ([t for t, _ in BEATS], RR_MS)})
    assert not recording.dated


def test_beats_stamped_to_the_second_get_their_spacing_back(read):
    times_s, rr_ms = samples(read(table(BEATS, "time,rr_ms", lambda t, rr: f"{int(t)},{rr}")))["rr"]
    assert rr_ms.tolist() == RR_MS
    np.testing.assert_allclose(times_s[100:], [t for t, _ in BEATS[100:]], atol=0.03)


def test_beats_that_fall_once_a_second_are_still_beats(read):
    rr_ms = [998 + n % 7 for n in range(3000)]
    recording = read(table(zip(np.cumsum(rr_ms) // 1000, rr_ms, strict=True), "time,rr_ms", "{},{}"))
    assert samples(recording)["rr"][1].tolist() == rr_ms


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("time,spo2\n", "no samples"),
        (CLEAN.partition("\n")[2], "Name the columns"),
        ("spo2,pulse\n97,60\n", "no readable time"),
        (b"PK\x03\x04....", "workbook"),
        (bytes(range(256)) * 4, "neither text"),
        (table(ROWS, row="{0},{1},5,{2}"), "line 2: .*decimal commas"),
        (CLEAN + "2036-03-14T00:05:00,97,60\n", "line 602: the time jumps"),
        ("time,rr_ms\n1,900\n99999999,900\n", "line 3: .*31 days"),
        (table(oximetry(step_s=60)), "60 s apart"),
        (table(ROWS, row="{0:%M:%S}.0,{1},{2}"), "no readable time"),
        (table(ROWS, row="1.77344E+09,{1},{2}"), "the same time"),
        (table(ROWS + [(t, s - 3, p) for t, s, p in ROWS[300:]]), "line 602: the time goes back"),
        (table(ROWS, row="{0},about {1},{2}"), "line 2: 'about 90' is not a number"),
        (table(BEATS, "time,rr_ms", lambda t, rr: f"{t * 1000:.0f},{rr}"), "time_ms"),
        (table([(n * 10, n % 7) for n in range(99)], "time,flow", "{},{}"), "0.1 Hz.*time_ms"),
        (table([(n * 4, rr) for n, rr in enumerate(RR_MS)], "time,rr", "{},{}"), "one row per beat"),
        (table(ROWS[:300]) + table(ROWS[300:], "time,pulse,spo2"), "line 302: a second header"),
        (table([(n + 1, n) for n in range(99)], "time\tspo2", '"{}"\t{}\t97'), "line 2: .*row numbers"),
    ],
    ids=lambda value: value if len(value) < 40 else "",
)
def test_refusals_name_the_file_and_the_cause(read, content, message):
    with pytest.raises(InputError, match=rf"night\.csv.*{message}"):
        read(content)
