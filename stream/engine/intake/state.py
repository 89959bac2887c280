"""What intake can be told, and what it remembers of a night."""

from typing import Annotated

import msgspec
import numpy as np

from replay.chunk import Chunk
from stream.core import snapshot
from stream.core.messages import Condition
from stream.core.settings import Settings
from stream.core.state import State
from stream.engine.intake.channels import Intervals, Sampled
from stream.engine.intake.tracks import Track

REMEMBERED_PACKETS = 2048


class IntakeSettings(Settings, frozen=True):
    #: How long, in signal time, a second waits for a late packet or a lagging channel.
    grace_s: Annotated[float, msgspec.Meta(ge=0, le=60)] = 10.0
    #: Stamps this far from the bed's clock are believed only once later packets agree with them.
    jump_s: Annotated[float, msgspec.Meta(ge=10, le=600)] = 60.0
    #: A confirmed jump forward up to this is a gap, and so long a loss of signal is still the same night.
    max_gap_s: Annotated[float, msgspec.Meta(ge=60, le=86400)] = 7200.0


class AlignerState(State):
    #: (first second, what the bed's clock read at the night's second 0), oldest first.
    segments: list[tuple[int, float]]
    channels: dict[str, Sampled | Intervals] = {}
    tracks: dict[str, Track] = {}
    released_s: int = 0
    #: Seconds before this are closed: a sample for them is late.
    due_s: int = 0
    #: Where the newest chunk begins, and where the furthest one ends.
    lead_s: float = 0.0
    head_s: float = 0.0
    #: The head as the last samples of the present left it, and the end of the last long gap.
    heard_s: float = 0.0
    gap_end_s: float = 0.0
    exact: bool = False
    old: bool = False
    fingerprints: np.ndarray = msgspec.field(default_factory=lambda: np.zeros(REMEMBERED_PACKETS, np.uint32))
    packets: int = 0
    #: By role: seconds of signal that came too late to be scored.
    left_out_s: dict[str, float] = {}
    conditions: list[Condition] = []
    #: Why the bed's messages are refused before they get here.
    refusal: str | None = None
    #: The same for an oximeter that has no track, beside a device that is heard.
    spo2_refusal: str | None = None


class _OneClock(msgspec.Struct):
    """What a state had when all of a bed's channels shared a clock."""

    suspects: list[Chunk] | None = None


def load_state(data: bytes) -> tuple[AlignerState, list[Chunk]]:
    """With the chunks that a state of format 1 had set aside, which are to be taken in again."""
    state, suspects = snapshot.load(data, AlignerState), snapshot.load(data, _OneClock).suspects
    if suspects is not None and not state.exact:
        first_s, zero = state.segments[-1]
        state.heard_s = state.head_s
        for role, channel in state.channels.items():
            state.tracks[role] = Track(zero, zero + first_s, channel.newest_stamp, zero + channel.head_s)
    return state, suspects or []
