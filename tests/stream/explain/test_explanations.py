import io
import shutil
from datetime import datetime, timedelta

import matplotlib.image
import numpy as np
import onnx
import pytest
import torch

from models.export import export
from models.inception import InceptionNetwork
from models.recipe import Split
from replay.errors import InputError
from replay.recording import ArrayRecording, merge, open_recording
from stream import score
from stream.core.models import SHIPPED, ModelSet
from stream.evaluation.folds import held_out_models
from stream.explain.explanation import OPERATORS, Signals, explain, heat_map
from stream.explain.figure import draw
from stream.explain.masking import check_by_masking
from stream.explain.methods import METHODS
from stream.explain.night import read_night, summary
from stream.operators.inference.inception import Inception, window_input


def falls(duration_s, start_s, end_s):
    """Steady SpO2, but for a fall in every minute between two times."""
    time = np.arange(duration_s)
    depth = np.interp(time % 60, [10, 35, 45], [0, 7, 0]) * (time >= start_s) * (time < end_s)
    return np.round(96 - depth).astype(np.float32)


def recording(nights, name):
    return merge([open_recording(nights / "hugcdn" / f"{name}{end}") for end in (".edf", ".rr.csv")])


def pulse_of(beats, seconds):
    """As an oximeter would give it."""
    times_s, rr_s, _ = beats[np.isfinite(beats[:, 1])].T
    return np.interp(range(seconds), times_s, 60 / np.convolve(rr_s, np.full(5, 0.2), "same")).round()


def clock(second):
    return datetime(2026, 1, 1, 23) + timedelta(seconds=second)


@pytest.fixture(scope="module", params=["D7", "ND1"])
def patient(request, nights):
    """The third hour of a night, with models that never saw the person."""
    (spo2, beats, _), _ = read_night(recording(nights, request.param))
    beats = beats[(beats[:, 0] >= 7200) & (beats[:, 2] <= 10800)] - [7200, 0, 7200]
    return Signals(spo2[7200:10800], beats, pulse_of(beats, 3600)), held_out_models(f"hugcdn-{request.param}")


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", OPERATORS)
def test_masking_the_top_stretches_moves_the_output_more_than_masking_random_ones(patient, name, method):
    found = explain(name, method, *patient)
    masking = check_by_masking(found.reading, found.shares)
    assert masking.unmasked - masking.top > np.abs(masking.unmasked - masking.random).mean()


def test_what_is_explained_is_what_the_engine_gives(nights):
    (spo2, beats, _), _ = read_night(recording(nights, "D3"))
    pulse = ArrayRecording("pulse", 0, {"pulse": (1, pulse_of(beats, len(spo2)))})
    pulse.dated = False
    night = merge([recording(nights, "D3"), pulse])
    signals, live = read_night(night)[0], list(score(night))
    for name in OPERATORS:
        reading = explain(name, "grad-cam", signals, ModelSet()).reading
        records = [record for record in live if record.get("model") == name]
        p = [record["p_apneic"] for record in records if record.get("p_apneic") is not None]
        expected = np.mean(p) * 120 if p else records[-1]["ahi_mean"]
        assert reading.night_output(np.ones(len(reading.read))) == pytest.approx(expected, abs=0.06)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", ["inception", "spo2"])
def test_the_heat_lies_on_the_falls(name, method):
    shares = explain(name, method, Signals(falls(2400, 1500, 1800), None), ModelSet()).shares
    assert np.nansum(shares[1470:1860]) > 0.8 * np.nansum(np.abs(shares)) > 0


@pytest.mark.parametrize(
    ("method", "tolerance"), [("grad-cam", 1e-5), ("shap", 1e-5), ("integrated-gradients", 0.15)]
)
def test_the_shares_add_up_to_what_the_signal_added(method, tolerance):
    found = explain("inception", method, Signals(falls(1200, 300, 900), None), ModelSet())
    reading, piece = found.reading, found.reading.pieces[0]
    real, steady = reading.total(piece, reading.inputs(piece, np.repeat([[1], [0]], 1200, axis=1)))
    assert found.shares.sum() == pytest.approx(real - steady, rel=tolerance)


def test_grad_cam_agrees_with_autograd(tmp_path):
    torch.manual_seed(0)
    network, spo2 = InceptionNetwork(), falls(1200, 300, 900) + np.random.default_rng(0).normal(0, 1, 1200)
    torch.nn.init.uniform_(network.head.weight, -1, 3)
    inputs = np.stack([window_input(spo2), np.zeros((2, 1200), np.float32)])
    for _ in range(50):  # Batch norm learns the scale of its inputs, as in training.
        network(torch.from_numpy(inputs))
    shapes = {
        "inputs": {"spo2": [None, 2, 1200]},
        "outputs": {"events": [None, 1], "activations": [None, 24, None]},
    }
    split = Split(None, tmp_path, [], [], 0)
    export(network, {"spo2": inputs}, split, name="inception", features=Inception.features, **shapes)
    events, layer = network(torch.from_numpy(inputs))
    gradients = torch.autograd.grad(events[0, 0], layer)[0][0].mean(dim=1)
    expected = (gradients @ (layer[0] - layer[1])).relu().detach().numpy()[:44]
    shares = explain("inception", "grad-cam", Signals(spo2, None), ModelSet([tmp_path])).shares
    assert min(expected.max(), shares.max()) > 0
    np.testing.assert_allclose(shares[13::27] / shares.max(), expected / expected.max(), atol=0.1)


def test_hours_of_which_a_model_is_certain_are_not_left_pale(nights):
    heat = heat_map(
        Signals(None, read_night(open_recording(nights / "full" / "a01.edf"))[0].beats), ModelSet()
    )
    # The night begins with ten quiet minutes; in its third hour every minute is apneic.
    assert np.nanmean(heat.weights[7200:10800]) > 2 * np.nanmean(heat.weights[:600])


def test_an_explanation_that_fails_its_check_says_so():
    found = explain("inception", "grad-cam", Signals(falls(2400, 1500, 1800), None), ModelSet())
    assert "do not rely" not in summary(found, check_by_masking(found.reading, found.shares), clock)[-1]
    assert "do not rely" in summary(found, check_by_masking(found.reading, -found.shares), clock)[-1]


def test_the_heat_map_is_unknown_where_the_signal_is_and_pale_on_a_quiet_night():
    spo2 = falls(3000, 1500, 1800)
    spo2[:700] = spo2[2000:2100] = np.nan
    heat = heat_map(Signals(spo2, None), ModelSet())
    assert (heat.model, len(heat.weights)) == ("spo2", 3000)
    assert np.flatnonzero(np.isnan(heat.weights)).tolist() == [*range(700), *range(2000, 2100)]
    assert (np.nanmin(heat.weights), np.nanmax(heat.weights)) == (0, 1)
    quiet = 96 + (np.arange(2400) % 400 < 150)
    assert heat_map(Signals(quiet, None), ModelSet()).weights.max() < 0.5


def test_an_unknown_output_is_not_drawn_like_an_output_of_zero():
    spo2 = falls(3600, 0, 1200)
    spo2[1200:2400] = np.nan
    signals = Signals(spo2, None)
    picture = draw("", explain("inception", "grad-cam", signals, ModelSet()), signals, [], clock, "png")
    pixels = matplotlib.image.imread(io.BytesIO(picture))
    height, width, _ = pixels.shape
    unknown, zero = pixels[int(0.12 * height), [int(0.5 * width), int(0.8 * width)], :3]
    assert (unknown.tolist(), zero.tolist()) == (pytest.approx([0xDD / 255] * 3), [1, 1, 1])


def test_the_heat_map_falls_back_to_beats(patient):
    heat = heat_map(Signals(None, patient[0].beats), ModelSet())
    assert heat.model == "ecg"
    assert np.isfinite(heat.weights).mean() > 0.8


def test_there_is_no_heat_map_without_signal_or_models():
    paced = np.column_stack([np.arange(1, 1800), np.ones(1799), np.arange(2, 1801)])
    for spo2, beats in [
        (None, None),
        (np.empty(0), None),
        (np.full(3000, np.nan), None),
        (falls(500, 0, 500), None),
    ]:
        assert heat_map(Signals(spo2, beats), ModelSet()) is None
    assert heat_map(Signals(None, paced), ModelSet()) is None
    assert heat_map(Signals(falls(2400, 0, 2400), None), ModelSet(())) is None


def test_a_model_without_the_probe_is_refused_only_for_grad_cam(tmp_path):
    model = onnx.load(SHIPPED / "inception.onnx")
    model.graph.input.pop()
    onnx.save(model, tmp_path / "inception.onnx")
    shutil.copy(SHIPPED / "inception.json", tmp_path)
    signals, models = Signals(falls(1200, 300, 900), None), ModelSet([tmp_path])
    with pytest.raises(InputError, match="integrated-gradients"):
        explain("inception", "grad-cam", signals, models)
    assert explain("inception", "shap", signals, models).shares.sum() > 1
    assert heat_map(signals, models) is None
