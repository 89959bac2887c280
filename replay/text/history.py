"""Home Assistant's history export: a row for each change of each entity."""

import numpy as np

from replay.base import MAX_STEP_S, Channel, ReadOptions, Recording, RunRecording, bed_name
from replay.choice import choose
from replay.errors import InputError
from replay.readings import in_percent, readable
from replay.roles import UNITS
from replay.sampling import MAX_HOLD_S, held_runs
from replay.sensors import Sensor
from replay.signal_names import words
from replay.text.numbers import number
from replay.text.table import Table, trim
from replay.text.time_columns import find_timeline

_ENTITY, _STATE, _TIMES = "entity id", "state", ("last changed", "last updated")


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
    sensors = [Sensor(entity, aliases=(entity.partition(".")[2],)) for entity in entities]
    choice = choose(
        table.path, sensors, options.channels, lambda at: [values[of_row == at]], None, ("spo2", "pulse")
    )

    used = np.isin(of_row, list(choice.positions.values()))
    first_s, last_s = times_s[used & ~np.isnan(values)].min(initial=times_s[used][-1]), times_s[used][-1]
    runs = []
    for role, at in choice.positions.items():
        rows = (of_row == at) & (times_s >= first_s)
        readings = in_percent(values[rows]) if role == "spo2" else values[rows]
        steps_s = np.diff(times_s[rows][readable(role, readings)])
        if role == "spo2" and len(steps_s) >= 20 and (step_s := np.quantile(steps_s, 0.05)) > MAX_STEP_S + 1:
            raise InputError(
                f"{table.path}: {sensors[at].label} changes every {step_s:.0f} s at best, and scoring needs "
                f"a reading at least every {MAX_STEP_S} s. Make the sensor update faster. Home Assistant "
                "keeps only hourly means of older days."
            )
        if rows.any():
            runs += held_runs(times_s[rows] - first_s, {role: readings}, MAX_HOLD_S, last_s - first_s)
    axis = axis.later(float(first_s))
    channels = {role: Channel(sensors[at].label, 1.0, UNITS[role]) for role, at in choice.positions.items()}
    recording = RunRecording(bed_name(table.path), axis.start, channels, runs)
    recording.dated, recording.clock = axis.dated, axis.clock
    recording.warnings, recording.unused = timeline.warnings + choice.warnings, choice.unused
    return recording
