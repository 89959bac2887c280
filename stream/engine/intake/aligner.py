"""Lines up one bed's channels and decides when a second is ready to be scored.

Every decision here depends on the order of packets alone, not on how many were taken at once. That
is what lets a night resume from a journal with the same result.

Code that runs for every chunk, here and in `channels`, avoids `min` and `max`: an `if` is seven times faster.
"""

import math
import zlib
from collections import deque
from collections.abc import Callable, Sequence
from typing import Annotated

import msgspec
import numpy as np

from replay.base import too_slow
from replay.chunk import Chunk
from stream.core.frame import Frame
from stream.core.messages import Packet
from stream.core.settings import Settings
from stream.core.state import State
from stream.engine.intake.channels import Intervals, Sampled, end_of

MAX_FRAME_S = 3600
# A backlog is scored in frames of about this length, which keeps the rings small.
BACKLOG_FRAME_S = 60
# Operators see this much lost signal between two segments, so that no event spans them.
SEGMENT_BREAK_S = 10
REMEMBERED_PACKETS = 2048
REMEMBERED_SEGMENTS = 32
MAX_SUSPECT_CHUNKS = 5000
MAX_SUSPECT_SAMPLES = 2_000_000


class IntakeSettings(Settings, frozen=True):
    #: How long, in signal time, a second waits for a late packet or a lagging channel.
    grace_s: Annotated[float, msgspec.Meta(ge=0, le=60)] = 10.0
    #: Stamps this far from the bed's clock are believed only once later packets agree with them.
    jump_s: Annotated[float, msgspec.Meta(ge=10, le=600)] = 60.0
    #: A confirmed jump forward up to this is a gap. A longer or a backward one starts a new segment.
    max_gap_s: Annotated[float, msgspec.Meta(ge=60, le=86400)] = 7200.0


class AlignerState(State):
    #: (first second, what the device's clock read at the night's second 0), oldest first.
    segments: list[tuple[int, float]]
    channels: dict[str, Sampled | Intervals] = {}
    released_s: int = 0
    #: Seconds before this are closed: a sample for them is late.
    due_s: int = 0
    #: Where the newest chunk begins, and where the furthest one ends.
    lead_s: float = 0.0
    head_s: float = 0.0
    exact: bool = False
    suspects: list[Chunk] = []
    fingerprints: np.ndarray = msgspec.field(default_factory=lambda: np.zeros(REMEMBERED_PACKETS, np.uint32))
    packets: int = 0


class Aligner:
    """`push` packets, then `pull` frames until there is none."""

    def __init__(self, settings: IntakeSettings, start: float, problem: Callable[[str, str], None]) -> None:
        self.settings = settings
        self.state = AlignerState([(0, start)])
        self._problem = problem
        self._arrived: deque[Packet] = deque()
        self._accepted: deque[tuple[Sequence[Chunk], tuple[float, float] | None]] = deque()
        self._ending = False

    def push(self, packet: Packet) -> None:
        self._arrived.append(packet)

    def end(self) -> None:
        """No more will come: release whatever is still waiting."""
        self._ending = True

    def pull(self) -> Frame | None:
        state = self.state
        while state.due_s - state.released_s < BACKLOG_FRAME_S:
            if self._accepted:
                if not self._skip_gap(*self._accepted[0]):
                    self._write(*self._accepted.popleft())
            elif self._arrived:
                self._screen(self._arrived.popleft())
            elif self._ending and state.suspects:
                self._judge_suspects_at_end()
            else:
                if self._ending and not state.exact:
                    state.due_s = max(state.due_s, math.floor(state.head_s + 0.01))
                break
        return self._release() if state.due_s > state.released_s else None

    def unix_time(self, time_s: float) -> float:
        """What the device's clock read at this second of the night."""
        for first_s, zero in reversed(self.state.segments):
            if time_s >= first_s:
                return zero + time_s
        return self.state.segments[0][1] + time_s

    def compact(self) -> None:
        """Shrink the rings to what they hold, before the state is saved."""
        for channel in self.state.channels.values():
            if isinstance(channel, Sampled):
                channel.resize()

    def _screen(self, packet: Packet) -> None:
        """Drop a repeated packet, and set aside chunks whose stamps are far from the bed's clock."""
        state = self.state
        chunks = [chunk for chunk in packet.chunks if len(chunk.values)]
        if packet.span is not None:
            self._accepted.append((chunks, packet.span))
            return
        if not chunks:
            return
        zero = state.segments[-1][1]
        earliest = zero + state.due_s - self.settings.jump_s
        latest = zero + state.head_s + self.settings.jump_s
        near = [c for c in chunks if c.t <= latest and (c.t >= earliest or end_of(c) >= earliest)]
        if near and len(near) < len(chunks):  # A channel may begin part-way through a long packet.
            reach = max(map(end_of, near))
            near += [chunk for chunk in chunks if latest < chunk.t <= reach]
        if self._is_repeat(chunks, far=not near):
            self._problem("duplicate", "a packet came twice; the repeat was dropped")
        elif near:
            if state.suspects or len(near) < len(chunks):
                self._discard_suspects()
            self._accepted.append((near, None))
        else:
            self._suspect(chunks)

    def _is_repeat(self, chunks: list[Chunk], far: bool) -> bool:
        """A broker may redeliver packets from long ago, which must not pass for a clock reset."""
        state = self.state
        first = chunks[0]
        mark = zlib.crc32(first.role.encode(), hash(first.t) * 2654435761 % 4294967291)
        for chunk in chunks:
            mark = zlib.crc32(chunk.values.tobytes(), mark)
        if far:  # Once a new clock is suspected, a reading at a stamp of the old one may match by chance.
            doubtful = not state.suspects or not 0 < first.t - state.suspects[-1].t <= self.settings.jump_s
        else:
            doubtful = first.role in state.channels and first.t <= state.channels[first.role].newest_stamp
        if doubtful and mark in state.fingerprints:
            return True
        state.fingerprints[state.packets % REMEMBERED_PACKETS] = mark
        state.packets += 1
        return False

    def _suspect(self, chunks: list[Chunk]) -> None:
        state, jump_s = self.state, self.settings.jump_s
        for chunk in chunks:
            if state.suspects and not (
                state.suspects[0].t - jump_s <= chunk.t <= end_of(state.suspects[-1]) + jump_s
                and len(state.suspects) < MAX_SUSPECT_CHUNKS
            ):
                self._discard_suspects()
            state.suspects.append(chunk)
        if state.suspects[-1].t - state.suspects[0].t >= max(self.settings.grace_s, 2.0):
            self._believe_suspects()
        elif sum(len(chunk.values) for chunk in state.suspects) > MAX_SUSPECT_SAMPLES:
            self._discard_suspects()

    def _discard_suspects(self) -> None:
        self.state.suspects = []
        self._problem("bad_timestamp", "samples stamped far from the bed's clock were dropped")

    def _is_gap(self, t: float) -> bool:
        return 0 < t - self.state.segments[-1][1] - self.state.head_s <= self.settings.max_gap_s

    def _judge_suspects_at_end(self) -> None:
        if self._is_gap(self.state.suspects[0].t):
            self._believe_suspects()
        else:
            self._discard_suspects()

    def _believe_suspects(self) -> None:
        state = self.state
        chunks, state.suspects = state.suspects, []
        first = min(chunk.t for chunk in chunks)
        if not self._is_gap(first):
            self._problem("clock_reset", "the device's clock was reset; the night goes on in a new segment")
            state.due_s = max(state.due_s, math.ceil(state.head_s)) + SEGMENT_BREAK_S
            state.lead_s = state.head_s = state.due_s
            state.segments = [*state.segments[-REMEMBERED_SEGMENTS:], (state.due_s, first - state.due_s)]
            for channel in state.channels.values():
                channel.newest_stamp = -math.inf
                if isinstance(channel, Sampled):
                    channel.clock.rate_hz = 0.0
        self._accepted.append((chunks, None))

    def _skip_gap(self, chunks: Sequence[Chunk], span: tuple[float, float] | None) -> bool:
        """Close the seconds of a gap before writing what follows it, so that no ring must span it."""
        state = self.state
        zero, before = state.segments[-1][1], state.due_s
        if span is not None:
            state.due_s = max(before, math.floor(span[0] - zero + 1e-6))
        elif chunks[0].t - zero > state.head_s + self.settings.grace_s:
            state.lead_s = max(state.lead_s, min(chunk.t for chunk in chunks) - zero)
            self._close_seconds()
        return state.due_s > before

    def _write(self, chunks: Sequence[Chunk], span: tuple[float, float] | None) -> None:
        state = self.state
        zero = state.segments[-1][1]
        state.exact = span is not None
        for chunk in chunks:
            if chunk.rate_hz and (why := too_slow(chunk.role, chunk.rate_hz)):
                self._problem("too_slow", f"{chunk.role} {why}, so it counts as lost signal")
                chunk = chunk._replace(values=np.full(len(chunk.values), np.nan, np.float32))
            t_s = chunk.t - zero
            channel = state.channels.get(chunk.role) or self._join(chunk.role, t_s)
            if channel.write(chunk, zero, state.due_s, state.exact):
                if t_s < state.due_s:
                    self._problem("late", f"{chunk.role} samples came after their second was scored")
                else:
                    self._problem("duplicate", f"{chunk.role} samples came twice; the repeats were dropped")
            channel.awaited = True
            if chunk.t > channel.newest_stamp:
                channel.newest_stamp = chunk.t
            if t_s > state.lead_s:
                state.lead_s = t_s
            if channel.head_s > state.head_s:
                state.head_s = channel.head_s
        if span is not None:
            state.due_s = max(state.due_s, math.floor(span[1] - zero + 1e-6))
        elif state.head_s >= self.settings.grace_s:  # At the start, other channels get time to appear.
            self._close_seconds()

    def _join(self, role: str, t_s: float) -> Sampled | Intervals:
        joined_s = max(math.floor(t_s + (1e-6 if self.state.exact else 0.005)), self.state.due_s)
        channel = Intervals(joined_s, t_s, joined_s) if role == "rr" else Sampled.joining(role, t_s, joined_s)
        self.state.channels[role] = channel
        return channel

    def _close_seconds(self) -> None:
        """Close each second that all channels have delivered, or whose grace has run out."""
        state = self.state
        expired_s = state.lead_s - self.settings.grace_s
        ready_s = math.inf
        for channel in state.channels.values():
            if channel.awaited:
                deadline_s = expired_s - channel.cadence_s
                if deadline_s > channel.head_s:
                    channel.awaited = False
                elif channel.complete_s < ready_s and deadline_s < ready_s:
                    ready_s = max(channel.complete_s, deadline_s)
        state.due_s = max(state.due_s, math.floor(expired_s if ready_s == math.inf else ready_s))

    def _release(self) -> Frame:
        state = self.state
        start, end = state.released_s, min(state.due_s, state.released_s + MAX_FRAME_S)
        # A frame ends where a channel joins, so that its operators start there at any chunk size.
        for channel in state.channels.values():
            if start < channel.joined_s < end:
                end = channel.joined_s
        signals = {role: c.release(end) for role, c in state.channels.items() if c.joined_s <= start}
        state.released_s = end
        return Frame(start, end, signals, signals.pop("rr", None))
