import numpy as np
import pytest

from replay.simulator.sensors import simulate
from stream import Config, score
from stream.core.frame import Frame
from stream.core.models import ModelSet
from stream.operators.heart.beats import Beats, BeatsSettings
from tests.support import same_in_any_frames

BEATS_S = np.arange(0.5, 89.5, 0.8)
RR = np.c_[BEATS_S[1:], np.diff(BEATS_S) * 1000]
ECG = np.exp(-0.5 * (((np.arange(9000) / 100 - 0.1) % 0.8 - 0.4) / 0.012) ** 2).astype(np.float32)


def run(rr=None, ecg=None, step=90):
    """The beats, heart rate and validity of 90 s, fed in frames of `step`."""
    operator, frames = Beats(), []
    for start in [*range(0, 90, step), 90]:
        end = min(start + step, 90)
        signals = {} if ecg is None else {"ecg": ecg[start * 100 : end * 100]}
        frame = Frame(start, end, signals, None if rr is None else rr[(rr[:, 0] >= start) & (rr[:, 0] < end)])
        frame.final = start == end
        operator.process(frame)
        frames.append(frame)
    valid = {role: np.concatenate([f.valid[role] for f in frames]) for role in frames[0].valid}
    rate = np.concatenate([f.signals["heart_rate"] for f in frames])
    return np.concatenate([f.beats for f in frames]), rate, valid


def without(rr, since_s, until_s):
    return rr[(rr[:, 0] < since_s) | (rr[:, 0] >= until_s)]


def test_intervals_pass_through_unless_impossible():
    rr = RR.copy()
    rr[[10, 20, 30, 40, 50], 1] = 1600, 0, 60_000, np.nan, -800
    beats, rate, valid = run(rr)
    np.testing.assert_array_equal(beats[:, 0], rr[:, 0])
    np.testing.assert_array_equal(beats[:, 2], np.floor(rr[:, 0]) + 1)
    assert np.flatnonzero(np.isnan(beats[:, 1])).tolist() == [20, 30, 40, 50]
    assert beats[10, 1] == 1.6
    assert rate[3:] == pytest.approx(75)
    assert list(valid) == ["rr"]


def test_a_silent_strap_has_no_rate_and_is_not_valid():
    _, rate, valid = run(without(RR, 30, 60))
    assert valid["rr"][1:34].all()
    assert not valid["rr"][35:60].any()
    assert np.isnan(rate[35:60]).all()
    assert rate[63:] == pytest.approx(75)


def test_an_ecg_gives_intervals_and_rate_up_to_its_last_beat():
    beats, rate, valid = run(ecg=ECG)
    assert beats[:, 0] == pytest.approx(BEATS_S, abs=0.002)
    assert np.isnan(beats[0, 1])
    assert beats[1:, 1] == pytest.approx(0.8, abs=0.001)
    assert rate[6:] == pytest.approx(75, abs=0.1)
    assert valid["ecg"][1:].all()


@pytest.mark.parametrize("step", [1, 37])
def test_two_sources_take_turns_and_give_no_beat_twice(step):
    ecg = ECG.copy()
    ecg[5000:7000] = 0
    beats, rate, _ = run(without(RR, 20, 40), ecg)
    assert np.diff(beats[:, 0]).min() > 0.79
    assert len(beats) >= len(BEATS_S) - 6
    # An interval is never claimed across beats that were lost in a changeover.
    skipped = np.diff(beats[:, 0]) > 0.81
    assert np.isnan(beats[1:, 1][skipped]).all()
    in_frames = run(without(RR, 20, 40), ecg, step)
    np.testing.assert_array_equal(in_frames[0], beats)
    np.testing.assert_array_equal(in_frames[1], rate)


def test_beat_records_are_optional_and_the_same_in_any_frames():
    noisy = ECG + np.random.default_rng(0).normal(0, 0.1, len(ECG))
    assert same_in_any_frames(Beats, ecg=noisy) == []
    records = same_in_any_frames(lambda: Beats(BeatsSettings(emit=True)), ecg=noisy)
    assert [record["onset"] for record in records] == pytest.approx(BEATS_S, abs=0.02)


@pytest.mark.parametrize("roles", [("ecg",), ("rr",), ("ecg", "rr")])
def test_simulated_beats_through_the_engine(roles):
    night = simulate(seed=3, duration_s=300, roles=roles)
    records = score(night, Config({"beats": {"emit": True}}), models=ModelSet(()))
    found = np.array([record["onset"] for record in records if record["type"] == "beat"])
    assert len(night.beats) - 3 <= len(found) <= len(night.beats)
    assert np.diff(found[-200:-2]).sum() == pytest.approx(np.diff(night.beats[-200:-2]).sum(), abs=0.3)
