import numpy as np
import pytest
import pywt
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from stream.core import snapshot
from stream.core.frame import Evidence, Frame
from stream.core.models import run_jobs
from stream.operators.base import Context
from stream.operators.inference import dwt
from stream.operators.inference.wavelet import Wavelet, WaveletFeatures
from stream.operators.inference.wavelet_features import FEATURES, SEGMENT_S
from tests.support import same_in_any_frames


def breathing(duration_s, rate_hz=0.27, seed=0):
    time = np.arange(duration_s * 25) / 25
    noise = np.random.default_rng(seed).normal(0, 0.1, len(time))
    return ((1.2 + np.sin(time / 9)) * np.sin(2 * np.pi * rate_hz * time) + noise).astype(np.float32)


def saturation(duration_s, seed=0):
    time = np.arange(duration_s)
    noise = np.random.default_rng(seed).normal(0, 0.5, duration_s)
    return np.round(93 + 4 * np.sin(time / 8) + noise).astype(np.float32)


def features(**signals):
    return dict(zip(FEATURES, WaveletFeatures().segments(Frame.of(**signals))[0].features, strict=True))


def with_odi3(frame, per_h):
    frame.evidence = [Evidence("odi3", end, end - 1, 30, per_h / 120) for end in range(30, frame.end + 1, 30)]
    return frame


def details(signal, wavelet, levels):
    """PyWavelets' coefficients, finest first, without those that touch a gap or the padding."""
    margin = np.full(2**levels * 10, np.nan)
    found = pywt.wavedec(np.r_[margin, signal.astype(float), margin], wavelet, "zero", levels)[:0:-1]
    return [np.abs(level[np.isfinite(level)]) for level in found]


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.sampled_from(["haar", "db5"]), st.integers(1, 900), st.integers(0, 899), st.integers(0, 40))
def test_the_filter_bank_agrees_with_pywavelets(wavelet, length, gap_at, gap):
    signal = np.random.default_rng(length).normal(3, 1, length).astype(np.float32)
    signal[gap_at : gap_at + gap] = np.nan
    low_pass = {"haar": dwt.HAAR, "db5": dwt.DB5}[wavelet]
    bank = dwt.new_bank(low_pass, 5)
    dwt.push(bank, low_pass, signal, dwt.ALL_VALID, 1, 1, 1, 0, length)
    for row, sizes in zip(bank, details(signal, wavelet, 5), strict=True):
        expected = [*((sizes**power).sum() for power in range(5)), sizes.max(initial=0)]
        np.testing.assert_allclose(row[:6], expected, rtol=1e-8)


@pytest.mark.parametrize(("role", "band", "level"), [("spo2", "d9", 9), ("flow", "d8", 6), ("flow", "d9", 7)])
def test_the_features_agree_with_pywavelets_and_scipy(role, band, level):
    spo2, flow = saturation(SEGMENT_S), breathing(SEGMENT_S)
    spo2[200:230] = flow[5000:5400] = np.nan
    levels = details(np.repeat(spo2, 25), "haar", 12) if role == "spo2" else details(flow, "db5", 9)
    energy = np.array([np.mean(d**2) * SEGMENT_S * 25 / 2**k for k, d in enumerate(levels[5:], 6)])
    unit, total = (1, 1) if role == "spo2" else (np.sqrt(energy.sum() / len(flow)), energy.sum())
    sizes = levels[level - 1] / unit
    expected = {
        f"{band}_mean": sizes.mean(),
        f"{band}_sd": sizes.std(),
        f"{band}_skewness": stats.skew(sizes),
        f"{band}_kurtosis": stats.kurtosis(sizes, fisher=False),
        f"{band}_max": sizes.max(),
        f"{band}_energy": energy[level - 6] / total,
        "entropy": stats.entropy(energy),
    }
    found = features(spo2_clean=spo2, flow=flow)
    assert {name: found[f"{role}_{name}"] for name in expected} == pytest.approx(expected)


@pytest.mark.parametrize(("rate_hz", "band"), [(0.28, "d8"), (0.14, "d9")])
def test_the_flow_bands_are_the_papers(rate_hz, band):
    assert features(flow=breathing(SEGMENT_S, rate_hz))[f"flow_{band}_energy"] > 0.75


def test_gain_polarity_and_offset_of_flow_change_nothing():
    flow = breathing(SEGMENT_S)
    assert features(flow=2000 - 700 * flow) == pytest.approx(features(flow=flow), rel=1e-4, nan_ok=True)


@pytest.mark.parametrize("level", [0, 512.3])
def test_flat_flow_is_unknown_but_steady_spo2_is_not(level):
    found = features(spo2_clean=np.full(SEGMENT_S, 97), flow=np.full(SEGMENT_S * 25, level))
    assert all(np.isnan(value) for name, value in found.items() if name.startswith("flow"))
    assert all(value == 0 for name, value in found.items() if name.startswith("spo2"))


def test_flow_marked_as_a_fault_counts_as_lost():
    flow = breathing(SEGMENT_S)
    frame = Frame.of(flow=flow.copy())
    frame.valid["flow"] = np.arange(SEGMENT_S) >= 100
    flow[:2500] = np.nan
    np.testing.assert_array_equal(
        WaveletFeatures().segments(frame)[0].features, list(features(flow=flow).values())
    )


def test_frame_length_and_restarts_change_nothing():
    spo2, flow = saturation(2000), breathing(2000)
    spo2[700:1200] = flow[35000:36000] = np.nan
    records = same_in_any_frames(Wavelet, spo2_clean=spo2, flow=flow)
    assert [r["onset"] for r in records] == [0, 655, 1310]
    assert all(1 <= r["decided_at"] - r["onset"] - 655 <= 24 for r in records)
    assert [r["features"]["spo2_entropy"] is None for r in records] == [False, True, False]
    assert all(r["p_flow"] and "p_flow" in r["experimental"] for r in records)


@pytest.mark.parametrize(("profile", "keys"), [("adult", ["5", "15", "30"]), ("child", ["1", "5", "10"])])
def test_the_night_is_judged_after_an_hour_on_the_profiles_thresholds(profile, keys):
    sick = with_odi3(Frame.of(spo2_clean=saturation(5 * SEGMENT_S)), 60)
    well = with_odi3(Frame.of(spo2_clean=np.full(5 * SEGMENT_S, 97)), 0)
    for frame in (sick, well):
        frame.final = True
        Wavelet(context=Context(profile)).run(frame)
    assert [record["p_spo2"] for record in sick.records[:4]] == [None] * 4
    last = sick.records[4]
    assert (last["features"]["odi3"], last["p_flow"], last["p_both"]) == (60, None, None)
    assert list(last["p_spo2"]) == keys
    assert list(last["p_spo2"].values()) == sorted(last["p_spo2"].values(), reverse=True)
    assert well.records[4]["p_spo2"][keys[2]] < 0.5 < last["p_spo2"][keys[2]]


def test_shedding_keeps_the_features():
    frame = Frame.of(flow=breathing(SEGMENT_S))
    frame.shed = frame.final = True
    Wavelet().run(frame)
    assert frame.records[0]["p_flow"] is None
    assert frame.records[0]["features"]["flow_entropy"] > 0


def test_outputs_are_the_same_to_the_bit_in_any_batch():
    duration_s = 17 * SEGMENT_S
    jobs = Wavelet().prepare(
        with_odi3(Frame.of(spo2_clean=saturation(duration_s), flow=breathing(duration_s)), 9)
    )
    alone = [job.model.run(job.inputs)["p_at_least"] for job in jobs]
    for size in (2, 5, 17):
        run_jobs(jobs[:size])
        np.testing.assert_array_equal([job.outputs["p_at_least"] for job in jobs[:size]], alone[:size])


def test_the_state_is_small():
    assert len(snapshot.dump(Wavelet().state)) < 4000
