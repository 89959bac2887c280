"""Whether a channel's samples are of the present, judged by how long after their stamps they arrive."""

import math

from stream.core.state import State

#: A delay that changes by less than this is steady, and one that is less than this means a true clock.
STEADY_S = 5.0
#: For so long a delay must be steady to be the usual one, and to replace a shorter usual one.
SETTLED_S, DRIFTED_S = 10.0, 120.0
#: Samples that come this much later than usual are behind, until they have all but caught up.
BEHIND_S, CAUGHT_UP_S = 30.0, 10.0
#: A device whose clock stood still is behind for good. It is believed again after a while: soon if
#: it is only a little behind.
LITTLE_S, LITTLE_WAIT_S, FAR_WAIT_S = 120.0, 20.0, 600.0


class Pace(State):
    #: Arrival less stamp, and since when it has been about that.
    delay_s: float = math.nan
    since: float = 0.0
    arrived: float = -math.inf
    #: NaN unless the feed keeps to real time.
    usual_s: float = math.nan
    behind_since: float | None = None
    #: The engine saw the feed stop. A backlog that only waited for the engine is scored as if it had
    #: not, so that a restart changes no record.
    silenced: bool = False
    old: bool = False

    @property
    def true(self) -> bool:
        """The device's clock agrees with ours."""
        return abs(self.usual_s) <= STEADY_S or abs(self.delay_s) <= STEADY_S

    @property
    def real_time(self) -> bool:
        return self.true or not math.isnan(self.usual_s) or self.arrived - self.since >= SETTLED_S

    def explains(self, arrived: float, end: float) -> bool:
        """Whether as much time has passed on the wall as a jump to this stamp claims."""
        delay_s = arrived - end
        return any(abs(delay_s - known_s) <= CAUGHT_UP_S for known_s in (self.delay_s, self.usual_s, 0.0))

    def note(self, arrived: float, end: float) -> None:
        delay_s = arrived - end
        if not -STEADY_S <= delay_s - self.delay_s <= STEADY_S:
            self._move(delay_s, arrived)
        if self.behind_since is not None:
            late_s = delay_s - self.usual_s
            if arrived - self.since >= (LITTLE_WAIT_S if late_s <= LITTLE_S else FAR_WAIT_S):
                self.usual_s, late_s = delay_s, 0.0
            if late_s > CAUGHT_UP_S:
                self.old = self.old or self.silenced or arrived - self.behind_since >= BEHIND_S
            else:
                self.behind_since, self.old = None, False
        self.arrived, self.silenced = arrived, False

    def _move(self, delay_s: float, arrived: float) -> None:
        steady_s = self.arrived - self.since
        if math.isnan(self.usual_s):
            if steady_s >= SETTLED_S or abs(self.delay_s) <= STEADY_S:
                self.usual_s = self.delay_s
        elif steady_s >= DRIFTED_S and self.behind_since is None:
            self.usual_s = self.delay_s
        self.delay_s, self.since = delay_s, arrived
        if delay_s < self.usual_s - CAUGHT_UP_S:
            self.usual_s = math.nan
        elif delay_s > self.usual_s + BEHIND_S and self.behind_since is None:
            self.behind_since = arrived
