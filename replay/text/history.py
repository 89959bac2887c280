"""Home Assistant's history export: a row for each change of each entity."""

import re

import numpy as np

from replay.base import MAX_STEP_S, Channel, ReadOptions, Recording, RunRecording, bed_name
from replay.choice import choose
from replay.clock import HOUR_S
from replay.errors import InputError
from replay.readings import in_percent, readable
from replay.roles import UNITS
from replay.sampling import MAX_HOLD_S, held_runs, shows_outages, without_silences
from replay.sensors import Sensor
from replay.signal_names import is_derived, recognise, words
from replay.text.numbers import number
from replay.text.table import Table, trim
from replay.text.time_columns import find_timeline

_ENTITY, _STATE, _TIMES = "entity id", "state", ("last changed", "last updated")
_ROLES = ("spo2", "pulse")
_TRAILING = re.compile(r"(_(level|value|percent|\d+))+$")


def is_history(header: list[str]) -> bool:
    names = set(map(words, header))
    return {_ENTITY, _STATE} <= names and not names.isdisjoint(_TIMES)


def open_history(table: Table, options: ReadOptions) -> Recording:
    names = list(map(words, table.header))
    taken = {column for column, name in enumerate(names) if name not in _TIMES}
    timeline, entities, codes, states = None, dict[str, int](), [], []
    for batch in table.batches():
        timeline = timeline or find_timeline(table, batch, taken, options)
        rows = zip(
            timeline.add(batch), *(batch.columns[names.index(n)] for n in (_ENTITY, _STATE)), strict=True
        )
        for timed, entity, state in rows:
            if timed:
                codes.append(entities.setdefault(trim(entity), len(entities)))
                states.append(number(state))  # "unavailable" and "unknown" are lost readings
    if not timeline or not timeline.lines:
        raise InputError(f"{table.path}: there are no samples under the header. Export the history again.")
    axis = timeline.axis()
    order = np.argsort(axis.times_s, kind="stable")
    times_s, of_row = axis.times_s[order], np.array(codes)[order]
    values = np.clip(states, -1e30, 1e30).astype(np.float32)[order]
    sampled = _not_means(times_s, values, of_row)
    times_s, values, of_row = times_s[sampled], values[sampled], of_row[sampled]
    sensors = _sensors(list(entities))
    faults = {at: "has only hourly means" for at in entities.values() if at not in of_row}
    choice = choose(table.path, sensors, options.channels, lambda at: [values[of_row == at]], faults, _ROLES)

    used = np.isin(of_row, list(choice.positions.values()))
    first_s, last_s = times_s[used & ~np.isnan(values)].min(initial=times_s[used][-1]), times_s[used][-1]
    runs = []
    for role, at in choice.positions.items():
        rows = (of_row == at) & (times_s >= first_s)
        readings = in_percent(values[rows]) if role == "spo2" else values[rows]
        steps_s = np.diff(times_s[rows][readable(role, readings)])
        if role == "spo2" and len(steps_s) >= 10 and (step_s := np.quantile(steps_s, 0.05)) > MAX_STEP_S + 1:
            raise InputError(
                f"{table.path}: {sensors[at].name} changes every {step_s:.0f} s at best, and scoring needs "
                f"a reading at least every {MAX_STEP_S} s. Make the sensor update faster. Home Assistant "
                "keeps only hourly means of older days."
            )
        if rows.any():
            runs += held_runs(times_s[rows] - first_s, {role: readings}, MAX_HOLD_S, last_s - first_s)
    pulse = of_row == choice.positions.get("pulse", -1)
    if shows_outages(times_s[pulse], values[pulse]):
        runs = without_silences(runs, times_s[used] - first_s)
    axis = axis.later(float(first_s))
    channels = {role: Channel(sensors[at].name, 1.0, UNITS[role]) for role, at in choice.positions.items()}
    recording = RunRecording(bed_name(table.path), axis.start, channels, runs)
    recording.dated, recording.clock, recording.held = axis.dated, axis.clock, True
    recording.warnings, recording.unused = timeline.warnings + choice.warnings, choice.unused
    return recording


def _not_means(times_s: np.ndarray, values: np.ndarray, of_row: np.ndarray) -> np.ndarray:
    """For days that it has purged, Home Assistant exports each hour's mean ahead of an entity's states."""
    kept = np.ones(len(times_s), bool)
    for entity in np.unique(of_row):
        rows = np.flatnonzero(of_row == entity)
        steps_s = np.diff(times_s[rows]).round(3)
        hourly = (steps_s > 0) & (steps_s % HOUR_S == 0) & np.isfinite(values[rows[:-1]])
        if count := np.count_nonzero(np.logical_and.accumulate(hourly)):
            kept[rows[: count + 1]] = False
    return kept


def _sensors(entities: list[str]) -> list[Sensor]:
    """An id begins with its device's name, so "spo2_ring_wifi_signal" gives way to "spo2_ring_oxygen"."""
    names = [entity.rpartition(".")[2] for entity in entities]
    ends = list(map(_role_at_end, names))
    sensors = []
    for entity, name, end in zip(entities, names, ends, strict=True):
        role = _role(name)
        if end and end != role:
            name = end
        elif not end and role in ends:
            name = ""
        sensors.append(Sensor("", aliases=(name,), shown=entity))
    return sensors


def _role(name: str) -> str:
    return (recognise(name) or ("",))[0]


def _role_at_end(name: str) -> str:
    parts = _TRAILING.sub("", name).split("_")
    last, pair = _role(parts[-1]), _role("_".join(parts[-2:]))
    # In "heart_rate" both words name the role, but not in "spo2_uptime".
    role = last or (pair if parts[-1] == "rate" or not _role("".join(parts[-2:-1])) else "")
    return role if role in _ROLES and not is_derived(name) else ""
