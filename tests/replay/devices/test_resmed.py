import gzip
from datetime import timedelta

import numpy as np
import pytest

from replay.collection import list_nights
from replay.errors import InputError
from replay.labels.reference import find_labels
from replay.recording import ReadOptions, find_recordings, open_night, open_nights, open_recording
from tests.replay.files import EVENING, assert_same, edf, samples, signal


@pytest.fixture
def card(save, tmp_path):
    def put(kind, after_s, signals=(), **header):
        clock = EVENING + timedelta(seconds=after_s)
        name = f"card/DATALOG/{clock - timedelta(hours=12):%Y%m%d}/{clock:%Y%m%d_%H%M%S}_{kind}"
        save(f"{name}.crc", b"1234")
        return save(
            f"{name}.edf", edf(list(signals), date=f"{clock:%d.%m.%y}", time=f"{clock:%H.%M.%S}", **header)
        )

    def session(after_s, minutes, spo2=-1):
        put("PLD", after_s, [signal("FlowLim.2s", [0] * 30, 30)], record_s=60)
        put("SA2", after_s + 1, [signal("SpO2.1s", [spo2] * 60 * minutes, 60)], record_s=60)
        return put("BRP", after_s, [signal("Flow.40ms", np.arange(120 * minutes) % 7, 120)], record_s=60)

    save("card/STR.edf", edf([signal("SpO2.50", [0])], record_s=86400))
    save("card/Identification.json", "{}")
    session(0, 10, 96)
    session(590, 20)  # begins within the last record of the one before
    empty = session(3000, 1)
    empty.write_bytes(empty.read_bytes()[:512].replace(b"1       60", b"-1      60"))
    notes = b"+105\x1520\x14Obstructive Apnea\x14\0+900\x150\x14Hypopnea\x14\0+950\x150\x14Arousal\x14\0"
    put("EVE", -5, onsets=[0], record_s=0, notes=notes)
    session(11.5 * 3600, 5)  # a late sleep that runs through noon, into the next day's folder
    session(12.5 * 3600, 5)
    session(24 * 3600, 5)
    put("EVE", 24 * 3600, onsets=[0], record_s=0)
    return tmp_path / "card"


def test_a_card_gives_a_night_for_each_sleep(card):
    (paths,) = find_recordings([card])
    nights = open_nights(paths)
    assert [(night.name, night.duration_s, night.warnings) for night in nights] == [
        ("card", 1790, []),
        ("card", 3900, []),
        ("card", 300, []),
    ]
    assert [list(night.channels) for night in nights] == [["spo2", "flow"], ["flow"], ["flow"]]
    found = samples(nights[0], 7)
    assert found["flow"][0].tolist() == (np.arange(2 * 1790) / 2).tolist() and found["spo2"][0][0] == 1
    machines = [night.index_fields().get("machine") for night in nights]
    assert machines[0] == {"name": "ResMed", "apneas": 1, "hypopneas": 1, "ahi": 4.0, "hours": 0.5}
    assert machines[1] is None and machines[2]["ahi"] == 0


def test_one_night_of_a_card(card):
    day = card / "DATALOG/20260314"
    with pytest.raises(InputError, match=r"3 nights.*one day"):
        open_recording(card)
    assert len(open_nights(day.iterdir())) == 2
    night = open_night([card], ReadOptions(start="2026-03-14T00:00", end="2026-03-14T08:00"))
    assert night.index_fields()["machine"] == {
        "name": "ResMed",
        "apneas": 0,
        "hypopneas": 1,
        "ahi": 2.4,
        "hours": 0.41,
    }


def test_evaluate_gets_each_sleep_with_the_machines_events_at_their_onsets(card):
    entries = list_nights(card)
    assert [entry.subject for entry in entries] == ["card"] * 3 and len({e.name for e in entries}) == 3
    assert [open_night(entry.paths).duration_s for entry in entries] == [1790, 3900, 300]
    assert find_labels(entries[0].paths).events == [
        (80, 20, "apnea", "obstructive"),
        (895, 0, "hypopnea", None),
    ]


def test_a_damaged_session_costs_only_itself(card):
    next(card.glob("DATALOG/20260313/20260313_*BRP.edf")).write_bytes(b"")
    nights = open_nights([card])
    assert len(nights) == 3 and "session is left out" in nights[0].warnings[0]


def test_a_backup_whose_files_are_gzipped(card):
    plain = open_nights([card])
    expected = [(samples(night), night.index_fields()) for night in plain]
    for number, path in enumerate(sorted(card.glob("DATALOG/*/*.edf"))):
        path.with_suffix(".edf.gz").write_bytes(gzip.compress(path.read_bytes()))
        if number % 3:  # the others are there twice
            path.unlink()
    for night, (found, fields) in zip(open_nights([card]), expected, strict=True):
        assert_same(samples(night), found)
        assert night.index_fields() == fields and not night.warnings
    last = max(card.glob("DATALOG/*/*BRP.edf.gz"))
    last.write_bytes(last.read_bytes()[:60])
    last.with_suffix("").unlink(missing_ok=True)
    assert "cannot be unpacked" in open_nights([card])[0].warnings[0]
