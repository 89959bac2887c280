"""Giving a channel its clock, and changing it once a run of chunks has proved it wrong."""

import math

from replay.chunk import Chunk
from stream.core.messages import Packet
from stream.engine.intake.channels import Sampled, end_of
from stream.engine.intake.pace import SETTLED_S
from stream.engine.intake.state import AlignerState, IntakeSettings
from stream.engine.intake.tracks import Kind, Run, Track

# Operators see this much lost signal between two segments, so that no event spans them.
SEGMENT_BREAK_S = 10
REMEMBERED_SEGMENTS = 32
#: A run keeps pace with another clock if that has gone on by this share of its span. A backlog is faster.
IN_STEP = 0.75
#: A jump forward by this much, after so long a night, is a day that has passed. More is a wrong date.
DAY_S, WEEK_S, SHORTEST_NIGHT_S = 8 * 3600, 7 * 86400, 600


def join(state: AlignerState, chunk: Chunk, packet: Packet, near_s: float) -> Track:
    """A new role shares a clock under which it is about now. Failing that, its own clock reads now."""
    t, end, arrived, zero = chunk.t, end_of(chunk), packet.arrived, state.segments[-1][1]
    tracks = state.tracks.values()
    # A channel may begin part-way through a long packet.
    mates = [c for c in packet.chunks if len(c.values) and c.t - zero <= state.head_s + near_s]
    now_s = max([state.head_s, *(end_of(mate) - zero for mate in mates)])
    latest_s = now_s + state.head_s - state.lead_s + near_s
    for known in (zero, *(track.zero for track in tracks)):
        if t - known <= latest_s and end - known >= state.lead_s - near_s:
            return Track(known, t)
    if arrived is not None:
        for track in tracks:
            if track.pace.real_time:
                its_now_s = arrived - track.pace.delay_s - track.zero
                if abs(end - track.zero - its_now_s) <= near_s:
                    return Track(track.zero, t)
                now_s = max(now_s, min(its_now_s, now_s + arrived - track.pace.arrived))
    guessed_at = arrived if "spo2" in state.tracks else None
    return Track(t - round(now_s - (end - t)), t, calm=guessed_at is None, guessed_at=guessed_at)


def outruns_oximeter(state: AlignerState, chunk: Chunk, end: float, arrived: float, near_s: float) -> bool:
    """Whether a device that has just joined is sending its backlog, which would leave the oximeter behind.

    If so its clock is held back by this chunk, until it reaches the oximeter's or keeps to its pace.
    """
    track, oximeter = state.tracks[chunk.role], state.tracks["spo2"]
    if track.guessed_at is None or arrived - track.guessed_at >= SETTLED_S:
        track.guessed_at = None
        return False
    slack_s = near_s / 2
    now_s = oximeter.end - oximeter.zero + arrived - oximeter.pace.arrived
    if not (track.stamp < chunk.t <= track.end + near_s and end - track.zero > now_s + slack_s):
        return False
    move(state, chunk.role, end - track.end)
    track.stamp, track.end, track.guessed_at = chunk.t, end, arrived
    if 0 < oximeter.zero - track.zero <= near_s:
        move(state, chunk.role, oximeter.zero - track.zero)
    return True


def kind_of(track: Track, t: float, state: AlignerState, settings: IntakeSettings) -> Kind:
    if t > track.stamp:
        return Kind.AHEAD if t - track.zero > state.head_s else Kind.LAGGING
    if t >= track.first - 0.5:
        return Kind.BACKLOG if track.history.missed(t) else Kind.REPEAT
    return Kind.EARLIER if t >= track.first - settings.max_gap_s else Kind.RESET


def is_proven(track: Track, run: Run, state: AlignerState, settings: IntakeSettings) -> bool:
    """Whether the run is the present."""
    if run.kind == Kind.AHEAD and run.span_s and run.first - track.zero - state.head_s <= settings.jump_s:
        return True
    if run.span_s < max(settings.grace_s, 2.0):
        return False
    real_time = _in_real_time(run)
    unheard_s = (run.arrived or 0.0) - track.pace.arrived
    if real_time and run.kind != Kind.AHEAD and unheard_s <= 1.5 * min(track.end - track.stamp, 60.0):
        return False  # The next packet on the old clock is not overdue yet.
    match run.kind:
        case Kind.AHEAD:
            return True
        case Kind.LAGGING:
            return real_time or state.head_s - run.head_s >= IN_STEP * run.span_s
        case Kind.BACKLOG:
            return real_time
        case Kind.REPEAT:
            return run.misses >= 2 or (real_time and (run.misses > 0 or not run.matched))
    # What a true clock stamps as past, and sends in a rush, is past.
    return real_time or not (track.pace.true or (track.had_backlog and run.kind == Kind.EARLIER))


def _in_real_time(run: Run) -> bool:
    return run.wall_s >= IN_STEP * run.span_s


def detach(state: AlignerState, settings: IntakeSettings, role: str, run: Run) -> dict[str, Run]:
    """By role: a proven run and those of the same device, taken from their tracks."""
    side, last_s = "ahead" if run.kind == Kind.AHEAD else "behind", run.last - state.tracks[role].zero
    runs = {}
    for name, track in state.tracks.items():
        own = getattr(track, side)
        if own and own.first - settings.jump_s <= track.zero + last_s <= own.end + settings.jump_s:
            runs[name] = own
            setattr(track, side, None)
    return runs


def _others_go_on(state: AlignerState, run: Run, runs: dict[str, Run]) -> bool:
    """While another device goes on, no time is missing."""
    others = (track for name, track in state.tracks.items() if name not in runs)
    return not run.contested and any(track.end - track.zero > run.head_s for track in others)


def _is_clock_step(track: Track, run: Run) -> bool:
    """A feed that keeps to real time on both sides of a jump, with no pause to match, has lost nothing."""
    pace = track.pace
    steady = pace.real_time and pace.behind_since is None and _in_real_time(run) and not run.contested
    return steady and run.began is not None and run.began - pace.arrived < (run.first - track.end) / 2


def is_next_night(state: AlignerState, settings: IntakeSettings, role: str, runs: dict[str, Run]) -> bool:
    """As when a gateway uploads several nights. On a feed in real time, we would have seen the day pass."""
    track, run = state.tracks[role], runs[role]
    a_day_on = max(DAY_S, settings.max_gap_s) < run.first - track.end < WEEK_S and run.kind == Kind.AHEAD
    uploaded = not (track.pace.real_time and _in_real_time(run))
    return a_day_on and uploaded and state.head_s >= SHORTEST_NIGHT_S and not _others_go_on(state, run, runs)


def adopt(state: AlignerState, settings: IntakeSettings, role: str, runs: dict[str, Run]) -> bool:
    """Set the clocks for the runs of one device. False if they are only after a gap."""
    track, run = state.tracks[role], runs[role]
    ahead, doubtful = run.kind == Kind.AHEAD, not _in_real_time(run)
    others_run = _others_go_on(state, run, runs)
    first_s = min(own.chunks[0].t - state.tracks[name].zero for name, own in runs.items() if own.chunks)
    gap_s = 0 if others_run else settings.jump_s if _is_clock_step(track, run) else settings.max_gap_s
    if ahead and first_s - state.head_s <= gap_s:
        return False
    if others_run:
        shift_s = float(round(run.end - track.zero - state.head_s))
    else:
        state.due_s = max(state.due_s, math.ceil(state.head_s)) + SEGMENT_BREAK_S
        state.lead_s = state.head_s = state.due_s
        shift_s = first_s - state.due_s
        _begin_segment(state, state.due_s, track.zero + shift_s)
    for name, own in runs.items():
        if run.kind not in (Kind.AHEAD, Kind.LAGGING):
            state.tracks[name] = _successor(state.tracks[name], own, doubtful, settings)
        elif ahead:
            state.tracks[name].pace.usual_s = math.nan
        move(state, name, shift_s)
    return True


def _successor(track: Track, run: Run, doubtful: bool, settings: IntakeSettings) -> Track:
    new = Track(track.zero, run.first, calm=False)
    if run.kind == Kind.BACKLOG:  # It is as likely a slow upload as a clock, so it stays old for a while.
        new.pace = track.pace
        new.pace.silenced = True
    elif run.kind == Kind.EARLIER and doubtful and track.end - track.first >= settings.grace_s:
        new.former = track.former or track
    return new


def go_back(state: AlignerState, role: str) -> Track:
    """What looked like an earlier clock has reached the former one, which takes over from here."""
    track = state.tracks[role].former
    assert track is not None
    state.tracks[role], track.had_backlog, now_s = track, True, math.ceil(state.head_s)
    move(state, role, track.end - now_s - track.zero)
    if state.segments[-1][0] < now_s:
        _begin_segment(state, now_s, track.zero)
    return track


def move(state: AlignerState, role: str, shift_s: float) -> None:
    """Place the role's samples so much earlier in the night from now on."""
    state.tracks[role].zero += shift_s
    if channel := state.channels.get(role):
        channel.newest_stamp = -math.inf
        if isinstance(channel, Sampled):
            channel.clock.rate_hz = 0.0
        if channel.holding:
            channel.holding.last_s = math.nan


def _begin_segment(state: AlignerState, first_s: int, zero: float) -> None:
    state.segments = [*state.segments[-REMEMBERED_SEGMENTS:], (first_s, zero)]
