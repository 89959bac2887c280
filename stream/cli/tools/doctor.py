"""What this installation can do, for a bug report or before a first night."""

import asyncio
import contextlib
import importlib
import os
import platform
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

from replay.errors import InputError
from stream.cli.tools.doctor_broker import IN_USE, check_broker
from stream.core.models import Model
from stream.engine.config import Config
from stream.operators.base import ModelOperator
from stream.sinks.store.archive import Archive
from stream.sinks.store.database import is_in_use
from stream.sources.lsl.source import read_stream
from stream.sources.lsl.streams import LslSettings, load_pylsl
from stream.transport.mqtt.session import NOTE_KEY, faults_of_lone_engine
from stream.transport.mqtt.settings import Broker

PACKAGES = ("numpy", "numba", "onnxruntime", "amqtt", "edfio")
OPTIONAL_PACKAGES = ("onnxruntime-gpu", "pylsl", "ray", "torch")
# By package: its module, and what it is for.
DEVICE_PACKAGES = {"bleak": ("bleak", "Bluetooth devices"), "pyserial": ("serial", "USB serial devices")}
LSL_WAIT_S = 2.0


class Finding(NamedTuple):
    subject: str
    text: str
    ok: bool = True


def versions() -> Iterator[Finding]:
    yield Finding("apneastream", _version("apneastream") or "not installed as a package")
    yield Finding("Python", f"{platform.python_version()} on {platform.platform()}, {os.cpu_count()} cores")
    found = {name: _version(name) for name in (*PACKAGES, *OPTIONAL_PACKAGES)}
    for name, version in found.items():
        if version:
            yield Finding(name, version)
        elif name in PACKAGES and not found.get(f"{name}-gpu"):
            yield Finding(name, "is missing; reinstall apneastream", ok=False)
    if found["onnxruntime"] and found["onnxruntime-gpu"]:
        text = "and onnxruntime-gpu overwrite each other; uninstall both, then install one"
        yield Finding("onnxruntime", text, ok=False)


def _version(package: str) -> str | None:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return None


def inference(config: Config) -> Iterator[Finding]:
    """Loads each model, because ONNX Runtime also lists providers that then fail to start."""
    models = config.model_set()
    wanted = {kind.model_name: kind.features for kind in config.operators if issubclass(kind, ModelOperator)}
    paths = {path.stem: path for folder in reversed(models.folders) for path in folder.glob("*.onnx")}
    providers = set()
    for name, path in sorted(paths.items()):
        try:
            model = models.get(name, wanted[name]) if name in wanted else Model(path)
        except InputError as error:
            yield Finding(name, str(error), ok=False)
        else:
            providers.add(model.provider)
            yield Finding(name, f"version {model.card.version}, runs on {model.provider}")
    if _version("onnxruntime-gpu") and providers == {"CPUExecutionProvider"}:
        text = 'CUDA did not load. It needs an NVIDIA driver, and: pip install "onnxruntime-gpu[cuda,cudnn]"'
        yield Finding("GPU", text)
    if not paths:
        yield Finding("models", "none in use, so no inference provider is; only the detectors run")


def device_libraries() -> Iterator[Finding]:
    """Imports them, and touches no adapter or port. Not everyone has such a device."""
    for package, (module, use) in DEVICE_PACKAGES.items():
        try:
            importlib.import_module(module)
        except (ImportError, OSError) as error:
            yield Finding(package, f"cannot be loaded ({error}). For {use}: pip install {package}")
        else:
            yield Finding(package, f"{_version(package) or 'present'}, for {use}")
    yield Finding("hardware", "not checked; `apneastream devices` lists what is in reach")


def broker(target: Broker | None, state: Path | None = None) -> Iterator[Finding]:
    if target is None:
        yield Finding("broker", "not checked; name one with --mqtt URL")
        return
    if state and (faults := _ask_running_engine(state, target)) is not None:
        yield Finding("broker", f"not contacted, since {IN_USE}. It has found {len(faults)} fault(s)")
        yield from (Finding("engine", fault, ok=False) for fault in faults)
        return
    found: list[Finding] = []
    try:
        asyncio.run(check_broker(target, lambda *finding: found.append(Finding(*finding))))
    except ConnectionError as error:
        found.append(Finding("broker", str(error), ok=False))
    yield from found


def _ask_running_engine(state: Path, target: Broker) -> list[str] | None:
    """The broker's faults, from an engine that our login would cut off. None if there is no such engine."""
    with contextlib.suppress(InputError, OSError):
        for (text,) in Archive(state).query("SELECT text FROM link_notes WHERE key = ?", (NOTE_KEY,)):
            if (faults := faults_of_lone_engine(text, target)) is not None and is_in_use(state):
                return faults
    return None


def notifications(config: Config, send: bool) -> Iterator[Finding]:
    settings = config.section("notify")
    if not send:
        state = "set up; send a test message with --notify" if settings.enabled else "not set up"
        yield Finding("phone", state)
        return
    from stream.sinks.notify.sink import send_test

    try:
        yield from (Finding("phone", text, ok) for text, ok in send_test(settings))
    except InputError as error:
        yield Finding("phone", str(error), ok=False)


def lsl_streams(settings: LslSettings, needed: bool) -> Iterator[Finding]:
    try:
        in_sight = load_pylsl().resolve_streams(LSL_WAIT_S)
    except InputError as error:
        yield Finding("LSL", str(error) if needed else f"{error} Only --lsl needs it.", ok=not needed)
        return
    if not in_sight:
        yield Finding("streams", "none in sight")
    with ThreadPoolExecutor(8) as threads:
        yield from sorted(threads.map(lambda info: _lsl_stream(info, settings), in_sight))


def _lsl_stream(info: Any, settings: LslSettings) -> Finding:
    rate = f"{info.nominal_srate():g} Hz" if info.nominal_srate() else "irregular"
    facts = f"type {info.type()!r}, {info.channel_count()} x {rate}, on {info.hostname()!r}"
    try:
        stream = read_stream(info, settings)
    except (InputError, RuntimeError, UnicodeError) as error:
        return Finding(repr(info.name()), f"{facts}: {error}", ok=False)
    use = f"bed {stream.bed}: {', '.join(stream.columns)}" if stream.columns else "no role, so not used"
    return Finding(repr(info.name()), ". ".join([f"{facts} -> {use}", *stream.passed_over]))
