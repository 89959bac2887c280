"""A table's times when they are written as dates and times of day."""

import math
import re
from array import array
from collections.abc import Iterator
from datetime import date, timedelta

import numpy as np

from replay import clock
from replay.base import DATE_ORDERS, PLACEHOLDER_START, ReadOptions
from replay.clock import DAY_S, HOUR_S
from replay.errors import InputError
from replay.text.dates import parse_day, parse_stamp
from replay.text.table import Batch, Table, trim
from replay.text.timeline import PLACEHOLDER_DAY_S, Axis, Timeline, past_midnight, resolution_of

MAX_DATES = 1000
RECENT_YEARS = 3
_YEARLESS = re.compile(r"\D*(([0-2]?\d|3[01])(\D+|$)){1,2}")
_MIDNIGHT = re.compile(
    r"[ T](0?0:00(:00)?|12:00(:00)? ?AM)$", re.IGNORECASE
)  # a spreadsheet adds it to a date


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
            days[:] = PLACEHOLDER_DAY_S // DAY_S
        if self._lacks_am_pm(seconds, days):
            seconds = past_midnight(seconds % (DAY_S // 2), np.ones(len(days) - 1, bool), DAY_S // 2)
            seconds += days.min() * DAY_S + (DAY_S // 2 if seconds.min() > 6 * HOUR_S else 0)
        else:
            seconds = self._with_days(seconds, days)
        resolution_s = resolution_of(seconds) if self._has_seconds else 60.0
        offsets = [offset_s for _, offset_s in self._days]
        if dates and None not in offsets:
            seconds -= np.array(offsets)[of_row]
            self._check_span(seconds)
            return Axis((seconds - seconds.min()).round(6), float(seconds.min()), True, None, resolution_s)
        if not dates and seconds.min() - PLACEHOLDER_DAY_S <= 2:  # 0:00:00 onwards is elapsed time
            self._check_span(seconds)
            return Axis((seconds - PLACEHOLDER_DAY_S).round(6), PLACEHOLDER_START, False, None, resolution_s)
        return self._on_clock(seconds, bool(dates), resolution_s)

    def _with_days(self, seconds: np.ndarray, days: np.ndarray) -> np.ndarray:
        if days.min() != days.max():
            return seconds + days * DAY_S
        # No date, or the evening's date on every row.
        unwrapped = past_midnight(seconds, np.ones(len(days) - 1, bool))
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
        if likeliest[0] == "dmy" and "ymd" in likeliest and "." not in texts[0]:
            return valid[self._day_or_year_first(texts[0], valid["dmy"][texts[0]], valid["ymd"][texts[0]])]
        return valid[likeliest[0]]

    def _day_or_year_first(self, text: str, day_first: date, year_first: date) -> str:
        """26/03/13 is more likely a night of this year than of 2013."""
        if not day_first < year_first <= date.today() + timedelta(days=1):
            return "dmy"
        order, day = (
            ("ymd", year_first) if year_first.year - day_first.year > RECENT_YEARS else ("dmy", day_first)
        )
        self.warnings.append(
            f"{self.table.path.name}: {text!r} is read as {day}. If that is wrong, give --date-order."
        )
        return order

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
