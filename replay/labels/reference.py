"""A night's reference labels, from whichever files lie beside its recording."""

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from pathlib import Path
from typing import NamedTuple

import numpy as np

from replay.base import DEFAULT_OPTIONS, MAX_DURATION_S, ReadOptions, bed_name
from replay.clock import DAY_S, seconds_of_day
from replay.edf.file import EdfFile
from replay.errors import InputError
from replay.formats import is_edf, open_file
from replay.labels import formats
from replay.labels.files import label_files
from replay.labels.formats import LabelledEvent
from replay.parts import align
from replay.recording import is_card, open_night
from replay.signal_names import listed

__all__ = ["LabelledEvent", "Labels", "find_labels"]

#: Labelled minutes that are off by less than this still cover nearly the same signal.
_MAX_LATE_S = 5


@dataclass(frozen=True, eq=False)
class Labels:
    """Seconds count from the recording's start. What the files do not give is empty.

    `epochs` is an array with rows of onset, duration and apneic (0 or 1); `beats` holds times.
    From `start_s` to `duration_s`, the absence of an event means normal breathing.
    """

    epochs: np.ndarray = field(default_factory=lambda: np.empty((0, 3)))
    events: list[LabelledEvent] = field(default_factory=list)
    beats: np.ndarray = field(default_factory=lambda: np.empty(0))
    duration_s: float = 0.0
    start_s: float = 0.0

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
        ends = [self.duration_s // epoch_s * epoch_s, *(self.epochs[:, 0] + self.epochs[:, 1])]
        ends += [event.onset + event.duration for event in self.events]
        count = math.ceil(max(ends) / epoch_s)
        apneic, labelled = np.zeros(count), np.full(count, not len(self.epochs))
        labelled[: round(self.start_s / epoch_s)] = False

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


class _Span(NamedTuple):
    """When a recording ran: its start on the recorder's clock, if known, and its length."""

    clock: datetime | None
    duration_s: float


def _span(path: Path, options: ReadOptions) -> _Span:
    if not is_edf(path):
        recording = open_file(path, options)
        return _Span(recording.clock, recording.duration_s)
    file = EdfFile(path)  # labels are readable even when no channel is recognised
    first_s, end_s = file.span_s()
    clock = None if file.time_of_day is None else file.clock + timedelta(seconds=first_s)
    return _Span(clock, end_s - first_s)


def find_labels(
    recording_path: str | os.PathLike[str] | Sequence[Path], options: ReadOptions = DEFAULT_OPTIONS
) -> Labels | None:
    """The labels in or beside a recording, or None when it has none.

    Given all the files of a bed, times count from the start of the merged recording.
    """
    paths = [Path(recording_path)] if isinstance(recording_path, str | os.PathLike) else list(recording_path)
    if is_card(paths):
        return _machine_labels(paths, options)
    if len(paths) == 1:
        return _labels_of(paths[0], label_files(paths[0]), options)
    parts = [open_file(path, options) for path in paths]
    shifts_s = align(parts)[1]
    end_s = max(shift_s + part.duration_s for part, shift_s in zip(parts, shifts_s, strict=True))
    # A scoring program's events belong to the EDF file; our own tables count from the bed's start.
    for path, late_s in sorted(zip(paths, shifts_s, strict=True), key=lambda pair: not is_edf(pair[0])):
        files = label_files(path)
        if files["events"]:
            return _labels_of(path, files, options, end_s)
        if labels := _labels_of(path, files, options):
            if files["wfdb"] and not files["epochs"] and late_s >= _MAX_LATE_S:
                raise InputError(
                    f"{files['wfdb'][0]}: another file of this night starts {late_s:.0f} s earlier, which "
                    f"would shift these minutes. Trim that file, or give {bed_name(path)}.epochs.csv instead."
                )
            if not labels.duration_s:
                return labels
            events = [event._replace(onset=event.onset + late_s) for event in labels.events]
            return replace(labels, events=events, start_s=late_s, duration_s=late_s + labels.duration_s)
    return None


def _machine_labels(paths: list[Path], options: ReadOptions) -> Labels | None:
    night = open_night(paths, options)
    if night.machine is None:
        return None
    return Labels(
        events=[LabelledEvent(*event) for event in night.machine.events], duration_s=night.duration_s
    )


def _labels_of(
    path: Path, files: dict[str, list[Path]], options: ReadOptions, duration_s: float = 0.0
) -> Labels | None:
    epochs, beats = np.empty((0, 3)), np.empty(0)
    if files["epochs"]:
        epochs = formats.read_epochs_csv(files["epochs"][0], options.encoding)
    elif files["wfdb"]:
        epochs = formats.read_wfdb_epochs(files["wfdb"][0])
    if files["beats"]:
        beats = formats.read_beats_csv(files["beats"][0], options.encoding)
    events = _find_events(path, files, options)
    if events is None:
        return Labels(epochs, [], beats) if len(epochs) or len(beats) else None
    duration_s = duration_s or _span(path, options).duration_s
    inside = {event for event in events if event.onset + event.duration >= 0 and event.onset < duration_s}
    if len(events) > 3 and not inside and not len(epochs):
        raise InputError(
            f"{path}: none of its {len(events)} labelled events lies within the recording. Check that the "
            "labels are this night's, and that its start time is right."
        )
    trimmed = [event._replace(duration=min(event.duration, MAX_DURATION_S)) for event in inside]
    return Labels(
        epochs, sorted(trimmed, key=lambda event: (*event[:3], event.cause or "")), beats, duration_s
    )


def _find_events(
    path: Path, files: dict[str, list[Path]], options: ReadOptions
) -> list[LabelledEvent] | None:
    if files["events"]:
        return formats.read_events_csv(files["events"][0], options.encoding)
    if files["ucddb"]:
        clock = _span(path, options).clock
        if clock is None:
            raise InputError(
                f"{files['ucddb'][0]}: its events are times of day, but {path.name} has no start time. Give "
                f"their onsets in {bed_name(path)}.events.csv."
            )
        return formats.read_ucddb_events(files["ucddb"][0], seconds_of_day(clock))
    if files["nsrr"]:
        return formats.read_nsrr_events(files["nsrr"][0])
    scorings: dict[str, list[LabelledEvent]] = {}
    for file in map(EdfFile, files["edf"]):
        if file.annotation_signals and (file.annotations_only or file.path.name == path.name):
            scorings[file.path.name] = formats.read_edf_events(
                file, _lead_s(file, _span(path, options).clock)
            )
    # Annotations without one respiratory event are notes or sleep stages, not a scored, healthy night.
    scorings = {name: events for name, events in scorings.items() if events}
    # Two scorers' files, or two nights', would count each event twice.
    if len({tuple(sorted(round(event.onset, 2) for event in events)) for events in scorings.values()}) > 1:
        raise InputError(
            f"{path}: {listed(list(scorings))} each hold respiratory events, and they differ. Keep one "
            f"beside the recording, or put the reference in {bed_name(path)}.events.csv."
        )
    return next(iter(scorings.values()), None)


def _lead_s(file: EdfFile, start: datetime | None) -> float:
    """From this file's header to the recording's start. Anonymised dates differ, so only times count."""
    # Writers that are given no start time put midnight.
    if start is None or (file.annotations_only and not seconds_of_day(file.clock)):
        return 0.0 if file.annotations_only else file.span_s()[0]
    return round((seconds_of_day(start) - seconds_of_day(file.clock) + DAY_S / 2) % DAY_S - DAY_S / 2, 6)
