"""The files of Viatom and Wellue rings, which often have no suffix."""

import re
import struct
from pathlib import Path

import numpy as np

from replay.base import ReadOptions, Recording
from replay.clock import DAY_S
from replay.devices.oximeter import LOST, clock_of, oximetry, truncated
from replay.errors import InputError
from replay.text.table import check_size, read_bytes

# Version, year to second, the file's size, and its length in seconds.
_HEADER = struct.Struct("<HH5BII")
_HEADER_BYTES, _SAMPLE_BYTES = 40, 5
_STEPS_S = (4, 2, 1)
#: Early rings store no reading below this.
_LOWEST_SPO2 = 61
# The O2Ring S has a short header, three bytes a second, and its count in a trailer.
_S_MARK, _S_HEADER_BYTES, _S_COUNT_FROM_END = b"\x01\x03\0\0", 10, 36


def is_viatom(head: bytes) -> bool:
    if len(head) < _HEADER_BYTES:
        return False
    version, *clock, _, _ = _HEADER.unpack_from(head)
    return (version in (3, 5) and clock_of(*clock) is not None) or head.startswith(_S_MARK)


def open_viatom(path: Path, options: ReadOptions) -> Recording:
    check_size(path)
    raw = read_bytes(path)
    if not is_viatom(raw):
        raise InputError(f"{path}: not a Viatom ring's file, or its header is damaged. Download it again.")
    if raw.startswith(_S_MARK):
        return _open_ring_s(path, raw, options)
    _, *fields, size, duration_s = _HEADER.unpack_from(raw)
    count = (len(raw) - _HEADER_BYTES) // _SAMPLE_BYTES
    if duration_s > DAY_S and not _step_s(duration_s, count):
        # Some rings keep the time asleep in the upper two bytes.
        duration_s &= 0xFFFF
    rows = np.frombuffer(raw, np.uint8, count * _SAMPLE_BYTES, _HEADER_BYTES).reshape(count, _SAMPLE_BYTES)
    spo2, pulse = np.where(rows[:, 2] == 0, rows[:, :2].T, LOST)
    # The size is not always the file's, so it counts only when the samples do not fit the length.
    claimed = (size - _HEADER_BYTES) // _SAMPLE_BYTES
    step_s = _step_s(duration_s, count) or (claimed > count and _step_s(duration_s, claimed))
    if count and not step_s:
        raise InputError(
            f"{path}: its {count} samples do not fit the {duration_s} s in its header. The file is damaged: "
            "download it again."
        )
    recording = oximetry(path, step_s or 1, spo2, pulse)
    if clock := clock_of(*fields):
        recording.set_clock(clock, options.timezone)
    if not _step_s(duration_s, count):
        recording.warnings.append(truncated(path, count, claimed))
    if falls := np.count_nonzero((spo2[1:] == LOST) & (pulse[1:] != LOST) & (spo2[:-1] < _LOWEST_SPO2 + 10)):
        recording.warnings.append(
            f"{path.name}: SpO2 is lost at the bottom of a deep fall while the pulse goes on ({falls} in "
            f"all). Early rings store nothing below {_LOWEST_SPO2}%, so the night may be worse than its "
            "figures."
        )
    return recording


def _step_s(duration_s: int, count: int) -> int:
    return next(
        (step_s for step_s in _STEPS_S if abs(count * step_s - duration_s) <= 0.02 * duration_s + 4), 0
    )


def _open_ring_s(path: Path, raw: bytes, options: ReadOptions) -> Recording:
    held = (len(raw) - _S_HEADER_BYTES) // 3
    claimed = int.from_bytes(raw[-_S_COUNT_FROM_END:][:2], "little")
    whole = 0 < claimed <= held - _S_COUNT_FROM_END // 3 and claimed > held / 2
    count = claimed if whole else held
    rows = np.frombuffer(raw, np.uint8, count * 3, _S_HEADER_BYTES).reshape(count, 3)
    recording = oximetry(path, 1, rows[:, 0], rows[:, 1])
    if not whole:
        recording.warnings.append(f"{path.name} lacks its end, and is read as far as it goes.")
    named = re.search(r"(20\d\d)" + r"\D?(\d\d)" * 5, path.name)
    if named and (clock := clock_of(*map(int, named.groups()))):
        recording.set_clock(clock, options.timezone)
    else:
        recording.warnings.append(f"{path.name} has lost the start time in its name: a placeholder is used.")
    return recording
