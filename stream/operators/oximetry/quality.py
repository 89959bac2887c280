"""Which oximeter readings can be believed. Codes for a lost reading are already NaN by now."""

from typing import Annotated

import msgspec
import numpy as np

from stream.core.frame import FROZEN, Evidence, Frame
from stream.core.jit import kernel
from stream.core.settings import Settings
from stream.core.state import State
from stream.operators.base import Operator

Positive = Annotated[float, msgspec.Meta(gt=0)]
# Time can be taken back from the last hour only.
FrozenSeconds = Annotated[int, msgspec.Meta(ge=60, le=3300)]

SPO2, PULSE = 0, 1
# One channel's memory, and its limits.
TRUSTED, TRUSTED_AGE, PREVIOUS, STEADY_S, UNCHANGED_S = range(5)
FALL, RISE, KNEE, CEILING, SETTLE_S, FROZEN_S = range(6)
# A reading is compared with one at most this old.
MEMORY_S = 30
# A device that updates every 4 s moves in larger steps. They get only half as much again, because a
# probe that slips off a steady reading looks the same.
MAX_HELD_S, HELD_ALLOWANCE = 4, 0.5
# Below the knee of the dissociation curve, saturation moves twice as fast.
KNEE_SPO2 = 90.0

_ABSENT = np.empty(0, np.float32)


class QualitySettings(Settings, frozen=True):
    #: The steepest believable fall, in % per second; a rise may be twice that. Severe apnea on a
    #: fast oximeter comes close, so a lower limit would discard the worst events as artefact.
    spo2_fall_per_s: Positive = 8.0
    pulse_change_per_s: Positive = 40.0
    #: After an impossible jump, a new level is believed once it has been steady for this long.
    settle_s: Positive = 10.0
    #: Healthy whole-percent SpO2 can rest on one value for over half an hour; a pulse cannot.
    spo2_frozen_s: FrozenSeconds = 3300
    pulse_frozen_s: FrozenSeconds = 600


class QualityState(State):
    memory: np.ndarray
    #: For how many believed seconds SpO2, and the pulse if there is one, have not moved.
    still_s: int = 0
    frozen: bool = False


@kernel
def _plausible(memory: np.ndarray, limits: np.ndarray, value: float) -> bool:
    memory[TRUSTED_AGE] += 1
    if not 0 < value <= limits[CEILING] + 0.5:
        return False
    held_s = min(max(memory[UNCHANGED_S] + 1, memory[TRUSTED_AGE]), MAX_HELD_S)
    step = value - memory[PREVIOUS]
    memory[UNCHANGED_S] = memory[UNCHANGED_S] + 1 if step == 0 else 0
    memory[STEADY_S] = memory[STEADY_S] + 1 if abs(step) <= limits[FALL] else 0
    memory[PREVIOUS] = value
    allowance = 1 + HELD_ALLOWANCE * (held_s - 1) / (MAX_HELD_S - 1)
    if memory[TRUSTED] < limits[KNEE]:
        allowance *= 2
    if (
        -limits[FALL] * allowance <= value - memory[TRUSTED] <= limits[RISE] * allowance
        or memory[TRUSTED_AGE] > MEMORY_S
        or memory[STEADY_S] >= limits[SETTLE_S]
    ):
        memory[TRUSTED], memory[TRUSTED_AGE] = value, 0
        return True
    return False


@kernel
def _screen(
    memory: np.ndarray,
    limits: np.ndarray,
    still_s: int,
    frozen: bool,
    spo2: np.ndarray,
    pulse: np.ndarray,
    clean: np.ndarray,
    valid: np.ndarray,
) -> tuple[int, bool, bool]:
    """Fills the first two rows of `clean` and `valid`. Where SpO2 proves frozen, the third row of
    `clean` holds the seconds that had been believed; the last result says whether that happened.
    """
    froze = False
    for i in range(clean.shape[1]):
        has_spo2 = len(spo2) > 0 and _plausible(memory[SPO2], limits[SPO2], spo2[i])
        has_pulse = len(pulse) > 0 and _plausible(memory[PULSE], limits[PULSE], pulse[i])
        pulse_frozen = has_pulse and memory[PULSE, UNCHANGED_S] >= limits[PULSE, FROZEN_S]
        clean[2, i] = 0
        if has_spo2:
            if memory[SPO2, UNCHANGED_S] == 0 or (has_pulse and memory[PULSE, UNCHANGED_S] == 0):
                still_s, frozen = 0, False
            if not frozen and still_s >= limits[PULSE if pulse_frozen else SPO2, FROZEN_S]:
                clean[2, i], frozen, froze = still_s, True, True
            still_s += not frozen
        valid[SPO2, i], valid[PULSE, i] = has_spo2 and not frozen, has_pulse and not pulse_frozen
        clean[SPO2, i] = min(spo2[i], limits[SPO2, CEILING]) if valid[SPO2, i] else np.nan
        clean[PULSE, i] = pulse[i] if valid[PULSE, i] else np.nan
    return still_s, frozen, froze


class OximetryQuality(Operator):
    """Adds `spo2_clean` and `pulse_clean`: NaN where a reading is lost, jumps impossibly or is frozen."""

    name = "quality"
    needs = (("spo2", "pulse"),)
    settings_type = QualitySettings
    settings: QualitySettings
    state: QualityState

    def initial_state(self) -> QualityState:
        s = self.settings
        self._limits = np.array(
            [
                [s.spo2_fall_per_s, 2 * s.spo2_fall_per_s, KNEE_SPO2, 100, s.settle_s, s.spo2_frozen_s],
                [s.pulse_change_per_s, s.pulse_change_per_s, 0, 250, s.settle_s, s.pulse_frozen_s],
            ],
            np.float64,
        )
        memory = np.zeros((2, 5))
        memory[:, TRUSTED_AGE] = MEMORY_S
        return QualityState(memory)

    def process(self, frame: Frame) -> None:
        state, signals, seconds = self.state, frame.signals, frame.end - frame.start
        spo2, pulse = signals.get("spo2", _ABSENT), signals.get("pulse", _ABSENT)
        clean, valid = np.empty((3, seconds), np.float32), np.empty((2, seconds), np.bool_)
        state.still_s, state.frozen, froze = _screen(
            state.memory, self._limits, state.still_s, state.frozen, spo2, pulse, clean, valid
        )
        if spo2 is not _ABSENT:
            signals["spo2_clean"], frame.valid["spo2"] = clean[SPO2], valid[SPO2]
        if pulse is not _ABSENT:
            signals["pulse_clean"], frame.valid["pulse"] = clean[PULSE], valid[PULSE]
        if froze:
            for i in np.flatnonzero(clean[2]).tolist():
                now, believed_s = frame.start + i, float(clean[2, i])
                frame.evidence.append(Evidence(FROZEN, now + 1, now - believed_s, -believed_s, 0.0))
