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
    bed_name,
)
from replay.clock import DAY_S
from replay.devices import resmed, wfdb
from replay.errors import InputError
from replay.formats import FORMATS, TEXT, format_of, header_for, open_file
from replay.labels.files import is_label_file
from replay.nights import ONE_NIGHT_S, split_nights, trimmed
from replay.parts import merge
from replay.sensors import may_have_role, unit_in
from replay.signal_names import listed
from replay.text.columns import holds_rows, text_roles

__all__ = [
    "ArrayRecording",
    "Channel",
    "ReadOptions",
    "Recording",
    "bed_name",
    "find_recordings",
    "merge",
    "night_name",
    "open_night",
    "open_nights",
    "open_recording",
]

INDEX_NAME = "nights.csv"
#: In a folder, a file with one of these suffixes counts if it holds a table with a role.
TEXT_SUFFIXES = (".txt", ".rr", ".ibi")

FilePath = str | os.PathLike[str]


def open_recording(path: FilePath, options: ReadOptions = DEFAULT_OPTIONS) -> Recording:
    """A file in any format that is read. Raises InputError when it holds nothing usable."""
    if Path(path).is_dir():
        return open_night([path], options)
    return _as_one(open_file(Path(path), options), options)


def open_nights(paths: Iterable[FilePath], options: ReadOptions = DEFAULT_OPTIONS) -> list[Recording]:
    """Each night in one bed's files, in time order."""
    files = _bed_files(paths, options)
    if is_card(files):
        return trimmed(resmed.open_card(files, options), options)
    return trimmed(split_nights(_merged(files, options), options.timezone), options)


def open_night(paths: Iterable[FilePath], options: ReadOptions = DEFAULT_OPTIONS) -> Recording:
    """One bed's files, or a folder that holds one night, as one recording."""
    files = _bed_files(paths, options)
    if not is_card(files):
        return _as_one(_merged(files, options), options)
    night, *others = trimmed(resmed.open_card(files, options), options)
    if others:
        raise InputError(
            f"{night.name}: these files hold {len(others) + 1} nights. Give the folder of one day under "
            "DATALOG or the files of one sleep, or score them all with `apneastream replay`."
        )
    return night


def is_card(paths: Sequence[Path]) -> bool:
    """A session's file that is given alone is a plain EDF file."""
    return len(paths) > 1 and all(map(resmed.card_of, paths))


def night_name(paths: Sequence[Path]) -> str:
    card = resmed.card_of(paths[0])
    return resmed.card_name(card) if card and is_card(paths) else bed_name(paths[0])


def _bed_files(paths: Iterable[FilePath], options: ReadOptions) -> list[Path]:
    files = list(map(Path, paths))
    if not any(path.is_dir() for path in files):
        return list(dict.fromkeys(map(header_for, files)))
    bed, *others = find_recordings(files, options)
    if others:
        raise InputError(f"{files[0]}: the folder holds {len(others) + 1} beds. Give the files of one.")
    return bed


def _merged(files: Sequence[Path], options: ReadOptions) -> Recording:
    recording = merge(open_file(path, options) for path in files)
    # A strap's log of its pulse also has columns such as "HRV [ms]", and is not at fault.
    unknown = [label for label in recording.unused if may_have_role(unit_in(label))]
    if recording.channels.keys() == {"pulse"} and unknown and "pulse" not in options.channels:
        raise InputError(
            f"{files[0]}: only a pulse was found, which gives no index. Not used: "
            f"{listed(recording.unused)}. If one of these is SpO2 or another signal, name it with --channel "
            "ROLE=LABEL, such as "
            f'--channel "spo2={unknown[0][:40]}".'
        )
    return recording


def _as_one(recording: Recording, options: ReadOptions) -> Recording:
    (recording,) = trimmed([recording], options)
    if recording.duration_s > MAX_DURATION_S + DAY_S:
        raise InputError(
            f"{recording.name} spans {recording.duration_s / DAY_S:.0f} days, too many to take as one night. "
            "`apneastream replay` scores each night."
        )
    if recording.duration_s > ONE_NIGHT_S or len(split_nights(recording, options.timezone)) > 1:
        recording.pooled = (
            f"The recording spans {recording.duration_s / DAY_S:.1f} days, which are taken as one night with "
            "one index, so a bad night can hide among good ones. `apneastream replay` scores each night."
        )
        recording.warnings.append(f"{recording.name}: {recording.pooled}")
    return recording


def find_recordings(paths: Iterable[FilePath], options: ReadOptions = DEFAULT_OPTIONS) -> list[list[Path]]:
    """The files of each bed. A missing or bad file is listed alone, and fails when it is opened."""
    named: dict[tuple[Path, str | None], dict[Path, Path]] = {}
    for given in map(Path, paths):
        for path in _files_in(given, options) if given.is_dir() else [header_for(given)]:
            folder, card = Path(os.path.abspath(path.parent)), resmed.card_of(path)
            key = (card, None) if card else (folder, bed_name(path))
            named.setdefault(key, {}).setdefault(folder / path.name, path)
    beds = []
    for (_, name), files in named.items():
        beds += [list(files.values())] if name is None else _beds(list(files.values()), options)
    return beds


def _files_in(folder: Path, options: ReadOptions) -> list[Path]:
    files = [
        path
        for path in sorted(folder.rglob("*"))
        if not any(part.startswith(".") for part in path.relative_to(folder).parts)
        and path.name.lower() != INDEX_NAME
        and not path.is_dir()
        and (resmed.card_of(path) or (not _is_beside(path) and _is_recording(path, options)))
    ]
    if not files:
        raise InputError(
            f"{folder}: no recording in this folder. Give one that holds EDF, CSV or a device's own files."
        )
    return files


def _is_beside(path: Path) -> bool:
    """Labels, and a WFDB header that only gives their rate."""
    return is_label_file(path) or (
        path.suffix.lower() == ".hea" and path.is_file() and not wfdb.signal_files(path)
    )


def _is_recording(path: Path, options: ReadOptions) -> bool:
    """A file with a recording's suffix is one even when damaged, so that it is reported."""
    if any(path.suffix.lower() in each.suffixes for each in FORMATS):
        return True
    try:
        if header_for(path) != path:
            return False
        return format_of(path) is not None or (
            path.suffix.lower() in TEXT_SUFFIXES and holds_rows(path, options)
        )
    except InputError:
        return False


def _beds(files: list[Path], options: ReadOptions) -> list[list[Path]]:
    if len(files) > 1:  # a shell pattern also brings in a night's label files
        files = [path for path in files if not _is_beside(path)] or files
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
        is_text = (format_of(path) or TEXT) is TEXT
        return text_roles(path, options) if is_text else set(open_file(path, options).channels)
    except InputError:
        return set()
