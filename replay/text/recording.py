"""An oximeter's export or a list of beats, in CSV, as a recording."""

import math
import re
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path

import numpy as np

from replay.base import (
    MAX_RATE_HZ,
    MAX_STEP_S,
    SIMULATED_MARK,
    Channel,
    ReadOptions,
    Recording,
    Run,
    RunRecording,
    bed_name,
    span_warnings,
    too_slow,
)
from replay.clock import HOUR_S
from replay.errors import InputError
from replay.roles import ROLES, UNITS
from replay.signal_names import find_label, is_fraction, listed, recognise
from replay.text.numbers import NumberColumn, number
from replay.text.table import Batch, Table
from replay.text.time_columns import find_timeline, is_time_name
from replay.text.timeline import Timeline, is_descending

GAP_STEPS = 2.5  # rows further apart than this many sample periods have a gap between them
BREATHS_PER_MIN = (4, 100)  # as beat intervals, too long for seconds and too short for ms
_WANTED = (
    "Name the columns, such as time,spo2,pulse or time,rr_ms, or choose them with --channel ROLE=LABEL. "
    "If the names look garbled, give --encoding."
)


def _columns(header: list[str], options: ReadOptions) -> dict[str, int]:
    named = {role: find_label(label, header) for role, label in options.channels.items()}
    columns = {role: column for role, column in named.items() if column is not None}
    for role, column in _recognised(header):
        if role not in columns and column not in columns.values():
            columns[role] = column
    return {role: columns[role] for role in ROLES if role in columns}


def _recognised(header: list[str]) -> list[tuple[str, int]]:
    """Each column whose name has a role, the preferred first."""
    known = [(*found, column) for column, label in enumerate(header) if (found := recognise(label))]
    return [(role, column) for role, _, column in sorted(known) if not is_time_name(header[column])]


def _choices_made(table: Table, columns: dict[str, int], options: ReadOptions) -> Iterator[str]:
    spare = [(role, column) for role, column in _recognised(table.header) if column not in columns.values()]
    for role, column in columns.items():
        others = [table.header[other] for its_role, other in spare if its_role == role]
        if others and role not in options.channels:
            yield (
                f"{table.path.name}: {listed([table.header[column], *others])} could each be {role}; column "
                f"{column + 1}, {table.header[column]!r}, is used. Choose with --channel {role}=LABEL."
            )


def _table(path: Path, options: ReadOptions) -> tuple[Table, dict[str, int]]:
    def is_header(cells: list[str]) -> bool:
        named = [cell for cell in cells if cell]
        return (
            len(cells) > 1
            and all(math.isnan(number(cell)) for cell in named)
            and bool(_columns(cells, options))
        )

    table = Table(path, is_header, _WANTED, options.encoding)
    columns = _columns(table.header, options)
    for role, label in options.channels.items():
        # With a file of beats beside another file, an option may be meant for the other one.
        if find_label(label, table.header) is None and (
            role in columns or (role != "rr" and "rr" not in columns)
        ):
            raise InputError(
                f"{path}: --channel {role}={label} matches no column. Use one of: {listed(table.header)}."
            )
    return table, columns


def csv_roles(path: Path, options: ReadOptions) -> set[str]:
    return set(_table(path, options)[1])


def open_csv(path: Path, options: ReadOptions) -> Recording:
    table, columns = _table(path, options)
    timeline, values = _read(table, columns, options)
    axis = timeline.axis()
    times_s = axis.times_s
    rows = _in_order(times_s, values, timeline)
    times_s, values = times_s[rows], {role: column[rows] for role, column in values.items()}
    if "spo2" in values and is_fraction(values["spo2"]):
        values["spo2"] = np.round(values["spo2"].astype(np.float64) * 100, 2).astype(np.float32)
    if len(times_s) > 10 and times_s[0] == times_s[-1]:
        raise InputError(f"{path}: every row has the same time. Save the times in full, with their seconds.")
    timeline.warnings += _choices_made(table, columns, options)

    def pass_over(role: str, fault: str, remedy: str) -> None:
        complaint = f"{table.header[columns.pop(role)]!r} is not used as {role}: it {fault}."
        if role in options.channels or not columns:
            raise InputError(f"{path}: {complaint} {remedy}")
        timeline.warnings.append(f"{path.name}: {complaint}")

    runs = []
    if (rr_ms := values.pop("rr", None)) is not None:
        if fault := _not_beats(times_s, rr_ms):
            pass_over("rr", fault, "Export one row per beat, with its interval in ms.")
        else:
            runs.append(_beats(times_s, rr_ms, axis.resolution_s, timeline, alone=not values))
    if values:
        groups = _by_rate(times_s, values, axis.resolution_s, timeline)
        first_s = 0.0
        if not runs and (axis.dated or axis.clock):
            first_s = min(float(group_s[0]) for group_s, _ in groups)
            axis = axis.later(first_s)
        runs += [run for group_s, group in groups for run in _regular(group_s - first_s, group, timeline)]
    rates_hz = {run.role: run.rate_hz for run in runs}
    for role in values:
        if fault := too_slow(role, rates_hz[role]):
            pass_over(role, fault, "Export every sample. If the times are in ms, name their column time_ms.")
    runs = [run for run in runs if run.role in columns]
    channels = {
        role: Channel(table.header[column], rates_hz[role], UNITS.get(role, ""))
        for role, column in columns.items()
    }
    recording = RunRecording(bed_name(path), axis.start, channels, runs)
    recording.dated, recording.clock = axis.dated, axis.clock
    where = ""
    if len(steps_s := np.diff(times_s)) and steps_s.max() > HOUR_S:
        line = np.asarray(timeline.lines)[rows][steps_s.argmax() + 1]
        where = f" (the longest break, of {steps_s.max() / HOUR_S:.0f} h, ends at line {line})"
    recording.warnings = timeline.warnings + span_warnings(path, recording.duration_s, where)
    recording.simulated = SIMULATED_MARK in table.title
    return recording


def _read(
    table: Table, columns: dict[str, int], options: ReadOptions
) -> tuple[Timeline, dict[str, np.ndarray]]:
    timeline = None
    numbers = {role: NumberColumn(readings=role in ("spo2", "pulse")) for role in columns}
    parts: dict[str, list[np.ndarray]] = {role: [] for role in columns}
    untimed, garbled = _Faults(), _Faults()
    for batch in table.batches():
        timeline = timeline or find_timeline(table, batch, set(columns.values()), options)
        timed = timeline.add(batch)
        untimed.add(batch, timeline.columns[0], np.flatnonzero(~timed).tolist())
        for role, column in columns.items():
            cells = batch.columns[column]
            values = numbers[role].read(cells)
            values[np.abs(values) > 1e30] = np.nan
            unread = np.flatnonzero(np.isnan(values) & timed).tolist()
            garbled.add(batch, column, [row for row in unread if re.search(r"[1-9]", cells[row])])
            parts[role].append(values[timed].astype(np.float32))
    if not timeline or not timeline.lines:
        raise InputError(f"{table.path}: there are no samples under the header. Export the recording again.")
    for faults, what, outcome in ((untimed, "time", "left out"), (garbled, "number", "read as lost")):
        if faults.count > 10 + len(timeline.lines) / 20:
            raise table.error(
                faults.line,
                f"{faults.cell!r} is not a {what}, nor are {faults.count - 1} more cells. Correct them, or "
                "export the file again.",
            )
        if faults.count:
            timeline.warnings.append(
                f"{table.path.name}, line {faults.line}: {faults.cell!r} is not a {what}. Such cells are "
                f"{outcome} ({faults.count} in all)."
            )
    return timeline, {role: np.concatenate(arrays) for role, arrays in parts.items()}


class _Faults:
    """How many cells could not be read, and the first of them."""

    count, line, cell = 0, 0, ""

    def add(self, batch: Batch, column: int, rows: list[int]) -> None:
        if rows and not self.count:
            self.line, self.cell = batch.lines[rows[0]], batch.columns[column][rows[0]][:40]
        self.count += len(rows)


def _in_order(times_s: np.ndarray, values: dict[str, np.ndarray], timeline: Timeline) -> np.ndarray | slice:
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


def _not_beats(times_s: np.ndarray, rr_ms: np.ndarray) -> str | None:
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


def _beats(
    times_s: np.ndarray, rr_ms: np.ndarray, resolution_s: float, timeline: Timeline, alone: bool
) -> Run:
    if not alone:  # the other rows are there for the other columns
        times_s, rr_ms = times_s[~np.isnan(rr_ms)], rr_ms[~np.isnan(rr_ms)]
    in_seconds = (rr_ms > 0) & (rr_ms < 10)
    if np.count_nonzero(in_seconds) * 10 > np.count_nonzero(rr_ms > 0):
        rr_ms = np.where(in_seconds, np.round(rr_ms * 1000, 2), rr_ms)
    if np.count_nonzero(rr_ms > 0) > 10:
        step_s, beat_s = float(np.median(np.diff(times_s))), float(np.median(rr_ms[rr_ms > 0])) / 1000
        if resolution_s > 1 or step_s > 20 * beat_s or (not resolution_s and 0 < step_s < beat_s / 20):
            raise InputError(
                f"{timeline.table.path}: the rows are {step_s:g} s apart, but the beats last {beat_s:g} s. "
                "Give each beat's time in seconds, or put the unit in the column's name, as in time_ms."
            )
    if resolution_s == 1:
        # Stamps were cut to the second, and the intervals say where in it each beat fell.
        times_s, previous_s = times_s.copy(), -math.inf
        for row, (stamp_s, interval_ms) in enumerate(zip(times_s.tolist(), rr_ms.tolist(), strict=True)):
            expected_s = previous_s + (interval_ms / 1000 if interval_ms > 0 else 0)
            times_s[row] = previous_s = min(max(expected_s, stamp_s), stamp_s + 0.999)
    else:
        fresh = np.append(True, (np.diff(times_s) > 0) | (np.diff(rr_ms) != 0))[: len(times_s)]
        times_s, rr_ms = times_s[fresh], rr_ms[fresh]
    return Run("rr", 0.0, 0.0, np.ascontiguousarray(rr_ms), times_s=np.ascontiguousarray(times_s))


def _by_rate(
    times_s: np.ndarray, values: dict[str, np.ndarray], resolution_s: float, timeline: Timeline
) -> list[tuple[np.ndarray, dict[str, np.ndarray]]]:
    """Columns with their times. A slow column is blank between its readings, which is no lost signal."""
    groups, full = [], {}
    for role, column in values.items():
        filled = ~np.isnan(column)
        if np.count_nonzero(filled[:-1] & ~filled[1:]) > 10 + 0.3 * np.count_nonzero(filled):
            steps_s = np.diff(times_s[filled])
            step_s = np.median(steps_s)
            if step_s <= MAX_STEP_S and np.mean(np.abs(steps_s - step_s) < step_s / 4) > 0.8:
                groups.append((times_s[filled], {role: column[filled]}))
                continue
        full[role] = column
    return [(_spread(times_s, resolution_s, timeline), full), *groups] if full else groups


def _spread(times_s: np.ndarray, resolution_s: float, timeline: Timeline) -> np.ndarray:
    """Share out the rows of one rounded stamp, as when a spreadsheet has dropped the seconds."""
    firsts = np.flatnonzero(np.diff(times_s, prepend=-math.inf))
    if not resolution_s or len(firsts) > 0.6 * len(times_s):
        return times_s
    counts = np.diff(firsts, append=len(times_s))
    usual = np.median(counts[1:-1]).round() if len(counts) > 2 else counts.max()
    if resolution_s > 1:
        if len(counts) < 3:
            raise InputError(f"{timeline.table.path}: the times have no seconds. Save them as hh:mm:ss.")
        timeline.warnings.append(
            f"{timeline.table.path.name}: the times have no seconds, so each minute's rows are taken to be "
            f"{resolution_s / usual:g} s apart. Save the times as hh:mm:ss to be sure."
        )
    place = np.arange(len(times_s)) - np.repeat(firsts, counts)
    place[: counts[0]] += max(int(usual) - counts[0], 0)  # the first stamp was joined part-way
    return times_s + place * resolution_s / np.maximum(np.repeat(counts, counts), usual)


def _rate_hz(steps_s: np.ndarray, timeline: Timeline) -> float:
    if not len(steps_s):
        return 1.0
    middle_s = float(np.quantile(steps_s, 0.5, method="lower"))
    step_s = float(steps_s[(steps_s > 0.45 * middle_s) & (steps_s < 1.55 * middle_s)].mean())
    if not 1 / MAX_RATE_HZ <= step_s <= MAX_STEP_S:
        raise InputError(
            f"{timeline.table.path}: the rows are {step_s:g} s apart, and scoring needs one at least every "
            f"{MAX_STEP_S} s (at most {MAX_RATE_HZ} a second). Export every sample, with times as hh:mm:ss "
            "or in seconds."
        )
    nominal_hz = round(1 / step_s) if step_s < 1 else 1 / round(step_s)
    return float(nominal_hz if abs(nominal_hz * step_s - 1) < 0.02 else 1 / step_s)


def _regular(times_s: np.ndarray, values: dict[str, np.ndarray], timeline: Timeline) -> list[Run]:
    """Each stretch between gaps at a fixed rate: the nearest row per sample, or NaN where one is missing."""
    steps_s = np.diff(times_s)
    rate_hz = _rate_hz(steps_s[steps_s > 0], timeline)
    edges = [0, *(np.flatnonzero(steps_s > GAP_STEPS / rate_hz) + 1).tolist(), len(times_s)]
    if len(edges) > 12 + len(times_s) / 20:
        timeline.warnings.append(
            f"{timeline.table.path.name}: most rows are {1 / rate_hz:g} s apart, so the {len(edges) - 2} "
            "longer steps are read as gaps."
        )
    runs = []
    for first, stop in pairwise(edges):
        places = (times_s[first:stop] - times_s[first]) * rate_hz
        slots = np.arange(round(places[-1]) + 1)
        nearest = ((places[:-1] + places[1:]) / 2).searchsorted(slots - 1e-6)
        missing = np.abs(places[nearest] - slots) > 0.8
        for role, column in values.items():
            samples = column[first:stop][nearest]
            samples[missing] = np.nan
            runs.append(Run(role, float(times_s[first]), rate_hz, samples))
    return runs
