"""What the polygraphy kernel remembers, by name."""

from typing import Annotated, Any, NamedTuple

import numpy as np

from stream.core.fields import fields, zeros
from stream.core.frame import GRID_HZ
from stream.core.state import State

RATE_HZ = GRID_HZ["flow"]
#: Samples are averaged down to this rate before they are measured.
STEPS_HZ = 5
MAX_WINDOW_S = 5
BASELINE_S = 120
RHYTHM_LAGS = 7
#: Enough for the longest event and the wait for its desaturation.
HISTORY_S = 320
MAX_WAITING = 8

#: The channels. BELTS is both belts added up, in which paradoxical movement cancels.
FLOW, THORAX, ABDOMEN, BELTS = range(4)
CHANNELS = 4

CHANNEL = fields(
    *("last", "lost_samples", "present_s", "flat_s", "roughness"),
    *("high", "low", "at_high", "at_low", "block_s", "last_high", "last_low", "clipped"),
    *("held", "largest", "baseline", "settled", "quiet_s", "faulty", "wake_size", "awake_s", "noisy_s"),
    *("period_s", "breath_s", "inhaling", "typical", "together"),
    steps=STEPS_HZ,
    smooth=STEPS_HZ * MAX_WINDOW_S,
    changes=RHYTHM_LAGS,
    rhythm=RHYTHM_LAGS,
)
#: The sizes behind one baseline, a second each.
SIZES = np.dtype([("recent", "f4", BASELINE_S)])
#: One channel in the present second: its RMS (NaN when unusable), 1 if no sample changes, and how many
#: past seconds a fault found just now spoils.
MEASURED = fields("rms", "flat", "spoiled_s")
TRACK = fields(
    *("now", "rows", "reported_until", "counted_s", "without_spo2_s", "without_flow_s"),
    *("source", "flow_awaited_until", "waiting", "claimed_until"),
    *("reduced", "since", "baseline", "thorax", "abdomen", "shortest_s", "recovered_s"),
    *("pause_s", "flat_s", "frozen_s", "hiss_s", "apnea_from", "apnea_until"),
)
EVENT = fields("kind", "onset", "end", "cause", "pulse", "level", "spo2_ceiling", "doubt")
#: The last minutes, a value a second. `counted` is 1 for a valid second.
HISTORY = np.dtype([(name, "f4", HISTORY_S) for name in ("spo2", "pulse", "level", "effort", "counted")])


class PolygraphyState(State):
    channels: Annotated[np.ndarray, CHANNEL]
    sizes: Annotated[np.ndarray, SIZES]
    track: Annotated[np.ndarray, TRACK]
    #: The events that wait for SpO2, oldest first.
    waiting: Annotated[np.ndarray, EVENT]
    history: Annotated[np.ndarray, HISTORY]
    scored_s: float = 0.0
    without_spo2_s: float = 0.0
    without_flow_s: float = 0.0
    note: str | None = None

    @classmethod
    def new(cls) -> "PolygraphyState":
        sizes = np.zeros((CHANNELS, BASELINE_S), np.float32)
        history = np.full((len(HISTORY.names or ()), HISTORY_S), np.nan, np.float32)
        return cls(zeros(CHANNEL, CHANNELS), sizes, zeros(TRACK), zeros(EVENT, MAX_WAITING), history)


class Scoring(NamedTuple):
    """What the scoring functions share inside the kernel."""

    rules: Any
    track: Any
    history: Any
    waiting: np.ndarray
    #: The kernel's output, of which `track.rows` are filled.
    rows: np.ndarray
