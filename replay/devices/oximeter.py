"""What the binary files of oximeters have in common."""

from datetime import datetime
from pathlib import Path

import numpy as np

from replay.base import PLACEHOLDER_START, Channel, Recording, Run, RunRecording, bed_name
from replay.errors import InputError
from replay.roles import ROLES, UNITS

LOST = 0xFF


def clock_of(*fields: int) -> datetime | None:
    """The year, month, day, hour, minute and second, if they are a time that a device could have run at."""
    year, month, day, hour, minute, second = fields
    try:
        return datetime(year, month, day, hour, minute, second) if 1990 <= year <= 2200 else None
    except (ValueError, OverflowError):
        return None


def oximetry(path: Path, step_s: float, spo2: np.ndarray, pulse: np.ndarray) -> Recording:
    """An undated recording of one byte a reading."""
    if not len(spo2):
        raise InputError(f"{path}: the file holds no samples. Download the night from the device again.")
    runs = [
        Run("spo2", 0.0, 1 / step_s, np.where(spo2 > 100, np.nan, spo2).astype(np.float32)),
        Run("pulse", 0.0, 1 / step_s, np.where(pulse == LOST, np.nan, pulse).astype(np.float32)),
    ]
    channels = {run.role: Channel(ROLES[run.role].label, run.rate_hz, UNITS[run.role]) for run in runs}
    recording = RunRecording(bed_name(path), PLACEHOLDER_START, channels, runs)
    recording.dated = False
    return recording


def truncated(path: Path, held: int, claimed: int) -> str:
    return (
        f"{path.name} is truncated: it holds {held} of the {claimed} samples that its header claims, and is "
        "read as far as it goes. Copy it again to get the rest."
    )
