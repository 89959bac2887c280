"""One channel's own clock, and the chunks that wait because their stamps do not fit it. Times are stamps."""

import math
from enum import IntEnum

import msgspec
import numpy as np

from replay.chunk import Chunk
from stream.core.state import State
from stream.engine.intake.channels import READABLE, end_of
from stream.engine.intake.clock import MAX_JITTER_S
from stream.engine.intake.history import History
from stream.engine.intake.holding import MAX_HOLD_S
from stream.engine.intake.pace import STEADY_S, Pace

MAX_WAITING_CHUNKS = 2000
MAX_WAITING_SAMPLES = 1_000_000
#: Beats and unevenly stamped samples this far apart have a hole between them.
MAX_BEAT_S = 5.0
#: Stamps are stuck when one of them has lasted this long on the wall, or for this much signal.
STUCK_WALL_S, STUCK_SIGNAL_S = 3.0, 10.0
#: Samples that share a stamp are taken to span this long, until their rate has shown.
FIRST_BUNCH_S, MAX_BUNCH_S = 0.5, 2.0


class Kind(IntEnum):
    """Where a stamp that does not fit lies."""

    AHEAD = 0
    #: New for its channel, but other channels have carried the bed past it.
    LAGGING = 1
    #: In a hole of what the channel has sent.
    BACKLOG = 2
    #: In what the channel has sent.
    REPEAT = 3
    #: Shortly before the channel's first sample, or long before.
    EARLIER = 4
    RESET = 5


class Run(State):
    """Chunks whose stamps agree with each other and not with their channel."""

    kind: Kind
    first: float
    last: float
    end: float
    #: When its first and last chunks arrived, and where the bed's head was at the first.
    began: float | None
    arrived: float | None
    head_s: float
    chunks: list[Chunk] = []
    samples: int = 0
    #: The channel's old clock has gone on meanwhile.
    contested: bool = False
    #: Against what was sent before: whether it has matched, and the disagreement since.
    matched: bool = False
    misses: int = 0

    @property
    def span_s(self) -> float:
        return self.last - self.first

    @property
    def wall_s(self) -> float:
        return 0.0 if self.arrived is None or self.began is None else self.arrived - self.began

    def hold(self, chunk: Chunk) -> list[Chunk]:
        """Returns the oldest chunks, if they had to make room."""
        self.chunks.append(chunk)
        self.samples += len(chunk.values)
        dropped = []
        while len(self.chunks) > MAX_WAITING_CHUNKS or self.samples > MAX_WAITING_SAMPLES:
            dropped.append(self.chunks.pop(0))
            self.samples -= len(dropped[-1].values)
        return dropped

    def empty(self) -> list[Chunk]:
        chunks, self.chunks, self.samples = self.chunks, [], 0
        return chunks


class Track(State):
    #: What this clock read at the night's second 0.
    zero: float
    first: float
    #: Where the newest accepted chunk begins, and where the furthest one ends.
    stamp: float = -math.inf
    end: float = -math.inf
    history: History = msgspec.field(default_factory=History)
    pace: Pace = msgspec.field(default_factory=Pace)
    #: False while any of the fields below needs looking at.
    calm: bool = True
    ahead: Run | None = None
    behind: Run | None = None
    #: Why its samples are not being used, in words.
    trouble: str | None = None
    #: The latest stamp of any chunk, how often it has come again, with how much signal, and since when.
    latest: float = math.nan
    again: int = 0
    again_s: float = 0.0
    again_since: float | None = None
    #: Chunks in a row that began in seconds which were closed, and how far they were closed.
    clipped: int = 0
    clipped_at_s: int = 0
    #: The clock to go back to, while this one may be no more than a backlog from before its first sample.
    former: "Track | None" = None
    had_backlog: bool = False
    #: When, on the wall, this clock was last set by guessing that its samples are of the present.
    guessed_at: float | None = None
    #: For samples that share their stamps: the latest of those, and the seconds from one sample to the next.
    bunch_at: float = -math.inf
    bunch_step_s: float = 0.0

    def advance(self, chunk: Chunk, end: float, arrived: float | None) -> None:
        t, pace = chunk.t, self.pace
        if t > self.end + MAX_JITTER_S and self.end > -math.inf:
            usual_s = 0.0 if chunk.rate_hz else MAX_HOLD_S if chunk.role in READABLE else MAX_BEAT_S
            if t > self.end + usual_s:
                self.history.add_hole(self.end, t)
        if t > self.stamp:
            self.stamp = self.latest = t
        if end > self.end:
            self.end = end
        if end > self.history.next_probe:
            self.history.probe(chunk, end)
        if arrived is None:
            return
        if pace.behind_since is None and -STEADY_S <= arrived - end - pace.delay_s <= STEADY_S:
            pace.arrived, pace.silenced = arrived, False  # All that `note` would do, at half the cost.
        else:
            pace.note(arrived, end)

    def count_again(self, chunk: Chunk, end: float, arrived: float | None) -> float:
        """Returns for how long on the wall the stamp has stood still."""
        if chunk.t != self.latest:
            self.latest, self.again, self.again_s, self.again_since = chunk.t, 0, 0.0, arrived
            return 0.0
        if not self.again and chunk.t == self.stamp and self.pace.arrived > -math.inf:
            self.again_since = self.pace.arrived
        self.again += 1
        self.again_s += end - chunk.t or 1.0
        return 0.0 if arrived is None or self.again_since is None else arrived - self.again_since

    def spread(self, chunk: Chunk) -> Chunk:
        """A waveform that is stamped by the packet, with a time of its own for each sample."""
        times, count = chunk.times, len(chunk.values)
        if times is None or 2 * np.count_nonzero(np.diff(times)) >= count - 1:
            return chunk
        at, step_s = float(times[-1]), self.bunch_step_s
        since_s, self.bunch_at = at - self.bunch_at, at
        if 0 <= since_s <= MAX_BUNCH_S + at - times[0]:
            step_s = self.bunch_step_s = (
                step_s + 0.02 * (since_s / count - step_s) if step_s else since_s / count
            )
        span_s = count * step_s or max(at - times[0], FIRST_BUNCH_S)
        miss_s = at - self.end - span_s
        # Counted on from the last sample, as the stamps jitter by more than a heartbeat may.
        begin, span_s = (
            (self.end, span_s + 0.02 * miss_s) if abs(miss_s) <= MAX_BUNCH_S else (at - span_s, span_s)
        )
        times = begin + np.arange(1, count + 1) * (span_s / count)
        return chunk._replace(t=float(times[0]), times=times)


def seconds_in(chunks: list[Chunk]) -> float:
    """Of signal, with a lone reading standing until the next."""
    ends = [end_of(chunk) for chunk in chunks]
    own_s = sum(end - chunk.t or 1.0 for chunk, end in zip(chunks, ends, strict=True))
    return max(own_s, ends[-1] - chunks[0].t) if chunks else 0.0
