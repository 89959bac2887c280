"""Beat intervals in a table: one or several in a cell, with or without times."""

import math
import re
from collections.abc import Sequence

import numpy as np

from replay.base import MAX_STEP_S, Run
from replay.errors import InputError
from replay.sampling import beats_run, in_ms, stamped_on_arrival
from replay.text.numbers import NumberColumn, number
from replay.text.table import Table, trim

BEAT_MS = (250, 2500)
BREATHS_PER_MIN = (4, 100)  # as beat intervals, too long for seconds and too short for ms
#: No single interval is this long, so "690 700" is two and "1 020" is one.
_LIST_FROM = 100_000


def intervals_in(cell: str) -> list[float]:
    """The numbers in a cell such as "690 700", "[690, 700]" or "0,69;0,7"."""
    text = trim(cell).strip("[](){},; ")
    if (value := number(text)) < _LIST_FROM and not re.fullmatch(r"[1-9]\d{2,3},\d{3,4}", text):
        return [value]
    parts = re.split(r",?[\s;|/:]+", text)
    values = [number(part) for part in (parts if len(parts) > 1 else text.split(","))]
    return [] if any(map(math.isnan, values)) else values


class IntervalColumn(NumberColumn):
    """Gives each row's last interval, and keeps in `earlier` those ahead of it in the same cell."""

    def __init__(self) -> None:
        super().__init__()
        #: By the cell's place in the last batch.
        self.earlier: dict[int, list[float]] = {}

    def read(self, cells: Sequence[str]) -> np.ndarray:
        values, self.earlier = super().read(cells), {}
        doubtful = ~(values < _LIST_FROM) | ((values > BEAT_MS[0]) & (values % 1 > 0))
        for row in np.flatnonzero(doubtful).tolist():
            if cells[row] and (found := intervals_in(cells[row])):
                values[row] = found[-1]
                if len(found) > 1:
                    self.earlier[row] = found[:-1]
        return values


def spell_out(
    times_s: np.ndarray, rr: np.ndarray, lines: np.ndarray, earlier: dict[int, list[float]]
) -> tuple[np.ndarray, np.ndarray]:
    """A row for each beat. `earlier` holds, by line, the intervals ahead of that row's last one."""
    if not earlier or not len(rows := np.flatnonzero(np.isin(lines, list(earlier)))):
        return times_s, rr
    lists = [earlier[line] for line in lines[rows].tolist()]
    places = np.repeat(rows, [len(each) for each in lists])
    return np.insert(times_s, places, times_s[places]), np.insert(rr, places, np.concatenate(lists))


def times_of(rr: np.ndarray) -> np.ndarray:
    """When each beat of a bare list fell. One that is lost is taken to be like the others."""
    rr_ms = in_ms(rr).astype(np.float64)
    usual_ms = np.median(rr_ms[rr_ms > 0]) if np.any(rr_ms > 0) else 1000.0
    return (np.cumsum(np.where(rr_ms > 0, rr_ms, usual_ms)) / 1000).round(4)


def not_beats(times_s: np.ndarray, rr_ms: np.ndarray) -> str | None:
    """Why a column called RR does not give each beat."""
    times_s, rr_ms = times_s[rr_ms > 0], rr_ms[rr_ms > 0]
    if len(rr_ms) <= 10:
        return None
    usual = float(np.median(rr_ms))
    if BREATHS_PER_MIN[0] <= usual <= BREATHS_PER_MIN[1]:
        return f"is about {usual:g}, like a breathing rate"
    steps_s = np.diff(times_s)
    step_s = float(np.median(steps_s))
    if not 0 < step_s <= MAX_STEP_S or np.mean(np.abs(steps_s - step_s) < 0.002) < 0.98:
        return None
    # Beats stamped to the second can fall evenly too, but then their intervals add up to the time passed.
    ahead_s = np.cumsum(rr_ms, dtype=np.float64) / (1000 if usual > BREATHS_PER_MIN[1] else 1) - times_s
    span = min(100, len(ahead_s) - 1)
    if np.mean(np.abs(ahead_s[span:] - ahead_s[:-span]) > 2) > 0.25:
        return f"has a row every {step_s:g} s, not one per beat"
    return None


def beats_of(table: Table, times_s: np.ndarray, rr: np.ndarray, resolution_s: float, shared: bool) -> Run:
    """`shared` says that some cells held several beats."""
    rr_ms = in_ms(rr)
    on_arrival = resolution_s <= 1 and stamped_on_arrival(times_s, rr_ms)
    if np.count_nonzero(rr_ms > 0) > 10 and not on_arrival and not shared:
        step_s, beat_s = float(np.median(np.diff(times_s))), float(np.median(rr_ms[rr_ms > 0])) / 1000
        if resolution_s > 1 or step_s > 20 * beat_s or (not resolution_s and 0 < step_s < beat_s / 20):
            raise InputError(
                f"{table.path}: the rows are {step_s:g} s apart, but the beats last {beat_s:g} s. "
                "Give each beat's time in seconds, or put the unit in the column's name, as in time_ms."
            )
    in_packets = shared or (on_arrival and np.mean(np.diff(times_s)[rr_ms[1:] < 1000] > 1) > 0.02)
    if resolution_s != 1 or in_packets:
        return beats_run(times_s, rr_ms, on_arrival or shared)
    # Stamps were cut to the second, and the intervals say where in it each beat fell.
    times_s, previous_s = times_s.copy(), -math.inf
    for row, (stamp_s, interval_ms) in enumerate(zip(times_s.tolist(), rr_ms.tolist(), strict=True)):
        expected_s = previous_s + (interval_ms / 1000 if interval_ms > 0 else 0)
        times_s[row] = previous_s = min(max(expected_s, stamp_s), stamp_s + 0.999)
    return Run("rr", 0.0, 0.0, np.ascontiguousarray(rr_ms), times_s=times_s)
