import tracemalloc
from datetime import UTC, datetime

import edfio
import numpy as np
import pyedflib
import pytest
from pyedflib import highlevel

from replay.errors import InputError
from replay.recording import ReadOptions, open_recording
from replay.signal_names import recognise
from tests.replay.files import assert_same, edf, samples, signal

SPO2 = [97, 96, 95, 92, 91, 94, 96, 97, 97, 96]
OXIMETER = [signal("SpO2", SPO2), signal("Pulse", range(60, 70), unit="bpm")]


def spo2_of(path, **options):
    return samples(open_recording(path, ReadOptions(**options)))["spo2"][1].tolist()


@pytest.mark.parametrize(("suffix", "top"), [("edf", 2**15), ("bdf", 2**23)])
def test_values_agree_with_pyedflib_and_edfio(tmp_path, suffix, top):
    rng = np.random.default_rng(0)
    path = tmp_path / f"night.{suffix}"
    headers = [
        highlevel.make_signal_header(label, "mV", rate_hz, -5, 7, -top, top - 1)
        for label, rate_hz in (("EEG", 64), ("ECG", 250), ("Flow", 25))
    ]
    highlevel.write_edf(str(path), [rng.uniform(-4.9, 6.9, 130 * rate) for rate in (64, 250, 25)], headers)
    ours = samples(open_recording(path), 7)
    with pyedflib.EdfReader(str(path)) as reader:
        np.testing.assert_allclose(ours["ecg"][1], reader.readSignal(1), atol=2e-6)
    theirs = edfio.read_edf(path) if suffix == "edf" else edfio.read_bdf(path)
    np.testing.assert_allclose(ours["flow"][1], theirs.signals[2].data, atol=2e-6)


@pytest.mark.parametrize("chunk_s", [0.1, 1 / 3, 1, 2.5, 37, 121, float("inf")])
def test_any_chunk_gives_the_same_samples(save, chunk_s):
    onsets = [round(0.7 * n + (n >= 100) * 130.25 + (n >= 101) * 0.5, 2) for n in range(300)]
    signals = [signal("Flow", np.arange(2700) % 97, 9), signal("SpO2", np.arange(300) % 100)]
    recording = open_recording(save("n.edf", edf(signals, onsets=onsets, record_s=0.7)))
    assert_same(samples(recording, chunk_s), samples(recording))
    np.testing.assert_allclose(samples(recording, chunk_s)["spo2"][0], onsets, atol=1e-5)


@pytest.mark.parametrize("reserved", ["EDF+D", "EDF+C"])
def test_gaps_stay_gaps(save, reserved):
    onsets = [0.5, 1.5, 2.5, 10.5, 11.5, 12.5, 13.5, 40, 41, 42]
    path = save("n.edf", edf(OXIMETER, onsets=onsets, reserved=reserved))
    recording = open_recording(path, ReadOptions(timezone="UTC"))
    assert recording.start == datetime(2026, 3, 13, 23, 55, 0, 500_000, UTC).timestamp()
    assert samples(recording)["spo2"][0].tolist() == [onset - 0.5 for onset in onsets]
    assert recording.duration_s == 42.5


def test_overlapping_records_follow_each_other(save):
    recording = open_recording(save("n.edf", edf(OXIMETER, onsets=[0, 1, 2, 0, 1, 5, 6, 7, 8, 9])))
    assert samples(recording)["spo2"][0].tolist() == list(range(10))
    assert "2 records" in recording.warnings[0]


@pytest.mark.parametrize(
    "header",
    [
        {"records": -1},
        {"records": ""},
        {"patient": "Müller 患者".encode("gbk"), "recording": b"\xff\xfe\x00"},
        {"record_s": "1,000"},
        {"record_s": b"1\0\0\0\0\0\0\0"},
        {"header_bytes": 0},
        {"date": "13/03/26", "time": "23:55:00"},
        {"date": "03.13.26"},
        {"date": "13.03.yy", "recording": "Startdate 13-MAR-2026 X X X"},
    ],
    ids=str,
)
def test_odd_headers_change_nothing(save, header):
    odd, clean = (
        open_recording(save("ODD.EDF", edf(OXIMETER, **header))),
        open_recording(save("n.edf", edf(OXIMETER))),
    )
    assert_same(samples(odd), samples(clean))
    assert (odd.start, odd.warnings, odd.name) == (clean.start, [], "ODD")


@pytest.mark.parametrize("header", [{"date": "00.00.00"}, {"date": ""}, {"time": "99.99.99"}], ids=str)
def test_a_bad_date_is_no_obstacle(save, header):
    recording = open_recording(save("n.edf", edf(OXIMETER, **header)))
    assert samples(recording)["spo2"][1].tolist() == SPO2
    assert not recording.dated and "placeholder" in recording.warnings[0]


def test_a_short_file_is_read_as_far_as_it_goes(save):
    path = save("n.edf", edf(OXIMETER)[:-9])
    assert spo2_of(path) == SPO2[:7]
    assert "truncated: it holds 7 of the 10" in open_recording(path).warnings[0]


def test_a_long_file_is_read_whole_but_padding_is_not(save):
    stale = save("stale.edf", edf(OXIMETER, records=4))
    assert spo2_of(stale) == SPO2 and "claims 4" in open_recording(stale).warnings[0]
    assert spo2_of(save("padded.edf", edf(OXIMETER) + bytes(501))) == SPO2


def test_a_file_that_shrinks_while_read(save):
    recording = open_recording(save("n.edf", edf(OXIMETER)))
    save("n.edf", edf(OXIMETER)[:-9])
    with pytest.raises(InputError, match="became shorter"):
        samples(recording)


@pytest.mark.parametrize(
    "spo2",
    [
        signal("SpO2", SPO2, physical=("0,0", "100,0")),
        signal("SpO2", SPO2, physical=(0, 1)),
        signal("SpO2", SPO2, limits=(0, 10_000)),
        signal("SpO2", [100 - value for value in SPO2], physical=(100, 0)),
        signal("SaO2", np.round(np.array(SPO2) * 655.35 - 32768), limits=(-32768, 32767)),
    ],
    ids=["decimal commas", "fraction", "fraction in a wide range", "inverted", "inexact steps"],
)
def test_spo2_arrives_in_exact_percent(save, spo2):
    assert spo2_of(save("n.edf", edf([spo2]))) == SPO2


def test_a_probe_that_reads_one_all_night_is_not_full_saturation(save):
    assert spo2_of(save("n.edf", edf([signal("SpO2", [1] * 10)]))) == [1] * 10


def test_channels_without_a_scale(save):
    unused, flow = signal("Light", SPO2, physical=(0, 0)), signal("Flow", SPO2, limits=(5, 5))
    path = save("n.edf", edf([unused, flow, *OXIMETER]))
    assert list(open_recording(path).channels) == ["spo2", "pulse"]
    with pytest.raises(InputError, match="no scale"):
        open_recording(path, ReadOptions({"flow": "Flow"}))


def test_repeated_labels(save):
    path = save("n.edf", edf([signal("SpO2", [0] * 10), signal("SpO2", SPO2), signal("SpO2", SPO2[::-1])]))
    assert spo2_of(path) == SPO2
    assert "LABEL#2" in open_recording(path).warnings[0]
    assert spo2_of(path, channels={"spo2": "spo2#3"}) == SPO2[::-1]


def test_a_pulse_wave_is_not_a_pulse_rate(save):
    wave = signal("Pulse", np.tile([-50, 50], 100), 20, physical=(-100, 100), limits=(-100, 100))
    for pulse in (wave, signal("pulse", SPO2, unit="µV")):
        assert list(open_recording(save("n.edf", edf([OXIMETER[0], pulse]))).channels) == ["spo2"]


def test_breathing_sampled_too_slowly_is_not_scored(save):
    path = save("n.edf", edf([signal("Flow", SPO2), *OXIMETER], record_s=2))
    recording = open_recording(path)
    assert list(recording.channels) == ["spo2", "pulse"] and "0.5 Hz" in recording.warnings[0]
    with pytest.raises(InputError, match="flow needs 1 Hz"):
        open_recording(path, ReadOptions({"flow": "Flow"}))


def test_unsigned_samples(save):
    stored = np.array([0, 32767, 32768, 65535], np.uint16)
    path = save("n.edf", edf([signal("Flow", stored.view(np.int16), 4, (0, 65535), (0, 65535))]))
    assert samples(open_recording(path))["flow"][1].tolist() == stored.tolist()


def test_several_nights_in_one_file_say_so(save):
    recording = open_recording(save("n.edf", edf(OXIMETER, onsets=[*range(9), 2 * 86400])))
    assert "2.0 days" in recording.warnings[0]


LABELS = {
    "spo2": "SpO2, SaO2, Sa02, SAT, SpO2.1s, A-SpO2, SpO₂, OSAT, O2 Sat, Oxygen Level, Saturación (%), "
    "Pulse Ox, SpO2 (pulse oximetry), SpO2 pulse oximeter, Pulse Oxygen Saturation, Pulse O2 Sat, "
    "SpO2 (oximetría de pulso), SpO2 (oxymétrie de pouls)",
    "flow": "Flow, Airflow, Airlfow, Flow.40ms, Nasal Pressure, NasalP, Cannula, Therm, NEW AIR, Resp N",
    "thorax": "THOR RES, Chest, ribcage, Resp C, RIP Thorax",
    "abdomen": "ABDO RES, abdo, Resp A, ABD",
    "ecg": "ECG, EKG, ECG II, ECG1, MLII, ECGL",
    "pulse": "PR, H.R., Pulse, Puls, Pouls, Heart Rate, PulseRate, Pulse (SpO2), SpO2-PR, Pulse Ox HR",
    "rr": "rr_ms, RR-interval [ms], IBI",
    None: "OX stat, EEG(sec), Pleth, Pulse Wave, SpO2 Reminder, FlowLim.2s, Resp Rate, Position, Saturday, "
    "SpO2 Desat, Oxygen Desaturation, O2 Flow, Pulse Pressure, HR variability, ",
}


def test_a_unit_per_minute_is_not_taken_for_a_minimum():
    assert recognise("Flow (L/min)") == recognise("Flow")
    assert recognise("Pulse per min") == recognise("Pulse") < recognise("Pulse min")


@pytest.mark.parametrize("role", LABELS)
def test_labels_seen_in_real_files(role):
    labels = LABELS[role].split(", ")
    assert {label: (recognise(label) or [None])[0] for label in labels} == dict.fromkeys(labels, role)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "truncated"),
        (edf(OXIMETER)[:100], "truncated"),
        (edf(OXIMETER)[:400], "truncated"),
        (edf(OXIMETER)[:770], "truncated"),
        (b"<html>" * 100, "not an EDF"),
        (edf(OXIMETER, records=0)[:768], "no samples"),
        (edf([], onsets=[0], record_s=0), "only annotations"),
        (edf([signal("Crc16", [0])], onsets=[0], record_s=0), "only annotations"),
        (edf([signal("EEG Fpz", SPO2)]), "'EEG Fpz'.*--channel"),
        (edf(OXIMETER, count=9999), "9999 signals.*limit"),
        (edf(OXIMETER, record_s=0), "duration"),
        (edf(OXIMETER, record_s="1e-9"), "outside the limits"),
        (edf(OXIMETER, record_s=30), "outside the limits"),
        (edf(OXIMETER, record_s=99999999), "days.*limit"),
        (edf(OXIMETER, onsets=[*range(9), 10**12]), "days.*limit"),
        (edf(OXIMETER, onsets=[0, 10**9, *range(2, 10)]), "days.*limit"),
        (edf(OXIMETER, reserved="EDF+D"), "no onsets"),
        (edf(OXIMETER).replace(b"1       1       ", b"999999991       "), "bytes.*limit"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusals_name_the_file_and_the_cause(save, content, message):
    with pytest.raises(InputError, match=rf"n\.edf: .*{message}"):
        open_recording(save("n.edf", content))


def test_missing_file_and_missing_channel(tmp_path, save):
    with pytest.raises(InputError, match="cannot be read"):
        open_recording(tmp_path / "none.edf")
    with pytest.raises(InputError, match=r"flow=Nose matches no signal.*'SpO2', 'Pulse'"):
        open_recording(save("n.edf", edf(OXIMETER)), ReadOptions({"flow": "Nose"}))
    with pytest.raises(InputError, match="cannot give each beat"):
        open_recording(tmp_path / "n.edf", ReadOptions({"rr": "Pulse"}))


def test_memory_does_not_grow_with_the_file(save):
    def peak(hours):
        one = edf([signal("ECG", range(100), 100), signal("SpO2", [97])], records=-1)
        path = save("n.edf", one + one[768:] * (hours * 3600 - 1))
        tracemalloc.start()
        count = sum(len(chunk.values) for piece in open_recording(path).slices(600) for chunk in piece.chunks)
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert count == hours * 3600 * 101
        return size

    assert peak(20) < 1.2 * peak(2)
