import numpy as np
import pytest

from stream.core.frame import Frame
from stream.operators.oximetry.desaturation import Desaturation
from stream.operators.oximetry.quality import OximetryQuality
from tests.support import same_in_any_frames


def dip(depth, fall_s=20, level=96):
    return np.concatenate(
        [np.linspace(level, level - depth, fall_s + 1), np.linspace(level - depth, level, 8)]
    )


def night(*parts):
    return np.concatenate([np.full(60, 96.0), *parts, np.full(60, 96.0)])


def events(spo2, **others):
    return same_in_any_frames(Desaturation, spo2=spo2, **others)


def test_an_event_runs_from_the_peak_to_the_nadir():
    spo2 = night(dip(6))
    (event,) = events(spo2, pulse_clean=np.full(len(spo2), 71))
    assert (event["onset"], event["duration"]) == (60, 22)
    assert (event["spo2_drop"], event["spo2_nadir"], event["pulse"]) == (6, 90, 71)


@pytest.mark.parametrize(("depth", "count"), [(2, 0), (2.9, 0), (3, 1), (25, 1)])
def test_three_percent_is_the_threshold(depth, count):
    assert len(events(night(dip(depth)))) == count


def test_back_to_back_falls_each_count():
    assert [event["spo2_drop"] for event in events(night(*[dip(8).round()] * 5))] == [8] * 5


def overshoot(height, seconds, level=94):
    return np.interp(np.arange(seconds), [0, 3, seconds - 4, seconds - 1], [0, height, height, 0]) + level


@pytest.mark.parametrize(("height", "seconds"), [(3, 10), (3, 25), (4, 15), (5, 20)])
def test_the_return_from_an_overshoot_is_no_fall(height, seconds):
    assert events(np.tile(np.concatenate([np.full(100, 94), overshoot(height, seconds)]), 6).round()) == []


def test_a_fall_that_recovers_with_an_overshoot_counts_once_and_from_the_resting_level():
    cycle = np.concatenate([np.full(75, 94), dip(6, 25, 94), overshoot(3, 12)]).round()
    assert [event["spo2_drop"] for event in events(np.tile(cycle, 6))] == [6] * 6


def test_brief_recoveries_between_long_deep_falls_are_no_overshoots():
    cycle = np.concatenate([overshoot(10, 20, 85), np.full(100, 85)]).round()
    assert [event["spo2_drop"] for event in events(np.tile(cycle, 6))] == [10] * 6


@pytest.mark.parametrize("period_s", [30, 45, 60, 90])
@pytest.mark.parametrize("depth", [3, 4])
def test_shallow_falls_back_to_back_are_no_overshoots(period_s, depth):
    wave = 96 - depth * np.sin(np.pi * np.arange(20 * period_s) / period_s) ** 2
    assert len(events(night(wave.round()))) == 20


def test_a_slow_drift_is_no_event():
    assert events(np.linspace(97, 90, 1500).round()) == []


def test_no_fall_is_measured_across_lost_signal():
    assert events(np.concatenate([np.full(60, 97), np.full(30, np.nan), np.full(60, 91)])) == []


def test_a_fall_under_way_at_the_end_counts():
    (event,) = events(np.concatenate([np.full(60, 96), np.linspace(96, 88, 20)]))
    assert (event["decided_at"], event["spo2_drop"]) == (80, 8)


def cleaned(role, values):
    frame = Frame.of(**{role: values})
    OximetryQuality().process(frame)
    assert np.array_equal(frame.valid[role], ~np.isnan(frame.signals[f"{role}_clean"]))
    return frame.signals[f"{role}_clean"]


def test_an_impossible_jump_is_not_believed():
    np.testing.assert_equal(cleaned("spo2", [96, 96, 70, 71, 96, 95]), [96, 96, np.nan, np.nan, 96, 95])


def test_a_new_level_is_believed_once_it_is_steady():
    clean = cleaned("spo2", [96] * 5 + [80] * 30)
    assert np.isnan(clean[5:15]).all()
    assert (clean[15:] == 80).all()


def test_a_steep_fall_read_every_four_seconds_is_believed():
    values = np.repeat([96, 91, 84, 77, 90, 96], 4)
    np.testing.assert_equal(cleaned("spo2", values), values)


def test_the_steep_falls_of_severe_apnea_are_believed():
    values = [95, 95, 93, 87, 81, 75, 64, 53, 45, 37, 36, 36, 48, 69, 77, 88, 94]
    np.testing.assert_equal(cleaned("spo2", values), values)


def test_a_frozen_pulse_is_lost():
    clean = cleaned("pulse", [60] * 700 + [61])
    assert np.isnan(clean).tolist() == [False] * 600 + [True] * 100 + [False]
