"""What every recording shares: options, channels, and the cutting of samples into slices."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from replay.chunk import Chunk, Slice
from replay.clock import unix_time, zone
from replay.errors import InputError
from replay.machine import MachineScore
from replay.moments import parse_moment
from replay.readings import readable
from replay.roles import ROLES, UNITS
from replay.signal_names import listed

PLACEHOLDER_START = 946_767_600.0  # 2000-01-01T23:00:00Z, for files that hold no date
MAX_DURATION_S = 31 * 86_400
MAX_RATE_HZ = 50_000
MAX_STEP_S = 15  # slower samples miss whole desaturations, and would give a falsely low index
LONG_HOLD_S = 180  # in a log of changes, a longer silence may be an outage
NOTED_HOLD_SHARE = 0.05  # less of a night in such silences hardly moves its index
BLOCK_S = 120.0  # short slices are cut from blocks of about this length
DATE_ORDERS = ("dmy", "mdy", "ymd")
# Words in an EDF header's recording field. EDF has no missing value, so in the files that we write a
# signal's digital minimum stands for one.
OWN_MARK = "apneastream"
SIMULATED_MARK = "apneastream-simulated"


@dataclass(frozen=True)
class ReadOptions:
    """What a file cannot say for itself. `channels` maps a role to a signal's or column's label."""

    channels: Mapping[str, str] = field(default_factory=dict)
    timezone: str | None = None
    date_order: str | None = None
    encoding: str | None = None
    #: The part of each night to score, as clock times or offsets: "23:30", "45m", "-1h".
    start: str | None = None
    end: str | None = None

    def __post_init__(self) -> None:
        for role in self.channels:
            if role not in ROLES:
                raise InputError(f"--channel: unknown role {role!r}. Use one of {', '.join(ROLES)}.")
        zone(self.timezone)
        for option, text in (("--start", self.start), ("--end", self.end)):
            if text is not None:
                parse_moment(option, text, self.date_order)
        if self.date_order not in (None, *DATE_ORDERS):
            raise InputError(
                f"--date-order: unknown order {self.date_order!r}. Use one of {', '.join(DATE_ORDERS)}."
            )


DEFAULT_OPTIONS = ReadOptions()


class Channel(NamedTuple):
    """One role's source in a recording. `rate_hz` is 0 for an irregular channel."""

    label: str
    rate_hz: float
    unit: str


class Run(NamedTuple):
    """Samples without a gap, on the recording's own axis.

    `values[i]` lies at `origin_s + (first + i) / rate_hz`, or at `origin_s + times_s[i]` when
    irregular. Counting from a fixed origin puts a sample in the same slice whichever block holds it.
    """

    role: str
    origin_s: float
    rate_hz: float
    values: np.ndarray
    first: int = 0
    times_s: np.ndarray | None = None

    @property
    def end_s(self) -> float:
        if self.times_s is None:
            return self.origin_s + (self.first + len(self.values)) / self.rate_hz
        return math.floor(self.origin_s + self.times_s[-1]) + 1.0 if len(self.times_s) else 0.0

    def within(self, since_s: float, until_s: float) -> "Run":
        """The samples in `[since_s, until_s)`, which may be none."""
        if self.times_s is not None:
            low, high = self.times_s.searchsorted((since_s - self.origin_s, until_s - self.origin_s))
            return self._replace(values=self.values[low:high], times_s=self.times_s[low:high])
        low, high = (
            max(sample_at(at_s - self.origin_s, self.rate_hz) - self.first, 0) for at_s in (since_s, until_s)
        )
        return self._replace(values=self.values[low:high], first=self.first + low)

    def cut(self, since_s: float, until_s: float, start: float) -> Chunk | None:
        """The samples in `[since_s, until_s)`, stamped for a recording that begins at `start`."""
        role, origin_s, rate_hz, values, first, times_s = self
        if times_s is not None:
            low, high = times_s.searchsorted((since_s - origin_s, until_s - origin_s))
            if low >= high:
                return None
            times = times_s[low:high] + (start + origin_s)
            return Chunk(role, float(times[0]), 0.0, values[low:high], times)
        low = max(sample_at(since_s - origin_s, rate_hz) - first, 0)
        high = min(sample_at(until_s - origin_s, rate_hz) - first, len(values))
        if low >= high:
            return None
        return Chunk(role, start + origin_s + (first + low) / rate_hz, rate_hz, values[low:high])


def sample_at(time_s: float, rate_hz: float) -> int:
    """The index of the first sample at or after a time, forgiving the rounding of the time."""
    return math.ceil(time_s * rate_hz - 1e-6)


def too_slow(role: str, rate_hz: float) -> str | None:
    """Why a rate cannot show a role's waveform."""
    if rate_hz >= ROLES[role].min_rate_hz:
        return None
    return f"is sampled at {rate_hz:.3g} Hz, and {role} needs {ROLES[role].min_rate_hz} Hz or more"


def _held_note(runs: Sequence[Run]) -> str | None:
    stood = [np.zeros(0)]
    for run in (run for run in runs if run.role == "spo2" and len(run.values)):
        firsts = np.flatnonzero(np.diff(run.values, prepend=np.nan) != 0)
        lengths_s = np.diff(firsts, append=len(run.values)) / run.rate_hz
        stood.append(lengths_s[readable("spo2", run.values[firsts])])
    stood_s = np.concatenate(stood)
    long_s = stood_s[stood_s > LONG_HOLD_S].sum()
    if long_s <= NOTED_HOLD_SHARE * stood_s.sum():
        return None
    return (
        f"Only changes of SpO2 were logged, and {long_s / stood_s.sum():.0%} of the time "
        f"({long_s / 60:.0f} min) lies in silences of over {LONG_HOLD_S // 60} min, which count as a steady "
        "reading. If the oximeter was off or out of reach then, the index is too low."
    )


def bed_name(path: Path) -> str:
    return path.name.lstrip(".").split(".")[0] or "bed"


class Recording(ABC):
    """A night's signals. `start` is Unix time; `dated` is False when its date is a placeholder."""

    def __init__(self, name: str, start: float, duration_s: float, channels: dict[str, Channel]) -> None:
        self.name = name
        self.start = start
        self.duration_s = duration_s
        self.channels = channels
        self.warnings: list[str] = []
        self.simulated = False
        self.dated = True
        self.clock: datetime | None = None  # the start as the device's own clock showed it
        #: The labels of the signals that have no role.
        self.unused: list[str] = []
        self.machine: MachineScore | None = None
        #: Says that several nights are taken as one.
        self.pooled: str | None = None
        #: Whether SpO2 comes from a log of changes, which cannot tell a steady reading from an outage.
        self.held = False

    def index_fields(self) -> dict[str, Any]:
        """What the files add to the night's final index. `unused_note` is for a night without an AHI."""
        fields = self.machine.index_fields() if self.machine else {}
        if self.unused:
            fields["unused_note"] = (
                f"Not used: {listed(self.unused, 12)}. To give one a role, use --channel ROLE=LABEL."
            )
        notes = [self.pooled, _held_note(self.runs(0, self.duration_s)) if self.held else None]
        if any(notes):
            fields["file_note"] = " ".join(filter(None, notes))
        return fields

    def set_clock(self, clock: datetime, timezone: str | None, dated: bool = True) -> None:
        self.start, self.clock, self.dated = unix_time(clock, timezone), clock, dated

    @abstractmethod
    def runs(self, since_s: float, until_s: float) -> Sequence[Run]:
        """Runs that hold at least every sample in `[since_s, until_s)`, in time order per role."""

    def slices(self, chunk_s: float) -> Iterator[Slice]:
        """The whole recording as adjoining slices. Each pass starts from the beginning."""
        if not chunk_s > 0:
            raise InputError(f"--chunk must be more than 0 seconds, not {chunk_s}.")
        start, duration_s = self.start, self.duration_s
        if duration_s <= 0:
            return
        chunk_s = min(chunk_s, duration_s)
        count = max(math.ceil(duration_s / chunk_s - 1e-9), 1)
        per_block = max(int(BLOCK_S / chunk_s), 1)
        runs: Sequence[Run] = ()
        for index in range(count):
            since_s = index * chunk_s
            until_s = (index + 1) * chunk_s if index + 1 < count else duration_s
            if index % per_block == 0:
                runs = self.runs(since_s, min((index + per_block) * chunk_s, duration_s))
            chunks = [chunk for run in runs if (chunk := run.cut(since_s, until_s, start))]
            yield Slice(start + since_s, start + until_s, chunks)


class RunRecording(Recording):
    """A recording whose runs are all in memory."""

    def __init__(self, name: str, start: float, channels: dict[str, Channel], runs: Sequence[Run]) -> None:
        self._runs = runs
        self._since_s = np.array([run.origin_s for run in runs])
        self._until_s = np.array([run.end_s for run in runs])
        super().__init__(name, start, float(self._until_s.max(initial=0)), channels)

    def runs(self, since_s: float, until_s: float) -> Sequence[Run]:
        near = (self._since_s <= until_s) & (self._until_s >= since_s)
        return [self._runs[index] for index in np.flatnonzero(near).tolist()]


class ArrayRecording(RunRecording):
    """Arrays as a recording: `{role: (rate_hz, values)}`, or `(times_s, values)` when irregular."""

    def __init__(
        self, name: str, start: float, signals: Mapping[str, tuple[Any, Any]], *, simulated: bool = False
    ) -> None:
        runs = [_array_run(role, *signal) for role, signal in signals.items()]
        channels = {run.role: Channel(run.role, run.rate_hz, UNITS.get(run.role, "")) for run in runs}
        super().__init__(name, float(start), channels, runs)
        self.simulated = simulated


def _array_run(role: str, axis: Any, values: Any) -> Run:
    if role not in ROLES:
        raise InputError(f"Unknown role {role!r}. Use one of {', '.join(ROLES)}.")
    values = np.ascontiguousarray(values, np.float32)
    if values.ndim != 1:
        raise InputError(f"{role}: the values have shape {values.shape}. Give one row of samples.")
    if np.ndim(axis) == 0:
        if role == "rr" or not 0 < axis <= MAX_RATE_HZ:
            raise InputError(
                f"{role}: a rate of {axis} Hz is unusable. Give (rate_hz, values) with a rate of up to "
                f"{MAX_RATE_HZ} Hz, or (times_s, rr_ms) for rr."
            )
        return Run(role, 0.0, float(axis), values)
    times_s = np.asarray(axis, np.float64)
    if times_s.shape != values.shape or not np.all(np.diff(times_s, prepend=0, append=MAX_DURATION_S) >= 0):
        raise InputError(f"{role}: give one time per value, ascending, in seconds from the start.")
    return Run(role, 0.0, 0.0, values, times_s=times_s)
