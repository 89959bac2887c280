"""Labelled nights as the models will see them live: replayed through the engine's own operators."""

import logging
from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from tqdm import tqdm

from replay.base import DEFAULT_OPTIONS, ReadOptions
from replay.collection import NightEntry, list_nights
from replay.errors import InputError
from replay.labels.reference import find_labels
from replay.recording import open_night
from stream.core.frame import EPOCH_S, GRID_HZ, Frame
from stream.core.models import ModelSet
from stream.engine.engine import Engine
from stream.engine.scoring import outputs_of
from stream.evaluation.night import per_recording_hour
from stream.evaluation.pulse import imitated_pulse, oximeter_of

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class LabelledNight:
    """One labelled recording. Times are seconds from its first sample."""

    collection: str
    name: str
    subject: str
    duration_s: int
    #: Rows of (onset, duration, apneic); durations are 30 or 60 s, which are different targets.
    labels: np.ndarray
    #: Rows of (onset, duration, is_hypopnea) where events were scored one by one.
    events: np.ndarray | None = None
    #: The source's own figure.
    ahi: float | None = None
    #: Given where that figure is per hour of sleep.
    sleep_hours: float | None = None
    #: After the quality check: 1 Hz, NaN where lost.
    spo2: np.ndarray | None = None
    pulse: np.ndarray | None = None
    #: As `Frame.beats`.
    beats: np.ndarray | None = None
    #: Further signals of the frame that were asked for, at their grid rate.
    signals: dict[str, np.ndarray] = field(default_factory=dict)
    #: The rule-based methods' evidence: rows of (decided_at, onset, seconds, events).
    evidence: dict[str, np.ndarray] = field(default_factory=dict)
    #: Desaturations: rows of (onset, duration, drop).
    falls: np.ndarray = field(default_factory=lambda: np.empty((0, 3)))
    simulated: bool = False

    @property
    def key(self) -> str:
        return f"{self.collection}/{self.name}"

    @property
    def label_s(self) -> int:
        return int(self.labels[0, 1])

    @property
    def reference_ahi(self) -> float | None:
        """Per recording hour: the source's AHI, else a stand-in of scored events or marked 30 s epochs.

        Minute labels give none, because an apneic minute may hold any number of events.
        """
        hours = self.labels[:, 1].sum() / 3600
        if self.ahi is not None:
            return per_recording_hour(self.ahi, self.sleep_hours, self.duration_s)
        if self.events is not None:
            return len(self.events) / hours
        return float(self.labels[:, 2].sum() / hours) if self.label_s == EPOCH_S else None

    def shown_pulse(self) -> np.ndarray | None:
        """The oximeter's own, or else one imitated from the beats."""
        if self.pulse is not None or self.beats is None:
            return self.pulse
        return imitated_pulse(self.beats[:, 0], self.beats[:, 1], self.duration_s, oximeter_of(self.key))

    def epoch_labels(self, labels: np.ndarray | None = None) -> np.ndarray:
        """Per whole 30 s epoch, the label of the span that holds its middle; NaN where there is none."""
        labels = self.labels if labels is None else labels
        middles = (np.arange(self.duration_s // EPOCH_S) + 0.5) * EPOCH_S
        row = np.searchsorted(labels[:, 0], middles, side="right") - 1
        onset, duration, apneic = labels[row].T
        return np.where((row >= 0) & (middles < onset + duration), apneic, np.nan).astype(np.float32)


def load_nights(
    folder: Path, signals: Collection[str] = (), reading: ReadOptions = DEFAULT_OPTIONS
) -> list[LabelledNight]:
    """Every night under `folder` that has apnea labels. `signals` names more to keep, such as "flow"."""
    entries = tqdm(list_nights(folder, reading), "Reading nights", disable=None, leave=False)
    nights = [night for entry in entries if (night := _load(entry, signals, reading))]
    if not nights:
        raise InputError(f"{folder}: no recording has apnea labels. docs/training.md lists their formats.")
    return nights


def _load(entry: NightEntry, signals: Collection[str], reading: ReadOptions) -> LabelledNight | None:
    labels = find_labels(entry.paths, reading)
    if labels is None:
        log.warning("%s has no labels and is left out.", entry.paths[0])
        return None
    by_minute = len(labels.epochs) and not labels.events and np.all(labels.epochs[:, 1] == 2 * EPOCH_S)
    rows = labels.as_epochs(2 * EPOCH_S if by_minute else EPOCH_S)
    if not len(rows):
        return None
    recording = open_night(entry.paths, reading)
    engine = Engine(models=ModelSet(()), raise_errors=True)
    frames = [output.frame for output in outputs_of(recording, engine)]
    if not frames or frames[-1].end < 2 * EPOCH_S:
        log.warning("%s is shorter than a minute and is left out.", entry.paths[0])
        return None
    beats = np.concatenate([frame.beats for frame in frames])
    spo2, pulse = _join(frames, "spo2_clean"), _join(frames, "pulse_clean")
    falls = [record for frame in frames for record in frame.records if record.get("kind") == "desaturation"]
    events = [
        (event.onset, event.duration, {"apnea": 0, "hypopnea": 1}.get(event.kind, np.nan))
        for event in labels.events
    ]
    return LabelledNight(
        collection=entry.collection,
        name=entry.name,
        subject=entry.subject,
        duration_s=frames[-1].end,
        labels=rows[np.argsort(rows[:, 0])].astype(float),
        events=np.array(events, float) if events else None,
        ahi=entry.ahi,
        sleep_hours=entry.sleep_hours,
        spo2=spo2 if spo2 is not None and np.isfinite(spo2).any() else None,
        pulse=pulse if pulse is not None and np.isfinite(pulse).any() else None,
        beats=beats if np.isfinite(beats[:, 1]).any() else None,
        signals={name: values for name in signals if (values := _join(frames, name)) is not None},
        evidence=_evidence(frames),
        falls=np.array([(r["onset"], r["duration"], r["spo2_drop"]) for r in falls], float).reshape(-1, 3),
        simulated=recording.simulated,
    )


def _join(frames: list[Frame], name: str) -> np.ndarray | None:
    if not any(name in frame.signals for frame in frames):
        return None
    rate_hz = GRID_HZ.get(name, 1)
    joined = np.full(frames[-1].end * rate_hz, np.nan, np.float32)
    for frame in frames:
        if name in frame.signals:
            joined[frame.start * rate_hz : frame.end * rate_hz] = frame.signals[name]
    return joined


def _evidence(frames: list[Frame]) -> dict[str, np.ndarray]:
    rows = defaultdict(list)
    for frame in frames:
        for method, *row in frame.evidence:
            rows[method].append(row)
    return {method: np.array(found, float) for method, found in rows.items()}
