"""Scoring a whole recording from Python."""

import os
from collections.abc import Iterator, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np

from replay.base import PLACEHOLDER_START, too_slow
from replay.chunk import Chunk
from replay.errors import InputError
from replay.recording import ArrayRecording, Recording, open_night
from stream.core.bed_names import as_bed_name
from stream.core.messages import EndNight, Output, Packet, Record
from stream.core.models import ModelSet
from stream.engine.config import Config
from stream.engine.engine import Engine
from stream.engine.intake.checks import check_chunk

# Long chunks let the models run over many epochs in one call. The records are the same at any length.
FAST_CHUNK_S = 1800.0

FilePath = str | os.PathLike[str]
NightSource = FilePath | Sequence[FilePath] | Mapping[str, tuple[Any, Any]] | Recording


def packets(recording: Recording, chunk_s: float) -> Iterator[Packet]:
    bed = as_bed_name(recording.name)
    # A longer chunk would only hold more of the file in memory.
    for piece in recording.slices(min(chunk_s, FAST_CHUNK_S)):
        yield Packet(bed, piece.chunks, (piece.since, piece.until), recording.simulated)


def outputs_of(recording: Recording, engine: Engine, chunk_s: float = FAST_CHUNK_S) -> Iterator[Output]:
    for packet in packets(recording, chunk_s):
        yield from engine.process([packet])
    yield from engine.process([EndNight(as_bed_name(recording.name), fields=recording.index_fields())])


def check_arguments(source: Any, config: Any) -> None:
    if not isinstance(config, Config | None):
        raise InputError(f"config must be a Config, not a {type(config).__name__}. Use Config(tables).")
    if isinstance(source, Mapping):
        for role, signal in source.items():
            if not (isinstance(signal, tuple | list) and len(signal) == 2) or np.isscalar(signal[1]):
                raise InputError(f"{role} has no rate. Give {{{role!r}: (rate_hz, values)}}.")
        usable = bool(source)
    elif isinstance(source, tuple | list):
        usable = bool(source) and all(isinstance(path, str | os.PathLike) for path in source)
    else:
        usable = isinstance(source, str | os.PathLike | Recording)
    if not usable:
        raise InputError(
            f"cannot score this {type(source).__name__}. Give a path, the paths of one night, "
            'or {"spo2": (rate_hz, values), ...}.'
        )


def as_recording(source: NightSource) -> Recording:
    if isinstance(source, Recording):
        return source
    if not isinstance(source, Mapping):
        return open_night([source] if isinstance(source, str | os.PathLike) else source)
    try:
        recording = ArrayRecording("night", PLACEHOLDER_START, source)
    except InputError:
        raise
    except (TypeError, ValueError) as error:
        raise InputError(
            f"the signals are not numbers ({error}). Give (rate_hz, values) for each."
        ) from error
    if not recording.duration_s:
        raise InputError("the signals hold no samples. Give (rate_hz, values) with some values.")
    for role, channel in recording.channels.items():
        check_chunk(Chunk(role, recording.start, channel.rate_hz, np.empty(0)))
        if channel.rate_hz and (why := too_slow(role, channel.rate_hz)):
            raise InputError(f"{role} {why}. Check its rate, or leave it out.")
    recording.dated = False
    return recording


def score(
    recording: NightSource,
    config: Config | None = None,
    chunk_s: float = FAST_CHUNK_S,
    models: ModelSet | None = None,
) -> Iterator[Record]:
    """Replay a night through the engine and yield its records in order, ending with the final index."""
    check_arguments(recording, config)
    if not (isinstance(chunk_s, Real) and chunk_s > 0):
        raise InputError(f"chunk_s must be more than 0 seconds, not {chunk_s!r}.")
    if not isinstance(models, ModelSet | None):
        raise InputError('models must be left out. Name a folder with Config({"models": {"folder": ...}}).')

    def records() -> Iterator[Record]:
        engine = Engine(config, models=models, raise_errors=True)
        for output in outputs_of(as_recording(recording), engine, chunk_s):
            yield from output.records

    return records()
