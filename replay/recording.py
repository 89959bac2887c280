"""Opening recordings, and finding which files make up a bed."""

import os
from collections.abc import Iterable, Sequence
from pathlib import Path

from replay.base import (
    DEFAULT_OPTIONS,
    MAX_DURATION_S,
    ArrayRecording,
    Channel,
    ReadOptions,
    Recording,
    Run,
    bed_name,
)
from replay.clock import DAY_S, seconds_of_day
from replay.edf import file as edf_file
from replay.edf.recording import EdfRecording
from replay.errors import InputError
from replay.labels.files import is_label_file
from replay.text.recording import csv_roles, open_csv
from replay.text.table import read_bytes

__all__ = [
    "ArrayRecording",
    "Channel",
    "ReadOptions",
    "Recording",
    "bed_name",
    "find_recordings",
    "merge",
    "open_recording",
]

SUFFIXES = (*edf_file.SUFFIXES, ".csv", ".tsv")
INDEX_NAME = "nights.csv"


def open_recording(path: str | os.PathLike[str], options: ReadOptions = DEFAULT_OPTIONS) -> Recording:
    """An EDF, EDF+, BDF or CSV file. Raises InputError when it holds nothing usable."""
    path = Path(path)
    return EdfRecording(path, options) if is_edf(path) else open_csv(path, options)


def is_edf(path: Path) -> bool:
    if path.exists() and not path.is_file():
        raise InputError(f"{path}: not an ordinary file. Give an EDF, BDF or CSV file.")
    return edf_file.looks_like_edf(read_bytes(path, 8)) or path.suffix.lower() in edf_file.SUFFIXES


class _Merged(Recording):
    def __init__(self, parts: Sequence[Recording]) -> None:
        channels: dict[str, Channel] = {}
        for part in parts:
            if clash := sorted(channels.keys() & part.channels.keys()):
                raise InputError(
                    f"{part.name}: two files of this bed both hold {', '.join(clash)}. Replay them apart."
                )
            channels |= part.channels
        start, shifts_s = align(parts)
        self._parts = list(zip(parts, shifts_s, strict=True))
        duration_s = max(shift_s + part.duration_s for part, shift_s in self._parts)
        if duration_s > MAX_DURATION_S:
            raise InputError(
                f"{parts[0].name}: this bed's files are dated {duration_s / DAY_S:.0f} days apart. "
                "Correct their dates, or give them different names."
            )
        super().__init__(parts[0].name, start, duration_s, channels)
        self.warnings = [warning for part in parts for warning in part.warnings]
        if max(shifts_s) >= min(shift_s + part.duration_s for part, shift_s in self._parts):
            self.warnings.append(
                f"{self.name}: one of this bed's files ends before another begins, yet they are scored as "
                "one night. Check their clocks and --timezone, or give them different names."
            )
        self.simulated = any(part.simulated for part in parts)
        self.dated = any(part.dated for part in parts)

    def runs(self, since_s: float, until_s: float) -> Sequence[Run]:
        return [
            run._replace(origin_s=run.origin_s + shift_s)
            for part, shift_s in self._parts
            for run in part.runs(since_s - shift_s, until_s - shift_s)
        ]


def align(parts: Sequence[Recording]) -> tuple[float, list[float]]:
    """When a bed's night starts, and how many seconds into it each of its recordings does."""
    anchor = min(parts, key=lambda part: (not part.dated, part.clock is None, part.start))
    shifts_s = [_shift_s(part, anchor) for part in parts]
    return anchor.start + min(shifts_s), [shift_s - min(shifts_s) for shift_s in shifts_s]


def _shift_s(part: Recording, anchor: Recording) -> float:
    if part.dated:
        return part.start - anchor.start
    if part.clock and anchor.clock:  # times of day without a date: the nearest such time
        return (seconds_of_day(part.clock) - seconds_of_day(anchor.clock) + DAY_S / 2) % DAY_S - DAY_S / 2
    return 0.0


def merge(recordings: Iterable[Recording]) -> Recording:
    """One bed from recordings with different roles. One without a clock starts with the others."""
    parts = list(recordings)
    if not parts:
        raise InputError("There is no recording to merge. Give at least one.")
    return parts[0] if len(parts) == 1 else _Merged(parts)


def find_recordings(
    paths: Iterable[str | os.PathLike[str]], options: ReadOptions = DEFAULT_OPTIONS
) -> list[list[Path]]:
    """The files of each bed. A missing or bad file is listed alone, and fails when it is opened."""
    named: dict[tuple[Path, str], dict[Path, Path]] = {}
    for given in map(Path, paths):
        for path in _files_in(given) if given.is_dir() else [given]:
            folder = Path(os.path.abspath(path.parent))
            named.setdefault((folder, bed_name(path)), {}).setdefault(folder / path.name, path)
    return [bed for files in named.values() for bed in _beds(list(files.values()), options)]


def _files_in(folder: Path) -> list[Path]:
    files = [
        path
        for path in sorted(folder.rglob("*"))
        if path.suffix.lower() in SUFFIXES
        and not any(part.startswith(".") for part in path.relative_to(folder).parts)
        and path.name.lower() != INDEX_NAME
        and not path.is_dir()
        and not is_label_file(path)
    ]
    if not files:
        raise InputError(f"{folder}: no recording in this folder. Give one that holds EDF, BDF or CSV files.")
    return files


def _beds(files: list[Path], options: ReadOptions) -> list[list[Path]]:
    if len(files) > 1:  # a shell pattern also brings in a night's label files
        files = [path for path in files if not is_label_file(path)] or files
    if len(files) == 1:
        return [files]
    beds: list[tuple[list[Path], set[str]]] = []
    for path in files:
        roles = _roles(path, options)
        for members, taken in beds:
            if roles and taken and not roles & taken:
                members.append(path)
                taken |= roles
                break
        else:
            beds.append(([path], roles))
    return [members for members, _ in beds]


def _roles(path: Path, options: ReadOptions) -> set[str]:
    try:
        return set(EdfRecording(path, options).channels) if is_edf(path) else csv_roles(path, options)
    except InputError:
        return set()
