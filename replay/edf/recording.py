"""An EDF, EDF+ or BDF file as a recording: choosing its channels and placing its records in time."""

import math
from array import array
from bisect import bisect_right
from collections.abc import Sequence
from datetime import timedelta
from pathlib import Path

import numpy as np

from replay.base import (
    MAX_RATE_HZ,
    MAX_STEP_S,
    OWN_MARK,
    SIMULATED_MARK,
    Channel,
    ReadOptions,
    Recording,
    Run,
    bed_name,
    span_warnings,
    too_slow,
)
from replay.clock import unix_time
from replay.edf.file import EdfFile, Signal
from replay.errors import InputError
from replay.roles import ROLES, UNITS
from replay.signal_names import find_label, is_fraction, listed, recognise

ONSET_TOLERANCE_S = 0.002  # writers round their records' onsets
PROBES = 16
_WAVEFORM_UNITS = ("uv", "µv", "μv", "mv", "v")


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
        if spo2 := self._signals.get("spo2"):
            self._signals["spo2"] = self._in_percent(spo2)
        first_onset_s = self._find_segments()
        self.dated = file.day is not None and file.time_of_day is not None
        self.start = unix_time(file.clock, options.timezone) + first_onset_s
        if file.time_of_day is not None:
            self.clock = file.clock + timedelta(seconds=first_onset_s)
        if not self.dated:
            self.warnings.append(f"{path.name} has no valid start date or time: a placeholder is used.")
        self.warnings += span_warnings(path, self.duration_s)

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
        path = self._file.path
        signals = [signal for signal in self._file.signals if not signal.is_annotations]
        labels = [signal.label for signal in signals]
        chosen: dict[str, Signal] = {}
        for role, label in options.channels.items():
            index = find_label(label, labels)
            if role == "rr":
                if index is None:  # meant for a CSV file beside this one
                    continue
                raise InputError(
                    f"{path}: {label!r} has a fixed rate, so it cannot give each beat. Use the ECG, or put "
                    f"the beats in {self.name}.rr.csv with the columns time,rr_ms."
                )
            if index is None:
                raise InputError(
                    f"{path}: --channel {role}={label} matches no signal. Use one of: {listed(labels)}."
                )
            if fault := self._fault(role, signals[index]):
                raise InputError(f"{path}: {label!r} {fault}. Name another signal with --channel.")
            chosen[role] = signals[index]
        candidates: dict[str, list[tuple[int, Signal]]] = {}
        for signal in signals:
            role, rank = recognise(signal.label) or ("rr", 0)
            if role == "rr" or role in chosen or signal in chosen.values():
                continue
            if fault := self._fault(role, signal) or self._misfit(role, signal):
                self.warnings.append(f"{path.name}: {signal.label!r} is not used as {role}: it {fault}.")
            else:
                candidates.setdefault(role, []).append((rank, signal))
        for role, ranked in candidates.items():
            chosen[role] = self._best(role, [signal for _, signal in sorted(ranked, key=lambda r: r[0])])
        if not chosen:
            raise InputError(
                f"{path}: no usable channel among the labels found: {listed(labels)}. "
                f"{''.join(warning + ' ' for warning in self.warnings[:3])}"
                "Name one with --channel ROLE=LABEL, where ROLE is spo2, pulse, ecg, flow, thorax or abdomen."
            )
        return {role: chosen[role] for role in ROLES if role in chosen}

    def _best(self, role: str, signals: list[Signal]) -> Signal:
        if len(signals) == 1:
            return signals[0]
        # Montages often list inputs that had no sensor plugged in.
        best = next((signal for signal in signals[:8] if len(np.unique(self._probe(signal))) > 1), signals[0])
        self.warnings.append(
            f"{self._file.path.name}: {listed([signal.label for signal in signals])} could each be {role}; "
            f"signal {self._file.signals.index(best) + 1}, {best.label!r}, is used. Choose with --channel "
            f"{role}=LABEL (LABEL#2 is the second of a repeated label)."
        )
        return best

    def _fault(self, role: str, signal: Signal) -> str | None:
        if math.isnan(signal.gain):
            return "has no scale (its minimum and maximum are equal or unreadable)"
        if not 1 / MAX_STEP_S <= self._rate_hz(signal) <= MAX_RATE_HZ:
            return (
                f"claims {self._rate_hz(signal):g} Hz, outside the limits of one sample in {MAX_STEP_S} s to "
                f"{MAX_RATE_HZ} Hz"
            )
        return too_slow(role, self._rate_hz(signal))

    def _misfit(self, role: str, signal: Signal) -> str | None:
        """Why a signal is not what its label suggests."""
        if role == "pulse":
            if signal.unit.casefold() in _WAVEFORM_UNITS:
                return f"is a waveform in {signal.unit}, not a pulse rate"
            if self._rate_hz(signal) >= 10 and np.mean(self._probe(signal) < -2) > 0.2:
                return "is a waveform that swings around zero, not a pulse rate"
        return None

    def _probe(self, signal: Signal) -> np.ndarray:
        """Physical values from short stretches spread over the file."""
        file = self._file
        length = max(min(math.ceil(10 / file.record_s), (1 << 18) // file.record_bytes), 1)
        firsts = range(0, file.records, max(file.records // PROBES, length))
        blocks = (
            block for first in firsts for block in file.blocks(first, min(first + length, file.records))
        )
        digital = np.concatenate([file.digital(block, signal).ravel() for block in blocks])
        return digital * signal.gain + signal.offset

    def _in_percent(self, signal: Signal) -> Signal:
        if signal.physical_max <= 2.55 or is_fraction(self._probe(signal)):
            return signal._replace(gain=signal.gain * 100, offset=signal.offset * 100)
        return signal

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
                    out[:] = np.round(digital * signal.gain + signal.offset, 2)
                else:
                    np.multiply(digital, np.float32(signal.gain), out=out, dtype=np.float32)
                    out += np.float32(signal.offset)
                if self._marks_lost:
                    out[digital == int(signal.digital_min)] = np.nan
            row += len(block)
        return {role: samples.ravel() for role, samples in values.items()}
