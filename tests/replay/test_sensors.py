import numpy as np
import pytest

from replay.recording import ReadOptions, open_recording
from replay.sensors import Sensor, claim, stream_sensors
from tests.replay.files import breathing, edf, samples, signal, table


def roles_of(sensors):
    return [found.role for each in sensors if (found := claim(each, sensors)) and not found.fault]


@pytest.mark.parametrize(
    ("sensor", "roles"),
    [
        (Sensor("THERM", "", 7.5, "Thermopile"), []),
        (Sensor("Therm", "degrees celsius", 25), []),
        (Sensor("Thermistor", "°C", 25), []),
        (Sensor("Nasal thermistor", "°C", 25, "Temperature"), ["flow"]),
        (Sensor("Therm", "uV", 25), ["flow"]),
        (Sensor("Flow", "L/min", 25), ["flow"]),
        (Sensor("Blood flow", "ml/min", 25), []),
        (Sensor("ecg_noise", "V", 250, "ECG", ("ECG",)), []),
        (Sensor("ECGAmplitude", "", 250), []),
        (Sensor("ECG", "", 1), []),
        (Sensor("ECG", "bpm", 100), []),
        (Sensor("EcgWaveform", "", 250), ["ecg"]),
        (Sensor("ECG", "uV", 250, "EEG"), ["ecg"]),
        (Sensor("O2", "uV", 16), []),
        (Sensor("O2", "", 250), []),
        (Sensor("O2", "", 1, "EEG"), []),
        (Sensor("O2", "%", 1), ["spo2"]),
        (Sensor("SpO2", "microvolts", 250), []),
        (Sensor("SpO2", "%", 25, "PPG"), ["spo2"]),
        (Sensor("Oxygen", "mmHg", 1), []),
        (Sensor("Tissue oxygen saturation", "%", 1), []),
        (Sensor("Pulse", "", 64, "PPG"), []),
        (Sensor("PR", "ms", 1), []),
        (Sensor("RR", "bpm", 1), []),
        (Sensor("RR", "", 0, "Respiration"), []),
        (Sensor("RR", "ms", 18), []),
        (Sensor("Chest", "g", 50), []),
        (Sensor("Chest", "", 50, "Accelerometer"), []),
        (Sensor("Chest temp", "°C", 4), []),
        (Sensor("Chest Temp", "", 4), []),
        (Sensor("Nasal Temp", "", 25), ["flow"]),
        (Sensor("Nasal EtCO2", "mmHg", 25), []),
        (Sensor("Flow Target", "L/min", 25), []),
        (Sensor("ECG-derived respiration", "", 250), []),
        (Sensor("O2", "%", 25, "Gas"), []),
        (Sensor("flow_x", "", 30, "OpticalFlow"), []),
        (Sensor("TORACE", "uV", 32), ["thorax"]),
        (Sensor("Abdomen", "uV", 500, "EMG"), []),
    ],
    ids=str,
)
def test_type_unit_and_rate_have_a_say(sensor, roles):
    assert roles_of([sensor]) == roles


@pytest.mark.parametrize(
    ("name", "kind", "labels", "roles"),
    [
        ("THERM", "Thermopile", [""], []),
        ("strap", "ECG", ["chest"], ["ecg"]),
        ("strap", "ECG", ["ecg_noise"], []),
        ("ecg_noise", "", [""], []),
        ("cap", "", ["O1", "O2"], []),
    ],
)
def test_a_streams_name_and_type_obey_the_same_rules(name, kind, labels, roles):
    assert roles_of(stream_sensors(name, kind, 100, [(label, "", "") for label in labels])) == roles


def wave(label, values, unit=""):
    return signal(label, np.round(values), 10, (-1000, 1000), (-1000, 1000), unit)


NOISE = np.random.default_rng(0).normal(0, 20, 6000)
BREATHS = 300 * breathing(600, 10)


def test_files_obey_them_and_the_user_overrules_them(save):
    rows = [(n / 10, 96, 33 + n % 7 / 100, value) for n, value in enumerate(NOISE)]
    text = save("n.csv", table(rows, "time,SpO2,THERM,O2", "{},{},{},{:.1f}"))
    signals = [wave("Flow", BREATHS), wave("O2", NOISE), wave("Chest", BREATHS, "mg")]
    for path, roles, wrong in [(text, ["spo2"], "THERM"), (save("n.edf", edf(signals)), ["flow"], "Chest")]:
        recording = open_recording(path)
        assert list(recording.channels) == roles and wrong in recording.unused
        assert [warning.count("is not used as") for warning in recording.warnings] == [1, 1]
        assert "thorax" in open_recording(path, ReadOptions({"thorax": wrong})).channels


def test_an_oximeter_on_an_amplifiers_input_is_told_by_its_readings(save):
    assert "spo2" in open_recording(save("n.edf", edf([signal("SpO2", [95, 96], unit="mV")]))).channels


@pytest.mark.parametrize(
    "unplugged", [NOISE, np.cumsum(NOISE) / 20, 0 * NOISE, np.where(np.arange(6000) < 1500, BREATHS, NOISE)]
)
def test_the_candidate_with_signal_is_taken(save, unplugged):
    path = save("n.edf", edf([wave("Nasal Pressure", unplugged), wave("Flow", BREATHS)]))
    assert open_recording(path).channels["flow"].label == "Flow"
    rows = zip(np.arange(6000) / 10, unplugged, BREATHS, strict=True)
    path = save("n.csv", table(rows, "time,Nasal Pressure,Flow", "{},{:.1f},{:.1f}"))
    assert open_recording(path).channels["flow"].label == "Flow"


def test_the_preferred_candidate_is_kept_when_both_have_signal(save):
    path = save("n.edf", edf([wave("Therm", BREATHS), wave("Nasal Pressure", BREATHS / 5 + NOISE / 2)]))
    assert open_recording(path).channels["flow"].label == "Nasal Pressure"


def test_the_ecg_lead_with_beats_is_taken(save):
    beats = NOISE / 4 + 500 * (np.arange(6000) % 90 == 0)
    leads = [
        signal(label, np.round(v), 100, limits=(-999, 999))
        for label, v in [("ECG II", NOISE), ("ECG I", beats)]
    ]
    assert open_recording(save("n.edf", edf(leads))).channels["ecg"].label == "ECG I"


@pytest.mark.parametrize("to_byte", [np.round, np.floor, np.ceil])
def test_whole_percent_in_8_bits_is_whole_again(save, to_byte):
    spo2 = np.tile(np.arange(70, 100), 5)
    stored = to_byte(spo2 * 2.55)
    texts = table(enumerate(stored / 2.55), "time,spo2", "{},{:.4f}")
    for path in (save("n.edf", edf([signal("SaO2", stored, limits=(0, 255))])), save("n.csv", texts)):
        assert samples(open_recording(path))["spo2"][1].tolist() == spo2.tolist()


def test_real_decimals_are_kept(save):
    stored = np.tile(np.arange(220, 250), 5)
    path = save("n.edf", edf([signal("SaO2", stored, limits=(0, 255))]))
    np.testing.assert_allclose(samples(open_recording(path))["spo2"][1], stored / 2.55, atol=0.006)
