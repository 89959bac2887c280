"""Moving-RMS polygraphy (Guzmán Sierra et al. 2017), made causal: apneas and hypopneas, with their cause.

`breathing` measures the breaths and judges the sensors; `breath_events` holds the scoring rules.
docs/detectors.md lists every departure from the paper.
"""

import math
from typing import Annotated, Any, ClassVar

import numpy as np
from msgspec import Meta
from msgspec.structs import asdict

from replay.roles import BREATHING_ROLES
from stream.core.frame import Evidence, Frame
from stream.core.settings import Settings
from stream.core.state import State
from stream.operators.base import Context, Operator
from stream.operators.breathing import amplitude as breathing
from stream.operators.breathing import events as breath_events
from stream.operators.breathing.history import TRACES, new_history

#: The index carries a note once this share of the scored time lacked SpO2, or lacked flow.
NOTE_SHARE = 0.1
NO_SPO2_NOTE = "Where SpO2 is missing, hypopneas are unconfirmed: they rest on a deep fall in breathing."
NO_FLOW_NOTE = "Where airflow is missing, breathing is read from the belts, which is less reliable."

_MEASURED_PER_S = 4 * breathing.MEASURED.itemsize // 8
_ABSENT = np.empty(0, np.float32)
Share = Annotated[float, Meta(gt=0, lt=1)]


class PolygraphySettings(Settings, frozen=True):
    #: The fall in breathing, as a share of the baseline, that makes an apnea or a hypopnea.
    apnea_drop: Share = 0.9
    hypopnea_drop: Share = 0.3
    #: The fall that makes a hypopnea when there is no SpO2 to confirm it. 1 scores none.
    unconfirmed_drop: Annotated[float, Meta(gt=0, le=1)] = 0.5
    #: The fall in the belts at which effort counts as absent.
    effort_drop: Share = 0.85
    min_duration_s: Annotated[float, Meta(ge=6, le=60)] = 10.0
    #: If not 0, this many of the sleeper's own breaths are long enough too.
    min_breaths: Annotated[float, Meta(ge=0, le=10)] = 0.0
    #: A longer pause is a sensor fault, and a longer reduction is a new baseline.
    max_duration_s: Annotated[float, Meta(ge=60, le=180)] = 120.0
    #: A pause this long is a sensor fault if SpO2 has not fallen.
    max_pause_without_drop_s: Annotated[float, Meta(ge=20, le=180)] = 60.0
    #: The fall in SpO2, in percentage points, that confirms a hypopnea, and how long after it that may come.
    spo2_drop: Annotated[float, Meta(ge=1, le=20)] = 3.0
    spo2_wait_s: Annotated[float, Meta(ge=10, le=60)] = 45.0

    def __post_init__(self) -> None:
        if self.hypopnea_drop >= self.apnea_drop:
            raise ValueError("hypopnea_drop must be less than apnea_drop")


class PolygraphyState(State):
    channels: Annotated[np.ndarray, breathing.CHANNEL]
    sizes: np.ndarray
    track: Annotated[np.ndarray, breath_events.TRACK]
    waiting: Annotated[np.ndarray, breath_events.EVENT]
    history: Annotated[np.ndarray, TRACES]
    scored_s: float = 0.0
    without_spo2_s: float = 0.0
    without_flow_s: float = 0.0
    note: str | None = None


class Polygraphy(Operator):
    """Adds `event` records, evidence, `signals["pause_s"]`, and `valid` for flow and belts."""

    name = "polygraphy"
    needs = (BREATHING_ROLES,)
    settings_type = PolygraphySettings
    child_defaults: ClassVar[dict[str, Any]] = {"min_breaths": 2}
    night_totals = ("scored_s", "without_spo2_s", "without_flow_s", "note")

    def __init__(self, settings: Any = None, context: Context | None = None) -> None:
        super().__init__(settings, context)
        rules = self.settings
        # Children breathe faster, and their shortest event is shorter than an adult's window.
        window_s, smoothing_s = (4, 0.6) if rules.min_breaths else (5, 1.0)
        values = {
            **asdict(rules),
            "window_s": window_s,
            "smoothing_s": smoothing_s,
            "apnea_level": 1 - rules.apnea_drop,
            "hypopnea_level": 1 - rules.hypopnea_drop,
            "unconfirmed_level": 1 - rules.unconfirmed_drop,
            "effort_level": 1 - rules.effort_drop,
        }
        self._rules = np.array([values[name] for name in breathing.RULES.names or ()], np.float64)

    def initial_state(self) -> PolygraphyState:
        return PolygraphyState(*breathing.new_channels(), *breath_events.new_track(), new_history())

    def process(self, frame: Frame) -> None:
        state, get, seconds = self.state, frame.signals.get, frame.end - frame.start
        breaths, valid = np.empty(seconds * _MEASURED_PER_S), np.empty((3, seconds), np.bool_)
        pause_s = frame.signals["pause_s"] = np.empty(seconds, np.float32)
        breathing.measure(
            get("flow", _ABSENT),
            get("thorax", _ABSENT),
            get("abdomen", _ABSENT),
            self._rules,
            state.channels,
            state.sizes,
            breaths,
            valid,
        )
        rows = breath_events.room_for_rows(seconds)
        count = breath_events.score(
            breaths,
            get("spo2_clean", _ABSENT),
            get("pulse_clean", _ABSENT),
            get("heart_rate", _ABSENT),
            frame.start,
            frame.final,
            self._rules,
            state.track,
            state.waiting,
            state.history,
            pause_s,
            valid,
            rows,
        )
        for index, role in enumerate(BREATHING_ROLES):
            if role in frame.signals:
                frame.valid[role] = valid[index]
        for what, decided_at, onset, *rest in rows[:count].tolist():
            if what == breath_events.SECONDS:
                self._add_seconds(frame, int(decided_at), onset, *rest[:3])
            else:
                self._add_event(frame, what == breath_events.APNEA, int(decided_at), onset, *rest)

    def _add_event(self, frame: Frame, apnea: bool, decided_at: int, onset: float, *values: float) -> None:
        duration, cause, drop, nadir, pulse = values
        frame.emit(
            "event",
            decided_at,
            kind="apnea" if apnea else "hypopnea",
            cause=breath_events.CAUSES[int(cause)],
            onset=onset,
            duration=duration,
            spo2_drop=_rounded(drop),
            spo2_nadir=_rounded(nadir),
            pulse=_rounded(pulse),
            **({"unconfirmed": True} if not apnea and math.isnan(drop) else {}),
        )
        frame.evidence.append(Evidence(self.name, decided_at, onset, 0.0, 1.0))

    def _add_seconds(self, frame: Frame, decided_at: int, onset: float, *values: float) -> None:
        seconds, without_spo2_s, without_flow_s = values
        frame.evidence.append(Evidence(self.name, decided_at, onset, seconds, 0.0))
        state = self.state
        state.scored_s += seconds
        state.without_spo2_s += without_spo2_s
        state.without_flow_s += without_flow_s
        lacks = ((NO_FLOW_NOTE, state.without_flow_s), (NO_SPO2_NOTE, state.without_spo2_s))
        note = " ".join(text for text, lack_s in lacks if lack_s > NOTE_SHARE * state.scored_s) or None
        if note != state.note:
            state.note = note
            frame.notes.append((decided_at, "polygraphy_note", note))


def _rounded(value: float) -> float | None:
    return None if math.isnan(value) else round(value, 1)
