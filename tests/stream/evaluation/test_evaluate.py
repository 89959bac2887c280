"""The accuracy that the docs claim, through the command, on people whom the models never saw."""

import json
import shutil

import numpy as np
import pytest

from replay.base import DEFAULT_OPTIONS
from replay.collection import list_nights
from replay.edf.writer import write_edf
from replay.simulator.sensors import simulate
from stream.core.models import SHIPPED, ModelSet
from stream.core.severity import THRESHOLDS
from stream.engine.config import Config
from stream.evaluation.agreement import agreement
from stream.evaluation.display import as_text
from stream.evaluation.night import evaluate_night


@pytest.fixture(scope="module")
def evaluate(cli, tmp_path_factory):
    def run(folder, *options):
        path = tmp_path_factory.mktemp("evaluate") / "figures.json"
        done = cli("evaluate", folder, "--json", path, *options, timeout=800)
        assert done.returncode == 0, done.stderr
        return json.loads(path.read_text()), done

    return run


@pytest.fixture(scope="module")
def figures(evaluate, nights):
    return evaluate(nights, "--imitate-pulse")[0]


def test_every_night_is_scored_by_models_that_never_saw_the_person(figures):
    nights = [night for collection in figures["collections"].values() for night in collection["nights"]]
    assert len(nights) == 144
    assert not [night["night"] for night in nights if night["trained_on_by"]]


def test_polygraphy(figures):
    found = figures["collections"]["polygraphy"]
    assert found["epochs"]["polygraphy"]["accuracy"] >= 0.94
    assert found["index"]["polygraphy"]["mean_error"] < 8
    nights = {night["night"]: night for night in found["nights"]}
    assert all(
        nights[name]["counts"]["apnea"] > nights[name]["counts"]["hypopnea"] for name in ("a03r", "a04r")
    )
    assert all(nights[name]["estimates"]["headline"] < 5 for name in ("b01r", "c01r", "c02r"))


def test_spo2_and_fused_epochs(figures):
    epochs = figures["collections"]["hugcdn"]["epochs"]
    assert epochs["spo2"]["nights"] == epochs["fused"]["nights"] == 59
    assert epochs["spo2"]["kappa"] >= 0.58
    assert epochs["fused"]["kappa"] >= 0.62
    assert epochs["fused"]["kappa"] > epochs["spo2"]["kappa"]


def test_the_pulse_helps(figures):
    epochs = figures["collections"]["hugcdn"]["epochs"]
    assert epochs["oximeter"]["nights"] == 59
    assert epochs["oximeter"]["kappa"] >= epochs["spo2"]["kappa"] + 0.02


def test_references_are_per_recording_hour(figures):
    nights = figures["collections"]["ucddb"]["nights"]
    assert [night["source_ahi"] for night in nights] == [15, 55]
    assert [night["reference"] for night in nights] == pytest.approx([11.7, 47.2], abs=0.1)


@pytest.mark.parametrize("method", ["spo2", "oximeter"])
def test_the_oximeter_at_a_clinic_left_out(figures, method):
    for name, nights in [("ucddb", 2), ("polygraphy", 6)]:
        found = figures["clinic_left_out"]["collections"][name]["index"].get(method)
        if (name, method) != ("polygraphy", "oximeter"):  # These files have no pulse.
            assert found["nights"] == nights
            assert abs(found["bias"]) <= 0.15 * np.mean([reference for reference, _ in found["pairs"]])
            assert found["covered"] >= 0.85


@pytest.mark.parametrize("method", ["spo2", "oximeter", "fused"])
def test_the_oximeter_on_controls_and_patients(figures, method):
    found = figures["collections"]["hugcdn"]
    controls = [night["estimates"][method] for night in found["nights"] if night["night"].startswith("C")]
    assert np.mean(np.less(controls, 5)) >= 0.85
    # 4.5 is the aim for a headline. `oximeter` misses it, which is one reason why it does not lead.
    assert found["index"][method]["mean_error"] <= (4.75 if method == "oximeter" else 4.5)
    assert found["index"][method]["thresholds"]["15"]["specificity"] == 1
    assert found["index"][method]["covered"] >= 0.85


def test_a_noisy_oximeter_on_a_healthy_sleeper(figures):
    for judged in (figures, figures["clinic_left_out"]):
        (night,) = (
            night for night in judged["collections"]["polygraphy"]["nights"] if night["night"] == "c02r"
        )
        assert night["estimates"]["spo2"] < 8


def test_a_clinic_is_scored_only_by_models_that_saw_nobody_from_it(figures):
    found = figures["clinic_left_out"]["collections"]
    assert found.keys() == {"hugcdn", "apnea-ecg", "polygraphy", "ucddb", "ucddb-rr"}
    # Without hugcdn too few nights with SpO2 remain, and dips alone are not the headline that users get.
    assert found["hugcdn"]["index"].keys() == {"ecg", "odi3", "odi3 fit"}
    assert "inception" not in found["ucddb"]["index"]


def test_inception_is_closer_than_a_line_through_odi3(figures):
    index = figures["collections"]["hugcdn"]["index"]
    assert index["inception"]["mean_error"] < index["odi3 fit"]["mean_error"]


def test_beats_alone(figures):
    found = figures["collections"]["apnea-ecg"]
    assert found["epochs"]["ecg"]["accuracy"] >= 0.85
    assert found["index"]["ecg"]["icc"] >= 0.85


def test_qrs(figures):
    beats = figures["collections"]["qrs"]["beats"]
    assert beats["clean"]["f1"] >= 0.993
    assert beats["noise"]["f1"] >= 0.94


def test_the_interval_covers_in_every_collection_and_among_the_ill(figures):
    rows = [
        found["interval"] for name, found in figures["collections"].items() if name not in ("full", "qrs")
    ]
    rows += [*figures["interval"].values(), figures["interval_from_moderate"]]
    rows += [
        figures["clinic_left_out"]["interval"]["end"],
        figures["clinic_left_out"]["interval_from_moderate"],
    ]
    assert all(row["covered"] >= 0.85 for row in rows)
    assert figures["interval"]["end"]["mean_width"] < 50


def test_a_night_in_the_training_set_is_named_and_not_counted(evaluate, nights):
    found, done = evaluate(nights / "ucddb", "--no-folds")
    collection = found["collections"]["ucddb"]
    assert all("spo2" in night["trained_on_by"] for night in collection["nights"])
    assert "spo2" not in collection["epochs"]
    assert "in a model's training set" in done.stdout


def test_without_the_fold_weights_the_training_nights_are_named(nights, tmp_path):
    """An installed package has no folds."""
    weights = shutil.copytree(SHIPPED, tmp_path / "weights", ignore=shutil.ignore_patterns("folds"))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Config, "model_set", lambda _: ModelSet([weights]))
        results = [evaluate_night(entry, {}, DEFAULT_OPTIONS) for entry in list_nights(nights / "ucddb")]
    found = agreement(results, THRESHOLDS["adult"])
    assert found["collections"]["ucddb"]["index"].keys() == {"odi3"}
    assert not found["clinic_left_out"]["collections"]
    rows = [line for line in as_text(found).splitlines() if "ucddb02" in line]
    assert len(rows) == 2 and all("oximeter, spo2" in row for row in rows)
    assert "takes the fold weights" in as_text(found)


def test_a_training_night_copied_elsewhere_is_still_known(evaluate, nights, tmp_path):
    for path in nights.glob("hugcdn/D3.*"):
        (tmp_path / path.name).write_bytes(path.read_bytes())
    (night,) = evaluate(tmp_path, "--no-folds")[0]["collections"][tmp_path.name]["nights"]
    assert "spo2" in night["trained_on_by"]


def test_a_users_own_folder(evaluate, tmp_path):
    for seed in range(5):
        night = simulate(f"n{seed}", seed, 1200, rate_per_h=10 * seed, roles=("spo2", "flow"))
        write_edf(night, tmp_path / f"n{seed}.edf")
        rows = [f"{event.onset},{event.duration},{event.kind},{event.cause}" for event in night.events]
        (tmp_path / f"n{seed}.events.csv").write_text("\n".join(["onset,duration,kind,cause", *rows]))
    (tmp_path / "n4.edf").write_bytes((tmp_path / "n4.edf").read_bytes()[:-1001])
    (tmp_path / "broken.edf").write_bytes(b"0       ")
    found, done = evaluate(tmp_path, "--plot", tmp_path / "plot.png")
    assert found["collections"][tmp_path.name]["index"]["polygraphy"]["nights"] == 5
    assert found["clinic_left_out"]["collections"] == found["collections"]
    assert "sensitivity at 15" in done.stdout
    assert "5 of these are simulated" in done.stdout
    assert "broken.edf" in done.stderr and "n4.edf" in done.stderr
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")
