"""A table's time columns as one axis in seconds, across midnight and changes of the clock."""

from abc import ABC, abstractmethod
from array import array
from collections.abc import Sequence
from datetime import datetime, timedelta
from typing import NamedTuple

import numpy as np

from replay import clock
from replay.base import MAX_DURATION_S, PLACEHOLDER_START, ReadOptions
from replay.clock import DAY_S, HOUR_S
from replay.errors import InputError
from replay.text.table import Batch, Table

MAX_CLOCK_CHANGES = 8
MAX_EXPORT_S = 400 * DAY_S
#: Fewer rows than this, this far from all others, have a wrong date.
MIN_NIGHT_ROWS, STRAY_S = 100, 7 * DAY_S
PLACEHOLDER_DAY_S = (clock.PLACEHOLDER_DAY - clock.EPOCH.date()).days * DAY_S


class Axis(NamedTuple):
    """Each row's seconds after `start` (Unix time). `resolution_s` is the step of rounded stamps."""

    times_s: np.ndarray
    start: float
    dated: bool
    clock: datetime | None
    resolution_s: float

    def later(self, by_s: float) -> "Axis":
        return self._replace(
            start=self.start + by_s, clock=self.clock and self.clock + timedelta(seconds=by_s)
        )


class Timeline(ABC):
    """Collects the rows' times. `lines` holds the line number of each row that has one."""

    def __init__(self, table: Table, columns: list[int], options: ReadOptions) -> None:
        self.table = table
        self.columns = columns
        self.options = options
        self.lines = array("i")
        self.warnings: list[str] = []
        self._seconds = array("d")

    def add(self, batch: Batch) -> np.ndarray:
        """Take in a batch, and say which of its rows have a time."""
        seconds = self._read(batch)
        timed = np.isfinite(seconds)
        self._seconds.frombytes(seconds[timed].tobytes())
        self.lines.frombytes(np.array(batch.lines, np.intc)[timed].tobytes())
        return timed

    @abstractmethod
    def _read(self, batch: Batch) -> np.ndarray: ...

    @abstractmethod
    def axis(self) -> Axis: ...

    def _check_span(self, seconds: np.ndarray) -> None:
        if np.ptp(seconds) > MAX_DURATION_S and not _is_export(seconds):
            jumps = np.abs(np.diff(seconds))
            raise self.table.error(
                self.lines[int(jumps.argmax()) + 1],
                f"the time jumps by {jumps.max() / DAY_S:.4g} days, and a recording may span "
                f"{MAX_DURATION_S // DAY_S}. Correct the time, or split the file by night.",
            )

    def _on_clock(self, seconds: np.ndarray, dated: bool, resolution_s: float) -> Axis:
        """The axis for readings of a local clock, given as seconds since its 1970."""
        self._check_span(seconds)
        times_s = seconds - seconds.min()
        forward = slice(None, None, -1 if is_descending(seconds) else 1)
        self._undo_clock_changes(seconds[forward], times_s[forward], self.lines[forward], dated, resolution_s)
        first = clock.clock_at(seconds[times_s.argmin()])
        times_s -= times_s.min()
        return Axis(
            times_s.round(6), clock.unix_time(first, self.options.timezone), dated, first, resolution_s
        )

    def _undo_clock_changes(
        self, seconds: np.ndarray, times_s: np.ndarray, lines: Sequence[int], dated: bool, resolution_s: float
    ) -> None:
        # Only jumps in the file are undone: many devices ignore daylight saving and run straight through.
        steps, timezone = np.diff(seconds), self.options.timezone
        if np.count_nonzero(steps < -60) > MAX_CLOCK_CHANGES:  # shuffled rows
            return
        usual_s = max(float(np.median(steps)), resolution_s) if len(steps) else 0.0
        searches = 0
        for row in (np.flatnonzero((steps < -60) | (steps > HOUR_S / 2)) + 1).tolist():
            before, after = clock.clock_at(seconds[row - 1]), clock.clock_at(seconds[row])
            step_s = steps[row - 1]
            change_s = clock.clock_change_s(before, after, timezone) if dated else 0
            at_night = after.hour <= 4 or after.hour == 23
            if not change_s and at_night and -HOUR_S <= step_s < 600 - HOUR_S:
                change_s = -HOUR_S
                self._warn(lines[row], "goes back an hour, which is read as the end of daylight saving")
            elif not change_s and at_night and after.minute == 0 and 0 < step_s - HOUR_S <= 2 * usual_s:
                searches += 1
                if dated:
                    likely = (
                        not timezone
                        and searches < MAX_CLOCK_CHANGES
                        and clock.changed_somewhere(before, after)
                    )
                else:
                    likely = after.hour in (2, 3, 4) and (timezone or "").upper() != "UTC"
                if likely:
                    change_s = HOUR_S
                    self._warn(
                        lines[row],
                        "skips exactly an hour, which is read as the start of daylight saving. If it is a "
                        "real gap, give --timezone UTC",
                    )
            if change_s:
                times_s[row:] -= change_s

    def _warn(self, line: int, what: str) -> None:
        self.warnings.append(f"{self.table.path.name}, line {line}: the clock {what}.")


class Untimed(Timeline):
    """A list of beats without times, in which each one follows the one before."""

    def _read(self, batch: Batch) -> np.ndarray:
        return np.zeros(len(batch.lines))

    def axis(self) -> Axis:
        return Axis(np.array(self._seconds), PLACEHOLDER_START, False, None, 0.0)

    def check(self, times_s: np.ndarray) -> np.ndarray:
        if times_s[-1] > 2 * DAY_S:
            raise InputError(
                f"{self.table.path}: as beat intervals, these numbers add up to {times_s[-1] / DAY_S:.0f} "
                "days. If they are another signal, name its column and give each row a time."
            )
        self.warnings.append(
            f"{self.table.path.name} has no times, and is read as beat intervals without gaps."
        )
        return times_s


def _is_export(seconds: np.ndarray) -> bool:
    """Whether rows that are months apart are whole nights, where a wrong date would leave a few strays."""
    firsts = np.flatnonzero(np.diff(np.sort(seconds), prepend=-np.inf) > STRAY_S)
    return bool(
        np.ptp(seconds) <= MAX_EXPORT_S and np.diff(firsts, append=len(seconds)).min() >= MIN_NIGHT_ROWS
    )


def is_descending(seconds: np.ndarray) -> bool:
    steps = np.diff(seconds)
    return len(steps) > 1 and bool(np.sum(steps < 0) > 4 * np.sum(steps > 0))


def resolution_of(seconds: np.ndarray) -> float:
    return float(np.all(seconds == seconds.round()))


def past_midnight(seconds: np.ndarray, same_date: np.ndarray, period_s: int = DAY_S) -> np.ndarray:
    """Add a day wherever the clock falls far back although no new date says so."""
    direction = -1 if is_descending(seconds) else 1
    wraps = same_date & (np.diff(seconds) * direction < -8 * HOUR_S)
    days = np.append(0, np.cumsum(wraps)) * direction
    return seconds + (days - days.min()) * period_s
