"""Filter selection and logistic regression on the wavelet features, for SpO2, flow and both."""

import logging
from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np
import torch
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import roc_auc_score

from stream.core.frame import Frame
from stream.core.severity import severity_class
from stream.operators.inference.wavelet import (
    ALL_THRESHOLDS,
    EXPERIMENTAL,
    REGRESSIONS,
    Segment,
    Wavelet,
    WaveletFeatures,
    as_input,
)
from stream.operators.inference.wavelet_features import FEATURES, SEGMENT_S, SPO2_FEATURES
from stream.operators.oximetry.desaturation import Desaturation

from .augment import augment_spo2
from .export import export
from .fcbf import votes
from .inception import events_per_second
from .nights import LabelledNight
from .recipe import Run, Split

log = logging.getLogger(__name__)

SIGNALS = ("flow",)
BOOTSTRAPS = 1000
MIN_VOTES = 0.5
#: Copies of each night through other oximeters, for the SpO2 regressions.
AUGMENTED_COPIES = 3


class Rows(NamedTuple):
    """One night's examples for one regression, with the index that each should give."""

    features: np.ndarray
    ahi: np.ndarray


class Regressions(torch.nn.Module):
    """The night's and the segment's features -> (batch, regression, threshold) probabilities."""

    def __init__(self) -> None:
        super().__init__()
        shape = (len(REGRESSIONS), len(ALL_THRESHOLDS))
        self.register_buffer("weight", torch.zeros(*shape, len(SPO2_FEATURES) + len(FEATURES)))
        self.register_buffer("bias", torch.zeros(shape))

    def forward(self, night: torch.Tensor, segment: torch.Tensor) -> torch.Tensor:
        logits = torch.cat([night, segment], dim=1) @ self.weight.flatten(0, 1).T + self.bias.flatten()
        return logits.sigmoid().reshape(-1, *self.bias.shape)


def _columns(name: str) -> np.ndarray:
    """Where a regression's features are among the network's joined inputs."""
    first = 0 if name == "spo2" else len(SPO2_FEATURES)
    return np.array([first + FEATURES.index(feature) for feature in REGRESSIONS[name]])


def _segments(night: LabelledNight, spo2: np.ndarray | None) -> list[Segment]:
    signals = {"spo2": spo2, "spo2_clean": spo2, "flow": night.signals.get("flow")}
    frame = Frame.of(0, **{name: values for name, values in signals.items() if values is not None})
    if spo2 is not None:
        Desaturation().process(frame)
    return WaveletFeatures().segments(frame)


def _rows(night: LabelledNight, spo2: np.ndarray | None) -> dict[str, Rows]:
    """Per regression, the joined inputs wherever its features and its target are known."""
    segments, density = _segments(night, spo2), events_per_second(night)
    if not segments or density is None:
        return {}
    joined = np.array([[*segment.night, *segment.features] for segment in segments])
    density = np.r_[density, np.full(SEGMENT_S, np.nan)]
    by_segment = np.array([density[s.onset : s.onset + SEGMENT_S].mean() * 3600 for s in segments])
    rows = {}
    for name in REGRESSIONS:
        index = np.full(len(segments), night.reference_ahi) if name == "spo2" else by_segment
        known = np.isfinite(joined[:, _columns(name)]).all(axis=1) & np.isfinite(index)
        if known.any():
            rows[name] = Rows(as_input(joined[known]), index[known])
    return rows


def _join(rows: list[Rows]) -> Rows:
    return Rows(*map(np.concatenate, zip(*rows, strict=True)))


def _scored(name: str, rows: Rows) -> Rows:
    """What selection and the figures rest on: the whole night for SpO2, else every segment."""
    return Rows(rows.features[-1:], rows.ahi[-1:]) if name == "spo2" else rows


def _select(name: str, rows: Rows, bootstraps: int, rng: np.random.Generator) -> dict[str, float]:
    classes = np.array([severity_class(index, "adult") for index in rows.ahi])
    shares = votes(rows.features[:, _columns(name)], classes, bootstraps, rng)
    needed = min(MIN_VOTES, shares.max())
    return {f: float(share) for f, share in zip(REGRESSIONS[name], shares, strict=True) if share >= needed}


def _fit(network: Regressions, name: str, selected: list[str], rows: Rows, weight: float) -> list[float]:
    """Fill in one regression per threshold that has examples on both sides, and return those."""
    columns = _columns(name)[[REGRESSIONS[name].index(feature) for feature in selected]]
    features = rows.features[:, columns].astype(float)
    mean, sd = features.mean(axis=0), np.maximum(features.std(axis=0), 1e-6)
    fitted = [t for t in ALL_THRESHOLDS if rows.ahi.min() < t <= rows.ahi.max()]
    for threshold in fitted:
        model = LogisticRegression(C=weight).fit((features - mean) / sd, rows.ahi >= threshold)
        slopes = model.coef_[0] / sd
        at = list(REGRESSIONS).index(name), ALL_THRESHOLDS.index(threshold)
        network.weight[at][columns] = torch.from_numpy(slopes).float()
        network.bias[at] = float(model.intercept_[0] - slopes @ mean)
    return fitted


def _inputs(features: np.ndarray) -> dict[str, np.ndarray]:
    night, segment = np.split(features, [len(SPO2_FEATURES)], axis=1)
    return {"night": np.ascontiguousarray(night), "segment": np.ascontiguousarray(segment)}


def _figures(held_out: dict[str, dict[float, list[tuple[bool, float]]]]) -> dict[str, Any]:
    figures: dict[str, Any] = {}
    for name, by_threshold in held_out.items():
        figures[name] = {"unit": "night" if name == "spo2" else "segment"}
        for threshold, pairs in sorted(by_threshold.items()):
            truth, p = map(np.array, zip(*pairs, strict=True))
            if 0 < truth.mean() < 1:
                right = (p >= 0.5) == truth
                figures[name][f"at_{threshold:g}"] = {
                    "count": len(truth),
                    "accuracy": round(float(right.mean()), 3),
                    "sensitivity": round(float(right[truth].mean()), 3),
                    "specificity": round(float(right[~truth].mean()), 3),
                    "auc": round(float(roc_auc_score(truth, p)), 3),
                }
    return {"held_out_by_subject": figures} if figures else {}


def _export(network: Regressions, split: Split, example: np.ndarray, **card_fields: Any) -> None:
    flow_nights = sum("flow" in night.signals for night in split.train)
    export(
        network,
        _inputs(example),
        split,
        name=Wavelet.model_name,
        features=Wavelet.features,
        inputs={"night": [None, len(SPO2_FEATURES)], "segment": [None, len(FEATURES)]},
        outputs={"p_at_least": [None, len(REGRESSIONS), len(ALL_THRESHOLDS)]},
        description="The chance of an index at or over each severity threshold, from wavelet features.",
        limits=[
            f"Experimental: the regressions with flow are fitted per segment, on {flow_nights} nights.",
            "The shipped nights' flow is one unfiltered sample a second. Whatever is faster than 0.5 Hz "
            "folds into the D8 and D9 bands, so the regressions may not hold for flow at its full rate.",
            "Where a night has only 30 s labels, each apneic epoch stands in for one event. "
            "With minute labels, a segment's index is its share of the night's AHI.",
            "The shipped weights saw only adults, and hardly any with an index between 5 and 15: they tell "
            "the healthy from the clearly ill, and give the thresholds 5, 10 and 15 nearly the same answer.",
        ],
        **card_fields,
    )


def train(run: Run) -> None:
    rng = np.random.default_rng(run.seed)
    usable = [
        n for n in run.nights if n.reference_ahi is not None and (n.spo2 is not None or "flow" in n.signals)
    ]
    rows = {night: found for night in usable if (found := _rows(night, night.spo2))}
    augmented = {
        night: [_rows(night, augment_spo2(night.spo2, rng)) for _ in range(AUGMENTED_COPIES)]
        for night in rows
        if night.spo2 is not None
    }
    held_out: dict[str, dict[float, list[tuple[bool, float]]]] = defaultdict(lambda: defaultdict(list))
    needs = "an hour of SpO2, or flow, with 30 s labels, events or an AHI"
    for split in run.splits(Wavelet.model_name, list(rows), needs):
        rng = np.random.default_rng(split.seed)
        network, selected, thresholds = Regressions(), {}, {}
        for name in REGRESSIONS:
            own = [rows[night][name] for night in split.train if name in rows[night]]
            if not own:
                continue
            scored = _join([_scored(name, night_rows) for night_rows in own])
            selected[name] = _select(name, scored, run.steps(BOOTSTRAPS), rng)
            copies = [
                copy[name] for night in split.train for copy in augmented.get(night, []) if name in copy
            ]
            examples = _join(own + copies)
            # The rows of one night are far from independent: together they count as a few examples.
            weight = 3 * len(own) / len(examples.ahi)
            thresholds[name] = _fit(network, name, list(selected[name]), examples, weight)
            for night in (night for night in split.held_out if name in rows[night]):
                features, index = _scored(name, rows[night][name])
                p = network(*map(torch.from_numpy, _inputs(features).values())).numpy()
                for threshold in thresholds[name]:
                    found = p[:, list(REGRESSIONS).index(name), ALL_THRESHOLDS.index(threshold)]
                    held_out[name][threshold] += zip(index >= threshold, found, strict=True)
        calibration = {"selected": selected, "thresholds": thresholds, "experimental": list(EXPERIMENTAL)}
        figures = _figures(held_out) if split.fold is None else {}
        _export(network, split, examples.features[:32], calibration=calibration, figures=figures)
        log.info("wavelet: wrote %s, with %s", split.folder, selected)
