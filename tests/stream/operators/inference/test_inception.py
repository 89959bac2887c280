import numpy as np
import pytest

from models import augment
from models.inception import night_index
from replay.collection import list_nights
from replay.labels.reference import find_labels
from replay.recording import open_recording
from stream import Engine, score
from stream.core.frame import Frame
from stream.core.models import ModelSet, run_jobs
from stream.engine.scoring import outputs_of
from stream.evaluation.folds import held_out_models
from stream.operators.inference.inception import WINDOW_S, Inception
from tests.support import run_in_frames, same_in_any_frames


def dipping(duration_s, period_s=60, level=96.0):
    """A fall of 6% in every period."""
    phase = np.arange(duration_s) % period_s
    return np.round(level - np.interp(phase, [10, 35, 45], [0, 6, 0])).astype(np.float32)


def scored(spo2):
    return run_in_frames(Inception(), 600, {"spo2_clean": spo2})


def test_frame_length_and_restarts_change_nothing():
    spo2 = dipping(3 * WINDOW_S + 700)
    spo2[1500:1700] = np.nan
    records = same_in_any_frames(Inception, spo2_clean=spo2)
    assert [(r["onset"], r["duration"]) for r in records] == [
        (0, 1200),
        (1200, 1200),
        (2400, 1200),
        (3600, 700),
    ]
    *delays, last = (r["decided_at"] - r["onset"] - r["duration"] for r in records)
    assert all(1 <= delay <= 24 for delay in delays)
    assert last == 0


def test_the_index_follows_the_number_of_falls():
    parts = np.full(WINDOW_S, 96.0), dipping(WINDOW_S, 200), dipping(WINDOW_S, 60)
    steady, few, many = (record["ahi"] for record in scored(np.concatenate(parts))[0])
    assert 0 <= steady < 3
    assert steady < few < many
    assert 35 < many < 85


def test_a_lower_baseline_changes_nothing():
    assert scored(dipping(WINDOW_S, level=89)) == scored(dipping(WINDOW_S, level=97))


def test_lost_signal_is_unknown_and_left_out_of_the_mean():
    spo2 = np.r_[dipping(3 * WINDOW_S), np.full(WINDOW_S, 96.0)]
    spo2[:700] = spo2[2400:2800] = np.nan
    records, evidence = scored(spo2)
    assert (records[0]["ahi"], records[0]["ahi_mean"], records[0]["valid_share"]) == (None, None, 0.417)
    assert [(e.onset, e.seconds) for e in evidence] == [(1200, 1200), (2400, 800), (3600, 1200)]
    assert records[2]["ahi"] == pytest.approx(records[1]["ahi"], rel=0.25)
    assert records[3]["ahi_mean"] == round(sum(e.events for e in evidence) * 3600 / 3200, 1)


@pytest.mark.parametrize(
    ("duration_s", "count"), [(0, 0), (599, 0), (600, 1), (1203, 1), (1207, 1), (1799, 1)]
)
def test_the_end_of_the_night_settles_what_is_long_enough(duration_s, count):
    assert len(scored(dipping(duration_s))[0]) == count


def test_a_late_oximeter_keeps_to_the_nights_windows():
    frame = Frame.of(1500, spo2_clean=dipping(1000))
    Inception().run(frame)
    assert [(r["onset"], r["valid_share"]) for r in frame.records] == [(1200, 0.75)]


def test_a_shed_window_is_unknown_and_the_next_is_whole():
    operator, spo2 = Inception(), dipping(2500)
    shed, after = Frame.of(spo2_clean=spo2[:1300]), Frame.of(1300, spo2_clean=spo2[1300:])
    shed.shed = True
    assert operator.prepare(shed) == []
    operator.process(shed)
    operator.run(after)
    assert shed.records[0]["ahi"] is None
    assert after.records[0]["ahi"] == scored(spo2)[0][1]["ahi"]


def test_outputs_are_the_same_to_the_bit_in_any_batch():
    spo2 = dipping(33 * WINDOW_S + 7, 77) + np.random.default_rng(0).normal(0, 1, 33 * WINDOW_S + 7)
    jobs = Inception().prepare(Frame.of(spo2_clean=spo2))
    alone = [job.model.run(job.inputs)["events"] for job in jobs]
    for size in (2, 5, 33):
        run_jobs(jobs[:size])
        np.testing.assert_array_equal([job.outputs["events"] for job in jobs[:size]], alone[:size])


@pytest.fixture(scope="module")
def hugcdn(nights):
    """Per night: clean SpO2, models that never saw the person, apneic epochs per hour, and ODI3."""
    rows = []
    for entry in list_nights(nights):
        if entry.collection == "hugcdn":
            path = nights / "hugcdn" / f"{entry.name}.edf"
            outputs = list(outputs_of(open_recording(path), Engine(models=ModelSet(())), 10**5))
            spo2 = np.concatenate([output.frame.signals["spo2_clean"] for output in outputs])
            models = held_out_models(entry.subject)
            assert entry.subject not in models.get("inception", Inception.features).card.subjects
            odi3 = next(record["odi3"] for record in outputs[-1].records if record.get("final"))
            rows.append((spo2, models, find_labels(path).epochs[:, 2].mean() * 120, odi3))
    return rows


DEVICES = {
    "as recorded": lambda spo2, rng: spo2,
    "a reading every 4 s": lambda spo2, rng: augment.sampled(spo2, 4),
    "12 s of averaging": lambda spo2, rng: np.round(augment.averaged(spo2, 12)),
    "tenths of a percent": augment.fractional,
    "12 dropouts an hour": lambda spo2, rng: augment.with_dropouts(spo2, rng, 12),
}


@pytest.mark.parametrize("device", DEVICES)
def test_on_unseen_people_it_is_closer_to_the_labels_than_a_line_through_odi3(hugcdn, device):
    rng = np.random.default_rng(0)
    index = [night_index(DEVICES[device](spo2, rng), models) for spo2, models, *_ in hugcdn]
    reference, odi3 = np.array([row[2:] for row in hugcdn]).T
    # The line is fitted on these very nights and keeps the signal as recorded, which both favour it.
    line = np.maximum(np.polyval(np.polyfit(odi3, reference, 1), odi3), 0)
    error, line_error = np.abs(index - reference).mean(), np.abs(line - reference).mean()
    print(f"{device}: {error:.2f} per hour; the line: {line_error:.2f}")
    assert error < line_error


def test_a_full_recording_gets_both_window_models(nights):
    records = list(score(nights / "full" / "a01.edf"))
    windows = [record for record in records if record["type"] == "window"]
    inception, wavelet = ([r for r in windows if r["model"] == name][-1] for name in ("inception", "wavelet"))
    assert inception["ahi_mean"] > 30
    assert all(wavelet[key]["15"] > 0.5 for key in ("p_spo2", "p_flow", "p_both"))
    assert [r for r in records if r.get("final")][-1]["estimates"]["inception"] > 30
    assert not any(record["model"] == "raw_ecg" for record in windows)
