"""ONNX models with their cards, and batching across beds."""

import os
import sys
from collections import defaultdict
from collections.abc import Iterable, Sequence
from contextlib import redirect_stdout
from functools import cache
from operator import attrgetter
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from replay.errors import InputError

#: Format 2 added fields to the calibration, which an older reader would pass over and so misread.
CARD_FORMAT = 2
_IN_WHEEL = Path(__file__).parents[1] / "training" / "weights"
# The weights lie beside the training code, which a wheel carries inside the package.
SHIPPED = _IN_WHEEL if _IN_WHEEL.is_dir() else Path(__file__).parents[2] / "models" / "weights"

Arrays = dict[str, np.ndarray]
_SHAPE = attrgetter("shape")


class Card(msgspec.Struct, frozen=True, kw_only=True):
    """`NAME.json` beside `NAME.onnx`: what a model reads, what it learned from, how far it holds."""

    format: int = CARD_FORMAT
    name: str
    version: str
    features: str
    #: Shapes by name; None is a free axis, and the first axis is always the batch.
    inputs: dict[str, list[int | None]]
    outputs: dict[str, list[int | None]]
    description: str = ""
    #: Everyone whose data shaped the weights or the calibration, and their recordings.
    subjects: list[str] = []
    nights: list[str] = []
    split: str = ""
    #: Training sets this to false without folds or with few people, and index records then say so.
    validated: bool = True
    calibration: dict[str, Any] = {}
    figures: dict[str, Any] = {}
    limits: list[str] = []
    credits: list[str] = []


def read_card(path: Path) -> Card:
    try:
        card = msgspec.json.decode(path.read_bytes(), type=Card)
    except (OSError, msgspec.DecodeError) as error:
        raise InputError(
            f"{path}: not a model card ({error}). Training writes one beside the model."
        ) from error
    if card.format > CARD_FORMAT:
        raise InputError(f"{path}: card format {card.format} is from a newer release. Upgrade apneastream.")
    return card


class Model:
    """One ONNX file, checked against its card. Runs on CUDA when that loads, else on the CPU."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.card = read_card(path.with_suffix(".json"))
        self.session = _open_session(path)
        self.provider: str = self.session.get_providers()[0]
        self._output_names = list(self.card.outputs)
        found = {arg.name: _shape(arg) for arg in self.session.get_inputs()}
        made = {arg.name for arg in self.session.get_outputs()}
        if found != self.card.inputs or not made.issuperset(self.card.outputs):
            raise InputError(
                f"{path}: the model takes {found} and gives {sorted(made)}, but its card says "
                f"{self.card.inputs} and {sorted(self.card.outputs)}. Export the model and its card together."
            )

    def run(self, inputs: Arrays) -> Arrays:
        return dict(zip(self._output_names, self.session.run(self._output_names, inputs), strict=True))


def _shape(argument: Any) -> list[int | None]:
    return [size if isinstance(size, int) else None for size in argument.shape]


@cache
def _preload_cuda(onnxruntime: Any) -> None:
    """CUDA and cuDNN from pip's wheels are not on the loader's path."""
    if hasattr(onnxruntime, "preload_dlls"):  # Since 1.21.
        with redirect_stdout(sys.stderr):  # It prints its failures, and standard output may carry records.
            onnxruntime.preload_dlls()


def _open_session(path: Path) -> Any:
    os.environ["ORT_DISABLE_TELEMETRY"] = "1"  # Only read at import.
    import onnxruntime

    options = onnxruntime.SessionOptions()
    # The networks are small: a thread pool costs more than it saves, and cores go to more beds.
    options.intra_op_num_threads = options.inter_op_num_threads = 1
    options.log_severity_level = 3
    available = onnxruntime.get_available_providers()
    providers = [name for name in ("CUDAExecutionProvider", "CPUExecutionProvider") if name in available]
    if "CUDAExecutionProvider" in providers:
        _preload_cuda(onnxruntime)
    try:
        return onnxruntime.InferenceSession(str(path), options, providers=providers)
    except Exception as error:  # ONNX Runtime's errors share no narrower base.
        raise InputError(f"{path}: not a usable ONNX model ({error}). Export it again.") from error


@cache
def _load(path: Path, _modified_ns: int) -> Model:
    return Model(path)


class ModelSet:
    """Models by name, each from the first of `folders` that has it. Loaded on first use and shared."""

    def __init__(self, folders: Sequence[Path] = (SHIPPED,), without: Iterable[str] = ()) -> None:
        self.folders = tuple(folders)
        self._found: dict[str, Path | None] = {f"{name}.onnx": None for name in without}
        self.loaded: dict[str, Model] = {}

    def find(self, file_name: str) -> Path | None:
        if file_name not in self._found:
            paths = (folder / file_name for folder in self.folders)
            self._found[file_name] = next((path for path in paths if path.is_file()), None)
        return self._found[file_name]

    def has(self, name: str) -> bool:
        return self.find(f"{name}.onnx") is not None

    def is_shipped(self, name: str) -> bool:
        path = self.find(f"{name}.onnx")
        return path is not None and SHIPPED in path.parents

    def get(self, name: str, features: str) -> Model:
        """The model called `name`, refused unless it was trained on this version of its inputs."""
        if name not in self.loaded:
            path = self.find(f"{name}.onnx")
            if path is None:
                raise InputError(f"no {name}.onnx in {', '.join(map(str, self.folders))}. Train one first.")
            self.loaded[name] = _load(path, path.stat().st_mtime_ns)
        model = self.loaded[name]
        if model.card.features != features:
            raise InputError(
                f"{model.path}: its card says that it reads {model.card.features!r}, but the {name} model is "
                f"fed {features!r}. Retrain it with this release, or remove it from the folder."
            )
        return model


class Job:
    """Inputs for one model, each with the batch as its first axis. Rows must not affect each other."""

    __slots__ = ("inputs", "model", "outputs")

    def __init__(self, model: Model, inputs: Arrays) -> None:
        self.model = model
        self.inputs = inputs
        self.outputs: Arrays = {}


def run_jobs(jobs: Iterable[Job]) -> None:
    """Fill in every job's outputs, with one call for all jobs of the same model and shape."""
    groups: defaultdict[tuple[Any, ...], list[Job]] = defaultdict(list)
    for job in jobs:
        groups[job.model, *map(_SHAPE, job.inputs.values())].append(job)
    for first, *rest in groups.values():
        if not rest:
            first.outputs = first.model.run(first.inputs)
            continue
        group = [first, *rest]
        outputs = first.model.run(
            {name: np.concatenate([j.inputs[name] for j in group]) for name in first.inputs}
        )
        for job in group:
            job.outputs = {}
        for name, array in outputs.items():
            for job, rows in zip(group, array.reshape(len(group), -1, *array.shape[1:]), strict=True):
                job.outputs[name] = rows
