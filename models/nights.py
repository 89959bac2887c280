"""Labelled nights as the models will see them live: replayed through the engine's own operators."""

from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from replay.errors import InputError
from stream.frame import EPOCH_S, GRID_HZ, NO_BEATS, Frame

_CHUNK_S = 1800


@dataclass(frozen=True, eq=False)
class Night:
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
    #: After the quality check: 1 Hz, NaN where lost.
    spo2: np.ndarray | None = None
    #: As `Frame.beats`.
    beats: np.ndarray | None = None
    #: Further signals of the frame that were asked for, at their grid rate.
    signals: dict[str, np.ndarray] = field(default_factory=dict)
    #: The rule-based methods' evidence: rows of (decided_at, onset, seconds, events).
    evidence: dict[str, np.ndarray] = field(default_factory=dict)

    @property
    def key(self) -> str:
        return f"{self.collection}/{self.name}"

    @property
    def label_s(self) -> int:
        return int(self.labels[0, 1])

    @property
    def reference_ahi(self) -> float | None:
        """The source's AHI, else a stand-in: scored events, or marked 30 s epochs, per hour.

        Minute labels give none, because an apneic minute may hold any number of events.
        """
        hours = self.labels[:, 1].sum() / 3600
        if self.ahi is not None:
            return self.ahi
        if self.events is not None:
            return len(self.events) / hours
        return float(self.labels[:, 2].sum() / hours) if self.label_s == EPOCH_S else None

    def epoch_labels(self) -> np.ndarray:
        """Per whole 30 s epoch, the label of the span that holds its middle; NaN where there is none."""
        middles = (np.arange(self.duration_s // EPOCH_S) + 0.5) * EPOCH_S
        row = np.searchsorted(self.labels[:, 0], middles, side="right") - 1
        onset, duration, apneic = self.labels[row].T
        return np.where((row >= 0) & (middles < onset + duration), apneic, np.nan).astype(np.float32)


def load_nights(folder: Path, signals: Collection[str] = ()) -> list[Night]:
    """Every night under `folder` that has apnea labels. `signals` names more to keep, such as "flow"."""
    from tqdm import tqdm

    from replay.collection import list_nights
    from replay.labels import find_labels
    from replay.recording import merge, open_recording

    nights = []
    for entry in tqdm(list_nights(folder), "Reading nights", disable=None, leave=False):
        labels = next(filter(None, map(find_labels, entry.paths)), None)
        if labels is None or labels.epochs is None:
            continue
        frames = _replay(merge([open_recording(path) for path in entry.paths]))
        beats = np.concatenate([NO_BEATS, *(frame.beats for frame in frames)])
        kept = {name: _join(frames, name) for name in signals}
        nights.append(
            Night(
                collection=entry.collection,
                name=entry.name,
                subject=entry.subject,
                duration_s=frames[-1].end,
                labels=np.asarray(labels.epochs, float),
                ahi=entry.ahi,
                spo2=_join(frames, "spo2_clean"),
                beats=beats if len(beats) else None,
                signals={name: values for name, values in kept.items() if values is not None},
                evidence=_evidence(frames),
            )
        )
    if not nights:
        raise InputError(f"{folder}: no recording with apnea labels beside it. See docs/training.md.")
    return nights


def _replay(recording: Any) -> list[Frame]:
    from stream import Engine
    from stream.inference import ModelSet
    from stream.messages import EndNight
    from stream.sources.recording import packets

    engine = Engine(models=ModelSet(()))
    messages = [*packets(recording, _CHUNK_S), EndNight(recording.name)]
    return [output.frame for output in engine.process(messages)]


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
