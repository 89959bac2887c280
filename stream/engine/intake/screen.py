"""Decides which live chunks are the present, and where in the night they go.

Each role has a clock of its own. A chunk that does not fit its clock waits in a run, until the run
proves to be a gap or a new clock (`reclocking`), or a chunk that fits shows it to be neither.
"""

import zlib
from collections.abc import Callable, Iterable

from replay.chunk import Chunk
from stream.core.messages import Packet
from stream.engine.intake import reclocking
from stream.engine.intake.channels import READABLE, end_of
from stream.engine.intake.holding import LONGEST_INTERVAL_S, MAX_HOLD_S
from stream.engine.intake.pace import STEADY_S
from stream.engine.intake.state import REMEMBERED_PACKETS, AlignerState, IntakeSettings
from stream.engine.intake.tracks import STUCK_SIGNAL_S, STUCK_WALL_S, Kind, Run, Track, seconds_in

#: A chunk, and what its clock read at the night's second 0.
Placed = tuple[Chunk, float]

STUCK = "the device's time stamps are stuck"
WILD = "the device's time stamps jump with each packet, as milliseconds would; they must be seconds"
OLD = "the device is sending old samples"
#: A chunk far ahead was a stray if none like it has come for this long on the wall.
STRAY_S = 15.0
#: After so many chunks in a row have lost their beginning, their clock is moved.
CLIPPED_CHUNKS = 3


def readable_spo2(values: Iterable[float]) -> tuple[float, ...]:
    low, high = READABLE["spo2"]
    return tuple(value for value in values if low <= value <= high)


class Screen:
    def __init__(
        self, settings: IntakeSettings, state: AlignerState, problem: Callable[[str, str], None]
    ) -> None:
        self._settings = settings
        self._state = state
        self._problem = problem
        self._near_s = max(settings.grace_s, 2.0)
        #: Counts the packets that brought something of the present.
        self.heard = 0
        #: Set when something changes that a frame's `feed` tells of.
        self.changed = False
        #: SpO2 readings of the last packet that are new, but cannot be given a time.
        self.unplaced: tuple[float, ...] = ()
        #: Chunks of another day. Once there are some, this night takes nothing more.
        self.next_night: list[Chunk] = []
        self._taken: list[Placed] = []
        self._advanced = self._old = False

    def take(self, packet: Packet) -> list[Placed]:
        """The chunks to write now, which may include some that have waited."""
        state, arrived = self._state, packet.arrived
        taken = self._taken = []
        self._advanced = self._old = False
        earliest_s, latest_s = state.due_s - 1, state.head_s + self._near_s
        odd, mark = [], 0
        for chunk in packet.chunks:
            role, t, rate_hz, values, _ = chunk
            if not len(values):
                continue
            if not mark:
                mark = zlib.crc32(role.encode(), hash(t) * 2654435761 % 4294967291)
            mark = zlib.crc32(values.tobytes(), mark)
            track = state.tracks.get(role)
            if track is None:
                track = state.tracks[role] = reclocking.join(state, chunk, packet, self._near_s)
                latest_s = max(latest_s, t - track.zero)
                self.changed |= state.spo2_refusal is not None
            if rate_hz and role != "rr":
                end = t + len(values) / rate_hz
            else:
                if role != "rr" and role not in READABLE:
                    chunk = track.spread(chunk)
                t, end = chunk.t, end_of(chunk)
            if track.calm and t > track.stamp and earliest_s <= t - track.zero <= latest_s:
                track.advance(chunk, end, arrived)
                taken.append((chunk, track.zero))
                self._advanced = True
                self._old = self._old or track.pace.old
            else:
                odd.append((chunk, end))
        if odd:
            self._take_odd(odd, packet, repeat=not taken and mark in state.fingerprints)
        state.fingerprints[state.packets % REMEMBERED_PACKETS] = mark
        state.packets += 1
        if self._advanced:
            self.heard += not self._old
            if self._old != state.old or state.refusal:
                state.old, state.refusal, self.changed = self._old, None, True
        return taken

    def finish(self, for_good: bool) -> list[Placed]:
        """Nothing is coming: what waits after a gap is believed. At the night's end the rest is given up."""
        state, self._taken = self._state, []
        for role, track in state.tracks.items():
            run = track.ahead
            gap = run and run.first - track.zero - state.head_s <= self._settings.max_gap_s
            if run and gap and (run.span_s or (for_good and not (run.contested or track.trouble))):
                self._accept_run(track, run)
                track.ahead = None
            if for_good:
                self._give_up(role, track.ahead)
                self._give_up(role, track.behind)
                track.ahead = track.behind = None
        return self._taken

    def _take_odd(self, odd: list[tuple[Chunk, float]], packet: Packet, repeat: bool) -> None:
        state, repeated = self._state, False
        for chunk, end in odd:
            track = state.tracks[chunk.role]
            if track.former and chunk.t >= track.former.first - 0.5:
                track, self.changed = reclocking.go_back(state, chunk.role), True
            track.calm = False
            if self._is_stuck(track, chunk, end, packet.arrived, repeat):
                continue
            if track.guessed_at and reclocking.outruns_oximeter(
                state, chunk, end, packet.arrived or 0.0, self._near_s
            ):
                self._drop(chunk.role, Kind.BACKLOG, [chunk])
                continue
            if self._fits(track, chunk, end, packet):
                if chunk.t > track.stamp or not repeat:
                    self._accept_live(track, chunk, end, packet.arrived)
                    continue
            elif chunk.t <= track.stamp or not repeat:
                self._set_aside(track, chunk, end, packet.arrived, repeat)
            repeated = repeat
        if repeated:
            self._problem("duplicate", "a packet came twice; the repeat was dropped")
        for chunk, _ in odd:
            self._judge(chunk.role)

    def _is_stuck(self, track: Track, chunk: Chunk, end: float, arrived: float | None, repeat: bool) -> bool:
        wall_s = track.count_again(chunk, end, arrived)
        if not track.again or (arrived is not None and abs(arrived - chunk.t) <= STEADY_S):
            return False  # A burst that is stamped on arrival shares its stamp.
        if wall_s >= STUCK_WALL_S:
            stuck = track.again > 1 or not repeat
        else:
            stuck = track.again > 1 and track.again_s >= STUCK_SIGNAL_S
        if stuck:
            self._refuse(track, chunk, STUCK)
        return stuck

    def _refuse(self, track: Track, chunk: Chunk, trouble: str) -> None:
        self._problem("bad_timestamp", f"{chunk.role} is not scored: {trouble}")
        self._note(track, trouble)
        if chunk.role == "spo2":
            self.unplaced = readable_spo2(chunk.values.tolist())

    def _note(self, track: Track, trouble: str | None) -> None:
        if trouble != track.trouble:
            track.trouble, self.changed = trouble, True

    def _fits(self, track: Track, chunk: Chunk, end: float, packet: Packet) -> bool:
        state, settings = self._state, self._settings
        ahead_s, end_s = chunk.t - track.zero - state.head_s, end - track.zero
        # Nothing is known of a slow feed's rhythm, and its newest reading is the best there is.
        lone = chunk.role in READABLE and (not chunk.rate_hz or packet.hold_s is not None)
        slow_s = max(MAX_HOLD_S, packet.hold_s or 0.0) if lone else 0.0
        if ahead_s > max(self._near_s, slow_s):
            explained = packet.arrived is not None and track.pace.explains(packet.arrived, end)
            return explained and ahead_s <= max(settings.max_gap_s, slow_s)
        if chunk.t <= track.stamp:
            return end_s > state.due_s - (not chunk.rate_hz)
        holding = state.channels[chunk.role].holding if chunk.role in state.channels else None
        reach_s = slow_s if holding and holding.active else 1.0
        return end_s >= min(state.due_s, state.lead_s - settings.grace_s) - reach_s

    def _accept_live(self, track: Track, chunk: Chunk, end: float, arrived: float | None) -> None:
        if chunk.t <= track.stamp and end <= track.end:  # It may fill a hole that is still open.
            self._taken.append((chunk, track.zero))
            return
        self._mind_clipping(track, chunk, end)
        self._give_up(chunk.role, track.behind)
        track.behind = None
        run = track.ahead
        waited_s = arrived - run.arrived if run and arrived is not None and run.arrived is not None else 0.0
        if run and (waited_s > STRAY_S or chunk.t > run.end + self._settings.jump_s):
            self._give_up(chunk.role, run)
            run = track.ahead = None
        if run and run.first <= chunk.t:
            self._accept_run(track, run)
            run = track.ahead = None
        self._accept(track, chunk, end, arrived)
        if run and run.first <= end + 1:
            self._accept_run(track, run)
            track.ahead = None
        elif run:
            # Newer samples are waiting to be believed, so these may well be a backlog.
            run.contested = True
            self._old = self._old or run.first - end <= self._settings.max_gap_s
        track.calm = not (track.ahead or track.former or track.clipped or track.guessed_at)

    def _accept(self, track: Track, chunk: Chunk, end: float, arrived: float | None) -> None:
        track.advance(chunk, end, arrived)
        track.again, track.again_s = 0, 0.0
        self._note(track, None)
        self._taken.append((chunk, track.zero))
        self._advanced = True
        self._old = self._old or track.pace.old or track.former is not None

    def _accept_run(self, track: Track, run: Run) -> None:
        chunks = run.empty()
        for chunk in chunks:
            self._accept(track, chunk, end_of(chunk), run.arrived if chunk is chunks[-1] else None)

    def _mind_clipping(self, track: Track, chunk: Chunk, end: float) -> None:
        due_s = self._state.due_s
        lost_s = due_s - (max(chunk.t, track.end) - track.zero)
        if lost_s <= 1 or end - track.zero <= due_s:
            track.clipped = 0
        elif due_s > track.clipped_at_s:
            track.clipped, track.clipped_at_s = track.clipped + 1, due_s
            if track.clipped < CLIPPED_CHUNKS:
                self._leave_out(chunk.role, lost_s)
            else:
                track.clipped = 0
                reclocking.move(self._state, chunk.role, -lost_s)

    def _set_aside(self, track: Track, chunk: Chunk, end: float, arrived: float | None, repeat: bool) -> None:
        state, t, jump_s = self._state, chunk.t, self._settings.jump_s
        kind = reclocking.kind_of(track, t, state, self._settings)
        run = track.ahead if kind == Kind.AHEAD else track.behind
        reach_s = LONGEST_INTERVAL_S if chunk.role in READABLE and not chunk.rate_hz else jump_s
        if run is None or not run.last - jump_s <= t <= run.end + reach_s:
            if (
                run
                and run.kind == kind
                and kind in (Kind.AHEAD, Kind.RESET)
                and not (run.span_s or run.contested)
            ):
                self._refuse(track, chunk, WILD)
            else:
                self._give_up(chunk.role, run)
            run = Run(kind, t, t, end, arrived, arrived, state.head_s)
            setattr(track, "ahead" if kind == Kind.AHEAD else "behind", run)
        elif kind != run.kind:
            self._give_up(chunk.role, run)
        run.kind, run.last, run.end, run.arrived = kind, t, max(run.end, end), arrived
        if (
            kind != Kind.AHEAD
            and run.end - run.first >= self._near_s
            and (run.span_s or track.trouble != WILD)
        ):
            self._note(track, OLD)
        misses = 0 if repeat else track.history.disagreement(chunk, end) if kind == Kind.REPEAT else None
        if misses != 0:
            run.misses += misses or 0
            self._drop(chunk.role, kind, run.hold(chunk))
            if kind in (Kind.LAGGING, Kind.BACKLOG):
                self._problem("late", f"{chunk.role} samples came after their second was scored")
        else:
            run.matched, run.misses = True, 0
            self._drop(chunk.role, kind, run.empty() + ([] if repeat else [chunk]))

    def _give_up(self, role: str, run: Run | None) -> None:
        if run:
            self._drop(role, run.kind, run.empty())

    def _drop(self, role: str, kind: Kind, chunks: list[Chunk]) -> None:
        if not chunks:
            return
        if kind == Kind.REPEAT:
            self._problem("duplicate", f"{role} samples came twice; the repeats were dropped")
            return
        if kind not in (Kind.LAGGING, Kind.BACKLOG):
            self._problem("bad_timestamp", "samples stamped far from the bed's clock were dropped")
        self._leave_out(role, seconds_in(chunks))

    def _leave_out(self, role: str, seconds: float) -> None:
        left_out_s = self._state.left_out_s
        left_out_s[role] = left_out_s.get(role, 0.0) + seconds
        self.changed = True

    def _judge(self, role: str) -> None:
        state = self._state
        for run in state.tracks[role].ahead, state.tracks[role].behind:
            track = state.tracks[role]
            if run and run.chunks and reclocking.is_proven(track, run, state, self._settings):
                runs = reclocking.detach(state, self._settings, role, run)
                if reclocking.is_next_night(state, self._settings, role, runs):
                    self.next_night = [chunk for each in runs.values() for chunk in each.chunks]
                    return
                if reclocking.adopt(state, self._settings, role, runs):
                    self._problem(
                        "clock_reset", f"the clock of {role} jumped; the night goes on by the new one"
                    )
                self.changed, self._old = True, False
                for its_role, its_run in runs.items():
                    self._accept_run(state.tracks[its_role], its_run)
                return
