"""An EDF, EDF+ or BDF file as a recording: choosing its channels and placing its records in time."""

import math
from array import array
from bisect import bisect_right
from collections.abc import Sequence
from datetime import timedelta
from pathlib import Path

import numpy as np

from replay.base import OWN_MARK, SIMULATED_MARK, Channel, ReadOptions, Recording, Run, bed_name
from replay.choice import choose
from replay.clock import unix_time
from replay.edf.file import EdfFile, Signal
from replay.errors import InputError
from replay.readings import STRETCH_S, STRETCHES, is_fraction, may_be_whole_percent, was_whole_percent
from replay.roles import UNITS
from replay.sensors import Sensor

ONSET_TOLERANCE_S = 0.002  # writers round their records' onsets
MAX_STRETCH_BYTES = 4 << 20


class EdfRecording(Recording):
    def __init__(self, path: Path, options: ReadOptions) -> None:
        file = self._file = EdfFile(path)
        super().__init__(bed_name(path), 0.0, 0.0, {})
        self.warnings = file.warnings
        self.simulated = SIMULATED_MARK in file.identification
        self._marks_lost = OWN_MARK in file.identification
        self._check()
        self._signals = self._choose(options)
        self.channels = {
            role: Channel(signal.label, self._rate_hz(signal), UNITS.get(role, signal.unit))
            for role, signal in self._signals.items()
        }
        self._decimals = dict.fromkeys(UNITS, 2)
        if "spo2" in self._signals:
            self._scale_spo2()
        first_onset_s = self._find_segments()
        self.dated = file.day is not None and file.time_of_day is not None
        self.start = unix_time(file.clock, options.timezone) + first_onset_s
        if file.time_of_day is not None:
            self.clock = file.clock + timedelta(seconds=first_onset_s)
        if not self.dated:
            self.warnings.append(f"{path.name} has no valid start date or time: a placeholder is used.")

    def _check(self) -> None:
        file = self._file
        if file.annotations_only:
            raise InputError(
                f"{file.path}: the file holds only annotations and no signals. Give the recording that they "
                "belong to."
            )
        if not file.records:
            raise InputError(f"{file.path}: the file holds no samples. Export the recording again.")
        if not file.record_s > 0:
            raise file.refusal("gives its records no positive duration")
        file.check_span(file.records * file.record_s)

    def _rate_hz(self, signal: Signal) -> float:
        return round(signal.per_record / self._file.record_s, 9)

    def _choose(self, options: ReadOptions) -> dict[str, Signal]:
        signals = [signal for signal in self._file.signals if not signal.is_annotations]
        sensors = [Sensor(each.label, each.unit, self._rate_hz(each), each.transducer) for each in signals]
        faults = {
            at: "has no scale (its minimum and maximum are equal or unreadable)"
            for at, signal in enumerate(signals)
            if math.isnan(signal.gain)
        } | {at: "has no samples" for at, signal in enumerate(signals) if not signal.per_record}
        choice = choose(
            self._file.path, sensors, options.channels, lambda at: self._stretches(signals[at]), faults
        )
        self.warnings += choice.warnings
        self.unused = choice.unused
        return {role: signals[at] for role, at in choice.positions.items()}

    def _stretches(self, signal: Signal) -> list[np.ndarray]:
        """Physical values from stretches spread over the file."""
        file = self._file
        length = max(min(math.ceil(STRETCH_S / file.record_s), MAX_STRETCH_BYTES // file.record_bytes), 1)
        stretches = []
        for first in range(0, file.records, max(file.records // STRETCHES, length)):
            blocks = file.blocks(first, min(first + length, file.records))
            digital = np.concatenate([file.digital(block, signal).ravel() for block in blocks])
            stretches.append(digital * signal.gain + signal.offset)
        return stretches

    def _scale_spo2(self) -> None:
        signal = self._signals["spo2"]
        values = np.concatenate(self._stretches(signal))
        if signal.physical_max <= 2.55 or is_fraction(values):
            self._signals["spo2"] = signal._replace(gain=signal.gain * 100, offset=signal.offset * 100)
            values *= 100
        # Our own files hold what was scored.
        if (
            not self._marks_lost
            and may_be_whole_percent(values.round(2))
            and was_whole_percent(self._all("spo2"))
        ):
            self._decimals["spo2"] = 0

    def _all(self, role: str) -> np.ndarray:
        """A reading through the whole file, about once a second."""
        file, signal = self._file, self._signals[role]
        step = max(round(self._rate_hz(signal)), 1)
        digital = [
            file.digital(block, signal).ravel()[::step].copy() for block in file.blocks(0, file.records)
        ]
        return (np.concatenate(digital) * signal.gain + signal.offset).round(2)

    def _find_segments(self) -> float:
        """Note where each gapless stretch of records begins. Returns the first record's onset."""
        file = self._file
        self._firsts, self._onsets_s = array("q", [0]), array("d", [0.0])
        zero_s, end_s = file.span_s()
        # Some writers mark a file as continuous although it has gaps.
        if file.discontinuous or end_s - zero_s > (file.records + 1) * file.record_s:
            self._scan_onsets(zero_s)
        self.duration_s = round(self._onsets_s[-1] + (file.records - self._firsts[-1]) * file.record_s, 9)
        file.check_span(self.duration_s)
        self._firsts.append(file.records)
        return zero_s

    def _scan_onsets(self, zero_s: float) -> None:
        file = self._file
        early = 0
        for index, onset_s in enumerate(file.onsets(0, file.records)):
            late_s = onset_s - zero_s - self._onsets_s[-1] - (index - self._firsts[-1]) * file.record_s
            if late_s > ONSET_TOLERANCE_S:
                self._firsts.append(index)
                self._onsets_s.append(round(onset_s - zero_s, 9))
            elif not late_s > -file.record_s / 2:
                early += 1
        if early:
            self.warnings.append(
                f"{file.path.name}: {early} records have no onset, or one that overlaps the record before. "
                "Each is placed right after that record."
            )

    def runs(self, since_s: float, until_s: float) -> Sequence[Run]:
        record_s = self._file.record_s
        runs = []
        segment = max(bisect_right(self._onsets_s, since_s - record_s) - 1, 0)
        while segment < len(self._onsets_s) and (origin_s := self._onsets_s[segment]) < until_s:
            base, held = self._firsts[segment], self._firsts[segment + 1] - self._firsts[segment]
            first = max(math.floor((since_s - origin_s) / record_s - 1e-6), 0)
            stop = min(math.ceil((until_s - origin_s) / record_s + 1e-6), held)
            if first < stop:
                for role, values in self._read(base + first, base + stop).items():
                    index = first * self._signals[role].per_record
                    runs.append(Run(role, origin_s, self.channels[role].rate_hz, values, index))
            segment += 1
        return runs

    def _read(self, first: int, stop: int) -> dict[str, np.ndarray]:
        values = {
            role: np.empty((stop - first, signal.per_record), np.float32)
            for role, signal in self._signals.items()
        }
        row = 0
        for block in self._file.blocks(first, stop):
            for role, signal in self._signals.items():
                digital, out = self._file.digital(block, signal), values[role][row : row + len(block)]
                if role in UNITS:
                    # A stored 92 must not come back as 91.9997, or a fall of 3 points would be missed.
                    out[:] = np.round(digital * signal.gain + signal.offset, self._decimals[role])
                else:
                    np.multiply(digital, np.float32(signal.gain), out=out, dtype=np.float32)
                    out += np.float32(signal.offset)
                if self._marks_lost:
                    out[digital == int(signal.digital_min)] = np.nan
            row += len(block)
        return {role: samples.ravel() for role, samples in values.items()}
