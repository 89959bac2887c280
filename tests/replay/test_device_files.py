"""Files as devices and apps write them, each through the engine to the result that it is known to have."""

import json
import shutil

import numpy as np
import pytest

from apneastream import analyze
from replay.recording import open_recording
from tests.replay.files import assert_same, samples, table


@pytest.fixture
def devices(shared):
    return shared / "formats/devices"


@pytest.mark.parametrize(
    ("name", "twin"),
    [
        ("ring-ru.csv", "ring.csv"),
        ("20260313233000.vld", "ring.csv"),
        ("contec.SpO2", "every-second.csv"),
        ("hypopneas-8bit.edf", "hypopneas-exact.edf"),
    ],
)
def test_files_with_the_same_samples(devices, name, twin):
    recording, other = open_recording(devices / name), open_recording(devices / twin)
    assert_same(samples(recording), samples(other))
    assert (recording.start, recording.warnings) == (other.start, [])


def test_a_log_of_changes_scores_as_every_second_does(devices):
    changes, every = (analyze(devices / name) for name in ("on-change.csv", "every-second.csv"))
    assert [event["onset"] for event in changes.events] == [event["onset"] for event in every.events]
    assert changes.index["odi3"] == pytest.approx(every.index["odi3"], rel=0.02)
    assert changes.index["estimates"]["spo2"] == pytest.approx(every.index["estimates"]["spo2"], rel=0.02)


@pytest.mark.parametrize("name", ["rr-one-column.txt", "rr-two-columns.txt", "rr-ppi.txt", "rr-lists.csv"])
def test_lists_of_beats(devices, name):
    (times_s, rr_ms), (exact_s, exact_ms) = (
        samples(open_recording(devices / each))["rr"] for each in (name, "rr-exact.csv")
    )
    assert len(rr_ms) >= len(exact_ms) - 2 and rr_ms.tolist() == exact_ms[: len(rr_ms)].tolist()
    assert np.ptp(times_s - exact_s[: len(times_s)]) < 0.2
    ours, exact = (analyze(devices / each).index for each in (name, "rr-exact.csv"))
    assert (ours["ahi"], ours["ahi_source"]) == (pytest.approx(exact["ahi"], abs=2), exact["ahi_source"])


@pytest.mark.parametrize(
    ("name", "role", "rate_hz", "seconds"),
    [
        ("oximeter-bursts.csv", "spo2", 60, 45),
        ("ecg-arrival-stamps.txt", "ecg", 130, 20),
        ("ecg-packet-stamps.csv", "ecg", 130, 5000 / 130),
        ("wfdb/rec.hea", "ecg", 100, 480),
    ],
)
def test_signals_without_gaps(devices, name, role, rate_hz, seconds):
    times_s, values = samples(open_recording(devices / name))[role]
    np.testing.assert_allclose(times_s, np.arange(round(seconds * rate_hz)) / rate_hz, atol=1e-5)
    assert not np.isnan(values).any() and analyze(devices / name).index["quality"][role] > 0.7


@pytest.mark.parametrize("name", ["prisma.wmedf", "unplugged-cannula.edf", "nox-labels.edf"])
def test_eleven_apneas(devices, tmp_path, name):
    index = analyze(shutil.copy(devices / name, tmp_path / "night.edf")).index
    assert (index["counts"]["apnea"], index["valid_hours"]) == (11, pytest.approx(0.33, abs=0.01))
    assert ({"thorax", "abdomen"} <= index["quality"].keys()) == ("nox" in name)


def test_an_eeg_electrode_is_no_oximeter(devices):
    night = analyze(devices / "eeg-o2.edf")
    assert list(night.index["quality"]) == ["flow"] and night.index["odi3"] is None
    assert not [alert for alert in night.alerts if alert["name"].startswith(("spo2", "signal"))]


def test_a_resmed_card_with_the_machines_own_count(devices, cli, tmp_path):
    done = cli("replay", devices / "resmed", "--jsonl", "-", "--report", tmp_path / "night.html")
    (index,) = [record for record in map(json.loads, done.stdout.splitlines()) if record.get("final")]
    assert (done.returncode, index["counts"]["hypopnea"], index["machine"]["hypopneas"]) == (0, 36, 1)
    assert index["valid_hours"] == pytest.approx(1.0, abs=0.02)
    assert "own count" in done.stderr and "own count" in (tmp_path / "night.html").read_text()


def test_a_pulse_alone_names_the_unused_column(devices, cli):
    done = cli("replay", devices / "unknown-column.csv")
    assert done.returncode == 2 and "'Channel A'" in done.stderr and "--channel" in done.stderr


def test_a_night_without_an_index_names_its_unused_columns(save):
    rows = [(n, 0, 90 + n % 7) for n in range(900)]
    assert (
        "'Kanal 2'"
        in analyze(save("n.csv", table(rows, "time,SpO2,Kanal 2", "{},{},{}"))).index["unused_note"]
    )


def test_a_night_with_an_index_keeps_quiet_about_them(devices):
    assert "unused_note" not in analyze(devices / "ring.csv").index
