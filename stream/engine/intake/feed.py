"""What intake has to say of a live feed, for the alerts and for the night's index."""

from replay.roles import ROLES
from stream.core.alerts import ALERTS
from stream.core.frame import Feed
from stream.core.messages import LOSS
from stream.engine.intake.holding import Holding
from stream.engine.intake.screen import OLD
from stream.engine.intake.state import AlignerState

#: Less than this is the odd late packet, which the night's share of valid signal tells of.
WORTH_A_NOTE_S = 30.0
REFUSED = "the device's messages are refused ({})"
SPARSE_NOTE = (
    "SpO2 comes too seldom to count dips: it is watched for alerts only. Send a reading every few seconds, "
    "or declare `hold_s` for a device that sends only changes."
)


def describe(state: AlignerState) -> Feed:
    causes = dict.fromkeys(state.tracks, OLD) if state.old else {}
    if state.refusal:
        causes = dict.fromkeys(state.tracks or ROLES, REFUSED.format(state.refusal))
    if state.spo2_refusal and "spo2" not in state.tracks:
        causes["spo2"] = REFUSED.format(state.spo2_refusal)
    causes |= {role: track.trouble for role, track in state.tracks.items() if track.trouble}
    faulty, conditions = bool(causes), {}
    for _, name, text, roles, value in state.conditions:
        if name == LOSS:
            causes |= dict.fromkeys(roles or ROLES, text or "")
        elif name in ALERTS:
            conditions[name] = text or "", value
    zero = None if state.exact else state.segments[-1][1]
    holding = _holding(state)
    return Feed(state.old, causes, faulty, conditions, zero=zero, may_rest=bool(holding and holding.may_rest))


def _holding(state: AlignerState) -> Holding | None:
    return state.channels["spo2"].holding if "spo2" in state.channels else None


def index_notes(state: AlignerState) -> dict[str, str | None]:
    holding = _holding(state)
    sparse = SPARSE_NOTE if holding and holding.sparse else None
    lost = [
        f"{max(round(seconds / 60), 1)} min of {ROLES[role].label}"
        for role, seconds in sorted(state.left_out_s.items())
        if seconds >= WORTH_A_NOTE_S
    ]
    left_out = (
        f"Samples that came too late or wrongly stamped were left out: {', '.join(lost)}." if lost else None
    )
    return {"feed_note": " ".join(filter(None, (left_out, sparse))) or None, "index_withheld": sparse}
