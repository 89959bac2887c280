"""Telling a capture from a recording. Every replay asks, so this imports no decoder."""

import re
from collections.abc import Sequence
from pathlib import Path

from replay.errors import InputError
from replay.recording import ReadOptions, find_recordings

SUFFIX = ".capture.jsonl"


def is_capture(path: Path) -> bool:
    if path.name.lower().endswith(SUFFIX):
        return True
    try:
        if not path.is_file():  # A pipe can be read only once.
            return False
        with path.open("rb") as file:
            return bool(re.match(rb'(\xef\xbb\xbf)?\s*\{(?=.*"device").*"hex"', file.read(4096)))
    except OSError:
        return False


def split_captures(paths: Sequence[Path], reading: ReadOptions) -> tuple[list[Path], list[Path]]:
    """The captures among these files and in these folders, and the paths that hold anything else."""
    captures, others = [], []
    for path in paths:
        found = [each for each in (_json_lines_in(path) if path.is_dir() else [path]) if is_capture(each)]
        captures += found
        if not found or (path.is_dir() and _has_recordings(path, reading)):
            others.append(path)
    return list({path.resolve(): path for path in captures}.values()), others


def _json_lines_in(folder: Path) -> list[Path]:
    return [
        path
        for path in sorted(folder.rglob("*.[jJ][sS][oO][nN][lL]"))
        if not any(part.startswith(".") for part in path.relative_to(folder).parts)
    ]


def _has_recordings(folder: Path, reading: ReadOptions) -> bool:
    try:
        return bool(find_recordings([folder], reading))
    except InputError:
        return False
