"""A trained network to ONNX, checked against PyTorch, with its card."""

import hashlib
import io
import re
import tempfile
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
import onnx
import torch

from stream.core.models import Arrays, Card, Model
from stream.explain.probe import ACTIVATIONS

from .nights import LabelledNight
from .probe import add_probe
from .recipe import Split

Shapes = Mapping[str, Sequence[int | None]]

TOLERANCE = 1e-4
NOT_A_DEVICE = "A research and screening aid, not a medical device."
_APNEA_ECG = "Apnea-ECG Database: Penzel, Moody, Mark, Goldberger and Peter, 2000; PhysioNet."
_UCDDB = "St. Vincent's University Hospital / University College Dublin Sleep Apnea Database; PhysioNet."
CREDITS = {
    "hugcdn": "HuGCDN2014-OXI: Hospital Universitario de Gran Canaria Dr. Negrín; "
    "doi:10.17632/cdxs63gdzc.1; CC BY 4.0.",
    **dict.fromkeys(["apnea-ecg", "polygraphy", "full"], _APNEA_ECG),
    **dict.fromkeys(["ucddb", "ucddb-rr"], _UCDDB),
}


def _credit(night: LabelledNight) -> str:
    # Anyone may call a folder "polygraphy" or "full": only Apnea-ECG's own records get its credit.
    credit = CREDITS.get(night.collection)
    if credit is None or (credit == _APNEA_ECG and not re.fullmatch(r"[abcx]\d\d(e?r)?", night.name)):
        return f"{night.collection}: the user's own data."
    return credit


def provenance(split: Split) -> dict[str, Any]:
    """The fields of a card that say whom a model learned from."""
    held_out = "nobody" if split.fold is None else f"fold {split.fold}"
    held_out = f"the clinic of {split.clinic}" if split.clinic else held_out
    return {
        "subjects": sorted({night.subject for night in split.train}),
        "nights": sorted(night.key for night in split.train),
        "split": f"By subject, stratified by source and severity; {held_out} held out. Seed {split.seed}.",
        "credits": sorted({_credit(night) for night in split.train}),
    }


def write_json(path: Path, content: object) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(msgspec.json.format(msgspec.json.encode(content), indent=1) + b"\n")


def export(
    network: torch.nn.Module,
    example: Arrays,
    split: Split,
    *,
    name: str,
    features: str,
    inputs: Shapes,
    outputs: Shapes,
    limits: Sequence[str] = (),
    **card_fields: Any,
) -> Path:
    """Write `NAME.onnx` and `NAME.json` into the split's folder, once ONNX Runtime agrees with PyTorch.

    `network` takes the `inputs` in order and returns the `outputs` in order. `example` holds real
    inputs with two rows or more. The graph is traced on its first row and checked on all of them, which
    shows that the batch axis is free. `card_fields` are `description`, `calibration` and `figures`.
    An output named `activations` is for Grad-CAM: it gets a probe, and stays off the card.
    """
    network.eval()
    tensors = tuple(torch.from_numpy(example[key]) for key in inputs)
    graph = _trace(network, tuple(tensor[:1] for tensor in tensors), inputs, outputs)
    if ACTIVATIONS in outputs:
        graph = add_probe(graph, outputs[ACTIVATIONS])
    card = Card(
        name=name,
        version=hashlib.sha256(graph).hexdigest()[:8],
        features=features,
        inputs={key: list(shape) for key, shape in inputs.items()},
        outputs={key: list(shape) for key, shape in outputs.items() if key != ACTIVATIONS},
        limits=[*limits, NOT_A_DEVICE],
        validated=split.validated,
        **(provenance(split) | card_fields),
    )
    with torch.no_grad():
        expected = network(*tensors)
    # A failed check must leave the model that was there untouched.
    with tempfile.TemporaryDirectory() as scratch:
        found = Model(_write(Path(scratch), graph, card)).run(example)
    for key, wanted in zip(outputs, expected if isinstance(expected, tuple) else (expected,), strict=True):
        if key in card.outputs:
            np.testing.assert_allclose(
                found[key], wanted.numpy(), TOLERANCE, TOLERANCE, equal_nan=False, err_msg=f"{name}: {key}"
            )
    return _write(split.folder, graph, card)


def _write(folder: Path, graph: bytes, card: Card) -> Path:
    path = folder / f"{card.name}.onnx"
    write_json(path.with_suffix(".json"), card)
    path.write_bytes(graph)
    return path


def _trace(network: torch.nn.Module, tensors: tuple, inputs: Shapes, outputs: Shapes) -> bytes:
    free_axes = {
        key: {axis: f"{key}_{axis}" if axis else "batch" for axis, size in enumerate(shape) if size is None}
        for key, shape in {**inputs, **outputs}.items()
    }
    graph = io.BytesIO()
    with warnings.catch_warnings():
        # The tracer warns of its own age and of recurrent layers; the check in `export` covers both.
        warnings.simplefilter("ignore")
        torch.onnx.export(
            network,
            tensors,
            graph,
            input_names=list(inputs),
            output_names=list(outputs),
            dynamic_axes=free_axes,
            opset_version=17,
            dynamo=False,
        )
    model = onnx.load_from_string(graph.getvalue())
    for node in model.graph.node:
        node.ClearField("name")  # Nothing reads them, and they are a tenth of a small network's file.
    return bytes(model.SerializeToString())
