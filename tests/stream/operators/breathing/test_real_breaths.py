"""Breaths of many rates and shapes, and real ones: what is scored meets its rule, and the rest is not."""

import csv

import edfio
import numpy as np
import pytest
from scipy import signal

from stream import score
from stream.core.models import ModelSet
from tests.stream.operators.breathing.by_breath import RATE_HZ, Breaths
from tests.stream.operators.breathing.test_polygraphy import BELTS, Night, kinds, through_the_engine

RATES = [6, 8, 12, 16, 24, 40]


def sine(phase):
    return np.sin(2 * np.pi * phase)


def resting(phase):
    """A breath, and then nothing for half of its time."""
    return np.where(phase < 0.5, sine(2 * phase), 0)


def lopsided(phase):
    """A short inspiration, and an expiration that fades out."""
    fading = (phase - 0.35) / 0.12
    return np.where(phase < 0.35, sine(phase / 0.7), -0.7 * fading * np.exp(1 - fading))


SHAPES = [sine, resting, lopsided]


class Sleeper:
    """Flow built breath by breath, each a little unlike the last."""

    def __init__(self, per_minute, shape, uneven=0.05, seed=0):
        self.rng, self.shape, self.uneven = np.random.default_rng([per_minute, seed]), shape, uneven
        self.per_minute, self.flow, self.changes = per_minute, np.empty(0), []

    def breathe(self, seconds, level=1.0, per_minute=None):
        """Whole breaths, for at least this long."""
        until = len(self.flow) + seconds * RATE_HZ
        while len(self.flow) < until:
            length, size = 1 + self.uneven * self.rng.uniform(-1, 1, 2)
            samples = round(length * RATE_HZ * 60 / (per_minute or self.per_minute))
            self.flow = np.append(self.flow, level * size * self.shape(np.arange(samples) / samples))
        return self

    def change(self, seconds, level=1.0, per_minute=None):
        """Two minutes of usual breathing, and then other breaths."""
        onset = len(self.breathe(120).flow) / RATE_HZ
        self.breathe(seconds, level, per_minute)
        self.changes.append((onset, len(self.flow) / RATE_HZ - onset))
        return self

    def night(self, polarity=1):
        """Every change is followed by a desaturation, so that only the breaths decide."""
        seconds = len(self.breathe(70).flow) // RATE_HZ
        night = Night(seconds).without(*BELTS)
        for onset, duration in self.changes:
            night.event(round(onset), round(duration), gain=1)
        self.flow = self.flow[: seconds * RATE_HZ] + self.rng.normal(0, 0.01, seconds * RATE_HZ)
        night.signals["flow"] = 300 + 50 * polarity * self.flow
        return night


@pytest.mark.parametrize("polarity", [1, -1])
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("per_minute", RATES)
def test_events_are_found_at_any_rate_and_meet_their_rule(per_minute, shape, polarity):
    sleeper = Sleeper(per_minute, shape)
    for seconds, level in [(13, 0.02), (30, 0.02), (13, 0.25), (13, 0.55), (40, 0.55)]:
        sleeper.change(seconds, level)
    events = sleeper.night(polarity).run()
    assert [event["kind"] for event in events] == ["apnea"] * 2 + ["hypopnea"] * 3
    breaths = Breaths(sleeper.flow)
    for event, (onset, duration) in zip(events, sleeper.changes, strict=True):
        assert breaths.meets_its_rule(event)
        # An apnea takes in the rest that comes before it.
        slack_s = 2 + (30 / per_minute if event["kind"] == "apnea" and shape is not sine else 0)
        assert event["onset"] == pytest.approx(onset, abs=slack_s)
        assert event["onset"] + event["duration"] == pytest.approx(onset + duration, abs=2)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("per_minute", RATES)
def test_full_breaths_are_no_event_however_slow_or_fast(per_minute, shape):
    sleeper = Sleeper(per_minute, shape).change(30, 0.8)
    for other in RATES:
        sleeper.change(40, per_minute=other)
    night = sleeper.night()
    assert night.run() == []
    assert night.without("spo2_clean").run() == []
    assert night.valid_s > len(night.pause_s) - 25


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("per_minute", [8, 15, 24, 40])
def test_shallow_breaths_for_less_than_ten_seconds_are_no_event(per_minute, shape):
    seconds = 9 // (60 / per_minute) * 60 / per_minute - 0.5
    sleeper = Sleeper(per_minute, shape, uneven=0.01).change(seconds, 0.3).change(seconds, 0.55)
    assert sleeper.night().run() == []


@pytest.mark.parametrize("per_minute", RATES)
@pytest.mark.parametrize(("pause_s", "count"), [(8.5, 0), (10.5, 1)])
def test_an_apnea_takes_ten_seconds_at_any_rate(per_minute, pause_s, count):
    sleeper = Sleeper(per_minute, sine)
    for _ in range(5):
        sleeper.flow = np.append(sleeper.breathe(90).flow, np.zeros(round(pause_s * RATE_HZ)))
    assert kinds(sleeper.night().run()) == [("apnea", None)] * 5 * count


def test_a_pause_that_cuts_into_slow_breaths_is_one_event():
    for onset in range(200, 210):
        assert kinds(Night(420, per_minute=6).event(onset, 12).run()) == [("apnea", "obstructive")]


def test_panting_is_not_noise():
    sleeper = Sleeper(40, lopsided).change(40, per_minute=52)
    night = sleeper.night()
    assert night.run() == []
    assert night.valid_s > len(night.pause_s) - 20


def test_small_fast_breaths_are_a_hypopnea_and_no_apnea():
    assert kinds(Sleeper(12, sine).change(30, 0.18, per_minute=40).night().run()) == [("hypopnea", None)]


@pytest.mark.parametrize("level", [0.3, 0.5])
@pytest.mark.parametrize("per_minute", [8, 15, 30])
def test_hypopneas_back_to_back_do_not_become_the_baseline(per_minute, level):
    sleeper = Sleeper(per_minute, lopsided).breathe(120)
    for _ in range(12):
        onset = len(sleeper.flow) / RATE_HZ
        sleeper.changes.append((onset, len(sleeper.breathe(25, level).flow) / RATE_HZ - onset))
        sleeper.breathe(20, 1.1)
    night = sleeper.night()
    assert len(night.run()) == 12
    assert len(night.without("spo2_clean").run()) == 12 or level == 0.5


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("per_minute", [7, 10, 14, 25])
def test_uneven_breathing_is_not_noise(per_minute, shape):
    sleeper = Sleeper(per_minute, shape, uneven=0.25)
    for _ in range(300):
        sleeper.breathe(1, per_minute=per_minute * sleeper.rng.uniform(0.85, 1.4))
    night = sleeper.night()
    assert night.run() == []
    assert night.valid_s > len(night.pause_s) - 25


@pytest.mark.parametrize("cutoff_hz", [0.5, 1, 3])
def test_filtered_noise_is_still_not_breathing(cutoff_hz):
    night = Night(3600).without(*BELTS)
    smooth = signal.butter(2, cutoff_hz, fs=RATE_HZ, output="sos")
    night.signals["flow"] = signal.sosfilt(smooth, night.rng.normal(size=3600 * RATE_HZ))
    night.run()
    assert night.valid_s < 360


def test_resting_breaths_are_all_valid_and_raise_no_alert(shared):
    records = list(score(shared / "formats/devices/resting-breaths.edf", models=ModelSet(())))
    assert [record for record in records if record["type"] in ("event", "alert")] == []
    assert records[-1]["valid_hours"] == pytest.approx(0.5, abs=0.005)


@pytest.mark.parametrize("name", ["hypopneas-exact", "hypopneas-8bit"])
def test_falls_of_three_points_confirm_hypopneas_however_they_are_stored(shared, name):
    events, _ = through_the_engine(shared / f"formats/devices/{name}.edf")
    assert [event["kind"] for event in events] == ["hypopnea"] * 18


def test_real_breaths_under_cpap(shared):
    scored = apneas = 0
    for path in sorted((shared / "treated/cpap").glob("*.edf")):
        events, final = through_the_engine(path)
        breaths = Breaths(edfio.read_edf(path).signals[0].data)
        assert [event for event in events if not breaths.meets_its_rule(event)] == [], path.name
        assert final["valid_hours"] > 0.99 * final["decided_at"] / 3600
        scored += len(events)
        with open(path.with_suffix(".events.csv"), newline="") as file:
            marked = [row for row in csv.DictReader(file) if row["kind"] == "apnea"]
        for row in marked:
            middle = float(row["onset"]) + float(row["duration"]) / 2
            found = [event["kind"] for event in events if 0 < middle - event["onset"] < event["duration"]]
            assert found == ["apnea"], (path.name, row)
        apneas += len(marked)
    assert apneas == 12
    assert scored > 30  # There is real waxing and waning, which the machines pass over.
