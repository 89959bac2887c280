"""Which oximeter readings can be believed. Codes for a lost reading are already NaN by now."""

from typing import Annotated

import msgspec
import numpy as np

from stream.frame import Frame
from stream.jit import kernel
from stream.operators.base import Operator, Settings, State

Positive = Annotated[float, msgspec.Meta(gt=0)]

# One channel's memory.
TRUSTED, TRUSTED_AGE, PREVIOUS, STEADY_S, UNCHANGED_S = range(5)
# A reading is compared with one at most this old.
MEMORY_S = 30
# A device that updates every 4 s moves in larger steps. They get only half as much again, because a
# probe that slips off a steady reading looks the same.
MAX_HELD_S, HELD_ALLOWANCE = 4, 0.5
# Below the knee of the dissociation curve, saturation moves twice as fast.
KNEE_SPO2 = 90.0


class QualitySettings(Settings, frozen=True):
    #: The steepest believable fall, in % per second; a rise may be twice that. Severe apnea on a
    #: fast oximeter comes close, so a lower limit would discard the worst events as artefact.
    spo2_fall_per_s: Positive = 8.0
    pulse_change_per_s: Positive = 40.0
    #: After an impossible jump, a new level is believed once it has been steady for this long.
    settle_s: Positive = 10.0
    #: A whole-percent oximeter can rest on one value for most of an hour; a pulse cannot.
    spo2_frozen_s: Positive = 7200.0
    pulse_frozen_s: Positive = 600.0


class QualityState(State):
    spo2: np.ndarray
    pulse: np.ndarray


@kernel
def _screen(
    memory: np.ndarray,
    values: np.ndarray,
    fall_per_s: float,
    rise_per_s: float,
    knee: float,
    ceiling: float,
    settle_s: float,
    frozen_s: float,
    clean: np.ndarray,
    valid: np.ndarray,
) -> None:
    for i in range(len(values)):
        value = values[i]
        memory[TRUSTED_AGE] += 1
        believed = value > 0 and value <= ceiling + 0.5
        if believed:
            held_s = min(max(memory[UNCHANGED_S] + 1, memory[TRUSTED_AGE]), MAX_HELD_S)
            step = value - memory[PREVIOUS]
            memory[UNCHANGED_S] = memory[UNCHANGED_S] + 1 if step == 0 else 0
            memory[STEADY_S] = memory[STEADY_S] + 1 if abs(step) <= fall_per_s else 0
            memory[PREVIOUS] = value
            allowance = 1 + HELD_ALLOWANCE * (held_s - 1) / (MAX_HELD_S - 1)
            if memory[TRUSTED] < knee:
                allowance *= 2
            change = value - memory[TRUSTED]
            believed = (
                -fall_per_s * allowance <= change <= rise_per_s * allowance
                or memory[TRUSTED_AGE] > MEMORY_S
                or memory[STEADY_S] >= settle_s
            ) and memory[UNCHANGED_S] < frozen_s
        if believed:
            memory[TRUSTED], memory[TRUSTED_AGE] = value, 0
        clean[i] = min(value, ceiling) if believed else np.nan
        valid[i] = believed


class OximetryQuality(Operator):
    """Adds `spo2_clean` and `pulse_clean`: NaN where a reading is lost, jumps impossibly or is frozen."""

    name = "quality"
    needs = (("spo2", "pulse"),)
    settings_type = QualitySettings
    settings: QualitySettings
    state: QualityState

    def initial_state(self) -> QualityState:
        memory = np.array([0.0, MEMORY_S, 0.0, 0.0, 0.0])
        return QualityState(memory, memory.copy())

    def process(self, frame: Frame) -> None:
        s = self.settings
        if "spo2" in frame.signals:
            fall = s.spo2_fall_per_s
            self._clean(frame, "spo2", self.state.spo2, fall, 2 * fall, KNEE_SPO2, 100.0, s.spo2_frozen_s)
        if "pulse" in frame.signals:
            change = s.pulse_change_per_s
            self._clean(frame, "pulse", self.state.pulse, change, change, 0.0, 250.0, s.pulse_frozen_s)

    def _clean(
        self,
        frame: Frame,
        role: str,
        memory: np.ndarray,
        fall: float,
        rise: float,
        knee: float,
        top: float,
        frozen_s: float,
    ) -> None:
        values = frame.signals[role]
        clean = frame.signals[role + "_clean"] = np.empty(len(values), np.float32)
        valid = frame.valid[role] = np.empty(len(values), np.bool_)
        _screen(memory, values, fall, rise, knee, top, self.settings.settle_s, frozen_s, clean, valid)
