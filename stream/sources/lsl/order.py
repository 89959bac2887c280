"""Handing over a bed's LSL streams in time order.

Each stream has a connection of its own, so in a backlog or a fast playback one can be hours ahead of
another. The engine would close those seconds without the slower stream.
"""

import math
from collections import deque
from collections.abc import Iterator, Sequence

import numpy as np

from replay.chunk import Chunk
from stream.sources.lsl.streams import Stream

# A stream may lead by this much: half of the engine's default grace.
LEAD_S = 5.0
PACKET_S = 20.0
# Wall time to wait for a stream that is behind and not catching up. A playback is worth a longer wait.
PATIENCE_S, PLAYBACK_PATIENCE_S = 3.0, 15.0
# Stamps of a regular stream may stray this far, or half a sample, before it means a gap.
JITTER_S = 0.25
CLOCK_RESET_S = 1.0
# Samples stamped on arrival have a gap only where they come this late, and a new clock where this early.
LATE_BURST_S, EARLY_BURST_S = 2.0, 10.0
# How much faster or slower than its nominal rate such a stream is followed.
MAX_DRIFT = 0.005


class _Bursts:
    """Times for a regular stream whose samples are stamped on arrival, many at one instant.

    The samples are counted, so that none lands on another. The stamps only steer the count and show gaps.
    """

    def __init__(self, period_s: float, next_sample: float) -> None:
        self._period_s = period_s
        self._next = next_sample

    def place(self, stamps: np.ndarray) -> np.ndarray:
        since_first_s = np.arange(len(stamps)) * self._period_s
        duration_s = len(stamps) * self._period_s
        latest = float(np.min(stamps - since_first_s))  # no sample is stamped before it is taken
        late_s = latest - self._next
        if -EARLY_BURST_S - duration_s < late_s < max(LATE_BURST_S, 2.5 * self._period_s):
            first = self._next + min(max(late_s / EARLY_BURST_S, -MAX_DRIFT), MAX_DRIFT) * duration_s
        else:
            first = latest
        self._next = first + duration_s
        return first + since_first_s


class Track:
    """One stream's samples that are not yet handed over, in Unix time."""

    def __init__(self, stream: Stream) -> None:
        self.stream = stream
        self.held_samples = 0
        #: No more will come.
        self.ended = False
        self.newest = -math.inf
        self._runs: deque[tuple[np.ndarray, np.ndarray]] = deque()
        self._bursts: _Bursts | None = None
        self._lag_s = math.inf
        self._waited_since: float | None = None

    def add(self, times: np.ndarray, rows: np.ndarray, now: float) -> None:
        """Take samples, with one column for each of the stream's roles. `now` is monotonic wall time."""
        steps_s = np.diff(times)
        breaks = steps_s < -CLOCK_RESET_S
        if self.stream.rate_hz and set(self.stream.columns) != {"rr"}:
            period_s = 1 / self.stream.rate_hz
            breaks |= steps_s > period_s + max(period_s / 2, JITTER_S)
            if bursts := self._bursts_in(times, period_s):
                times = np.concatenate(list(map(bursts.place, np.split(times, np.flatnonzero(breaks) + 1))))
        edges = np.flatnonzero(breaks) + 1
        for run_times, run_rows in zip(np.split(times, edges), np.split(rows, edges), strict=True):
            self._runs.append((np.maximum.accumulate(run_times), run_rows))
        self.held_samples += len(times)
        self.newest = float(times[-1])
        lag_s = now - self.newest
        catching_up = lag_s < self._lag_s - 1.0
        if catching_up:
            self._waited_since = None
        if catching_up or lag_s > self._lag_s:
            self._lag_s = lag_s

    def _bursts_in(self, stamps: np.ndarray, period_s: float) -> _Bursts | None:
        if self._bursts is None and not self.stream.playback:
            steps_s = np.diff(stamps, prepend=self.newest)
            if np.any((steps_s < period_s / 4) & (steps_s > -CLOCK_RESET_S)):
                self._bursts = _Bursts(period_s, self.newest + period_s)
        return self._bursts

    @property
    def oldest(self) -> float:
        return float(self._runs[0][0][0]) if self._runs else math.inf

    def holds_back(self, leader: float, now: float) -> bool:
        if self.ended or self.newest >= leader - LEAD_S:
            self._waited_since = None
            return False
        if self._waited_since is None:
            self._waited_since = now
        return now - self._waited_since < (PLAYBACK_PATIENCE_S if self.stream.playback else PATIENCE_S)

    def take(self, until: float) -> list[Chunk]:
        """The samples stamped up to `until`, as far as the first clock reset."""
        chunks, reached = [], -math.inf
        while reached - CLOCK_RESET_S <= self.oldest <= until:
            times, rows = self._runs.popleft()
            count = int(times.searchsorted(until, "right"))
            if count < len(times):
                self._runs.appendleft((times[count:], rows[count:]))
            self.held_samples -= count
            reached = times[count - 1]
            for column, role in enumerate(self.stream.columns):
                rate_hz = 0.0 if role == "rr" else self.stream.rate_hz
                values = rows[:count, column].copy()
                chunks.append(
                    Chunk(role, float(times[0]), rate_hz, values, None if rate_hz else times[:count])
                )
        return chunks


def release(tracks: Sequence[Track], now: float) -> Iterator[list[Chunk]]:
    """The packets of one bed that can go now."""
    leader = max(track.newest for track in tracks)
    limit = min([track.newest for track in tracks if track.holds_back(leader, now)], default=leader)
    while (oldest := min(track.oldest for track in tracks)) < math.inf:
        if limit == leader:
            until = oldest + PACKET_S
        elif oldest <= limit:
            until = min(oldest + PACKET_S, limit)
        else:
            return
        yield [chunk for track in tracks for chunk in track.take(until)]
