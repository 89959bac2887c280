import csv
import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from replay.errors import InputError
from stream.core.models import SHIPPED, ModelSet
from stream.operators.inference.interval import ErrorBand, bounds

METHODS = ("spo2", "oximeter", "ecg", "fused", "odi3", "polygraphy")
SHIPPED_SETS = [ModelSet([folder, SHIPPED]) for folder in (SHIPPED, *sorted(SHIPPED.glob("folds/*")))]


@given(st.sampled_from(SHIPPED_SETS), st.sampled_from(METHODS), st.floats(0, 200), st.floats(0.02, 80))
def test_the_interval_holds_the_estimate_and_narrows(models, method, ahi, hours):
    low, high = bounds(models, method, ahi, hours)
    later_low, later_high = bounds(models, method, ahi, 2 * hours)
    assert 0 <= low <= later_low <= ahi <= later_high <= high
    assert later_high - later_low < high - low


def test_a_method_that_reads_low_is_widened_upward_only():
    band = ErrorBand(floor=1, early=0, floor_above=2)
    assert band.bounds(8, 1) == (3, 24)
    assert band.chances(8, 1, (3, 24)) == pytest.approx([0.05, 0.9, 0.05])


@pytest.mark.parametrize("method", ["spo2", "oximeter", "fused"])
def test_an_oximeters_interval_holds_what_laboratories_report_even_where_the_model_finds_nothing(
    shared, method
):
    with (shared / "tables" / "odi-vs-ahi.csv").open() as file:
        rows = [(row["hospital"], float(row["odi3"]), float(row["ahi"])) for row in csv.DictReader(file)]
    for hospital in ("Boston", "Athens"):
        ends = [(*bounds(ModelSet(), method, 0, 8, odi3), ahi) for at, odi3, ahi in rows if at == hospital]
        assert sum(low <= ahi <= high for low, high, ahi in ends) >= 0.85 * len(ends)


def test_without_a_calibration_or_signal_there_is_none():
    assert bounds(ModelSet(), "mine", 10, 1) is None
    assert bounds(ModelSet(()), "spo2", 10, 1) is None
    assert bounds(ModelSet(), "spo2", 10, 0) is None


def test_chances_of_severity_agree_with_the_interval():
    spread = ErrorBand(floor=0.8, early=1.0)
    assert spread.chances(25, 3, spread.bounds(25, 3)) == pytest.approx([0.05, 0.9, 0.05])


def test_an_uncalibrated_model_does_not_borrow_the_shipped_interval(tmp_path):
    card = json.loads((SHIPPED / "spo2.json").read_bytes())
    card["calibration"]["interval"] = None
    (tmp_path / "spo2.json").write_text(json.dumps(card))
    (tmp_path / "spo2.onnx").touch()
    assert bounds(ModelSet([tmp_path, SHIPPED]), "spo2", 10, 1) is None


def test_a_users_file_replaces_only_the_methods_that_it_has(tmp_path):
    (tmp_path / "interval.json").write_text('{"format": 1, "methods": {"odi3": {"floor": 1, "early": 0}}}')
    models = ModelSet([tmp_path, SHIPPED])
    assert bounds(models, "odi3", 8, 1) == (3, 15)
    assert bounds(models, "polygraphy", 8, 1) == bounds(ModelSet(), "polygraphy", 8, 1)


@pytest.mark.parametrize(
    ("text", "message"),
    [("{", "unusable"), ('{"methods": {"odi3": {}}}', "unusable"), ('{"format": 3, "methods": {}}', "newer")],
)
def test_a_bad_file_is_refused(tmp_path, text, message):
    (tmp_path / "interval.json").write_text(text)
    with pytest.raises(InputError, match=message):
        bounds(ModelSet([tmp_path]), "odi3", 10, 1)
