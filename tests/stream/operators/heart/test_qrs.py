import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from replay.errors import InputError
from replay.recording import open_recording
from stream import Config, score
from stream.core.models import ModelSet
from stream.evaluation.statistics import matched_beats
from stream.operators.heart.qrs import QrsDetector, QrsState, detect_beats


def steady(per_minute=70, seconds=60):
    return np.arange(0.513, seconds - 0.5, 60 / per_minute)


def ecg_of(beats_s, rate_hz=100, seconds=60, noise=0.01, t_wave=0.3):
    times_s = np.arange(round(seconds * rate_hz)) / rate_hz
    ecg = np.random.default_rng(0).normal(0, noise, len(times_s))
    squeeze = min(np.median(np.diff(beats_s)), 1) ** 0.5
    for at_s, height, width_s in (
        (-0.16, 0.15, 0.022),
        (0, 1, 0.011),
        (0.26 * squeeze, t_wave, 0.04 * squeeze),
    ):
        for beat_s in beats_s + at_s:
            near = slice(*times_s.searchsorted((beat_s - 0.2, beat_s + 0.2)))
            ecg[near] += height * np.exp(-0.5 * ((times_s[near] - beat_s) / width_s) ** 2)
    return ecg


def within(times_s, since_s, until_s):
    return times_s[(times_s > since_s) & (times_s < until_s)]


def run(ecg):
    return QrsState.new().advance(ecg.astype(np.float32), 0, final=True)


@pytest.mark.parametrize("rate_hz", [100, 128, 250, 360, 500.6, 1000])
def test_beats_are_timed_between_samples_at_any_rate(rate_hz):
    beats_s = steady()
    assert detect_beats(ecg_of(beats_s, rate_hz), rate_hz) == pytest.approx(beats_s, abs=0.002)


@pytest.mark.parametrize(("gain", "offset"), [(-1, 0), (1e-6, 0), (1e6, 0), (-200, 32000)])
def test_polarity_gain_and_offset_do_not_matter(gain, offset):
    ecg = ecg_of(steady())
    assert detect_beats(ecg * gain + offset, 100) == pytest.approx(detect_beats(ecg, 100), abs=1e-4)


@pytest.mark.parametrize("noise", [0, 0.03])
@pytest.mark.parametrize("per_minute", [32, 45, 120, 180])
def test_slow_and_fast_hearts(per_minute, noise):
    beats_s = steady(per_minute)
    assert detect_beats(ecg_of(beats_s, noise=noise), 100) == pytest.approx(beats_s, abs=0.005)


@pytest.mark.parametrize("noise", [0.1, 0.13])
@pytest.mark.parametrize("per_minute", [35, 40, 70])
def test_noise_between_slow_beats_does_not_take_over_the_rhythm(per_minute, noise):
    beats_s = steady(per_minute, 240)
    found = detect_beats(ecg_of(beats_s, seconds=240, noise=noise), 100)
    assert 2 * matched_beats(beats_s, found) / (len(beats_s) + len(found)) > 0.98


def test_tall_t_waves_hum_and_wander_are_not_beats():
    beats_s, times_s = steady(), np.arange(30_000) / 500
    ecg = ecg_of(beats_s, 500, t_wave=1.2) + 3 * np.sin(2 * times_s)
    for hum_hz in (50, 60):
        hum = 0.5 * np.sin(2 * np.pi * hum_hz * times_s)
        assert within(detect_beats(ecg + hum, 500), 0.3, 59.7) == pytest.approx(beats_s, abs=0.005)


def test_rhythm_neither_drops_early_beats_nor_fills_pauses():
    beats_s = np.sort(np.r_[np.delete(steady(), [20, 40, 41, 42]), steady()[[10, 30]] + 0.4])
    assert detect_beats(ecg_of(beats_s), 100) == pytest.approx(beats_s, abs=0.01)
    fibrillating = 0.5 + np.cumsum(np.random.default_rng(1).uniform(0.35, 1.1, 75))
    assert detect_beats(ecg_of(fibrillating), 100) == pytest.approx(fibrillating, abs=0.01)


RNG = np.random.default_rng(2)
NO_ECG = {
    "flat": np.full(30_000, 3.0),
    "lost": np.full(30_000, np.nan),
    "infinite": np.full(30_000, np.inf),
    "steps": np.repeat(RNG.normal(size=30), 1000)[50:-50],
    "last digit": np.round(RNG.normal(0, 0.25, 30_000)),
    "white noise": RNG.normal(size=30_000),
    "drift": RNG.normal(size=30_000).cumsum(),
    "rail to rail": np.clip(20 * np.sin(np.arange(30_000) / 12), -1, 1),
}


@pytest.mark.parametrize("name", NO_ECG)
def test_no_beats_without_an_ecg(name):
    beats, valid = run(NO_ECG[name])
    assert len(beats) == 0
    assert not valid.any()


@pytest.mark.parametrize("name", NO_ECG)
def test_recovery_after_a_fault(name):
    beats_s = steady(seconds=90)
    ecg = ecg_of(beats_s, seconds=90)
    ecg[3000:6000] = 50 * NO_ECG[name][:3000]
    beats, valid = run(ecg)
    assert valid[2:30].all()
    assert not valid[35:60].any()
    assert valid[66:].all()
    assert within(beats[:, 0], 0, 28) == pytest.approx(within(beats_s, 0, 28), abs=0.005)
    assert len(within(beats[:, 0], 34, 59.5)) == 0
    assert within(beats[:, 0], 66, 90) == pytest.approx(within(beats_s, 66, 90), abs=0.005)
    assert np.isnan(beats[beats[:, 0] > 59.5][0, 1])


@pytest.mark.parametrize("gain", [0.02, 50])
def test_recovery_after_a_change_of_gain(gain):
    beats_s = steady()
    ecg = ecg_of(beats_s)
    ecg[3000:] *= gain
    assert within(detect_beats(ecg, 100), 36, 60) == pytest.approx(within(beats_s, 36, 60), abs=0.005)


def test_a_beat_is_decided_soon_and_not_changed_by_what_follows():
    ecg = ecg_of(steady(), noise=0.15).astype(np.float32)
    beats, _ = QrsState.new().advance(ecg, 0)
    assert (beats[:, 2] - beats[:, 0] <= 2.5).all()
    cut, _ = QrsState.new().advance(ecg[:3100], 0)
    np.testing.assert_array_equal(cut, beats[beats[:, 2] <= 31])


@settings(max_examples=25)
@given(st.sampled_from([100, 250, 360]), st.lists(st.integers(0, 7000), max_size=12))
def test_chunks_do_not_matter(rate_hz, cuts):
    ecg, detector = ecg_of(steady(seconds=20), rate_hz, 20.4, noise=0.1), QrsDetector(rate_hz)
    found = [detector.process(chunk) for chunk in np.split(ecg, sorted(cuts))]
    np.testing.assert_array_equal(np.concatenate([*found, detector.finish()]), detect_beats(ecg, rate_hz))


@settings(max_examples=50)
@given(st.lists(st.floats(width=32), min_size=1, max_size=60))
def test_any_samples_give_ordered_beats_a_refractory_period_apart(pattern):
    found = detect_beats(np.resize(pattern, 1500), 100)
    assert np.isfinite(found).all()
    assert (np.diff(found) >= 0.2 - 1e-9).all()


def test_unusable_arguments_are_refused():
    with pytest.raises(InputError, match="100 Hz or more"):
        QrsDetector(50)
    with pytest.raises(InputError, match="one lead"):
        detect_beats(np.zeros((2, 500)), 250)
    assert len(detect_beats([], 250)) == 0


@pytest.mark.parametrize(("pattern", "records", "floor"), [("???.edf", 24, 0.993), ("118e*.edf", 2, 0.94)])
def test_accuracy_on_real_records_through_the_engine(nights, pattern, records, floor):
    paths = sorted((nights / "qrs").glob(pattern))
    assert len(paths) == records
    matched = total = 0
    for path in paths:
        scored = score(open_recording(path), Config({"beats": {"emit": True}}), models=ModelSet(()))
        found = np.array([record["onset"] for record in scored if record["type"] == "beat"])
        reference = np.loadtxt(path.with_suffix(".beats.csv"), skiprows=1)
        matched += matched_beats(reference, found)
        total += len(reference) + len(found)
    assert 2 * matched / total >= floor
