"""The night's oximetry figures: ODI, T90, nadir, hypoxic burden and the McGill score."""

import math
from typing import Annotated, Any

import msgspec
import numpy as np

from stream.core.events import RESPIRATORY_KINDS
from stream.core.fields import fields, position, zeros
from stream.core.jit import kernel
from stream.core.state import State
from stream.operators.index.headline import per_hour

HISTORY_S = 512
LOW_SPO2 = 90.0
# One stray reading must not set the night's nadir: both its neighbours have to be this close.
NADIR_SUPPORT = 3.0
# Hypoxic burden: the baseline is sought before an event's end, and the area taken around it.
BASELINE_S, BEFORE_END_S, AFTER_END_S = 100, 5, 45
# Without a breathing signal a desaturation stands in for its event, taken to end this long before the nadir.
CIRCULATION_S = 20
# McGill: a cluster is five falls of 4% within half an hour, and takes up ten minutes at least.
CLUSTER_FALLS, CLUSTER_WITHIN_S, CLUSTER_MIN_S = 5, 1800, 600
MCGILL_LEVELS = (90.0, 85.0, 80.0)
# The score is defined on a night of this length. A shorter one would score too low.
MCGILL_MIN_S = 6 * 3600

_SUMS = fields("valid_s", "low_s", "nadir", "area")
#: `depth` is that below baseline which has been counted already.
_SECOND = fields("spo2", "depth")
SPO2, DEPTH = position(_SECOND, "spo2"), position(_SECOND, "depth")


def _new_history() -> np.ndarray:
    history = np.zeros((HISTORY_S, 2))
    history[:, SPO2] = np.nan
    return history


def _new_sums() -> np.ndarray:
    sums = zeros(_SUMS)
    sums.view(_SUMS)["nadir"] = np.inf
    return sums


class OximetryState(State):
    #: Row `second % HISTORY_S` holds that second.
    history: Annotated[np.ndarray, _SECOND] = msgspec.field(default_factory=_new_history)
    sums: Annotated[np.ndarray, _SUMS] = msgspec.field(default_factory=_new_sums)
    #: Ends of events whose window is not over yet.
    open_ends: list[int] = []
    falls3: int = 0
    falls4: int = 0
    cluster_onsets: list[float] = []
    cluster_from_s: float = 0.0
    clusters: int = 0
    falls_below: list[int] = msgspec.field(default_factory=lambda: [0, 0, 0])


@kernel
def add_seconds(state: np.ndarray, history: np.ndarray, spo2: np.ndarray, start: int) -> None:
    sums = state.view(_SUMS)[0]
    for i in range(len(spo2)):
        row = (start + i) % HISTORY_S
        history[row, SPO2], history[row, DEPTH] = spo2[i], 0.0
        if not np.isnan(spo2[i]):
            sums.valid_s += 1
            sums.low_s += spo2[i] < LOW_SPO2 - 0.005
            before, middle = (
                history[(start + i - 2) % HISTORY_S, SPO2],
                history[(start + i - 1) % HISTORY_S, SPO2],
            )
            if before <= middle + NADIR_SUPPORT and spo2[i] <= middle + NADIR_SUPPORT:
                sums.nadir = min(sums.nadir, middle)


def take_back(state: OximetryState, seconds: float, last_s: int) -> None:
    """These seconds all repeated the reading of second `last_s`."""
    state.sums.view(_SUMS)["valid_s"] -= seconds
    if state.history[last_s % HISTORY_S, SPO2] < LOW_SPO2 - 0.005:
        state.sums.view(_SUMS)["low_s"] -= seconds


@kernel
def _add_area(state: np.ndarray, history: np.ndarray, end: int, now: int) -> None:
    """Where two events' windows overlap, a second counts once, at the greater depth."""
    sums = state.view(_SUMS)[0]
    oldest = max(now - HISTORY_S, 0)
    baseline = -np.inf
    for second in range(max(end - BASELINE_S, oldest), min(end, now)):
        if history[second % HISTORY_S, SPO2] > baseline:
            baseline = history[second % HISTORY_S, SPO2]
    for second in range(max(end - BEFORE_END_S, oldest), min(end + AFTER_END_S, now)):
        row = second % HISTORY_S
        depth = baseline - history[row, SPO2]
        if depth > history[row, DEPTH]:
            sums.area += depth - history[row, DEPTH]
            history[row, DEPTH] = depth


def add_event(state: OximetryState, event: dict[str, Any], has_breathing: bool) -> None:
    end = round(event["onset"] + event["duration"])
    if event["kind"] in RESPIRATORY_KINDS:
        state.open_ends.append(end)
    if event["kind"] != "desaturation" or None in (event["spo2_drop"], event["spo2_nadir"]):
        return
    if not has_breathing:
        state.open_ends.append(end - CIRCULATION_S)
    state.falls3 += event["spo2_drop"] >= 3
    if event["spo2_drop"] < 4:
        return
    state.falls4 += 1
    for i, level in enumerate(MCGILL_LEVELS):
        state.falls_below[i] += event["spo2_nadir"] < level
    onset = event["onset"]
    if onset >= state.cluster_from_s:
        state.cluster_onsets = [*(t for t in state.cluster_onsets if onset - t <= CLUSTER_WITHIN_S), onset]
        if len(state.cluster_onsets) == CLUSTER_FALLS:
            state.clusters += 1
            state.cluster_from_s = state.cluster_onsets[0] + CLUSTER_MIN_S
            state.cluster_onsets = []


def _mcgill(state: OximetryState) -> int:
    below90, below85, below80 = state.falls_below
    if state.clusters < 3:
        return 1
    return 4 if below80 > 3 else 3 if below85 > 3 else 2 if below90 >= 3 else 1


def read(
    state: OximetryState, now_s: int, final: bool, watched_s: float, min_valid_s: float, child: bool
) -> dict[str, Any]:
    """`watched_s` is the time in which a desaturation could have been seen."""
    if state.open_ends:
        last_s = math.inf if final else now_s - AFTER_END_S
        for end in state.open_ends:
            if end <= last_s:
                _add_area(state.sums, state.history, end, now_s)
        state.open_ends = [end for end in state.open_ends if end > last_s]
    valid_s, low_s, nadir, area = state.sums.tolist()
    enough = watched_s >= min_valid_s and valid_s > 0
    return {
        "odi3": per_hour(state.falls3, watched_s, min_valid_s),
        "odi4": per_hour(state.falls4, watched_s, min_valid_s),
        "t90": round(100 * low_s / valid_s, 2) if enough else None,
        "hypoxic_burden": per_hour(area / 60, watched_s, min_valid_s),
        "spo2_nadir": round(nadir, 1) if valid_s > 0 and nadir < math.inf else None,
        "mcgill": _mcgill(state) if child and watched_s >= MCGILL_MIN_S else None,
    }
