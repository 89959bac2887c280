"""False alerts and delay, measured through the engine on real nights by models that never saw them.

Whole nights give alerts per night. For the delay, a stretch of a control's night is joined to a
patient's hour of 30 or more labelled events. Both come from one fold, so the models know neither.
"""

import math
import zlib
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from statistics import median
from typing import NamedTuple

import numpy as np
from tqdm import tqdm

from replay.collection import list_nights
from replay.errors import InputError
from replay.labels.reference import find_labels
from replay.recording import ArrayRecording, open_night
from stream.core.frame import EPOCH_S
from stream.core.messages import Record
from stream.core.models import ModelSet
from stream.engine.scoring import score
from stream.evaluation.folds import held_out_models, trained_on

SENSORS = {"oximeter": ("spo2",), "oximeter and beats": ("spo2", "rr"), "beats": ("rr",)}
HALVES = ("tuning", "test")
RATE_ALERTS = ("rate_high", "rate_rising")
COUNTED_ALERTS = (*RATE_ALERTS, "spo2_low", "spo2_critical", "signal_lost")
CONTROL = "control"
_EPOCH_MODELS = {"spo2", "oximeter", "fused", "ecg"}

LEAD_IN_S = 7200
STRETCH_S = 3600
SEVERE_PER_H = 30
SPLICES_PER_PATIENT = 3


class Signals(NamedTuple):
    """SpO2 at 1 Hz, and rows of (time_s, rr_ms)."""

    spo2: np.ndarray
    rr: np.ndarray

    def cut(self, since_s: int, seconds: int) -> "Signals":
        inside = (self.rr[:, 0] >= since_s) & (self.rr[:, 0] < since_s + seconds)
        return Signals(self.spo2[since_s : since_s + seconds], self.rr[inside] - (since_s, 0))

    def then(self, later: "Signals") -> "Signals":
        moved = later.rr + np.array([len(self.spo2), 0])
        return Signals(np.concatenate([self.spo2, later.spo2]), np.concatenate([self.rr, moved]))

    def recording(self, roles: Sequence[str]) -> ArrayRecording:
        channels = {"spo2": (1, self.spo2), "rr": (self.rr[:, 0], self.rr[:, 1])}
        return ArrayRecording("bed", 0.0, {role: channels[role] for role in roles})


class Sleeper(NamedTuple):
    subject: str
    group: str
    signals: Signals
    #: One label per 30 s. An event marks about one epoch.
    apneic: np.ndarray


class Trial(NamedTuple):
    """`kind` is `night`, `splice`, or `sham`: a splice to another control, which should raise nothing."""

    kind: str
    half: str
    group: str
    signals: Signals
    models: ModelSet


class Outcome(NamedTuple):
    kind: str
    half: str
    group: str
    sensors: str
    alerts: list[Record]

    def fired(self, *names: str) -> list[int]:
        return [r["decided_at"] for r in self.alerts if r["state"] == "firing" and r["name"] in names]

    @property
    def delay_min(self) -> float:
        """From the splice to the next rate alert that fires. Infinite if none does."""
        return min(
            ((at - LEAD_IN_S) / 60 for at in self.fired(*RATE_ALERTS) if at > LEAD_IN_S), default=math.inf
        )


@dataclass(frozen=True)
class AlertResult:
    outcomes: list[Outcome]
    #: Nights that had no model to run on, and were scored by desaturations alone.
    without_models: int = 0

    def select(self, kind: str, sensors: str, half: str = "all") -> list[Outcome]:
        return [
            o for o in self.outcomes if (o.kind, o.sensors) == (kind, sensors) and half in (o.half, "all")
        ]

    def table(self) -> str:
        used = [sensors for sensors in SENSORS if self.select("night", sensors)]
        head = ["Sensors", "People", "False rate alerts / control nights", "Median delay, min"]
        head += ["Within 15 min", "Within 60 min", "Shams alerted"]
        parts = [_markdown(head, [self._targets(s, half) for s in used for half in (*HALVES, "all")])]
        groups = sorted({outcome.group for outcome in self.outcomes})
        head = [
            "Alerts per night",
            "Group",
            "Nights",
            "With a rate alert",
            *COUNTED_ALERTS,
        ]
        parts.append(_markdown(head, [self._per_night(s, group, head[4:]) for s in used for group in groups]))
        if self.without_models:
            parts.append(f"{self.without_models} nights had no held-out SpO2 model: desaturations stood in.")
        return "\n\n".join(parts)

    def _targets(self, sensors: str, half: str) -> list[str]:
        controls = [o for o in self.select("night", sensors, half) if o.group == CONTROL]
        delays = [o.delay_min for o in self.select("splice", sensors, half)]
        shams = [o.delay_min < math.inf for o in self.select("sham", sensors, half)]
        middle = f"{median(delays):.1f}".replace("inf", "over 60") if delays else "-"
        return [
            sensors,
            half,
            f"{sum(len(o.fired(*RATE_ALERTS)) for o in controls)} / {len(controls)}",
            middle,
            *(f"{sum(delay <= limit for delay in delays)} / {len(delays)}" for limit in (15, 60)),
            f"{sum(shams)} / {len(shams)}",
        ]

    def _per_night(self, sensors: str, group: str, names: Sequence[str]) -> list[str]:
        nights = [o for o in self.select("night", sensors) if o.group == group]
        means = [sum(len(o.fired(name)) for o in nights) / max(len(nights), 1) for name in names]
        alerted = sum(bool(o.fired(*RATE_ALERTS)) for o in nights)
        return [sensors, group, str(len(nights)), str(alerted), *(f"{mean:.2f}" for mean in means)]


def _markdown(head: list[str], rows: list[list[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(head, *rows, strict=True)]
    lines = [head, ["-" * width for width in widths], *rows]
    return "\n".join(f"| {' | '.join(map(str.ljust, line, widths))} |" for line in lines)


def load_sleepers(folder: str | Path) -> list[Sleeper]:
    """The nights that have a group, SpO2 at 1 Hz and 30 s labels."""
    sleepers = []
    for entry in list_nights(folder):
        labels = find_labels(entry.paths) if entry.group else None
        if labels is None:
            continue
        recording = open_night(entry.paths)
        if "spo2" not in recording.channels or recording.channels["spo2"].rate_hz != 1:
            continue
        spo2, rr = np.full(math.ceil(recording.duration_s), np.nan, np.float32), np.empty((0, 2))
        for chunk in next(recording.slices(recording.duration_s)).chunks:
            if chunk.role == "spo2":
                first = round(chunk.t - recording.start)
                spo2[first : first + len(chunk.values)] = chunk.values
            elif chunk.role == "rr" and chunk.times is not None:
                rr = np.concatenate([rr, np.column_stack([chunk.times - recording.start, chunk.values])])
        apneic = np.zeros(len(spo2) // EPOCH_S)
        for onset, _, label in labels.as_epochs(EPOCH_S):
            apneic[int(onset) // EPOCH_S :][:1] = label
        sleepers.append(Sleeper(entry.subject, entry.group, Signals(spo2, rr), apneic))
    if not any(sleeper.group == CONTROL for sleeper in sleepers):
        raise InputError(
            f"{folder}: no labelled night with SpO2 at 1 Hz has the group `{CONTROL}` in nights.csv. "
            "Alerts are measured on controls and patients, as in the hugcdn collection."
        )
    return sleepers


def severe_hours(apneic: np.ndarray) -> list[int]:
    """The start, in seconds, of each whole hour of a night that has enough labelled events."""
    epochs = STRETCH_S // EPOCH_S
    starts = range(0, len(apneic) - epochs + 1, epochs)
    return [first * EPOCH_S for first in starts if apneic[first : first + epochs].sum() >= SEVERE_PER_H]


def trials(sleepers: Sequence[Sleeper]) -> Iterator[Trial]:
    """Each fold's controls and patients are dealt in turn to the two halves, and spliced within them."""
    pools: defaultdict[tuple[tuple[Path, ...], str], list[Sleeper]] = defaultdict(list)
    dealt: Counter[bool] = Counter()
    half_of: dict[str, str] = {}
    folds = {s.subject: held_out_models(s.subject).folders for s in sleepers}
    for sleeper in sorted(sleepers, key=lambda s: ([p.name for p in folds[s.subject]], s.group, s.subject)):
        if sleeper.subject not in half_of:
            half_of[sleeper.subject] = HALVES[dealt[sleeper.group == CONTROL] % 2]
            dealt[sleeper.group == CONTROL] += 1
        pools[folds[sleeper.subject], half_of[sleeper.subject]].append(sleeper)

    for (folders, half), pool in pools.items():
        models = ModelSet(folders)
        controls = [s for s in pool if s.group == CONTROL and len(s.signals.spo2) >= LEAD_IN_S]
        if seen := _EPOCH_MODELS.intersection(trained_on(models, *(s.subject for s in pool))):
            raise InputError(
                f"the {' and '.join(sorted(seen))} model learned from these people in every fold. "
                "Train with folds, or measure on other nights."
            )
        for sleeper in pool:
            yield Trial("night", half, sleeper.group, sleeper.signals, models)
            rng = np.random.default_rng(zlib.crc32(sleeper.subject.encode()))
            others = [control for control in controls if control.subject != sleeper.subject]
            if sleeper.group == CONTROL:
                hours = range(0, len(sleeper.signals.spo2) - STRETCH_S + 1, STRETCH_S)
                kind, starts = "sham", rng.permutation(hours)[:1]
            else:
                kind, starts = "splice", rng.permutation(severe_hours(sleeper.apneic))[:SPLICES_PER_PATIENT]
            for start in starts if others else ():
                quiet = others[rng.integers(len(others))].signals
                lead_in = quiet.cut(int(rng.integers(len(quiet.spo2) - LEAD_IN_S + 1)), LEAD_IN_S)
                yield Trial(
                    kind, half, sleeper.group, lead_in.then(sleeper.signals.cut(start, STRETCH_S)), models
                )


def run_trial(trial: Trial, sensors: str) -> Outcome:
    records = score(trial.signals.recording(SENSORS[sensors]), models=trial.models)
    return Outcome(trial.kind, trial.half, trial.group, sensors, [r for r in records if r["type"] == "alert"])


def measure(folder: str | Path) -> AlertResult:
    outcomes, without_models = [], 0
    for trial in tqdm(list(trials(load_sleepers(folder))), desc="alerts", disable=None, leave=False):
        without_models += trial.kind == "night" and not trial.models.has("spo2")
        has_beats = len(trial.signals.rr) > 0
        outcomes += [
            run_trial(trial, name) for name, roles in SENSORS.items() if has_beats or "rr" not in roles
        ]
    return AlertResult(outcomes, without_models)
