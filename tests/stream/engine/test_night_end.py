"""A night is a sleep. START is half past eleven at night in UTC, which these tests take for local time."""

import time

import numpy as np
import pytest

from stream.core.messages import STOPPED, EndNight, Silence
from stream.engine.night_end import RESTING_S
from tests.stream.faulty_feeds import BED, Watched, healthy, oximeter, uploaded
from tests.stream.feeds import START

HOUR = 3600


@pytest.fixture(autouse=True)
def utc(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setenv("TZ", "UTC")
        time.tzset()
        yield
    time.tzset()


def worn(*hours):
    """SpO2 that is on and off in turn, for so many hours."""
    parts = (healthy(round(h * HOUR), i) * (np.nan if i % 2 else 1) for i, h in enumerate(hours))
    return np.concatenate([*parts]).astype(np.float32)


def packets(spo2, since=0, until=None):
    return oximeter(spo2, since, until, packet_s=10)


@pytest.mark.parametrize("goes_on_sending", [True, False])
def test_taking_the_ring_off_in_the_morning_ends_the_night_within_minutes(goes_on_sending):
    run = Watched(packets(worn(7, goes_on_sending)), until_s=8 * HOUR, end=False)
    (final,) = run.finals
    assert final["ended_by"] == "morning" and run.wall_s[final["id"]] <= 7 * HOUR + 320
    assert [(r["name"], r["priority"]) for r in run.alerts()] == [("signal_lost", "low")]
    assert not run.engine.beds and run.records[-1] is final
    run.assert_repeatable(1000)


@pytest.mark.parametrize(
    ("hours", "last", "tables"), [(3, 96, {}), (7, 80, {}), (7, 96, {"alerts": {"morning_end_s": 0}})]
)
def test_a_loss_in_the_night_or_after_a_fall_alerts_and_ends_nothing(hours, last, tables):
    spo2 = worn(hours, 0.8)
    spo2[hours * HOUR - 5 : hours * HOUR] = last
    run = Watched(packets(spo2), tables=tables, end=False)
    assert not run.finals and run.alerts("signal_lost")[0]["priority"] == "medium"


@pytest.mark.parametrize(("others", "faults"), [(2, {}), (0, {"mqtt": "no connection"})])
def test_a_network_that_fails_in_the_morning_alerts_and_ends_nothing(others, faults):
    own = packets(worn(7))
    ward = [packet._replace(bed=f"bed{i}") for i in range(others) for packet in own[-10:]]
    run = Watched(own, ward, end=False)
    run.engine.health.faults |= faults
    run.listen(900, lambda _: [])
    assert not run.finals and [r["priority"] for r in run.alerts()] == ["medium"] * (1 + others)


def test_a_sleep_goes_on_after_a_break_in_the_morning():
    run = Watched(packets(worn(6, 0.4, 1.5, 0.2)))
    first, last = run.finals
    assert first["night"] == last["night"] and last["valid_hours"] == pytest.approx(7.5, abs=0.02)
    assert len(run.alerts("signal_lost", "resolved")) == 1
    run.assert_repeatable(700)


@pytest.mark.parametrize("with_backlog", [True, False])
def test_a_gateway_that_is_offline_for_90_minutes_leaves_one_night(with_backlog):
    spo2, back = worn(3.5), 9000
    backlog = uploaded(packets(spo2, HOUR, back), back, 100) if with_backlog else []
    run = Watched(packets(spo2, 0, HOUR), backlog, packets(spo2, back))
    assert {record["night"] for record in run.records} == {"20260313T233000Z"}
    assert [final.get("ended_by") for final in run.finals] == ["silence", None]
    assert run.finals[-1]["valid_hours"] == pytest.approx(3.5 if with_backlog else 2, abs=0.02)
    run.assert_repeatable(300)


def test_a_device_that_sends_nulls_all_day_gives_a_night_for_each_sleep():
    run = Watched(oximeter(worn(7, 17, 2, 22, 1), packet_s=60))
    assert [final.get("ended_by") for final in run.finals] == ["morning", "no_signal", None]
    assert [round(final["valid_hours"]) for final in run.finals] == [7, 2, 1]
    assert [final["night"][6:] for final in run.finals] == ["13T233000Z", "14T233000Z", "15T233000Z"]
    run.assert_repeatable(1000)


def test_an_upload_of_two_nights_gives_two_and_a_clock_that_jumps_by_a_day_does_not():
    spo2, tomorrow = worn(1), START + 24 * HOUR
    both = uploaded(packets(spo2) + oximeter(spo2, packet_s=10, clock=tomorrow), 0, 100)
    run = Watched(both)
    assert [(final["night"][6:], final["valid_hours"]) for final in run.finals] == [
        ("13T233000Z", 1),
        ("14T233000Z", 1),
    ]
    run.assert_repeatable(181)
    assert len(Watched(packets(spo2, 0, 1800), oximeter(spo2, 1800, packet_s=10, clock=tomorrow)).finals) == 1


def test_a_resting_bed_is_forgotten_in_the_end():
    run = Watched(packets(worn(0.1)), until_s=HOUR + 400, end=False)
    assert run.engine.knows(BED) and not run.engine.beds
    run.send(*run.watchdog.check(run.engine, HOUR + 400 + RESTING_S))
    assert not run.engine.knows(BED) and len(run.finals) == 1


def test_after_a_clean_stop_a_bed_is_awaited_and_its_return_begins_a_new_night():
    spo2 = healthy(600)
    run = Watched(oximeter(spo2, 0, 200), end=False)
    run.send(EndNight(BED, STOPPED))
    assert len(run.finals) == 1 and not run.engine.beds
    run.send(*run.watchdog.check(run.engine, 210), Silence(BED, 50))
    (lost,) = run.alerts()
    assert run.engine.beds[BED].awaited and (lost["name"], lost["last_spo2"]) == ("signal_lost", spo2[199])
    run.send(*oximeter(spo2, 300), EndNight(BED))
    assert run.alerts(state="resolved")[0]["night"] == lost["night"] != run.finals[1]["night"]
    assert [final["decided_at"] for final in run.finals] == [200, 300]
    assert run.engine.health.totals["packets"] == 500
    for batch in 1, 100:
        run.assert_repeatable(batch)
