import numpy as np
import pytest

from replay.recording import ArrayRecording
from replay.simulator.sensors import simulate
from stream import Config, score
from stream.core.frame import Evidence, Frame
from stream.core.index_words import ahi_against_odi, burden_words, rule_words
from stream.core.severity import SEVERITIES, severity_class, severity_words
from stream.operators.base import Context
from stream.operators.index.operator import Index


def indexes(seconds, *stretches, profile="adult"):
    """Each stretch is (method, from_s, to_s, events per hour, delay_s)."""
    frame, index = Frame(0, seconds, {}), Index(context=Context(profile))
    last = Frame(seconds, seconds, {})
    last.final = True
    for method, since, until, rate, delay_s in stretches:
        for onset in range(since, until, 30):
            decided_at = min(onset + 30 + delay_s, seconds)
            frame.evidence.append(Evidence(method, decided_at, onset, 30, rate / 120))
    index.process(frame)
    index.process(last)
    return frame.records + last.records, frame.ticks


def test_two_methods_on_the_same_hours_count_once():
    final = indexes(7200, ("polygraphy", 0, 7200, 20, 0), ("spo2", 0, 7200, 30, 56))[0][-1]
    assert (final["ahi"], final["ahi_source"], final["valid_hours"]) == (20, "polygraphy", 2)
    assert final["estimates"] == {"polygraphy": 20, "spo2": 30}


def test_the_headline_goes_on_when_a_sensor_drops_out():
    final = indexes(14400, ("polygraphy", 0, 3600, 20, 0), ("spo2", 0, 14400, 40, 56))[0][-1]
    assert (final["ahi"], final["hourly_rate"]) == (35, 40)
    assert final["ahi_shares"] == {"spo2": 0.75, "polygraphy": 0.25}


def test_a_quicker_weaker_method_does_not_stand_in_for_a_pending_model():
    records, _ = indexes(3600, ("odi3", 0, 3600, 100, 0), ("spo2", 0, 3600, 10, 56))
    assert {record["ahi"] for record in records} == {None, 10}


def test_a_headline_from_beats_alone_says_what_it_can_miss():
    assert "does not rule it out" in indexes(3600, ("ecg", 0, 3600, 1, 57))[0][-1]["ahi_note"]
    assert "ahi_note" not in indexes(3600, ("spo2", 0, 3600, 1, 56))[0][-1]


@pytest.mark.parametrize(("per_h", "noted"), [(3, True), (14, True), (16, False)])
def test_a_model_two_classes_below_the_dips_says_so(per_h, noted):
    last = dipping("spo2", per_h)
    assert (last["odi3"], last["ahi_source"]) == (30, "spo2")
    assert ("far more frequent" in last.get("ahi_note", "")) == noted


def dipping(method, per_h, dips_per_h=30, rule="3%"):
    frame = Frame.of(spo2_clean=np.full(3600, 96))
    frame.notes.append((1, "hypopnea_rule", rule))
    for onset in range(0, 3600, 30):
        frame.evidence += [Evidence(name, onset + 30, onset, 30, per_h / 120) for name in (method, "odi3")]
        if onset % (3600 // dips_per_h) == 0:
            fall = {"onset": onset, "duration": 15, "spo2_drop": 3, "spo2_nadir": 93}
            frame.emit("event", onset + 20, kind="desaturation", **fall)
    Index().process(frame)
    return frame.records[-1]


@pytest.mark.parametrize(("per_h", "dips_per_h"), [(0.5, 40), (1.2, 20), (6, 24), (16, 60)])
def test_quiet_breathing_against_many_dips_is_remarked_and_never_reads_as_normal(per_h, dips_per_h):
    last = dipping("polygraphy", per_h, dips_per_h)
    assert "Check that the breathing sensor" in last["ahi_note"]
    assert last["ahi_high"] >= last["odi3"] == dips_per_h
    assert last["severity_high"] in ("moderate", "severe")


def test_breathing_that_explains_the_dips_is_not_remarked():
    assert "ahi_note" not in dipping("polygraphy", 20)
    assert "ahi_note" not in dipping("polygraphy", 0, rule="4%")


@pytest.mark.parametrize(
    ("seconds", "per_h", "words"),
    [(2280, 16, " to "), (28800, 1, "normal"), (28800, 60, "severe"), (28800, 15, "mild to moderate")],
)
def test_one_class_is_named_only_when_the_interval_lies_in_it(seconds, per_h, words):
    final = indexes(seconds, ("polygraphy", 0, seconds, per_h, 0))[0][-1]
    ends = [SEVERITIES[severity_class(final[end], "adult")] for end in ("ahi_low", "ahi_high")]
    assert [final["severity_low"], final["severity_high"]] == ends
    assert words in severity_words(final)
    assert (" to " in words) == (" to " in severity_words(final))
    stored_earlier = {key: value for key, value in final.items() if not key.startswith("severity_")}
    assert severity_words(stored_earlier) == severity_words(final)


def test_counted_events_have_a_narrow_interval_early_on():
    final = indexes(1200, ("polygraphy", 0, 1200, 33, 0))[0][-1]
    assert final["ahi_low"] > 10 and final["ahi_high"] < 60


def test_the_record_names_its_rule():
    frame = Frame(0, 900, {})
    frame.evidence = [Evidence("polygraphy", at + 30, at, 30, 0) for at in range(0, 900, 30)]
    frame.notes.append((1, "hypopnea_rule", "4%"))
    Index().process(frame)
    assert frame.records[-1]["ahi_rule"] == "4%"
    assert rule_words(frame.records[-1]).startswith("Counts apneas, and hypopneas with an oxygen dip of 4%")
    assert rule_words(dipping("spo2", 20)).startswith(
        "Estimates apneas, and hypopneas with an oxygen dip of 3%"
    )


def test_a_note_cannot_replace_a_field_of_the_index():
    frame = Frame(0, 30, {})
    frame.notes += [(1, key, 7) for key in ("ahi", "type", "ahi_note", "mine")]
    Index().process(frame)
    assert [frame.records[0].get(key) for key in ("ahi", "type", "ahi_note", "mine")] == [
        None,
        "index",
        None,
        7,
    ]


def test_a_burden_without_breathing_is_labelled():
    assert burden_words(dipping("polygraphy", 20)) is None
    assert dipping("spo2", 20)["hypoxic_burden_source"] == "desaturations"
    assert "without breathing sensors" in burden_words(dipping("spo2", 20))


@pytest.mark.parametrize(("per_h", "words"), [(10, "well below"), (25, None), (44, None), (50, "well above")])
def test_an_index_far_from_the_dips_is_explained(per_h, words):
    sentence = ahi_against_odi(dipping("spo2", per_h))
    assert sentence is None if words is None else words in sentence


def test_a_ranking_from_before_the_pulse_model_is_kept():
    night = simulate(duration_s=900, roles=("spo2", "pulse"))
    ranking = {"index": {"ranking": ["polygraphy", "fused", "spo2", "odi3", "ecg"]}}
    assert list(score(night, Config(ranking)))[-1]["ahi_source"] == "spo2"


def test_lost_hours_count_neither_as_time_nor_as_calm():
    records, _ = indexes(14400, ("polygraphy", 0, 3600, 30, 0))
    assert (records[-1]["ahi"], records[-1]["valid_hours"], records[-1]["hourly_rate"]) == (30, 1, None)


def test_ticks_add_up_to_the_night():
    _, ticks = indexes(10800, ("polygraphy", 0, 7200, 24, 0))
    assert sum(tick.events for tick in ticks) == pytest.approx(48)
    assert sum(tick.seconds for tick in ticks) == 7200


def test_a_child_is_scored_by_rules_and_by_lower_thresholds():
    stretches = ("odi3", 0, 3600, 6, 0), ("spo2", 0, 3600, 3, 56)
    child, adult = indexes(3600, *stretches, profile="child")[0][-1], indexes(3600, *stretches)[0][-1]
    assert (child["ahi"], child["severity"], child["ahi_low"]) == (6, "moderate", None)
    assert severity_words(child) == "moderate (uncertain)"
    assert (adult["ahi"], adult["severity"]) == (3, "normal")


def final_of(spo2, **tables):
    recording = ArrayRecording("bed", 1773444600.0, {"spo2": (1.0, np.asarray(spo2, np.float32))})
    return list(score(recording, Config({"models": {"enabled": False}, **tables})))[-1]


def cycles(count, depth, period_s=120):
    """Falls of 10 s to a nadir held for 10 s, and a rise of 10 s: 20 s times the depth in area."""
    return np.tile(np.interp(np.arange(period_s), [60, 70, 80, 90], [96, 96 - depth, 96 - depth, 96]), count)


def test_oximetry_figures_match_arithmetic():
    final = final_of(np.concatenate([cycles(15, 3.5), cycles(15, 10)]))
    assert (final["odi3"], final["odi4"], final["spo2_nadir"]) == (30, 15, 86)
    assert final["t90"] == pytest.approx(100 * 15 * 17 / 3600, abs=0.01)
    assert final["hypoxic_burden"] == pytest.approx(15 * 20 * (3.5 + 10) / 60, abs=0.1)
    assert final["counts"] == {"apnea": None, "hypopnea": None, "desaturation": 30}


@pytest.mark.parametrize(("depth", "mcgill"), [(2, 1), (5, 1), (8, 2), (13, 3), (18, 4)])
def test_mcgill_score(depth, mcgill):
    final = final_of(cycles(181, depth), profile="child")
    assert final["mcgill"] == mcgill
    assert final_of(cycles(170, depth), profile="child")["mcgill"] is None
    assert "children" in final["caveat"]


@pytest.mark.parametrize("kept", [2, 4])
def test_scattered_losses_leave_the_rate_alone(kept):
    spo2 = cycles(30, 8)
    assert final_of(np.where(np.arange(3600) % kept, 0, spo2))["odi3"] == 30


def test_a_frozen_oximeter_does_not_dilute_the_night():
    spo2 = np.concatenate([cycles(15, 8), np.full(5400, 96)])
    pulse = np.concatenate([60 + np.arange(1800) % 5, np.full(5400, 60)])
    channels = {"spo2": (1.0, spo2.astype(np.float32)), "pulse": (1.0, pulse.astype(np.float32))}
    records = list(score(ArrayRecording("bed", 1e9, channels)))
    assert list(score(ArrayRecording("bed", 1e9, channels), chunk_s=7)) == records
    assert records[-1]["odi3"] == pytest.approx(30, abs=0.6)
    assert records[-1]["valid_hours"] == pytest.approx(0.5, abs=0.03)
    assert records[-1]["quality"]["spo2"] == 0.25


def test_steady_spo2_with_a_living_pulse_is_valid():
    channels = {
        "spo2": (1.0, np.full(7200, 97, np.float32)),
        "pulse": (1.0, np.float32(60 + np.arange(7200) % 5)),
    }
    final = list(score(ArrayRecording("bed", 1e9, channels)))[-1]
    assert (final["odi3"], final["valid_hours"], final["severity"]) == (0, 2, "normal")


def test_a_stray_reading_is_neither_an_event_nor_the_nadir():
    spo2 = np.tile([97, *[96] * 59, 92, *[96] * 59], 30)
    spo2[1000:1041] = [0] * 40 + [45]
    final = final_of(spo2)
    assert (final["odi3"], final["spo2_nadir"]) == (0, 96)


@pytest.mark.parametrize(
    "spo2",
    [
        np.zeros(3600),
        np.full(300, 96),
        np.full(14400, 97),
        np.where(np.arange(14400) % 10, 0, cycles(120, 8)),
    ],
    ids=["all lost", "five minutes", "frozen", "one reading in ten"],
)
def test_too_little_signal_gives_null_not_zero(spo2):
    final = final_of(spo2)
    unknown = (
        "ahi",
        "ahi_low",
        "ahi_source",
        "severity",
        "hourly_rate",
        "odi3",
        "odi4",
        "t90",
        "hypoxic_burden",
    )
    assert [final[key] for key in unknown] == [None] * len(unknown)
    assert final["ahi_note"].startswith("No AHI.")


def test_readings_a_minute_apart_say_why_they_give_no_index():
    spo2 = np.where(np.arange(7200) % 60, 0, cycles(60, 8))
    assert "too far apart" in final_of(spo2)["ahi_note"]
