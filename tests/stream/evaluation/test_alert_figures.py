"""The figures of docs/alerts.md, on the real nights."""

import csv
from statistics import median

import numpy as np

from replay.recording import ArrayRecording, open_recording
from stream.core.messages import EndNight
from stream.core.models import ModelSet
from stream.engine.engine import Engine
from stream.engine.scoring import packets
from stream.evaluation.alerts import CONTROL, RATE_ALERTS, load_sleepers, run_trial, trials

DEEP_PERCENT = 70
# Shorter ones are a probe that slips: 96, 46, nothing.
SHORTEST_DIP_S = 3
HEALTHY = {"c01r", "c02r"}


def oximetry(path):
    """The SpO2 that the engine is given, what it believes of that, its desaturations, and its alerts."""
    recording = open_recording(path)
    (chunk,) = (c for c in next(recording.slices(recording.duration_s)).chunks if c.role == "spo2")
    alone = ArrayRecording("bed", 0, {"spo2": (chunk.rate_hz, chunk.values)})
    outputs = Engine(models=ModelSet(()), raise_errors=True).process([*packets(alone, 1800), EndNight("bed")])
    sent, believed = (
        np.concatenate([o.frame.signals[name] for o in outputs]) for name in ("spo2", "spo2_clean")
    )
    records = [record for output in outputs for record in output.records]
    events = [r for r in records if r.get("kind") == "desaturation"]
    return sent, believed, events, [r for r in records if r["type"] == "alert"]


def dips(spo2):
    return np.flatnonzero(np.diff(spo2 < DEEP_PERCENT, prepend=False, append=False)).reshape(-1, 2)


def test_deep_dips_fall_under_an_oxygen_alert_and_healthy_nights_have_no_critical_one(nights):
    covered = {"sent": [], "lasting": [], "believed": [], "events": []}
    false, healthy, critical = 0, 0, {}
    for row in csv.DictReader((nights / "nights.csv").read_text().splitlines()):
        if row["collection"] not in ("hugcdn", "polygraphy", "ucddb"):
            continue
        sent, believed, events, alerts = oximetry(nights / row["collection"] / f"{row['night']}.edf")
        alerted = np.zeros(len(sent), bool)
        for name in ("spo2_low", "spo2_critical"):
            edges = [alert["decided_at"] - 1 for alert in alerts if alert["name"] == name]
            for since, until in zip(edges[::2], [*edges[1::2], None], strict=False):
                alerted[since:until] = True
        covered["sent"] += [alerted[a:b].any() for a, b in dips(sent)]
        covered["lasting"] += [alerted[a:b].any() for a, b in dips(sent) if b - a >= SHORTEST_DIP_S]
        covered["believed"] += [alerted[a:b].any() for a, b in dips(believed)]
        covered["events"] += [
            alerted[int(e["onset"]) : int(e["onset"] + e["duration"]) + 1].any()
            for e in events
            if e["spo2_nadir"] < DEEP_PERCENT
        ]
        if row["night"] == "a04r":  # Its oximeter drops out in a dozen dips, most of them in one run.
            assert 0 < sum((a["name"], a["state"]) == ("spo2_lost", "firing") for a in alerts) <= 5
        critical[row["night"]] = sum((a["name"], a["state"]) == ("spo2_critical", "firing") for a in alerts)
        if row["group"] == CONTROL or row["night"] in HEALTHY:
            false, healthy = false + critical[row["night"]], healthy + 1
    print(
        {name: f"{sum(each)} of {len(each)}" for name, each in covered.items()}, f"{false} false in {healthy}"
    )
    assert all(
        len(covered[name]) > 300 and np.mean(covered[name]) >= 0.98
        for name in ("lasting", "believed", "events")
    )
    assert healthy == 30 and false <= healthy / 10
    assert 0 < critical["a03r"] < 10


def test_an_oximeter_s_rate_alerts_are_seldom_false_and_come_within_a_quarter_of_an_hour(nights):
    false, delays_min = [], []
    for trial in trials(load_sleepers(nights / "hugcdn")):
        if trial.kind == "splice":
            delays_min.append(run_trial(trial, "oximeter").delay_min)
        elif (trial.kind, trial.group) == ("night", CONTROL):
            false.append(len(run_trial(trial, "oximeter").fired(*RATE_ALERTS)))
    print(f"{sum(false)} false in {len(false)}; median delay {median(delays_min)} min of {len(delays_min)}")
    assert len(false) == 28 and sum(false) < len(false) / 10
    assert len(delays_min) >= 80 and median(delays_min) <= 15
