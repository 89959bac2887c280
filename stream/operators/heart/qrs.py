"""A causal QRS detector for one lead, at any gain and either polarity.

Each second, the peaks of the signal's envelope in the QRS band become candidates. The most likely
sequence of them is chosen, by size against the recent beats and the recent noise, and by rhythm; its
beats are final once they are 1.5 s old.

It follows Pan and Tompkins (1985) in its band-pass, refractory period and T-wave rule, and departs
from them here:

- The filter is a symmetric quadrature pair, whose envelope has one smooth peak with a known delay. That
  gives beat times between samples, at the middle of the complex.
- Levels are medians over a few seconds, not running means, so an artefact cannot deafen it.
- One search over a bounded list replaces the two thresholds and the search-back. In a clean signal size
  decides, so ectopic beats are kept; in noise, rhythm does.
"""

import math
from typing import Annotated, Any

import numpy as np
from numpy.typing import ArrayLike

from replay.errors import InputError
from stream.core import ring
from stream.core.fields import borrowed, fields, median, part, zeros
from stream.core.jit import kernel
from stream.core.state import State
from stream.operators.heart import qrs_envelope
from stream.operators.heart.qrs_envelope import CLIPPED_SAMPLES, DELAY, KEPT, PEAK_REACH, RATE_HZ, TRACES

REFRACTORY_S = 0.2
#: Within this time of a beat, a much smaller peak is its T wave or its P wave.
T_WAVE_S, T_WAVE_SHARE = 0.36, 0.6
#: A longer interval is a break in the beats.
MAX_RR_S = 5.0
SETTLE_S = 1.5
#: Peaks below these shares of a typical beat are no candidates, and are more likely noise than a beat.
CANDIDATE_SHARE, BEAT_SHARE = 0.06, 0.18
#: Noise peaks at about this many times the envelope's floor; a usable ECG at more than MIN_CONTRAST times.
NOISE_PEAK, MIN_CONTRAST = 3.1, 5.0
#: Costs, in the units of a log likelihood. That of an odd interval is capped: it may be a true one.
RHYTHM_COST, MAX_RHYTHM_COST, T_WAVE_COST = 3.0, 2.0, 4.0
#: Rhythm counts half when intervals stray from their median by this share, as in atrial fibrillation.
UNEVEN, MAX_STRAY = 0.2, 0.5
#: The usual size and interval are known after this many beats.
MIN_BEATS = 3
#: A typical beat is taken to be at least this share of the recent peaks.
MIN_LEVEL_SHARE = 0.4
#: As shares of a typical beat: the highest threshold, the least noise, and the size that has full merit.
MAX_THRESHOLD_SHARE, MIN_NOISE_SHARE, MAX_MERIT_SHARE = 0.8, 0.02, 1.2
#: Size keeps some weight however noisy the signal, and breaks a tie.
MIN_CLARITY, TIE_BREAK = 2.0, 0.01
#: A second with more lost samples than this could hide a beat.
MAX_LOST_SAMPLES = 20
MAX_CANDIDATES = 32
_RECENT = 7
_UNSEEN_S = (DELAY + PEAK_REACH) / RATE_HZ

_TRACK = fields(
    *("last", "seconds", "flat_s", "peak", "usable", "candidates", "beats"),
    *("level", "noise", "rr_s", "unevenness", "beat_s", "beat_size"),
    peaks=_RECENT,
    floors=_RECENT,
    sizes=_RECENT,
    intervals=_RECENT,
)
_CANDIDATE = fields("time_s", "size", "score", "before", "chosen")
_NO_SAMPLES = np.empty(0, np.float32)


class QrsState(State):
    """The detector as the engine uses it: fed whole seconds of float32 at 100 Hz.

    Beats are rows of (time_s, rr_s or NaN after a break, decided_at).
    """

    track: Annotated[np.ndarray, _TRACK]
    candidates: Annotated[np.ndarray, _CANDIDATE]
    traces: Annotated[np.ndarray, TRACES]

    @classmethod
    def new(cls) -> "QrsState":
        track = zeros(_TRACK)
        track.view(_TRACK)["last"] = np.nan
        track.view(_TRACK)["beat_s"] = -np.inf
        return cls(track, zeros(_CANDIDATE, MAX_CANDIDATES), qrs_envelope.new_traces())

    def advance(self, ecg: np.ndarray, start: int, final: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """The beats that these seconds settle, and whether each second was usable."""
        seconds = len(ecg) // RATE_HZ
        beats, valid = np.empty((round((seconds + 4) / REFRACTORY_S), 3)), np.empty(seconds, np.bool_)
        count = _detect(ecg, start, final, self.track, self.candidates, self.traces, beats, valid)
        return beats[:count], valid

    def finish(self, end: int) -> np.ndarray:
        """The beats of the last seconds, which nothing more will settle."""
        return self.advance(_NO_SAMPLES, end, final=True)[0]


class QrsDetector:
    """The detector by itself, for chunks of any length at 100 Hz or more. NaN is a lost sample."""

    _BLOCK_S = 60

    def __init__(self, rate_hz: float) -> None:
        if not RATE_HZ <= rate_hz < math.inf:
            raise InputError(
                f"Cannot find beats in an ECG at {rate_hz} Hz. Sample it at {RATE_HZ} Hz or more."
            )
        self.rate_hz = float(rate_hz)
        self._state = QrsState.new()
        self._ring = ring.allocate((self._BLOCK_S + 2) * RATE_HZ)
        self._samples = self._seconds = 0

    def process(self, ecg: ArrayLike) -> np.ndarray:
        """The times of the beats that this chunk settles, in seconds from the first sample."""
        samples = np.asarray(ecg, np.float32)
        if samples.ndim != 1:
            raise InputError(
                f"Cannot find beats in an array of shape {samples.shape}. Pass one lead, in 1-D."
            )
        samples, found = np.ascontiguousarray(samples), [np.empty(0)]
        if self.rate_hz == RATE_HZ and self._samples == self._seconds * RATE_HZ:
            whole = len(samples) // RATE_HZ * RATE_HZ
            self._samples += whole
            found.append(self._advance(samples[:whole]))
            samples = samples[whole:]
        block, step = int(self._BLOCK_S * self.rate_hz), RATE_HZ / self.rate_hz
        for first in range(0, len(samples), block):
            values, done = samples[first : first + block], self._seconds * RATE_HZ
            _, complete = ring.deposit(self._ring, values, 0.0, self._samples, step, done, done, -1e30, 1e30)
            self._samples += len(values)
            found.append(self._drain(complete // RATE_HZ - self._seconds))
        return np.concatenate(found)

    def finish(self) -> np.ndarray:
        """The last beats, once the signal has ended."""
        started = self._samples > self._seconds * self.rate_hz
        return np.append(self._drain(int(started)), self._times(self._state.finish(self._seconds)))

    def _drain(self, seconds: int) -> np.ndarray:
        grid = np.empty(seconds * RATE_HZ, np.float32)
        ring.drain(self._ring, self._seconds * RATE_HZ, grid)
        return self._advance(grid)

    def _advance(self, grid: np.ndarray) -> np.ndarray:
        beats, valid = self._state.advance(grid, self._seconds)
        self._seconds += len(valid)
        return self._times(beats)

    def _times(self, beats: np.ndarray) -> np.ndarray:
        # A cell of the grid bears the time of its first sample, but stands for the middle of them all.
        return beats[:, 0] + (0.5 / RATE_HZ - 0.5 / self.rate_hz)


def detect_beats(ecg: ArrayLike, rate_hz: float) -> np.ndarray:
    """The time of each beat of a whole ECG in seconds, as the streaming detector finds them."""
    detector = QrsDetector(rate_hz)
    return np.append(detector.process(ecg), detector.finish())


@kernel
def _detect(
    ecg: np.ndarray,
    start: int,
    final: bool,
    state: np.ndarray,
    candidate_values: np.ndarray,
    trace_values: np.ndarray,
    beats: np.ndarray,
    valid: np.ndarray,
) -> int:
    ecg, beats = borrowed(ecg), borrowed(beats)
    track, candidates = state.view(_TRACK)[0], borrowed(candidate_values).view(_CANDIDATE)
    traces = trace_values.ravel().view(TRACES)[0]
    count = 0
    for second in range(len(valid)):
        now = start + second + 1.0
        samples = ecg[second * RATE_HZ : (second + 1) * RATE_HZ]
        lost, still = qrs_envelope.advance(track, samples, traces)
        flat, clipped = False, False
        if still > CLIPPED_SAMPLES:
            flat, clipped = qrs_envelope.is_flat_or_clipped(samples, traces)
        # A slow heart leaves one second flat, but not two.
        track.flat_s = track.flat_s + 1 if flat else 0
        if lost > MAX_LOST_SAMPLES or track.flat_s >= 2 or clipped:
            # What came before the break is as settled as it will get.
            _choose(track, candidates, now - 1 - track.flat_s)
            count = _settle(track, candidates, now, now, beats, count)
            track.seconds = track.usable = 0
        else:
            _follow_levels(track, traces.envelope)
            _find_candidates(track, candidates, traces.envelope, now)
            _choose(track, candidates, now)
            count = _settle(track, candidates, now - SETTLE_S, now, beats, count)
        # A rhythm that no longer finds beats is forgotten, so that it cannot lock them out.
        if not track.usable or now - SETTLE_S - track.beat_s > MAX_RR_S:
            track.beat_s, track.beats = -np.inf, 0
        valid[second] = track.usable
    if final:
        now = float(start + len(valid))
        _choose(track, candidates, now)
        count = _settle(track, candidates, now, now, beats, count)
    return count


@part
def _follow_levels(track: Any, envelope: np.ndarray) -> None:
    """The size of a beat and of the noise, and whether beats stand out from the noise at all."""
    peak, floor = qrs_envelope.peak_and_floor(envelope)
    slot = int(track.seconds) % _RECENT
    # Any two seconds hold a beat.
    track.peaks[slot] = max(peak, track.peak) if track.seconds else peak
    track.floors[slot], track.peak = floor, peak
    track.seconds += 1
    peaks, floors = median(track.peaks, track.seconds), median(track.floors, track.seconds)
    # One second proves nothing, and a step between two flat lines is no beat.
    settled = track.seconds > 2 or (track.seconds == 2 and not track.flat_s)
    track.usable = settled and peaks > MIN_CONTRAST * floors and peaks > floor
    track.level = peaks
    if track.beats >= MIN_BEATS:
        # The beats' own median resists noise. The bounds free it when the gain changes.
        track.level = min(max(median(track.sizes, track.beats), MIN_LEVEL_SHARE * peaks), peaks)
    # The beats of one crowded second raise its floor too, so noise is judged over two.
    track.noise = max(floors, (floor + track.floors[slot - 1]) / 2 if track.seconds > 1 else floor)


@part
def _find_candidates(track: Any, candidates: np.ndarray, envelope: np.ndarray, now: float) -> None:
    least = np.float32(CANDIDATE_SHARE * track.level)
    for i in range(PEAK_REACH, PEAK_REACH + RATE_HZ):
        size, left, right = envelope[i], envelope[i - 1], envelope[i + 1]
        if not ((size > least) & (size > left) & (size >= right)):
            continue
        highest = True
        for step in range(2, PEAK_REACH + 1):
            highest &= (size > envelope[i - step]) & (size >= envelope[i + step])
        if highest and track.candidates < MAX_CANDIDATES:
            between = 0.5 * (left - right) / ((left - size) + (right - size))
            candidate = candidates[int(track.candidates)]
            candidate.time_s = now - 1 + (i + between - KEPT - DELAY) / RATE_HZ
            candidate.size = size
            # The filter's delay reaches back before the first sample.
            track.candidates += track.seconds > 1 or candidate.time_s >= now - 1


@part
def _step_cost(track: Any, rr_s: float, size: float, size_before: float) -> float:
    """How unlikely it is that a beat follows another after this interval."""
    if rr_s < REFRACTORY_S:
        return np.inf
    cost = 0.0
    if rr_s < T_WAVE_S and min(size, size_before) < T_WAVE_SHARE * max(size, size_before):
        cost = T_WAVE_COST
    if track.beats >= MIN_BEATS:
        oddness = max(rr_s / track.rr_s, track.rr_s / rr_s) - 1
        cost += min(RHYTHM_COST * oddness, MAX_RHYTHM_COST) / (1 + track.unevenness / UNEVEN)
    return cost


@part
def _choose(track: Any, candidates: np.ndarray, until_s: float) -> None:
    """Mark the best sequence of candidates between the last settled beat and `until_s`."""
    if not track.usable:
        return
    level = track.level
    threshold = min(max(BEAT_SHARE * level, NOISE_PEAK * track.noise), MAX_THRESHOLD_SHARE * level)
    # The clearer the signal, the more a candidate's size counts against the rhythm.
    weight = np.log(max(level / max(track.noise, MIN_NOISE_SHARE * level), MIN_CLARITY))
    best, best_score = -1, -_overdue_cost(track, until_s - track.beat_s)
    for i in range(int(track.candidates)):
        this = candidates[i]
        this.before, this.chosen = -1, 0
        score = -_step_cost(track, this.time_s - track.beat_s, this.size, track.beat_size)
        for j in range(i):
            other = candidates[j]
            joined = other.score - _step_cost(track, this.time_s - other.time_s, this.size, other.size)
            if joined > score:
                score, this.before = joined, j
        # Being far larger than a beat is no merit, except to break a tie.
        merit = weight * np.log(min(this.size, MAX_MERIT_SHARE * level) / threshold)
        this.score = score + merit + TIE_BREAK * this.size / (this.size + level)
        score = this.score - _overdue_cost(track, until_s - this.time_s)
        if score > best_score:
            best, best_score = i, score
    while best >= 0:
        candidates[best].chosen = 1
        best = int(candidates[best].before)


@part
def _overdue_cost(track: Any, waited_s: float) -> float:
    """What the next interval is bound to cost, if no beat has come for this long."""
    seen_s = waited_s - _UNSEEN_S
    return _step_cost(track, seen_s, 1.0, 1.0) if seen_s > max(track.rr_s, REFRACTORY_S) else 0.0


@part
def _settle(
    track: Any, candidates: np.ndarray, until_s: float, now: float, beats: np.ndarray, count: int
) -> int:
    """Append the chosen candidates up to `until_s` to `beats`, and forget the others."""
    kept = 0
    for i in range(int(track.candidates)):
        this = candidates[i]
        if this.time_s > until_s:
            candidates[kept] = this
            kept += 1
        elif this.chosen and track.usable:
            rr_s = this.time_s - track.beat_s
            beats[count, 0], beats[count, 2] = this.time_s, now
            beats[count, 1] = rr_s if rr_s <= MAX_RR_S else np.nan
            count += 1
            track.beat_s, track.beat_size = this.time_s, this.size
            if rr_s <= MAX_RR_S:
                slot = int(track.beats) % _RECENT
                track.sizes[slot], track.intervals[slot] = this.size, rr_s
                track.beats += 1
                track.rr_s = median(track.intervals, track.beats)
                stray = min(abs(rr_s / track.rr_s - 1), MAX_STRAY)
                track.unevenness += (stray - track.unevenness) / (2 * _RECENT)
    track.candidates = kept
    return count
