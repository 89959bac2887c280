"""Which oximeter readings can be believed. Codes for a lost reading are already NaN by now."""

from typing import Annotated, Any

import msgspec
import numpy as np

from stream.core.fields import fields, zeros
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
_MEMORY = fields("trusted", "trusted_age", "previous", "steady_s", "unchanged_s")
_LIMITS = fields("fall", "rise", "knee", "ceiling", "settle_s", "frozen_s")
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
    memory: Annotated[np.ndarray, _MEMORY]
    #: For how many believed seconds SpO2, and the pulse if there is one, have not moved.
    still_s: int = 0
    frozen: bool = False


@kernel
def _plausible(memory: Any, limits: Any, value: float) -> bool:
    memory.trusted_age += 1
    if not 0 < value <= limits.ceiling + 0.5:
        return False
    held_s = min(max(memory.unchanged_s + 1, memory.trusted_age), MAX_HELD_S)
    step = value - memory.previous
    memory.unchanged_s = memory.unchanged_s + 1 if step == 0 else 0
    memory.steady_s = memory.steady_s + 1 if abs(step) <= limits.fall else 0
    memory.previous = value
    allowance = 1 + HELD_ALLOWANCE * (held_s - 1) / (MAX_HELD_S - 1)
    if memory.trusted < limits.knee:
        allowance *= 2
    if (
        -limits.fall * allowance <= value - memory.trusted <= limits.rise * allowance
        or memory.trusted_age > MEMORY_S
        or memory.steady_s >= limits.settle_s
    ):
        memory.trusted, memory.trusted_age = value, 0
        return True
    return False


@kernel
def _screen(
    state: np.ndarray,
    settings: np.ndarray,
    still_s: int,
    frozen: bool,
    held: bool,
    spo2: np.ndarray,
    pulse: np.ndarray,
    clean: np.ndarray,
    valid: np.ndarray,
) -> tuple[int, bool, bool]:
    """Fills the first two rows of `clean` and `valid`. Where SpO2 proves frozen, the third row of
    `clean` holds the seconds that had been believed; the last result says whether that happened.

    A `held` reading stands still by design, so a low one is never put down to a frozen oximeter.
    """
    memory, limits = state.view(_MEMORY), settings.view(_LIMITS)
    froze = False
    for i in range(clean.shape[1]):
        has_spo2 = len(spo2) > 0 and _plausible(memory[SPO2], limits[SPO2], spo2[i])
        has_pulse = len(pulse) > 0 and _plausible(memory[PULSE], limits[PULSE], pulse[i])
        pulse_frozen = has_pulse and memory[PULSE].unchanged_s >= limits[PULSE].frozen_s
        clean[2, i] = 0
        if has_spo2:
            if memory[SPO2].unchanged_s == 0 or (has_pulse and memory[PULSE].unchanged_s == 0):
                still_s, frozen = 0, False
            may_freeze = not frozen and not (held and spo2[i] < KNEE_SPO2)
            if may_freeze and still_s >= limits[PULSE if pulse_frozen else SPO2].frozen_s:
                clean[2, i], frozen, froze = still_s, True, True
            still_s += not frozen
        valid[SPO2, i], valid[PULSE, i] = has_spo2 and not frozen, has_pulse and not pulse_frozen
        clean[SPO2, i] = min(spo2[i], limits[SPO2].ceiling) if valid[SPO2, i] else np.nan
        clean[PULSE, i] = pulse[i] if valid[PULSE, i] else np.nan
    return still_s, frozen, froze


def _set_apart(
    held: dict[str, np.ndarray], signals: dict[str, np.ndarray], clean: np.ndarray, valid: np.ndarray
) -> dict[str, np.ndarray]:
    """Returns the screened `held` readings, and leaves in `clean` only those that may also be scored."""
    screened = {}
    for row, role in (SPO2, "spo2"), (PULSE, "pulse"):
        if role in held:
            signals[f"{role}_sent"], screened[role] = held[role], clean[row].copy()
            unscored = np.isnan(signals[role])
            clean[row, unscored], valid[row, unscored] = np.nan, False
            if row == SPO2:
                clean[2, unscored] = 0
    return screened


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
        ).ravel()
        memory = zeros(_MEMORY, 2)
        memory.view(_MEMORY)["trusted_age"] = MEMORY_S
        return QualityState(memory)

    def process(self, frame: Frame) -> None:
        state, signals, seconds = self.state, frame.signals, frame.end - frame.start
        spo2, pulse = signals.get("spo2", _ABSENT), signals.get("pulse", _ABSENT)
        held = frame.held
        if held:
            spo2, pulse = held.get("spo2", spo2), held.get("pulse", pulse)
        clean, valid = np.empty((3, seconds), np.float32), np.empty((2, seconds), np.bool_)
        state.still_s, state.frozen, froze = _screen(
            state.memory, self._limits, state.still_s, state.frozen, bool(held), spo2, pulse, clean, valid
        )
        if held:
            frame.held = _set_apart(held, signals, clean, valid)
        if spo2 is not _ABSENT:
            signals["spo2_clean"], frame.valid["spo2"] = clean[SPO2], valid[SPO2]
        if pulse is not _ABSENT:
            signals["pulse_clean"], frame.valid["pulse"] = clean[PULSE], valid[PULSE]
        if froze:
            for i in np.flatnonzero(clean[2]).tolist():
                now, believed_s = frame.start + i, float(clean[2, i])
                frame.evidence.append(Evidence(FROZEN, now + 1, now - believed_s, -believed_s, 0.0))
