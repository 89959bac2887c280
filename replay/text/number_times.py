"""A table's times when they are written as numbers."""

import re

import numpy as np

from replay.base import MAX_DURATION_S, MAX_STEP_S, PLACEHOLDER_START, ReadOptions
from replay.clock import DAY_S, HOUR_S
from replay.signal_names import words
from replay.text.numbers import NumberColumn
from replay.text.table import Batch, Table
from replay.text.timeline import PLACEHOLDER_DAY_S, Axis, Timeline, past_midnight, resolution_of

SPREADSHEET_EPOCH_DAYS = 25_569  # spreadsheets count days from 1899-12-30
_UNITS_S = {
    r"ns|nano\w*": 1e-9,
    r"[uμ]s|usecs?|micros\w*": 1e-6,
    r"ms|msecs?|mill?is\w*": 1e-3,
    r"s|secs?|seconds?": 1.0,
    r"mins?|minut\w+": 60.0,
    r"h|hrs?|hours?|horas|heures|stunden": 3600.0,
}


class NumberTimeline(Timeline):
    """Times as numbers: seconds from the start, Unix time, or a spreadsheet's days."""

    def __init__(self, table: Table, columns: list[int], options: ReadOptions) -> None:
        super().__init__(table, columns, options)
        self._numbers = NumberColumn()

    def _read(self, batch: Batch) -> np.ndarray:
        values = self._numbers.read(batch.columns[self.columns[0]])
        return np.where(np.abs(values) < 1e20, values, np.nan)

    def axis(self) -> Axis:
        values = np.array(self._seconds)
        middle = float(np.median(values))
        step = float(np.median(np.abs(np.diff(values)))) if len(values) > 1 else 1.0
        name = words(self.table.header[self.columns[0]])
        for per_s in (1, 1e3, 1e6, 1e9):
            if 3e8 < middle / per_s < 7e9:
                seconds = values / per_s
                self._check_span(seconds)
                return Axis(
                    (seconds - seconds.min()).round(6),
                    float(seconds.min()),
                    True,
                    None,
                    resolution_of(seconds),
                )
        unit_s = next(
            (unit_s for unit, unit_s in _UNITS_S.items() if re.search(rf"\b({unit})\b", name)), None
        )
        # A spreadsheet's times are days, so that a second is 0.0000116.
        if 0 < step < 2e-4 and not unit_s:
            dated = SPREADSHEET_EPOCH_DAYS < middle < 100_000
            if dated or values.max() < 2:
                seconds = (values - SPREADSHEET_EPOCH_DAYS * dated) * DAY_S
                whole = np.all(np.abs(seconds - seconds.round()) < 0.45) and step * DAY_S > 0.8
                seconds = seconds.round(0 if whole else 3)
                if not dated:
                    seconds = past_midnight(seconds, np.ones(len(seconds) - 1, bool)) + PLACEHOLDER_DAY_S
                return self._on_clock(seconds, dated, resolution_of(seconds))
        seconds = values * (unit_s or 1.0)
        if (of_day := _times_of_day(seconds)) is not None:
            of_day = past_midnight(of_day, np.ones(len(of_day) - 1, bool)) + PLACEHOLDER_DAY_S
            return self._on_clock(of_day, False, resolution_of(of_day))
        if not 0 <= seconds.min() <= seconds.max() <= MAX_DURATION_S:
            row = int(seconds.argmin() if seconds.min() < 0 else seconds.argmax())
            raise self.table.error(
                self.lines[row],
                f"the time {values[row]:g} is not within {MAX_DURATION_S // DAY_S} days after the start. "
                "Give seconds from the start, Unix times, or dates and times.",
            )
        return Axis(seconds, PLACEHOLDER_START, False, None, resolution_of(seconds))


def _times_of_day(values: np.ndarray) -> np.ndarray | None:
    """Seconds after midnight, if the numbers are a clock: 235959 for 23:59:59, or seconds that wrap."""
    if values.min() < 0 or values.max() >= 240_000:
        return None
    hours, minutes, seconds = values // 10_000, values // 100 % 100, values % 100
    if minutes.max() < 60 and seconds.max() < 60:
        of_day = hours * HOUR_S + minutes * 60 + seconds
        # Elapsed seconds would not leap from 59 to 100, minute after minute.
        leaps = (np.diff(minutes) != 0) & (np.abs(np.diff(of_day)) <= MAX_STEP_S)
        if np.count_nonzero(leaps) > 2:
            return of_day
    wraps = np.count_nonzero(np.abs(np.diff(values)) > DAY_S - HOUR_S)
    return values if values.max() < DAY_S and 0 < wraps <= 1 + len(values) / 1000 else None
