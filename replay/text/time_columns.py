"""Finds the columns of a table that hold its times."""

import math
import re

from replay.base import DATE_ORDERS, ReadOptions
from replay.signal_names import pattern, words
from replay.text.dates import parse_day, parse_stamp
from replay.text.number_times import NumberTimeline
from replay.text.numbers import number
from replay.text.table import Batch, Table, trim
from replay.text.text_times import PartsTimeline, TextTimeline
from replay.text.timeline import Timeline, Untimed

_TIME_NAME = pattern(
    r"\b(date|time|datetime|timestamp|stamp|clock|elapsed|unix|utc|hora|fecha|tiempo|zeit|uhrzeit|datum|"
    r"zeitstempel|heure|temps|horodatage|ora|tempo|tijd|tid|czas|cas|aika|zaman|ido|час)\b"
    r"|^(t|ts|secs?|seconds?|ms|data)( m?s)?$|时间|時間|時刻|시간|время"
)
_PARTS = ("year", "month", "day", "hours?", "min(ute)?s?", "sec(ond)?s?")


def is_time_name(label: str) -> bool:
    return bool(_TIME_NAME.search(words(label)))


def find_timeline(
    table: Table, batch: Batch, taken: set[int], options: ReadOptions, beats: bool = False
) -> Timeline:
    """Pick the time columns by their names and their first cells. A table of `beats` can do without."""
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
    if beats and not any(is_time_name(table.header[column]) for column in free):
        return Untimed(table, [min(taken)], options)
    found = f", not {samples[free[0]][0][:40]!r}" if free and samples[free[0]] else ""
    raise table.error(
        batch.lines[0],
        f"no readable time. Give a column named time with seconds or times like 2026-01-31 23:30:00{found}.",
    )
