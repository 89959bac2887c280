"""An EDF+ file that grows by the second and is valid after every write.

Libraries for EDF cannot reopen a file after a restart, so data records are appended here, and the header's
count is brought up to date after them.
"""

import contextlib
import math
import os
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from replay.edf.file import EdfFile, Signal
from replay.edf.header import RECORD_COUNT_AT, SignalHeader, header, onsets
from replay.roles import UNITS
from stream.core.frame import GRID_HZ
from stream.sinks.files import make_private

# The digital minimum marks a lost sample.
LOST, FULL = -32000, 32000
# A waveform's range follows its values, but not a glitch: values this many ranges away are clipped
# until they have gone on for some seconds.
GLITCH_RANGES = 16
GLITCH_S = 2
SETTLE_S = 60
_BLOCK_S = 600


class Scale(NamedTuple):
    """A signal's physical range, in units of 10 ** `exponent` for values too long for the header."""

    low: float
    high: float
    exponent: int = 0


# Steps of 0.01, and other programs see a lost reading as about 0.
_READINGS = Scale(-0.01, 639.99)


def scale_for(low: float, high: float) -> Scale:
    """The finest round scale that holds twice this range and fits the header's eight characters."""
    peak = max(abs(low), abs(high))
    exponent = 0 if peak < 1e6 else 3 * math.ceil(math.log10(peak / 1e5) / 3)
    low, high = low / 10.0**exponent, high / 10.0**exponent
    for half in (float(f"{digits}e{power}") for power in range(-5, 6) for digits in (32, 64, 160)):
        centre = round((low + high) / half) * half / 2
        edges = [float(f"{centre + side * half:.10g}") for side in (-1, 1)]
        fits = all(len(np.format_float_positional(edge, trim="-")) <= 8 for edge in edges)
        if fits and half >= high - low and half >= peak / 10.0**exponent / 100:
            return Scale(edges[0], edges[1], exponent)
    return Scale(-6_400_000, 6_400_000, exponent)


class _Waveform:
    """The extent of what a waveform's file holds, and how much has been clipped lately."""

    def __init__(self, rate_hz: int) -> None:
        self.low, self.high = math.inf, -math.inf
        self._rate_hz = rate_hz
        self._samples = 0
        self._clipped = 0.0

    def note(self, values: np.ndarray) -> None:
        values = values[np.isfinite(values)]
        if not len(values):
            return
        reach = GLITCH_RANGES * (self.high - self.low)
        if self._samples >= SETTLE_S * self._rate_hz and reach > 0:
            near = (values >= np.float64(self.low - reach)) & (values <= np.float64(self.high + reach))
            self._clipped = max(self._clipped - len(values) / 1000, 0) + len(values) - np.count_nonzero(near)
            if self._clipped <= GLITCH_S * self._rate_hz:
                values = values[near]
            else:
                self._clipped = 0
        self._samples += len(values)
        if len(values):
            self.low, self.high = min(self.low, float(values.min())), max(self.high, float(values.max()))


class EdfLog:
    """One night's signals at `GRID_HZ`, in records of one second. Holds no file open between writes."""

    def __init__(self, path: Path, start: float, simulated: bool = False) -> None:
        self.path = path
        self._start = start
        self._simulated = simulated
        self._waveforms = {role: _Waveform(hz) for role, hz in GRID_HZ.items() if role not in UNITS}
        self._scales: dict[str, Scale] = {}
        self._file: EdfFile | None = None
        self._seconds = 0
        if path.exists():
            self._resume(EdfFile(path))

    def write(self, start_s: int, signals: Mapping[str, np.ndarray]) -> None:
        """Put whole seconds in their place. Seconds that were skipped are lost signal."""
        scales = dict(self._scales)
        for role, values in signals.items():
            scales[role] = self._scale(role, values)
        if self._file is None or scales != self._scales:
            self._file = self._lay_out({role: scales[role] for role in GRID_HZ if role in scales})
        role, values = next(iter(signals.items()))
        for first_s in range(self._seconds, start_s, _BLOCK_S):
            self._put(self._file, first_s, min(_BLOCK_S, start_s - first_s), {})
        self._put(self._file, start_s, len(values) // GRID_HZ[role], signals)

    def _scale(self, role: str, values: np.ndarray) -> Scale:
        if role in UNITS:
            return _READINGS
        seen, scale = self._waveforms[role], self._scales.get(role)
        seen.note(values)
        if seen.low > seen.high:
            return scale or scale_for(0, 0)
        if (
            scale
            and scale.low < seen.low / 10.0**scale.exponent <= seen.high / 10.0**scale.exponent < scale.high
        ):
            return scale
        return scale_for(seen.low, seen.high)

    def _resume(self, file: EdfFile) -> None:
        self._file, self._seconds = file, file.records
        make_private(file.path)
        os.truncate(file.path, file.data_at + file.records * file.record_bytes)  # a record cut off by a crash
        for role, signal in _by_role(file).items():
            low = float(f"{signal.offset + LOST * signal.gain:.7g}")
            self._scales[role] = (
                _READINGS if role in UNITS else Scale(low, signal.physical_max, _exponent(signal))
            )
        for block in file.blocks(0, file.records):
            for role, values in _physical(file, block).items():
                if role in self._waveforms:
                    self._waveforms[role].note(values)

    def _lay_out(self, scales: dict[str, Scale]) -> EdfFile:
        """Write the file anew for these signals, and swap it in only once it is whole."""
        draft_path = self.path.with_name(f".{self.path.name}.partial")
        old, seconds = self._file, self._seconds
        try:
            self._write_header(draft_path, scales)
            draft = EdfFile(draft_path)
            self._seconds = 0
            if old is not None:
                for block in old.blocks(0, seconds):
                    self._put(draft, self._seconds, len(block), _physical(old, block))
            else:
                self._put(draft, 0, 1, {})
            sync(draft_path)
            draft_path.replace(self.path)
        except BaseException:
            self._seconds = seconds
            draft_path.unlink(missing_ok=True)
            raise
        self._scales = scales
        return EdfFile(self.path)

    def _write_header(self, path: Path, scales: dict[str, Scale]) -> None:
        signals = [
            SignalHeader(
                role,
                UNITS.get(role, f"x1e{scale.exponent}" if scale.exponent else ""),
                (scale.low, scale.high),
                (LOST, FULL),
                GRID_HZ[role],
            )
            for role, scale in scales.items()
        ]
        make_private(path)
        path.write_bytes(header(signals, self._start, 1, 0, self._simulated))

    def _put(self, file: EdfFile, first_s: int, seconds: int, signals: Mapping[str, np.ndarray]) -> None:
        records = np.full((seconds, file.record_bytes // 2), LOST, "<i2")
        for signal in file.signals:
            place = records[:, signal.at // 2 : signal.at // 2 + signal.per_record]
            if signal.is_annotations:
                place[:] = onsets(range(first_s, first_s + seconds), self._start % 1, signal.per_record)
            elif (values := signals.get(signal.label)) is not None:
                steps = (values.astype(np.float64) / 10.0 ** _exponent(signal) - signal.offset) / signal.gain
                steps = np.where(np.isfinite(steps), steps.round().clip(LOST + 1, FULL), LOST)
                place[:] = steps.reshape(seconds, -1)
        total = max(self._seconds, first_s + seconds)
        with open(file.path, "r+b") as out:
            out.seek(file.data_at + first_s * file.record_bytes)
            out.write(records.tobytes())
            out.seek(RECORD_COUNT_AT)
            out.write(f"{total:<8}".encode())
        self._seconds = total


def sync(path: Path) -> None:
    with open(path, "r+b") as file:
        os.fsync(file.fileno())
        if sys.platform == "darwin":  # There, fsync leaves the data in the drive's own cache.
            import fcntl

            with contextlib.suppress(OSError):  # Not every file system has it.
                fcntl.fcntl(file, fcntl.F_FULLFSYNC)


def _by_role(file: EdfFile) -> dict[str, Signal]:
    return {signal.label: signal for signal in file.signals if signal.label in GRID_HZ}


def _exponent(signal: Signal) -> int:
    return int(signal.unit[3:]) if signal.unit.startswith("x1e") else 0


def _physical(file: EdfFile, block: np.ndarray) -> dict[str, np.ndarray]:
    signals = {}
    for role, signal in _by_role(file).items():
        digital = file.digital(block, signal).ravel()
        values = (digital * signal.gain + signal.offset) * 10.0 ** _exponent(signal)
        signals[role] = np.where(digital == LOST, np.nan, values)
    return signals
