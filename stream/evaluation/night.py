"""One labelled night through the engine, set beside its labels."""

import math
from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np

from replay.collection import NightEntry
from replay.errors import InputError
from replay.labels.reference import Labels, find_labels
from replay.recording import ArrayRecording, ReadOptions, Recording, merge, open_night
from stream.core.events import RESPIRATORY_KINDS
from stream.core.frame import EPOCH_S, Evidence
from stream.core.messages import Record
from stream.core.methods import HEADLINE_METHODS
from stream.core.models import ModelSet
from stream.engine.config import Config, merged
from stream.engine.engine import Engine
from stream.engine.scoring import FAST_CHUNK_S, outputs_of
from stream.evaluation.folds import RULE_INTERVALS, clinic_left_out_models, held_out_models, trained_on
from stream.evaluation.pulse import imitated_pulse, oximeter_of
from stream.evaluation.statistics import matched_beats
from stream.operators.inference.interval import bounds

# What each method's output means: a minute of disordered breathing, or the epoch that marks an event.
TARGET_S = {"polygraphy": 60, "ecg": 60, "spo2": 30, "oximeter": 30, "fused": 30}


class NightResult(NamedTuple):
    entry: NightEntry
    #: The models that had this person in their training set.
    seen_by: list[str]
    #: The source's AHI per recording hour, or else a stand-in from the labels, which `stand_in` names.
    reference: float | None
    stand_in: str | None
    final: Record
    #: Index records at each whole hour.
    hourly: list[Record]
    #: By method: rows of (label, probability), the second NaN where the engine gave none.
    epochs: dict[str, np.ndarray]
    #: (matched, reference, found)
    beats: tuple[int, int, int] | None
    #: By method: the interval that its estimate would have as the headline.
    intervals: dict[str, tuple[float, float]]
    imitated_pulse: bool = False
    #: What the reader of its files had to say, such as that they are cut short.
    warnings: tuple[str, ...] = ()
    #: The same night by the models that saw nobody of its clinic, if there are any.
    clinic_left_out: "NightResult | None" = None


def evaluate_night(
    entry: NightEntry,
    tables: dict[str, Any],
    reading: ReadOptions,
    held_out: bool = True,
    imitate_pulse: bool = False,
) -> NightResult | str:
    """The result, or why there is none."""
    try:
        labels = find_labels(entry.paths, reading)
        if labels is None and entry.ahi is None:
            return f"{entry.paths[0]}: left out, having no labels. See docs/files.md for their names."
        labels = labels or Labels()
        config = Config(merged(tables, {"beats": {"emit": len(labels.beats) > 0}}))
        known_as, full = _known_as(entry), config.model_set()
        recording = open_night(entry.paths, reading)
        imitated = imitate_pulse and recording.channels.keys() & {"spo2", "rr", "pulse"} == {"spo2", "rr"}
        warnings = tuple(recording.warnings)
        if imitated:
            recording = _with_pulse(recording, known_as[1])
        models = held_out_models(*known_as, models=full) if held_out else full
        result = _score(entry, recording, labels, config, models)._replace(
            imitated_pulse=imitated, warnings=warnings
        )
        if not trained_on(full, f"{entry.collection}/", *known_as):
            return result._replace(clinic_left_out=result)
        others = clinic_left_out_models(entry.collection, *known_as, models=full)
        if held_out and any(map(others.has, models.loaded)):
            return result._replace(clinic_left_out=_score(entry, recording, labels, config, others))
        return result
    except InputError as error:
        return str(error)


def _known_as(entry: NightEntry) -> tuple[str, str]:
    return entry.subject, f"{entry.collection}/{entry.name}"


def _with_pulse(recording: Recording, key: str) -> Recording:
    chunks = [
        chunk for piece in recording.slices(FAST_CHUNK_S) for chunk in piece.chunks if chunk.role == "rr"
    ]
    times = np.concatenate([[], *(chunk.times for chunk in chunks if chunk.times is not None)])
    rr_ms = np.concatenate([[], *(chunk.values for chunk in chunks if chunk.times is not None)])
    pulse = imitated_pulse(times - recording.start, rr_ms / 1000, int(recording.duration_s), oximeter_of(key))
    return merge([recording, ArrayRecording(recording.name, recording.start, {"pulse": (1, pulse)})])


def _score(
    entry: NightEntry, recording: Recording, labels: Labels, config: Config, models: ModelSet
) -> NightResult:
    records: list[Record] = []
    breathing: list[Evidence] = []
    for output in outputs_of(recording, Engine(config, models=models, raise_errors=True)):
        records += output.records
        breathing += [piece for piece in output.frame.evidence if piece.method == "polygraphy"]
    *indexes, final = (record for record in records if record["type"] == "index")
    beats = None
    if len(labels.beats):
        found = np.sort([record["onset"] for record in records if record["type"] == "beat"])
        beats = (matched_beats(labels.beats, found), len(labels.beats), len(found))
    intervals = {
        method: bounds(models, method, ahi, final["valid_hours"], final["odi3"])
        for method, ahi in final["estimates"].items()
        if ahi is not None and final["ahi_low"] is not None and method in HEADLINE_METHODS
    }
    return NightResult(
        entry,
        [name for name in trained_on(models, *_known_as(entry)) if name in (*models.loaded, RULE_INTERVALS)],
        *_reference(entry, labels, recording.duration_s),
        final,
        [index for index in indexes if index["decided_at"] % 3600 == 0],
        _epochs(records, breathing, labels, final),
        beats,
        {method: ends for method, ends in intervals.items() if ends},
    )


def per_recording_hour(ahi: float, sleep_hours: float | None, duration_s: float) -> float:
    """Without EEG we count per hour of recording, so a reference per hour of sleep has to follow."""
    return ahi if sleep_hours is None else round(ahi * min(sleep_hours * 3600 / duration_s, 1.0), 2)


def _reference(entry: NightEntry, labels: Labels, duration_s: float) -> tuple[float | None, str | None]:
    if entry.ahi is not None:
        return per_recording_hour(entry.ahi, entry.sleep_hours, duration_s), None
    if labels.duration_s:  # An event list, which is empty for a healthy night.
        hours = (labels.duration_s - labels.start_s) / 3600
        return len(labels.events) / hours, "labelled events per hour of recording"
    if len(labels.epochs) and np.all(labels.epochs[:, 1] == 30):
        return float(labels.epochs[:, 2].mean() * 120), "apneic 30 s epochs per hour"
    return None, None


def _epochs(
    records: list[Record], breathing: list[Evidence], labels: Labels, final: Record
) -> dict[str, np.ndarray]:
    """Each method is set only against labels of its own target, given as such or made from events."""
    pairs = {}
    for method, target_s in TARGET_S.items():
        if not (labels.duration_s or (len(labels.epochs) and np.all(labels.epochs[:, 1] == target_s))):
            continue
        rows = labels.as_epochs(target_s)
        if method == "polygraphy":
            said = None
            if final["estimates"].get(method) is not None:
                said = _minutes_touched(records, breathing, rows[:, 0])
            elif final["quality"].keys() & {"flow", "thorax", "abdomen"}:
                said = np.full(len(rows), np.nan)
        else:
            said = _probabilities(records, method, rows[:, 0], target_s)
        if said is not None:
            pairs[method] = np.column_stack((rows[:, 2], said))
    return pairs


def _minutes_touched(records: list[Record], breathing: list[Evidence], onsets: np.ndarray) -> np.ndarray:
    """Without an event, a minute is unknown unless half of it had valid breathing signal."""
    valid_s: defaultdict[float, float] = defaultdict(float)
    for piece in breathing:
        valid_s[piece.onset // EPOCH_S] += piece.seconds
    watched = [valid_s[epoch] + valid_s[epoch + 1] >= EPOCH_S for epoch in onsets // EPOCH_S]
    touched = np.where(watched, 0, np.nan)
    for record in records:
        if record["type"] == "event" and record["kind"] in RESPIRATORY_KINDS:
            touched[(onsets < record["onset"] + record["duration"]) & (onsets + 60 > record["onset"])] = 1
    return touched


def _probabilities(records: list[Record], model: str, onsets: np.ndarray, target_s: int) -> np.ndarray | None:
    given = {r["onset"]: r["p_apneic"] for r in records if r["type"] == "epoch" and r["model"] == model}
    if not given:
        return None
    said = []
    for onset in onsets // 30 * 30:
        known = [p for at in range(0, target_s, 30) if (p := given.get(onset + at)) is not None]
        said.append(sum(known) / len(known) if known else math.nan)
    return np.array(said)
