"""A moment of a night as the user names it: a clock time or an offset."""

import re
from datetime import date
from typing import NamedTuple

from replay.errors import InputError
from replay.text.dates import parse_day, parse_stamp

_NUMBER = r"(\d{1,9}(?:\.\d+)?)"
_OFFSET = re.compile(rf"([+-]?)(?:{_NUMBER} ?h)? ?(?:{_NUMBER} ?m(?:in)?)? ?(?:{_NUMBER} ?s?)?")
_SIGNED_CLOCK = re.compile(r"([+-])(\d{1,3}):([0-5]\d)(?::([0-5]\d))?")


class Offset(NamedTuple):
    """Seconds after a night's start, or before its end."""

    seconds: float
    from_end: bool


class ClockTime(NamedTuple):
    seconds_of_day: float
    day: date | None
    utc_offset_s: int | None


def parse_moment(option: str, text: str, date_order: str | None = None) -> Offset | ClockTime:
    plain = str(text).strip()
    found = _OFFSET.fullmatch(plain.lower()) or _SIGNED_CLOCK.fullmatch(plain)
    # "1h30" could be an hour and a half, or half past one.
    if found and any(found.groups()[1:]) and not re.search(r"h ?[\d.]+$", plain.lower()):
        hours, minutes, seconds = (float(part or 0) for part in found.groups()[1:])
        return Offset(hours * 3600 + minutes * 60 + seconds, found[1] == "-")
    if (stamp := parse_stamp(plain)) and stamp.seconds <= 86_400:
        year_first = re.match(r"\d{4}", stamp.day)
        day = parse_day(stamp.day, date_order or "ymd") if year_first or date_order else None
        if day or not stamp.day:
            return ClockTime(stamp.seconds, day, stamp.offset_s)
    raise InputError(
        f"{option}: {text!r} is no time. Give a clock time such as 23:30 or 2026-03-13T23:30, or an offset "
        "such as 90s, 45m or 1h30m, with a minus to count from the end."
    )
