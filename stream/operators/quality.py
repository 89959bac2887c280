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
# A reading is compared with one at most this old. A device that updates every 4 s moves in steps of 4 s.
MEMORY_S = 30
MAX_STEP_S = 4


class QualitySettings(Settings):
    #: Blood cannot lose oxygen faster than this, in % per second; it may regain it twice as fast.
    spo2_fall_per_s: Positive = 4.0
    pulse_change_per_s: Positive = 40.0
    #: After an impossible jump, a new level is believed once it has been steady for this long.
    settle_s: Positive = 15.0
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
            held_s = min(memory[UNCHANGED_S] + 1, MAX_STEP_S)
            step = value - memory[PREVIOUS]
            memory[UNCHANGED_S] = memory[UNCHANGED_S] + 1 if step == 0 else 0
            memory[STEADY_S] = memory[STEADY_S] + 1 if abs(step) <= fall_per_s else 0
            memory[PREVIOUS] = value
            # Held readings allow a larger step, but by less than their full time: a probe that slips
            # off a steady reading looks the same.
            allowance = 1 + (max(held_s, min(memory[TRUSTED_AGE], MAX_STEP_S)) - 1) / 2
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
            self._clean(frame, "spo2", self.state.spo2, fall, 2 * fall, 100.0, s.spo2_frozen_s)
        if "pulse" in frame.signals:
            change = s.pulse_change_per_s
            self._clean(frame, "pulse", self.state.pulse, change, change, 250.0, s.pulse_frozen_s)

    def _clean(
        self,
        frame: Frame,
        role: str,
        memory: np.ndarray,
        fall: float,
        rise: float,
        top: float,
        frozen_s: float,
    ) -> None:
        values = frame.signals[role]
        clean = frame.signals[role + "_clean"] = np.empty(len(values), np.float32)
        valid = frame.valid[role] = np.empty(len(values), np.bool_)
        _screen(memory, values, fall, rise, top, self.settings.settle_s, frozen_s, clean, valid)
