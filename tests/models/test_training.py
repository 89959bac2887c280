import shutil
import struct
import sys
from dataclasses import replace

import edfio
import numpy as np
import pytest
import torch
from click.testing import CliRunner

from models import devices, ecg, fused, oximeter, spo2
from models.epoch_network import EVENT, HYPOPNEA, MINUTE
from models.epoch_training import RATE, targets
from models.export import export, provenance
from models.fused import with_both_signals
from models.nights import LabelledNight, load_nights
from models.recipe import FOLDS, Run, Split, assign_folds
from models.train import command
from replay.edf.writer import write_edf
from replay.simulator.sensors import simulate
from stream import Config, score
from stream.core.models import SHIPPED, ModelSet, read_card
from stream.evaluation.folds import held_out_models, trained_on

DURATION_S = 1200
EPOCH_MODELS = ("spo2", "oximeter", "ecg", "fused")


def csv_events(path, events):
    rows = "".join(f"{e.onset},{e.duration},{e.kind}\n" for e in events)
    path.with_suffix(".events.csv").write_text("onset,duration,kind\n" + rows)


def csv_epochs(path, events):
    marked = {(e.onset + e.duration / 2) // 30 for e in events}
    rows = "".join(f"{30 * i},30,{int(i in marked)}\n" for i in range(DURATION_S // 30))
    path.with_suffix(".epochs.csv").write_text("onset,duration,apneic\n" + rows)


def nsrr(path, events):
    scored = "".join(
        f"<ScoredEvent><EventConcept>{e.kind}</EventConcept><Start>{e.onset}</Start>"
        f"<Duration>{e.duration}</Duration></ScoredEvent>"
        for e in events
    )
    path.with_suffix(".xml").write_text(
        f"<PSGAnnotation><ScoredEvents>{scored}</ScoredEvents></PSGAnnotation>"
    )


def annotations(path, events):
    notes = [edfio.EdfAnnotation(e.onset, e.duration, e.kind) for e in events]
    edfio.Edf([], annotations=notes).write(path.with_name(f"{path.stem}-annotations.edf"))


def ucddb(path, events):
    start = edfio.read_edf(path).starttime
    lines = []
    for event in events:
        at = (start.hour * 3600 + start.minute * 60 + start.second + round(event.onset)) % 86400
        kind = "APNEA-O" if event.kind == "apnea" else "HYP-O"
        lines.append(f"{at // 3600:02}:{at // 60 % 60:02}:{at % 60:02}  {kind}  {round(event.duration)}\n")
    path.with_name(f"{path.stem}_respevt.txt").write_text("".join(lines))


def wfdb(path, events):
    skip, apneic, normal = 59, 8, 1
    marked = {(e.onset + e.duration / 2) // 60 for e in events}
    marks = [struct.pack("<H", (apneic if i in marked else normal) << 10) for i in range(DURATION_S // 60)]
    path.with_suffix(".apn").write_bytes(struct.pack("<3H", skip << 10, 0, 6000).join(marks) + b"\0\0")


FORMATS = [csv_events, csv_epochs, nsrr, annotations, ucddb, wfdb]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Two simulated nights for each format of labels."""
    folder = tmp_path_factory.mktemp("own")
    for i, write_labels in enumerate(FORMATS * 2):
        night = simulate(f"n{i:02}", i, DURATION_S, 10 + 4 * i, roles=("spo2", "rr"))
        write_edf(night, folder / f"{night.name}.edf")
        write_labels(folder / f"{night.name}.edf", night.events)
    return folder


def train(*arguments):
    return CliRunner().invoke(command, list(map(str, arguments)), catch_exceptions=False)


@pytest.fixture(scope="module")
def trained(folder, tmp_path_factory):
    out = tmp_path_factory.mktemp("trained")
    names = [f"--model={name}" for name in (*EPOCH_MODELS, "interval")]
    with pytest.MonkeyPatch.context() as patch:
        for recipe in (
            ecg,
            fused,
            oximeter,
        ):  # Tracing takes most of the time, and `spo2` shows an average of two.
            patch.setattr(recipe, "PLAN", replace(recipe.PLAN, members=1))
        assert train(folder, "--out", out, "--folds", 2, "--effort", 0.004, *names).exit_code == 0
    return out


def test_every_format_of_labels_is_loaded(folder):
    nights = load_nights(folder)
    assert [night.label_s for night in nights] == [30, 30, 30, 30, 30, 60] * 2
    for i, night in enumerate(nights):
        events = simulate(night.name, i, DURATION_S, 10 + 4 * i, roles=("spo2",)).events
        assert night.labels[:, 2].sum() == pytest.approx(len(events), abs=3 if night.label_s == 60 else 0)
        assert len(night.spo2) == night.duration_s == DURATION_S
        assert len(night.beats) > 900


def test_a_config_setting_loads_what_was_trained(folder, trained):
    config = Config({"models": {"folder": str(trained)}})
    records = list(score(simulate(duration_s=900, roles=("spo2", "pulse", "rr")), config))
    final = [record for record in records if record["type"] == "index"][-1]
    for name in EPOCH_MODELS:
        card = read_card(trained / f"{name}.json")
        assert final["models"][name] == card.version != read_card(SHIPPED / f"{name}.json").version
        assert len(card.subjects) == 12
        assert "stand-in" in card.calibration["basis"]
        assert any("simulated" in limit for limit in card.limits)
        assert card.figures["on_unseen_people"][folder.name]["nights"] == 12
    assert final["ahi_low"] <= final["ahi"] <= final["ahi_high"]
    assert final["models_note"].endswith("may be far off: spo2, oximeter, ecg, fused.")
    assert "models_note" not in list(score(simulate(duration_s=60, roles=("spo2", "rr"))))[-1]


def test_each_person_has_a_fold_that_never_saw_them(trained):
    for i in range(12):
        assert not trained_on(held_out_models(f"n{i:02}", models=ModelSet([trained])), f"n{i:02}")


def test_the_seed_decides_the_weights(folder, tmp_path):
    nights = load_nights(folder)[:3]
    for name, seed in [("a", 1), ("b", 1), ("c", 2)]:
        spo2.train(Run(nights, tmp_path / name, seed, folds=0, effort=0.004))
    a, b, c = ((tmp_path / name / "spo2.onnx").read_bytes() for name in "abc")
    assert a == b != c
    assert read_card(tmp_path / "a" / "spo2.json").calibration["interval"] is None


def test_training_learns_and_without_typed_events_gives_no_split(folder, tmp_path):
    nights = [replace(night, events=None) for night in load_nights(folder)]
    spo2.train(Run(nights, tmp_path, folds=0, effort=60 / spo2.PLAN.steps))
    unseen = simulate(seed=99, duration_s=3600, rate_per_h=30, roles=("spo2",))
    records = [record for record in score(unseen, models=ModelSet([tmp_path])) if record["type"] == "epoch"]
    marked = {(event.onset + event.duration / 2) // 30 * 30 for event in unseen.events}
    assert np.mean([(r["p_apneic"] >= 0.5) == (r["onset"] in marked) for r in records]) > 0.85
    assert {(record["p_apnea"], record["p_hypopnea"]) for record in records} == {(None, None)}


def test_unusable_folders_get_one_message(tmp_path):
    night = simulate("a", 0, 600, roles=("spo2",))
    write_edf(night, tmp_path / "a.edf")
    result = train(tmp_path, "--out", tmp_path / "out", "--model", "spo2")
    assert (result.exit_code, "no recording has apnea labels" in result.stderr) == (2, True)
    csv_events(tmp_path / "a.edf", night.events)
    result = train(tmp_path, "--out", tmp_path / "out", "--model", "ecg")
    assert (result.exit_code, "no labelled night has an ECG" in result.stderr) == (2, True)
    result = train(tmp_path, "--out", tmp_path / "a.edf" / "out")
    assert (result.exit_code, "cannot write" in result.stderr) == (2, True)


def test_one_short_night_trains_whatever_it_has_signals_for(tmp_path, caplog):
    night = simulate("a", 0, 400, 40, roles=("rr",))
    write_edf(night, tmp_path / "a.edf")
    csv_events(tmp_path / "a.edf", night.events)
    assert train(tmp_path, "--out", tmp_path / "out", "--effort", 0.001, "--folds", 1).exit_code == 0
    assert sorted(path.name for path in (tmp_path / "out").glob("*.*")) == ["ecg.json", "ecg.onnx"]
    assert "not validated" in caplog.text


def test_a_plain_install_is_told_what_training_needs(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "onnx", None)
    result = train(tmp_path, "--out", tmp_path / "out")
    assert (result.exit_code, "needs onnx" in result.stderr) == (2, True)


def labelled(name, subject, apneic, label_s=60, **fields):
    labels = np.array([(i * label_s, label_s, label) for i, label in enumerate(apneic)], float)
    return LabelledNight("c", name, subject, len(apneic) * label_s, labels, **fields)


def test_a_graph_that_differs_from_the_network_is_not_written(tmp_path):
    class BakesInTheBatch(torch.nn.Module):
        def forward(self, x):
            return x * len(x.tolist())

    split = Split(None, tmp_path, [labelled("a", "a", [0])], [], 0)
    shapes = {"inputs": {"x": [None, 1]}, "outputs": {"y": [None, 1]}}
    with pytest.raises(AssertionError):
        export(BakesInTheBatch(), {"x": np.ones((2, 1), "f4")}, split, name="m", features="f", **shapes)
    assert not list(tmp_path.iterdir())


def test_folds_keep_people_together_and_share_out_severity(tmp_path):
    nights = [labelled(f"{i}{n}", f"s{i}", [1] * i + [0] * (20 - i)) for i in range(20) for n in "ab"]
    folds = assign_folds(nights, 5)
    assert assign_folds(nights[::-1], 5) == folds
    assert [sum(i for i in range(20) if folds[f"s{i}"] == fold) for fold in range(5)] == [38] * 5
    for split in Run(nights, tmp_path).splits("m", nights, "labels"):
        assert not {night.subject for night in split.train} & {night.subject for night in split.held_out}


@pytest.mark.parametrize(("subjects", "folds"), [("aaa", [None]), ("aab", [0, 1, None])])
def test_no_fold_is_trained_that_holds_nobody_out(tmp_path, subjects, folds):
    nights = [labelled(str(i), subject, [0, 1]) for i, subject in enumerate(subjects)]
    assert [split.fold for split in Run(nights, tmp_path).splits("m", nights, "labels")] == folds


@pytest.mark.parametrize(("people", "folds", "validated"), [(20, 2, True), (19, 5, False), (20, 0, False)])
def test_a_model_is_validated_by_folds_of_enough_people(tmp_path, people, folds, validated):
    nights = [labelled(str(i), str(i % people), [0, 1]) for i in range(30)]
    splits = Run(nights, tmp_path, folds=folds).splits("m", nights, "labels")
    assert {split.validated for split in splits} == {validated}


def test_a_clinic_is_left_out_whole_wherever_enough_people_remain(tmp_path):
    def nights(collection, people):
        return [replace(labelled(str(i), f"s{i}", [0, 1]), collection=collection) for i in people]

    everyone = nights("big", range(30)) + nights("small", range(30, 35)) + nights("small-rr", range(34, 40))
    (split,) = (split for split in Run(everyone, tmp_path).splits("m", everyone, "", True) if split.clinic)
    assert split.folder == tmp_path / "folds" / "without-small"
    assert (split.train, split.held_out) == (everyone[:30], everyone[30:])


def test_networks_can_be_kept_and_calibrated_again(folder, trained, tmp_path):
    out = shutil.copytree(trained, tmp_path / "out")
    doubled = [replace(night, ahi=20 + 8 * i) for i, night in enumerate(load_nights(folder))]
    spo2.train(Run(doubled, out, seed=5, folds=2, effort=0.004, keep_networks=True))
    before, after = (read_card(place / "spo2.json") for place in (trained, out))
    assert after.version == before.version
    assert after.calibration["slope"] > before.calibration["slope"]


def test_retraining_leaves_no_earlier_fold_to_be_scored_for_the_new_model(folder, trained, tmp_path):
    out = shutil.copytree(trained, tmp_path / "out")
    spo2.train(Run(load_nights(folder)[:3], out, folds=0, effort=0.004))
    assert trained_on(held_out_models("n00", models=ModelSet([out])), "n00") == ["spo2"]


def test_a_users_folder_is_not_credited_to_a_public_database():
    def credits(name):
        night = replace(labelled(name, name, [0]), collection="polygraphy")
        return provenance(Split(None, SHIPPED, [night], [], 0))["credits"]

    assert credits("monday") == ["polygraphy: the user's own data."]
    assert "Penzel" in credits("a01r")[0]


def test_minute_labels_and_event_marks_are_different_targets():
    minutes = targets(labelled("a", "a", [1, 0], ahi=15))[2:]
    assert minutes[:, MINUTE].tolist() == [1, 1, 0, 0]
    assert minutes[:, RATE].mean() * 120 == 15
    assert np.isnan(minutes[:, EVENT]).all()
    marks = targets(labelled("a", "a", [0, 1, 0, 0, 0, 0], 30, events=np.array([[40, 25, 1.0]])))[2:]
    assert marks[:, EVENT].tolist() == [0, 1, 0, 0, 0, 0]
    assert marks[:, MINUTE].tolist() == [1, 1, 1, 1, 0, 0]
    assert np.flatnonzero(np.isfinite(marks[:, HYPOPNEA])).tolist() == [1]


def test_signals_are_joined_only_when_they_are_of_one_night():
    oximeter = labelled("a", "s", [1, 0, 1], ahi=20, spo2=np.ones(180))
    beats = np.ones((3, 3))
    assert with_both_signals([oximeter, labelled("b", "s", [1, 0, 1], ahi=20, beats=beats)])[0].beats is beats
    assert not with_both_signals([oximeter, labelled("b", "s", [0, 1, 1], ahi=20, beats=beats)])
    assert not with_both_signals([oximeter, labelled("b", "t", [1, 0, 1], ahi=20, beats=beats)])


@pytest.mark.parametrize("name", EPOCH_MODELS)
def test_shipped_folds_hold_everyone_out_exactly_once(name):
    card = read_card(SHIPPED / f"{name}.json")
    assert card.credits and card.limits and card.figures["on_unseen_people"]
    folds = [read_card(SHIPPED / "folds" / str(fold) / f"{name}.json").subjects for fold in range(FOLDS)]
    assert {sum(subject not in fold for fold in folds) for subject in card.subjects} == {1}


def test_the_shipped_weights_stay_under_10_mb():
    assert sum(path.stat().st_size for path in SHIPPED.iterdir() if path.is_file()) < 10_000_000


def test_devices_are_compared_with_the_night_as_recorded(folder):
    names = [devices.AS_RECORDED, "a reading every 4 s", "baseline 6% lower", "2% of beats missed"]
    results = devices.measure(load_nights(folder)[6:8], ModelSet(), names)
    assert results[devices.AS_RECORDED, "spo2"].change_per_h == 0
    assert results["baseline 6% lower", "spo2"].change_per_h < 0.2
    assert 0 < results["a reading every 4 s", "spo2"].change_per_h < 5
    assert 0 < results["2% of beats missed", "ecg"].change_per_h < 5
    assert ("2% of beats missed", "spo2") not in results
