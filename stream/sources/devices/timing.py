"""Times for readings that carry none. They are counted, because arrivals jitter and come in bursts."""

import math
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from stream.sources.devices.kind import Oximetry, Reading

#: A pause this long between two messages is a gap, whatever the count says.
PAUSE_S = 3.0
#: A count this far ahead of the arrivals is no drift: the sender is playing faster than real time.
RUNAWAY_S = 300.0
#: An oximeter may miss its second by this much before it is taken to have skipped one.
JITTER_S = 0.75
#: A reading stands for this many further seconds if another follows: some oximeters report every 4 s.
HOLD_S = 4
#: A message this much later than expected may be the first of a backlog.
LATE_S = 0.4
#: A backlog's messages come within this time, or else at twice the device's own pace.
BURST_S = 0.5
#: Single readings this far apart are no backlog: some oximeters report four times a second.
APART_S = 0.2
#: No more signal than this is held back, and none for longer.
LONGEST_BACKLOG_S = 30.0

#: The readings of one message, and the Unix time at which it would have come on time.
Timed = tuple[float, list[Reading]]


class Backlog:
    """Dates back the messages that a stalled link delivers in a burst, so that the stall leaves no gap.

    Only what follows a late message tells a stall from a loss, so that message waits for the next.
    """

    def __init__(self) -> None:
        self._held: list[tuple[float, list[Reading], float]] = []
        self._held_s = self._interval_s = 0.0
        self._arrived = self._released = -math.inf

    def add(self, arrived: float, readings: list[Reading], duration_s: float) -> list[Timed]:
        """The messages whose time is now known."""
        timed = []
        apart = duration_s <= 1 and arrived - self._arrived > APART_S
        if self._held and (apart or arrived - self._held[0][0] > max(BURST_S, self._held_s / 2)):
            timed = self.release(arrived)
        usual_s = 0.0 if self._held or math.isinf(self._interval_s) else self._interval_s
        self._interval_s, self._arrived = arrived - self._arrived, arrived
        self._held.append((arrived, readings, duration_s))
        self._held_s += duration_s
        caught_up = arrived - self._released <= max(self._held_s, usual_s) + LATE_S
        return timed + self.release(arrived) if caught_up or self._held_s > LONGEST_BACKLOG_S else timed

    def release(self, now: float) -> list[Timed]:
        timed, sent, self._released = [], self._arrived, self._arrived
        for arrived, readings, duration_s in reversed(self._held):
            timed.append((sent := min(sent, arrived), readings))
            sent -= duration_s
        self._held, self._held_s = [], 0.0
        return timed[::-1] if now - self._arrived <= LONGEST_BACKLOG_S else []


class CountingClock:
    """Lays stretches of signal end to end, and keeps their end near the time at which they arrive.

    When the count falls `gap_s` behind, signal was lost. Smaller errors beyond `slack_s` are
    steered out by up to `steer` seconds a second.
    """

    def __init__(self, gap_s: float, slack_s: float, steer: float) -> None:
        self._gap_s, self._slack_s, self._steer = gap_s, slack_s, steer
        self._end = self._arrived = -math.inf

    def place(self, arrived: float, duration_s: float) -> float:
        """The Unix time at which this stretch begins."""
        elapsed_s, self._arrived = arrived - self._arrived, arrived
        start, behind_s = self._end, arrived - duration_s - self._end
        if behind_s > self._gap_s:
            start = arrived - duration_s
        elif -behind_s < RUNAWAY_S and (error_s := abs(behind_s) - self._slack_s) > 0:
            start += math.copysign(min(error_s, self._steer * min(elapsed_s, duration_s)), behind_s)
        if PAUSE_S < elapsed_s - duration_s < math.inf and behind_s < elapsed_s - duration_s - PAUSE_S:
            start = self._end + elapsed_s - duration_s  # A count that is ahead must not swallow the gap.
        self._end = start + duration_s
        return start


class Run(NamedTuple):
    """One reading a second, from the Unix time `t`."""

    t: float
    readings: list[Oximetry]


class Seconds:
    """Turns an oximeter's readings, at any rate, into one for each second."""

    def __init__(self, frame_hz: int | None) -> None:
        self._frame_hz = frame_hz
        self._clock = CountingClock(JITTER_S, 0.25, 0.05)
        self._zero = math.nan
        self._next = 0
        self._last = Oximetry()
        self._voting_on = 0
        self._votes: list[Oximetry] = []

    def add(self, arrived: float, readings: Sequence[Oximetry]) -> list[Run]:
        runs: list[Run] = []
        if self._frame_hz:
            self._add_frames(arrived, readings, self._frame_hz, runs)
            return runs
        if math.isnan(self._zero):
            self._zero = arrived - len(readings) + 1
        for back, reading in enumerate(readings, 1 - len(readings)):
            at_s = arrived + back - self._zero
            self._settle(self._next if abs(at_s - self._next) <= JITTER_S else round(at_s), reading, runs)
        return runs

    def _add_frames(self, arrived: float, frames: Sequence[Oximetry], hz: int, runs: list[Run]) -> None:
        """These frames have no checksum, so a second's reading is the one that most of them give."""
        start = self._clock.place(arrived, len(frames) / hz)
        if math.isnan(self._zero):
            self._zero = round(start, 3)
        first = round((start - self._zero) * hz)
        for second in range(first // hz, (first + len(frames)) // hz + 1):
            if second > self._voting_on:
                if self._votes and second - self._voting_on <= HOLD_S:
                    self._settle(self._voting_on, Counter(self._votes).most_common(1)[0][0], runs)
                self._voting_on, self._votes = second, []
            self._votes += frames[max(second * hz - first, 0) : (second + 1) * hz - first]

    def _settle(self, second: int, reading: Oximetry, runs: list[Run]) -> None:
        missed = second - self._next
        if missed < 0:
            return
        held = [self._last] * missed if missed <= HOLD_S else []
        if not runs or missed > HOLD_S:
            runs.append(Run(self._zero + second - len(held), []))
        runs[-1].readings.extend([*held, reading])
        self._next, self._last = second + 1, reading
