"""A table's time columns as one axis in seconds, across midnight and changes of the clock."""

import math
import re
from abc import ABC, abstractmethod
from array import array
from collections.abc import Iterator, Sequence
from datetime import date, datetime, timedelta
from typing import NamedTuple

import numpy as np

from replay import clock
from replay.base import DATE_ORDERS, MAX_DURATION_S, MAX_STEP_S, PLACEHOLDER_START, ReadOptions
from replay.clock import DAY_S, HOUR_S
from replay.dates import parse_day, parse_stamp
from replay.errors import InputError
from replay.numbers import NumberColumn, number
from replay.roles import words
from replay.table import Batch, Table, trim

MAX_DATES = 1000
MAX_CLOCK_CHANGES = 8
SPREADSHEET_EPOCH_DAYS = 25_569  # spreadsheets count days from 1899-12-30
_TIME_NAME = re.compile(
    r"\b(date|time|datetime|timestamp|stamp|clock|elapsed|unix|utc|hora|fecha|tiempo|zeit|uhrzeit|datum|"
    r"zeitstempel|heure|temps|horodatage|ora|tempo|tijd|tid|czas)\b|^(t|ts|secs?|seconds?|ms|data)( m?s)?$"
    r"|时间|時間|時刻|время"
)
_UNITS_S = {
    r"ns|nano\w*": 1e-9,
    r"[uμ]s|usecs?|micros\w*": 1e-6,
    r"ms|msecs?|mill?is\w*": 1e-3,
    r"s|secs?|seconds?": 1.0,
    r"mins?|minut\w+": 60.0,
    r"h|hrs?|hours?|horas|heures|stunden": 3600.0,
}
_YEARLESS = re.compile(r"\D*(([0-2]?\d|3[01])(\D+|$)){1,2}")
_PARTS = ("year", "month", "day", "hours?", "min(ute)?s?", "sec(ond)?s?")
_MIDNIGHT = re.compile(
    r"[ T](0?0:00(:00)?|12:00(:00)? ?AM)$", re.IGNORECASE
)  # a spreadsheet adds it to a date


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


def is_time_name(label: str) -> bool:
    return bool(_TIME_NAME.search(words(label)))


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
        if seconds.max() - seconds.min() > MAX_DURATION_S:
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


def is_descending(seconds: np.ndarray) -> bool:
    steps = np.diff(seconds)
    return len(steps) > 1 and bool(np.sum(steps < 0) > 4 * np.sum(steps > 0))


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
                    (seconds - seconds.min()).round(6), float(seconds.min()), True, None, _whole(seconds)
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
                    seconds = _past_midnight(seconds, np.ones(len(seconds) - 1, bool)) + _PLACEHOLDER_DAY_S
                return self._on_clock(seconds, dated, _whole(seconds))
        seconds = values * (unit_s or 1.0)
        if (of_day := _times_of_day(seconds)) is not None:
            of_day = _past_midnight(of_day, np.ones(len(of_day) - 1, bool)) + _PLACEHOLDER_DAY_S
            return self._on_clock(of_day, False, _whole(of_day))
        if not 0 <= seconds.min() <= seconds.max() <= MAX_DURATION_S:
            row = int(seconds.argmin() if seconds.min() < 0 else seconds.argmax())
            raise self.table.error(
                self.lines[row],
                f"the time {values[row]:g} is not within {MAX_DURATION_S // DAY_S} days after the start. "
                "Give seconds from the start, Unix times, or dates and times.",
            )
        return Axis(seconds, PLACEHOLDER_START, False, None, _whole(seconds))


_PLACEHOLDER_DAY_S = (clock.PLACEHOLDER_DAY - clock.EPOCH.date()).days * DAY_S


def _whole(seconds: np.ndarray) -> float:
    return float(np.all(seconds == seconds.round()))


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


def _past_midnight(seconds: np.ndarray, same_date: np.ndarray, period_s: int = DAY_S) -> np.ndarray:
    """Add a day wherever the clock falls far back although no new date says so."""
    direction = -1 if is_descending(seconds) else 1
    wraps = same_date & (np.diff(seconds) * direction < -8 * HOUR_S)
    days = np.append(0, np.cumsum(wraps)) * direction
    return seconds + (days - days.min()) * period_s


class TextTimeline(Timeline):
    """Times of day, with a date in the same column, in another or nowhere."""

    def __init__(self, table: Table, columns: list[int], options: ReadOptions) -> None:
        super().__init__(table, columns, options)
        self._days: dict[tuple[str, int | None], int] = {}  # each distinct date and offset from UTC
        self._day_of_row = array("i")
        self._has_seconds = self._has_half = False

    def _texts(self, batch: Batch) -> Iterator[tuple[str, ...]]:
        """Each row's time, and its date if that has a column."""
        return zip(*(batch.columns[column] for column in self.columns), strict=True)

    def _read(self, batch: Batch) -> np.ndarray:
        seconds = np.full(len(batch.lines), math.nan)
        for row, cells in enumerate(self._texts(batch)):
            stamp = parse_stamp(trim(cells[0]))
            if not stamp and seconds[row - 1] >= DAY_S - 60:  # some programs write midnight as a bare date
                stamp = parse_stamp(f"{trim(cells[0])} 00:00") if re.search(r"\d{4}", cells[0]) else None
            if not stamp:
                continue
            day = stamp.day
            if len(cells) > 1:
                day = _MIDNIGHT.sub("", trim(cells[1])[:80])
            seconds[row] = stamp.seconds
            self._day_of_row.append(self._days.setdefault((day, stamp.offset_s), len(self._days)))
            self._has_seconds |= stamp.has_seconds
            self._has_half |= stamp.has_half
        if len(self._days) > MAX_DATES:
            raise self.table.error(
                batch.lines[-1], f"over {MAX_DATES} different dates. Split the file by night."
            )
        return seconds

    def axis(self) -> Axis:
        of_row = np.array(self._day_of_row)
        dates = self._dates()
        days = np.array(
            [(dates[text] - clock.EPOCH.date()).days if text in dates else -1 for text, _ in self._days]
        )[of_row]
        seconds = np.array(self._seconds)
        if dates:  # a date may be written only where it changes
            known = np.flatnonzero(days >= 0)
            days = days[known[np.maximum(known.searchsorted(np.arange(len(days)), "right") - 1, 0)]]
        else:
            days[:] = _PLACEHOLDER_DAY_S // DAY_S
        if self._lacks_am_pm(seconds, days):
            seconds = _past_midnight(seconds % (DAY_S // 2), np.ones(len(days) - 1, bool), DAY_S // 2)
            seconds += days.min() * DAY_S + (DAY_S // 2 if seconds.min() > 6 * HOUR_S else 0)
        else:
            seconds = self._with_days(seconds, days)
        resolution_s = _whole(seconds) if self._has_seconds else 60.0
        offsets = [offset_s for _, offset_s in self._days]
        if dates and None not in offsets:
            seconds -= np.array(offsets)[of_row]
            self._check_span(seconds)
            return Axis((seconds - seconds.min()).round(6), float(seconds.min()), True, None, resolution_s)
        if not dates and seconds.min() - _PLACEHOLDER_DAY_S <= 2:  # 0:00:00 onwards is elapsed time
            self._check_span(seconds)
            return Axis((seconds - _PLACEHOLDER_DAY_S).round(6), PLACEHOLDER_START, False, None, resolution_s)
        return self._on_clock(seconds, bool(dates), resolution_s)

    def _with_days(self, seconds: np.ndarray, days: np.ndarray) -> np.ndarray:
        if days.min() != days.max():
            return seconds + days * DAY_S
        # No date, or the evening's date on every row.
        unwrapped = _past_midnight(seconds, np.ones(len(days) - 1, bool))
        if np.ptp(unwrapped - seconds) > DAY_S * (1 + len(seconds) / 1000):
            raise InputError(
                f"{self.table.path}: the rows are out of order, and no dates tell evening from morning. "
                "Export the file again without sorting it."
            )
        return unwrapped + days * DAY_S

    def _lacks_am_pm(self, seconds: np.ndarray, days: np.ndarray) -> bool:
        hours = seconds // HOUR_S
        if self._has_half or hours.min() < 1 or hours.max() > 12:
            return False
        steps, new_day = np.abs(np.diff(seconds)), np.diff(days) != 0
        return bool(np.any((steps > 11 * HOUR_S) & ~new_day) or np.any((steps < 60) & new_day))

    def _dates(self) -> dict[str, date]:
        texts = list(dict.fromkeys(text for text, _ in self._days if text))
        if not texts:
            return {}
        orders = [self.options.date_order] if self.options.date_order else DATE_ORDERS
        parsed = {order: {text: day for text in texts if (day := parse_day(text, order))} for order in orders}
        valid = {order: days for order, days in parsed.items() if len(days) == len(texts)}
        if not valid:
            if not any(parse_day(text, order) for text in texts for order in DATE_ORDERS) and all(
                _YEARLESS.fullmatch(text) for text in texts
            ):
                return {}  # "03/13", "Mar 13" and "0 days" name no year, and the clock itself shows midnight
            best = max(parsed.values(), key=len)
            raise self.table.error(
                *self._blame(
                    next(text for text in texts if text not in best),
                    "is not a date in the order of the others. Correct it, or check --date-order (dmy, "
                    "mdy, ymd).",
                )
            )
        # A night's dates follow each other, which settles 01/02 when the next row says 02/02.
        spans = {order: max(days.values()) - min(days.values()) for order, days in valid.items()}
        likeliest = [order for order in valid if spans[order] == min(spans.values())]
        if likeliest[:2] == ["dmy", "mdy"] and valid["dmy"] != valid["mdy"] and "." not in texts[0]:
            raise self.table.error(
                *self._blame(texts[0], "could be day/month or month/day. Give --date-order dmy or mdy.")
            )
        return valid[likeliest[0]]

    def _blame(self, text: str, complaint: str) -> tuple[int, str]:
        code = next(code for (day, _), code in self._days.items() if day == text)
        return self.lines[self._day_of_row.index(code)], f"{text!r} {complaint}"


class PartsTimeline(TextTimeline):
    """A column each for the hour, minute and second, after those for the year, month and day if any."""

    def _texts(self, batch: Batch) -> Iterator[tuple[str, ...]]:
        for cells in super()._texts(batch):
            *day, hour, minute, second = map(trim, cells)
            if day and len(day[0]) == 2:
                day[0] = f"20{day[0]}"
            yield f"{hour}:{minute}:{second}", "-".join(day)


def find_timeline(table: Table, batch: Batch, taken: set[int], options: ReadOptions) -> Timeline:
    """Pick the time columns by their names and their first cells."""
    free = [column for column in range(len(table.header)) if column not in taken]
    free.sort(key=lambda column: not is_time_name(table.header[column]))
    samples = {column: [cell for cell in map(trim, batch.columns[column][:50]) if cell] for column in free}
    stamps = {column: list(filter(None, map(parse_stamp, samples[column]))) for column in free}
    clocks = [column for column in free if len(stamps[column]) * 2 > len(samples[column])]
    # Dates such as 13.03.26 also read as times, so a column that moves is preferred.
    clocks.sort(key=lambda c: (len({stamp.seconds for stamp in stamps[c]}) < 2, ":" not in samples[c][-1]))
    if clocks and stamps[clocks[0]][0].day:
        return TextTimeline(table, clocks[:1], options)
    if clocks:
        dates = [
            column
            for column in free
            if column != clocks[0]
            and any(
                parse_day(re.split(r"[ T](?:0?0|12):00", cell[:80])[0], order)
                for cell in samples[column][:3]
                for order in DATE_ORDERS
            )
        ]
        return TextTimeline(table, [clocks[0], *dates[:1]], options)
    parts = [next((c for c in free if re.fullmatch(part, words(table.header[c]))), -1) for part in _PARTS]
    # "Seconds, Minutes, Hours" may also be the elapsed time three times over, in fractions.
    if -1 not in parts[3:] and not any(number(cell) % 1 > 0 for cell in samples[parts[4]]):
        return PartsTimeline(table, parts[3:] if -1 in parts else parts, options)
    numeric = [
        column
        for column in free
        if is_time_name(table.header[column])
        and sum(not math.isnan(number(cell)) for cell in samples[column]) * 2 >= max(len(samples[column]), 1)
    ]
    if numeric:
        return NumberTimeline(table, [min(numeric, key=lambda c: len(set(samples[c])) < 2)], options)
    found = f", not {samples[free[0]][0][:40]!r}" if free and samples[free[0]] else ""
    raise table.error(
        batch.lines[0],
        f"no readable time. Give a column named time with seconds or times like 2026-01-31 23:30:00{found}.",
    )
