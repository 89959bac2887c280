import numpy as np
import pytest

from models import inception, wavelet
from models.fcbf import discretise, fcbf, symmetrical_uncertainty, votes
from models.nights import LabelledNight
from models.recipe import Run
from replay.errors import InputError
from stream.core.frame import Frame
from stream.core.models import SHIPPED, ModelSet, read_card
from stream.operators.base import Context
from stream.operators.inference.wavelet import Wavelet
from stream.operators.oximetry.desaturation import Desaturation


def make_night(number, ill, label_s=30, ahi=None, duration_s=4200):
    """Made up: where ill, a fall of SpO2 and an apneic label in every minute."""
    time = np.arange(duration_s)
    noise = np.random.default_rng(number).normal(0, 0.3, duration_s)
    spo2 = np.round(96 - ill * np.interp(time % 60, [10, 35, 45], [0, 6, 0]) + noise).astype(np.float32)
    onsets = np.arange(0, duration_s, label_s)
    labels = np.column_stack([onsets, np.full(len(onsets), label_s), ill * (onsets % 60 == 0)]).astype(float)
    frame = Frame.of(spo2=spo2)
    Desaturation().process(frame)
    evidence = {"odi3": np.array([row[1:] for row in frame.evidence])}
    return LabelledNight(
        "made", f"n{number}", f"s{number}", duration_s, labels, ahi=ahi, spo2=spo2, evidence=evidence
    )


@pytest.fixture(scope="module")
def made():
    return [make_night(number, number % 2) for number in range(8)]


def test_symmetrical_uncertainty_runs_from_independent_to_identical():
    a, b = np.arange(40) % 2, np.arange(40) // 2 % 2
    assert symmetrical_uncertainty(a, b) == pytest.approx(0)
    assert symmetrical_uncertainty(a, 1 - a) == pytest.approx(1)
    assert symmetrical_uncertainty(0 * a, 0 * a) == 0


def test_the_filter_keeps_complementary_features_and_drops_redundant_ones():
    rng = np.random.default_rng(0)
    a, b, noise = rng.normal(size=(3, 600))
    features = np.column_stack([a + 0.5 * noise, a, b, np.zeros(600)])
    classes = (a > 0).astype(int) + (b > 0)
    assert sorted(fcbf(discretise(features), classes)) == [1, 2]
    assert (votes(features, classes, 40, rng) >= 0.5).tolist() == [False, True, True, False]


def test_labels_become_events():
    assert inception.events_per_second(make_night(0, 1)).mean() * 3600 == pytest.approx(60)
    assert inception.events_per_second(make_night(0, 1, 60, ahi=45)).mean() * 3600 == pytest.approx(45)
    assert inception.events_per_second(make_night(0, 1, 60)) is None


def test_inception_learns_and_is_seeded(made, tmp_path):
    inception.train(Run(made, tmp_path, folds=0, effort=0.06))
    well, ill = (inception.night_index(make_night(9, i).spo2, ModelSet([tmp_path])) for i in (0, 1))
    assert ill > well + 20
    for name in "ab":
        inception.train(Run(made, tmp_path / name, folds=0, effort=1e-3))
    assert (tmp_path / "a/inception.onnx").read_bytes() == (tmp_path / "b/inception.onnx").read_bytes()


def test_inceptions_card_has_held_out_figures(made, tmp_path):
    inception.train(Run(made, tmp_path, folds=2, effort=1e-3))
    assert read_card(tmp_path / "inception.json").figures["held_out_by_subject"]["made"]["nights"] == 8


def test_wavelet_regressions_without_flow_give_none_for_flow(made, tmp_path):
    wavelet.train(Run(made, tmp_path, folds=2, effort=0.02))
    figures = read_card(tmp_path / "wavelet.json").figures["held_out_by_subject"]
    assert (list(figures), figures["spo2"]["at_15"]["accuracy"]) == (["spo2"], 1)
    frame = Frame.of(spo2=made[1].spo2, spo2_clean=made[1].spo2, flow=np.sin(np.arange(4200 * 25) / 15))
    Desaturation().process(frame)
    Wavelet(context=Context(models=ModelSet([tmp_path]))).run(frame)
    assert frame.records[-1]["p_spo2"]["15"] > 0.5
    assert frame.records[-1]["p_flow"] is None


@pytest.mark.parametrize("recipe", [inception, wavelet])
def test_nights_that_are_too_short_are_refused(recipe, tmp_path):
    with pytest.raises(InputError, match="no labelled night has"):
        recipe.train(Run([make_night(0, 1, duration_s=900)], tmp_path))


def test_the_shipped_card_marks_flow_as_experimental():
    card = read_card(SHIPPED / "wavelet.json")
    assert card.calibration["experimental"] == ["flow", "both"]
    assert set(card.figures["held_out_by_subject"]) == {"spo2", "flow", "both"}
