"""Made-up falls test the logic of the oximeter's headline. They are no measure of accuracy."""

import json
import shutil

import numpy as np
import pytest

from apneastream import Config, score
from stream.core.models import SHIPPED
from stream.operators.inference.falls import Falls

HOURS = 2


def night(depth, per_h, fall_s=25, roles=("spo2",), seed=0):
    seconds, rng = np.arange(HOURS * 3600), np.random.default_rng(seed)
    spo2 = np.full(len(seconds), 96.0)
    for onset in (np.arange(HOURS * per_h) + 0.2 + rng.uniform(0, 0.2, HOURS * per_h)) * 3600 / per_h:
        spo2 -= np.interp(seconds - onset, [0, fall_s, fall_s + 4, fall_s + 14], [0, depth, depth, 0])
    rr_ms = 1000 + 30 * np.sin(np.arange(len(seconds)) / 9) + rng.normal(0, 8, len(seconds))
    signals = {
        "spo2": (1, spo2.round()),
        "pulse": (1, (60000 / rr_ms).round()),
        "rr": (np.cumsum(rr_ms) / 1000, rr_ms),
    }
    return {role: signals[role] for role in roles}


@pytest.mark.parametrize(
    ("roles", "source"), [(("spo2",), "spo2"), (("spo2", "pulse"), "spo2"), (("spo2", "rr"), "fused")]
)
@pytest.mark.parametrize(("depth", "per_h", "fall_s"), [(5, 2, 10), (6, 20, 25), (5, 8, 40), (12, 40, 20)])
def test_clean_falls_count_three_quarters_however_sparse_and_no_event_twice(
    roles, source, depth, per_h, fall_s
):
    final = list(score(night(depth, per_h, fall_s, roles)))[-1]
    assert final["ahi_source"] == source
    assert 0.75 * per_h <= final["ahi"] <= 1.25 * per_h
    assert final["ahi_low"] <= per_h <= final["ahi_high"]


def test_a_night_of_shallow_falls_is_never_called_just_normal():
    final = list(score(night(3, 10)))[-1]
    assert final["ahi"] > 2 and final["ahi_high"] > 15


def test_a_fall_adds_only_what_the_model_did_not_expect():
    falls = Falls()
    falls.add(40, 25, 6)
    falls.add(70, 15, 4)
    falls.add(100, 5, 9)
    added = [falls.shortfall(epoch, expected) for epoch, expected in enumerate([0.1, 0.9, 0, 0])]
    assert added == pytest.approx([0, 0, 0.8 + 0.6 - 1.0, 0])


@pytest.mark.parametrize("plateau_s", [20, 60])
def test_falls_count_the_same_in_any_chunks(plateau_s):
    spo2 = np.tile(
        np.interp(np.arange(151), [20, 40, 41, 42, 120, 130], [96, 90, 90, 91, 91, 96]), 31
    ).round()
    config, signals = Config({"desaturation": {"plateau_s": plateau_s}}), {"spo2": (1, spo2)}
    assert list(score(signals, config, chunk_s=4)) == list(score(signals, config))


def test_a_model_folder_with_a_card_of_format_1_keeps_its_line_and_its_interval(tmp_path):
    shutil.copy(SHIPPED / "spo2.onnx", tmp_path)
    card = json.loads((SHIPPED / "spo2.json").read_text())
    line = {
        "slope": 0.0,
        "offset": 0.25,
        "interval": {"floor": 4.0, "early": 0.0, "slope": 1.0, "offset": 0.0},
    }
    (tmp_path / "spo2.json").write_text(json.dumps(card | {"format": 1, "calibration": line}))
    final = list(score(night(1, 10, roles=("spo2", "pulse")), Config({"models": {"folder": str(tmp_path)}})))[
        -1
    ]
    assert (final["ahi_source"], final["ahi"]) == ("spo2", 30)
    assert final["ahi_high"] == pytest.approx((31**0.5 + 4) ** 2 - 1, abs=0.1)
