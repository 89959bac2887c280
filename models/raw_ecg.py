"""The CNN + BiLSTM on the raw ECG, and its recipe. It needs hundreds of nights, so no weights ship."""

import logging
from typing import Any

import numpy as np
import torch
from torch import nn

from stream.core.frame import GRID_HZ, Frame
from stream.core.models import ModelSet
from stream.core.severity import SEVERITIES, severity_class
from stream.operators.base import Context
from stream.operators.inference.raw_ecg import NIGHT_SEGMENTS, PROFILES, SEGMENT_S, RawEcg, segment_input

from .export import export
from .nights import LabelledNight
from .recipe import Run, Split

log = logging.getLogger(__name__)

SIGNALS = ("ecg",)
SEGMENT_SAMPLES = SEGMENT_S * GRID_HZ["ecg"]
#: The paper gives only the last two of the fourteen blocks.
FILTERS = (8, 8, 16, 16, 32, 32, 32, 32, 64, 64, 64, 64, 64, 64)
KERNEL = 5
EMBEDDING = FILTERS[-1] * (SEGMENT_SAMPLES // 2 ** len(FILTERS))
LSTM_UNITS = 4
STEPS = 2000
NIGHTS_PER_STEP = 4
#: Gradients through all 48 segments of several nights would take many gigabytes.
SEGMENTS_PER_NIGHT = 12


class RawEcgNetwork(nn.Module):
    """One new segment and the embeddings of the 47 before it -> severity on each profile's scale."""

    def __init__(self) -> None:
        super().__init__()
        blocks = [
            nn.Sequential(
                nn.Conv1d(before, filters, KERNEL, padding=KERNEL // 2, bias=False),
                nn.BatchNorm1d(filters),
                nn.MaxPool1d(2),
                nn.ReLU(),
                nn.Dropout(0.1),
            )
            for before, filters in zip((1, *FILTERS), FILTERS, strict=False)
        ]
        self.encoder = nn.Sequential(*blocks, nn.Flatten())
        self.lstm = nn.LSTM(EMBEDDING, LSTM_UNITS, 2, batch_first=True, dropout=0.2, bidirectional=True)
        self.dropout = nn.Dropout(0.5)
        self.head = nn.Linear(2 * LSTM_UNITS, len(PROFILES) * len(SEVERITIES))

    def logits(self, embeddings: torch.Tensor) -> torch.Tensor:
        # The mean over the night, because a backward pass ends in the padding of a short one.
        summary = self.dropout(self.lstm(embeddings)[0].mean(dim=1))
        return self.head(summary).reshape(-1, len(PROFILES), len(SEVERITIES))

    def forward(self, segment: torch.Tensor, history: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        embedding = self.encoder(segment)
        return self.logits(torch.cat([history, embedding[:, None]], dim=1)).softmax(dim=2), embedding


def _classes(night: LabelledNight) -> list[int]:
    ahi = night.reference_ahi
    if ahi is None:
        ahi = night.labels[:, 2].sum() * 3600 / night.labels[:, 1].sum()
    return [severity_class(ahi, profile) for profile in PROFILES]


def _segment(night: LabelledNight, start: int) -> np.ndarray | None:
    return segment_input(night.signals["ecg"][start : start + SEGMENT_SAMPLES])


def _usable_starts(night: LabelledNight) -> list[int]:
    starts = range(0, len(night.signals.get("ecg", ())) - SEGMENT_SAMPLES + 1, SEGMENT_SAMPLES)
    return [start for start in starts if _segment(night, start) is not None]


def _fit(
    split: Split, starts: dict[LabelledNight, list[int]], steps: int
) -> tuple[RawEcgNetwork, dict[str, Any]]:
    """Train, and return with the network some real inputs for the export's check."""
    torch.manual_seed(split.seed)
    rng = np.random.default_rng(split.seed)
    network = RawEcgNetwork()
    optimiser = torch.optim.Adam(network.parameters(), 1e-3)
    for step in range(steps):
        nights = [split.train[i] for i in rng.permutation(len(split.train))[:NIGHTS_PER_STEP]]
        drawn = [_segment(n, start) for n in nights for start in rng.choice(starts[n], SEGMENTS_PER_NIGHT)]
        segments = np.array(drawn) * rng.choice(np.array([-1, 1], np.float32), (len(drawn), 1, 1))
        embeddings = network.encoder(torch.from_numpy(segments)).reshape(len(nights), SEGMENTS_PER_NIGHT, -1)
        # In random order, as in the paper, and of every length that a live night passes through.
        sequences = embeddings[:, rng.integers(SEGMENTS_PER_NIGHT, size=NIGHT_SEGMENTS)]
        begun = np.arange(NIGHT_SEGMENTS) >= rng.integers(NIGHT_SEGMENTS, size=(len(nights), 1))
        sequences = sequences * torch.from_numpy(begun[..., None])
        wanted = torch.tensor([_classes(night) for night in nights])
        loss = nn.functional.cross_entropy(network.logits(sequences).transpose(1, 2), wanted)
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        if step % 100 == 0:
            log.info("raw_ecg: step %d of %d, loss %.3f", step + 1, steps, loss.item())
    history = sequences.detach().numpy()[[0, -1], 1:]
    return network, {"segment": segments[[0, -1]], "history": history}


def _predicted_class(night: LabelledNight, split: Split) -> int:
    """On the adult scale, at the night's last scored segment, as the operator gives it."""
    frame = Frame.of(ecg=night.signals["ecg"])
    frame.final = True
    RawEcg(context=Context(models=ModelSet([split.folder]))).run(frame)
    last = [record["p_severity"] for record in frame.records if record["p_severity"]][-1]
    return int(np.argmax(list(last.values())))


def train(run: Run) -> None:
    starts = {night: found for night in run.nights if (found := _usable_starts(night))}
    right: list[bool] = []
    for split in run.splits(RawEcg.model_name, list(starts), needs="10 min of raw ECG"):
        network, example = _fit(split, starts, run.steps(STEPS))
        figures = {"nights": len(right), "adult_severity_accuracy": round(sum(right) / max(len(right), 1), 3)}
        export(
            network,
            example,
            split,
            name=RawEcg.model_name,
            features=RawEcg.features,
            inputs={"segment": [None, 1, SEGMENT_SAMPLES], "history": [None, NIGHT_SEGMENTS - 1, EMBEDDING]},
            outputs={"p_severity": [None, len(PROFILES), len(SEVERITIES)], "embedding": [None, EMBEDDING]},
            description="The severity of the night so far, from the last 8 h of raw ECG.",
            figures={"held_out_by_subject": figures} if right and split.fold is None else {},
            limits=[
                f"Trained on {len(split.train)} nights. With 988, the paper reached a kappa of 0.34.",
                "Where a night has no AHI, its apneic epochs or minutes per hour stand in for one.",
            ],
        )
        adult = PROFILES.index("adult")
        right += [_predicted_class(night, split) == _classes(night)[adult] for night in split.held_out]
