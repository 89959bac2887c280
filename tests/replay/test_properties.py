"""Whatever a file holds: a result or a clean error, never a traceback or a hang."""

import os
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from replay.base import MAX_DURATION_S
from replay.errors import InputError
from replay.labels.reference import find_labels
from replay.recording import ArrayRecording, open_recording
from tests.replay.files import assert_same, edf, oximetry, samples, signal, table

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
examples = settings(max_examples=int(os.environ.get("EXAMPLES", "200")))

SIGNALS = [signal("SpO2", [97, 96, 95, 94]), signal("ECG", range(400), 100), signal("Pulse", range(80), 20)]
NOTES = b"+1\x1511\x14Apnea\x14"
EDFS = [edf(SIGNALS), edf(SIGNALS, onsets=[0, 1, 5, 6], notes=NOTES), edf(SIGNALS, width=3)]
TABLES = [
    table(oximetry(count=14)),
    table(oximetry(count=14), "Date;Time;SpO2", "{0:%d/%m/%y;%I:%M:%S %p};{1},5"),
    table([(n * 0.9, 900) for n in range(14)], "time,rr_ms", "{:.3f},{}"),
]
LABELS = {
    "n.epochs.csv": b"onset,duration,apneic\n0,30,0\n30,30,1\n",
    "n.events.csv": b"onset,duration,kind,cause\n1,11,apnea,mixed\n",
    "n_respevt.txt": b"23:55:01  APNEA-O   11   90.6\n",
    "n.xml": b"<a><ScoredEvents><ScoredEvent><Name>Hypopnea</Name><Start>1</Start><Duration>11</Duration>"
    b"</ScoredEvent></ScoredEvents></a>",
    "n.apn": bytes.fromhex("000400ec0000701700200000"),
    "n.scored.edf": edf([], onsets=[0], notes=NOTES),
}
NUMBERS = ["", "0", "-1", "1", "0.5", "1,234", "99999999", "1e308", "1e-308", "-1e30", "nan", "inf", "1e-5"]
TIMES = [
    "0:00",
    "23:59:60",
    "999:59:59",
    "1970-01-01 00:00:00",
    "2026-03-29 03:00:00Z",
    "1/2/26 1:00 PM",
    "46000.5",
]
CELLS = st.sampled_from([*NUMBERS, *TIMES, '"', "--", "1773444600"]) | st.text(max_size=6)
PATCHES = st.sampled_from(NUMBERS).map(lambda text: text.encode().ljust(8)) | st.binary(max_size=8)


@st.composite
def damaged(draw, original, align=1):
    content = bytearray(original)
    for _ in range(draw(st.integers(0, 3))):
        at = draw(st.integers(0, min(len(content), 1300) // align)) * align + 4 * draw(st.booleans())
        patch = draw(PATCHES)
        content[at : at + len(patch)] = patch
    return bytes(content[: draw(st.none() | st.integers(0, len(content)))])


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("properties")


def check(path, content):
    path.write_bytes(content)
    with suppress(InputError):
        recording = open_recording(path)
        assert recording.channels and 0 <= recording.duration_s <= MAX_DURATION_S + 60
        assert np.isfinite(recording.start)
        for times_s, values in samples(recording, max(recording.duration_s / 3, 1)).values():
            assert np.all(np.diff(times_s) >= 0) and not np.isinf(values).any()


@examples
@given(st.sampled_from(EDFS).flatmap(lambda original: damaged(original, 8)))
def test_damaged_edf(folder, content):
    check(folder / "any.edf", content)


@examples
@given(st.sampled_from(TABLES).flatmap(lambda text: damaged(text.encode())) | st.binary())
def test_damaged_csv(folder, content):
    check(folder / "any.csv", content)


@examples
@given(
    st.sampled_from(["time,spo2,pulse", "time;rr_ms", "date,time,spo2", "time_ms\trr\tpulse"]),
    st.lists(st.tuples(CELLS, CELLS, CELLS), max_size=14),
)
def test_any_cells(folder, header, rows):
    separator = next(character for character in header if character in ",;\t")
    lines = [header, *(separator.join(row[: header.count(separator) + 1]) for row in rows)]
    check(folder / "any.csv", "\n".join(lines).encode())


@examples
@given(st.sampled_from(list(LABELS)).flatmap(lambda name: st.tuples(st.just(name), damaged(LABELS[name]))))
def test_damaged_labels(folder, file):
    (folder / "n.edf").write_bytes(EDFS[0])
    (folder / file[0]).write_bytes(file[1])
    try:
        with suppress(InputError):
            if labels := find_labels(folder / "n.edf"):
                assert np.isfinite(labels.as_epochs(30)).all() and np.isfinite(labels.as_epochs(60)).all()
    finally:
        (folder / file[0]).unlink()


@given(st.sampled_from([0.25, 1, 10, 12.8, 25, 100 / 3, 500.6]), st.floats(0.05, 200), st.integers(1, 300))
def test_each_sample_falls_in_one_slice(rate_hz, chunk_s, count):
    times_s, values = np.arange(count) / rate_hz, np.arange(count)
    recording = ArrayRecording("n", 1.7e9, {"flow": (rate_hz, values), "rr": (times_s / 10, values)})
    chunk_s = max(chunk_s, recording.duration_s / 500)
    assert_same(samples(recording, chunk_s), {"flow": (times_s, values), "rr": (times_s / 10, values)})
