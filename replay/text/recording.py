"""An oximeter's export, a logger's samples or a list of beats, in text, as a recording."""

import math
from pathlib import Path

import numpy as np

from replay.base import (
    LONG_HOLD_S,
    MAX_RATE_HZ,
    MAX_STEP_S,
    SIMULATED_MARK,
    Channel,
    ReadOptions,
    Recording,
    Run,
    RunRecording,
    bed_name,
    too_slow,
)
from replay.choice import Choice, choose
from replay.errors import InputError
from replay.readings import in_percent, stretches_of
from replay.roles import ROLES, UNITS
from replay.sampling import (
    change_hold_s,
    even_times,
    held_runs,
    regular_runs,
    usual_rate_hz,
)
from replay.sensors import Sensor, unit_in
from replay.signal_names import find_label
from replay.text.beats import beats_of, not_beats, spell_out, times_of
from replay.text.columns import candidates, find_table
from replay.text.history import is_history, open_history
from replay.text.rows import Column, in_order, read_rows, refuse_two_devices
from replay.text.table import Table
from replay.text.time_columns import is_time_name
from replay.text.timeline import Timeline, Untimed

Values = dict[str, np.ndarray]


def open_text_file(path: Path, options: ReadOptions) -> Recording:
    table = find_table(path, options)
    if is_history(table.header):
        return open_history(table, options)
    roles = candidates(table.header, options)
    table.joins_last_cells = roles.get(len(table.header) - 1) == "rr" and len(table.header) > 2
    timeline, columns = read_rows(table, roles, options)
    axis = timeline.axis()
    choice = _choose(table, columns, axis.times_s, options)
    positions, unused = choice.positions, choice.unused
    for at in positions.values():
        columns[at].garbled.report(timeline, "number", "read as lost")
    values = {role: columns[at].values for role, at in positions.items()}
    times_s = _as_taken(axis.times_s, values, axis.resolution_s)
    resolution_s = axis.resolution_s if times_s is axis.times_s else 0.0
    rows = in_order(times_s, values, timeline)
    times_s, values = times_s[rows], {role: column[rows] for role, column in values.items()}
    if len(times_s) > 10 and times_s[0] == times_s[-1] and not isinstance(timeline, Untimed):
        raise InputError(f"{path}: every row has the same time. Save the times in full, with their seconds.")
    if "spo2" in values:
        values["spo2"] = in_percent(values["spo2"])
        refuse_two_devices(table, values["spo2"])
    timeline.warnings += choice.warnings

    def pass_over(role: str, fault: str, remedy: str) -> None:
        unused.append(table.header[positions.pop(role)])
        complaint = f"{unused[-1]!r} is not used as {role}: it {fault}."
        if role in options.channels or not positions:
            raise InputError(f"{path}: {complaint} {remedy}")
        timeline.warnings.append(f"{path.name}: {complaint}")

    runs: list[Run] = []
    held = False
    if (rr := values.pop("rr", None)) is not None:
        earlier = columns[positions["rr"]].earlier
        beats_s, rr = spell_out(times_s, rr, np.asarray(timeline.lines)[rows], earlier)
        if isinstance(timeline, Untimed):
            beats_s, earlier = timeline.check(times_of(rr)), {}
            unused += [table.header[positions.pop(role)] for role in values]
            values = {}
        elif values:  # the other rows are there for the other columns
            beats_s, rr = beats_s[~np.isnan(rr)], rr[~np.isnan(rr)]
        if fault := not_beats(beats_s, rr):
            pass_over("rr", fault, "Export one row per beat, with its interval in ms.")
        else:
            runs.append(beats_of(table, beats_s, rr, resolution_s, bool(earlier)))
    if runs and values.keys() == {"pulse"}:  # a strap's own figure, in a row for each beat or packet
        runs += held_runs(times_s, values, MAX_STEP_S)
    elif values:
        for group_s, group in _by_rate(times_s, values):
            if resolution_s > 1 or not (hold_s := change_hold_s(group_s, group)):
                runs += _sampled(group_s, group, resolution_s, timeline)
                continue
            held |= "spo2" in group and hold_s > LONG_HOLD_S
            runs += held_runs(group_s, group, hold_s, times_s[-1])
            timeline.warnings.append(
                f"{path.name}: {' and '.join(group)}: only changes seem to be logged, so each reading stands "
                f"until the next, if that comes within {hold_s / 60:.2g} min."
            )
    rates_hz = {run.role: run.rate_hz for run in runs}
    for role in values:
        if fault := too_slow(role, rates_hz[role]):
            pass_over(role, fault, "Export every sample. If the times are in ms, name their column time_ms.")
    runs = [run for run in runs if run.role in positions]
    first_s = min(run.origin_s for run in runs)
    if first_s < 0 or axis.dated or axis.clock:
        axis, runs = axis.later(first_s), [run._replace(origin_s=run.origin_s - first_s) for run in runs]
    channels = {
        role: Channel(table.header[at], rates_hz[role], UNITS.get(role, "")) for role, at in positions.items()
    }
    recording = RunRecording(bed_name(path), axis.start, channels, runs)
    recording.dated, recording.clock, recording.warnings = axis.dated, axis.clock, timeline.warnings
    times = [table.header[at] for at in timeline.columns]
    recording.unused = [name for name in unused if name not in times and not is_time_name(name)]
    recording.simulated, recording.held = SIMULATED_MARK in table.title, held
    return recording


def _choose(table: Table, columns: dict[int, Column], times_s: np.ndarray, options: ReadOptions) -> Choice:
    """A column's rate is known only once it is placed in time, so that rule comes later."""
    # Only a column that has been read can get a role.
    sensors = [
        Sensor(label, unit_in(label)) if at in columns else Sensor("", shown=label)
        for at, label in enumerate(table.header)
    ]
    named = {
        role: label for role, label in options.channels.items() if find_label(label, table.header) is not None
    }
    rows_hz = (len(times_s) - 1) / (float(np.ptp(times_s)) or math.inf) or 1.0
    return choose(
        table.path, sensors, named, lambda at: stretches_of(columns[at].values, rows_hz), None, ROLES, rows_hz
    )


def _as_taken(times_s: np.ndarray, values: Values, resolution_s: float) -> np.ndarray:
    """The rows' times, mended if they were stamped on arrival or by packet."""
    if resolution_s > 1 or len(times_s) < 3:
        return times_s
    if (
        "rr" in values and values.keys() <= UNITS.keys()
    ):  # beats are in order, even where their stamps are not
        return np.maximum.accumulate(times_s) if -1 < np.diff(times_s).min() < 0 else times_s
    if change_hold_s(times_s, values):
        return times_s
    if resolution_s:  # equal numbers of rows in each second are shared out later
        counts = np.unique(times_s, return_counts=True)[1]
        if np.mean(np.abs(counts - np.median(counts)) <= 1) > 0.9 and len(counts) > 0.8 * np.ptp(times_s):
            return times_s
    even_s = even_times(times_s, rounded_s=resolution_s)
    return times_s if even_s is times_s else even_s + (times_s[0] - even_s[0])


def _sampled(times_s: np.ndarray, values: Values, resolution_s: float, timeline: Timeline) -> list[Run]:
    path, times_s = timeline.table.path, _spread(times_s, resolution_s, timeline)
    rate_hz = usual_rate_hz(times_s)
    if not 1 / MAX_STEP_S <= rate_hz <= MAX_RATE_HZ:
        raise InputError(
            f"{path}: the rows are {1 / rate_hz:g} s apart, and scoring needs one at least every "
            f"{MAX_STEP_S} s (at most {MAX_RATE_HZ} a second). Export every sample, with times as hh:mm:ss "
            "or in seconds."
        )
    runs = regular_runs(times_s, values, rate_hz)
    if (gaps := len(runs) // len(values) - 1) > 10 + len(times_s) / 20:
        timeline.warnings.append(
            f"{path.name}: most rows are {1 / rate_hz:g} s apart, so the {gaps} longer steps count as gaps."
        )
    return runs


def _by_rate(times_s: np.ndarray, values: Values) -> list[tuple[np.ndarray, Values]]:
    """Columns with their times. A slow column is blank between its readings, which is no lost signal."""
    groups, full = [], {}
    for role, column in values.items():
        filled = ~np.isnan(column)
        if np.count_nonzero(filled[:-1] & ~filled[1:]) > 10 + 0.3 * np.count_nonzero(filled):
            own = times_s[filled], {role: column[filled]}
            steps_s = np.diff(own[0])
            step_s = np.median(steps_s)
            if (
                step_s <= MAX_STEP_S and np.mean(np.abs(steps_s - step_s) < step_s / 4) > 0.8
            ) or change_hold_s(*own):
                groups.append(own)
                continue
        full[role] = column
    return [(times_s, full), *groups] if full else groups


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
