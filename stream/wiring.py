"""A bed's whole graph, in the order in which it runs."""

import importlib
import importlib.util
from collections.abc import Sequence

from stream.operators.base import Operator

_NAMES = (
    "quality.OximetryQuality beats.Beats desaturation.Desaturation polygraphy.Polygraphy epochs.Spo2Epochs "
    "epochs.EcgEpochs epochs.FusedEpochs inception.Inception wavelet.Wavelet raw_ecg.RawEcg"
)


def _find(names: str) -> list[type[Operator]]:
    pairs = [name.split(".") for name in names.split()]
    return [
        getattr(importlib.import_module(f"stream.operators.{module}"), name)
        for module, name in pairs
        if importlib.util.find_spec(f"stream.operators.{module}")
    ]


def declare(extra: Sequence[type[Operator]] = ()) -> list[type[Operator]]:
    return [*_find(_NAMES), *extra, *_find("index.Index alerts.Alerts")]
