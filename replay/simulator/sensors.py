"""Seeded nights with known events, as sensors would record them. They test logic, not accuracy."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from replay.base import BLOCK_S, MAX_DURATION_S, MAX_RATE_HZ, Channel, Recording, Run, sample_at
from replay.errors import InputError
from replay.roles import ROLES, UNITS
from replay.simulator.sleeper import USUAL_KINDS, SimulatedEvent, Sleeper, plan_events

__all__ = ["Fault", "SimulatedEvent", "SimulatedNight", "simulate"]

DEFAULT_START = 1_767_308_400.0  # 2026-01-01T23:00:00Z
DEFAULT_ROLES = ("spo2", "pulse", "ecg", "flow", "thorax", "abdomen")
RATES_HZ = {"spo2": 1.0, "pulse": 1.0, "ecg": 250.0, "flow": 25.0, "thorax": 25.0, "abdomen": 25.0}
LABELS = {"spo2": "SpO2", "ecg": "ECG", "rr": "RR"}
NOISE = {"spo2": 0.15, "pulse": 0.5, "ecg": 0.012, "flow": 0.01, "thorax": 0.01, "abdomen": 0.01}
FAULT_ROLES = {
    "loose_cannula": ("flow",),  # only faint noise is left
    "loose_belts": ("thorax", "abdomen"),  # likewise
    "lost_probe": ("spo2", "pulse"),  # the oximeter reads 0
    "lead_off": ("ecg", "rr"),  # a flat line, and no beats
    "motion": ("spo2", "pulse", "ecg"),  # wild readings
    "gap": ROLES,  # no samples at all
}


class Fault(NamedTuple):
    """A sensor fault, in seconds from the start. `kind` is a key of FAULT_ROLES."""

    kind: str
    onset: float
    duration: float


class SimulatedNight(Recording):
    """`events` and `beats` are the truth, also where a fault hides it. Samples are made on demand."""

    def __init__(
        self,
        name: str,
        start: float,
        duration_s: float,
        channels: dict[str, Channel],
        seed: int,
        events: list[SimulatedEvent],
        faults: list[Fault],
        spo2: float,
    ) -> None:
        super().__init__(name, start, duration_s, channels)
        self.simulated = True
        self.events = events
        self.faults = faults
        self._seed = seed
        self._sleeper = Sleeper(np.random.default_rng([seed, 1]), duration_s, events, spo2)
        self.beats = self._sleeper.beats_s

    def runs(self, since_s: float, until_s: float) -> Sequence[Run]:
        since_s, until_s = max(since_s, 0), min(until_s, self.duration_s)
        if since_s >= until_s:
            return []
        # Noise is seeded page by page, so that samples do not depend on how they are asked for.
        pages = range(int(since_s // BLOCK_S), math.ceil(until_s / BLOCK_S))
        runs = []
        for role, channel in self.channels.items():
            if role == "rr":
                runs.append(self._intervals(since_s, until_s))
            else:
                values = np.concatenate([self._page(role, page) for page in pages])
                first = sample_at(pages[0] * BLOCK_S, channel.rate_hz)
                runs += self._around_gaps(Run(role, 0.0, channel.rate_hz, values, first))
        return runs

    def _intervals(self, since_s: float, until_s: float) -> Run:
        low, high = self.beats.searchsorted((since_s - 3, until_s + 1))
        beats_s = self.beats[low:high]
        sensed = np.ones_like(beats_s[1:], bool)
        for kind, onset, duration in self.faults:
            if "rr" in FAULT_ROLES[kind]:
                sensed &= (beats_s[1:] < onset) | (beats_s[:-1] >= onset + duration)
        rr_ms = np.round(np.diff(beats_s) * 1000).astype(np.float32)
        return Run("rr", 0.0, 0.0, rr_ms[sensed], times_s=beats_s[1:][sensed])

    def _page(self, role: str, page: int) -> np.ndarray:
        rate_hz = self.channels[role].rate_hz
        first, stop = (sample_at(min(n * BLOCK_S, self.duration_s), rate_hz) for n in (page, page + 1))
        if first >= stop:
            return np.empty(0, np.float32)
        times_s = np.arange(first, stop) / rate_hz
        rng = np.random.default_rng([self._seed, 2, page, list(ROLES).index(role)])
        noise = (rng.random(len(times_s), np.float32) - 0.5) * math.sqrt(12)
        sense = {"spo2": self._sleeper.spo2, "pulse": self._sleeper.pulse, "ecg": self._sleeper.ecg}.get(role)
        values = (sense(times_s) if sense else self._sleeper.breathing(role, times_s)) + NOISE[role] * noise
        for kind, onset, duration in self.faults:
            if role in FAULT_ROLES[kind] and kind != "gap":
                during = slice(*times_s.searchsorted((onset, onset + duration)))
                if kind == "motion":
                    values[during] += noise[during] * (1 if role == "ecg" else 20)
                else:
                    values[during] = 0 if sense else 0.001 * noise[during]
        if role in UNITS:  # oximeters report whole numbers
            values = np.clip(np.round(values), 0, 100 if role == "spo2" else 250)
        return values.astype(np.float32)

    def _around_gaps(self, run: Run) -> list[Run]:
        gaps = [(onset, onset + duration) for kind, onset, duration in self.faults if kind == "gap"]
        runs, low = [], 0
        for gap in gaps:
            high, resume = (max(sample_at(edge_s, run.rate_hz) - run.first, 0) for edge_s in gap)
            runs.append(run._replace(values=run.values[low:high], first=run.first + low))
            low = max(low, resume)
        runs.append(run._replace(values=run.values[low:], first=run.first + low))
        return [part for part in runs if len(part.values)]


def simulate(
    name: str = "simulated",
    seed: int = 0,
    duration_s: float = 3600,
    rate_per_h: float | Sequence[tuple[float, float]] = 20,
    roles: Iterable[str] = DEFAULT_ROLES,
    faults: Iterable[tuple[str, float, float]] = (),
    start: float = DEFAULT_START,
    *,
    rates_hz: Mapping[str, float] | None = None,
    kinds: Sequence[tuple[str, str]] = USUAL_KINDS,
    events: Iterable[SimulatedEvent] | None = None,
    spo2: float = 96.0,
) -> SimulatedNight:
    """A simulated night. The same arguments give the same samples.

    `rate_per_h` is one rate of events, or `(from_s, rate)` steps. Each event's `(kind, cause)` is drawn
    from `kinds`; `events` replaces the drawn ones. `faults` are `(kind, onset, duration)`, `rates_hz`
    overrides RATES_HZ, and `spo2` is the baseline.
    """
    if not 0 < duration_s <= MAX_DURATION_S:
        raise InputError(f"Cannot simulate {duration_s} s. Use more than 0 and up to {MAX_DURATION_S}.")
    rates = {**RATES_HZ, **(rates_hz or {}), "rr": 0.0}
    channels = {}
    for role in roles:
        if role not in ROLES:
            raise InputError(f"Cannot simulate the role {role!r}. Use any of {', '.join(ROLES)}.")
        if role != "rr" and not 0 < rates[role] <= MAX_RATE_HZ:
            raise InputError(f"Cannot simulate {role} at {rates[role]} Hz. Use up to {MAX_RATE_HZ} Hz.")
        unit = "mV" if role == "ecg" else UNITS.get(role, "")
        channels[role] = Channel(LABELS.get(role, role.title()), float(rates[role]), unit)
    planned = sorted((Fault(*fault) for fault in faults), key=lambda fault: fault.onset)
    for fault in planned:
        if fault.kind not in FAULT_ROLES:
            raise InputError(
                f"Cannot simulate the fault {fault.kind!r}. Use any of {', '.join(FAULT_ROLES)}."
            )
    if events is None:
        steps = rate_per_h if isinstance(rate_per_h, Sequence) else [(0.0, rate_per_h)]
        events = plan_events(np.random.default_rng([seed, 0]), duration_s, steps, kinds)
    truth = sorted(SimulatedEvent(*event) for event in events)
    return SimulatedNight(name, float(start), float(duration_s), channels, seed, truth, planned, spo2)
