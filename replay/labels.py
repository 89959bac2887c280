"""Reference labels of a night."""

import csv
import math
import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from replay.base import bed_name
from replay.errors import InputError


class LabelledEvent(NamedTuple):
    """`kind` is apnea or hypopnea; `cause` is obstructive, central, mixed or None."""

    onset: float
    duration: float
    kind: str
    cause: str | None


@dataclass(frozen=True, eq=False)
class Labels:
    """Seconds count from the recording's start. What the files do not give is empty.

    `epochs` is an array with rows of onset, duration and apneic (0 or 1); `beats` holds times.
    `duration_s` is the span in which the absence of an event means normal breathing.
    """

    epochs: np.ndarray = field(default_factory=lambda: np.empty((0, 3)))
    events: list[LabelledEvent] = field(default_factory=list)
    beats: np.ndarray = field(default_factory=lambda: np.empty(0))
    duration_s: float = 0.0

    def as_epochs(self, epoch_s: int) -> np.ndarray:
        """Rows like `epochs`, for 30 s or 60 s.

        These are different targets. Made from events, a 30 s epoch is apneic when it holds an event's
        midpoint, and a minute when an event touches it. Without events, a minute is apneic when either
        half is, and both halves inherit a minute's label.
        """
        if epoch_s not in (30, 60):
            raise InputError(f"Epochs of {epoch_s} s are not defined. Use 30 or 60.")
        if len(self.epochs) and np.all(self.epochs[:, 1] == epoch_s):
            return self.epochs
        from_events = bool(self.events) or not len(self.epochs)
        ends = [self.duration_s, *(self.epochs[:, 0] + self.epochs[:, 1])]
        ends += [event.onset + event.duration for event in self.events]
        count = math.ceil(max(ends) / epoch_s)
        apneic, labelled = np.zeros(count), np.full(count, not len(self.epochs))

        def touched(onset: float, duration: float) -> slice:
            first = math.floor(onset / epoch_s)
            return slice(max(first, 0), max(math.ceil((onset + duration) / epoch_s), first + 1, 0))

        for onset, duration, label in self.epochs:
            labelled[touched(onset, duration)] = True
            if label and not from_events:
                apneic[touched(onset, duration)] = 1
        for onset, duration, _, _ in self.events:
            apneic[touched(onset + duration / 2, 0) if epoch_s == 30 else touched(onset, duration)] = 1
        return np.column_stack([np.arange(count) * epoch_s, np.full(count, epoch_s), apneic])[labelled]


def is_label_file(path: Path) -> bool:
    return path.name.lower().endswith((".epochs.csv", ".events.csv", ".beats.csv"))


def find_labels(recording_path: str | os.PathLike[str]) -> Labels | None:
    path = Path(recording_path)
    found: dict = {}
    for part in ("epochs", "events", "beats"):
        if (file := path.with_name(f"{bed_name(path)}.{part}.csv")).exists():
            found[part] = list(csv.reader(file.read_text().splitlines()))[1:]
    if not found:
        return None
    return Labels(
        np.array(found.get("epochs", []), float).reshape(-1, 3),
        [LabelledEvent(float(r[0]), float(r[1]), r[2], r[3] or None) for r in found.get("events", [])],
        np.array(found.get("beats", []), float).ravel(),
    )
