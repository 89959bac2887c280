"""A CSV file as a recording."""

from pathlib import Path

import numpy as np

from replay.base import PLACEHOLDER_START, ArrayRecording, ReadOptions, Recording, bed_name
from replay.errors import InputError


def csv_roles(path: Path, options: ReadOptions) -> set[str]:
    return {"rr"}


def open_csv(path: Path, options: ReadOptions) -> Recording:
    try:
        rows = np.loadtxt(path, delimiter=",", skiprows=1, ndmin=2)
    except (ValueError, OSError) as error:
        raise InputError(f"{path}: {error}. Give a file with the columns time,rr_ms.") from None
    recording = ArrayRecording(bed_name(path), PLACEHOLDER_START, {"rr": (rows[:, 0], rows[:, 1])})
    recording.dated = False
    return recording
