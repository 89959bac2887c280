"""Moving-RMS polygraphy (Guzmán Sierra et al. 2017), made causal: apneas and hypopneas, with their cause.

`rules` holds the scoring rules, and `kernel` applies them second by second. docs/detectors.md lists every
departure from the paper.
"""

import math
from typing import Any, ClassVar

import numpy as np

from replay.roles import BREATHING_ROLES
from stream.core.fields import zeros
from stream.core.frame import Evidence, Frame
from stream.core.state import Saved
from stream.operators.base import Context, Operator
from stream.operators.breathing.kernel import score
from stream.operators.breathing.migration import from_version_1
from stream.operators.breathing.output import SECONDS, room_for_rows
from stream.operators.breathing.rules import (
    BELTS_TOO_SLOW,
    CAUSES,
    HYPOPNEA,
    KINDS,
    MIN_FAST_HZ,
    RULES,
    PolygraphySettings,
    rule_values,
)
from stream.operators.breathing.state import CHANNELS, MEASURED, PolygraphyState

#: The index carries a note once this share of the scored time lacked SpO2, or lacked flow.
NOTE_SHARE = 0.1
NO_SPO2_NOTE = "Where SpO2 is missing, hypopneas are unconfirmed: they rest on a deep fall in breathing."
NO_SPO2_CENTRAL_NOTE = "Short central pauses are not counted there, because they need a desaturation."
NO_FLOW_NOTE = "Where airflow is missing, breathing is read from the belts, which is less reliable."
SLOW_BELTS_NOTE = f"Belts sampled at less than {MIN_FAST_HZ} Hz are too slow to show the cause of an event."

_ABSENT = np.empty(0, np.float32)


class Polygraphy(Operator):
    """Adds `event` records, evidence, `signals["pause_s"]`, and `valid` for flow and belts."""

    name = "polygraphy"
    needs = (BREATHING_ROLES,)
    settings_type = PolygraphySettings
    child_defaults: ClassVar[dict[str, Any]] = {"min_breaths": 2, "min_central_without_drop_s": 20}
    state_version = 2
    night_totals = ("scored_s", "without_spo2_s", "without_flow_s", "slow_belts", "note", "rules_used")

    def __init__(self, settings: Any = None, context: Context | None = None) -> None:
        super().__init__(settings, context)
        self._rules = rule_values(self.settings)
        self._measured = zeros(MEASURED, CHANNELS)
        self._rule_name = f"{self.settings.confirming_drop:g}%"

    def initial_state(self) -> PolygraphyState:
        return PolygraphyState.new()

    def migrate_state(self, saved: Saved, version: int) -> Saved:
        return from_version_1(saved, self._rules.view(RULES)[0])

    def process(self, frame: Frame) -> None:
        state, get, seconds = self.state, frame.signals.get, frame.end - frame.start
        pause_s = frame.signals["pause_s"] = np.empty(seconds, np.float32)
        valid, rows = np.empty((len(BREATHING_ROLES), seconds), np.bool_), room_for_rows(seconds)
        count = score(
            (get("flow", _ABSENT), get("thorax", _ABSENT), get("abdomen", _ABSENT)),
            (get("spo2_clean", _ABSENT), get("pulse_clean", _ABSENT), get("heart_rate", _ABSENT)),
            frame.start,
            frame.final,
            (self._rules, state.channels, state.sizes, state.track, state.waiting, state.history, state.wave),
            (pause_s, valid, rows, self._measured),
        )
        if seconds and self._rule_name not in state.rules_used:
            state.rules_used = [*state.rules_used, self._rule_name]
            frame.notes.append((frame.start + 1, "hypopnea_rule", ", then ".join(state.rules_used)))
        for index, role in enumerate(BREATHING_ROLES):
            if role in frame.signals:
                frame.valid[role] = valid[index]
        for row in rows[:count].tolist():
            if row[0] == SECONDS:
                self._add_seconds(frame, int(row[1]), row[2], row[3], row[4], row[5])
            else:
                self._add_event(frame, int(row[0]), int(row[1]), *row[2:])

    def _add_event(self, frame: Frame, kind: int, decided_at: int, onset: float, *values: float) -> None:
        duration, cause, drop, nadir, pulse = values
        self.state.slow_belts |= cause == BELTS_TOO_SLOW
        frame.emit(
            "event",
            decided_at,
            kind=KINDS[kind],
            cause=CAUSES[int(cause)],
            onset=onset,
            duration=duration,
            spo2_drop=_rounded(drop),
            spo2_nadir=_rounded(nadir),
            pulse=_rounded(pulse),
            **({"unconfirmed": True} if kind == HYPOPNEA and math.isnan(drop) else {}),
        )
        frame.evidence.append(Evidence(self.name, decided_at, onset, 0.0, 1.0))

    def _add_seconds(
        self,
        frame: Frame,
        decided_at: int,
        onset: float,
        seconds: float,
        without_spo2_s: float,
        without_flow_s: float,
    ) -> None:
        frame.evidence.append(Evidence(self.name, decided_at, onset, seconds, 0.0))
        state = self.state
        state.scored_s += seconds
        state.without_spo2_s += without_spo2_s
        state.without_flow_s += without_flow_s
        notes, enough_s = [], NOTE_SHARE * state.scored_s
        if state.without_flow_s > enough_s:
            notes.append(NO_FLOW_NOTE)
        if state.without_spo2_s > enough_s:
            notes.append(NO_SPO2_NOTE)
            if self.settings.min_central_without_drop_s:
                notes.append(NO_SPO2_CENTRAL_NOTE)
        if state.slow_belts:
            notes.append(SLOW_BELTS_NOTE)
        note = " ".join(notes) or None
        if note != state.note:
            state.note = note
            frame.notes.append((decided_at, "polygraphy_note", note))


def _rounded(value: float) -> float | None:
    return None if math.isnan(value) else round(value, 1)
