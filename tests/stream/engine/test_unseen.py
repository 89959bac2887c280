"""Devices that are refused, never work, join with a backlog or change their clock."""

import numpy as np
import pytest

from tests.stream.faulty_feeds import BED, Watched, falling, healthy, oximeter, readings, strap, uploaded
from tests.stream.feeds import START

TOPIC = f"apneastream/{BED}/samples"
MAPPED = {"mqtt": {"map": [{"topic": "up", "bed_field": "id", "time_field": "t", "channels": {"spo2": "s"}}]}}


def packet(t, rate=1, **values):
    return TOPIC, {"t": t, "channels": {role: {"rate": rate, "values": [v]} for role, v in values.items()}}


REFUSED = {
    "milliseconds": lambda s, spo2: packet(1000 * (START + s), pulse=60, spo2=spo2),
    "rate of": lambda s, spo2: packet(START + s, 1 / 30, spo2=spo2),
    "not milliseconds": lambda s, spo2: ("up", {"id": BED, "t": 1000 * (START + s), "s": spo2}),
}


def waiting():
    return Watched(until_s=1, tables=MAPPED, end=False)


def names(run):
    return [(record["name"], record["state"]) for record in run.alerts(state=None)]


@pytest.mark.parametrize("cause", REFUSED)
def test_a_device_whose_every_message_is_refused_alerts_and_its_oxygen_is_watched(cause):
    run = waiting().listen(110, lambda s: [REFUSED[cause](s, 97 if s < 100 else 70)])
    (lost,) = run.alerts("signal_lost")
    assert cause in lost["cause"] and cause in run.faults["feeds"] and lost["last_spo2"] == 97
    assert run.when("signal_lost")[0] <= 55 and run.when("spo2_critical") == [101]
    run.listen(60, lambda s: [packet(START + s, spo2=70)])
    assert run.alerts("signal_lost", "resolved") and run.finals[0]["ahi"] is None
    refused, scored = run.alerts("spo2_critical")
    assert lost["night"] == refused["night"] != scored["night"]
    assert "feeds" not in run.engine.health.faults
    for batch in 1, 1000:
        run.assert_repeatable(batch)


def test_refused_readings_that_are_low_from_the_first_alert_at_once():
    run = waiting().listen(5, lambda s: [REFUSED["milliseconds"](s, 70)])
    assert run.when("spo2_critical") == [2]


def test_rubbish_makes_a_bed_only_if_it_goes_on_and_then_one_standing_alert():
    assert not waiting().listen(200, lambda s: [(TOPIC, "?")] * (s < 5)).engine.beds
    run = waiting().listen(4000, lambda s: [(TOPIC, "?")] * (s % 20 == 0))
    assert names(run) == [("signal_lost", "firing")] and not run.finals


@pytest.mark.parametrize("good_until", [0, 50])
def test_an_oximeter_that_is_refused_beside_a_working_strap_is_missed_and_watched(good_until):
    def sent(s):
        t = START + s
        return [packet(t, rr=1000), packet(t if s < good_until else 1000 * t, spo2=97 if s < 200 else 70)]

    run = waiting().listen(210, sent)
    assert "milliseconds" in run.alerts("signal_lost")[0]["cause"] and run.when("spo2_critical") == [201]
    run.assert_repeatable(7)


def test_an_oximeter_that_has_never_worked_is_missed_beside_a_working_sensor():
    spo2 = healthy(600)
    spo2[:300] = np.nan
    run = Watched(oximeter(spo2), strap(600))
    assert names(run) == [("spo2_lost", "firing"), ("spo2_lost", "resolved")]
    assert run.when("spo2_lost")[0] <= 75 and run.alerts()[0]["priority"] == "medium"


def test_an_oximeter_that_drops_out_in_dip_after_dip_gives_one_alert_for_the_run():
    dip = np.concatenate([falling(100, 90, to=84), [np.nan] * 30])
    run = Watched(oximeter(np.concatenate([*[dip] * 8, healthy(900)]).astype(np.float32)))
    assert [state for name, state in names(run) if name == "spo2_lost"] == ["firing", "resolved"] * 2


def test_an_undeclared_value_that_rests_is_told_of_hold_s():
    for feed, told in (readings(healthy(200)), True), (readings(healthy(200), 1), False):
        (lost,) = Watched(feed, until_s=600).alerts()
        assert ("hold_s" in lost["message"]) == told


@pytest.mark.parametrize("packet_s", [1, 10, 30])
@pytest.mark.parametrize("skew_s", [0, -120, 30])
def test_two_devices_that_each_begin_with_a_backlog_raise_nothing_false(skew_s, packet_s):
    own, beats = oximeter(falling(1200, 900), packet_s=packet_s, clock=START + skew_s), strap(1200)
    feeds = []
    for feed, at_s in (own, 600), (beats, 600.2):
        stored = [packet for packet in feed if packet.arrived <= START + 600.4]
        feeds += [uploaded(stored, at_s, 5000), feed[len(stored) :]]
    run = Watched(*feeds)
    assert [name for name, _ in names(run)] == ["spo2_critical", "spo2_low"]
    assert run.when("spo2_critical")[0] <= 930 and "left out: 10 min" in run.finals[0]["feed_note"]
    assert run.finals[0]["decided_at"] == pytest.approx(1200, abs=10)
    run.assert_repeatable(100)


@pytest.mark.parametrize("packet_s", [1, 10, 30])
@pytest.mark.parametrize("step_s", [3600, -3600])
def test_a_clock_that_steps_by_an_hour_delays_no_oxygen_alert_and_loses_no_hour(step_s, packet_s):
    spo2 = falling(900, 610, per_s=30)
    run = Watched(oximeter(spo2, 0, 600, packet_s), oximeter(spo2, 600, None, packet_s, START + step_s))
    assert run.when("spo2_critical")[0] <= 630 + packet_s and run.finals[0]["decided_at"] <= 920
    assert packet_s == 30 or not run.alerts("signal_lost")


@pytest.mark.parametrize("packet_s", [1, 10, 15, 30])
@pytest.mark.parametrize("gap_s", [30, 1200])
def test_a_gap_does_not_hold_back_the_alert_for_what_follows_it(gap_s, packet_s):
    back = 600 + gap_s
    spo2 = falling(back + 300, back, per_s=30)
    feed = oximeter(spo2, 0, 600, packet_s) + oximeter(spo2, back, None, packet_s)
    run = Watched([p._replace(chunks=[*p.chunks, p.chunks[0]._replace(role="pulse")]) for p in feed])
    assert run.when("spo2_critical")[0] <= back + 30
