"""The choice of a hypopnea rule, a child's central pauses, and causes from slow belts."""

import pytest

from replay.errors import InputError
from replay.simulator.sensors import SimulatedEvent, simulate
from stream import Config
from stream.core.frame import Frame
from stream.operators.breathing.polygraphy import NO_SPO2_CENTRAL_NOTE, SLOW_BELTS_NOTE, Polygraphy
from stream.operators.breathing.rules import PolygraphySettings
from tests.stream.operators.breathing.test_polygraphy import (
    BELTS,
    BREATHING,
    Night,
    kinds,
    onsets,
    through_the_engine,
)


def test_the_rule_decides_which_hypopneas_count_and_leaves_apneas_alone():
    night = Night(1100).event(200, 20, 0.4, drop=3).event(400, 20, 0.4, drop=4).event(600, 20, drop=0)
    night.event(800, 70, drop=3)  # So long a pause needs a desaturation, under either rule the usual one.
    assert onsets(night.run()) == pytest.approx([200, 400, 600, 800], abs=2)
    assert onsets(night.run(hypopnea_rule="4%")) == pytest.approx([400, 600, 800], abs=2)


@pytest.mark.parametrize(
    ("table", "name", "count"),
    [
        ({}, "3%", 1),
        ({"hypopnea_rule": "3%"}, "3%", 1),
        ({"hypopnea_rule": "4%"}, "4%", 0),
        ({"hypopnea_rule": 4}, "4%", 0),
        ({"spo2_drop": 4}, "4%", 0),
        ({"spo2_drop": 2.5}, "2.5%", 1),
    ],
)
def test_the_index_names_the_rule(table, name, count):
    signals = Night(600).event(300, 20, 0.4, drop=3).signals
    events, final = through_the_engine(
        {"flow": (25, signals["flow"]), "spo2": (1, signals["spo2_clean"])}, polygraphy=table
    )
    assert (final["hypopnea_rule"], len(events)) == (name, count)


def test_a_night_that_changed_its_rule_names_both():
    first, second = Polygraphy(), Polygraphy(PolygraphySettings(hypopnea_rule="4%"))
    first.process(Frame.of(**Night(10).signals))
    second.state = first.state
    second.process(frame := Frame.of(10, **Night(10).signals))
    assert frame.notes == [(11, "hypopnea_rule", "3%, then 4%")]


@pytest.mark.parametrize("table", [{"hypopnea_rule": "5%"}, {"hypopnea_rule": "3%", "spo2_drop": 4}])
def test_an_unknown_or_contradicted_rule_is_refused(table):
    with pytest.raises(InputError, match="hypopnea_rule"):
        Config({"polygraphy": table})


@pytest.mark.parametrize(
    ("duration", "drop", "roles", "count"),
    [
        (8, 0, BREATHING, 0),
        (15, 2, BREATHING, 0),
        (8, 3, BREATHING, 1),
        (22, 0, BREATHING, 1),
        (8, 0, ("flow",), 1),
    ],
)
def test_a_childs_short_central_pause_needs_a_desaturation(duration, drop, roles, count):
    assert len(Night(per_minute=24).event(300, duration, drop=drop, roles=roles).run("child")) == count


def test_a_childs_short_pause_counts_while_it_may_be_obstructive():
    night = Night(per_minute=24).event(300, 12, drop=0, roles=BREATHING)
    assert kinds(night.run("adult")) == [("apnea", "central")]
    assert night.without("spo2_clean").run("child") == []
    assert NO_SPO2_CENTRAL_NOTE in night.frame.notes[-1][2]
    assert kinds(night.without(*BELTS).run("child")) == [("apnea", None)]


@pytest.mark.parametrize(
    ("thorax_hz", "abdomen_hz", "known"),
    [(1, 1, False), (2, 2, False), (3, 3, False), (4, 4, True), (5, 5, True), (8, 8, True), (1, 10, True)],
)
def test_slow_belts_give_no_cause_and_the_index_says_why(thorax_hz, abdomen_hz, known):
    truth = [SimulatedEvent(200, 25, cause="central"), SimulatedEvent(400, 25, cause="obstructive")]
    rates_hz = {"thorax": thorax_hz, "abdomen": abdomen_hz}
    events, final = through_the_engine(
        simulate("a", 1, 600, roles=("spo2", *BREATHING), rates_hz=rates_hz, events=truth)
    )
    assert kinds(events) == [("apnea", event.cause if known else None) for event in truth]
    assert final.get("polygraphy_note") == (None if known else SLOW_BELTS_NOTE)
