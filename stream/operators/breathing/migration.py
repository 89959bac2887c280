"""Carrying the state of a night in progress over from an earlier release."""

from typing import Any

import numpy as np

from stream.core.state import Saved
from stream.operators.breathing.breaths import MIN_BASELINE_S
from stream.operators.breathing.rules import APNEA
from stream.operators.breathing.state import CHANNEL, EVENT, TRACK, PolygraphyState

_RENAMED = {
    "wake_size": "recovery_size",
    "awake_s": "recovered_s",
    "hiss_s": "noise_s",
    "doubt": "proof_needed",
}
_USUAL_PERIOD_S = 4.0


def from_version_1(saved: Saved, rules: Any) -> Saved:
    """Version 1 did not follow single breaths. A reduction under way is finished by its RMS."""
    new = PolygraphyState.new()
    state = {**saved, "wave": new.wave}
    for name, layout in (("channels", CHANNEL), ("track", TRACK), ("waiting", EVENT)):
        blank = getattr(new, name).view(layout)
        state[name] = {field: blank[field] for field in layout.names or ()}
        state[name] |= {_RENAMED.get(field, field): values for field, values in saved[name].items()}

    # Until breaths have been measured, take them for sine waves with the RMS that was known.
    channels = state["channels"]
    known = channels["period_s"] > 2 * rules["smoothing_s"]
    period_s = np.where(known, channels["period_s"], _USUAL_PERIOD_S)
    size = 2 * np.sqrt(2) * channels["baseline"] / np.sinc(rules["smoothing_s"] / period_s)
    channels["breath_baseline"] = channels["largest_breaths"] = size
    channels["bin_s"][:, 0] = MIN_BASELINE_S * (size > 0)
    channels["bin_sizes"][:, 0] = MIN_BASELINE_S * size

    waiting = state["waiting"]
    waiting["deep"] = (waiting["level"] <= rules["unconfirmed_level"]).astype(float)
    waiting["pause_s"] = (waiting["end"] - waiting["onset"]) * (waiting["kind"] == APNEA)
    return state
