"""Lines up one bed's channels and decides when a second is ready to be scored.

Every decision here depends on the messages and their order alone, not on how many were taken at once
nor on the wall clock. That is what lets a night resume from a journal with the same result.

Code that runs for every chunk, here and in `channels`, avoids `min` and `max`: an `if` is seven times faster.
"""

import math
from collections import deque
from collections.abc import Callable, Sequence

import numpy as np

from replay.base import too_slow
from replay.roles import ROLES
from stream.core.frame import NO_ROWS, Frame
from stream.core.messages import Condition, Packet, Silence
from stream.engine.intake import feed
from stream.engine.intake.channels import Intervals, Sampled, end_of
from stream.engine.intake.holding import MAX_HOLD_S, Holding
from stream.engine.intake.screen import Placed, Screen
from stream.engine.intake.state import AlignerState, IntakeSettings

__all__ = ["Aligner", "IntakeSettings"]

MAX_FRAME_S = 3600
# A backlog is scored in frames of about this length, which keeps the rings small.
BACKLOG_FRAME_S = 60
#: A device that sends packets up to this long is not silent until one is half its length overdue.
LONGEST_AWAITED_S = 120.0
#: A hole waits two packets beyond its grace, but none longer than this: alerts wait behind it.
SHORT_PACKET_S, LONG_PACKET_S = 2.0, 10.0
MAX_CONDITIONS = 16
_MIN_RATES_HZ = {name: role.min_rate_hz for name, role in ROLES.items()}

_Step = tuple[Sequence[Placed], tuple[float, float] | None, float | None]


class Aligner:
    """`push` packets, then `pull` frames until there is none. Call the rest only when there is none."""

    def __init__(
        self, settings: IntakeSettings, state: AlignerState, problem: Callable[[str, str], None]
    ) -> None:
        self.settings = settings
        self.state = state
        self.screen = Screen(settings, state, problem)
        self.feed = feed.describe(state)
        self.notes = feed.index_notes(state)
        #: Once this second is closed, a frame ends with each packet, so that the night can end there.
        self.stop_at_s = math.inf
        self.arrived: deque[Packet] = deque()
        self.push = self.arrived.append
        self._problem = problem
        self._step: _Step | None = None
        self._ending = self._ended = self._for_good = False

    def end(self, for_good: bool = True) -> None:
        """No more is coming: the next pulls release whatever is still waiting."""
        self._ending, self._ended, self._for_good = True, False, for_good

    @property
    def between_packets(self) -> bool:
        return self._step is None and self.state.due_s == self.state.released_s

    def pull(self) -> Frame | None:
        state, screen = self.state, self.screen
        while state.due_s - state.released_s < BACKLOG_FRAME_S:
            if screen.changed or screen.unplaced:
                if state.due_s > state.released_s:
                    break  # What is closed goes out as the feed then was.
                self._describe()
                if screen.unplaced:
                    frame = self.empty_frame()
                    frame.feed, screen.unplaced = self.feed._replace(unplaced=screen.unplaced), ()
                    return frame
            elif step := self._step:
                if not self._skip_gap(step[0], step[1]):
                    self._step = None
                    self._write(*step)
            elif screen.next_night or (state.due_s >= self.stop_at_s and state.due_s > state.released_s):
                break
            elif self.arrived:
                self._take(self.arrived.popleft())
            elif self._ending and not self._ended:
                self._ended = True
                if placed := screen.finish(self._for_good):
                    self._step = placed, None, None
            else:
                if self._ending and not state.exact:
                    state.due_s = max(state.due_s, math.floor(state.head_s + 0.01))
                self._ending = False
                break
        return self._release() if state.due_s > state.released_s else None

    def empty_frame(self) -> Frame:
        now_s = self.state.released_s
        roles = [role for role, channel in self.state.channels.items() if channel.joined_s < now_s]
        nothing = {role: np.empty(0, np.float32) for role in roles if role != "rr"}
        frame = Frame(now_s, now_s, nothing, NO_ROWS if "rr" in roles else None)
        frame.feed = self.feed
        return frame

    def note(self, condition: Condition) -> bool:
        """Returns whether it is news."""
        state, before = self.state, self.state.conditions
        if condition in before:
            return False
        others = [c for c in before if (c.name, c.roles) != (condition.name, condition.roles)]
        state.conditions = others if condition.text is None else [*others[-MAX_CONDITIONS:], condition]
        self._describe()
        return state.conditions != before

    def refuse(self, why: str | None, spo2: tuple[float, ...]) -> Frame:
        """A frame for the readings of messages that were refused before they got here."""
        state = self.state
        if not state.channels:
            state.refusal = why
        elif track := state.tracks.get("spo2"):
            track.trouble, track.calm = feed.REFUSED.format(why), False
        else:
            state.spo2_refusal = why
        self._describe()
        frame = self.empty_frame()
        frame.feed = self.feed._replace(unplaced=tuple(spo2))
        return frame

    @property
    def only_refused(self) -> bool:
        return self.state.refusal is not None and not self.state.channels

    def wait(self, silence: Silence) -> bool:
        """Let time pass under the readings that stand. True if this bed is expected to be so quiet."""
        state = self.state
        if silence.cause and silence.cause != state.refusal:
            state.refusal = silence.cause
            self._describe()
        now_s, until_s = state.heard_s + silence.seconds, self.held_until_s
        if until_s:
            state.head_s = max(state.head_s, min(now_s, until_s))
            state.lead_s = max(state.lead_s, state.head_s - 1)
            if state.head_s >= self.settings.grace_s:
                self._close_seconds()
        packets_s = (track.end - track.stamp for track in state.tracks.values() if track.pace.real_time)
        packet_s = max((seconds for seconds in packets_s if seconds <= LONGEST_AWAITED_S), default=0.0)
        if now_s < until_s or (silence.seconds < 1.5 * packet_s and not self.feed.causes):
            return True
        for track in state.tracks.values():
            track.pace.silenced = True
        return False

    @property
    def held_until_s(self) -> int:
        """Up to when a slow feed's last readings stand. 0 if none does, or if it is known to be at fault."""
        causes = self.feed.causes
        return max((holding.until_s for role, holding in self._holdings() if role not in causes), default=0)

    @property
    def late_s(self) -> float:
        """How much later than usual the last samples arrived. 0 unless the feed keeps to real time."""
        for track in self.state.tracks.values():
            pace = track.pace
            if pace.real_time:
                return pace.arrived - track.end - (pace.delay_s if math.isnan(pace.usual_s) else pace.usual_s)
        return 0.0

    def continues(self, packet: Packet, within_s: float) -> bool:
        """Whether a packet takes up, within so many seconds, where the night has stopped."""
        state = self.state
        for chunk in packet.chunks:
            track = state.tracks.get(chunk.role)
            zero = track.zero if track else state.segments[-1][1]
            reached = track.end if track else zero + state.head_s
            if len(chunk.values) and chunk.t - zero <= state.head_s + within_s and end_of(chunk) > reached:
                return True
        return False

    def unix_time(self, time_s: float) -> float:
        """What the bed's clock read at this second of the night."""
        for first_s, zero in reversed(self.state.segments):
            if time_s >= first_s:
                return zero + time_s
        return self.state.segments[0][1] + time_s

    def compact(self) -> None:
        """Shrink the rings to what they hold, before the state is saved."""
        for channel in self.state.channels.values():
            if isinstance(channel, Sampled):
                channel.resize()

    def _holdings(self) -> list[tuple[str, Holding]]:
        channels = self.state.channels
        return [(role, c.holding) for role, c in channels.items() if c.holding]

    def _describe(self) -> None:
        self.screen.changed = False
        self.feed, self.notes = feed.describe(self.state), feed.index_notes(self.state)

    def _take(self, packet: Packet) -> None:
        state, span = self.state, packet.span
        if span is not None:
            zero = state.segments[-1][1]
            self._step = [(chunk, zero) for chunk in packet.chunks if len(chunk.values)], span, None
            self.screen.heard += 1
        elif placed := self.screen.take(packet):
            self._step = placed, None, packet.hold_s
        else:
            return
        if state.exact is (span is None):
            state.exact, self.screen.changed = span is not None, True

    def _skip_gap(self, placed: Sequence[Placed], span: tuple[float, float] | None) -> bool:
        """Close the seconds of a gap before writing what follows it, so that no ring must span it."""
        state = self.state
        before = state.due_s
        if span is not None:
            state.due_s = max(before, math.floor(span[0] - state.segments[-1][1] + 1e-6))
        elif placed[0][0].t - placed[0][1] > state.head_s + self.settings.grace_s:
            state.lead_s = max(state.lead_s, min(chunk.t - zero for chunk, zero in placed))
            if state.lead_s > state.head_s + MAX_HOLD_S:
                state.gap_end_s = state.lead_s
            self._close_seconds()
        return state.due_s > before

    def _write(
        self, placed: Sequence[Placed], span: tuple[float, float] | None, hold_s: float | None
    ) -> None:
        state = self.state
        channels, due_s, exact = state.channels, state.due_s, state.exact
        for chunk, zero in placed:
            role, t, rate_hz, values, _ = chunk
            if 0 < rate_hz < _MIN_RATES_HZ[role]:
                self._problem("too_slow", f"{role} {too_slow(role, rate_hz)}, so it counts as lost signal")
                chunk = chunk._replace(values=np.full(len(values), np.nan, np.float32))
            t_s = t - zero
            channel = channels.get(role) or self._join(role, t_s)
            channel.awaited = True
            if channel.write(chunk, zero, due_s, exact, hold_s):
                if t_s < due_s:
                    self._problem("late", f"{role} samples came after their second was scored")
                else:
                    self._problem("duplicate", f"{role} samples came twice; the repeats were dropped")
            if t > channel.newest_stamp:
                channel.newest_stamp = t
            if t_s > state.lead_s:
                state.lead_s = t_s
            if channel.head_s > state.head_s:
                state.head_s = channel.head_s
            if (holding := channel.holding) and role == "spo2":
                withheld = self.notes["index_withheld"] is not None
                self.screen.changed |= holding.sparse != withheld or holding.may_rest != self.feed.may_rest
        if not state.old:
            state.heard_s = state.head_s
        if span is not None:
            state.due_s = max(state.due_s, math.floor(span[1] - state.segments[-1][1] + 1e-6))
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
        ready_s, holed = math.inf, False
        for channel in state.channels.values():
            if channel.awaited:
                deadline_s = expired_s - channel.cadence_s
                if deadline_s > channel.head_s:
                    channel.awaited = False
                elif channel.complete_s < ready_s and deadline_s < ready_s:
                    if channel.cadence_s > SHORT_PACKET_S and channel.complete_s < channel.head_s - 1:
                        holed = True
                        hole_s = channel.head_s - self.settings.grace_s - 2 * LONG_PACKET_S
                        deadline_s = min(max(deadline_s, hole_s), ready_s)
                    ready_s = max(channel.complete_s, deadline_s)
        if ready_s == math.inf:  # A reading that stands needs nothing more to come.
            ready_s = (
                max(expired_s, state.head_s) if any(h.standing for _, h in self._holdings()) else expired_s
            )
        if ready_s >= state.due_s + 1:
            state.due_s = math.floor(ready_s)
            if holed:  # What follows the hole must not wait for another packet.
                for channel in state.channels.values():
                    if isinstance(channel, Sampled) and channel.complete_s < state.due_s < channel.head_s:
                        channel.give_up_before(state.due_s)
                self._close_seconds()

    def _release(self) -> Frame:
        state = self.state
        start, end = state.released_s, state.due_s
        if end > start + 1:
            end = min(end, start + MAX_FRAME_S)
            # A frame ends where a channel joins, so that its operators start there at any chunk size.
            for channel in state.channels.values():
                if start < channel.joined_s < end:
                    end = channel.joined_s
        signals, held = {}, None
        for role, channel in state.channels.items():
            if channel.joined_s <= start:
                signals[role] = channel.release(end)
                if channel.holding and channel.holding.standing:
                    held = (held or {}) | {role: channel.holding.release(start, signals[role])}
        state.released_s = end
        frame = Frame(start, end, signals, signals.pop("rr", None))
        frame.feed, frame.held = self.feed, held
        return frame
