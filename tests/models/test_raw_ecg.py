import dataclasses

import numpy as np
import pytest
import torch

from models import raw_ecg
from models.nights import load_nights
from models.recipe import Run
from replay.errors import InputError
from stream import Config, score
from stream.core import snapshot
from stream.core.frame import Frame
from stream.core.models import SHIPPED, ModelSet, run_jobs
from stream.operators.base import Context
from stream.operators.inference.raw_ecg import RawEcg, segment_input
from tests.support import run_in_frames, same_in_any_frames


@pytest.fixture(scope="module")
def night(nights):
    return load_nights(nights / "full", raw_ecg.SIGNALS)[0]


@pytest.fixture(scope="module")
def folder(night, tmp_path_factory):
    """Two steps of training on the one night with raw ECG and labels."""
    out = tmp_path_factory.mktemp("raw_ecg")
    raw_ecg.train(Run([night], out, folds=0, effort=1e-3))
    return out


def make(folder, profile="adult"):
    return RawEcg(context=Context(profile, ModelSet([folder])))


def test_a_trained_model_is_loaded_through_the_config(nights, folder):
    records = score(nights / "full" / "a01.edf", Config({"models": {"folder": str(folder)}}))
    windows = [record for record in records if record.get("model") == "raw_ecg"]
    assert [window["onset"] for window in windows] == list(range(0, 26 * 600, 600))
    assert all(sum(window["p_severity"].values()) == pytest.approx(1, abs=0.003) for window in windows)


def test_training_moves_every_layer(night, tmp_path):
    split = next(Run([night], tmp_path, folds=0).splits("raw_ecg", [night], "ECG"))
    torch.manual_seed(split.seed)
    before = dict(raw_ecg.RawEcgNetwork().named_parameters())
    trained, _ = raw_ecg._fit(split, {night: [0, 60000]}, 1)
    assert not any(torch.equal(value, before[name]) for name, value in trained.named_parameters())


def test_frame_length_changes_nothing_and_the_state_is_bounded(night, folder):
    ecg = night.signals["ecg"][:250000].copy()
    ecg[60000:110000] = np.nan
    records = same_in_any_frames(lambda: make(folder), ecg=ecg)
    assert [record["p_severity"] is None for record in records] == [False, True, False, False]
    whole, live = make(folder), make(folder)
    run_in_frames(whole, 10**6, {"ecg": ecg})
    run_in_frames(live, 100, {"ecg": ecg})
    np.testing.assert_array_equal(whole.state.history, live.state.history)
    assert np.count_nonzero(live.state.history.any(axis=2)) == 3
    assert len(snapshot.dump(live.state)) < 300_000


def test_outputs_are_the_same_to_the_bit_in_any_batch(night, folder):
    jobs = [make(folder).prepare(Frame.of(ecg=night.signals["ecg"][i * 9000 :][:61300]))[0] for i in range(3)]
    alone = [job.model.run(job.inputs) for job in jobs]
    run_jobs(jobs)
    np.testing.assert_equal([job.outputs for job in jobs], alone)


def test_a_segment_loses_its_drift_gain_and_offset():
    time = np.arange(60000) / 100
    beat = np.sin(2 * np.pi * 10 * time)
    found = segment_input(500 + 30 * (beat + 3 * np.sin(2 * np.pi * 0.1 * time)))
    np.testing.assert_allclose(found[0], beat * np.sqrt(2), atol=0.05)
    assert segment_input(np.full(60000, 3.0)) is None


def test_no_weights_ship_and_training_needs_raw_ecg(night, tmp_path):
    assert not list(SHIPPED.rglob("raw_ecg.*"))
    assert not RawEcg.applies({"ecg"}, None, Context())
    with pytest.raises(InputError, match="raw ECG"):
        raw_ecg.train(Run([dataclasses.replace(night, signals={})], tmp_path))
