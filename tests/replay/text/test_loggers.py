"""What loggers and apps write: changes only, beats without times, stamps taken on arrival."""

from datetime import UTC, date, datetime, timedelta

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from replay.errors import InputError
from replay.recording import ReadOptions, find_recordings, open_recording
from replay.sampling import even_times
from tests.replay.files import EVENING, assert_same, oximetry, samples, table

RNG = np.random.default_rng(0)
SPO2 = np.repeat(90 + np.cumsum(RNG.choice([-1, 1], 80)) % 9, RNG.choice([1, 2, 5, 9, 40, 200], 80))
SPO2 = np.append(SPO2, 85)
PULSE = 60 + np.cumsum(RNG.random(len(SPO2)) < 0.3) % 5
RR_MS = (900 + 200 * np.sin(np.arange(600) / 9) + RNG.normal(0, 20, 600)).round().astype(int)
BEATS_S = np.cumsum(RR_MS) / 1000


@pytest.fixture
def read(save):
    return lambda content, **options: open_recording(save("night.csv", content), ReadOptions(**options))


def changes(*columns):
    rows = np.flatnonzero(np.any(np.diff(columns, prepend=-1) != 0, axis=0))
    return [(EVENING + timedelta(seconds=int(n)), *(column[n] for column in columns)) for n in rows]


def test_a_log_of_changes_holds_each_reading(read):
    assert samples(read(table(changes(SPO2), "time,spo2", "{},{}")))["spo2"][1].tolist() == SPO2.tolist()
    found = samples(read(table(changes(SPO2, PULSE))))
    assert (found["spo2"][1].tolist(), found["pulse"][1].tolist()) == (SPO2.tolist(), PULSE.tolist())


def test_a_log_of_changes_that_also_repeats_each_minute(read):
    kept = np.flatnonzero((np.diff(SPO2, prepend=0) != 0) | (np.arange(len(SPO2)) % 60 == 0))
    text = table(zip(kept, SPO2[kept], strict=True), "time,spo2", "{},{}")
    assert samples(read(text))["spo2"][1].tolist() == SPO2.tolist()


@pytest.mark.parametrize("beat_s", [10, 30, 60])
@pytest.mark.parametrize("fixed_clock", [True, False])
def test_a_steady_sleepers_log_that_is_mostly_repeats(read, beat_s, fixed_clock):
    spo2, kept = np.append(np.repeat(np.resize([96, 97, 95], 60), np.resize([2, 7, 301, 3], 60)), 90), [0]
    for n in range(1, len(spo2)):
        if spo2[n] != spo2[n - 1] or (n if fixed_clock else n - kept[-1]) % beat_s == 0:
            kept.append(n)
    rows = list(zip(kept, spo2[kept], strict=True))
    recording = read(table(rows + [(n + len(spo2) + 600, each) for n, each in rows], "time,spo2", "{},{}"))
    assert samples(recording)["spo2"][1].tolist() == 2 * spo2.tolist() and not recording.index_fields()


def test_hours_without_a_change_are_a_gap(read):
    rows = changes(SPO2)
    rows += [(clock + timedelta(hours=3), spo2) for clock, spo2 in rows]
    assert len(samples(read(table(rows, "time,spo2", "{},{}")))["spo2"][1]) == 2 * len(SPO2)


def test_a_regular_log_with_many_dropouts_keeps_its_gaps(read):
    kept = np.flatnonzero(np.repeat(RNG.random(len(SPO2)) > 0.3, 6)[: len(SPO2)])
    assert (
        samples(read(table(zip(kept, SPO2[kept], strict=True), "time,spo2", "{},{}")))["spo2"][0].tolist()
        == kept.tolist()
    )


def history(**entities):
    rows = [(name, state, clock) for name, states in entities.items() for clock, state in states]
    return table(rows, "entity_id,state,last_changed", "sensor.{},{},{:%Y-%m-%dT%H:%M:%S}.250Z")


def test_home_assistants_history(read):
    lost = np.where((np.arange(len(SPO2)) // 100) == 3, 0, SPO2)
    spo2 = [(clock, state or "unavailable") for clock, state in changes(lost)]
    before = [(EVENING - timedelta(hours=5), "unknown")]
    text = history(o2ring_spo2=before + spo2, o2ring_battery=changes(SPO2), o2ring_heart_rate=changes(PULSE))
    recording = read(text)
    found = samples(recording)
    np.testing.assert_array_equal(found["spo2"][1], np.where(lost, lost, np.nan))
    assert found["pulse"][1].tolist() == PULSE.tolist() and recording.unused == ["sensor.o2ring_battery"]
    assert recording.start == EVENING.replace(tzinfo=UTC).timestamp() + 0.25


def test_an_entity_that_must_be_named_or_is_too_slow(read):
    with pytest.raises(InputError, match=r"sensor\.bed.*--channel"):
        read(history(bed=changes(SPO2)))
    assert read(history(bed=changes(SPO2)), channels={"spo2": "sensor.bed"}).duration_s == len(SPO2)
    with pytest.raises(InputError, match="every 60 s"):
        read(history(spo2=[row[:2] for row in oximetry(step_s=60)]))


def packets(join, every_s=1.0):
    ends_s = np.ceil(BEATS_S / every_s) * every_s
    return [
        (1773444600 + at_s, join(RR_MS[ends_s == at_s].tolist()))
        for at_s in np.arange(1, ends_s[-1] / every_s + 1) * every_s
    ]


BEATS = {
    "ms": "\n".join(map(str, RR_MS)),
    "seconds": "# strap\n" + "\r\n".join(map(str, RR_MS / 1000)),
    "decimal commas": "\n".join(f"{rr / 1000:.3f}" for rr in RR_MS).replace(".", ","),
    "thousands": "\n".join(f"{rr:,}" for rr in RR_MS),
    "one name": "RR (ms)\n" + "\n".join(map(str, RR_MS)),
    "one line": ",".join(map(str, RR_MS)),
    "no time": table(enumerate(RR_MS), "beat,rr", "{},{}"),
    "two columns": "".join(f"  {t:.3f}  {rr / 1000}\n" for t, rr in zip(BEATS_S, RR_MS, strict=True)),
    "times in ms": table(zip(np.cumsum(RR_MS), RR_MS, strict=True), "", "{}\t{}"),
    "two with commas": "".join(f"{t:.3f},{rr}\n" for t, rr in zip(BEATS_S, RR_MS, strict=True)),
    "lists": table(packets(str, 2.5), "time,rr", '{},"{}"'),
    "spaces": table(packets(lambda rr: " ".join(map(str, rr))), "time,rr", "{},{}"),
    "semicolons": table(packets(lambda rr: ";".join(str(x / 1000) for x in rr), 5), "time,rr", "{},{}"),
    "commas": table(packets(lambda rr: ",".join(map(str, rr)), 1.5), "time;rr", "{};{}"),
    "ragged": table(packets(lambda rr: ",".join(map(str, rr))), "time,hr,rr", "{},60,{}"),
    "on arrival": table(zip(np.ceil(BEATS_S / 2.5) * 2.5, RR_MS, strict=True), "time,rr", "{},{}"),
}


@pytest.mark.parametrize("layout", BEATS)
def test_beats_in_any_layout(read, layout):
    times_s, rr_ms = samples(read(BEATS[layout]), 7)["rr"]
    assert rr_ms.tolist() == RR_MS.tolist()
    assert np.mean(np.abs(np.diff(times_s) - RR_MS[1:] / 1000) < 0.002) > 0.98
    assert np.ptp(times_s) == pytest.approx(np.ptp(BEATS_S), abs=0.5)


def test_packets_of_beats_that_were_lost_stay_a_gap(read):
    rows = packets(lambda rr: " ".join(map(str, rr)), 1.5)
    times_s, _ = samples(read(table(rows[:100] + rows[120:], "time,rr", "{},{}")))["rr"]
    assert np.diff(times_s)[np.diff(times_s) > 1.5] == pytest.approx([31], abs=1.5)


@pytest.mark.parametrize("values", [SPO2, SPO2 / 100, RNG.integers(-500, 500, 300)])
def test_other_bare_numbers_are_not_beats(read, values):
    with pytest.raises(InputError, match="Name the columns"):
        read("\n".join(map(str, values)))


@pytest.mark.parametrize(
    ("role", "rate_hz", "packet", "jitter_s", "back_dated", "digits"),
    [
        ("ecg", 130, 73, 0.0, False, 3),
        ("ecg", 130, 73, 0.2, True, 3),
        ("ecg", 130, 73, 0.1, False, 0),
        ("ecg", 250, 250, 0.05, False, 3),
        ("flow", 25, 1, 0.06, False, 3),
        ("spo2", 1, 5, 0.3, False, 3),
    ],
)
def test_samples_stamped_on_arrival_are_all_kept(read, role, rate_hz, packet, jitter_s, back_dated, digits):
    count = max(60 * rate_hz // packet, 60)
    stamps = np.repeat(
        np.arange(count) * packet / rate_hz + np.random.default_rng(1).uniform(0, jitter_s, count), packet
    )
    stamps += np.tile(np.arange(packet), count) / rate_hz * back_dated
    values = 80 + np.arange(len(stamps)) // 3 % 17
    recording = read(
        table(zip(1773444600 + stamps, values, strict=True), f"time,{role}", f"{{:.{digits}f}},{{}}")
    )
    assert_same(samples(recording), {role: (np.arange(len(values)) / rate_hz, values)})


@settings(max_examples=40)
@given(st.integers(0, 2**32), st.sampled_from([20, 73, 130]), st.floats(129.9, 130.1), st.integers(2, 40))
def test_lost_packets_are_a_gap_and_late_ones_are_not(seed, packet, true_hz, lost):
    rng, count = np.random.default_rng(seed), 20_000 // packet
    numbers = np.arange(count) + (lost + 73 // packet) * (np.arange(count) >= count // 2)
    stamps = np.maximum.accumulate(
        (numbers + 1) * packet / true_hz + rng.exponential(0.05, count) + 2 * (np.arange(count) == count // 4)
    )
    taken_s = (np.repeat(numbers, packet) * packet + np.tile(np.arange(packet), count) + 1) / true_hz
    even_s = even_times(np.repeat(stamps, packet))
    assert np.abs(even_s - taken_s).max() < 0.3 and np.count_nonzero(np.diff(even_s) > 0.01) == 1


@pytest.mark.parametrize("step_s", [2, 4])
def test_a_step_that_changes_midway_loses_no_time(read, step_s):
    rows = oximetry(count=1000)
    times_s, spo2 = samples(read(table(rows[:600] + rows[600::step_s])))["spo2"]
    assert times_s.tolist() == list(range(1001 - step_s)) and not np.isnan(spo2).any()


def test_two_devices_in_one_file_are_refused(read):
    rows = [(n, name, spo2 - 5 * (name == "b")) for n, spo2 in enumerate(SPO2) for name in "ab"]
    with pytest.raises(InputError, match="between 'a' and 'b'"):
        read(table(rows, "time,device,spo2", "{},{},{}"))
    with pytest.raises(InputError, match="two devices"):
        read(table(rows, "time,spo2", "{0},{2}"))


@pytest.mark.parametrize("form", ["%y/%m/%d", "%d/%m/%y"])
def test_a_single_day_with_a_short_year(read, form):
    morning = datetime(date.today().year - 1, 3, 13, 1)
    assert read(table(oximetry(morning), row=f"{{0:{form} %H:%M:%S}},{{1}},{{2}}")).clock == morning


@pytest.mark.parametrize(
    ("header", "encoding"),
    [
        ("Zeit,Sauerstoffgehalt,Pulsfrequenz,Bewegung,O2-Erinnerung,PR-Erinnerung", "cp1252"),
        ("Heure,Niveau d'oxygène,Fréquence du pouls,Mouvement", "cp1252"),
        ("Hora,Nivel de oxígeno,Frecuencia del pulso,Movimiento", "cp1252"),
        ("Ora,Livello di ossigeno,Frequenza del polso,Movimento", "cp1252"),
        ("Tempo,Nível de oxigênio,Pulsação,Movimento", "cp1252"),
        ("Tijd,Zuurstofniveau,Hartslag,Beweging", "cp1252"),
        ("Czas,Poziom tlenu,Tętno,Ruch", "cp1250"),
        ("Čas,Hladina kyslíku,Tepová frekvence,Pohyb", "cp1250"),
        ("Zaman,Oksijen Seviyesi,Nab\u0131z,Hareket", "cp1254"),
        ("Время,SpO2,Частота пульса,Движение", "cp1251"),
        ("时间,血氧饱和度,脉率,体动", "gbk"),
        ("時間,血氧,脈率,體動", "big5"),
        ("時間,酸素レベル,脈拍数,体動", "cp932"),
        ("시간,산소 수준,맥박수,움직임", "cp949"),
        ("Masa,Tahap,Kadar,Gerakan,Peringatan SpO2,Peringatan PR", "ascii"),
        ("เวลา,ออกซิเจน,ชีพจร,การเคลื่อนไหว", "cp874"),
    ],
)
def test_a_ring_apps_header_in_any_language(read, header, encoding):
    text = table(oximetry(count=30), header, "{0:%H:%M:%S %b %d %Y},{1},{2}" + ",0" * (header.count(",") - 2))
    for content in (text, text.encode(encoding), text.encode() + b"\xff"):
        assert_same(samples(read(content)), samples(read(table(oximetry(count=30)))))


@pytest.mark.parametrize("month", ["März", "mars", "3月", "мар.", "mrt."])
def test_a_ring_apps_month_in_any_language(read, month):
    assert read(table(oximetry(), row=f"{{0:%H:%M:%S}} {month} {{0:%d %Y}},{{1}},{{2}}")).clock == EVENING


def test_text_files_in_a_folder_count_if_they_hold_samples(save, tmp_path):
    wanted = [save("beats.txt", BEATS["ms"]), save("ring.TXT", table(oximetry()))]
    save("README.txt", "My oxygen, my pulse\nSee the doctor on the 3rd.\n")
    save("strap_ACC.txt", table(oximetry(), "time,x,y"))
    save("SHA256SUMS", "00ff  beats.txt\n")
    assert find_recordings([tmp_path]) == [[path] for path in wanted]


def test_an_outage_in_a_log_of_changes_is_a_gap_or_is_noted(read):
    def around(rows):
        return [row for row in rows if not 600 < (row[0] - EVENING).total_seconds() < 1800]

    busy = 90 + np.cumsum(RNG.random(len(PULSE)) < 0.2) % 7
    for text in (
        table(around(changes(busy, PULSE))),
        history(spo2=around(changes(busy)), pulse=around(changes(PULSE))),
    ):
        recording = read(text)
        times_s, spo2 = samples(recording)["spo2"]
        assert np.isnan(spo2[(times_s > 601) & (times_s < 1799)]).all()
        assert np.isfinite(spo2).sum() > len(busy) - 1250 and "file_note" not in recording.index_fields()
    for text in (table(around(changes(busy)), "time,spo2", "{},{}"), history(spo2=around(changes(busy)))):
        assert "(20 min)" in read(text).index_fields()["file_note"]
        assert "file_note" not in read(text, end="9m").index_fields()


@pytest.mark.parametrize("device", ["spo2_sensor", "heart_rate_monitor", "pulse_ox"])
@pytest.mark.parametrize(("spo2", "pulse"), [("spo2", "bpm"), ("oxygen_level", "pulse_rate")])
def test_an_entity_is_told_by_its_own_name_and_not_its_devices(read, device, spo2, pulse):
    states = {"wifi_signal": PULSE + 20, "uptime": PULSE, spo2: SPO2, pulse: PULSE}
    recording = read(history(**{f"{device}_{name}": changes(each) for name, each in states.items()}))
    labels = [channel.label for channel in recording.channels.values()]
    assert labels == [f"sensor.{device}_{spo2}", f"sensor.{device}_{pulse}"] and not recording.warnings


def test_the_hourly_means_of_purged_days_are_no_readings(read):
    means = [(EVENING - timedelta(hours=hours, minutes=5), 95.37) for hours in range(60, -1, -1)]
    assert samples(read(history(spo2=means + changes(SPO2))))["spo2"][1].tolist() == SPO2.tolist()
    with pytest.raises(InputError, match="hourly means"):
        read(history(spo2=means))


@pytest.mark.parametrize(
    ("month", "number"), [("3月", 3), ("5월", 5), ("marrask.", 11), ("Μαΐ", 5), ("лист.", 11), ("iun.", 6)]
)
def test_a_rings_month_and_reminders_in_other_languages(read, month, number):
    header = "Aika,Kadar Oksigen,Syke,Liike,SpO2-muistutus,PR-muistutus"
    recording = read(
        table(oximetry(datetime(2026, 1, 5, 1)), header, f"{{:%X}} {month} 05 2026,{{}},{{}},0,0,0")
    )
    assert recording.clock == datetime(2026, number, 5, 1) and not recording.warnings
    assert [channel.label for channel in recording.channels.values()] == ["SpO2", "Syke"]


def test_more_lists_of_beats_and_a_straps_pulse(read):
    empatica = table(zip(BEATS_S, RR_MS / 1000, strict=True), "1773444600.000000, IBI", "{:.6f},{:.6f}")
    for text in (empatica, str(RR_MS.tolist())):
        assert samples(read(text))["rr"][1].tolist() == RR_MS.tolist()
    header = "Phone timestamp;HR [bpm];HRV [ms];Breathing interval [rpm]"
    assert list(read(table(oximetry(), header, "{0};{2};23,4;14,2")).channels) == ["pulse"]
