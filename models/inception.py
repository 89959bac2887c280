"""The Inception network on 20 min of SpO2, and its recipe."""

import logging
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import nn

from stream.core.frame import EPOCH_S, Frame
from stream.core.models import ModelSet
from stream.operators.base import Context
from stream.operators.inference.inception import WINDOW_S, Inception, window_input
from stream.operators.inference.windows import MIN_VALID_SHARE

from .augment import augment_spo2
from .export import export
from .nights import LabelledNight
from .recipe import Run, Split

log = logging.getLogger(__name__)

MODULES = 5
KERNELS = (1, 3, 5, 7)
POOL = 3
FILTERS = 6
DROPOUT = 0.1
HUBER_DELTA_PER_H = 8.0
#: Grad-CAM reads this many modules in: steps of 27 s, about one per event.
PROBED_MODULES = 3
STEPS = 500
BATCH = 32
LEARNING_RATE = 3e-3
# The linear output starts near 1, and a severe window holds 20 events.
_OUTPUT_GAIN = 4.0


class InceptionModule(nn.Module):
    """Pooling comes before ReLU, with which it commutes, and dropout last: a third of the work."""

    def __init__(self, channels: int) -> None:
        super().__init__()
        self.branches = nn.ModuleList(
            nn.Sequential(
                nn.Conv1d(channels, FILTERS, size, padding=size // 2, bias=False), nn.BatchNorm1d(FILTERS)
            )
            for size in KERNELS
        )
        self.rest = nn.Sequential(nn.MaxPool1d(POOL, ceil_mode=True), nn.ReLU(), nn.Dropout(DROPOUT))

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        return self.rest(torch.cat([branch(x) for branch in self.branches], dim=1))


class InceptionNetwork(nn.Module):
    """(batch, 2, 1200) -> the events in each window, and the layer that Grad-CAM reads."""

    def __init__(self) -> None:
        super().__init__()
        width = FILTERS * len(KERNELS)
        self.stack = nn.Sequential(*(InceptionModule(width if i else 2) for i in range(MODULES)))
        self.head = nn.Linear(width * math.ceil(WINDOW_S / POOL**MODULES), 1)
        nn.init.zeros_(self.head.weight)

    def forward(self, spo2: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        activations = self.stack[:PROBED_MODULES](spo2)
        last = self.stack[PROBED_MODULES:](activations)
        return self.head(last.flatten(1)) * _OUTPUT_GAIN, activations


def events_per_second(night: LabelledNight) -> np.ndarray | None:
    """The labels as events, spread over their epochs: NaN where there is no label.

    A marked 30 s epoch stands for one event. Marked minutes share out the night's AHI, so without
    an AHI they are of no use.
    """
    labels = night.epoch_labels()
    if night.label_s != EPOCH_S:
        if night.ahi is None:
            return None
        labels = labels * night.ahi / max(np.nanmean(labels) * 3600 / EPOCH_S, 1e-9)
    return np.repeat(labels / EPOCH_S, EPOCH_S)


def _example(
    night: LabelledNight, density: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, float] | None:
    assert night.spo2 is not None
    onset = rng.integers(len(density) - WINDOW_S + 1)
    spo2 = augment_spo2(night.spo2[onset : onset + WINDOW_S], rng)
    if rng.random() < 0.15:  # A probe that is off for minutes, or a night that ends.
        lost_s = int(rng.integers(WINDOW_S // 2))
        start = rng.choice([0, WINDOW_S - lost_s, int(rng.integers(WINDOW_S - lost_s))])
        spo2[start : start + lost_s] = np.nan
    events = density[onset : onset + WINDOW_S]
    valid = np.isfinite(spo2) & np.isfinite(events)
    if valid.mean() < MIN_VALID_SHARE:
        return None
    return window_input(np.where(valid, spo2, np.nan)), float(events[valid].sum())


def _fit(
    split: Split, densities: dict[LabelledNight, np.ndarray], steps: int
) -> tuple[InceptionNetwork, np.ndarray]:
    torch.manual_seed(split.seed)
    rng = np.random.default_rng(split.seed)
    network = InceptionNetwork()
    optimiser = torch.optim.AdamW(network.parameters(), weight_decay=0.05)
    schedule = torch.optim.lr_scheduler.OneCycleLR(
        optimiser, LEARNING_RATE, total_steps=steps, pct_start=0.15
    )
    for _ in range(steps):
        examples: list[tuple[np.ndarray, float]] = []
        while len(examples) < BATCH:
            night = split.train[rng.integers(len(split.train))]
            if example := _example(night, densities[night], rng):
                examples.append(example)
        inputs = np.stack([spo2 for spo2, _ in examples])
        wanted = torch.tensor([[events] for _, events in examples])
        found, _ = network(torch.from_numpy(inputs))
        loss = nn.functional.huber_loss(found, wanted, delta=HUBER_DELTA_PER_H * WINDOW_S / 3600)
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        schedule.step()
    return network, inputs


def night_index(spo2: np.ndarray, models: ModelSet) -> float | None:
    """The night's mean, as the operator gives it."""
    frame = Frame.of(spo2_clean=spo2)
    frame.final = True
    Inception(context=Context(models=models)).run(frame)
    return frame.records[-1]["ahi_mean"] if frame.records else None


def _odi3(night: LabelledNight) -> float:
    seconds, events = night.evidence["odi3"][:, 2:].sum(axis=0)
    return float(events * 3600 / seconds)


def _held_out(split: Split) -> list[tuple[str, float, float, float]]:
    """Per night: collection, reference, the network's index, and a line through its collection's ODI3."""
    rows = []
    for night in split.held_out:
        assert night.spo2 is not None and night.reference_ahi is not None
        index = night_index(night.spo2, ModelSet([split.folder]))
        if index is None:
            continue
        peers = [other for other in split.train if other.collection == night.collection]
        peers = peers if len(peers) > 2 else split.train
        design = np.array([[_odi3(other), 1] for other in peers])
        line = np.linalg.lstsq(design, np.array([other.reference_ahi for other in peers]))[0]
        rows.append((night.collection, night.reference_ahi, index, max(line @ [_odi3(night), 1], 0)))
    return rows


def _figures(rows: Sequence[tuple[str, float, float, float]]) -> dict[str, Any]:
    figures = {}
    for collection in sorted({row[0] for row in rows}):
        reference, index, line = np.array([row[1:] for row in rows if row[0] == collection]).T
        figures[collection] = {
            "nights": len(reference),
            "mean_absolute_error_per_h": round(float(np.abs(index - reference).mean()), 2),
            "bias_per_h": round(float((index - reference).mean()), 2),
            "odi3_line_mean_absolute_error_per_h": round(float(np.abs(line - reference).mean()), 2),
        }
    return {"held_out_by_subject": figures} if figures else {}


def _usable(night: LabelledNight, density: np.ndarray) -> bool:
    """Whether a fair share of its windows can be drawn."""
    if night.spo2 is None or len(density) < WINDOW_S:
        return False
    valid_s = np.r_[0, np.isfinite(night.spo2[: len(density)] + density).cumsum()]
    return bool(np.mean(valid_s[WINDOW_S:] - valid_s[:-WINDOW_S] > MIN_VALID_SHARE * WINDOW_S) > 0.1)


def train(run: Run) -> None:
    densities = {
        night: density
        for night in run.nights
        if (density := events_per_second(night)) is not None and _usable(night, density)
    }
    held_out: list[tuple[str, float, float, float]] = []
    needs = "20 min of SpO2 with 30 s labels, events or an AHI"
    for split in run.splits(Inception.model_name, list(densities), needs):
        network, example = _fit(split, densities, run.steps(STEPS))
        export(
            network,
            {"spo2": example},
            split,
            name=Inception.model_name,
            features=Inception.features,
            inputs={"spo2": [None, 2, WINDOW_S]},
            outputs={"events": [None, 1], "activations": [None, FILTERS * len(KERNELS), None]},
            description="Events in the valid part of 20 min of SpO2, from five Inception modules.",
            figures=_figures(held_out) if split.fold is None else {},
            limits=[
                "Where a night has only 30 s labels, each apneic epoch stands in for one event.",
                "The index is per hour of valid signal, not of sleep. It misses events with no fall in SpO2.",
                "The shipped weights saw only adults, and hardly any with mild apnea.",
            ],
        )
        held_out += _held_out(split)
        log.info("inception: wrote %s %s", split.folder, _figures(held_out))
