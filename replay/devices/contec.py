"""The .SpO2 files of Contec's CMS50 oximeters."""

import struct
from datetime import datetime, time
from pathlib import Path

import numpy as np

from replay.base import MAX_DURATION_S, ReadOptions, Recording
from replay.clock import PLACEHOLDER_DAY
from replay.devices.oximeter import clock_of, oximetry, truncated
from replay.errors import InputError
from replay.readings import readable
from replay.text.table import check_size, read_bytes

# Year to second and the number of samples, this far after the place that the first two bytes give.
_FIELDS, _FIELDS_AFTER = struct.Struct("<7I"), 200
_FIRST_BYTES, _LOST_SPO2 = 1024, (127, 255)
#: Enough of a file to hold them and the first samples.
HEAD_BYTES = 0xFFFF + _FIELDS_AFTER + _FIELDS.size + _FIRST_BYTES


def _fields_at(head: bytes) -> int:
    return int.from_bytes(head[:2], "little") + _FIELDS_AFTER


def is_contec(head: bytes) -> bool:
    """The format has no mark, and a date of zeros can be found in many a file, so the samples count too."""
    if not _has_fields(head):
        return False
    spo2 = np.frombuffer(head, np.uint8)[_fields_at(head) + _FIELDS.size :][2:_FIRST_BYTES:4]
    return bool(np.count_nonzero(readable("spo2", spo2) | np.isin(spo2, _LOST_SPO2)) > len(spo2) / 2)


def _has_fields(head: bytes) -> bool:
    if len(head) < _fields_at(head) + _FIELDS.size:
        return False
    year, month, day, hour, minute, second, count = _FIELDS.unpack_from(head, _fields_at(head))
    is_date = (year == 0 or 1990 <= year <= 2200) and month <= 12 and day <= 31
    return is_date and hour < 24 and minute < 60 and second < 60 and 0 < count <= MAX_DURATION_S


def open_contec(path: Path, options: ReadOptions) -> Recording:
    check_size(path)
    raw = read_bytes(path)
    if not _has_fields(raw):
        raise InputError(f"{path}: not a Contec .SpO2 file, or it is empty or damaged. Save the night again.")
    *fields, claimed = _FIELDS.unpack_from(raw, _fields_at(raw))
    data = np.frombuffer(raw, np.uint8)[_fields_at(raw) + _FIELDS.size :]
    # The CMS50I has two more bytes ahead of each pair. In a file that was cut short, only the values tell.
    layouts = {width: data[: min(len(data) // width, claimed) * width].reshape(-1, width) for width in (2, 4)}
    width = {2 * claimed: 2, 4 * claimed: 4}.get(len(data)) or max(
        layouts, key=lambda width: _share_read(layouts[width]) - 0.05 * width
    )
    rows = layouts[width]
    recording = oximetry(path, 1, rows[:, -2], rows[:, -1])
    if len(rows) < claimed:
        recording.warnings.append(truncated(path, len(rows), claimed))
    clock = clock_of(*fields)
    undated = datetime.combine(PLACEHOLDER_DAY, time(*fields[3:]))
    recording.set_clock(clock or undated, options.timezone, dated=clock is not None)
    if clock is None:
        recording.warnings.append(f"{path.name} has no valid date: a placeholder is used.")
    return recording


def _share_read(rows: np.ndarray) -> float:
    return np.count_nonzero(readable("spo2", rows[:, -2]) & readable("pulse", rows[:, -1])) / max(
        len(rows), 1
    )
