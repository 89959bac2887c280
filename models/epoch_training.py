"""Fitting an epoch network to nights whose labels are different targets.

A 30 s label marks one epoch for each event, and a 60 s label says that a minute is disordered. The
network has an output for each, and every night teaches both as far as it can.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from stream.core.frame import EPOCH_S
from stream.operators.inference.epoch_inputs import CONTEXT_S, LOOK_AHEAD_BLOCKS, READERS

from .augment import augment_beats, augment_pulse, augment_spo2, stretched
from .calibration import EPOCHS_PER_H
from .epoch_network import EVENT, HYPOPNEA, MINUTE, EpochNetwork
from .nights import LabelledNight

# Targets beyond the network's own three: events per epoch where only minutes are labelled, and
# how far the minute label is to be trusted.
RATE, MINUTE_WEIGHT = 3, 4
_RATE_POOL_EPOCHS = 4
_DERIVED_MINUTE_WEIGHT = 0.5
_HEALTHY_SHARE = 0.04
_CROP_GRID = 8
_CROPS_PER_VIEW = 40


@dataclass(frozen=True)
class Plan:
    """One epoch model. The schedule is fixed, so nothing is chosen by looking at the fold being scored."""

    name: str
    cell: str
    #: The output that becomes `p_apneic`: `EVENT` or `MINUTE`.
    target: int
    steps: int
    description: str
    limits: tuple[str, ...]
    #: The apneic class counts this much more in `p_apneic`, which puts the best threshold at 0.5.
    class_weight: float = 1.0
    #: How much more often nights with minute labels are drawn.
    minute_nights_weight: float = 1.0
    #: How often a night is played faster or slower, and the range of its length's logarithm. It blurs
    #: the marks of events, but apneas recur at other periods in other people.
    stretch_share: float = 0.0
    stretch: tuple[float, float] = (-0.2, 0.2)
    #: How often a night's beats are swapped for another sleeper's, so that a heart that does not
    #: answer cannot talk a fused model out of plain desaturations.
    decoy_share: float = 0.0
    #: So many networks are trained from different seeds, and averaged.
    members: int = 1
    #: If fewer are to do for a model without a clinic, which only serves to measure.
    clinic_members: int | None = None
    #: Whether the network measures periodicity.
    cycles: bool = False
    dropout: float = 0.2
    crop_epochs: int = 32
    crops: int = 24
    learning_rate: float = 6e-3


def targets(night: LabelledNight) -> np.ndarray:
    """A row for each step of the network's output; NaN where the labels say nothing."""
    labels = night.epoch_labels()
    rows = np.full((len(labels), 5), np.nan, np.float32)
    rows[:, MINUTE_WEIGHT] = 1
    if night.label_s != EPOCH_S:
        rows[:, MINUTE] = labels
        apneic_per_h = EPOCHS_PER_H * night.labels[:, 2].mean()
        # Without an AHI, an apneic minute is taken to hold one event.
        rows[:, RATE] = labels * (0.5 if night.ahi is None else min(night.ahi / max(apneic_per_h, 1e-6), 1))
    else:
        rows[:, EVENT] = labels
        if night.events is None:
            # Only the marks are known. An event and its minute mostly reach the epochs on either side.
            rows[:, MINUTE] = np.convolve(labels, [0.7, 1, 0.7])[1:-1].clip(0, 1)
            rows[:, MINUTE_WEIGHT] = _DERIVED_MINUTE_WEIGHT
        else:
            rows[:, MINUTE] = 0 * labels
            for onset, duration, is_hypopnea in night.events:
                rows[2 * max(int(onset // 60), 0) : 2 * int(np.ceil((onset + duration) / 60)), MINUTE] = 1
                if 0 <= (middle := int((onset + duration / 2) // EPOCH_S)) < len(rows):
                    rows[middle, HYPOPNEA] = is_hypopnea
    return np.pad(rows, ((LOOK_AHEAD_BLOCKS, 0), (0, 0)), constant_values=np.nan)


def _stretched_targets(rows: np.ndarray, stretch: float, epochs: int) -> np.ndarray:
    source = (np.arange(-LOOK_AHEAD_BLOCKS, epochs) + 0.5) / stretch - 0.5 + LOOK_AHEAD_BLOCKS
    moved = np.column_stack([np.interp(source, np.arange(len(rows)), row, right=np.nan) for row in rows.T])
    moved[:, [EVENT, RATE]] /= stretch
    return moved.clip(0, 1).astype(np.float32)


def _played(signal: np.ndarray, stretch: float, shift_s: int) -> np.ndarray:
    return np.roll(signal[(np.arange(int(len(signal) * stretch)) / stretch).astype(int)], shift_s)


class _View(NamedTuple):
    rows: np.ndarray
    targets: np.ndarray
    stretch: float


class _Crops:
    """Random stretches of augmented nights.

    Each starts from the memory that the network last had at that point of that night. Short crops
    thus teach it to work from a state that was carried for hours, as it is live.
    """

    def __init__(
        self, plan: Plan, nights: Sequence[LabelledNight], memory_size: int, rng: np.random.Generator
    ) -> None:
        self.plan, self.nights, self.rng = plan, nights, rng
        self.targets = [targets(night) for night in nights]
        self.memories = [np.zeros((len(t) // _CROP_GRID + 1, memory_size), np.float32) for t in self.targets]
        self.views: dict[int, _View] = {}
        weights = np.array([self._weight(night) for night in nights])
        self.chances = weights / weights.sum()
        self.ends: list[np.ndarray] = []

    def _weight(self, night: LabelledNight) -> float:
        weight = night.duration_s * (1.0 if night.label_s == EPOCH_S else self.plan.minute_nights_weight)
        # Typed events are scarce, and healthy nights are quickly learned.
        weight *= 1 if night.events is None else 2
        return weight * (0.5 if night.labels[:, 2].mean() < _HEALTHY_SHARE else 1)

    def _view(self, i: int) -> _View:
        night, reader, rng = self.nights[i], READERS[self.plan.name], self.rng
        most_s = 2 if night.label_s == EPOCH_S else 12
        shift_s = int(rng.integers(-most_s, most_s + 1))
        stretch = (
            float(np.exp(rng.uniform(*self.plan.stretch))) if rng.random() < self.plan.stretch_share else 1.0
        )
        spo2 = beats = pulse = None
        if reader.spo2 and night.spo2 is not None:
            spo2 = augment_spo2(night.spo2, rng) if rng.random() < 0.6 else night.spo2
            spo2 = _played(spo2, stretch, shift_s)
        if reader.pulse:
            decoy_night = self.nights[int(rng.integers(len(self.nights)))]
            heart = decoy_night if rng.random() < self.plan.decoy_share else night
            pulse = _played(augment_pulse(heart.pulse, heart.beats, heart.duration_s, rng), stretch, shift_s)
        if reader.beats and night.beats is not None:
            beats = night.beats
            if rng.random() < self.plan.decoy_share:
                decoy = self.nights[int(rng.integers(len(self.nights)))].beats
                beats = beats if decoy is None else decoy
            beats = augment_beats(beats, rng) if rng.random() < 0.8 else beats
            beats = stretched(beats, stretch, shift_s)
        duration_s = max(int(night.duration_s * stretch), self.plan.crop_epochs * EPOCH_S)
        wanted = _stretched_targets(self.targets[i], stretch, duration_s // EPOCH_S)
        return _View(reader.night(duration_s, spo2, beats, pulse), wanted, stretch)

    def draw(self) -> tuple[Tensor, Tensor, Tensor]:
        """Signal, memory and targets."""
        rng, length = self.rng, self.plan.crop_epochs
        self.ends, crops = [], []
        for i in rng.choice(len(self.nights), self.plan.crops, p=self.chances).tolist():
            if i not in self.views or rng.random() < 1 / _CROPS_PER_VIEW:
                self.views[i] = self._view(i)
            rows, wanted, stretch = self.views[i]
            first = _CROP_GRID * int(rng.integers((len(wanted) - length) // _CROP_GRID + 1))
            start, end = (
                self.memories[i][min(round(step / stretch / _CROP_GRID), len(self.memories[i]) - 1)]
                for step in (first, first + length)
            )
            signal = rows[first * EPOCH_S : CONTEXT_S + (first + length) * EPOCH_S]
            # A sensor can join at any time, and the memory is then blank.
            crops.append((signal, start * (rng.random() < 0.9), wanted[first : first + length]))
            self.ends.append(end)
        signals, memories, labels = (torch.from_numpy(np.stack(part)) for part in zip(*crops, strict=True))
        # The first steps decide epochs that only the stored memory saw.
        labels[:, :LOOK_AHEAD_BLOCKS] = np.nan
        return signals, memories, labels

    def remember(self, memories: Tensor) -> None:
        for end, memory in zip(self.ends, memories.detach().numpy(), strict=True):
            end[:] = memory


def _cross_entropy(logits: Tensor, wanted: Tensor, weight: Tensor | float = 1.0) -> Tensor:
    each = functional.binary_cross_entropy_with_logits(logits, wanted.nan_to_num(), reduction="none")
    return (each * wanted.isfinite() * weight).mean()


def _loss(logits: Tensor, wanted: Tensor, plan: Plan) -> Tensor:
    def pooled(values: Tensor) -> Tensor:
        return functional.avg_pool1d(values, _RATE_POOL_EPOCHS, 1)

    # Minute labels tell how many events a stretch holds, but not in which epochs.
    rate = pooled(logits[..., EVENT].sigmoid()).logit(1e-5)
    minute = _cross_entropy(logits[..., MINUTE], wanted[..., MINUTE], wanted[..., MINUTE_WEIGHT].nan_to_num())
    return (
        _cross_entropy(logits[..., EVENT], wanted[..., EVENT])
        + (1.0 if plan.target == MINUTE else 0.3) * minute
        + 0.5 * _cross_entropy(rate, pooled(wanted[..., RATE]))
        + _cross_entropy(logits[..., HYPOPNEA], wanted[..., HYPOPNEA], float(plan.name == "spo2"))
    )


def fit(plan: Plan, nights: Sequence[LabelledNight], steps: int, seed: int) -> EpochNetwork:
    torch.manual_seed(seed)
    network = EpochNetwork(READERS[plan.name], plan.cell, plan.cycles, plan.dropout)
    crops = _Crops(plan, nights, network.memory_size, np.random.default_rng(seed))
    optimiser = torch.optim.AdamW(network.parameters(), weight_decay=0.05, fused=True)
    for step in range(steps):
        done = (step + 0.5) / steps
        optimiser.param_groups[0]["lr"] = plan.learning_rate * min(done / 0.1, (1 - done) / 0.9)
        signal, memory, wanted = crops.draw()
        logits, next_memory = network(signal, memory)
        crops.remember(next_memory)
        optimiser.zero_grad()
        _loss(logits, wanted, plan).backward()
        torch.nn.utils.clip_grad_norm_(network.parameters(), 1.0)
        optimiser.step()
    return network.eval()
