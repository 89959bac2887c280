"""A table's rows as numbers, in the order of time."""

import re
from typing import NamedTuple

import numpy as np

from replay.base import ReadOptions
from replay.errors import InputError
from replay.signal_names import words
from replay.text.beats import IntervalColumn
from replay.text.numbers import NumberColumn
from replay.text.table import Batch, Table
from replay.text.time_columns import find_timeline
from replay.text.timeline import Timeline, is_descending

_DEVICE = re.compile(r"(device|sensor|mac|serial|address|patient|subject|bed)( (id|name|number|address))?")


class Faults:
    """How many cells could not be read, and the first of them."""

    count, line, cell = 0, 0, ""

    def add(self, batch: Batch, column: int, rows: list[int]) -> None:
        if rows and not self.count:
            self.line, self.cell = batch.lines[rows[0]], batch.columns[column][rows[0]][:40]
        self.count += len(rows)

    def report(self, timeline: Timeline, what: str, outcome: str) -> None:
        if self.count > 10 + len(timeline.lines) / 20:
            raise timeline.table.error(
                self.line,
                f"{self.cell!r} is not a {what}, nor are {self.count - 1} more cells. Correct them, or "
                "export the file again.",
            )
        if self.count:
            timeline.warnings.append(
                f"{timeline.table.path.name}, line {self.line}: {self.cell!r} is not a {what}. Such cells "
                f"are {outcome} ({self.count} in all)."
            )


class Column(NamedTuple):
    values: np.ndarray
    garbled: Faults
    #: By line, the beats ahead of the last one in its cell.
    earlier: dict[int, list[float]]


def read_rows(
    table: Table, roles: dict[int, str], options: ReadOptions
) -> tuple[Timeline, dict[int, Column]]:
    """The times, and the columns at these positions."""
    timeline, untimed = None, Faults()
    readers = {
        at: IntervalColumn() if role == "rr" else NumberColumn(role in ("spo2", "pulse"))
        for at, role in roles.items()
    }
    columns = {at: Column(np.empty(0), Faults(), {}) for at in roles}
    parts: dict[int, list[np.ndarray]] = {at: [] for at in roles}
    devices = [at for at, name in enumerate(table.header) if _DEVICE.fullmatch(words(name))]
    for batch in table.batches():
        timeline = timeline or find_timeline(table, batch, set(roles), options, "rr" in roles.values())
        timed = timeline.add(batch)
        untimed.add(batch, timeline.columns[0], np.flatnonzero(~timed).tolist())
        for at in devices:
            _refuse_turns(table, batch, at)
        for at, reader in readers.items():
            cells = batch.columns[at]
            values = reader.read(cells)
            values[np.abs(values) > 1e30] = np.nan
            unread = np.flatnonzero(np.isnan(values) & timed).tolist()
            columns[at].garbled.add(batch, at, [row for row in unread if re.search(r"[1-9]", cells[row])])
            parts[at].append(values[timed].astype(np.float32))
            if isinstance(reader, IntervalColumn):
                columns[at].earlier.update({batch.lines[row]: each for row, each in reader.earlier.items()})
    if not timeline or not timeline.lines:
        raise InputError(f"{table.path}: there are no samples under the header. Export the recording again.")
    untimed.report(timeline, "time", "left out")
    return timeline, {at: column._replace(values=np.concatenate(parts[at])) for at, column in columns.items()}


def _refuse_turns(table: Table, batch: Batch, column: int) -> None:
    cells = np.array(batch.columns[column])
    names = np.unique(cells[cells != ""])
    if 1 < len(names) <= 8 and np.count_nonzero(cells[1:] != cells[:-1]) > 10 + len(cells) / 10:
        raise table.error(
            batch.lines[0],
            f"the rows take turns between {str(names[0])[:40]!r} and {str(names[1])[:40]!r} under "
            f"{table.header[column]!r}. Give each device a file of its own.",
        )


def refuse_two_devices(table: Table, readings: np.ndarray) -> None:
    """Two oximeters that write to one file make every other row alike, and their difference a dip."""
    readings = readings[(readings > 0) & (readings < 250)]
    if len(readings) > 60:
        next_row, row_after = (np.abs(readings[by:] - readings[:-by]).mean() for by in (1, 2))
        if next_row > 1.5 and next_row > 3 * row_after:
            raise InputError(
                f"{table.path}: the readings jump to and fro with every row, as when two devices write to "
                "one file. Give each device a file of its own."
            )


def in_order(times_s: np.ndarray, values: dict[str, np.ndarray], timeline: Timeline) -> np.ndarray | slice:
    """The rows by time. Rows that were exported twice are fine; two stretches with one clock are not."""
    direction = -1 if is_descending(times_s) else 1
    steps = np.diff(times_s[::direction])
    if np.all(steps >= 0):
        return slice(None, None, direction)
    rows = np.arange(len(times_s))[::direction]
    line = timeline.lines[rows[steps.argmin() + 1]]
    late = (times_s[rows] < np.maximum.accumulate(times_s[rows]))[np.argsort(times_s[rows], kind="stable")]
    rows = rows[np.argsort(times_s[rows], kind="stable")]
    steps = np.diff(times_s[rows])
    crowded = late[1:] & (steps <= np.percentile(steps, 75) / 3)
    differs = np.any([np.abs(np.diff(column[rows])) > 0 for column in values.values()], axis=0)
    if np.count_nonzero(crowded & differs) > 10:
        raise timeline.table.error(
            line,
            "the time goes back, over rows with other readings. Split the file there, or give --timezone "
            "if the clocks changed that night.",
        )
    timeline.warnings.append(
        f"{timeline.table.path.name}, line {line}: the time goes back. Rows are read by time."
    )
    return rows[np.append(True, ~(crowded & (steps == 0)))]
