import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from stream import score
from stream.operators.heart.rhythm import IRREGULAR, PACED, REASONS, USABLE, Rhythm, RhythmSettings
from stream.operators.inference.epoch_inputs import READERS

BEATS = np.arange(2000)
NOISE = np.random.default_rng(0).normal(size=len(BEATS))
SINUS = 0.9 + 0.02 * np.sin(BEATS / 23) + 0.03 * np.sin(BEATS * 1.4) + 0.008 * NOISE
FIBRILLATION = 0.75 * np.exp(0.2 * NOISE)


def as_beats(rr_s):
    times = np.cumsum(rr_s)
    return np.column_stack([times, rr_s, np.floor(times) + 1])


def verdicts(rr_s, **settings):
    return Rhythm().verdicts(as_beats(rr_s), 30, int(sum(rr_s) // 30), RhythmSettings(**settings))


@pytest.mark.parametrize(
    ("rr_s", "verdict"),
    [
        pytest.param(SINUS, USABLE, id="sinus"),
        pytest.param(SINUS + 0.12 * np.sin(BEATS * 1.2), USABLE, id="deep sinus arrhythmia"),
        pytest.param(SINUS + 0.25 * np.sin(BEATS / 8), USABLE, id="back-to-back apneas"),
        pytest.param(SINUS * np.resize([0.7, 1.3] + [1] * 28, len(BEATS)), USABLE, id="some ectopy"),
        pytest.param(SINUS * np.resize([0.7, 1.3], len(BEATS)), IRREGULAR, id="bigeminy"),
        pytest.param(SINUS * np.resize([0.7, 1.3, 1], len(BEATS)), IRREGULAR, id="trigeminy"),
        pytest.param(FIBRILLATION, IRREGULAR, id="fibrillation"),
        pytest.param(np.full(len(BEATS), 1.0), PACED, id="paced"),
        pytest.param(np.diff(np.round(BEATS * 0.857 + 0.003 * NOISE, 2)), PACED, id="paced, at 100 Hz"),
    ],
)
def test_verdicts(rr_s, verdict):
    assert set(verdicts(rr_s)[6:]) == {verdict}


def test_the_verdict_is_lifted_after_a_spell():
    found = verdicts(np.concatenate([SINUS, FIBRILLATION[:600], SINUS]))
    assert found[59] == USABLE
    assert found[72] == IRREGULAR
    assert set(found[88:]) == {USABLE}


def test_a_calm_spell_in_an_irregular_night_stays_withheld():
    assert set(verdicts(np.concatenate([FIBRILLATION, SINUS[:700], FIBRILLATION]))[2:]) == {IRREGULAR}


def test_each_check_can_be_switched_off():
    assert set(verdicts(np.ones(900), paced_spread_percent=0)) == {USABLE}
    assert set(verdicts(FIBRILLATION, irregular_share=1)) == {USABLE}


@given(st.lists(st.tuples(st.floats(0.2, 5), st.booleans()), max_size=200))
def test_any_beats_give_finite_inputs_and_a_verdict(rows):
    beats = as_beats(np.array([rr_s for rr_s, _ in rows], float))
    beats[[broken for _, broken in rows], 1] = np.nan
    assert np.isfinite(READERS["ecg"].night(300, None, beats)).all()
    assert set(Rhythm().verdicts(beats, 27, 10, RhythmSettings())) <= {USABLE, PACED, IRREGULAR}


@pytest.mark.parametrize(
    ("name", "verdict"),
    [("102", PACED), ("107", PACED), *[(name, IRREGULAR) for name in ("119", "201", "203", "208")]]
    + [(name, USABLE) for name in ("101", "112", "115", "122")],
)
def test_real_rhythms(nights, name, verdict):
    records = list(score(nights / "qrs" / f"{name}.edf"))
    final = [record for record in records if record["type"] == "index"][-1]
    assert final.get("ecg_withheld") == REASONS.get(verdict)
    assert (final["ahi"] is None) == (verdict != USABLE)
    windows = [record for record in records if record.get("model") == "ecg_night"]
    assert {window.get("reason") for window in windows} == {REASONS.get(verdict)}
