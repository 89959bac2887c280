"""Each kind of feed fault by itself, on a wall clock that is not real."""

from itertools import chain, islice

import numpy as np
import pytest

from replay.chunk import Chunk
from replay.recording import open_recording
from stream.core.messages import LOSS, Condition, EndNight, Packet, Silence
from stream.engine.config import Config
from stream.engine.engine import Engine
from tests.stream.faulty_feeds import (
    BED,
    RULES_ONLY,
    Watched,
    falling,
    healthy,
    oximeter,
    readings,
    restamped,
    strap,
    uploaded,
)
from tests.stream.feeds import START, night


def dipping(seconds):
    return np.resize(np.float32([97] * 30 + [96, 95, 94, 93] + [92] * 12 + [93, 95] + [97] * 13), seconds)


@pytest.mark.parametrize("skew_s", [30, -30, 120, -START])
@pytest.mark.parametrize("strap_first", [True, False])
def test_both_of_two_devices_are_scored_whatever_their_clocks(skew_s, strap_first):
    spo2 = oximeter(dipping(900), since=5 * strap_first)
    run = Watched(spo2, strap(900, 5 * (not strap_first), START + skew_s))
    (final,) = run.finals
    assert final["counts"]["desaturation"] in (14, 15)
    assert min(final["quality"].values()) > 0.95 and len(final["quality"]) == 2
    assert run.alerts() == [] and "clock_note" not in final


@pytest.mark.parametrize("step_s", [-3600, -120, -30, 30, 120, 3600])
def test_one_device_s_clock_may_step_while_the_other_goes_on(step_s):
    spo2 = healthy(900)
    run = Watched(oximeter(spo2, 0, 400), oximeter(spo2, 400, clock=START + step_s), strap(900))
    (final,) = run.finals
    assert run.alerts() == [] and min(final["quality"].values()) > 0.93
    assert abs(final["decided_at"] - 900) <= 35


@pytest.mark.parametrize("lag_s", [0.6, 3, 8])
def test_a_device_that_comes_back_a_little_behind_another_is_waited_for(lag_s):
    def lagging(packets):
        return [p._replace(arrived=p.arrived + lag_s) for p in packets if not 200 < p.arrived - START < 400]

    spo2 = healthy(900)
    for role, feeds in [
        ("rr", (oximeter(spo2), lagging(strap(900)))),
        ("spo2", (lagging(oximeter(spo2)), strap(900))),
        ("spo2", (lagging(readings(spo2, 1)), strap(900))),
    ]:
        assert Watched(*feeds).finals[0]["quality"][role] > 0.73


def test_channels_of_one_packet_may_have_different_clocks():
    def both(packet):
        (spo2,) = packet.chunks
        return packet._replace(chunks=[spo2, Chunk("pulse", spo2.t + 120, 1.0, spo2.values - 30)])

    (final,) = Watched(map(both, oximeter(healthy(300)))).finals
    assert final["quality"] == {"pulse": 1.0, "spo2": 1.0} and final["decided_at"] == 300


@pytest.mark.parametrize(("after_s", "per_s"), [(0.1, 2), (0.1, 40), (90, 5000), (-0.5, 10)])
@pytest.mark.parametrize("clock", [START, START - 500])
def test_a_backlog_neither_hides_the_present_nor_passes_for_it(after_s, per_s, clock):
    spo2 = np.concatenate([healthy(100), [70] * 100, healthy(1200), [70] * 700]).astype(np.float32)
    backlog = uploaded(oximeter(spo2, 200, 1400, clock=clock), 1401 + after_s, per_s)
    run = Watched(oximeter(spo2, 0, 200, clock=clock), backlog, oximeter(spo2, 1400, clock=clock))
    assert run.alerts("spo2_critical", "resolved") == run.alerts("spo2_low", "resolved") == []
    assert {run.shown[s] for s in range(1400, 2100)} <= {None, 70} and run.shown[1420] == 70
    assert "20 min of SpO2" in run.finals[0]["feed_note"] and run.finals[0]["decided_at"] == 2100


def test_a_backlog_that_comes_first_is_scored_and_resolves_nothing():
    spo2 = np.concatenate([healthy(100), [70] * 100, dipping(1140), [70] * 260]).astype(np.float32)
    backlog = uploaded(oximeter(spo2, 200, 1460), 1400, 21)
    run = Watched(oximeter(spo2, 0, 200), backlog, oximeter(spo2, 1460))
    assert run.alerts("spo2_critical", "resolved") == run.alerts("spo2_low", "resolved") == []
    assert {run.shown[s] for s in range(260, 1600)} == {None, 70}
    assert min(run.when("signal_lost", "resolved")) > 1455
    assert run.finals[0]["quality"]["spo2"] > 0.97 and "feed_note" not in run.finals[0]


@pytest.mark.parametrize("clock", [START, START - 500])
def test_a_backlog_from_before_the_first_sample_resolves_nothing(clock):
    spo2 = np.full(600, 70, np.float32)
    backlog = uploaded(oximeter(healthy(1200), clock=clock - 1200), 100.1, 5000)
    run = Watched(oximeter(spo2, clock=clock), backlog)
    assert run.alerts("spo2_", "resolved") == [] and set(run.shown.values()) <= {None, 70}
    assert run.shown[130] == 70
    assert "feed_note" in run.finals[0] or run.finals[0]["valid_hours"] == pytest.approx(0.5, abs=0.02)
    run.assert_repeatable(150)


def test_a_backlog_that_only_waited_for_the_engine_changes_no_record():
    spo2 = np.concatenate([healthy(100), [70] * 100, healthy(800)]).astype(np.float32)
    whole = Watched(oximeter(spo2))
    run = Watched(oximeter(spo2, 0, 200), end=False)
    run.send(*uploaded(oximeter(spo2, 200, 900), 900, 700), *oximeter(spo2, 900), whole.messages[-1])
    assert run.records == whole.records and whole.alerts(state="resolved")


STAMPS = {"stuck": lambda s: START + 100, "zero": lambda s: 0.0, "milliseconds": lambda s: 1000 * s}


@pytest.mark.parametrize("fault", STAMPS)
@pytest.mark.parametrize("since", [0, 100])
def test_useless_stamps_are_named_and_hide_no_danger(fault, since):
    spo2 = falling(400, 300)
    run = Watched(oximeter(spo2, 0, since), restamped(oximeter(spo2, since), STAMPS[fault]))
    (lost,) = run.alerts("signal_lost")
    assert ("milliseconds" if fault == "milliseconds" else "stuck") in lost["cause"] in run.faults["feeds"]
    assert run.when("signal_lost")[0] <= since + 55 and run.shown[since + 25] is None
    assert 310 <= run.when("spo2_critical")[0] <= 315


def test_the_last_reading_of_a_loss_is_the_last_that_came_whatever_its_stamp():
    spo2 = falling(200, 100)
    run = Watched(oximeter(spo2, 0, 90), restamped(oximeter(spo2, 90), STAMPS["zero"]))
    assert (
        run.alerts("signal_lost")[0]["last_spo2"] == 70 and run.alerts("spo2_lost")[0]["priority"] == "high"
    )


@pytest.mark.parametrize("since", [0, 100])
def test_a_silence_brings_out_the_seconds_that_were_held_back(since):
    spo2 = np.concatenate([[80] * since, [70] * 6]).astype(np.float32)
    run = Watched(oximeter(spo2), strap(since), until_s=since + 60, end=False)
    assert run.alerts("spo2_critical") and run.alerts("signal_lost")[0]["last_spo2"] == 70
    run.assert_repeatable(50)


def test_a_refused_message_is_named_as_the_cause_of_the_silence():
    run = Watched(oximeter(healthy(100)), end=False)
    run.engine.health.refused(BED, "give Unix time in seconds")
    run.send(*run.watchdog.check(run.engine, 150))
    assert "give Unix time in seconds" in run.alerts("signal_lost")[0]["cause"]


@pytest.mark.parametrize("every_s", [15, 30, 60])
def test_slow_readings_are_watched_and_the_index_says_why_there_is_none(every_s):
    spo2 = np.concatenate([healthy(900), [86] * 300, healthy(300)]).astype(np.float32)
    run = Watched(readings(spo2, every_s), readings(spo2 - 30, every_s, role="pulse"), until_s=1700)
    assert [(r["name"], r["state"]) for r in run.alerts(state=None)] == [
        ("spo2_low", "firing"),
        ("spo2_low", "resolved"),
        ("signal_lost", "firing"),
    ]
    assert run.when("spo2_low")[0] <= 975 and run.when("signal_lost")[0] <= 1600
    assert all(run.shown[s] for s in range(80, 900))
    final = run.finals[0]
    assert final["ahi"] is None and final["odi3"] is None and "too seldom" in final["ahi_note"]


def test_lone_samples_far_apart_are_a_slow_feed_whatever_rate_they_claim():
    run = Watched(oximeter(falling(600, 300))[::30])
    assert [r["name"] for r in run.alerts()] == ["spo2_critical", "spo2_low"]
    assert run.when("spo2_critical")[0] <= 361


def test_declared_changes_give_the_figures_of_every_second():
    spo2 = dipping(1800)
    changes, whole = Watched(readings(spo2, hold_s=600), until_s=1800), Watched(oximeter(spo2))
    assert (
        changes.finals[0]["odi3"] == pytest.approx(whole.finals[0]["odi3"], abs=0.5)
        and changes.finals[0]["odi3"] > 50
    )
    assert Watched(readings(spo2)).finals[0]["odi3"] is None  # Else only the busy seconds would count.


def test_a_declared_low_value_that_stands_still_is_not_frozen_and_its_hold_ends():
    run = Watched(readings(falling(200, 100, to=85), hold_s=4000), until_s=4200)
    assert [r["name"] for r in run.alerts(state=None)] == ["spo2_low", "signal_lost", "spo2_lost"]
    assert run.when("spo2_low")[0] <= 180 and run.shown[4000] == 85 and run.when("signal_lost")[0] > 4100


@pytest.mark.parametrize(
    ("packet_s", "since", "per_s"), [(1, 0, 20), (2, 1800, 9000), (7, 0, 9000), (60, 1800, 1), (3600, 0, 1)]
)
def test_an_hour_that_is_sent_again_counts_once(packet_s, since, per_s):
    spo2 = dipping(5600)
    live = oximeter(spo2, packet_s=2)
    again = uploaded(oximeter(spo2, since, since + 3600, packet_s), 5400.1, per_s)
    assert Watched(live, again, until_s=5601).records == Watched(live).records


def test_a_device_says_why_it_gives_no_signal_and_that_its_battery_is_low():
    spo2 = np.concatenate([healthy(100), [np.nan] * 100, healthy(100)]).astype(np.float32)
    off, low = (
        Condition(BED, LOSS, "the finger is out", ("spo2",)),
        Condition(BED, "battery_low", "Charge it.", (), 8),
    )
    run = Watched(oximeter(spo2, 0, 100), end=False)
    run.send(off, low, low, *oximeter(spo2, 100, 200), off._replace(text=None), *oximeter(spo2, 200))
    run.send(low._replace(text=None), Silence(BED, 50))
    battery, lost, silent = run.alerts()
    assert (battery["name"], battery["priority"], battery["value"]) == ("battery_low", "low", 8)
    assert lost["cause"] == "the finger is out" and "nothing was received" in silent["cause"]
    assert [r["name"] for r in run.alerts(state="resolved")] == ["signal_lost", "battery_low"]
    run.assert_repeatable(33)


@pytest.mark.parametrize("form", ["times", "rate"])
def test_no_sample_is_lost_of_an_ecg_that_is_stamped_by_the_packet(form):
    """As a Polar H10's 73 samples at 130 Hz are by PolarBand2lsl: on arrival, at times two at once."""
    ramp, packets = np.arange(73 * 400, dtype=np.float32), []
    for i in range(400):
        t = START + 73 / 130 * (i + 1 + (i % 50 == 30))
        values = ramp[73 * i : 73 * (i + 1)]
        chunk = (
            Chunk("ecg", t, 0.0, values, np.full(73, t))
            if form == "times"
            else Chunk("ecg", t, 130.0, values)
        )
        packets.append(Packet(BED, [chunk], arrived=t))
    run = Watched(packets[:1], end=False)
    ecg = np.concatenate(
        [output.frame.signals["ecg"] for output in run.engine.process([*packets[1:], EndNight(BED)])]
    )
    assert not run.engine.health.problems and np.isfinite(ecg).sum() > (len(ramp) - 200) / 1.3 * 0.985
    assert np.diff(ecg[np.isfinite(ecg)]).max() < 3 and np.nanmax(ecg) > len(ramp) - 200


def test_arrival_times_change_nothing_on_a_clean_feed():
    packets = night(BED, 600, roles=("spo2", "pulse", "flow", "rr"))
    run = Watched([packet._replace(arrived=START + 5 * (i + 1)) for i, packet in enumerate(packets)])
    engine = Engine(run.config)
    assert [
        r for output in engine.process([*packets, run.messages[-1]]) for r in output.records
    ] == run.records


@pytest.mark.parametrize("name", ["polygraphy/a03r.edf", "hugcdn/D3.rr.csv"])
def test_an_hour_of_a_real_night_that_is_cut_anew_and_sent_again_changes_no_record(nights, name):
    recording, jitter = open_recording(nights / name), np.random.default_rng(1)

    def sent(packet_s, since_s, until_s):
        pieces = islice(recording.slices(packet_s), since_s // packet_s, until_s // packet_s)
        late_s = [0, *jitter.uniform(-0.1, 0.1, until_s)]
        return [
            Packet(BED, [c._replace(t=c.t + by_s) if c.rate_hz else c for c in piece.chunks])
            for piece, by_s in zip(pieces, late_s, strict=False)
        ]

    def records(*feeds):
        outputs = Engine(Config(RULES_ONLY), raise_errors=True).process([*chain(*feeds), EndNight(BED)])
        return [record for output in outputs for record in output.records]

    live = sent(5, 0, 7500)
    assert records(live[:1440], sent(12, 3600, 7200), sent(1, 0, 900), live[1440:]) == records(live)
