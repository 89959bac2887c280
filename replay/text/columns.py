"""Finding a table's header, and which of its columns could have which role."""

import math
import re
from contextlib import suppress
from pathlib import Path

import numpy as np

from replay.base import ReadOptions
from replay.errors import InputError
from replay.roles import ROLES
from replay.signal_names import find_label, listed, recognise, words
from replay.text.beats import BEAT_MS, intervals_in
from replay.text.dates import parse_stamp
from replay.text.history import is_history
from replay.text.numbers import number
from replay.text.table import Layout, Table, is_legacy_text, trim
from replay.text.time_columns import is_time_name

#: Tried in turn on a file that is not valid UTF-8, which may be for one stray byte.
CODE_PAGES = ("cp1252", "utf-8", "cp1251", "gb18030", "cp932", "cp949", "cp950", "cp1250", "cp1254")
_RING_ROW = re.compile(r'"?\d\d?:\d\d:\d\d\S* [^ ,]+ \d\d?,? \d{4}"?(, ?(\d+|--)){3}')
_WANTED = (
    "Name the columns, such as time,spo2,pulse or time,rr_ms, or choose them with --channel ROLE=LABEL. "
    "If the names look garbled, give --encoding."
)


def candidates(header: list[str], options: ReadOptions) -> dict[int, str]:
    """By position, the role that each column's name suggests."""
    found = {
        at: role[0]
        for at, label in enumerate(header)
        if (role := recognise(label)) and not is_time_name(label)
    }
    named = {find_label(label, header): role for role, label in options.channels.items()}
    return found | {column: role for column, role in named.items() if column is not None}


def _ring_layout(lines: list[str]) -> Layout | None:
    """A ring app's export with words that are not known here. Its columns are the same in every language."""
    if len(lines) < 3 or not all(map(_RING_ROW.match, lines[1:3])) or _RING_ROW.match(lines[0]):
        return None
    names = [trim(name) for name in lines[0].rstrip(", ").split(",")]
    roles = [(recognise(name) or ("",))[0] for name in names]
    if len(names) < 4 or roles[1] not in ("", "spo2") or roles[2] not in ("", "pulse"):
        return None
    # The last two columns are the reminders for SpO2 and pulse, whose names can pass for the readings'.
    reminded = len(names) == 6 and roles[4] in ("", "spo2") and roles[5] in ("", "pulse") and any(roles[4:])
    if not reminded and (roles[1] or words(names[0]) == "time"):
        return None
    spo2, pulse = names[1] if roles[1] else "SpO2", names[2] if roles[2] else "Pulse"
    return Layout([names[0], spo2, pulse, *(f"column {n}" for n in range(4, len(names) + 1))], 0, ",")


def _bare_beats(lines: list[str]) -> Layout | None:
    """A list of beat intervals, with or without a time ahead of each, under no header or a single name."""
    texts = [re.sub(r"^\[(?=\d)", "", trim(line)) for line in lines[:-1] or lines]
    if re.fullmatch(r"[\d.]+, ?IBI", texts[0]):  # Empatica's header holds the start time
        texts[0] = "IBI"
    rows = [(at, text) for at, text in enumerate(texts) if text and text[0] != "#"]
    title = [text for _, text in rows[:20] if not text[0].isdigit()]
    rows = [(at, text) for at, text in rows if text[0].isdigit()]
    if not rows or (title and (recognise(title[-1].strip(",;")) or ("",))[0] != "rr"):
        return None
    for separator in ("\t", ";", ",", " "):
        cells = [[trim(cell) for cell in text.split(separator) if trim(cell)] for _, text in rows]
        pairs = [row for row in cells if len(row) == 2]
        if len(pairs) > 0.9 * len(rows) and _ascend(times := [row[0] for row in pairs]):
            in_ms = BEAT_MS[0] <= (number(times[-1]) - number(times[0])) / (len(times) - 1) <= 2 * BEAT_MS[1]
            layout = Layout(["time_ms" if in_ms else "time", "rr"], rows[0][0] - 1, separator)
            return layout if _are_beats([row[1] for row in pairs]) else None
    return (
        Layout(["rr"], rows[0][0] - 1, "\t") if _are_beats([text.strip(",;") for _, text in rows]) else None
    )


def _ascend(cells: list[str]) -> bool:
    times = [stamp.seconds if (stamp := parse_stamp(cell)) else number(cell) for cell in cells]
    return bool(len(times) > 2 and np.mean(np.diff(times) >= 0) > 0.95 and len(set(times)) > len(times) / 4)


def _are_beats(cells: list[str]) -> bool:
    values = np.array([value for cell in cells for value in intervals_in(cell) or [math.nan]])
    values = np.where(values < 10, values * 1000, values)
    # Readings, such as SpO2 from 0 to 1, mostly repeat the one before.
    usual = np.mean((values >= BEAT_MS[0]) & (values <= BEAT_MS[1])) > 0.8
    return bool(len(values) > 2 and usual and np.mean(np.diff(values) == 0) < 0.6)


def _table_in(path: Path, options: ReadOptions, encoding: str | None) -> Table:
    def is_header(cells: list[str]) -> bool:
        names = len(cells) > 1 and all(math.isnan(number(cell)) for cell in cells if cell)
        # Such as Home Assistant's "sensor.spo2,unavailable,2026-03-13T23:30:00Z".
        names = names and not any(cell[:1].isdigit() and parse_stamp(cell) for cell in cells)
        one_name = (recognise(" ".join(cells)) or ("",))[0] == "rr"  # "RR (ms)"
        return names and not one_name and (is_history(cells) or bool(candidates(cells, options)))

    return Table(path, is_header, _WANTED, encoding, _bare_beats, None if options.channels else _ring_layout)


def find_table(path: Path, options: ReadOptions) -> Table:
    """A file without a mark of its encoding is read in the code page that makes sense of most columns."""
    tables = []
    if not options.encoding and is_legacy_text(path):
        for encoding in CODE_PAGES:
            with suppress(InputError):
                tables.append(_table_in(path, options, encoding))
    table = max(
        tables or [_table_in(path, options, options.encoding)],
        key=lambda each: len(candidates(each.header, options)) + any(map(is_time_name, each.header)),
    )
    roles = set(candidates(table.header, options).values())
    for role, label in options.channels.items() if roles else ():
        # With a file of beats beside another file, an option may be meant for the other one.
        if find_label(label, table.header) is None and (
            role in roles or (role != "rr" and "rr" not in roles)
        ):
            raise InputError(
                f"{path}: --channel {role}={label} matches no column. Use one of: {listed(table.header)}."
            )
    return table


def holds_rows(path: Path, options: ReadOptions) -> bool:
    """Whether a text file is a recording. Notes can have a line that reads like a header."""
    table = find_table(path, options)
    batch = next(table.batches(), None)
    columns = [batch.columns[at] for at in candidates(table.header, options)] if batch else []
    return is_history(table.header) or any(
        sum(bool(intervals_in(cell)) for cell in each) > 10 for each in columns
    )


def text_roles(path: Path, options: ReadOptions) -> set[str]:
    table = find_table(path, options)
    return set(candidates(table.header, options).values()) or {role for role in ROLES if ROLES[role].readable}
