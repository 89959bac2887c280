"""The alerts that are decided second by second: `spo2_low`, `apnea_long` and `signal_lost`."""

import numpy as np

from stream.core.fields import fields
from stream.core.jit import kernel

SPO2_LOW, APNEA_LONG, SIGNAL_LOST = range(3)
# What a bed can lose. One working channel keeps its group alive; ANY is all of them together.
OXYGEN, BREATHING, ANY = range(3)

# The last four are rows, by alert or by group.
WATCH = fields("low_s", "not_low_s", "recovered_s", "breathed_s", firing=3, seen=3, missing_s=3, present_s=3)

# Oximeters flicker by a percent and drop readings: so short a break does not restart the count.
BLIP_S = 3


@kernel
def scan(
    watch: np.ndarray,
    limits: np.ndarray,
    seconds: int,
    spo2: np.ndarray,
    pause_s: np.ndarray,
    oxygen: np.ndarray,
    breathing: np.ndarray,
    heart: np.ndarray,
    changes: np.ndarray,
) -> int:
    """Write rows of (second, alert, firing, value, lost group) to `changes` and return their number.

    A signal that the bed lacks is an empty array. Only valid seconds count towards resolving.
    """
    low, low_s, clear, clear_s, long_s, breathed_s, lost_s, back_s = limits
    state = watch.view(WATCH)[0]
    count = 0
    for k in range(seconds):
        for alert in range(3):
            was = firing = state.firing[alert] > 0
            value, group = np.nan, -1

            if alert == SPO2_LOW and len(spo2):
                value = spo2[k]
                if value < low:
                    state.low_s += 1
                    state.not_low_s = 0
                else:
                    # Low readings often come with dropouts, which say nothing of recovery.
                    state.not_low_s += BLIP_S / lost_s if np.isnan(value) else 1.0
                    if state.not_low_s > BLIP_S:
                        state.low_s = 0
                if value >= clear:
                    state.recovered_s += 1
                elif value < clear:
                    state.recovered_s = 0
                if value < low and state.low_s >= low_s:
                    firing = True
                elif state.recovered_s >= clear_s:
                    firing = False

            elif alert == APNEA_LONG and len(pause_s):
                value = pause_s[k]
                if value >= long_s:
                    state.breathed_s = 0
                    firing = True
                elif value == 0:
                    state.breathed_s += 1
                    firing = was and state.breathed_s < breathed_s

            elif alert == SIGNAL_LOST and len(oxygen) + len(breathing) + len(heart):
                has_oxygen = len(oxygen) > 0 and oxygen[k]
                has_breathing = len(breathing) > 0 and breathing[k]
                has_any = has_oxygen or has_breathing or (len(heart) > 0 and heart[k])
                value = 0.0
                for g, present in enumerate((has_oxygen, has_breathing, has_any)):
                    if present:
                        # Draining, not resetting: a loose probe's odd good second hides nothing.
                        state.seen[g] = 1
                        state.present_s[g] += 1
                        state.missing_s[g] = max(state.missing_s[g] - 1, 1 if was else 0)
                        if state.present_s[g] >= back_s:
                            state.missing_s[g] = 0
                    elif g == ANY or state.seen[g]:
                        state.present_s[g] = 0
                        state.missing_s[g] = min(state.missing_s[g] + 1, lost_s)
                    if state.missing_s[g] >= value:
                        value, group = state.missing_s[g], g
                firing = value > 0 if was else value >= lost_s

            if firing != was:
                state.firing[alert] = firing
                row = changes[count]
                row[0], row[1], row[2], row[3], row[4] = k, alert, firing, value, group
                count += 1
    return count


def note_silence(watch: np.ndarray) -> bool:
    """Treat a silent feed as every sensor lost. True unless `signal_lost` was firing already."""
    state = watch.view(WATCH, np.recarray)[0]
    fresh = not state.firing[SIGNAL_LOST]
    state.firing[SIGNAL_LOST] = 1
    state.missing_s[ANY] = max(state.missing_s[ANY], 1)
    state.present_s[ANY] = 0
    return fresh


def is_lost(watch: np.ndarray) -> bool:
    return bool(watch.view(WATCH)["firing"][0, SIGNAL_LOST])
