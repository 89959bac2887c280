"""What a channel has sent, by its own stamps: enough to tell a backlog, a repeat and a new clock apart."""

import math

import msgspec
import numpy as np

from replay.chunk import Chunk
from stream.core.state import State
from stream.engine.intake.channels import READABLE, is_regular, stamps

PROBE_EVERY_S = 10.0
#: When there are this many probes, all but the newest are thinned to half as many.
MAX_PROBES, NEWEST_PROBES = 256, 32
MAX_HOLES = 64
#: A sample that is sent again may be stamped this differently.
SLACK_S = 0.5
#: Readings this far apart are not neighbours that a stamp's jitter has mixed up.
CLEARLY_OTHER = 5.0


class History(State):
    #: Single samples, spread over the night. They know a repeat however it is cut into packets.
    times: np.ndarray = msgspec.field(default_factory=lambda: np.zeros(MAX_PROBES))
    values: np.ndarray = msgspec.field(default_factory=lambda: np.zeros(MAX_PROBES, np.float32))
    probes: int = 0
    next_probe: float = -math.inf
    #: (from, to) of what never came.
    holes: list[tuple[float, float]] = []

    def probe(self, chunk: Chunk, end: float) -> None:
        count = len(chunk.values)
        span_s = end - chunk.t
        every = count if span_s <= PROBE_EVERY_S else round(count * PROBE_EVERY_S / span_s) or 1
        times = None if is_regular(chunk) else stamps(chunk)
        for i in range(every // 2, count, every):
            t = chunk.t + i / chunk.rate_hz if times is None else times.item(i)
            value, used = chunk.values.item(i), self.probes
            if not math.isnan(value) and (not used or t > self.times.item(used - 1)):
                self.times[used], self.values[used], self.probes = t, value, used + 1
                if self.probes == len(self.times):
                    self._thin()
        self.next_probe = end + PROBE_EVERY_S - 0.5

    def _thin(self) -> None:
        times, older = self.times, self.probes - NEWEST_PROBES
        step_s = (times[older] - times[0]) / (self.probes // 2)
        _, spread = np.unique((times[:older] - times[0]) // step_s, return_index=True)
        kept = np.concatenate((spread, np.arange(older, self.probes)))
        self.probes = len(kept)
        self.times[: len(kept)], self.values[: len(kept)] = times[kept], self.values[kept]

    def add_hole(self, since: float, until: float) -> None:
        self.holes.append((since, until))
        if len(self.holes) > MAX_HOLES:
            self.holes.remove(min(self.holes, key=lambda hole: hole[1] - hole[0]))

    def missed(self, t: float) -> bool:
        return any(since <= t < until for since, until in self.holes)

    def disagreement(self, chunk: Chunk, end: float) -> int | None:
        """0 if the chunk repeats what came under its stamps, 2 if it surely does not. None if unknown."""
        regular = is_regular(chunk)
        half_s = 0.5 / chunk.rate_hz if regular else 0.01
        first, stop = self.times[: self.probes].searchsorted(
            (chunk.t - half_s, end - half_s if regular else end + half_s)
        )
        if first == stop:
            return None
        times = chunk.t + np.arange(len(chunk.values)) / chunk.rate_hz if regular else stamps(chunk)
        misses = 0
        for t, value in zip(self.times[first:stop], self.values[first:stop], strict=True):
            low, high = times.searchsorted((t - half_s - SLACK_S, t + half_s + SLACK_S))
            nearest = np.fmin.reduce(abs(chunk.values[low:high] - value), initial=np.inf)
            if nearest > 1e-3 * abs(value):
                misses += 2 if chunk.role in READABLE and CLEARLY_OTHER <= nearest < np.inf else 1
        return min(misses, 2) if 4 * misses > stop - first else 0
