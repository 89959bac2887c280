"""Whether beat intervals can say anything about breathing.

Apneas show in the intervals through the sinus node. A pacemaker hides them, and fibrillation or
frequent ectopy drowns them. This is a check on the models' input, not a diagnosis: badly detected
beats look irregular too, and a pacemaker that follows the sinus node passes.
"""

from typing import Annotated

import msgspec
import numpy as np

from stream.core.fields import fields, position, zeros
from stream.core.frame import EPOCH_S
from stream.core.jit import kernel
from stream.core.settings import Settings
from stream.core.state import State

USABLE, PACED, IRREGULAR = range(3)
REASONS = {
    PACED: "The heart rate hardly varies, as with a pacemaker, so it cannot show apneas.",
    IRREGULAR: "The heartbeats are irregular, often ectopic or badly detected, so they cannot show apneas.",
}

# A verdict looks at the last five minutes, and is kept while it held for most of the last hour.
_RECENT_BLOCKS = 10
_HOUR_BLOCKS = 120
_MIN_BEATS = 60
_MIN_LEVELS = 5
_MIN_BLOCK_BEATS = 12
# An interval zigzags when it is this much longer, or this much shorter, than both of its neighbours.
_ZIGZAG = 1.083
# To be lifted, a verdict must be this clearly untrue.
_PACED_RELEASE = 4.0
_IRREGULAR_RELEASE = 0.75
_BLOCK = fields("beats", "zigzags", "level")
_BEATS, _ZIGZAGS, _LEVEL = (position(_BLOCK, name) for name in ("beats", "zigzags", "level"))
_TRACK = fields("seen", "now", "paced_share", "irregular_share")


class RhythmSettings(Settings, frozen=True):
    #: Paced: in five minutes, the mean rates of most half minutes agree to within this. 0 is off.
    paced_spread_percent: Annotated[float, msgspec.Meta(ge=0, le=5)] = 0.1
    #: Irregular: more than this share of the intervals zigzag. 1 is off.
    irregular_share: Annotated[float, msgspec.Meta(gt=0, le=1)] = 0.33


class Rhythm(State):
    #: The newest blocks that had beats: rows of (beats, zigzags, log of the mean interval).
    recent: Annotated[np.ndarray, _BLOCK] = msgspec.field(
        default_factory=lambda: np.zeros((_RECENT_BLOCKS, 3))
    )
    track: Annotated[np.ndarray, _TRACK] = msgspec.field(default_factory=lambda: zeros(_TRACK))

    def verdicts(self, beats: np.ndarray, first_end: int, blocks: int, settings: RhythmSettings) -> list[int]:
        """One for each 30 s block from the one that ends at `first_end`. `beats` is like `Frame.beats`."""
        verdicts = np.empty(blocks, np.int64)
        spread, share = settings.paced_spread_percent / 100, float(settings.irregular_share)
        _judge(beats, first_end, spread, share, self.recent, self.track, verdicts)
        return verdicts.tolist()


@kernel
def _judge(
    beats: np.ndarray,
    first_end: int,
    paced_spread: float,
    irregular_share: float,
    recent: np.ndarray,
    state: np.ndarray,
    verdicts: np.ndarray,
) -> None:
    track = state.view(_TRACK)[0]
    first = 0
    for block in range(len(verdicts)):
        end = first_end + block * EPOCH_S
        while first < len(beats) and beats[first, 0] < end - EPOCH_S:
            first += 1
        count, zigzags, level = _measure(beats, first, end)
        if count >= _MIN_BLOCK_BEATS:
            row = int(track.seen) % _RECENT_BLOCKS
            recent[row, _BEATS], recent[row, _ZIGZAGS], recent[row, _LEVEL] = count, zigzags, level
            track.seen += 1
            known = min(int(track.seen), _RECENT_BLOCKS)
            now = track.now = _verdict(recent, known, track.now, paced_spread, irregular_share)
            span = min(track.seen, _HOUR_BLOCKS)
            track.paced_share += ((now == PACED) - track.paced_share) / span
            track.irregular_share += ((now == IRREGULAR) - track.irregular_share) / span
        verdicts[block] = track.now
        # Otherwise the few minutes that slip through would add up to an estimate for the night.
        if track.now == USABLE and track.paced_share + track.irregular_share > 0.5:
            verdicts[block] = PACED if track.paced_share > track.irregular_share else IRREGULAR


@kernel
def _measure(beats: np.ndarray, first: int, end: int) -> tuple[int, int, float]:
    count = zigzags = 0
    total = weights = 0.0
    for i in range(first + 1, len(beats) - 1):
        if beats[i + 1, 2] > end:
            break
        before, rr, after = beats[i - 1, 1], beats[i, 1], beats[i + 1, 1]
        if np.isnan(before + rr + after):
            continue
        count += 1
        longest, shortest = max(before, rr, after), min(before, rr, after)
        zigzags += rr > _ZIGZAG * max(before, after) or rr * _ZIGZAG < min(before, after)
        if longest < 1.2 * shortest:
            # Tapered, so that breathing and a recorder's flutter do not move the mean.
            weight = np.sin(np.pi * (end - beats[i, 0]) / EPOCH_S) ** 2
            total += weight * rr
            weights += weight
    return count, zigzags, np.log(total / weights) if weights > 1 else np.inf


@kernel
def _verdict(
    recent: np.ndarray, known: int, before: float, paced_spread: float, irregular_share: float
) -> int:
    beats = zigzags = 0.0
    for row in range(known):
        beats += recent[row, _BEATS]
        zigzags += recent[row, _ZIGZAGS]
    if beats >= _MIN_BEATS and zigzags > beats * irregular_share * (
        _IRREGULAR_RELEASE if before == IRREGULAR else 1.0
    ):
        return IRREGULAR
    spread = paced_spread * (_PACED_RELEASE if before == PACED else 1.0)
    for row in range(known):
        near = 0
        for other in range(known):
            near += abs(recent[other, _LEVEL] - recent[row, _LEVEL]) < spread
        if near >= max(_MIN_LEVELS, 0.7 * known):
            return PACED
    return USABLE
