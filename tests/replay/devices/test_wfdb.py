from datetime import datetime

import numpy as np
import pytest

from replay.errors import InputError
from replay.labels.reference import find_labels
from replay.recording import find_recordings, open_recording
from tests.replay.files import samples

DIGITAL = np.random.default_rng(0).integers(-2047, 2048, (1001, 3))


def packed(values):
    pairs = np.append(values, [0] * (values.size % 2)).astype(int).reshape(-1, 2) & 0xFFF
    rows = [(a & 255, a >> 8 | b >> 8 << 4, b & 255) for a, b in pairs.tolist()]
    return bytes(np.ravel(rows).tolist())[: (values.size * 3 + 1) // 2]


@pytest.mark.parametrize("chunk_s", [0.37, 1e9])
@pytest.mark.parametrize("format", [16, 212])
def test_values_gains_and_lost_samples(save, format, chunk_s):
    digital = DIGITAL.copy()
    digital[5, 0] = -2048 if format == 212 else -32768
    save("r.dat", packed(digital) if format == 212 else digital.astype("<i2").tobytes())
    header = (
        "# made up\r\nr 3 100/0.033333333(94) 1001 23:07:00 2/3/1989\r\n"
        f"r.dat {format} 200 12 1024 995 -22131 0 MLII\r\n"
        f"r.dat {format} 4.7(-477)/mmHg 12 0 -248 19332 0 BP\r\n"
        f"r.dat {format} -690(5)/l 12 0 -180 -26261 0 Resp (nasal)\r\n"
    )
    recording = open_recording(save("r.hea", header))
    found = samples(recording, chunk_s)
    ecg = (DIGITAL[:, 0] - 1024) / 200
    ecg[5] = np.nan
    np.testing.assert_allclose(found["ecg"][1], ecg, rtol=1e-6)
    np.testing.assert_allclose(found["flow"][1], (DIGITAL[:, 2] - 5) / -690, rtol=1e-6)
    assert (recording.clock, recording.unused, recording.warnings) == (
        datetime(1989, 3, 2, 23, 7),
        ["BP"],
        [],
    )


def test_several_files_rates_and_offsets(save):
    save("e.mat", bytes(24) + np.arange(400).astype("<i2").tobytes())
    save("o.dat", np.array([[96, 1]] * 100, "<i2").tobytes())
    lines = "er 3 50\ne.mat 16x4+24 1/uV 16 0 0 0 0 ECG\no.dat 16 1/mV 16 0 0 0 0 SpO2\no.dat 16\n"
    recording = open_recording(save("er.hea", lines))
    found = samples(recording, 0.3)
    assert found["ecg"][1].tolist() == list(range(400)) and found["spo2"][1].tolist() == [96] * 100
    assert (recording.channels["ecg"].rate_hz, recording.duration_s, recording.dated) == (200, 2, False)


def test_a_record_is_one_night_with_its_labels(save, tmp_path):
    header = save("a01.hea", "a01 1 100 12000\na01.dat 16 200 12 0 -12 5827 0 ECG\n")
    data = save("a01.dat", bytes(24000))
    save("a01.apn", (8 << 10).to_bytes(2, "little") + bytes(2))
    save("a01.qrs", bytes(2))
    save("a02.hea", "a02 1 100 12000\na02.dat 16 200 12 0 -12 5827 0 ECG\n")
    assert find_recordings([tmp_path]) == find_recordings(tmp_path.glob("a01.*")) == [[header]]
    assert open_recording(data).duration_s == 120
    assert find_labels(header).epochs.tolist() == [[0, 60, 1]]


@pytest.mark.parametrize(
    ("header", "message"),
    [
        ("r 1 100\ngone.dat 16 200 12 0 0 0 0 ECG\n", "gone.dat, which is missing"),
        ("r 1 100\nr.dat 516 200 12 0 0 0 0 ECG\n", "format 516"),
        ("r/2 1 100 20\nr_1 10\nr_2 10\n", "segments"),
        ("r 2 100\nr.dat 16\n", "damaged"),
        ("r 1 100\nr.dat 16\n", "'signal 1'.*--channel"),
    ],
)
def test_refusals(save, header, message):
    save("r.dat", bytes(100))
    with pytest.raises(InputError, match=message):
        open_recording(save("r.hea", header))
