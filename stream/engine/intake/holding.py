"""Readings that come seldom, or only when they change. Times are seconds of the night.

Each stands until the next, so that alerts and displays can go by it. It is scored only if its device
is declared to send on change: otherwise nobody knows what happened in between.
"""

import math

import numpy as np

from stream.core.state import State

#: Readings up to this far apart are one signal.
READING_HOLD_S = 12.0
#: A slower one stands for this many of its usual intervals, within these bounds.
HOLD_INTERVALS, MIN_HOLD_S, MAX_HOLD_S = 2.5, 75.0, 150.0
#: One that has never come twice, at intervals both short and long, is evidently sent on change.
ON_CHANGE_HOLD_S = 300.0
#: A feed that repeats itself at short intervals is neither slow nor on change, so its silence is a gap.
BRISK, MOST_BRISK = 2, 3
#: With this share of its time in long intervals, a feed would give an index of its busy minutes only.
SPARSE_SHARE, SPARSE_INTERVALS, LONGEST_INTERVAL_S = 0.2, 2, 900.0

AS_SENT, SCORED, UNSCORED = range(3)


class Holding(State):
    #: (from, until, value, what becomes of the channel's own signal), in order.
    standing: list[tuple[int, int, float, int]] = []
    declared_s: float | None = None
    brisk: int = 0
    repeated: bool = False
    last_s: float = math.nan
    last_value: float = math.nan
    interval_s: float = 0.0
    usual_s: float = 0.0
    long_intervals: int = 0
    long_s: float = 0.0
    short_s: float = 0.0

    @property
    def active(self) -> bool:
        return self.brisk < BRISK or self.declared_s is not None

    @property
    def may_rest(self) -> bool:
        return self.brisk < BRISK and self.declared_s is None

    @property
    def sparse(self) -> bool:
        mostly_long = self.long_s > SPARSE_SHARE * (self.long_s + self.short_s)
        return (
            self.brisk < BRISK
            and not self.declared_s
            and self.long_intervals >= SPARSE_INTERVALS
            and mostly_long
        )

    @property
    def until_s(self) -> int:
        return self.standing[-1][1] if self.standing else 0

    def add(self, t_s: float, value: float, due_s: int) -> None:
        """A reading whose second is closed stands from the first open one."""
        if t_s < self.last_s:
            return
        self._learn(t_s - self.last_s, value)
        self.last_s, self.last_value = t_s, value
        standing, first_s = self.standing, max(math.floor(t_s + 1e-3), due_s)
        if standing and standing[-1][1] > first_s:
            standing[-1] = (standing[-1][0], first_s, *standing[-1][2:])
        if self.declared_s is not None:
            standing.append((first_s, first_s + math.ceil(self.declared_s), value, SCORED))
        elif self.active:
            hold_s = min(max(HOLD_INTERVALS * self.usual_s, MIN_HOLD_S), MAX_HOLD_S)
            if self.short_s and self.long_s and not self.repeated:
                hold_s = ON_CHANGE_HOLD_S
            standing.append((first_s, first_s + round(hold_s), value, UNSCORED if self.sparse else AS_SENT))

    def _learn(self, interval_s: float, value: float) -> None:
        if math.isnan(interval_s):
            return
        self.interval_s, self.repeated = interval_s, self.repeated or value == self.last_value
        if interval_s <= READING_HOLD_S:
            self.short_s += interval_s
            # With decimals every reading is a change, so they say as much as a repeat.
            if value == self.last_value or value % 1 > 0:
                self.brisk = min(self.brisk + 1, MOST_BRISK)
        elif interval_s <= LONGEST_INTERVAL_S:
            self.brisk = max(self.brisk - 1, 0)
            self.usual_s = max(interval_s, 0.9 * self.usual_s)
            self.long_intervals += 1
            self.long_s += interval_s

    def release(self, start_s: int, signal: np.ndarray) -> np.ndarray:
        """The reading that stands in each second of `signal`, which is changed to what may be scored."""
        held, end_s = signal.copy(), start_s + len(signal)
        for first_s, until_s, value, use in self.standing:
            part = slice(max(first_s - start_s, 0), max(until_s - start_s, 0))
            held[part] = value
            if use != AS_SENT:
                signal[part] = value if use == SCORED else np.nan
        self.standing = [reading for reading in self.standing if reading[1] > end_s]
        return held
