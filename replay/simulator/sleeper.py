"""The simulated body: when breathing fails, and what breath, oxygen and heart do about it."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from replay.errors import InputError

QUIET_START_S = 120  # detectors need some normal breathing as their baseline
RECOVERY_S = 16.0
MAX_RATE_PER_H = 120
RAMP_S = 1.0
OXYGEN_LAG_S = 12.0  # lung to finger, plus the oximeter's averaging
RESATURATION_S = 10.0
# Airflow that remains, as a share of normal.
RESIDUAL_FLOW = {"apnea": 0.02, "hypopnea": 0.42}
CAUSES = ("obstructive", "central", "mixed")
USUAL_KINDS = (
    *[("apnea", "obstructive")] * 4,
    ("apnea", "central"),
    ("apnea", "mixed"),
    *[("hypopnea", "obstructive")] * 3,
    ("hypopnea", "central"),
)


class SimulatedEvent(NamedTuple):
    """What truly happened, in seconds from the start. `spo2_drop` is in percentage points."""

    onset: float
    duration: float
    kind: str = "apnea"
    cause: str = "obstructive"
    spo2_drop: float = 6.0


def plan_events(
    rng: np.random.Generator,
    duration_s: float,
    rates: Sequence[tuple[float, float]],
    kinds: Sequence[tuple[str, str]],
) -> list[SimulatedEvent]:
    """Irregularly spaced events, as many in each `(from_s, rate_per_h)` stretch as its rate asks."""
    events = []
    rates = sorted(rates)
    for (from_s, rate_per_h), (until_s, _) in zip(rates, [*rates[1:], (duration_s, 0)], strict=True):
        if not 0 <= rate_per_h <= MAX_RATE_PER_H:
            raise InputError(f"Cannot simulate {rate_per_h} events an hour. Use 0 to {MAX_RATE_PER_H}.")
        until_s = min(until_s, duration_s)
        count = round(rate_per_h * (until_s - from_s) / 3600)
        from_s = max(from_s, QUIET_START_S)
        # The night's last desaturation has to end within the night.
        room_s = min(until_s, duration_s - OXYGEN_LAG_S) - from_s
        count = min(count, math.floor(room_s / (14 + RECOVERY_S)))
        if count <= 0:
            continue
        durations_s = rng.uniform(14, min(36, room_s / count - RECOVERY_S), count)
        slack_s = room_s - durations_s.sum() - count * RECOVERY_S
        onset_s = from_s
        for length_s, share in zip(durations_s, rng.dirichlet(np.full(count + 1, 2.0)), strict=False):
            onset_s += share * slack_s
            kind, cause = kinds[int(rng.integers(len(kinds)))]
            drop = 4 + length_s * rng.uniform(0.08, 0.22) if kind == "apnea" else rng.uniform(4.5, 6.5)
            onset, length = round(float(onset_s), 1), round(float(length_s), 1)
            events.append(SimulatedEvent(onset, length, kind, cause, round(float(drop), 1)))
            onset_s += length_s + RECOVERY_S
    return events


def _curve(rest: float, knots: list[tuple[float, float]]) -> np.ndarray:
    """Rows of times and values for `np.interp`. A knot gives way to later ones that it overlaps."""
    points = np.array([(-math.inf, rest), *knots])
    earliest_later = np.append(np.minimum.accumulate(points[::-1, 0])[::-1][1:], math.inf)
    kept = points[points[:, 0] < earliest_later]
    kept[0, 0] = kept[1, 0] - 1 if len(kept) > 1 else 0
    return np.ascontiguousarray(kept.T)


def _effort(event: SimulatedEvent, role: str) -> tuple[float, float]:
    """A breathing channel's amplitude in the first and the second half of an event."""
    residual = RESIDUAL_FLOW[event.kind]
    if role == "flow" or event.cause == "central":
        return residual, residual
    # Against a closed airway, chest and belly move in opposition.
    straining = -0.7 if role == "thorax" else 0.8
    return (residual if event.cause == "mixed" else straining), straining


class Sleeper:
    """One night's physiology. Only beats and the events' outlines are kept; the rest is computed."""

    def __init__(
        self, rng: np.random.Generator, duration_s: float, events: Sequence[SimulatedEvent], spo2: float
    ) -> None:
        for event in events:
            if event.kind not in RESIDUAL_FLOW or event.cause not in CAUSES or event.duration < 4 * RAMP_S:
                raise InputError(
                    f"Cannot simulate {event}. Use an apnea or hypopnea of 4 s or more, with one of the "
                    f"causes {', '.join(CAUSES)}."
                )
        self._baseline_spo2 = spo2
        self._breath_hz = rng.uniform(0.23, 0.28)
        self._resting_bpm = rng.uniform(56, 70)
        self._phases = rng.uniform(0, 2 * np.pi, 6)
        self._amplitudes = {role: self._amplitude(events, role) for role in ("flow", "thorax", "abdomen")}
        falls, swings = [], []
        for onset, duration, _, _, drop in events:
            end = onset + duration
            nadir = end + OXYGEN_LAG_S
            falls += [(onset + OXYGEN_LAG_S, 0.0), (nadir - 1, drop), (nadir + 1, drop)]
            falls.append((nadir + RESATURATION_S, 0.0))
            # The heart slows during the event and races at the arousal that ends it.
            swings += [(onset, 0.0), (end - 1, -7.0), (end + 5, 8 + drop), (end + RECOVERY_S - 1, 0.0)]
        self._fall, self._swing = _curve(0, falls), _curve(0, swings)
        self.beats_s = self._beats(rng, duration_s)

    @staticmethod
    def _amplitude(events: Sequence[SimulatedEvent], role: str) -> np.ndarray:
        knots, half = [], RAMP_S / 2
        for event in events:
            early, late = _effort(event, role)
            middle, end = event.onset + event.duration / 2, event.onset + event.duration
            knots += [(event.onset - half, 1.0), (event.onset + half, early), (middle - half, early)]
            knots += [(middle + half, late), (end - half, late), (end + half, 1.35), (end + 12, 1.0)]
        return _curve(1, knots)

    def _wave(self, times_s: np.ndarray, period_s: float, index: int) -> np.ndarray:
        return np.sin(times_s * (2 * np.pi / period_s) + self._phases[index])

    def _breath_phase(self, times_s: np.ndarray) -> np.ndarray:
        return 2 * np.pi * self._breath_hz * times_s + 1.2 * self._wave(times_s, 97, 0)

    def breathing(self, role: str, times_s: np.ndarray) -> np.ndarray:
        """Airflow or a belt's stretch, with a normal amplitude of 1."""
        phase = self._breath_phase(times_s)
        shape = np.sin(phase) + 0.12 * np.sin(2 * phase) if role == "flow" else -np.cos(phase)
        times, amplitudes = self._amplitudes[role]
        return shape * np.interp(times_s, times, amplitudes) * (1 + 0.06 * self._wave(times_s, 41, 1))

    def spo2(self, times_s: np.ndarray) -> np.ndarray:
        fall = np.interp(times_s, self._fall[0], self._fall[1])
        return self._baseline_spo2 + 0.4 * self._wave(times_s, 1130, 2) - fall

    def pulse(self, times_s: np.ndarray) -> np.ndarray:
        drift = 3 * self._wave(times_s, 5400, 3) + self._wave(times_s, 173, 4)
        return self._resting_bpm + drift + np.interp(times_s, self._swing[0], self._swing[1])

    def _beats(self, rng: np.random.Generator, duration_s: float) -> np.ndarray:
        beats, done = [], 0.5
        for since_s in range(0, math.ceil(duration_s), 3600):
            times_s = np.arange(since_s, min(since_s + 3600, math.ceil(duration_s)) + 0.25, 0.5)
            sinus = 2.2 * self.breathing("flow", times_s) + 0.8 * self._wave(times_s, 10.7, 5)
            per_s = (self.pulse(times_s) + sinus + rng.normal(0, 0.7, len(times_s))) / 60
            counted = done + np.append(0, np.cumsum(per_s[:-1] * 0.5))
            beats.append(np.interp(np.arange(math.ceil(done), counted[-1]), counted, times_s))
            done = counted[-1]
        beats_s = np.round(np.concatenate(beats), 3)
        return beats_s[beats_s < duration_s]

    def ecg(self, times_s: np.ndarray) -> np.ndarray:
        """Lead II in mV, with each R peak at a time in `beats_s`."""
        low, high = self.beats_s.searchsorted((times_s[0] - _BEAT_AFTER_S, times_s[-1] + _BEAT_BEFORE_S))
        beats_s = np.append(times_s[0] - 9, self.beats_s[low:high])
        counts = np.diff(times_s.searchsorted(beats_s - _BEAT_BEFORE_S), append=len(times_s))
        into_beat_s = times_s - np.repeat(beats_s - _BEAT_BEFORE_S, counts)
        shape = _BEAT.take((into_beat_s * _BEAT_HZ + 0.5).astype(np.intp), mode="clip")
        heights = 1 + 0.08 * self.breathing("thorax", beats_s)
        seconds = np.arange(math.floor(times_s[0]), times_s[-1] + 1, 0.25)
        wander = np.interp(times_s, seconds, 0.05 * self.breathing("thorax", seconds))
        return shape * np.repeat(heights, counts) + wander


_BEAT_HZ, _BEAT_BEFORE_S, _BEAT_AFTER_S = 4000, 0.25, 0.5
# The P, Q, R, S and T waves: seconds from the R peak, mV, width in seconds.
_WAVES = (
    (-0.16, 0.13, 0.022),
    (-0.028, -0.12, 0.008),
    (0, 1.1, 0.011),
    (0.03, -0.25, 0.009),
    (0.24, 0.28, 0.042),
)
_BEAT_S = np.arange(-_BEAT_BEFORE_S, _BEAT_AFTER_S, 1 / _BEAT_HZ)
_BEAT = np.sum(
    [mv * np.exp(-0.5 * ((_BEAT_S - at_s) / width_s) ** 2) for at_s, mv, width_s in _WAVES], axis=0
)
