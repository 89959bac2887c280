import msgspec
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from replay.recording import ArrayRecording
from replay.simulator.sensors import simulate
from replay.simulator.sleeper import SimulatedEvent
from stream.core.alerts import ALERTS
from stream.core.frame import Frame, Tick
from stream.core.models import ModelSet
from stream.engine.config import Config
from stream.engine.scoring import score
from stream.operators.alerts.operator import Alerts
from stream.operators.alerts.settings import AlertSettings
from stream.operators.base import Context
from tests.support import same_in_any_frames

NAN = np.nan
MIN, HOUR = 60, 3600


def steps(*pairs):
    return np.concatenate([np.full(seconds, value, np.float32) for seconds, value in pairs])


def pause(seconds):
    return np.arange(1, seconds + 1, dtype=np.float32)


def ticks_of(rate_per_h, source):
    """Evenly spaced events at a rate given per second, NaN where there is no signal."""
    rates = rate_per_h[::30].astype(float)
    seconds = 30.0 * ~np.isnan(rates)
    events = np.diff(np.floor(np.nancumsum(rates) / 120), prepend=0)
    for k in range(len(rates)):
        hour = slice(max(k - 119, 0), k + 1)
        heard = seconds[hour].sum()
        rate = HOUR * events[hour].sum() / heard if heard else None
        yield Tick(30 * (k + 1), source, seconds[k], events[k], rate, heard)


def run(alerts=None, *, chunk=10**6, rate=None, source="spo2", spo2=None, pause_s=None, **valid):
    alerts = alerts or Alerts()
    signals = {}
    if spo2 is not None:
        signals["spo2_clean"], valid["spo2"] = spo2, ~np.isnan(spo2)
    if pause_s is not None:
        signals["pause_s"], valid["flow"] = pause_s, ~np.isnan(pause_s)
    ticks = [] if rate is None else list(ticks_of(rate, source))
    total = len(next(iter(valid.values()), rate))
    records = []
    for start in range(0, total, chunk):
        end = min(start + chunk, total)
        frame = Frame(start, end, {name: values[start:end] for name, values in signals.items()})
        frame.valid = {role: mask[start:end].astype(bool) for role, mask in valid.items()}
        frame.ticks = [tick for tick in ticks[start // 30 : end // 30 + 1] if start < tick.decided_at <= end]
        alerts.process(frame)
        records += frame.records
    return records


def story(records, name):
    return [(r["state"], r["decided_at"]) for r in records if r["name"] == name]


def states(records, name):
    return [state for state, _ in story(records, name)]


def empty(alerts, at, silent_s=0.0, final=False):
    frame = Frame(at, at, {})
    frame.silent_s, frame.final = silent_s, final
    alerts.process(frame)
    return frame.records


def test_low_spo2_fires_when_sustained_and_resolves_well_above_the_limit():
    records = run(spo2=steps((100, 96), (200, 85), (300, 91), (50, 89), (200, 95)))
    assert story(records, "spo2_low") == [("firing", 160), ("resolved", 710)]
    assert records[0]["value"] == 85
    assert "below 90%" in records[0]["message"]


def test_short_dips_are_not_sustained():
    assert run(spo2=steps(*[(40, 84), (15, 93)] * 30)) == []


@pytest.mark.parametrize("flicker", [(2, 90), (15, NAN)])
def test_a_flicker_does_not_hide_low_spo2(flicker):
    assert states(run(spo2=steps(*[(25, 86), flicker] * 4)), "spo2_low") == ["firing"]


@pytest.mark.parametrize(("level", "after_s"), [(79, 10), (76, 10), (75, 2), (50, 2)])
def test_critical_spo2_fires_sooner_when_deeper(level, after_s):
    (record,) = run(spo2=steps((100, 96), (30, level)))
    assert (record["name"], record["priority"], record["value"]) == ("spo2_critical", "high", level)
    assert record["decided_at"] == 100 + after_s


def test_a_run_of_deep_dips_is_one_alert_and_a_single_dip_is_soon_over():
    dips = steps(*[(15, 68), (45, 95)] * 50, (700, 96))
    assert story(run(spo2=dips), "spo2_critical") == [("firing", 2), ("resolved", 49 * 60 + 15 + 600)]
    assert story(run(spo2=steps((15, 68), (700, 96))), "spo2_critical") == [("firing", 2), ("resolved", 135)]
    assert run(spo2=steps(*[(8, 78), (45, 95)] * 50)) == []


def test_a_worse_alert_fires_while_a_milder_one_stands():
    records = run(spo2=steps((100, 86), (20, 70)))
    assert [(r["name"], r["priority"]) for r in records] == [
        ("spo2_low", "medium"),
        ("spo2_critical", "high"),
    ]


@pytest.mark.parametrize(
    "readings",
    [[70], [70, 55], [70, NAN, NAN, NAN], [72, 45, 60, NAN]],
    ids=["step", "erratic", "sparse", "both"],
)
def test_the_quality_screen_cannot_keep_deep_readings_quiet(readings):
    spo2 = np.concatenate([steps((100, 97)), np.resize(np.float32(readings), 60)])
    (state, at), *_ = story(alerts_of(ArrayRecording("a", 0, {"spo2": (1, spo2)})), "spo2_critical")
    assert state == "firing" and at <= 130


@pytest.mark.parametrize(("last", "priority", "after_s"), [(96, "medium", 60), (84, "high", 20)])
def test_losing_the_oximeter_is_announced_after_the_cannula_has_slipped(last, priority, after_s):
    spo2 = steps((300, 96), (10, last), (100, NAN), (100, 96))
    first, second, back = run(spo2=spo2, flow=steps((100, 1), (410, 0)), ecg=steps((510, 1)))
    assert (first["name"], first["cause"]) == ("signal_lost", "no breathing signal was usable")
    assert (second["name"], second["priority"], second["decided_at"]) == (
        "spo2_lost",
        priority,
        310 + after_s,
    )
    assert (second["last_spo2"], second["last_spo2_at"]) == (last, 309) and f"{last}%" in second["message"]
    assert (back["name"], back["state"]) == ("spo2_lost", "resolved")


def test_an_oximeter_that_comes_back_in_a_dip_was_not_lost_after_a_fall():
    records = run(spo2=steps((100, 96), (600, NAN), (5, 88), (1, NAN), (100, 96)))
    assert [(r["name"], r["state"]) for r in records] == [
        ("signal_lost", "firing"),
        ("signal_lost", "resolved"),
    ]


def test_losing_the_last_sensor_is_announced_and_losing_all_at_once_is_one_alert():
    records = run(spo2=steps((100, 96), (400, NAN)), ecg=steps((300, 1), (200, 0)))
    assert [(r["name"], r["decided_at"]) for r in records] == [("signal_lost", 160), ("bed_unwatched", 360)]
    (record,) = run(spo2=steps((100, 96), (400, NAN)), flow=steps((104, 1), (396, 0)))
    assert record["message"].startswith("This bed is not being watched")


def test_a_long_pause_is_announced_while_it_lasts_and_a_run_of_them_only_once():
    breaths = np.zeros(20, np.float32)
    records = run(pause_s=np.concatenate([breaths, pause(30), *[breaths, pause(70)] * 3, *[breaths] * 4]))
    assert story(records, "apnea_long") == [("firing", 70 + 45), ("resolved", 320 + 60)]
    assert "Not validated" in records[0]["message"]


def test_a_rate_that_rises_and_falls_fires_and_resolves_both_alerts_once():
    records = run(rate=steps((2 * HOUR, 3), (90 * MIN, 50), (3 * HOUR, 3)))
    assert states(records, "rate_rising") == states(records, "rate_high") == ["firing", "resolved"]
    assert 0 < story(records, "rate_rising")[0][1] - 2 * HOUR <= 15 * MIN
    assert "up from 3" in records[0]["message"]


@pytest.mark.parametrize(("rate", "expected"), [(0, []), (15, []), (60, ["rate_high"])])
def test_a_steady_rate_is_never_rising(rate, expected):
    assert [r["name"] for r in run(rate=steps((8 * HOUR, rate)))] == expected


def test_a_rate_that_hovers_at_the_limit_fires_once():
    assert states(run(rate=steps(*[(HOUR, 35), (HOUR, 24)] * 4)), "rate_high") == ["firing"]


@pytest.mark.parametrize(("source", "rate"), [("polygraphy", 120), ("odi3", 120), ("spo2", 80)])
def test_one_cluster_is_not_a_rise(source, rate):
    """A detector counts whole events. A model's expected events stay below one an epoch."""
    assert run(rate=steps((2 * HOUR, 1), (2 * MIN, rate), (HOUR, 1)), source=source) == []


def test_a_calibration_below_zero_is_never_told_as_a_negative_rate():
    records = run(rate=steps((HOUR, -3), (30 * MIN, 60), (3 * HOUR, -3)))
    assert "up from 0 " in records[0]["message"]
    assert min(r["value"] for r in records if r["name"] == "rate_rising") >= 0


def test_a_few_minutes_are_not_an_hourly_rate():
    assert run(rate=steps((10 * MIN, 90), (HOUR, NAN))) == []


def test_a_lost_sensor_and_the_end_of_the_night_resolve_nothing():
    alerts = Alerts()
    records = run(
        alerts,
        rate=steps((HOUR, 2), (HOUR, 70), (3 * HOUR, NAN)),
        spo2=steps((2 * HOUR - 100, 95), (100, 78), (3 * HOUR, NAN)),
        pause_s=steps((2 * HOUR - 1, 0), (1, 60), (3 * HOUR, NAN)),
    )
    records += empty(alerts, 5 * HOUR, silent_s=600) + empty(alerts, 5 * HOUR, final=True)
    names = [
        "apnea_long",
        "rate_high",
        "rate_rising",
        "signal_lost",
        "spo2_critical",
        "spo2_lost",
        "spo2_low",
    ]
    assert sorted((r["name"], r["state"]) for r in records) == [(name, "firing") for name in names]


@pytest.mark.parametrize("lost_s", [40 * MIN, 3 * HOUR])
def test_a_weaker_sensor_that_sees_fewer_events_resolves_nothing(lost_s):
    total = 2 * HOUR + lost_s
    records = run(
        rate=steps((HOUR, 2), (HOUR, 70), (lost_s, 0), (HOUR, 70)),
        spo2=steps((2 * HOUR, 95), (lost_s, NAN), (HOUR, 95)),
        ecg=steps((total + HOUR, 1)),
    )
    assert states(records, "rate_high") == states(records, "rate_rising") == ["firing"]
    assert "oximeter" in next(r["message"] for r in records if r["name"] == "signal_lost")


@pytest.mark.parametrize("role", ["ecg", "rr", "flow", "thorax", "abdomen"])
def test_any_lone_sensor_can_be_lost(role):
    records = run(**{role: steps((100, 1), (30, 0), (100, 1), (200, 0), (100, 1))})
    assert story(records, "signal_lost") == [("firing", 290), ("resolved", 445)]


def test_a_loose_probe_with_the_odd_good_second_is_lost_once():
    assert states(run(spo2=steps(*[(2, 95), (20, NAN)] * 30)), "signal_lost") == ["firing"]


def test_spare_and_unplugged_channels_are_not_missed():
    assert run(spo2=steps((600, 95)), flow=steps((600, 0)), ecg=steps((100, 1), (500, 0))) == []
    assert states(run(spo2=steps((600, NAN))), "signal_lost") == ["firing"]


def test_a_silent_feed_fires_once_and_resolves_when_samples_come():
    alerts = Alerts()
    run(alerts, spo2=steps((100, 95)))
    records = [r for silent_s in range(15, 200, 5) for r in empty(alerts, 100, silent_s)]
    assert [(r["name"], r["state"], r["value"]) for r in records] == [("signal_lost", "firing", 45)]
    assert story(run(alerts, spo2=steps((200, NAN), (30, 95))), "signal_lost") == [("resolved", 215)]


def test_children_have_lower_limits_and_a_caveat():
    night = {"rate": steps((HOUR, 15)), "pause_s": steps((HOUR - 1, 0), (1, 25))}
    assert run(**night) == []
    records = run(Alerts(context=Context("child")), **night)
    assert [r["name"] for r in records] == ["rate_high", "apnea_long"]
    assert all("Not validated in children" in r["message"] for r in records)


@pytest.mark.parametrize("source", ["ecg", "odi3", "polygraphy", "spo2", "fused"])
def test_an_unmeasured_source_says_so(source):
    (record,) = run(rate=steps((HOUR, 60)), source=source)
    assert ("not validated" in record["message"]) == (source not in ("spo2", "fused"))


def test_an_alert_can_be_switched_off():
    records = run(Alerts(AlertSettings(off=("spo2_low",))), spo2=steps((100, 80), (100, NAN)))
    assert [r["name"] for r in records] == ["spo2_lost", "signal_lost"]


@pytest.mark.parametrize(
    "table", [{"off": ["typo"]}, {"rise_factor": 1}, {"spo2_low_percent": 97, "spo2_clear_margin_percent": 5}]
)
def test_unusable_settings_are_refused(table):
    with pytest.raises(msgspec.ValidationError, match=next(iter(table))):
        msgspec.convert(table, AlertSettings)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 2**32), st.sampled_from([1, 7, 37, 600]))
def test_alerts_alternate_and_ignore_the_frame_length(seed, chunk):
    rng = np.random.default_rng(seed)

    def wander(values, longest_s):
        return steps(*zip(rng.integers(1, longest_s, 500), rng.choice(values, 500), strict=True))[: 3 * HOUR]

    night = {
        "rate": wander([0, 0, 5, 90, NAN], HOUR),
        "spo2": wander([96, 96, 91, 85, NAN], 150),
        "pause_s": wander([0, 0, 0, 20, 50, NAN], 150),
    }
    records = run(**night)
    assert len(records) > 10
    assert run(chunk=chunk, **night) == records
    for name in ALERTS:
        seen = states(records, name)
        assert seen == (["firing", "resolved"] * len(seen))[: len(seen)]


def test_saved_state_carries_on():
    spo2 = steps((100, 96), (200, 85), (100, NAN), (200, 95))
    assert len(same_in_any_frames(Alerts, spo2_clean=spo2, pause_s=steps((200, 0), (50, 50), (350, 0)))) == 8


def alerts_of(recording, config=None, **options):
    return [r for r in score(recording, config, models=ModelSet(()), **options) if r["type"] == "alert"]


@pytest.mark.parametrize("roles", [("spo2",), ("spo2", "flow", "thorax", "abdomen")])
def test_a_worsening_night_alerts_through_the_engine(roles):
    night = simulate("a", 1, 150 * MIN, [(0, 2), (HOUR, 50)], roles)
    records = alerts_of(night)
    assert states(records, "rate_rising") == states(records, "rate_high") == ["firing"]
    assert HOUR < story(records, "rate_rising")[0][1] <= HOUR + 20 * MIN
    assert alerts_of(night, chunk_s=37) == records


def test_beats_beside_an_oximeter_do_not_change_when_a_rise_is_found():
    night = simulate("a", 1, 2 * HOUR, [(0, 2), (HOUR, 70)], ("spo2", "rr"))
    both = list(score(night))
    alone = list(score(simulate("a", 1, 2 * HOUR, [(0, 2), (HOUR, 70)], ("spo2",))))
    assert [records[-1]["ahi_source"] for records in (both, alone)] == ["fused", "spo2"]
    rises = [[r for r in records if r.get("name") == "rate_rising"] for records in (both, alone)]
    assert rises[0] == rises[1] != []


def test_a_bed_overrides_the_table_which_overrides_the_profile():
    beds = {"tot": {"profile": "child"}, "copd": {"alerts": {"spo2_low_percent": 82}}}
    config = Config({"alerts": {"spo2_low_percent": 92}, "beds": beds})
    spo2 = steps((100, 95), *[(5, 91), (5, 90)] * 20)

    def fired_at(bed):
        return [r["decided_at"] for r in alerts_of(ArrayRecording(bed, 0, {"spo2": (1, spo2)}), config)]

    assert (fired_at("other"), fired_at("tot"), fired_at("copd")) == ([160], [130], [])


def test_the_engine_announces_a_long_apnea_before_it_ends():
    night = simulate("a", 1, 900, roles=("spo2", "flow"), events=[SimulatedEvent(400, 80, spo2_drop=12)])
    (_, fired_at), (_, resolved_at) = story(alerts_of(night), "apnea_long")
    assert 440 <= fired_at < 480 < resolved_at
