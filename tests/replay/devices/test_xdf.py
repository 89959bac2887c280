import struct

import numpy as np
import pytest

from replay.errors import InputError
from replay.recording import ReadOptions, open_recording
from tests.replay.files import samples


def chunk(tag, content):
    return b"\4" + struct.pack("<IH", len(content) + 2, tag) + content


def stream(number, name, kind, rate_hz, labels, stamps, rows, unit="", offset_s=0.0):
    channels = "".join(f"<channel><label>{label}</label><unit>{unit}</unit></channel>" for label in labels)
    info = (
        f"<info><name>{name}</name><type>{kind}</type><channel_count>{len(labels)}</channel_count>"
        f"<nominal_srate>{rate_hz}</nominal_srate><channel_format>float32</channel_format>"
        f"<desc><channels>{channels}</channels></desc></info>"
    )
    own = struct.pack("<I", number)
    data = b"".join(
        struct.pack(f"<Bd{len(labels)}f", 8, stamp - offset_s, *np.atleast_1d(row))
        for stamp, row in zip(stamps, rows, strict=True)
    )
    clock = b"".join(chunk(4, own + struct.pack("<dd", at - offset_s, offset_s)) for at in (500, 505, 510))
    return chunk(2, own + info.encode()) + chunk(3, own + b"\4" + struct.pack("<I", len(rows)) + data) + clock


ECG = np.arange(73 * 60)
LATE_S = np.random.default_rng(0).uniform(0, 0.3, 60)
CONTENT = b"".join(
    [
        b"XDF:"
        + chunk(1, b"<info><version>1.0</version><datetime>2026-03-14T00:30:00+0100</datetime></info>"),
        stream(1, "THERM", "Thermopile", 7.5, ["THERM"], 500 + np.arange(99) / 7.5, [33] * 99),
        stream(2, "cap", "EEG", 100, ["O1", "O2"], 500 + np.arange(99) / 100, [(1, 2)] * 99, "uV"),
        stream(
            3, "PolarBand", "ECG", 130, [""], np.repeat(500 + np.arange(1, 61) * 73 / 130 + LATE_S, 73), ECG
        ),
        stream(
            4, "finger", "misc", 1, ["SpO2", "HR"], [*range(505, 515), 530], [(96, 60)] * 11, offset_s=-77
        ),
        stream(5, "strap", "RR", 0, [""], [501, 501.75], [1, 0.75], "s"),
        stream(6, "silent", "Airflow", 25, [""], [], []),
    ]
)


def test_streams_get_their_roles_and_one_clock(save):
    recording = open_recording(save("lab.bin", CONTENT))
    found = samples(recording, 3.3)
    assert set(found) == {"spo2", "pulse", "ecg", "rr"} and recording.start == 1_773_444_600
    assert found["ecg"][1].tolist() == ECG.tolist()
    np.testing.assert_allclose(np.diff(found["ecg"][0]), 1 / 130, atol=1e-5)
    np.testing.assert_allclose(found["spo2"][0], [*range(5, 15), 30], atol=0.1)
    assert found["rr"][1].tolist() == [1000, 750]
    assert [warning.split("'")[1] for warning in recording.warnings] == ["THERM", "O2", "silent"]


def test_a_channel_can_be_named(save):
    recording = open_recording(save("lab.xdf", CONTENT), ReadOptions({"thorax": "O1", "ecg": "PolarBand"}))
    assert samples(recording)["thorax"][1].tolist() == [1] * 99


@pytest.mark.parametrize("content", [b"", b"XDF:", CONTENT[:200], b"XDF:" + bytes(range(256))])
def test_damaged_files(save, content):
    with pytest.raises(InputError, match=r"lab\.xdf"):
        open_recording(save("lab.xdf", content))
