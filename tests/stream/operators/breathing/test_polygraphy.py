import csv

import msgspec
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from replay.simulator.sensors import simulate
from stream import Config, score
from stream.core.frame import Frame
from stream.core.models import ModelSet
from stream.operators.base import Context
from stream.operators.breathing.polygraphy import (
    NO_FLOW_NOTE,
    NO_SPO2_NOTE,
    SLOW_BELTS_NOTE,
    Polygraphy,
    PolygraphySettings,
)
from tests.support import same_in_any_frames

BELTS = ("thorax", "abdomen")
BREATHING = ("flow", *BELTS)


class Night:
    """Steady breathing, to which a test does things."""

    def __init__(self, seconds=900, per_minute=15):
        self.rng = np.random.default_rng(0)
        wave = np.sin(np.arange(seconds * 25) / 25 * 2 * np.pi * per_minute / 60 + 0.3)
        self.signals = {role: wave + self.rng.normal(0, 0.002, len(wave)) for role in BREATHING}
        self.signals |= {"spo2_clean": np.full(seconds, 96.0), "pulse_clean": np.full(seconds, 61.0)}

    def span(self, role, onset, duration):
        return self.signals[role][onset * 25 : (onset + duration) * 25]

    def scale(self, onset, duration, gain, roles=("flow",)):
        for role in roles:
            self.span(role, onset, duration)[:] *= gain
        return self

    def event(self, onset, duration, gain=0.02, drop=5, lag_s=20, roles=("flow",)):
        knots = np.array([0, duration, duration + 2, duration + 10]) + onset + lag_s
        spo2 = self.signals["spo2_clean"]
        spo2 -= np.interp(np.arange(len(spo2)), knots, [0, drop, drop, 0])
        return self.scale(onset, duration, gain, roles)

    def without(self, *names):
        self.signals = {name: values for name, values in self.signals.items() if name not in names}
        return self

    def run(self, profile="adult", **changes):
        self.frame = Frame.of(**self.signals)
        self.frame.final = True
        Polygraphy(PolygraphySettings(**changes) if changes else None, Context(profile)).process(self.frame)
        self.valid_s = sum(evidence.seconds for evidence in self.frame.evidence)
        self.pause_s = self.frame.signals["pause_s"]
        return self.frame.records


def kinds(records):
    return [(record["kind"], record["cause"]) for record in records]


def onsets(records):
    return [record["onset"] for record in records]


def through_the_engine(recording, **options):
    records = list(score(recording, Config(options), models=ModelSet(())))
    final = next(record for record in reversed(records) if record["type"] == "index")
    return [record for record in records if record.get("kind") in ("apnea", "hypopnea")], final


@pytest.mark.parametrize(("rate_per_h", "rate_hz"), [(20, 25), (100, 25), (40, 10), (40, 200), (40, 1)])
def test_simulated_events_have_their_kind_cause_and_times(rate_per_h, rate_hz):
    rates_hz = dict.fromkeys(BREATHING, rate_hz)
    night = simulate("a", 1, 1800, rate_per_h, ("spo2", "pulse", *BREATHING), rates_hz=rates_hz)
    events, _ = through_the_engine(night)
    assert kinds(events) == [(truth.kind, truth.cause if rate_hz > 1 else None) for truth in night.events]
    for event, truth in zip(events, night.events, strict=True):
        assert event["onset"] == pytest.approx(truth.onset, abs=3)
        assert event["duration"] == pytest.approx(truth.duration, abs=3)
        assert event["spo2_drop"] == pytest.approx(truth.spo2_drop, abs=2)
        assert event["spo2_nadir"] == pytest.approx(96 - truth.spo2_drop, abs=2)
        assert 45 < event["pulse"] < 85


@pytest.mark.parametrize("per_minute", [8, 12, 20, 30])
def test_steady_breathing_has_no_events_even_when_spo2_dips(per_minute):
    night = Night(per_minute=per_minute).event(300, 20, gain=1)
    assert night.run() == []
    assert night.valid_s > 880
    assert (night.pause_s[20:] == 0).all()


@pytest.mark.parametrize(
    ("duration", "gain", "drop", "expected"),
    [
        (11, 0.02, 0, ["apnea"]),
        (7, 0.02, 5, []),
        (100, 0.02, 20, ["apnea"]),
        (20, 0.07, 0, ["apnea"]),
        (20, 0.15, 3, ["hypopnea"]),
        (12, 0.5, 3, ["hypopnea"]),
        (20, 0.6, 3, ["hypopnea"]),
        (20, 0.5, 2, []),
        (20, 0.85, 5, []),
    ],
)
def test_thresholds(duration, gain, drop, expected):
    assert [event["kind"] for event in Night().event(300, duration, gain, drop).run()] == expected


@pytest.mark.parametrize(("lag_s", "count"), [(10, 1), (40, 1), (70, 0), (-40, 0)])
def test_a_hypopnea_waits_for_its_own_desaturation(lag_s, count):
    events = Night().event(300, 20, 0.4, lag_s=lag_s).run()
    assert len(events) == count
    assert all(320 + lag_s <= event["decided_at"] <= 380 for event in events)


def test_one_desaturation_confirms_only_the_hypopnea_that_caused_it():
    assert onsets(Night().scale(270, 15, 0.4).event(300, 20, 0.4).run()) == pytest.approx([300], abs=2)
    assert onsets(Night().event(300, 20, 0.4).scale(330, 15, 0.4).run()) == pytest.approx([300], abs=2)


def test_the_way_back_from_a_sigh_is_no_desaturation():
    assert Night().event(300, 15, 0.4, drop=-3, lag_s=-5).run() == []


def test_causes():
    night = Night().event(200, 30).event(400, 30, roles=BREATHING).event(600, 30).scale(600, 15, 0.02, BELTS)
    assert [cause for _, cause in kinds(night.run())] == ["obstructive", "central", "mixed"]
    assert [cause for _, cause in kinds(night.without("thorax").run())] == ["obstructive", "central", "mixed"]
    assert kinds(night.without("abdomen").run()) == [("apnea", None)] * 3


def test_a_drifting_sensor_still_shows_an_apnea():
    night = Night().event(300, 30)
    night.span("flow", 300, 60)[:] += np.exp(-np.arange(1500) / 25 / 12)
    assert kinds(night.run()) == [("apnea", "obstructive")]


@pytest.mark.parametrize(
    ("per_minute", "duration", "count"), [(24, 6, 1), (24, 3, 0), (12, 5, 0), (40, 6, 1)]
)
def test_two_breaths_are_enough_in_a_child(per_minute, duration, count):
    night = Night(per_minute=per_minute).event(300, duration)
    assert len(night.run("child")) == count
    assert night.run("adult") == []


def test_without_spo2_only_deep_hypopneas_count_and_they_are_marked():
    night = (
        Night().event(200, 20).event(400, 20, 0.3).event(600, 20, 0.6).without("spo2_clean", "pulse_clean")
    )
    apnea, hypopnea = night.run()
    assert "unconfirmed" not in apnea
    assert hypopnea["unconfirmed"] is True
    assert [apnea[key] for key in ("spo2_drop", "spo2_nadir", "pulse")] == [None] * 3
    assert night.frame.notes[1:] == [(30, "polygraphy_note", NO_SPO2_NOTE)]
    assert kinds(night.run(unconfirmed_drop=1)) == [("apnea", "obstructive")]


def test_pulse_falls_back_on_the_heart_rate():
    night = Night().event(300, 20)
    night.signals |= {"pulse_clean": np.full(900, np.nan), "heart_rate": np.full(900, 55.0)}
    assert night.run()[0]["pulse"] == 55


@pytest.mark.parametrize("polarity", [1, -30])
def test_belts_stand_in_for_flow(polarity):
    night = Night().event(300, 20, roles=BELTS).event(500, 20, -1, roles=["thorax"]).without("flow")
    night.signals["abdomen"] *= polarity
    assert kinds(night.run()) == [("apnea", "central"), ("apnea", "obstructive")]
    assert night.frame.notes[1][1:] == ("polygraphy_note", NO_FLOW_NOTE)


def test_flow_may_join_and_leave():
    night = Night(1500)
    for onset in (200, 600, 1200):
        night.event(onset, 20, roles=BREATHING)
    night.scale(0, 400, np.nan).scale(800, 700, np.nan)
    assert onsets(night.run()) == pytest.approx([200, 600, 1200], abs=2)


def test_a_lost_packet_costs_no_event_but_a_gap_hides_one():
    assert len(Night().event(300, 30).scale(310, 1, np.nan).run()) == 1
    night = Night().event(300, 30).scale(320, 60, np.nan, BREATHING)
    assert night.run() == []
    assert np.isnan(night.pause_s[323:380]).all()
    assert night.valid_s == pytest.approx(900 - 15 - 80, abs=10)


FAULTS = {
    "flat": lambda rng, n: np.zeros(n),
    "rail": lambda rng, n: np.full(n, 5.0),
    "faint hiss": lambda rng, n: rng.normal(0, 0.005, n),
    "loud hiss": lambda rng, n: rng.normal(0, 1, n),
    "faint noise at 1 Hz": lambda rng, n: np.repeat(rng.normal(0, 0.01, n // 25), 25),
}


@pytest.mark.parametrize("duration", [70, 200, 1200])
@pytest.mark.parametrize("fault", FAULTS)
def test_a_loose_cannula_is_no_apnea_and_no_valid_time(fault, duration):
    night = Night(1800).event(1700, 20).without(*BELTS)
    night.span("flow", 300, duration)[:] = FAULTS[fault](night.rng, duration * 25)
    assert onsets(night.run()) == pytest.approx([1700], abs=2)
    assert night.valid_s == pytest.approx(1800 - 15 - duration, abs=16)
    assert not night.frame.valid["flow"][362 : 300 + duration].any()
    assert np.isnan(night.pause_s[362 : 300 + duration]).all()


@pytest.mark.parametrize("fault", FAULTS)
def test_a_long_fault_needs_no_other_sensor_to_tell(fault):
    night = Night().without(*BELTS, "spo2_clean")
    night.span("flow", 300, 150)[:] = FAULTS[fault](night.rng, 150 * 25)
    assert night.run() == []


@pytest.mark.parametrize("fault", FAULTS)
def test_a_cannula_that_never_worked_gives_no_valid_time(fault):
    night = Night(1800).without(*BELTS)
    night.signals["flow"] = FAULTS[fault](night.rng, 1800 * 25)
    assert night.run() == []
    assert night.valid_s == 0


@pytest.mark.parametrize("duration", [15, 40])
def test_a_short_flat_pause_is_an_apnea(duration):
    assert len(Night().event(300, duration, gain=0, drop=0).run()) == 1
    assert len(Night().event(300, duration, gain=0).without(*BELTS, "spo2_clean").run()) == 1
    assert len(Night().event(300, duration, gain=0, drop=0, roles=BREATHING).run()) == 1


def test_a_long_flat_pause_is_an_apnea_only_if_another_sensor_agrees():
    assert Night().event(300, 54, gain=0, drop=0).run() == []
    assert len(Night().event(300, 54, gain=0).run()) == 1
    assert len(Night().event(300, 54, gain=0, drop=0).scale(300, 54, 0.02, BELTS).run()) == 1
    assert Night().event(300, 54, gain=0, drop=0, roles=BREATHING).run() == []


def test_spo2_that_recovers_during_a_pause_shows_a_loose_cannula():
    assert Night().event(310, 20).event(350, 20).scale(300, 110, 0.02).run() == []


def test_a_loose_belt_does_not_make_events_central():
    night = Night().event(300, 20).event(600, 20)
    for role in BELTS:
        night.span(role, 250, 650)[:] = FAULTS["faint hiss"](night.rng, 650 * 25)
    assert kinds(night.run()) == [("apnea", None)] * 2
    assert not night.frame.valid["thorax"][380:].any()


def test_clipped_flow_is_not_valid():
    night = Night().without(*BELTS)
    night.span("flow", 300, 300)[:] = np.clip(10 * night.span("flow", 300, 300), -2, 2)
    assert night.run() == []
    assert not night.frame.valid["flow"][330:600].any()
    assert 540 < night.valid_s < 600


@pytest.mark.parametrize("gain", [0.01, 0.2, 0.5, 4, 100])
def test_the_baseline_recovers_after_a_change_of_gain(gain):
    night = Night(1500).scale(300, 1200, gain).event(900, 20).event(1100, 20, 0.4).without(*BELTS)
    assert kinds(night.run()) == [("apnea", None), ("hypopnea", None)]
    assert night.valid_s > 1250


def test_movement_does_not_make_normal_breaths_look_like_a_pause():
    night = Night().scale(300, 20, 30, BREATHING).scale(360, 20, 30, BREATHING)
    assert night.run() == []
    assert np.nanmax(night.pause_s) == 0


def test_the_pause_is_reported_while_it_goes_on():
    night = Night().event(300, 50, drop=10)
    night.run()
    assert night.pause_s[299] == night.pause_s[353] == 0
    assert night.pause_s[310:350] == pytest.approx(np.arange(11, 51), abs=1.5)


def test_a_sensor_taken_off_at_the_end_is_no_apnea():
    night = Night().scale(860, 40, 0.01, BREATHING)
    assert night.run() == []
    assert night.valid_s == pytest.approx(860 - 15, abs=3)


@settings(max_examples=15)
@given(
    st.sampled_from(["adult", "child"]),
    st.lists(
        st.tuples(
            st.integers(0, 590),
            st.integers(1, 150),
            st.sampled_from([0, 0.02, 0.1, 0.4, 8, np.nan, np.inf]),
            st.sampled_from([("flow",), BELTS, BREATHING]),
        ),
        max_size=10,
    ),
)
def test_any_night_is_the_same_in_any_frames_and_its_books_balance(profile, changes):
    night = Night(605)
    with np.errstate(invalid="ignore"):
        for onset, duration, gain, roles in changes:
            night.event(onset, duration, gain, roles=roles)
    records = same_in_any_frames(lambda: Polygraphy(None, Context(profile)), **night.signals)
    assert night.run(profile) == records
    assert all(r["onset"] >= 0 and r["onset"] + r["duration"] <= r["decided_at"] for r in records)
    assert sum(evidence.events for evidence in night.frame.evidence) == len(records)
    per_epoch = np.zeros(21)
    for evidence in night.frame.evidence:
        per_epoch[int(evidence.onset // 30)] += evidence.seconds
        assert 0 <= per_epoch.min() <= per_epoch.max() <= 30


def test_settings_are_checked():
    with pytest.raises(msgspec.ValidationError, match="less than apnea_drop"):
        msgspec.convert({"hypopnea_drop": 0.95}, PolygraphySettings)


def test_accuracy_on_real_nights_through_the_engine(nights):
    with open(nights / "nights.csv", newline="") as file:
        ahi = {
            row["night"]: float(row["ahi"])
            for row in csv.DictReader(file)
            if row["collection"] == "polygraphy"
        }
    agreements, errors = [], []
    for name, reference in ahi.items():
        events, final = through_the_engine(nights / "polygraphy" / f"{name}.edf")
        starts, _, apneic = np.loadtxt(
            nights / "polygraphy" / f"{name}.epochs.csv", delimiter=",", skiprows=1
        ).T
        touched = np.zeros(len(starts), bool)
        for event in events:
            touched |= (starts < event["onset"] + event["duration"]) & (starts + 60 > event["onset"])
        agreements += list(touched == apneic)
        errors.append(abs(final["estimates"]["polygraphy"] - reference))
        if reference < 5:
            assert final["estimates"]["polygraphy"] < 5
        assert {event["cause"] for event in events} == {None}  # These belts have one sample a second.
        assert SLOW_BELTS_NOTE in final["polygraphy_note"]
        if name in ("a03r", "a04r"):
            assert final["counts"]["apnea"] > 2 * final["counts"]["hypopnea"]
    assert len(errors) == 6
    assert np.mean(agreements) >= 0.951
    assert np.mean(errors) < 3.7
