import struct

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from replay.errors import InputError
from replay.recording import ReadOptions, find_recordings, open_recording
from tests.replay.files import EVENING, assert_same, edf, samples, signal, viatom

SPO2, PULSE = [90 + n % 9 for n in range(200)], [60 + n % 23 for n in range(200)]


def expected(step_s, count=200):
    times_s = np.arange(count) * step_s
    return {"spo2": (times_s, SPO2[:count]), "pulse": (times_s, PULSE[:count])}


def contec(width=2, year=2026, spo2=SPO2, pulse=PULSE):
    head = struct.pack("<H", 856).ljust(1056, b"\0") + struct.pack("<7I", year, 3, 13, 23, 55, 0, len(spo2))
    return head + b"".join(bytes([44, 1, s, p][-width:]) for s, p in zip(spo2, pulse, strict=True))


def ring_s():
    rows = b"".join(bytes([s, p, 0]) for s, p in zip(SPO2, PULSE, strict=True))
    return b"\1\3\0\0\0\0\0\0\4\0" + rows + bytes(12) + struct.pack("<H", 200).ljust(36, b"\0")


FILES = {
    "viatom": (viatom(SPO2, PULSE), 4),
    "viatom at 2 s": (viatom(SPO2, PULSE, 2, version=5), 2),
    "viatom with half its size": (viatom(SPO2, PULSE, 2, size=540), 2),
    "viatom with its time asleep": (viatom(SPO2, PULSE)[:15] + b"\0\3" + viatom(SPO2, PULSE)[17:], 4),
    "ring s": (ring_s(), 1),
    "contec": (contec(), 1),
    "cms50i": (contec(4), 1),
}


@pytest.mark.parametrize("suffix", ["", ".dat", ".csv"])
@pytest.mark.parametrize("kind", FILES)
def test_oximeters_files_are_told_by_content(save, kind, suffix):
    path = save(f"20260313235500{suffix}", FILES[kind][0])
    recording = open_recording(path, ReadOptions(timezone="UTC"))
    assert_same(samples(recording, 7), expected(FILES[kind][1]))
    assert (recording.clock, recording.dated, recording.warnings) == (EVENING, True, [])
    assert find_recordings([path.parent]) == [[path]]


@pytest.mark.parametrize(("kind", "width"), [("viatom", 5), ("contec", 2), ("cms50i", 4)])
def test_a_file_that_was_cut_short_keeps_its_step(save, kind, width):
    recording = open_recording(save("n", FILES[kind][0][: -width * 130 + 1]))
    assert_same(samples(recording), expected(FILES[kind][1], 70))
    assert "truncated" in recording.warnings[0]


def test_lost_readings_and_a_fall_below_what_a_ring_stores(save):
    recording = open_recording(save("n", viatom([95, 255, 64, 255, 70], [60, 255, 70, 72, 80])))
    np.testing.assert_array_equal(samples(recording)["spo2"][1], [95, np.nan, 64, np.nan, 70])
    assert "below 61%" in recording.warnings[0]
    found = samples(open_recording(save("c", contec(spo2=[95, 127], pulse=[127, 255]))))
    np.testing.assert_array_equal([found["spo2"][1], found["pulse"][1]], [[95, np.nan], [127, np.nan]])


def test_a_contec_without_a_year_keeps_its_time_of_day(save):
    recording = open_recording(save("n.SpO2", contec(year=0)))
    assert not recording.dated and recording.clock.time() == EVENING.time()


def test_lowensteins_signals_of_one_byte(save):
    signals = [
        signal("RespFlow", [-300, 300], 2, (-999, 999), (-999, 999)),
        signal("SpO2", [0]),
        signal("HeartFrequency", [0], physical=(0, 255), limits=(0, 255)),
    ]
    for each, width in zip(signals, ("#2", "#1", "#1"), strict=True):
        each["fields"] = (*each["fields"][:-1], width)
    content = edf(signals, version="1", records=-1)[:1024] + struct.pack("<hhBB", -300, 300, 96, 140) * 3
    found = samples(open_recording(save("renamed.edf", content)))
    assert {role: values.tolist() for role, (_, values) in found.items()} == {
        "spo2": [96] * 3,
        "pulse": [140] * 3,
        "flow": [-300, 300] * 3,
    }


@settings(max_examples=100)
@given(
    st.sampled_from(sorted(FILES)),
    st.lists(st.tuples(st.integers(0, 1100), st.integers(0, 255)), max_size=4),
    st.integers(0, 2000),
)
def test_damage_gives_samples_or_a_message(tmp_path_factory, kind, changes, length):
    content = bytearray(FILES[kind][0])
    for at, byte in changes:
        content[at % 20 if kind != "contec" else 1056 + at % 28] = byte
    path = tmp_path_factory.getbasetemp() / "damaged.vld"
    path.write_bytes(content[:length])
    try:
        assert len(samples(open_recording(path))["spo2"][1]) <= length
    except InputError as error:
        assert "damaged.vld" in str(error)
