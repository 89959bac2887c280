import asyncio

import numpy as np
import pytest

from replay.collection import list_nights
from replay.errors import InputError
from replay.pacing import Pacer
from replay.recording import ArrayRecording, ReadOptions, find_recordings, merge, open_recording
from tests.replay.files import edf, oximetry, samples, signal, table

SPO2, FLOW = edf([signal("SpO2", [97] * 10)]), edf([signal("Flow", [1, 2] * 5)], time="23.54.55")
BEATS = "time,rr_ms\n1.5,900\n12.25,850\n"


def test_slices_adjoin_and_cover_the_recording():
    recording = ArrayRecording("n", 1000, {"spo2": (0.5, [97, 96, 95]), "rr": ([0.5, 2.5], [900, 2000])})
    slices = list(recording.slices(2.5))
    assert [(piece.since, piece.until) for piece in slices] == [(1000, 1002.5), (1002.5, 1005), (1005, 1006)]
    assert [[(chunk.role, chunk.t, chunk.values.tolist()) for chunk in piece.chunks] for piece in slices] == [
        [("spo2", 1000, [97, 96]), ("rr", 1000.5, [900])],
        [("spo2", 1004, [95]), ("rr", 1002.5, [2000])],
        [],
    ]


@pytest.mark.parametrize(
    "make",
    [
        lambda: ArrayRecording("n", 0, {"eeg": (1, [0])}),
        lambda: ArrayRecording("n", 0, {"spo2": (0, [97])}),
        lambda: ArrayRecording("n", 0, {"rr": ([2, 1], [900, 900])}),
        lambda: next(ArrayRecording("n", 0, {"spo2": (1, [97])}).slices(0)),
        lambda: ReadOptions({"eeg": "C3"}),
        lambda: ReadOptions(timezone="Mars/Olympus"),
        lambda: ReadOptions(date_order="dym"),
        lambda: Pacer(0),
    ],
)
def test_bad_arguments(make):
    with pytest.raises(InputError):
        make()


def test_merge_aligns_by_date_by_time_of_day_or_at_the_start(save):
    pulse = table(oximetry(count=30)[2:], "time,pulse", "{0:%H:%M:%S},{2}")
    files = {"n.rr.csv": BEATS, "n.edf": SPO2, "n.flow.edf": FLOW, "n.pulse.csv": pulse}
    parts = [open_recording(save(name, content)) for name, content in files.items()]
    bed = merge(parts)
    firsts = {role: times_s[0] for role, (times_s, _) in samples(bed, 1).items()}
    assert firsts == {"flow": 0, "rr": 1.5, "spo2": 5, "pulse": 7}
    assert (bed.name, bed.start, bed.duration_s, bed.dated) == ("n", parts[2].start, 35, True)
    with pytest.raises(InputError, match="both hold spo2"):
        merge([bed, parts[1]])


def test_files_that_never_overlap_are_merged_with_a_warning(save):
    flow = open_recording(save("n.flow.edf", FLOW))
    assert not merge([flow, open_recording(save("n.edf", SPO2))]).warnings
    later = open_recording(save("n.edf", edf([signal("SpO2", [97] * 10)], date="14.03.26")))
    assert "ends before another begins" in merge([flow, later]).warnings[0]


def test_finding_beds(tmp_path, save):
    files = {
        "a.EDF": SPO2,
        "a.rr.csv": BEATS,
        "b.1.edf": SPO2,
        "b.2.edf": SPO2,
        "b.3.edf": b"",
        "c/a.edf": FLOW,
    }
    others = {
        "a.epochs.csv": "",
        "a.notes.edf": edf([], onsets=[0]),
        "nights.csv": "",
        "._a.edf": "",
        "a.txt": "",
    }
    for name, content in (files | others).items():
        save(name, content)
    beds = [[path.relative_to(tmp_path).as_posix() for path in bed] for bed in find_recordings([tmp_path])]
    assert beds == [["a.EDF", "a.rr.csv"], ["b.1.edf"], ["b.2.edf"], ["b.3.edf"], ["c/a.edf"]]
    given = [tmp_path / name for name in ("a.EDF", "a.epochs.csv", "a.rr.csv", "a.EDF", "missing.edf")]
    assert find_recordings(given) == [[given[0], given[2]], [given[4]]]


def test_a_folder_without_recordings(tmp_path):
    with pytest.raises(InputError, match="no recording in this folder"):
        find_recordings([tmp_path])


def test_listing_nights(tmp_path, save, caplog):
    for name in ("home/007.edf", "home/b.edf", "lab/b.edf"):
        save(name, SPO2)
    assert [night[:4] for night in list_nights(tmp_path / "home")] == [
        ("home", "007", "007", None),
        ("home", "b", "b", None),
    ]
    save(
        "nights.csv", "Collection;Night;Subject;AHI;Group;sleep_hours\nhome;7;P1;12,5;mild;6,5\nLab;b;p1;;\n"
    )
    assert [night[:5] for night in list_nights(tmp_path)] == [
        ("home", "007", "P1", 12.5, "mild"),
        ("home", "b", "b", None, ""),
        ("lab", "b", "P1", None, ""),
    ]
    assert [night.sleep_hours for night in list_nights(tmp_path)] == [6.5, None, None]
    assert "b.edf is not in nights.csv" in caplog.text
    assert list_nights(tmp_path / "lab") == list_nights(tmp_path)[2:]


def test_pacing_catches_up_instead_of_drifting():
    pacer = Pacer(10, clock=iter([100, 100.25, 107, 107]).__next__)
    np.testing.assert_allclose([pacer.delay_s(elapsed_s) for elapsed_s in (10, 20, 30, 80)], [1, 1.75, 0, 1])


def test_full_speed_lets_other_tasks_run():
    async def play():
        other = asyncio.create_task(asyncio.to_thread(int))
        while not other.done():
            await Pacer(None).wait(3600)
        return other.result()

    assert asyncio.run(play()) == 0
