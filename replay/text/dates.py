"""Dates and times of day as text."""

# ruff: noqa: RUF001  (months in Greek and Cyrillic letters)

import re
from datetime import date
from functools import lru_cache
from typing import NamedTuple

from replay.signal_names import words

# In the languages that the ring apps ship in, without accents.
_MONTHS = (
    "jan|ene|gen|янв|sty|led|oca|ian|tammi|січ|ιαν",
    "feb|fev|фев|lut|uno|sub|helmi|лют|φεβ",
    "mar(?!ras)|mrz|mrt|maa|мар|bre|бер|μαρ",
    "apr|abr|avr|апр|kwi|dub|nis|huhti|кві|απρ",
    "may|mai|mag|mei|maj|ма[ия]|kve|touko|тра|μαι",
    "jun|juin|giu|июн|cze|cvn|haz|iun|kesa|чер|ιουν",
    "jul|juil|lug|июл|lip|cvc|tem|iul|heina|лип|ιουλ",
    "aug|ago|aou|авг|sie|srp|agu|elo|сер|αυγ",
    "sep|set|сен|wrz|zar|eyl|szep|syys|вер|σεπ",
    "oct|okt|ott|out|окт|paz|rij|eki|loka|жов|οκτ",
    "nov|ноя|lis|kas|noi|marras|лис|νοε",
    "dec|dic|dez|des|дек|gru|pro|ara|joulu|гру|δεκ",
)
_AFTER_SECONDS = (
    r"(?P<fraction>[.,]\d{1,9})?\s*(?:(?P<half>[ap])\.?\s*m\b\.?)?"
    r"\s*(?P<zone>(?:z|utc|gmt)\b)?\s*(?P<offset>[+-](?:[01]?\d(?::[0-5]\d)?|[01]\d[0-5]\d)(?![\d/.-]))?"
)
_CLOCKS = [
    re.compile(pattern + _AFTER_SECONDS, re.IGNORECASE)
    for pattern in (
        r"(?<![\d:])(?P<hour>\d{1,3}):(?P<minute>[0-5]?\d)(?::(?P<second>[0-5]?\d|60))?(?![\d:])",
        r"(?:^|(?<=[\sT_]))(?P<hour>\d\d?)[.h-](?P<minute>[0-5]\d)[.m-](?P<second>[0-5]\d)(?!\d)(?!.*\d\d\.\d\d\.)",
        r"(?:(?<=^\d{8})|(?<=^\d{8}[T _]))(?P<hour>[0-2]\d)(?P<minute>[0-5]\d)(?P<second>[0-5]\d)(?!\d)",
    )
]
_HALVES = {"上午": "a", "午前": "a", "오전": "a", "下午": "p", "午後": "p", "오후": "p"}
_HALF_AHEAD = re.compile("|".join(_HALVES))


class Stamp(NamedTuple):
    """A time of day in seconds, the text of its date (maybe empty), and its offset from UTC if given."""

    seconds: float
    day: str
    offset_s: int | None
    has_seconds: bool
    has_half: bool


def parse_stamp(text: str) -> Stamp | None:
    text = text[:80]
    for pattern in _CLOCKS:
        if found := pattern.search(text):
            break
    else:
        return None
    hours, minutes, seconds, fraction, half, utc, offset = found.groups()
    if fraction and not seconds:  # 30:00.5 is minutes and seconds, without the hour
        return None
    if not text.isascii() and (ahead := _HALF_AHEAD.search(text)):
        half = _HALVES[ahead[0]]
    hour = int(hours)
    if half and hour <= 12:
        hour = hour % 12 + 12 * (half in "pP")
    return Stamp(
        hour * 3600 + int(minutes) * 60 + float((seconds or "0") + (fraction or "").replace(",", ".")),
        _day_text(text[: found.start()] + " " + text[found.end() :]),
        _offset_s(offset) if offset else 0 if utc else None,
        bool(seconds),
        bool(half),
    )


def _offset_s(text: str) -> int:
    hours, _, minutes = text[1:].partition(":")
    if len(hours) == 4:
        hours, minutes = hours[:2], hours[2:]
    return (int(hours) * 3600 + int(minutes or 0) * 60) * (-1 if text[0] == "-" else 1)


@lru_cache(maxsize=64)
def _day_text(rest: str) -> str:
    # A time that came out of a spreadsheet without a date may carry the spreadsheet's day zero.
    return rest.strip(" T_,") if re.search(r"\d", rest) and "1899" not in re.findall(r"\d+", rest) else ""


def parse_day(text: str, order: str) -> date | None:
    """The date, when it is one. `order` (dmy, mdy or ymd) decides only what the text leaves open."""
    parts = re.findall(r"\d+", text)
    named = [n for word in words(text).split() for n, names in enumerate(_MONTHS, 1) if re.match(names, word)]
    if numbered := re.search(r"(\d+) ?[月월]", text):
        parts.remove(numbered[1])
        named = [int(numbered[1])]
    if len(parts) == 1 and len(parts[0]) == 8:
        parts = [parts[0][:4], parts[0][4:6], parts[0][6:]]
    if named and len(parts) == 2:  # the last name, since "mar" may also be a Tuesday
        year_first = len(parts[0]) == 4 or ((order == "ymd" or "年" in text) and len(parts[1]) != 4)
        parts, order = [parts[0], str(named[-1]), parts[1]], "ymd" if year_first else "dmy"
    if len(parts) != 3:
        return None
    if len(parts[0]) == 4:
        order = "ymd"
    year, month, day = (int(parts[order.index(letter)]) for letter in "ymd")
    if len(parts[order.index("y")]) == 2:
        year += 1900 if year >= 85 else 2000
    try:
        return date(year, month, day) if 1970 <= year <= 2200 else None
    except (ValueError, OverflowError):
        return None
