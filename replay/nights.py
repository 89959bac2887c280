"""Cutting a recording into its nights, and a night to the part that the user asks for."""

from collections.abc import Iterable, Iterator
from datetime import datetime, time, timedelta, timezone
from itertools import pairwise

import numpy as np

from replay.base import ReadOptions, Recording
from replay.clock import DAY_S, HOUR_S, seconds_of_day, zone
from replay.errors import InputError
from replay.moments import Offset, parse_moment
from replay.parts import Excerpt
from replay.readings import readable
from replay.roles import UNITS

#: A break this long ends a sleep.
AWAKE_S = 4 * HOUR_S
#: A file no longer than this is one night, whatever breaks it has.
LONGEST_SLEEP_S = 14 * HOUR_S
#: Without a break, a day's Holter recording still holds one night.
ONE_NIGHT_S = 26 * HOUR_S
#: Between the nights of an export, less than this is a spot check.
SHORTEST_SLEEP_S = 300
_SCAN_S = 600

Span = tuple[float, float]


def sleeps(spans: Iterable[Span]) -> list[Span]:
    """Stretches of signal, joined across every break that is too short to end a sleep."""
    joined: list[Span] = []
    for since_s, until_s in sorted(spans):
        if joined and since_s - joined[-1][1] < AWAKE_S:
            joined[-1] = joined[-1][0], max(joined[-1][1], until_s)
        else:
            joined.append((since_s, until_s))
    return joined


def split_nights(recording: Recording, timezone: str | None) -> list[Recording]:
    if recording.duration_s <= LONGEST_SLEEP_S:
        return [recording]
    spans = [day for span in sleeps(_with_signal(recording)) for day in _days(recording, span, timezone)]
    kept = [
        (since_s, until_s) for since_s, until_s in spans if until_s - since_s >= SHORTEST_SLEEP_S
    ] or spans
    if not spans or (len(spans) == 1 and recording.duration_s <= ONE_NIGHT_S):
        return [recording]
    nights: list[Recording] = [Excerpt(recording, *span) for span in kept]
    for night in nights[1:]:
        night.warnings = []
    if len(kept) < len(spans):
        nights[0].warnings.append(
            f"{recording.name}: stretches of under {SHORTEST_SLEEP_S // 60} min, hours away from any night, "
            f"are left out ({len(spans) - len(kept)} in all)."
        )
    return nights


def _with_signal(recording: Recording) -> Iterator[Span]:
    """Some devices go on writing lost readings, or a flat line, all day."""
    for piece in recording.slices(_SCAN_S):
        for role, t, rate_hz, values, times in piece.chunks:
            usable = readable(role, values)
            low, high = int(usable.argmax()), len(usable) - int(usable[::-1].argmax())
            if not (usable if role in UNITS else usable & (values != values[low])).any():
                continue
            if times is None:
                first, last = t + low / rate_hz, t + high / rate_hz
            else:
                first, last = times[low] - 0.001, times[high - 1] + 1
            since_s, until_s = round(first - recording.start, 6), round(last - recording.start, 6)
            yield max(float(since_s), 0.0), min(float(until_s), recording.duration_s)


def _days(recording: Recording, span: Span, timezone: str | None) -> list[Span]:
    """Days of unbroken signal are cut at noon."""
    since_s, until_s = span
    if until_s - since_s <= ONE_NIGHT_S:
        return [span]
    clock = _clock(recording, timezone)
    noon_s = DAY_S / 2 - seconds_of_day(clock) if clock else 0.0
    cuts = np.arange(since_s + (noon_s - since_s) % DAY_S, until_s, DAY_S).tolist()
    return list(pairwise(sorted({since_s, *cuts, until_s})))


def _clock(recording: Recording, timezone: str | None) -> datetime | None:
    if recording.dated:
        return datetime.fromtimestamp(recording.start, zone(timezone)).replace(tzinfo=None)
    return recording.clock


def trimmed(nights: list[Recording], options: ReadOptions) -> list[Recording]:
    """Each night from --start to --end. Those that have nothing there are left out."""
    if options.start is None and options.end is None:
        return nights
    kept: list[Recording] = []
    for night in nights:
        since_s = max(_seconds_in(night, "--start", options.start, options, 0.0), 0.0)
        until_s = min(_seconds_in(night, "--end", options.end, options, night.duration_s), night.duration_s)
        if since_s < until_s:
            kept.append(Excerpt(night, since_s, until_s))
    if not kept:
        first, last = nights[0], nights[-1]
        clock, hours = _clock(first, options.timezone), (last.start + last.duration_s - first.start) / HOUR_S
        begins = f"begins at {clock:{'%Y-%m-%d ' * first.dated}%H:%M:%S} and " if clock else ""
        raise InputError(
            f"{first.name}: nothing lies between --start and --end. The recording {begins}lasts {hours:.2f} "
            "h."
        )
    kept[0].warnings = list(dict.fromkeys(nights[0].warnings + kept[0].warnings))
    return kept


def _seconds_in(
    night: Recording, option: str, text: str | None, options: ReadOptions, default_s: float
) -> float:
    if text is None:
        return default_s
    moment = parse_moment(option, text, options.date_order)
    if isinstance(moment, Offset):
        return night.duration_s - moment.seconds if moment.from_end else moment.seconds
    clock = _clock(night, options.timezone)
    if clock is None or (moment.day and not night.dated):
        raise InputError(
            f"{night.name}: the recording has no {'date' if clock else 'clock times'}, so {option} {text} "
            "cannot be placed. Give an offset from its start, such as 45m."
        )
    where = zone(options.timezone)
    if moment.utc_offset_s is not None:
        where = timezone(timedelta(seconds=moment.utc_offset_s))
    days = [moment.day] if moment.day else [clock.date() + timedelta(days=later) for later in (-1, 0, 1, 2)]
    clocks = [datetime.combine(day, time()) + timedelta(seconds=moment.seconds_of_day) for day in days]
    times_s = [
        each.replace(tzinfo=where).timestamp() - night.start
        if night.dated
        else (each - clock).total_seconds()
        for each in clocks
    ]
    # A time of day is the one within the night, or else the nearest to it.
    ordered = times_s if option == "--start" else times_s[::-1]
    return min(ordered, key=lambda at_s: max(-at_s, at_s - night.duration_s, 0))
