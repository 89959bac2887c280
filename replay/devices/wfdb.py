"""WFDB records, as PhysioNet publishes them: a .hea header and the signal files that it names."""

import math
import re
from collections.abc import Sequence
from datetime import datetime, timedelta
from pathlib import Path
from typing import NamedTuple

import numpy as np

from replay.base import MAX_DURATION_S, PLACEHOLDER_START, Channel, ReadOptions, Recording, Run, bed_name
from replay.choice import choose
from replay.clock import DAY_S, PLACEHOLDER_DAY
from replay.errors import InputError
from replay.readings import STRETCH_S, STRETCHES, is_fraction, may_be_whole_percent, was_whole_percent
from replay.roles import UNITS
from replay.sensors import Sensor
from replay.text.dates import parse_day
from replay.text.table import HEAD_CHARACTERS, read_bytes, unreadable

#: By format, the bits of a sample. Its most negative value marks a lost one.
BITS = {16: 16, 212: 12, 80: 8, 32: 32}
DEFAULT_RATE_HZ, DEFAULT_GAIN = 250.0, 200.0
_SCAN_S = 3600
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d{1,2})?"
_RECORD = re.compile(
    rf"[\w.-]+(?P<segments>/\d+)?\s+(?P<signals>\d{{1,4}})(\s+(?P<rate>{_NUMBER})(/\S*)?"
    r"(\s+(?P<frames>\d{1,15})(\s+(?P<time>[\d:.]+)(\s+(?P<day>\S+))?)?)?)?"
)
_SIGNAL = re.compile(
    r"(?P<file>\S*[^\d\s.,+-]\S*)\s+(?P<format>\d{1,3})(x(?P<per_frame>\d{1,4}))?(:(?P<skew>\d{1,9}))?"
    rf"(\+(?P<skip>\d{{1,9}}))?(\s+(?P<gain>{_NUMBER})(\((?P<baseline>-?\d{{1,10}})\))?(/(?P<unit>\S*))?"
    r"(\s+\d+(\s+(?P<zero>-?\d{1,10})(\s+-?\d+){0,3})?)?)?(\s+(?P<label>.*))?"
)


class _Signal(NamedTuple):
    label: str
    unit: str
    path: Path
    format: int
    per_frame: int
    #: By how many frames its samples are stored late.
    skew: int
    #: The bytes ahead of the file's samples.
    skip: int
    gain: float
    baseline: int


def _lines(head: bytes) -> list[str]:
    lines = map(str.strip, head.decode("utf-8-sig", "replace").splitlines())
    return [line for line in lines if line and not line.startswith("#")]


def is_wfdb_header(head: bytes) -> bool:
    lines = _lines(head[:4096])
    if len(lines) < 2 or not _RECORD.fullmatch(lines[0]):
        return False
    return bool((first := _SIGNAL.fullmatch(lines[1])) and re.search(r"\.[a-z]\w+$", first["file"], re.I))


def signal_files(header: Path) -> set[Path]:
    """The files that a header names and that are there. Some headers only give the rate of a label file."""
    found = map(_SIGNAL.fullmatch, _lines(read_bytes(header, HEAD_CHARACTERS))[1:])
    return {path for each in found if each and (path := header.parent / Path(each["file"]).name).is_file()}


def _signal(header: Path, line: str, number: int) -> _Signal:
    if not (found := _SIGNAL.fullmatch(line)):
        raise InputError(
            f"{header}: {line[:80]!r} describes no signal. The header is damaged: copy it again."
        )
    return _Signal(
        found["label"] or f"signal {number}",
        found["unit"] or "",
        header.parent / Path(found["file"]).name,
        int(found["format"]),
        max(int(found["per_frame"] or 1), 1),
        int(found["skew"] or 0),
        int(found["skip"] or 0),
        float(found["gain"] or 0) or DEFAULT_GAIN,
        int(found["baseline"] or found["zero"] or 0),
    )


class WfdbRecording(Recording):
    """Read in blocks, so that memory does not grow with the record's length."""

    def __init__(self, path: Path, options: ReadOptions) -> None:
        super().__init__(bed_name(path), PLACEHOLDER_START, 0.0, {})
        lines = _lines(read_bytes(path, HEAD_CHARACTERS))
        record = _RECORD.fullmatch(lines[0]) if lines else None
        if record and record["segments"]:
            raise InputError(f"{path}: a record in several segments. Give the header of one segment.")
        self._frame_hz = float(record["rate"] or DEFAULT_RATE_HZ) if record else 0.0
        if not record or not 0 < int(record["signals"]) < len(lines) or self._frame_hz <= 0:
            raise InputError(f"{path}: not a WFDB header with signals, or a damaged one. Copy it again.")
        self._all = [
            _signal(path, line, n) for n, line in enumerate(lines[1 : int(record["signals"]) + 1], 1)
        ]
        faults = {at: fault for at, signal in enumerate(self._all) if (fault := _fault(signal))}
        if len(faults) == len(self._all):
            raise InputError(
                f"{path}: {self._all[0].label!r} {faults[0]}. Give a record with all its files, in one of "
                f"the formats {', '.join(map(str, BITS))}."
            )
        self._frames = self._count_frames(path, int(record["frames"] or 0), faults)
        self.duration_s = self._frames / self._frame_hz
        if self.duration_s > MAX_DURATION_S:
            raise InputError(
                f"{path}: longer than the limit of {MAX_DURATION_S // DAY_S} days. Check its rate."
            )
        sensors = [Sensor(each.label, each.unit, each.per_frame * self._frame_hz) for each in self._all]
        choice = choose(path, sensors, options.channels, self._stretches, faults)
        self._positions, self.unused = choice.positions, choice.unused
        self.warnings += choice.warnings
        self.channels = {
            role: Channel(sensors[at].label, sensors[at].rate_hz, UNITS.get(role, sensors[at].unit))
            for role, at in self._positions.items()
        }
        self._decimals = dict.fromkeys(UNITS, 2)
        if "spo2" in self._positions:
            self._scale_spo2(self._positions["spo2"])
        self._find_start(record["time"], record["day"], options)

    def _count_frames(self, path: Path, claimed: int, faults: dict[int, str]) -> int:
        held = max(self._frames_in(signal) for at, signal in enumerate(self._all) if at not in faults)
        if not held:
            raise InputError(f"{path}: its signal file holds no samples. Copy it again.")
        if claimed > held:
            self.warnings.append(
                f"{path.name}: its signal file is truncated, with {held} of {claimed} samples, and is read "
                "as far as it goes. Copy it again to get the rest."
            )
        return min(claimed or held, held)

    def _find_start(self, time_text: str | None, day_text: str | None, options: ReadOptions) -> None:
        self.dated = False
        found = re.fullmatch(r"(?:(\d\d?):)?(\d\d?):(\d\d?(?:\.\d*)?)", time_text or "")
        day = parse_day(day_text or "", "dmy")
        if found and (day or float(found[1] or 0) or float(found[2])):  # 0:0:0 stands for no time
            of_day = timedelta(hours=int(found[1] or 0), minutes=int(found[2]), seconds=float(found[3]))
            midnight = datetime.combine(day or PLACEHOLDER_DAY, datetime.min.time())
            self.set_clock(midnight + of_day, options.timezone, dated=day is not None)

    def _scale_spo2(self, at: int) -> None:
        if is_fraction(np.concatenate(self._stretches(at))):
            self._all[at] = self._all[at]._replace(gain=self._all[at].gain / 100)
        if may_be_whole_percent(np.concatenate(self._stretches(at)).round(2)):
            block, step = math.ceil(_SCAN_S * self._frame_hz), math.ceil(self.channels["spo2"].rate_hz)
            night = [
                self._read(at, first, first + block)[::step].round(2)
                for first in range(0, self._frames, block)
            ]
            self._decimals["spo2"] = 0 if was_whole_percent(np.concatenate(night)) else 2

    def _frame_samples(self, signals: Sequence[_Signal], path: Path) -> int:
        return sum(signal.per_frame for signal in signals if signal.path == path)

    def _frames_in(self, signal: _Signal) -> int:
        try:
            size = max(signal.path.stat().st_size - signal.skip, 0)
        except OSError as error:
            raise unreadable(signal.path, error) from None
        return size * 8 // BITS[signal.format] // self._frame_samples(self._all, signal.path)

    def _stretches(self, at: int) -> list[np.ndarray]:
        length = math.ceil(STRETCH_S * self._frame_hz)
        firsts = range(0, self._frames, max(self._frames // STRETCHES, length))
        return [self._read(at, first, first + length) for first in firsts]

    def _read(self, at: int, first: int, stop: int) -> np.ndarray:
        """A signal's physical values in the frames `[first, stop)`, as far as its file has them."""
        signal = self._all[at]
        width, place = (self._frame_samples(each, signal.path) for each in (self._all, self._all[:at]))
        stored = _integers(signal, (first + signal.skew) * width, (min(stop, self._frames) - first) * width)
        frames = stored[: len(stored) // width * width].reshape(-1, width)
        digital = frames[:, place : place + signal.per_frame].ravel().astype(np.float64)
        digital[digital == -(2 ** (BITS[signal.format] - 1))] = np.nan
        return (digital - signal.baseline) / signal.gain

    def runs(self, since_s: float, until_s: float) -> Sequence[Run]:
        first = max(math.floor(since_s * self._frame_hz) - 1, 0)
        stop = min(math.ceil(until_s * self._frame_hz) + 1, self._frames)
        runs = []
        for role, at in self._positions.items() if first < stop else ():
            values = self._read(at, first, stop)
            values = values.round(self._decimals[role]) if role in UNITS else values.clip(-1e30, 1e30)
            index = first * self._all[at].per_frame
            runs.append(Run(role, 0.0, self.channels[role].rate_hz, values.astype(np.float32), index))
        return runs


def _fault(signal: _Signal) -> str | None:
    if signal.format not in BITS:
        return f"is stored in format {signal.format}, which is not read"
    return None if signal.path.is_file() else f"is stored in {signal.path.name}, which is missing"


def _integers(signal: _Signal, first: int, count: int) -> np.ndarray:
    """A file's samples from the one at `first`, of whichever signals they are."""
    if signal.format != 212:
        width = BITS[signal.format] // 8
        raw = read_bytes(signal.path, count * width, signal.skip + first * width)
        stored = np.frombuffer(raw, "u1" if width == 1 else f"<i{width}", len(raw) // width)
        return stored.astype(np.int16) - 128 if width == 1 else stored
    # Two samples of 12 bits share three bytes, of which the middle one holds both high parts.
    raw = read_bytes(signal.path, (count + 2) // 2 * 3, signal.skip + first // 2 * 3)
    low, highs, other_low = (
        np.frombuffer(raw + bytes(-len(raw) % 3), np.uint8).reshape(-1, 3).T.astype(np.int16)
    )
    stored = np.column_stack((low | (highs & 0x0F) << 8, other_low | (highs & 0xF0) << 4)).ravel()
    return ((stored ^ 0x800) - 0x800)[: len(raw) * 2 // 3][first % 2 :][:count]
