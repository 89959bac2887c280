"""A night is a sleep: when one ends by itself, and when the same sleep goes on after that."""

import math

import numpy as np

from stream.core.frame import Frame
from stream.core.messages import Packet
from stream.engine.intake.aligner import Aligner
from stream.engine.intake.channels import READABLE
from stream.operators.alerts.operator import Alerts

#: The values of a final index's `ended_by`.
MORNING, NO_SIGNAL, SILENCE = "morning", "no_signal", "silence"
#: For so long on the wall after its last packet, a bed's ended night may still go on.
RESTING_S = 3 * 3600.0


def soonest_end_s(aligner: Aligner, alerts: Alerts) -> float:
    """The least time without signal that can end a night."""
    return min(alerts.settings.morning_end_s or math.inf, aligner.settings.max_gap_s)


def why_over(frame: Frame, aligner: Aligner, alerts: Alerts) -> str | None:
    """A gap does not count: after one, the device is back."""
    if frame.feed.zero is None:
        return None
    since_s, gap_end_s = frame.end - frame.blind_s, aligner.state.gap_end_s
    dark_s = frame.end - max(since_s, gap_end_s)
    if dark_s >= aligner.settings.max_gap_s:
        return NO_SIGNAL
    # A device that came back and still shows nothing has been tried again, not taken off.
    if since_s < gap_end_s and not frame.silent_s:
        return None
    off = dark_s + frame.silent_s >= alerts.settings.morning_end_s and alerts.taken_off(frame, since_s)
    return MORNING if off else None


def shows_a_sleeper(packet: Packet) -> bool:
    """False for what a device sends from the nightstand: nulls, codes for no reading, flat lines."""
    if packet.span is not None:
        return True
    for role, _, _, values, _ in packet.chunks:
        if role in READABLE:
            low, high = READABLE[role]
            alive = ((values >= low) & (values <= high)).any()
        elif role == "rr" or len(values) == 1:
            alive = (abs(values) > 0).any()
        else:
            alive = (abs(np.diff(values)) > 0).any()
        if alive:
            return True
    return False


def goes_on(packet: Packet, aligner: Aligner, blind_s: float) -> bool:
    """Whether a packet belongs to the sleep that `aligner` was last given."""
    if packet.span is not None:
        return False
    last = max((track.pace.arrived for track in aligner.state.tracks.values()), default=-math.inf)
    if packet.arrived is not None and RESTING_S < packet.arrived - last < math.inf:
        return False
    within_s = aligner.settings.max_gap_s - blind_s
    return within_s > 0 and aligner.continues(packet, within_s)
