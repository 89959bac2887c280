import shutil
from functools import cache

import msgspec
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from replay.errors import InputError
from replay.recording import ArrayRecording
from replay.simulator.sensors import simulate
from stream import Engine, score
from stream.core import snapshot
from stream.core.frame import Frame
from stream.core.models import SHIPPED, ModelSet, read_card
from stream.engine.scoring import outputs_of
from stream.evaluation.pulse import imitated_pulse
from stream.operators.base import Context
from stream.operators.inference.epoch_inputs import CONTEXT_S, LOOK_AHEAD_BLOCKS, READERS
from stream.operators.inference.epochs import (
    NO_SIGNAL,
    P_APNEIC,
    EcgEpochs,
    FusedEpochs,
    OximeterEpochs,
    Spo2Epochs,
)

OPERATORS = [Spo2Epochs, OximeterEpochs, EcgEpochs, FusedEpochs]
DURATION_S = 1345


@cache
def night(rate_per_h=40):
    """Cleaned SpO2 and beats of a simulated night."""
    recording = simulate("bed", 1, DURATION_S, rate_per_h, roles=("spo2", "rr"))
    frames = [output.frame for output in outputs_of(recording, Engine(models=ModelSet(())))]
    spo2 = np.concatenate([frame.signals["spo2_clean"] for frame in frames])
    return spo2, np.concatenate([frame.beats for frame in frames])


def pulse_of(beats):
    return imitated_pulse(beats[:, 0], beats[:, 1], DURATION_S, np.random.default_rng(0))


def play(kind, spo2, beats, frame_s=10**6, start=0, restart=False, shed=(), context=None):
    """Everything that an operator says: records, evidence and notes."""
    operator, said = kind(None, context), ([], [], [])
    pulse = pulse_of(beats)
    edges = [*range(start, len(spo2), frame_s), len(spo2), len(spo2)]
    for first, end in zip(edges, edges[1:], strict=False):  # noqa: RUF007
        frame = Frame(first, end, {"spo2_clean": spo2[first:end], "pulse_clean": pulse[first:end]})
        frame.beats = beats[(beats[:, 2] > first) & (beats[:, 2] <= end)]
        frame.final, frame.shed = first == end, first in shed
        operator.run(frame)
        for kept, new in zip(said, (frame.records, frame.evidence, frame.notes), strict=True):
            kept += new
        if restart:
            saved, operator = snapshot.dump(operator.state), kind()
            operator.state = snapshot.load(saved, type(operator.state))
            assert len(saved) < 8000
    return said


def epochs(records):
    return [record for record in records if record["type"] == "epoch"]


def gappy():
    spo2, beats = night()
    spo2 = spo2.copy()
    spo2[300:400] = np.nan
    return spo2, beats[(beats[:, 0] < 700) | (beats[:, 0] > 800)]


@pytest.mark.parametrize("kind", OPERATORS)
def test_frame_length_and_restarts_change_nothing(kind):
    whole = play(kind, *gappy())
    assert play(kind, *gappy(), frame_s=1) == whole
    assert play(kind, *gappy(), frame_s=37, restart=True) == whole


@pytest.mark.parametrize("name", READERS)
def test_outputs_are_bit_identical_for_any_batch_and_length(name):
    model = ModelSet().get(name, READERS[name].features)
    signal = (
        np.random.default_rng(0).normal(size=(19, CONTEXT_S + 30 * 21, READERS[name].columns)).astype("f4")
    )
    blank = np.zeros((19, model.card.inputs["memory"][1]), "f4")
    whole = model.run({"signal": signal, "memory": blank})["scores"]
    for batch, steps in [(1, 1), (1, 21), (2, 4), (19, 1)]:
        memory, parts = blank[:batch], []
        for first in range(0, 21, steps):
            part = signal[:batch, 30 * first : CONTEXT_S + 30 * (first + steps)]
            outputs = model.run({"signal": part, "memory": memory})
            memory = outputs["next_memory"]
            parts.append(outputs["scores"])
        assert np.array_equal(np.concatenate(parts, 1), whole[:batch])


@pytest.mark.parametrize("kind", OPERATORS)
def test_live_scoring_matches_the_inputs_of_training(kind):
    reader = READERS[kind.model_name]
    model = ModelSet().get(kind.model_name, kind.features)
    blank = np.zeros((1, model.card.inputs["memory"][1]), "f4")
    rows = reader.night(DURATION_S, *night(), pulse_of(night()[1]))
    scores = model.run({"signal": rows[None], "memory": blank})["scores"]
    wanted = [round(p, 4) for p in scores[0, LOOK_AHEAD_BLOCKS:, P_APNEIC].tolist()]
    assert [record["p_apneic"] for record in epochs(play(kind, *night(), frame_s=7)[0])] == wanted


@pytest.mark.parametrize(
    ("kind", "delay_s"), [(OximeterEpochs, 55), (Spo2Epochs, 56), (EcgEpochs, 57), (FusedEpochs, 59)]
)
def test_every_whole_epoch_is_decided_within_a_minute(kind, delay_s):
    found = [(r["onset"], r["duration"], r["decided_at"]) for r in epochs(play(kind, *night())[0])]
    assert found == [(at, 30, min(at + 30 + delay_s, DURATION_S)) for at in range(0, DURATION_S - 29, 30)]


@settings(max_examples=15)
@given(st.sampled_from(OPERATORS), st.integers(1, DURATION_S))
def test_cutting_the_night_changes_nothing_decided_before(kind, cut_s):
    spo2, beats = night()
    whole, cut = play(kind, spo2, beats)[0], play(kind, spo2[:cut_s], beats)[0]
    assert [r for r in cut if r["decided_at"] < cut_s] == [r for r in whole if r["decided_at"] < cut_s]
    assert len(epochs(cut)) == cut_s // 30


@settings(max_examples=15)
@given(st.sampled_from(OPERATORS), st.integers(0, DURATION_S - 1), st.integers(1, 200))
def test_a_sensor_may_join_at_any_second(kind, start, frame_s):
    said = play(kind, *night(), start=start)
    assert play(kind, *night(), start=start, frame_s=frame_s) == said
    onsets = {record["onset"] for record in epochs(said[0])}
    assert onsets >= set(range(start + -start % 30, DURATION_S - 29, 30))
    assert all(onset + 30 > start for onset in onsets)


@pytest.mark.parametrize(
    ("kind", "lost"),
    [
        (Spo2Epochs, [300, 330, 360]),
        (EcgEpochs, [690, 720, 750, 780]),
        (OximeterEpochs, [300, 330, 360, 720, 750, 780]),
        (FusedEpochs, [300, 330, 360, 690, 720, 750, 780]),
    ],
)
def test_an_epoch_without_signal_is_unknown_and_gives_no_evidence(kind, lost):
    records, evidence, _ = play(kind, *gappy())
    unknown = [record for record in epochs(records) if record["p_apneic"] is None]
    assert [(record["onset"], record["reason"]) for record in unknown] == [(at, NO_SIGNAL) for at in lost]
    assert [row.onset for row in evidence] == [at for at in range(0, DURATION_S - 29, 30) if at not in lost]


def test_evidence_counts_only_the_valid_seconds():
    seconds = {row.onset: row.seconds for row in play(Spo2Epochs, *gappy())[1]}
    assert (seconds[270], seconds[390], seconds[420]) == (30, 20, 30)


def test_apnea_and_hypopnea_add_up():
    for record in play(Spo2Epochs, *night())[0]:
        assert record["p_apnea"] + record["p_hypopnea"] == pytest.approx(record["p_apneic"])
        assert min(record["p_apnea"], record["p_hypopnea"]) >= 0


@pytest.mark.parametrize("kind", OPERATORS)
def test_events_raise_the_index(kind):
    def per_h(rate):
        evidence = play(kind, *night(rate))[1]
        return 3600 * sum(row.events for row in evidence) / sum(row.seconds for row in evidence)

    assert per_h(0) < 5
    assert per_h(40) > 15


def test_shedding_leaves_a_gap_and_scoring_resumes():
    records = epochs(play(Spo2Epochs, *night(), frame_s=100, shed=(400, 500))[0])
    assert [r["onset"] for r in records] == [*range(0, 301, 30), *range(600, DURATION_S - 29, 30)]
    assert all(record["p_apneic"] is not None for record in records)


@pytest.mark.parametrize("profile", ["adult", "child"])
def test_ecg_night_gives_four_chances_every_ten_minutes_and_at_the_end(profile):
    records, evidence, _ = play(EcgEpochs, *night(), context=Context(profile))
    windows = [record for record in records if record["type"] == "window"]
    spans = [(w["model"], w["onset"], w["duration"], w["decided_at"]) for w in windows]
    assert spans == [
        ("ecg_night", 0, 600, 657),
        ("ecg_night", 600, 600, 1257),
        ("ecg_night", 1200, 120, 1345),
    ]
    for window in windows:
        assert list(window["p_severity"]) == ["normal", "mild", "moderate", "severe"]
        assert sum(window["p_severity"].values()) == pytest.approx(1, abs=1e-3)
    hours = sum(row.seconds for row in evidence) / 3600
    assert windows[-1]["ahi"] == pytest.approx(sum(row.events for row in evidence) / hours, abs=0.06)


def test_a_paced_heart_leaves_the_night_to_the_oximeter():
    times = np.arange(1, DURATION_S, 0.85)
    signals = {"spo2": (1, night()[0]), "rr": (times, np.full(len(times), 850))}
    records = list(score(ArrayRecording("bed", 0, signals)))
    final = [record for record in records if record["type"] == "index"][-1]
    assert final["ahi_source"] == "spo2"
    assert final["estimates"].get("ecg") is None
    assert "pacemaker" in final["ecg_withheld"]
    for record in records:
        if record.get("model") in ("ecg", "fused", "ecg_night") and record["decided_at"] > 200:
            assert record.get("p_apneic") is record.get("p_severity") is None
            assert record["reason"] == final["ecg_withheld"]


def test_a_night_saved_under_other_weights_goes_on():
    operator = Spo2Epochs()
    operator.state.memory = np.ones((1, 7), "f4")
    operator.run(frame := Frame.of(spo2_clean=night()[0]))
    assert frame.records == play(Spo2Epochs, *night())[0][: len(frame.records)] != []


@pytest.mark.parametrize(
    ("source", "changes", "message"),
    [
        ("spo2", {"features": "spo2-rows-0"}, "spo2-rows-0"),
        ("spo2", {"inputs": {"signal": [None, None, 4]}}, "its card says"),
        ("ecg", {"features": READERS["spo2"].features}, "cannot take"),
        ("spo2", {"outputs": {"scores": [None, None, 3]}}, "cannot give"),
        ("spo2", {"calibration": {}}, "calibration is unusable"),
    ],
)
def test_a_model_that_does_not_match_is_refused(tmp_path, source, changes, message):
    shutil.copy(SHIPPED / f"{source}.onnx", tmp_path / "spo2.onnx")
    card = msgspec.structs.replace(read_card(SHIPPED / f"{source}.json"), **changes)
    (tmp_path / "spo2.json").write_bytes(msgspec.json.encode(card))
    with pytest.raises(InputError, match=message):
        Spo2Epochs(context=Context(models=ModelSet([tmp_path])))
