"""The samples of one role that have arrived but are not yet released. Times are seconds of the night."""

import math

import msgspec
import numpy as np

from replay.chunk import Chunk
from replay.roles import ROLES
from stream.core import ring
from stream.core.frame import GRID_HZ, NO_ROWS
from stream.engine.intake.clock import Clock
from stream.engine.intake.holding import MOST_BRISK, READING_HOLD_S, Holding

# Codes for a lost reading must go before resampling, or they would be averaged into real readings.
READABLE = {name: role.readable for name, role in ROLES.items() if role.readable}
_FLOAT32 = np.dtype(np.float32)
FINITE = (-1e30, 1e30)
# How long a sample of a waveform without a rate stands, if another follows it.
WAVEFORM_HOLD_S = 2.0


class Pending(msgspec.Struct):
    """What the aligner needs to know of any channel."""

    joined_s: int
    #: Everything before this has arrived.
    complete_s: float
    #: Nothing after this has.
    head_s: float
    #: How long the device collects samples before it sends them.
    cadence_s: float = 0.0
    newest_stamp: float = -math.inf
    awaited: bool = True
    holding: Holding | None = None


class Sampled(Pending, tag=True, kw_only=True):
    """A role on the grid."""

    role: str
    clock: Clock
    cells: np.ndarray
    released_cell: int
    head_cell: int
    complete_cell: int
    held: float = math.nan

    @classmethod
    def joining(cls, role: str, t_s: float, joined_s: int) -> "Sampled":
        hz = GRID_HZ[role]
        first = max(math.ceil((t_s - 0.005) * hz), joined_s * hz)
        return cls(
            joined_s,
            joined_s,
            joined_s,
            role=role,
            clock=Clock(hz),
            cells=ring.allocate(2),
            released_cell=joined_s * hz,
            head_cell=joined_s * hz,
            complete_cell=first,
        )

    def write(self, chunk: Chunk, zero: float, due_s: int, exact: bool, declared_s: float | None) -> int:
        """Place a chunk whose clock read `zero` at the night's start. Returns the samples left unused."""
        role, t, rate_hz, values, _ = chunk
        # Kernels are compiled for one kind of array: a read-only or strided one would compile another.
        if values.dtype is not _FLOAT32 or not values.flags.carray:
            values = np.array(values, np.float32)
        clock, t_s = self.clock, t - zero
        if rate_hz > 0:
            apart, count = t_s > self.head_s + READING_HOLD_S, len(values)
            self.cadence_s = count / rate_hz
            index = clock.place(t_s, rate_hz, count, exact, t >= self.newest_stamp)
            unused = self._deposit(values, clock.anchor, index, clock.step, due_s)
            if not (apart or declared_s or self.holding) or exact or role not in READABLE:
                return unused
            if (
                not declared_s
                and not (apart and len(values) == 1)
                and not (self.holding and self.holding.standing)
            ):
                self.holding = None
                return unused
            # Lone readings far apart are a slow feed, whatever rate they claim.
            self.holding = self.holding or Holding(brisk=MOST_BRISK, last_s=t_s - 2 * READING_HOLD_S)
            if not apart:
                self.holding.brisk = MOST_BRISK
            times = t_s + np.arange(len(values)) / chunk.rate_hz
        else:
            clock.rate_hz = 0.0
            times = stamps(chunk) - zero
            hold_s = READING_HOLD_S if self.role in READABLE else WAVEFORM_HOLD_S
            self.cadence_s = times[-1] - times[0] + min(max(times[0] - self.head_s, 0.0), hold_s)
            unused = self._hold(values, times, hold_s, due_s)
            if exact or self.role not in READABLE:
                return unused
        return 0 if self._let_stand(values, times, due_s, declared_s) else unused

    def give_up_before(self, due_s: int) -> None:
        """Move `complete_s` past a hole that is no longer waited for."""
        self._deposit(np.empty(0, np.float32), float(self.head_cell - 1), 0, 1.0, due_s)

    def _let_stand(
        self, values: np.ndarray, times_s: np.ndarray, due_s: int, declared_s: float | None
    ) -> bool:
        holding = self.holding = self.holding or Holding()
        holding.declared_s = declared_s
        low, high = READABLE[self.role]
        for t_s, value in zip(times_s.tolist(), values.tolist(), strict=True):
            holding.add(t_s, value if low <= value <= high else math.nan, due_s)
        if holding.active:
            # Only a reading that may soon be followed, and then be scored until the next, is waited for.
            self.awaited = not (declared_s or holding.sparse or holding.interval_s > READING_HOLD_S)
            self.cadence_s = float(times_s[-1] - times_s[0]) + 2.0
        return holding.active

    def _hold(self, values: np.ndarray, times_s: np.ndarray, hold_s: float, due_s: int) -> int:
        """Give each cell the newest irregular sample stamped in or shortly before it."""
        hz = self.clock.grid_hz
        cells = np.floor(times_s * hz + 1e-3).astype(np.int64)
        first = max(self.head_cell, due_s * hz)
        if cells[-1] < self.head_cell - 1 or cells[-1] < due_s * hz - 1:
            self.head_s = max(self.head_s, float(times_s[-1]))
            return len(values)
        cells = np.concatenate(([min(self.head_cell - 1, cells[0])], cells))
        values = np.concatenate(([self.held], values), dtype=np.float32)
        wanted = np.arange(first, cells[-1] + 1)
        source = np.searchsorted(cells, wanted, side="right") - 1
        # Only a sample that is followed in time is held: before a gap it covers its own cell alone.
        followed = np.append(np.diff(cells) <= hold_s * hz, False)
        grid = values[source]
        grid[(cells[source] != wanted) & ~followed[source]] = np.nan
        self.held = float(values[-1])
        self._deposit(grid, float(first), 0, 1.0, due_s)
        return 0

    def _deposit(self, values: np.ndarray, anchor: float, index: int, step: float, due_s: int) -> int:
        hz = self.clock.grid_hz
        end = anchor + (index + len(values)) * step
        head = math.ceil(end) if end > self.head_cell else self.head_cell
        # One cell stays empty, so that the search for the first incomplete cell ends at the head.
        if head - self.released_cell >= len(self.cells):
            self.resize(head - self.released_cell + 1)
        floor = due_s * hz if due_s * hz > self.released_cell else self.released_cell
        low, high = READABLE.get(self.role, FINITE)
        unused, self.complete_cell = ring.deposit(
            self.cells, values, anchor, index, step, floor, self.complete_cell, low, high
        )
        self.head_cell = head
        if end / hz > self.head_s:
            self.head_s = end / hz
        self.complete_s = self.complete_cell / hz
        return unused

    def resize(self, cells: int = 0) -> None:
        """Make room for `cells`, or shrink to what is pending."""
        cells = max(cells, self.head_cell - self.released_cell + 1)
        self.cells = ring.resized(self.cells, self.released_cell, self.head_cell, cells)

    def release(self, until_s: int) -> np.ndarray:
        hz = self.clock.grid_hz
        out = np.empty(until_s * hz - self.released_cell, _FLOAT32)
        ring.drain(self.cells, self.released_cell, out)
        self.released_cell = until_s * hz
        if len(self.cells) > 4 * hz * (self.cadence_s + 16):  # A backlog has passed.
            self.resize()
        return out


class Intervals(Pending, tag=True):
    """The `rr` role: rows of (time_s, rr_ms), in order of time."""

    rows: np.ndarray = msgspec.field(default_factory=NO_ROWS.copy)

    def write(self, chunk: Chunk, zero: float, due_s: int, exact: bool, declared_s: float | None) -> int:
        # Rounded, because a Unix time carries noise that differs from one night's start to another's.
        new = np.column_stack(((stamps(chunk) - zero).round(4), chunk.values))
        self.cadence_s = new[-1, 0] - new[0, 0] + 2.0
        offered, newest_s = len(new), float(new[-1, 0])
        if new[0, 0] < due_s or (not exact and new[0, 0] <= self.head_s + 0.002):
            repeated = np.zeros(offered, bool) if exact else self._known(new)
            new = new[(new[:, 0] >= due_s) & ~repeated]
        rows = np.concatenate((self.rows, new))
        self.rows = rows[np.argsort(rows[:, 0], kind="stable")]
        self.head_s = max(
            self.head_s, newest_s
        )  # Also by beats that came late, so that the next are waited for.
        if not exact:
            self._find_complete(due_s)
        self.cadence_s = float(self.cadence_s)
        return offered - len(new)

    def _known(self, new: np.ndarray) -> np.ndarray:
        """Which rows are pending already. A strap's burst shares an arrival time, but not its values."""
        if not len(self.rows):
            return np.zeros(len(new), bool)
        nearest = self.rows[np.searchsorted(self.rows[:, 0], new[:, 0] - 0.002).clip(max=len(self.rows) - 1)]
        known: np.ndarray = (abs(nearest[:, 0] - new[:, 0]) <= 0.002) & (nearest[:, 1] == new[:, 1])
        return known

    def _find_complete(self, due_s: int) -> None:
        """Stop at a beat whose interval does not reach back to the one before: some may yet come."""
        complete_s = max(self.complete_s, due_s)
        for time_s, rr_ms in self.rows.tolist():
            if time_s - complete_s > rr_ms / 1000 + 0.6:
                break
            complete_s = max(complete_s, time_s)
        self.complete_s = complete_s

    def release(self, until_s: int) -> np.ndarray:
        count = self.rows[:, 0].searchsorted(until_s)
        out, self.rows = self.rows[:count], self.rows[count:]
        return out


def stamps(chunk: Chunk) -> np.ndarray:
    """The time of each sample of an irregular chunk. Without `times`, beats follow from their intervals."""
    if chunk.times is not None:
        return np.asarray(chunk.times, np.float64)
    if chunk.role != "rr":
        return np.full(len(chunk.values), chunk.t)
    elapsed_s = np.cumsum(np.nan_to_num(chunk.values).clip(0, 10_000), dtype=np.float64) / 1000
    times: np.ndarray = chunk.t + elapsed_s - elapsed_s[0]
    return times


def is_regular(chunk: Chunk) -> bool:
    return chunk.rate_hz > 0 and chunk.role != "rr"


def end_of(chunk: Chunk) -> float:
    return chunk.t + len(chunk.values) / chunk.rate_hz if is_regular(chunk) else float(stamps(chunk)[-1])
