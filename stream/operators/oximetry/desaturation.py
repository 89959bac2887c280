"""Desaturations: falls of SpO2 from a recent peak, unless that peak was a brief overshoot."""

import math
from typing import Annotated, Any

import msgspec
import numpy as np

from stream.core.fields import fields, part, zeros
from stream.core.frame import EPOCH_S, Evidence, Frame
from stream.core.jit import kernel
from stream.core.settings import Settings
from stream.core.state import Saved, State
from stream.operators.base import Operator

HISTORY_S = 256
# Readings scaled from integers miss a whole percent by a little.
ROUNDING = 0.05
# SpO2 within this of its peak has not begun to fall, and left the peak at most so long before it does.
WANDER, MAX_LEAD_S = 1.0, 10
# A shorter run of readings could not show a fall, and so is no valid time.
MIN_RUN_S = 10
# SpO2 rests at its median of the last `REST_S` if it stayed within `WANDER` of it for `REST_SHARE` of that
# time. A peak above that band is an overshoot if it is no higher than `MAX_OVERSHOOT`, and lasted at most
# `OVERSHOOT_SHARE` as long as the rest. A fall is then measured from the resting level.
REST_S, REST_SHARE = 120, 0.5
MAX_OVERSHOOT, OVERSHOOT_SHARE = 5.0, 0.3

# The detector's memory. `peak` is NaN outside a fall. Readings before `overshoot_until` count as
# `rest_level` at most.
_MEMORY = fields(
    *("since", "peak", "onset", "left_at", "nadir", "nadir_at", "nadir_until"),
    *("lost_s", "run_s", "uncounted_s", "valid_s", "overshoot_until", "rest_level"),
)
# A row that the kernel reports: an epoch's valid seconds, or a desaturation.
EPOCH_ROW, EVENT_ROW = 0, 1


class DesaturationSettings(Settings, frozen=True):
    #: The smallest fall that is an event, in % SpO2.
    drop: Annotated[float, msgspec.Meta(ge=2, le=3)] = 3.0
    #: A fall is measured from the highest reading in this time, since the last fall ended.
    baseline_s: Annotated[int, msgspec.Meta(ge=20, le=HISTORY_S)] = 100
    #: It ends once SpO2 is this far above its nadir, or has found no new one for `plateau_s`.
    recovery: Annotated[float, msgspec.Meta(gt=0)] = 2.0
    plateau_s: Annotated[int, msgspec.Meta(ge=5, le=60)] = 20
    #: A dip that is over sooner than this is an artefact.
    min_duration_s: Annotated[int, msgspec.Meta(ge=1)] = 5
    #: No fall is measured across more lost signal than this.
    max_lost_s: Annotated[int, msgspec.Meta(ge=0)] = 5


class DesaturationState(State):
    history: np.ndarray
    memory: Annotated[np.ndarray, _MEMORY]


@part
def _peak(memory: Any, history: np.ndarray, since: int, now: int) -> tuple[float, int, int]:
    """The highest reading, its last second, and the last second within `WANDER` of it."""
    peak, at, left_at = -np.inf, now, now
    for second in range(since, now):
        value = history[second % HISTORY_S]
        if second < memory.overshoot_until and value > memory.rest_level:
            value = memory.rest_level
        if value >= peak - ROUNDING:
            peak, at = max(peak, value), second
        if value >= peak - WANDER - ROUNDING:
            left_at = second
    return peak, at, left_at


@part
def _overshot_level(history: np.ndarray, now: int, peak: float) -> float:
    """The resting level that `peak` briefly overshot, or NaN if it did not."""
    first = max(now - REST_S, 0)
    known, level, too_low = 0, np.inf, -np.inf
    for second in range(first, now):
        known += not np.isnan(history[second % HISTORY_S])
    for second in range(first, now):  # The median, without a sort that would have to allocate.
        value, not_above = history[second % HISTORY_S], 0
        if too_low < value < level:
            for other in range(first, now):
                not_above += history[other % HISTORY_S] <= value
            level, too_low = (value, too_low) if 2 * not_above > known else (level, value)
    if 2 * known < REST_S or not WANDER < peak - level - ROUNDING <= MAX_OVERSHOOT:
        return np.nan
    resting = above = 0
    for second in range(first, now):
        resting += abs(history[second % HISTORY_S] - level) <= WANDER + ROUNDING
        above += history[second % HISTORY_S] - level > WANDER + ROUNDING
    return level if resting >= REST_SHARE * known and above <= OVERSHOOT_SHARE * resting else np.nan


@part
def _seek_fall(memory: Any, history: np.ndarray, since: int, now: int, drop: float) -> float:
    """Begin a fall if this second lies far enough below the peak. Returns the highest reading so far."""
    value = history[now % HISTORY_S]
    peak, onset, left_at = _peak(memory, history, since, now)
    level = _overshot_level(history, now, peak) if peak - value >= drop - ROUNDING else np.nan
    if not np.isnan(level):
        memory.overshoot_until, memory.rest_level = now, level
        peak, onset, left_at = _peak(memory, history, since, now)
    if peak - value >= drop - ROUNDING:
        memory.peak, memory.left_at = peak, left_at
        memory.onset = max(onset, left_at - MAX_LEAD_S)
        memory.nadir, memory.nadir_at, memory.nadir_until = value, now, now + 1
    return max(peak, value)


@kernel
def _detect(
    state: np.ndarray,
    history: np.ndarray,
    spo2: np.ndarray,
    start: int,
    final: bool,
    limits: np.ndarray,
    rows: np.ndarray,
) -> int:
    """Fills `rows` with (kind, decided_at, onset, seconds, drop, nadir), and returns their number."""
    drop, baseline_s, recovery, plateau_s, min_duration_s, max_lost_s = limits
    memory = state.view(_MEMORY)[0]
    count = 0
    ceiling = np.inf  # No peak is higher, so most seconds need no search for one.
    for i in range(len(spo2) + final):
        now = start + i
        over = i == len(spo2)
        value = np.nan if over else spo2[i]
        history[now % HISTORY_S] = value
        lost = np.isnan(value)
        memory.lost_s = memory.lost_s + 1 if lost else 0
        broken = over or memory.lost_s > max_lost_s
        # Falls are seen across a short loss, so its seconds count once the readings go on.
        memory.run_s = 0 if broken or (lost and not memory.run_s) else memory.run_s + 1
        memory.uncounted_s = memory.uncounted_s + 1 if memory.run_s else 0
        if not lost and memory.run_s >= MIN_RUN_S:
            memory.valid_s += memory.uncounted_s
            memory.uncounted_s = 0
        decided_at = now if over else now + 1

        ceiling = value if value > ceiling else ceiling
        if np.isnan(memory.peak):
            if ceiling - value >= drop - ROUNDING:
                ceiling = _seek_fall(memory, history, int(max(memory.since, now - baseline_s)), now, drop)
        elif value < memory.nadir - ROUNDING:
            memory.nadir, memory.nadir_at, memory.nadir_until = value, now, now + 1
        elif broken or value >= memory.nadir + recovery - ROUNDING or now - memory.nadir_at >= plateau_s:
            if now - memory.left_at >= min_duration_s:
                row = rows[count]
                row[0], row[1], row[2] = EVENT_ROW, decided_at, memory.onset
                row[3], row[4] = memory.nadir_until - memory.onset, memory.peak - memory.nadir
                row[5] = memory.nadir
                count += 1
            memory.peak, memory.since = np.nan, now
        elif value <= memory.nadir + ROUNDING:
            memory.nadir_until = now + 1
        if broken:
            memory.since = now

        if (over or decided_at % EPOCH_S == 0) and memory.valid_s:
            row = rows[count]
            row[0], row[1], row[2], row[3] = EPOCH_ROW, decided_at, decided_at - 1, memory.valid_s
            memory.valid_s = 0
            count += 1
    return count


class Desaturation(Operator):
    """An event lasts from the last second at the peak to the last second at the nadir."""

    name = "desaturation"
    needs = (("spo2",),)
    settings_type = DesaturationSettings
    settings: DesaturationSettings
    state: DesaturationState
    state_version = 2

    def initial_state(self) -> DesaturationState:
        self._limits = np.array(msgspec.structs.astuple(self.settings), np.float64)
        memory = zeros(_MEMORY)
        memory.view(_MEMORY)["peak"] = np.nan
        return DesaturationState(np.full(HISTORY_S, np.nan), memory)

    def migrate_state(self, saved: Saved, version: int) -> Saved:
        """Version 1 knew no overshoots."""
        saved["memory"] |= {"overshoot_until": np.zeros(1), "rest_level": np.zeros(1)}
        return saved

    def process(self, frame: Frame) -> None:
        spo2 = frame.signals.get("spo2_clean", frame.signals["spo2"])
        rows = np.empty((len(spo2) + 2, 6))
        count = _detect(
            self.state.memory, self.state.history, spo2, frame.start, frame.final, self._limits, rows
        )
        if not count:
            return
        for kind, decided_at, onset, seconds, drop, nadir in rows[:count].tolist():
            if kind == EPOCH_ROW:
                frame.evidence.append(Evidence("odi3", int(decided_at), onset, seconds, 0.0))
                continue
            frame.evidence.append(Evidence("odi3", int(decided_at), onset, 0.0, float(drop >= 3 - ROUNDING)))
            frame.emit(
                "event",
                int(decided_at),
                kind="desaturation",
                cause=None,
                onset=onset,
                duration=seconds,
                spo2_drop=round(drop, 1),
                spo2_nadir=round(nadir, 1),
                pulse=_pulse(frame, int(decided_at) - 1),
            )


def _pulse(frame: Frame, second: int) -> float | None:
    """The pulse as the fall ends: the oximeter's, or else the heart rate."""
    for name in ("pulse_clean", "heart_rate"):
        if name in frame.signals and second >= frame.start:
            value = float(frame.signals[name][second - frame.start])
            if not math.isnan(value):
                return round(value, 1)
    return None
