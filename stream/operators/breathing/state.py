"""What the polygraphy kernel remembers, by name."""

from typing import Annotated, Any, NamedTuple

import numpy as np

from stream.core.fields import fields, zeros
from stream.core.frame import GRID_HZ
from stream.core.state import State

RATE_HZ = GRID_HZ["flow"]
#: Samples are averaged down to this rate before they are measured.
STEPS_HZ = 5
STEP_S = 1 / STEPS_HZ
MAX_WINDOW_S = 5
BASELINE_S, BASELINE_BINS = 120, 12
RHYTHM_LAGS = 7
#: Enough for the longest event and the wait for its desaturation.
HISTORY_S = 320
#: Enough for the longest reduction and the breaths around it.
WAVE_STEPS = 1024
MAX_WAITING = 8

#: The channels. BELTS is both belts added up, in which paradoxical movement cancels.
FLOW, THORAX, ABDOMEN, BELTS = range(4)
CHANNELS = 4

CHANNEL = fields(
    # The samples. `fast_s` counts down from the last second that showed a fast sampling rate.
    *("last", "lost_samples", "present_s", "flat_s", "roughness", "fast_s", "last_step"),
    # Clipping.
    *("high", "low", "at_high", "at_low", "block_s", "last_high", "last_low", "clipped"),
    # The RMS baseline.
    *("held", "largest", "baseline", "settled", "typical", "together"),
    # Faults.
    *("quiet_s", "faulty", "recovery_size", "recovered_s", "noisy_s", "mean_slope", "mean_square_slope"),
    # The breath under way, and the size of the one before.
    *("followed_s", "centre", "inhaling", "peak", "trough", "highest_rms", "breath_s", "still_s"),
    *("longest_still_s", "breath_total", "peak_at", "trough_at", "breath_size"),
    # The usual breath. `evenness` is the share of breaths that are like the one before.
    # `peak_share` is the part of it above its mean, and `polarity` is positive if inspiration points up.
    *("breath_baseline", "largest_breaths", "period_s", "rest_s", "peak_share", "polarity", "evenness"),
    steps=STEPS_HZ,
    smooth=STEPS_HZ * MAX_WINDOW_S,
    changes=RHYTHM_LAGS,
    rhythm=RHYTHM_LAGS,
    bin_sizes=BASELINE_BINS,
    bin_s=BASELINE_BINS,
)
#: The sizes behind one baseline, a second each.
SIZES = np.dtype([("recent", "f4", BASELINE_S)])
#: One channel in the present second: its RMS (NaN when unusable), 1 if no sample changes, and how many
#: past seconds a fault found just now spoils.
MEASURED = fields("rms", "flat", "spoiled_s")
TRACK = fields(
    *("now", "rows", "reported_until", "counted_s", "without_spo2_s", "without_flow_s"),
    *("source", "flow_awaited_until", "waiting", "claimed_until", "last_event_end"),
    # The reduction under way, with the baselines at its start. `breath_baseline` is 0 where the RMS decides.
    *("reduced", "since", "baseline", "breath_baseline", "largest_breaths", "thorax", "abdomen"),
    *("slow_belts", "shortest_s", "recovered_s"),
    *("pause_s", "flat_s", "frozen_s", "noise_s", "apnea_from", "apnea_until"),
)
EVENT = fields("kind", "onset", "end", "cause", "pulse", "pause_s", "deep", "spo2_ceiling", "proof_needed")
#: The last minutes, a value a second. `counted` is 1 for a valid second.
HISTORY = np.dtype([(name, "f4", HISTORY_S) for name in ("spo2", "pulse", "level", "effort", "counted")])
#: The last minutes of flow, or of the belts when they stand in, a value a step.
WAVE = np.dtype([("steps", "f4", WAVE_STEPS)])


class PolygraphyState(State):
    channels: Annotated[np.ndarray, CHANNEL]
    sizes: Annotated[np.ndarray, SIZES]
    track: Annotated[np.ndarray, TRACK]
    #: The events that wait for SpO2, oldest first.
    waiting: Annotated[np.ndarray, EVENT]
    history: Annotated[np.ndarray, HISTORY]
    wave: Annotated[np.ndarray, WAVE]
    scored_s: float = 0.0
    without_spo2_s: float = 0.0
    without_flow_s: float = 0.0
    slow_belts: bool = False
    note: str | None = None
    #: The hypopnea rules that have scored this night, in order.
    rules_used: list[str] = []

    @classmethod
    def new(cls) -> "PolygraphyState":
        sizes = np.zeros((CHANNELS, BASELINE_S), np.float32)
        history = np.full((len(HISTORY.names or ()), HISTORY_S), np.nan, np.float32)
        channels, wave = zeros(CHANNEL, CHANNELS), np.zeros(WAVE_STEPS, np.float32)
        channels.view(CHANNEL)["peak_share"] = 1 / 2
        return cls(channels, sizes, zeros(TRACK), zeros(EVENT, MAX_WAITING), history, wave)


class Scoring(NamedTuple):
    """What the scoring functions share inside the kernel."""

    rules: Any
    track: Any
    history: Any
    wave: np.ndarray
    waiting: np.ndarray
    #: The kernel's output, of which `track.rows` are filled.
    rows: np.ndarray
