"""The alerts that are decided second by second: `spo2_low`, `apnea_long` and `signal_lost`."""

import numpy as np

from stream.core.jit import kernel

SPO2_LOW, APNEA_LONG, SIGNAL_LOST = range(3)
# What a bed can lose. One working channel keeps its group alive; ANY is all of them together.
OXYGEN, BREATHING, ANY = range(3)

# Offsets in the state vector. The last four are rows, by alert or by group.
LOW_S, NOT_LOW_S, RECOVERED_S, BREATHED_S = range(4)
FIRING, SEEN, MISSING_S, PRESENT_S = 4, 7, 10, 13
STATE_SIZE = 16

# Oximeters flicker by a percent and drop readings: so short a break does not restart the count.
BLIP_S = 3


@kernel
def scan(
    state: np.ndarray,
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
    count = 0
    for k in range(seconds):
        for alert in range(3):
            was = firing = state[FIRING + alert] > 0
            value, group = np.nan, -1

            if alert == SPO2_LOW and len(spo2):
                value = spo2[k]
                if value < low:
                    state[LOW_S] += 1
                    state[NOT_LOW_S] = 0
                else:
                    # Low readings often come with dropouts, which say nothing of recovery.
                    state[NOT_LOW_S] += BLIP_S / lost_s if np.isnan(value) else 1.0
                    if state[NOT_LOW_S] > BLIP_S:
                        state[LOW_S] = 0
                if value >= clear:
                    state[RECOVERED_S] += 1
                elif value < clear:
                    state[RECOVERED_S] = 0
                if value < low and state[LOW_S] >= low_s:
                    firing = True
                elif state[RECOVERED_S] >= clear_s:
                    firing = False

            elif alert == APNEA_LONG and len(pause_s):
                value = pause_s[k]
                if value >= long_s:
                    state[BREATHED_S] = 0
                    firing = True
                elif value == 0:
                    state[BREATHED_S] += 1
                    firing = was and state[BREATHED_S] < breathed_s

            elif alert == SIGNAL_LOST and len(oxygen) + len(breathing) + len(heart):
                has_oxygen = len(oxygen) > 0 and oxygen[k]
                has_breathing = len(breathing) > 0 and breathing[k]
                has_any = has_oxygen or has_breathing or (len(heart) > 0 and heart[k])
                value = 0.0
                for g, present in enumerate((has_oxygen, has_breathing, has_any)):
                    if present:
                        # Draining, not resetting: a loose probe's odd good second hides nothing.
                        state[SEEN + g] = 1
                        state[PRESENT_S + g] += 1
                        state[MISSING_S + g] = max(state[MISSING_S + g] - 1, 1 if was else 0)
                        if state[PRESENT_S + g] >= back_s:
                            state[MISSING_S + g] = 0
                    elif g == ANY or state[SEEN + g]:
                        state[PRESENT_S + g] = 0
                        state[MISSING_S + g] = min(state[MISSING_S + g] + 1, lost_s)
                    if state[MISSING_S + g] >= value:
                        value, group = state[MISSING_S + g], g
                firing = value > 0 if was else value >= lost_s

            if firing != was:
                state[FIRING + alert] = firing
                row = changes[count]
                row[0], row[1], row[2], row[3], row[4] = k, alert, firing, value, group
                count += 1
    return count


def note_silence(state: np.ndarray) -> bool:
    """Treat a silent feed as every sensor lost. True unless `signal_lost` was firing already."""
    fresh = not state[FIRING + SIGNAL_LOST]
    state[FIRING + SIGNAL_LOST] = 1
    state[MISSING_S + ANY] = max(state[MISSING_S + ANY], 1)
    state[PRESENT_S + ANY] = 0
    return fresh
