import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from models import augment, interval
from models.calibration import NightEvidence, describe, fit_band, fit_line, for_fitting, index_figures
from models.laboratory import fit_laboratories
from models.nights import LabelledNight
from models.recipe import Run
from replay.errors import InputError
from stream.core.models import SHIPPED, ModelSet
from stream.evaluation.pulse import imitated_pulse
from stream.operators.inference.interval import error_band_of

LABELS = np.array([[0, 30, 0.0]])
SUBJECTS = map(str, itertools.count())


def evidence(ahi, per_h, rng=None, subject=None):
    events = np.full(900, per_h / 120) if rng is None else rng.poisson(per_h / 120, 900)
    return NightEvidence(
        LabelledNight("c", "n", subject or next(SUBJECTS), 27000, LABELS, ahi=ahi), np.full(900, 30.0), events
    )


def noisy(count, seed, bias=1.0):
    rng = np.random.default_rng(seed)
    truth = rng.uniform(0, 8, count) ** 2
    return [evidence(ahi, bias * (np.sqrt(ahi + 1) + rng.normal(0, 0.6)) ** 2, rng) for ahi in truth]


def test_the_line_is_recovered_despite_a_missed_night():
    evidences = [evidence(ahi, 3 + ahi / 1.5) for ahi in [0] * 5 + list(range(5, 80, 5))] + [evidence(70, 4)]
    line = fit_line(evidences)
    assert evidence(0, 3).calibrated(*line).after()[0] < 0.5
    assert evidence(60, 43).calibrated(*line).after()[0] == pytest.approx(60, abs=1)


@pytest.mark.parametrize(("bias", "recentre"), [(1.0, False), (0.6, True)])
def test_the_interval_covers_nine_in_ten_new_nights(bias, recentre):
    band = fit_band(noisy(300, 0, bias), recentre)
    assert 0.85 <= index_figures([(new, band) for new in noisy(600, 1, bias)])["interval_coverage"] <= 0.95
    assert band.half_width(0.25) > 1.3 * band.half_width(8)


def test_a_method_that_misses_some_of_the_ill_is_widened_upward():
    band = fit_band(noisy(100, 0) + [evidence(50, 5) for _ in range(12)])
    high = band.bounds(5, 7.5)[1]
    assert high >= 49.9
    assert band.floor < band.floor_above / 2


def test_the_laboratories_band_reaches_the_hospital_that_scores_highest(tmp_path):
    rows = [f"A,{odi},{odi}\n" for odi in range(60)] + [f"B,{odi},{2 * odi}\n" for odi in range(0, 60, 3)]
    (path := tmp_path / "table.csv").write_text("hospital,odi3,ahi\n" + "".join(rows))
    band, figures, credit = fit_laboratories(path)
    assert band.ends(20, 1)[1] > 40
    assert figures["B"]["interval_coverage"] >= 0.9 > figures["B"]["when_left_out"]
    assert "user's own" in credit


@pytest.mark.parametrize("text", ["odi3,ahi\n1,2", "hospital,odi3,ahi\nA,x,2", "hospital,odi3,ahi\nA,1,2"])
def test_a_bad_table_of_laboratories_is_refused(tmp_path, text):
    (path := tmp_path / "table.csv").write_text(text)
    with pytest.raises(InputError, match="columns hospital, odi3 and ahi"):
        fit_laboratories(path)


@given(st.integers(0, 10_000))
def test_an_imitated_pulse_is_whole_late_and_lost_with_the_beats(seed):
    times = np.concatenate([np.arange(1, 101.0), 100 + 0.75 * np.arange(1, 100)])
    pulse = imitated_pulse(times, np.diff(times, prepend=0), 200, np.random.default_rng(seed))
    assert set(pulse[12:101]) == {60} and set(pulse[110:174]) == {80}
    assert np.isnan(pulse[185:]).all()


def test_too_few_nights_give_no_calibration():
    assert fit_line(noisy(3, 0)) == (1, 0)
    assert fit_band(noisy(3, 0)) is None


def test_many_nights_of_two_people_give_no_calibration():
    evidences = [evidence(20 + i, 10 + i, subject="ab"[i % 2]) for i in range(30)]
    assert fit_line(evidences) == (1, 0)
    assert fit_band(evidences) is None


def test_a_few_people_who_were_easy_give_no_tight_interval():
    evidences = [evidence(0, 0) for _ in range(5)]
    low, high = fit_band(evidences).bounds(15, 8)
    assert low < 9 and high > 23
    assert "too few to validate" in describe(evidences)


@pytest.mark.parametrize(("count", "replaced"), [(1, False), (19, False), (20, True)])
def test_a_few_people_do_not_narrow_the_shipped_interval_of_odi3(tmp_path, count, replaced):
    evidence = {"odi3": np.array([[30 * i + 30, 30 * i, 30, 0.125] for i in range(120)])}
    nights = [
        LabelledNight("c", f"n{i}", f"s{i}", 3600, LABELS, ahi=15, evidence=evidence) for i in range(count)
    ]
    interval.train(Run(nights, tmp_path, folds=0))
    assert (
        error_band_of(ModelSet([tmp_path, SHIPPED]), "odi3") != error_band_of(ModelSet(), "odi3")
    ) == replaced


def test_stand_ins_are_used_only_when_true_figures_are_few():
    stand_ins = [evidence(None, 5)] * 10
    assert len(for_fitting(noisy(20, 0) + stand_ins)) == 20
    assert len(for_fitting(noisy(6, 0) + stand_ins)) == 16


@given(st.integers(0, 10_000))
def test_another_oximeter_keeps_the_length_the_range_and_the_events(seed):
    spo2 = np.interp(np.arange(600) % 100, [30, 60, 80], [98, 86, 98]).astype("f4")
    before = spo2.copy()
    other = augment.augment_spo2(spo2, np.random.default_rng(seed))
    assert np.array_equal(spo2, before)
    assert other.shape == spo2.shape and other.dtype == np.float32
    assert np.nanmax(other) <= 100
    assert 8 <= np.nanmax(other) - np.nanmin(other) <= 14


@pytest.mark.parametrize("change", [augment.with_missed_beats, augment.with_premature_beats])
def test_intervals_still_lead_from_beat_to_beat(change):
    times = np.cumsum(np.random.default_rng(0).uniform(0.7, 1.1, 500))
    beats = np.column_stack([times, np.diff(times, prepend=0), np.floor(times) + 1])
    changed = change(beats, np.random.default_rng(1), 0.2)
    assert changed[:, 1].std() > 1.5 * beats[:, 1].std()
    assert np.diff(changed[:, 0]) == pytest.approx(changed[1:, 1])


def test_a_slow_oximeter_holds_its_readings():
    assert augment.sampled(np.arange(9), 4, 1).tolist() == [0, 1, 1, 1, 1, 5, 5, 5, 5]
    assert augment.averaged(np.array([90, 94, np.nan, 98]), 2).tolist()[::3] == [90, 98]
