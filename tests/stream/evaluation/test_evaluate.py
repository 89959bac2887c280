"""The accuracy that the docs claim, through the command, on people whom the models never saw."""

import json

import pytest

from replay.edf.writer import write_edf
from replay.simulator.sensors import simulate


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
    return evaluate(nights)[0]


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


def test_the_interval_covers_and_narrows(figures):
    assert 0.85 <= figures["interval"]["end"]["covered"] <= 0.95
    widths = [figures["interval"][when]["mean_width"] for when in ("1 h", "2 h", "4 h", "end")]
    assert widths == sorted(widths, reverse=True)


def test_a_night_in_the_training_set_is_named_and_not_counted(evaluate, nights):
    found, done = evaluate(nights / "ucddb", "--no-folds")
    collection = found["collections"]["ucddb"]
    assert all("spo2" in night["trained_on_by"] for night in collection["nights"])
    assert "spo2" not in collection["epochs"]
    assert "in a model's training set" in done.stdout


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
    (tmp_path / "broken.edf").write_bytes(b"0       ")
    found, done = evaluate(tmp_path, "--plot", tmp_path / "plot.png")
    assert found["collections"][tmp_path.name]["index"]["polygraphy"]["nights"] == 5
    assert "5 of these are simulated" in done.stdout
    assert "broken.edf" in done.stderr
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")
