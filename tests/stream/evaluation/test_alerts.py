import math

import numpy as np
import pytest

from replay.edf.writer import write_edf
from replay.errors import InputError
from replay.simulator.sensors import simulate
from stream.core.models import ModelSet
from stream.evaluation import alerts
from stream.evaluation.alerts import LEAD_IN_S, AlertResult, Outcome, Signals, Sleeper, measure, trials


def outcome(kind, *fired_at, half="test"):
    records = [{"name": "rate_rising", "state": "firing", "decided_at": at} for at in fired_at]
    return Outcome(kind, half, "control" if kind == "night" else "patient", "oximeter", records)


def test_a_splice_joins_both_signals_on_one_axis():
    night = Signals(np.arange(10.0), np.array([[0.5, 900], [4.5, 800], [8.5, 700]]))
    joined = night.cut(4, 2).then(night.cut(8, 2))
    assert joined.spo2.tolist() == [4, 5, 8, 9]
    assert joined.rr.tolist() == [[0.5, 800], [2.5, 700]]


def test_a_miss_or_an_alert_before_the_splice_counts_against_the_delay():
    splices = [outcome("splice", LEAD_IN_S + 600), outcome("splice", LEAD_IN_S - 30), outcome("splice")]
    assert [o.delay_min for o in splices] == [10, math.inf, math.inf]
    table = AlertResult([outcome("night", 100, 9000), outcome("night", half="tuning"), *splices]).table()
    rows = [[cell.strip() for cell in line.split("|")[1:-1]] for line in table.splitlines()]
    assert ["oximeter", "all", "2 / 2", "over 60", "1 / 3", "1 / 3", "0 / 0"] in rows


def test_splices_stay_within_one_fold_and_one_half(monkeypatch, tmp_path):
    monkeypatch.setattr(
        alerts, "held_out_models", lambda subject: ModelSet([tmp_path / str(int(subject) % 2)])
    )
    people = [
        Sleeper(str(i), group, Signals(np.full(LEAD_IN_S, i), np.empty((0, 2))), np.ones(240))
        for i, group in enumerate(["control"] * 8 + ["patient"] * 8)
    ]
    made = list(trials(people))
    place = {t.signals.spo2[0]: (t.half, t.models.folders) for t in made if t.kind == "night"}
    assert len(place) == 16 and len(set(place.values())) == 4
    assert [sum(t.kind == kind for t in made) for kind in ("splice", "sham")] == [16, 8]
    for trial in made:
        first, last = trial.signals.spo2[[0, -1]]
        assert place[first] == place[last] == (trial.half, trial.models.folders)


def test_a_folder_is_measured_through_the_engine(tmp_path):
    folder = tmp_path / "ward"
    folder.mkdir()
    index = ["collection,night,subject,hours,ahi,group"]
    for name, rate, group in ("well", 0, "control"), ("ill", 60, "patient"):
        write_edf(simulate(name, 1, 7200, rate, ("spo2",)), folder / f"{name}.edf")
        labels = [f"{30 * k},30,{int(rate > 0 and k % 2)}" for k in range(240)]
        (folder / f"{name}.epochs.csv").write_text("\n".join(["onset,duration,apneic", *labels]))
        index.append(f"ward,{name},{name},2,,{group}")
    with pytest.raises(InputError, match="control"):
        measure(folder)
    (tmp_path / "nights.csv").write_text("\n".join(index))
    result = measure(folder)
    assert {o.group: len(o.fired("rate_high")) for o in result.select("night", "oximeter")} == {
        "control": 0,
        "patient": 1,
    }
    assert [o.delay_min < 20 for o in result.select("splice", "oximeter")] == [True, True]
